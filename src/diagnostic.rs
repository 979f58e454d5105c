//! Errors and warnings that point into a source file.

use codespan_reporting::diagnostic as codespan;
use codespan_reporting::files::{Files, SimpleFiles};
use serde_json::json;

use crate::value::list;

/// Bytes of a source file. File 0 is the net.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Span {
    pub file: usize,
    pub start: usize,
    pub end: usize,
}

impl Span {
    pub fn new(file: usize, range: std::ops::Range<usize>) -> Self {
        Self { file, start: range.start, end: range.end }
    }

    pub fn to(self, other: Self) -> Self {
        Self { end: other.end.max(self.end), ..self }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Diagnostic {
    pub is_error: bool,
    pub span: Span,
    pub message: String,
    pub hint: Option<String>,
}

impl Diagnostic {
    pub fn error(span: Span, message: impl Into<String>) -> Self {
        Self { is_error: true, span, message: message.into(), hint: None }
    }

    pub fn warning(span: Span, message: impl Into<String>) -> Self {
        Self { is_error: false, ..Self::error(span, message) }
    }

    pub fn hint(self, hint: impl Into<String>) -> Self {
        Self { hint: Some(hint.into()), ..self }
    }

    /// "unknown table `Rsp`", with the nearest known name.
    pub fn unknown<'a>(span: Span, what: &str, name: &str, known: impl IntoIterator<Item = &'a str>) -> Self {
        Self::error(span, format!("unknown {what} `{name}`")).hint(suggest(name, known))
    }
}

/// The nearest of the known names, or else the first few.
pub(crate) fn suggest<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let known: Vec<&str> = known.into_iter().take(2000).collect();
    match nearest(name, &known) {
        Some(near) => format!("did you mean `{near}`?"),
        None if known.is_empty() => "none is defined".to_owned(),
        None => {
            let more = if known.len() > 24 { ", ..." } else { "" };
            format!("known: {}{more}", list(known.iter().take(24).map(|name| format!("`{name}`"))))
        }
    }
}

pub(crate) fn nearest<'a>(name: &str, known: &[&'a str]) -> Option<&'a str> {
    let short = |text: &str| text.chars().take(64).collect::<String>().to_lowercase();
    let name = short(name);
    let distance = |other: &str| match short(other) {
        other if other.len().min(name.len()) > 2 && (other.starts_with(&name) || name.starts_with(&other)) => 1,
        other => strsim::osa_distance(&name, &other),
    };
    let (distance, best) = known.iter().map(|other| (distance(other), *other)).min_by_key(|pair| pair.0)?;
    (distance <= (name.len() + 1) / 3).then_some(best)
}

#[derive(Clone, Debug)]
pub(crate) struct Source {
    pub name: String,
    pub text: String,
    /// For a module: the name of the use, and where that stands.
    pub used_as: Option<(String, Span)>,
}

impl Source {
    pub fn new(name: impl std::fmt::Display, text: String) -> Self {
        Self { name: name.to_string(), text, used_as: None }
    }
}

/// Diagnostics with the sources that they point into.
#[derive(Clone, Debug, Default)]
pub(crate) struct Report {
    pub sources: Vec<Source>,
    pub diagnostics: Vec<Diagnostic>,
}

const MOST_SHOWN: usize = 100;
const LONGEST_LINE_SHOWN: usize = 1000;

impl Report {
    pub fn new(sources: Vec<Source>, mut diagnostics: Vec<Diagnostic>) -> Self {
        diagnostics.sort_by_key(|diagnostic| (!diagnostic.is_error, diagnostic.span));
        diagnostics.dedup();
        Self { sources, diagnostics }
    }

    fn files(&self) -> SimpleFiles<&str, &str> {
        let mut files = SimpleFiles::new();
        for source in &self.sources {
            files.add(source.name.as_str(), source.text.as_str());
        }
        files
    }

    fn message(&self, files: &SimpleFiles<&str, &str>, diagnostic: &Diagnostic) -> String {
        let used = self.sources.get(diagnostic.span.file).and_then(|source| source.used_as.as_ref()).and_then(
            |(name, span)| {
                let (file, line) =
                    (files.name(span.file).ok()?, files.location(span.file, span.start).ok()?.line_number);
                Some(format!(" (in the use `{name}`, at {file}:{line})"))
            },
        );
        format!("{}{}", diagnostic.message, used.unwrap_or_default())
    }

    pub fn render(&self) -> String {
        use codespan_reporting::term::{Chars, Config, DisplayStyle, emit_into_string};
        let files = self.files();
        let mut parts = Vec::new();
        for diagnostic in self.diagnostics.iter().take(MOST_SHOWN) {
            let Span { file, start, end } = diagnostic.span;
            let severity = if diagnostic.is_error { codespan::Severity::Error } else { codespan::Severity::Warning };
            let shown = codespan::Diagnostic::new(severity)
                .with_message(self.message(&files, diagnostic))
                .with_labels(vec![codespan::Label::primary(file, start..end)])
                .with_notes(diagnostic.hint.iter().map(|hint| format!("hint: {hint}")).collect());
            let line = files.line_index(file, start).and_then(|line| files.line_range(file, line));
            let long = line.is_ok_and(|line| line.len() > LONGEST_LINE_SHOWN);
            let display_style = if long { DisplayStyle::Medium } else { DisplayStyle::Rich };
            let config = Config { display_style, chars: Chars::ascii(), ..Config::default() };
            let text = emit_into_string(&config, &files, &shown).unwrap_or_else(|_| diagnostic.message.clone());
            parts.push(text.trim_end().to_owned());
        }
        if self.diagnostics.len() > MOST_SHOWN {
            parts.push(format!("... and {} more", self.diagnostics.len() - MOST_SHOWN));
        }
        parts.join("\n\n")
    }

    pub fn to_json(&self, errors: bool) -> serde_json::Value {
        let files = self.files();
        let chosen = self.diagnostics.iter().filter(|diagnostic| diagnostic.is_error == errors).take(MOST_SHOWN);
        chosen
            .map(|diagnostic| {
                let at = files.location(diagnostic.span.file, diagnostic.span.start).ok();
                json!({
                    "file": files.name(diagnostic.span.file).ok(),
                    "line": at.map(|at| at.line_number),
                    "column": at.map(|at| at.column_number),
                    "message": self.message(&files, diagnostic),
                    "hint": diagnostic.hint,
                })
            })
            .collect()
    }
}
