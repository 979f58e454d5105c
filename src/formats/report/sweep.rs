//! The figures of several simulations that differ in one parameter.

use serde::Serialize;
use serde_json::Value as Json;

use super::{Table, cell, unit};
use crate::value::Val;

#[derive(Serialize)]
pub(crate) struct Sweep {
    pub parameter: String,
    pub values: Vec<Val>,
    /// A report for each value.
    pub results: Vec<Json>,
}

/// One figure of a report.
pub(super) struct Measure {
    pub title: String,
    /// To the object that has the `key`.
    path: Vec<String>,
    pub key: &'static str,
}

impl Measure {
    pub fn parent<'a>(&self, report: &'a Json) -> &'a Json {
        self.path.iter().fold(report, |json, key| &json[key])
    }
}

impl Sweep {
    /// Those that are not 0 throughout.
    pub(super) fn measures(&self) -> Vec<Measure> {
        let Some(first) = self.results.first() else { return Vec::new() };
        let unit = unit(first);
        let kinds = [
            ("cases", Some("time"), "mean", format!("mean time ({unit})")),
            ("cases", Some("time"), "p90", format!("p90 time ({unit})")),
            ("places", None, "utilisation", "utilisation".to_owned()),
            ("places", Some("wait"), "mean", format!("mean wait ({unit})")),
            ("places", None, "mean_tokens", "mean tokens".to_owned()),
            ("transitions", None, "commits", "commits".to_owned()),
            ("transitions", None, "rollbacks", "rollbacks".to_owned()),
        ];
        let all = kinds.iter().flat_map(|(section, inner, key, words)| {
            first[section].as_object().into_iter().flatten().map(move |(name, _)| Measure {
                title: format!("{name}: {words}"),
                path: [*section, name].into_iter().chain(*inner).map(str::to_owned).collect(),
                key,
            })
        });
        all.filter(|measure| {
            self.results
                .iter()
                .any(|report| measure.parent(report)[measure.key].as_f64().is_some_and(|number| number != 0.0))
        })
        .collect()
    }

    pub fn table(&self) -> Table {
        let row = |measure: Measure| {
            let cells = self.results.iter().map(|report| cell(measure.parent(report), measure.key));
            [measure.title.clone()].into_iter().chain(cells).collect()
        };
        Table {
            header: [self.parameter.clone()].into_iter().chain(self.values.iter().map(Val::plain)).collect(),
            rows: self.measures().into_iter().map(row).collect(),
        }
    }
}
