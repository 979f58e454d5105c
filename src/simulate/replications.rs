//! The report of one run, or the means of several with their 95% confidence intervals.

use serde_json::{Map, Value as Json, json};

use super::{Outcome, Simulation};
use crate::time;

fn report(outcome: &Outcome) -> Json {
    let fields =
        |value: serde_json::Result<Json>| value.ok().and_then(|json| json.as_object().cloned()).unwrap_or_default();
    let mut report = fields(serde_json::to_value(&outcome.summary));
    report.shift_remove("errors");
    report.insert("clock".to_owned(), json!(outcome.clock));
    report.extend(fields(serde_json::to_value(&outcome.statistics)));
    Json::Object(report)
}

impl Simulation {
    /// With several runs, each number is their mean, and has `NAME_ci95: [low, high]` beside it.
    pub fn to_json(&self, seed: u64) -> Json {
        let mut reports: Vec<Json> = self.runs.iter().map(report).collect();
        // A constraint that a run never met counts as 0 there.
        for name in self.runs.iter().flat_map(|run| run.statistics.constraints.keys()) {
            for report in reports.iter_mut().filter(|report| report["constraints"][name].is_null()) {
                report["constraints"][name] = json!(0);
            }
        }
        let mut merged =
            if reports.len() == 1 { reports.remove(0) } else { merge(&reports.iter().collect::<Vec<_>>()) };
        merged["net"] = json!(self.model.name);
        merged["params"] = json!(self.model.params);
        merged["runs"] = json!(self.runs.len());
        merged["seed"] = json!(seed);
        merged["start"] = json!(time::iso_seconds(self.start));
        merged["store"] = json!(if self.needs_sqlite.is_some() { "sqlite" } else { "memory" });
        merged
    }
}

fn merge(values: &[&Json]) -> Json {
    let Some(first) = values.iter().find(|value| !value.is_null()) else { return Json::Null };
    let Some(fields) = first.as_object() else { return (*first).clone() };
    let mut merged = Map::new();
    for key in fields.keys() {
        let each: Vec<&Json> = values.iter().map(|value| &value[key]).collect();
        match interval(&each.iter().filter_map(|value| value.as_f64()).collect::<Vec<_>>()) {
            None => drop(merged.insert(key.clone(), merge(&each))),
            Some((mean, half)) => {
                let whole = mean.fract() == 0.0 && each.iter().all(|value| !value.is_f64());
                merged.insert(key.clone(), if whole { json!(mean as u64) } else { json!(mean) });
                merged.insert(format!("{key}_ci95"), json!([mean - half, mean + half]));
            }
        }
    }
    Json::Object(merged)
}

/// The mean and the half-width, by Student's t.
fn interval(samples: &[f64]) -> Option<(f64, f64)> {
    const T: [f64; 10] = [12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262, 2.228];
    let freedom = samples.len().checked_sub(1).filter(|&freedom| freedom > 0)?;
    let (n, f) = (samples.len() as f64, freedom as f64);
    // Past the table, the quantile's expansion in 1/f is good to three decimals.
    let t =
        T.get(freedom - 1).copied().unwrap_or(1.959_964 + 2.372_272 / f + 2.822_5 / f.powi(2) + 2.555_8 / f.powi(3));
    let mean = samples.iter().sum::<f64>() / n;
    let variance = samples.iter().map(|sample| (sample - mean).powi(2)).sum::<f64>() / f;
    Some((mean, t * (variance / n).sqrt()))
}

#[cfg(test)]
mod tests {
    #[test]
    fn intervals_match_students_table() {
        let (mean, half) = super::interval(&[1.0, 2.0, 3.0]).unwrap();
        assert_eq!((mean, (half * 1000.0).round()), (2.0, 2484.0));
        // 21 samples with variance 38.5, and t(20) = 2.086.
        let (_, half) = super::interval(&Vec::from_iter((0..21).map(f64::from))).unwrap();
        assert!((half / (38.5f64 / 21.0).sqrt() - 2.086).abs() < 0.001);
    }
}
