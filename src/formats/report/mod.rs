//! A simulation's figures as tables, and as one self-contained page with plots.

mod page;
mod plot;
mod sweep;

pub(crate) use page::{html, sweep_html};
use serde_json::Value as Json;
pub(crate) use sweep::Sweep;

use super::figure;

pub(crate) struct Table {
    pub header: Vec<String>,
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

fn unit(report: &Json) -> &'static str {
    if report["time_unit"] == "steps" { "steps" } else { "s" }
}

pub(crate) fn tables(report: &Json) -> Vec<Table> {
    let table = |section: &str, header: &[&str], cells: &dyn Fn(&str, &Json) -> Vec<String>| {
        let entries = report[section].as_object().into_iter().flatten().filter(|(_, value)| !value.is_array());
        Table {
            header: header.iter().map(|&title| title.to_owned()).collect(),
            rows: entries.map(|(name, value)| [vec![name.clone()], cells(name, value)].concat()).collect(),
        }
    };
    let has_delayed = report["places"]
        .as_object()
        .is_some_and(|all| all.values().any(|place| place["max_delayed"].as_f64() > Some(0.0)));
    let times = |figures: &Json| ["mean", "p50", "p90", "p99"].map(|key| cell(figures, key));
    let place = |_: &str, figures: &Json| {
        let tokens = ["mean_tokens", "max_tokens", "final_tokens"].map(|key| cell(figures, key));
        tokens
            .into_iter()
            .chain(times(&figures["wait"]))
            .chain(has_delayed.then(|| cell(figures, "mean_delayed")))
            .collect()
    };
    let [wait, time] = ["wait", "time"].map(|what| format!("mean {what} ({})", unit(report)));
    let of_places = ["place", "mean tokens", "max", "at end", &wait, "p50", "p90", "p99", "mean delayed"];
    let mut pools = table("places", &["pool", "utilisation"], &|_, figures| vec![cell(figures, "utilisation")]);
    pools.rows.retain(|row| row[1] != "-");
    let all = [
        table("cases", &["case", "ended", "still open", &time, "p50", "p90", "p99"], &|_, figures| {
            [cell(figures, "ended"), cell(figures, "open")].into_iter().chain(times(&figures["time"])).collect()
        }),
        table("transitions", &["transition", "commits", "rollbacks"], &|_, figures| {
            vec![cell(figures, "commits"), cell(figures, "rollbacks")]
        }),
        table("tasks", &["task", "jobs", "failed tries", "given up", "mean running", "max"], &|_, figures| {
            ["jobs", "failed_tries", "given_up", "mean_running", "max_running"].map(|key| cell(figures, key)).to_vec()
        }),
        table("constraints", &["constraint", "rollbacks"], &|name, _| vec![cell(&report["constraints"], name)]),
        table("places", &of_places[..of_places.len() - usize::from(!has_delayed)], &place),
        pools,
        table("tables", &["table", "rows"], &|name, _| vec![cell(&report["tables"], name)]),
    ];
    all.into_iter().filter(|table| !table.rows.is_empty()).collect()
}
