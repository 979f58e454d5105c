//! Reads a net's `[tests]`.

use crate::diagnostic::{Diagnostic, Span};
use crate::engine::jobs::Finality;
use crate::engine::request::{Ambiguity, Given, Request};
use crate::live::FireRequest;
use crate::model::Model;
use crate::model::check::{self, Reader};
use crate::syntax::document::{Entry, Item, Text};
use crate::time::{self, Micros, typed};
use crate::value::Val;

const VERBS: [&str; 13] = [
    "sql", "run", "advance", "wait", "fire", "rollback", "refuse", "expect", "complete", "fail", "claim", "expire",
    "retry",
];

pub(super) struct Test {
    pub name: String,
    pub start: Option<Micros>,
    pub set: Vec<(String, String)>,
    /// Where each of those is named.
    set_at: Vec<Span>,
    pub steps: Vec<Step>,
}

pub(super) struct Step {
    pub action: Action,
    pub span: Span,
}

pub(super) enum Action {
    Sql(Text),
    Run,
    Advance(Micros),
    /// Like `Advance`, but nothing fires.
    Wait(Micros),
    Call(FireRequest, Expected),
    Expect(Text),
    Job(FireRequest, Handling),
}

/// What a test does with one of a task's jobs.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Handling {
    /// It stays running, for a later step to answer.
    Claim,
    Complete,
    Fail(Finality),
    /// Its worker is never heard of again.
    Expire,
    Retry,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Expected {
    Commit,
    Rollback,
    Refusal,
}

pub(super) fn read(root: &Item) -> Result<Vec<Test>, Vec<Diagnostic>> {
    let mut reader = Reader::default();
    let tests = reader.section(root, "tests").iter().map(|entry| test(&mut reader, entry)).collect();
    if reader.diagnostics.is_empty() { Ok(tests) } else { Err(reader.diagnostics) }
}

fn test(reader: &mut Reader, Entry { key, key_span, item }: &Entry) -> Test {
    reader.keys(item, &["start", "set", "steps"]);
    let start = item.get("start").and_then(|start| reader.text(start)).and_then(|text| {
        reader.ok(typed::instant(&text.text)
            .map_err(|cause| Diagnostic::error(text.span, format!("this is not a time: {cause}"))))
    });
    let texts = reader.texts(item, "steps");
    if texts.is_empty() {
        reader.report(Diagnostic::error(*key_span, "a test without `steps` tests nothing"));
    }
    let steps =
        texts.into_iter().filter_map(|text| Some(Step { action: reader.ok(action(text))?, span: text.span })).collect();
    let mut test = Test { name: key.clone(), start, set: Vec::new(), set_at: Vec::new(), steps };
    // TOML reads `first.patience = 1` as a table in a table.
    let mut open: Vec<(String, &Entry)> =
        reader.section(item, "set").iter().map(|entry| (entry.key.clone(), entry)).collect();
    while let Some((name, entry)) = open.pop() {
        open.extend(entry.item.entries().iter().map(|inner| (format!("{name}.{}", inner.key), inner)));
        if entry.item.entries().is_empty()
            && let Some(value) = reader.value(&entry.item)
        {
            test.set.push((name, value.plain()));
            test.set_at.push(entry.key_span);
        }
    }
    test
}

