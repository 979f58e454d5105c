//! The report as one self-contained page.

use serde_json::Value as Json;

use super::plot::{self, Curve, Sample};
use super::{Sweep, Table, cell, tables};
use crate::formats::escape;
use crate::simulate::Simulation;
use crate::simulate::statistics::Totals;
use crate::value::{counted, join};

const POINTS: usize = 100;
const MOST_BARS: f64 = 30.0;

const STYLE: &str = "
:root { color-scheme: light dark; --faint: light-dark(#d5d9e0, #3a404b); }
.first { color: light-dark(#1f5fbf, #7ab0ff); } .second { color: light-dark(#a85400, #ffb35c); }
body { font: 15px/1.45 system-ui, sans-serif; max-width: 72rem; margin: 2rem auto; padding: 0 1rem; }
.scroll { overflow-x: auto; margin: 1.2rem 0; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap; }
th, td { padding: .25rem .8rem; border-bottom: 1px solid var(--faint); text-align: right; }
th:first-child, td:first-child { padding-left: 0; text-align: left; }
.plots { display: grid; grid-template-columns: repeat(auto-fill, minmax(19rem, 1fr)); gap: 1rem; }
figure { margin: 0; } figcaption { font-weight: 600; overflow-wrap: anywhere; }
svg { fill: currentColor; font-size: 11px; } svg g { fill: currentColor; } .grid { stroke: var(--faint); } polygon { opacity: .2; }
polyline { stroke: currentColor; stroke-width: 1.5; fill: none; stroke-linejoin: round; }";

fn table(table: &Table) -> String {
    let row = |tag: &str, cells: &[String]| {
        format!("<tr>{}</tr>\n", join(cells.iter().map(|cell| format!("<{tag}>{}</{tag}>", escape(cell))), ""))
    };
    let rows: String = table.rows.iter().map(|cells| row("td", cells)).collect();
    format!("<div class=\"scroll\" tabindex=\"0\"><table>\n{}{rows}</table></div>\n", row("th", &table.header))
}

fn plots(heading: &str, legend: &str, each: impl Iterator<Item = String>) -> String {
    let each: String = each.collect();
    if each.is_empty() {
        each
    } else {
        format!("<h2>{heading}</h2>\n<p>{legend}</p>\n<div class=\"plots\">\n{each}</div>\n")
    }
}

/// With the parameters that were used, but for one that was swept.
fn page(simulation: &Simulation, report: &Json, swept: Option<&str>, body: &str) -> String {
    let (model, runs) = (&simulation.model, simulation.runs.len());
    let params = model.params.0.iter().filter(|(name, _)| Some(name.as_str()) != swept);
    let params = join(params.map(|(name, value)| format!("{name} = {value}")), ", ");
    let warmup =
        Some(simulation.warmup).filter(|&warmup| warmup > 0.0).map(|warmup| match report["time_unit"] == "steps" {
            true => format!(" The first {warmup} steps are left out of the figures."),
            false => format!(" The first {} are left out of the figures.", crate::time::human(warmup)),
        });
    let lines = [
        model.description.clone().unwrap_or_default(),
        format!(
            "{}{}, seed {}. Stopped: {}.{}{}",
            counted(runs, "run"),
            if swept.is_some() {
                " for each value".to_owned()
            } else {
                format!(" of {} firings", cell(report, "firings"))
            },
            report["seed"],
            simulation.runs[0].summary.reason,
            warmup.unwrap_or_default(),
            if runs > 1 { " Figures are means with 95% confidence intervals." } else { "" },
        ),
        if params.is_empty() { params } else { format!("Parameters: {params}.") },
    ];
    format!(
        "<!doctype html>\n<html lang=\"en\"><meta charset=\"utf-8\"><meta name=\"viewport\" content=\"width=device-width\">\n\
         <title>{0}: simulation</title><style>{STYLE}</style>\n<main>\n<h1>{0}</h1>\n{1}{body}</main>\n</html>\n",
        escape(&model.name),
        join(lines.iter().filter(|line| !line.is_empty()).map(|line| format!("<p>{}</p>\n", escape(line))), ""),
    )
}

pub(crate) fn html(simulation: &Simulation, report: &Json) -> String {
    let statistics = Vec::from_iter(simulation.runs.iter().map(|run| &run.statistics));
    let unit_of =
        |length: f64| if statistics[0].time_unit == "seconds" { plot::time_unit(length) } else { ("steps", 1.0) };
    // Beyond the shortest run, a band would be of fewer and fewer.
    let length = statistics.iter().map(|run| run.series.length()).fold(f64::MAX, f64::min);
    let (unit, size) = unit_of(length);
    let points =
        statistics.iter().map(|run| run.series.points()).min().unwrap_or_default().saturating_sub(1).min(POINTS);
    let width = length / points as f64;
    // `figure` makes one run's figure of the total at the two ends of a stretch of time.
    let curve = |class, total: &dyn Fn(&Totals) -> f64, figure: &dyn Fn(f64, f64) -> f64| {
        let sample = |number: usize| {
            let [start, end] = [number, number + 1].map(|edge| width * edge as f64);
            let each = Vec::from_iter(
                statistics.iter().map(|run| figure(run.series.at(start, total), run.series.at(end, total))),
            );
            let (low, high) =
                each.iter().fold((f64::MAX, f64::MIN), |(low, high), &value| (low.min(value), high.max(value)));
            Sample { x: end / size, mean: each.iter().sum::<f64>() / each.len() as f64, low, high }
        };
        Curve { class, samples: (0..points).map(sample).collect() }
    };
    let level = |class, total: &dyn Fn(&Totals) -> f64| curve(class, total, &|before, after| (after - before) / width);
    let places = statistics[0].places.iter().enumerate().filter(|(_, (_, figures))| figures.mean_tokens.is_some()).map(
        |(place, (name, _))| {
            let is_delayed = statistics.iter().any(|run| run.places[place].1.max_delayed > 0);
            let delayed = is_delayed.then(|| level("second", &|totals| totals.delayed[place]));
            plot::lines(
                name,
                unit,
                &Vec::from_iter([level("first", &|totals| totals.available[place])].into_iter().chain(delayed)),
            )
        },
    );
    let firings = statistics[0].transitions.iter().enumerate().map(|(transition, (name, _))| {
        plot::lines(name, unit, &[curve("first", &|totals| totals.firings[transition], &|_, after| after)])
    });
    let histograms = statistics[0].cases.iter().enumerate().filter_map(|(case, (name, _))| {
        let all = Vec::from_iter(statistics.iter().flat_map(|run| &run.cases[case].1.durations));
        let longest = all.iter().map(|bucket| bucket.value).reduce(f64::max)?.max(1e-3);
        let (unit, size) = unit_of(longest);
        let (width, total) =
            (plot::round_step(longest / size / MOST_BARS), all.iter().map(|bucket| bucket.count).sum::<u64>());
        let mut shares = vec![0.0; (longest / size / width) as usize + 1];
        all.iter().for_each(|bucket| {
            shares[(bucket.value / size / width) as usize] += 100.0 * bucket.count as f64 / total as f64
        });
        Some(plot::bars(name, unit, width, &shares))
    });
    let band = if statistics.len() > 1 {
        " A line is the mean of all runs, and its band goes from the lowest to the highest."
    } else {
        ""
    };
    let body = [
        join(tables(report).iter().map(table), ""),
        plots("From start to end", "The share of cases, in per cent, by how long they took.", histograms),
        plots(
            "Tokens over time",
            &format!("<b class=\"first\">Available</b> and <b class=\"second\">delayed</b>.{band}"),
            places,
        ),
        plots("Firings so far", band, firings),
    ];
    page(simulation, report, None, &body.concat())
}

/// `first` is the simulation with the first value.
pub(crate) fn sweep_html(first: &Simulation, sweep: &Sweep) -> String {
    let numbers: Option<Vec<f64>> = sweep.values.iter().map(|value| value.as_f64()).collect();
    let unit = if numbers.is_some() {
        sweep.parameter.clone()
    } else {
        format!("{}, by its column in the table", sweep.parameter)
    };
    let xs = numbers.unwrap_or_else(|| (1..=sweep.values.len()).map(|number| number as f64).collect());
    let each = sweep.measures().into_iter().map(|measure| {
        let sample = |(report, &x): (&Json, &f64)| {
            let (parent, key) = (measure.parent(report), measure.key);
            let (mean, range) = (parent[key].as_f64()?, &parent[format!("{key}_ci95")]);
            Some(Sample { x, mean, low: range[0].as_f64().unwrap_or(mean), high: range[1].as_f64().unwrap_or(mean) })
        };
        let mut samples = Vec::from_iter(sweep.results.iter().zip(&xs).filter_map(sample));
        samples.sort_by(|a, b| a.x.total_cmp(&b.x));
        plot::lines(&measure.title, &unit, &[Curve { class: "first", samples }])
    });
    let legend = if first.runs.len() > 1 { "A band is the 95% confidence interval." } else { "" };
    let body = table(&sweep.table()) + &plots(&format!("Against {}", escape(&sweep.parameter)), legend, each);
    page(first, &sweep.results[0], Some(&sweep.parameter), &body)
}
