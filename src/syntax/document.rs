//! The net file as a TOML tree whose strings remember where each character stood.

use std::sync::Arc;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::encoding::typographic_hint;
use crate::diagnostic::{Diagnostic, Span};
use crate::value::Val;

/// A string, and the way back from its offsets to the file's.
#[derive(Clone, Debug, Default)]
pub(crate) struct Text {
    pub text: Arc<str>,
    pub span: Span,
    /// From each offset in `text` on, the file continues at the second offset.
    jumps: Vec<(usize, usize)>,
}

impl Text {
    /// A text that is a whole file.
    pub fn whole(text: &str, file: usize) -> Self {
        Self { text: text.into(), span: Span::new(file, 0..text.len()), jumps: vec![(0, 0)] }
    }

    /// Walks the raw TOML string beside its value, noting where escapes put them out of step.
    fn quoted(text: &str, source: &str, span: Span) -> Self {
        let raw = source.as_bytes().get(span.start..span.end).unwrap_or_default();
        let escapes = raw.first() == Some(&b'"');
        let mut at = match raw {
            [b'"', b'"', b'"', b'\n', ..] | [b'\'', b'\'', b'\'', b'\n', ..] => 4,
            [b'"', b'"', b'"', ..] | [b'\'', b'\'', b'\'', ..] => 3,
            _ => 1,
        };
        let mut jumps = vec![(0, span.start + at)];
        for (offset, c) in text.char_indices().filter(|_| escapes) {
            while raw.get(at) == Some(&b'\\') && raw.get(at + 1).is_some_and(u8::is_ascii_whitespace) {
                at += 1 + raw[at + 1..].iter().take_while(|byte| byte.is_ascii_whitespace()).count();
                jumps.push((offset, span.start + at));
            }
            let width = match (raw.get(at), raw.get(at + 1)) {
                (Some(b'\\'), Some(b'u')) => 6,
                (Some(b'\\'), Some(b'U')) => 10,
                (Some(b'\\'), Some(b'x')) => 4,
                (Some(b'\\'), _) => 2,
                _ => c.len_utf8(),
            };
            at += width;
            if width != c.len_utf8() {
                jumps.push((offset + c.len_utf8(), span.start + at));
            }
        }
        Self { text: text.into(), span, jumps }
    }

    pub fn span_of(&self, range: std::ops::Range<usize>) -> Span {
        let place = |offset: usize| {
            let before = self.jumps.partition_point(|jump| jump.0 <= offset);
            let (from, to) = self.jumps.get(before.wrapping_sub(1)).copied().unwrap_or_default();
            (to + offset - from).min(self.span.end)
        };
        Span::new(self.span.file, place(range.start)..place(range.end))
    }

    /// With spaces for its first bytes, so that all else keeps its place.
    pub fn blanked(&self, bytes: usize) -> Self {
        Self { text: format!("{}{}", " ".repeat(bytes), &self.text[bytes..]).into(), ..self.clone() }
    }

    /// The text on one line, for display.
    pub fn line(&self) -> String {
        self.text.split_whitespace().collect::<Vec<_>>().join(" ")
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Item {
    pub span: Span,
    pub value: Node,
}

#[derive(Clone, Debug)]
pub(crate) enum Node {
    Text(Text),
    /// A number or a Boolean.
    Scalar(Val),
    List(Vec<Item>),
    Table(Vec<Entry>),
}

#[derive(Clone, Debug)]
pub(crate) struct Entry {
    pub key: String,
    pub key_span: Span,
    pub item: Item,
}

impl Item {
    pub fn entries(&self) -> &[Entry] {
        match &self.value {
            Node::Table(entries) => entries,
            _ => &[],
        }
    }

    pub fn get(&self, key: &str) -> Option<&Item> {
        self.entries().iter().find(|entry| entry.key == key).map(|entry| &entry.item)
    }

    pub fn as_text(&self) -> Option<&Text> {
        match &self.value {
            Node::Text(text) => Some(text),
            _ => None,
        }
    }

    pub fn as_value(&self) -> Option<Val> {
        match &self.value {
            Node::Text(text) => Some(Val::text(&text.text)),
            Node::Scalar(value) => Some(value.clone()),
            _ => None,
        }
    }
}

/// `file` is its number in the spans.
pub(crate) fn parse(source: &str, file: usize) -> Result<Item, Vec<Diagnostic>> {
    let (table, errors) = DeTable::parse_recoverable(source);
    let mut diagnostics: Vec<Diagnostic> = Vec::new();
    let mut reported = 0..0;
    for error in errors.iter().take(200) {
        let range = error.span().unwrap_or(0..0);
        // One slip makes several errors on its line.
        if reported.contains(&range.start) {
            continue;
        }
        let at = source.floor_char_boundary(range.start);
        let end = source[at..].find('\n').map_or(source.len(), |newline| at + newline);
        reported = source[..at].rfind('\n').map_or(0, |newline| newline + 1)..end + 1;
        let line = &source[reported.start..end];
        let fence = line.starts_with("```").then_some("this is a Markdown fence: delete the line");
        let hint = fence.or(typographic_hint(line)).map(str::to_owned);
        let message = format!("not valid TOML: {}", error.message());
        diagnostics.push(Diagnostic { hint, ..Diagnostic::error(Span::new(file, range), message) });
    }
    let value = Node::Table(entries(table.get_ref(), source, file, &mut diagnostics));
    if diagnostics.is_empty() { Ok(Item { span: Span::default(), value }) } else { Err(diagnostics) }
}

fn entries(table: &DeTable<'_>, source: &str, file: usize, diagnostics: &mut Vec<Diagnostic>) -> Vec<Entry> {
    let mut entries: Vec<Entry> = table
        .iter()
        .map(|(key, value)| Entry {
            key: key.get_ref().to_string(),
            key_span: Span::new(file, key.span()),
            item: item(value, source, file, diagnostics),
        })
        .collect();
    entries.sort_by_key(|entry| entry.key_span);
    entries
}

fn item(spanned: &Spanned<DeValue<'_>>, source: &str, file: usize, diagnostics: &mut Vec<Diagnostic>) -> Item {
    let span = Span::new(file, spanned.span());
    let mut number = |value: Option<Val>| {
        if value.is_none() && diagnostics.is_empty() {
            diagnostics.push(Diagnostic::error(span, "this number is out of range"));
        }
        Node::Scalar(value.unwrap_or_default())
    };
    let value = match spanned.get_ref() {
        DeValue::String(text) => Node::Text(Text::quoted(text, source, span)),
        DeValue::Integer(int) => number(i64::from_str_radix(int.as_str(), int.radix()).ok().map(Val::Int)),
        DeValue::Float(real) => number(real.as_str().parse().ok().filter(|x: &f64| x.is_finite()).map(Val::real)),
        DeValue::Boolean(flag) => Node::Scalar(Val::bool(*flag)),
        DeValue::Datetime(date) => {
            Node::Text(Text { text: date.to_string().into(), span, jumps: vec![(0, span.start)] })
        }
        DeValue::Array(items) => Node::List(items.iter().map(|inner| item(inner, source, file, diagnostics)).collect()),
        DeValue::Table(table) => Node::Table(entries(table, source, file, diagnostics)),
    };
    Item { span, value }
}
