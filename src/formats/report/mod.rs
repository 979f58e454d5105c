//! A simulation's figures as tables, and as one self-contained page with plots.

use serde_json::Value as Json;

use super::{escape, figure};
use crate::simulate::Simulation;
use crate::time;

pub(crate) struct Table {
    pub header: Vec<&'static str>,
    pub rows: Vec<Vec<String>>,
}

/// A figure of the JSON report, with its confidence interval if it has one.
pub(crate) fn cell(parent: &Json, key: &str) -> String {
    let Some(mean) = parent[key].as_f64() else { return "-".to_owned() };
    match parent[format!("{key}_ci95")][1].as_f64() {
        Some(high) if high > mean => format!("{} ± {}", figure(mean), figure(high - mean)),
        _ => figure(mean),
    }
}

pub(crate) fn tables(report: &Json) -> Vec<Table> {
    let table = |section: &str, header: &[&'static str], cells: &dyn Fn(&str, &Json) -> Vec<String>| {
        let entries = report[section].as_object().into_iter().flatten().filter(|(_, value)| !value.is_array());
        Table {
            header: header.to_vec(),
            rows: entries.map(|(name, value)| [vec![name.clone()], cells(name, value)].concat()).collect(),
        }
    };
    let place = |_: &str, own: &Json| {
        let waits = ["mean", "p50", "p90", "p99"].map(|key| cell(&own["wait"], key));
        ["mean_tokens", "max_tokens", "final_tokens"].map(|key| cell(own, key)).into_iter().chain(waits).collect()
    };
    let wait = if report["time_unit"] == "steps" { "mean wait (steps)" } else { "mean wait (s)" };
    let all = [
        table("transitions", &["transition", "commits", "rollbacks"], &|_, own| {
            vec![cell(own, "commits"), cell(own, "rollbacks")]
        }),
        table("tasks", &["task", "jobs", "failed tries", "given up", "mean running", "max"], &|_, own| {
            ["jobs", "failed_tries", "given_up", "mean_running", "max_running"].map(|key| cell(own, key)).to_vec()
        }),
        table("constraints", &["constraint", "rollbacks"], &|name, _| vec![cell(&report["constraints"], name)]),
        table("places", &["place", "mean tokens", "max", "at end", wait, "p50", "p90", "p99"], &place),
        table("tables", &["table", "rows"], &|name, _| vec![cell(&report["tables"], name)]),
    ];
    all.into_iter().filter(|table| !table.rows.is_empty()).collect()
}

const STYLE: &str = "
:root { color-scheme: light dark; --line: light-dark(#1f5fbf, #7ab0ff); --faint: light-dark(#d5d9e0, #3a404b); }
body { font: 15px/1.45 system-ui, sans-serif; max-width: 72rem; margin: 2rem auto; padding: 0 1rem; }
.scroll { overflow-x: auto; margin: 1.2rem 0; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap; }
th, td { padding: .25rem .8rem; border-bottom: 1px solid var(--faint); text-align: right; }
th:first-child, td:first-child { text-align: left; }
.plots { display: grid; grid-template-columns: repeat(auto-fill, minmax(18rem, 1fr)); gap: 1rem; }
figure { margin: 0; } figcaption { font-weight: 600; overflow-wrap: anywhere; }
svg text { fill: currentColor; font-size: 11px; } svg .axis { stroke: var(--faint); fill: none; }
svg .data { stroke: var(--line); stroke-width: 1.5; fill: none; stroke-linejoin: round; }";

pub(crate) fn html(simulation: &Simulation, report: &Json) -> String {
    let (model, first) = (&simulation.model, &simulation.runs[0]);
    let name = escape(&model.name);
    let mut page = format!(
        "<!doctype html>\n<html lang=\"en\"><meta charset=\"utf-8\"><meta name=\"viewport\" content=\"width=device-width\">\n\
         <title>{name}: simulation</title><style>{STYLE}</style>\n<h1>{name}</h1>\n<p>{}</p>\n\
         <p>{} of {} firings, seed {}. Stopped: {}.{}</p>\n",
        escape(model.description.as_deref().unwrap_or_default()),
        crate::value::counted(simulation.runs.len(), "run"),
        cell(report, "firings"),
        report["seed"],
        escape(&first.summary.reason),
        if simulation.runs.len() > 1 {
            " Figures are means with 95% confidence intervals; the plots show the first run."
        } else {
            ""
        },
    );
    for table in tables(report) {
        let row = |tag: &str, cells: Vec<&str>| {
            format!(
                "<tr>{}</tr>\n",
                cells.iter().map(|cell| format!("<{tag}>{}</{tag}>", escape(cell))).collect::<String>()
            )
        };
        let rows: String =
            table.rows.iter().map(|cells| row("td", cells.iter().map(String::as_str).collect())).collect();
        page += &format!("<div class=\"scroll\"><table>\n{}{rows}</table></div>\n", row("th", table.header));
    }
    let series = &first.statistics.series;
    let timed = first.statistics.time_unit == "seconds";
    let length = series.interval * series.totals.len().saturating_sub(1) as f64;
    let end = if timed { time::human(length) } else { format!("{} steps", figure(length)) };
    let rates = |at: usize| {
        series.totals.windows(2).map(|pair| (pair[1][at] - pair[0][at]) / series.interval).collect::<Vec<f64>>()
    };
    page += "<h2>Available tokens over time</h2>\n<div class=\"plots\">\n";
    for (at, (name, _)) in first.statistics.places.iter().enumerate().filter(|(_, place)| place.1.mean_tokens.is_some())
    {
        page += &plot(name, &rates(at), &end);
    }
    page += "</div>\n<h2>Firings so far</h2>\n<div class=\"plots\">\n";
    for (at, (_, transition)) in model.written_transitions().enumerate() {
        page += &plot(
            &transition.name,
            &series.totals.iter().map(|point| point[model.places.len() + at]).collect::<Vec<_>>(),
            &end,
        );
    }
    page + "</div>\n</html>\n"
}

fn plot(title: &str, values: &[f64], end: &str) -> String {
    let top = values.iter().copied().fold(0.0, f64::max).max(1.0);
    let point = |(at, value): (usize, &f64)| {
        format!("{:.1},{:.1}", 56.0 + 256.0 * at as f64 / (values.len().max(2) - 1) as f64, 110.0 - 100.0 * value / top)
    };
    format!(
        "<figure><figcaption>{0}</figcaption><svg viewBox=\"0 0 320 130\" role=\"img\" aria-label=\"{0}\">\
         <path class=\"axis\" d=\"M56 10V110H312\"/><polyline class=\"data\" points=\"{1}\"/>\
         <text x=\"51\" y=\"14\" text-anchor=\"end\">{2}</text><text x=\"51\" y=\"113\" text-anchor=\"end\">0</text>\
         <text x=\"312\" y=\"125\" text-anchor=\"end\">{end}</text></svg></figure>\n",
        escape(title),
        crate::value::join(values.iter().enumerate().map(point), " "),
        figure(top),
    )
}
