//! SQL as SQLite's tokenizer sees it. It splits scripts and keeps positions, and decides no meaning.

use std::ops::Range;

use logos::Logos;

#[derive(Logos, Clone, Copy, Debug, PartialEq)]
#[logos(skip r"[ \t\n\r\f\u{feff}]+")]
#[logos(skip(r"--[^\n]*", allow_greedy = true))]
#[logos(skip r"/\*([^*]|\*+[^*/])*\*+/")]
pub(crate) enum Kind {
    #[regex(r"[A-Za-z_\u{80}-\u{fefe}\u{ff00}-\u{10ffff}][A-Za-z0-9_$\u{80}-\u{10ffff}]*")]
    Word,
    #[regex(r#""([^"]|"")*"|`([^`]|``)*`|\[[^\]]*\]"#)]
    Quoted,
    #[regex(r"'([^']|'')*'")]
    String,
    #[regex(r"[0-9][0-9A-Za-z_.]*")]
    Number,
    Symbol,
}

#[derive(Clone, Debug)]
pub(crate) struct Token<'a> {
    pub kind: Kind,
    pub text: &'a str,
    pub range: Range<usize>,
}

impl Token<'_> {
    /// Whether this is the keyword or symbol.
    pub fn is(&self, word: &str) -> bool {
        self.text.eq_ignore_ascii_case(word)
    }

    /// What the token names. SQLite takes even a string for a name where it needs one.
    pub fn name(&self) -> Option<String> {
        match self.kind {
            Kind::Word => Some(self.text.to_owned()),
            Kind::Quoted | Kind::String => {
                let quote = &self.text[self.text.len() - 1..];
                Some(self.text[1..self.text.len() - 1].replace(&quote.repeat(2), quote))
            }
            _ => None,
        }
    }
}

pub(crate) fn tokens(sql: &str) -> impl Iterator<Item = Token<'_>> {
    Kind::lexer(sql).spanned().map(|(kind, range)| Token {
        kind: kind.unwrap_or(Kind::Symbol),
        text: &sql[range.clone()],
        range,
    })
}

/// The statements of a script, without their semicolons and the comments around them.
pub(crate) fn statements(sql: &str) -> Vec<Range<usize>> {
    let mut found = Vec::new();
    let mut current: Option<Range<usize>> = None;
    let (mut position, mut creates, mut trigger) = (0, false, false);
    let mut last = ["", ""];
    for token in tokens(sql) {
        // A trigger's body has semicolons of its own, and ends with `; END`.
        if token.is(";") && (!trigger || (last[0] == ";" && last[1].eq_ignore_ascii_case("end"))) {
            found.extend(current.take());
            (position, creates, trigger) = (0, false, false);
            continue;
        }
        creates |= position == 0 && token.is("create");
        let is_temporary = ["temp", "temporary"].iter().any(|word| last[1].eq_ignore_ascii_case(word));
        trigger |= creates && token.is("trigger") && (position == 1 || (position == 2 && is_temporary));
        position += 1;
        last = [last[1], token.text];
        current.get_or_insert(token.range.clone()).end = token.range.end;
    }
    found.extend(current);
    found
}

/// The statement with case, quoting, layout and comments taken out.
pub(crate) fn canonical(sql: &str) -> String {
    let words = tokens(sql).map(|token| match token.kind {
        Kind::Word | Kind::Quoted => token.name().unwrap_or_default().to_ascii_lowercase(),
        _ => token.text.to_owned(),
    });
    words.collect::<Vec<_>>().join(" ")
}

/// The name, if any, and the expression of each `CHECK` in a `CREATE TABLE`.
pub(crate) fn checks(sql: &str) -> Vec<(Option<String>, &str)> {
    let all: Vec<Token<'_>> = tokens(sql).collect();
    let starts = (0..all.len()).filter(|&at| all[at].is("check") && all.get(at + 1).is_some_and(|next| next.is("(")));
    starts
        .filter_map(|at| {
            let mut depth = 0;
            let close = all[at + 1..].iter().find(|token| {
                depth += i32::from(token.is("(")) - i32::from(token.is(")"));
                depth == 0
            })?;
            let name = (at >= 2 && all[at - 2].is("constraint")).then(|| all[at - 1].name()).flatten();
            Some((name, sql[all[at + 1].range.end..close.range.start].trim()))
        })
        .collect()
}

/// A name as SQL must have it.
pub(crate) fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}
