//! Gathers what is wrong with a diagram, so that it is all told at once.

use std::path::Path;

use super::diagram::Label;
use crate::diagnostic::{Diagnostic, Report, Source, Span};
use crate::error::{Error, ErrorKind, Result};

pub(super) struct Faults<'a> {
    path: &'a Path,
    text: &'a str,
    found: Vec<Diagnostic>,
}

impl<'a> Faults<'a> {
    pub fn new(path: &'a Path, text: &'a str) -> Self {
        Self { path, text, found: Vec::new() }
    }

    /// The message goes on from the element's name: "has no target".
    pub fn error(&mut self, element: &Label, message: impl std::fmt::Display) {
        self.found.push(Diagnostic::error(element.span, format!("{} {message}", element.with_id())));
    }

    pub fn refuse(&mut self, element: &Label, feature: &str) {
        self.error(element, format!("uses {feature}, which is not supported"));
    }

    pub fn warn(&mut self, element: &Label, message: impl std::fmt::Display) {
        self.warn_at(element.span, format!("{} {message}", element.with_id()));
    }

    pub fn warn_at(&mut self, span: Span, message: String) {
        self.found.push(Diagnostic::warning(span, message));
    }

    pub fn check(&self) -> Result<()> {
        let errors = Vec::from_iter(self.found.iter().filter(|fault| fault.is_error).cloned());
        if errors.is_empty() {
            return Ok(());
        }
        let source = Source::new(self.path.display(), self.text.to_owned());
        Err(Error::reported(ErrorKind::BadNet, Report::new(vec![source], errors)))
    }

    pub fn warnings(mut self) -> Vec<String> {
        self.found.sort_by(|a, b| (a.span, &a.message).cmp(&(b.span, &b.message)));
        self.found.dedup();
        let (mut line, mut counted_to) = (1, 0);
        let each = self.found.iter().map(|fault| {
            line += self.text[counted_to..fault.span.start].matches('\n').count();
            counted_to = fault.span.start;
            format!("{}:{line}: {}", self.path.display(), fault.message)
        });
        each.collect()
    }
}
