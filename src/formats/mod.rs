//! Other tools' formats: event logs, PNML, BPMN, drawings and the simulation report.

mod bpmn;
pub(crate) mod draw;
mod expression;
pub(crate) mod foreign;
pub(crate) mod import;
pub(crate) mod logs;
pub(crate) mod pnml;
pub(crate) mod report;
mod spelling;
pub(crate) mod starter;
mod walk;
pub(crate) mod xml;

/// Text that stays text in XML and HTML, in content and in attributes. XML has no way to write most control characters.
pub(crate) fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            '&' => escaped.push_str("&amp;"),
            '<' => escaped.push_str("&lt;"),
            '>' => escaped.push_str("&gt;"),
            '"' | '\'' | '\n' | '\r' | '\t' => escaped.push_str(&format!("&#{};", u32::from(c))),
            '\0'..='\x1f' | '\u{fffe}' | '\u{ffff}' => escaped.push('\u{fffd}'),
            _ => escaped.push(c),
        }
    }
    escaped
}

/// A figure with about four significant digits.
pub(crate) fn figure(number: f64) -> String {
    let decimals = if number == 0.0 { 0 } else { (3 - number.abs().log10().floor() as i32).clamp(0, 6) as usize };
    let text = format!("{number:.decimals$}");
    if decimals == 0 { text } else { text.trim_end_matches('0').trim_end_matches('.').to_owned() }
}

/// Hands out names that differ in more than letter case.
#[derive(Default)]
pub(crate) struct UniqueNames(std::collections::HashSet<String>);

impl UniqueNames {
    pub fn reserving(names: &[&str]) -> Self {
        Self(names.iter().map(|name| name.to_lowercase()).collect())
    }

    pub fn take(&mut self, wanted: &str) -> String {
        let mut candidates = std::iter::once(wanted.to_owned()).chain((2..).map(|n| format!("{wanted}_{n}")));
        candidates.find(|name| self.0.insert(name.to_lowercase())).unwrap_or_default()
    }
}