fn action(text: &Text) -> Result<Action, Diagnostic> {
    let verb = text.text.split_whitespace().next().unwrap_or_default();
    let rest = text.blanked(text.text.len() - text.text.trim_start().len() + verb.len());
    let error = |message: String| Diagnostic::error(text.span, message);
    let duration = || {
        typed::duration(rest.text.trim())
            .map(time::from_seconds)
            .map_err(|cause| error(format!("`{verb}` takes a duration: {cause}")))
    };
    let call = |expected| Ok(Action::Call(request(&rest.text).map_err(error)?, expected));
    let job = |line: &str, handling| Ok(Action::Job(request(line).map_err(error)?, handling));
    match (verb, rest.text.trim().is_empty()) {
        ("run", true) => Ok(Action::Run),
        ("run", false) => Err(error("`run` takes nothing more".to_owned())),
        (_, true) if VERBS.contains(&verb) => Err(error(format!("something must follow `{verb}`"))),
        ("sql", _) => Ok(Action::Sql(rest)),
        ("expect", _) => Ok(Action::Expect(rest)),
        ("advance", _) => duration().map(Action::Advance),
        ("wait", _) => duration().map(Action::Wait),
        ("fire", _) => call(Expected::Commit),
        ("rollback", _) => call(Expected::Rollback),
        ("refuse", _) => call(Expected::Refusal),
        ("claim", _) => job(&rest.text, Handling::Claim),
        ("complete", _) => job(&rest.text, Handling::Complete),
        ("fail", _) if let Some(line) = rest.text.trim_end().strip_suffix(" --final") => {
            job(line, Handling::Fail(Finality::Final))
        }
        ("fail", _) => job(&rest.text, Handling::Fail(Finality::WhileTriesLast)),
        ("expire", _) => job(&rest.text, Handling::Expire),
        ("retry", _) => job(&rest.text, Handling::Retry),
        _ => Err(Diagnostic::unknown(text.span, "step", verb, VERBS)),
    }
}

#[derive(Default)]
struct Word {
    text: String,
    has_quotes: bool,
}

/// As a shell would split it, but a quote within quotes is doubled, as in a formula.
fn words(line: &str) -> Result<Vec<Word>, String> {
    let (mut words, mut word, mut quote, mut chars) = (Vec::new(), None::<Word>, None, line.chars().peekable());
    while let Some(c) = chars.next() {
        match quote {
            None if c.is_whitespace() => words.extend(word.take()),
            None if c == '\'' || c == '"' => (quote, word.get_or_insert_default().has_quotes) = (Some(c), true),
            Some(open) if c == open && chars.next_if_eq(&open).is_none() => quote = None,
            _ => word.get_or_insert_default().text.push(c),
        }
    }
    if quote.is_some() {
        Err("a quote is never closed".to_owned())
    } else {
        Ok(words.into_iter().chain(word).collect())
    }
}

/// `approve r=1 who='Ann Lee' note=null`
fn request(line: &str) -> Result<FireRequest, String> {
    let mut words = words(line)?.into_iter();
    let mut request = FireRequest { transition: words.next().unwrap_or_default().text, ..FireRequest::default() };
    while let Some(Word { text, has_quotes }) = words.next() {
        match text.split_once('=') {
            Some((name, "null")) if !has_quotes => request.values.push((name.to_owned(), Given::Value(Val::Null))),
            Some((name, value)) => request.values.push((name.to_owned(), Given::Text(value.to_owned()))),
            None if text == "--null" => {
                request.values.push((words.next().unwrap_or_default().text, Given::Value(Val::Null)))
            }
            None if text == "--any" => request.ambiguity = Ambiguity::TakeFirst,
            None => return Err(format!("expected NAME=VALUE, found `{text}`")),
        }
    }
    Ok(request)
}

impl Test {
    /// What it names, and the net lacks.
    pub fn faults(&self, model: &Model) -> Vec<Diagnostic> {
        let mut faults = Vec::new();
        for ((name, _), &span) in
            self.set.iter().zip(&self.set_at).filter(|((name, _), _)| model.params.get(name).is_none())
        {
            faults.push(Diagnostic::unknown(
                span,
                "parameter",
                name,
                model.params.0.iter().map(|(name, _)| name.as_str()),
            ));
        }
        for Step { action, span } in &self.steps {
            match action {
                Action::Call(request, _) | Action::Job(request, _) => {
                    let needs_task = matches!(action, Action::Job(_, handling) if *handling != Handling::Retry);
                    let error = Request::new(model, &request.transition, &request.values).err();
                    let error = error.or_else(|| model.task_named(&request.transition).err().filter(|_| needs_task));
                    faults.extend(error.map(|error| Diagnostic::error(*span, error.to_string())));
                }
                Action::Expect(text) => faults.extend(check::expectation(model, text).err().into_iter().flatten()),
                _ => {}
            }
        }
        faults
    }
}
