//! SQL as PostgreSQL's tokenizer sees it: with nested comments, dollar quotes, escape strings and `::`.

use std::ops::Range;

use super::sql_tokens::{Kind, Token};

fn is_in_word(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_' || !c.is_ascii()
}

/// The length of the comment that the text starts with.
fn block_comment(text: &str) -> usize {
    let (bytes, mut at, mut depth) = (text.as_bytes(), 0, 0);
    while at < bytes.len() {
        match &bytes[at..] {
            [b'/', b'*', ..] => (at, depth) = (at + 2, depth + 1),
            [b'*', b'/', ..] if depth == 1 => return at + 2,
            [b'*', b'/', ..] => (at, depth) = (at + 2, depth - 1),
            _ => at += 1,
        }
    }
    bytes.len()
}

/// The length of what starts with a quote. In an `E'...'`, a backslash hides the next character.
fn quoted(text: &str) -> usize {
    let (bytes, has_escapes) = (text.as_bytes(), text.starts_with(['e', 'E']));
    let (quote, mut at) = (bytes[usize::from(has_escapes)], 1 + usize::from(has_escapes));
    while at < bytes.len() {
        match bytes[at] {
            b'\\' if has_escapes => at += 2,
            found if found == quote && bytes.get(at + 1) == Some(&quote) => at += 2,
            found if found == quote => return at + 1,
            _ => at += 1,
        }
    }
    bytes.len()
}

/// The length of `$tag$ ... $tag$`, if the text starts with that.
fn dollar_quoted(text: &str) -> Option<usize> {
    let tag = &text[..text[1..].find(|c| !is_in_word(c))? + 1];
    let fence = text
        .get(..=tag.len())
        .filter(|fence| fence.ends_with('$') && !tag[1..].starts_with(|c: char| c.is_ascii_digit()))?;
    Some(text[fence.len()..].find(fence).map_or(text.len(), |end| end + 2 * fence.len()))
}

/// The kind and the length of the first token. Space and comments have no kind.
fn first(text: &str) -> (Option<Kind>, usize) {
    let run = |from: usize, goes_on: fn(char) -> bool| {
        text[from..].find(|c| !goes_on(c)).map_or(text.len(), |end| from + end)
    };
    match text.as_bytes() {
        [space, ..] if space.is_ascii_whitespace() => (None, 1),
        [b'-', b'-', ..] => (None, run(0, |c| c != '\n')),
        [b'/', b'*', ..] => (None, block_comment(text)),
        [b'\'', ..] | [b'e' | b'E', b'\'', ..] => (Some(Kind::String), quoted(text)),
        [b'"', ..] => (Some(Kind::Quoted), quoted(text)),
        [b'$', ..] => match dollar_quoted(text) {
            Some(length) => (Some(Kind::String), length),
            None => (Some(Kind::Symbol), run(1, |c| c.is_ascii_digit())),
        },
        [b':', b':' | b'=', ..] => (Some(Kind::Symbol), 2),
        [b'0'..=b'9', ..] => (Some(Kind::Number), run(0, |c| c.is_ascii_alphanumeric() || c == '.')),
        _ if text.starts_with(is_in_word) => (Some(Kind::Word), run(0, |c| is_in_word(c) || c == '$')),
        _ => (Some(Kind::Symbol), 1),
    }
}

pub(crate) fn tokens(sql: &str) -> impl Iterator<Item = Token<'_>> {
    let mut at = 0;
    std::iter::from_fn(move || {
        while at < sql.len() {
            let (start, (kind, length)) = (at, first(&sql[at..]));
            at += length;
            if let Some(kind) = kind {
                return Some(Token { kind, text: &sql[start..at], range: start..at });
            }
        }
        None
    })
}

/// What a word or a quoted name stands for. A word is folded to lower case.
pub(crate) fn name(token: &Token<'_>) -> Option<String> {
    match token.kind {
        Kind::Word => Some(token.text.to_ascii_lowercase()),
        Kind::Quoted => Some(token.text.strip_prefix('"')?.strip_suffix('"')?.replace("\"\"", "\"")),
        _ => None,
    }
}

/// The statements of a script, without their semicolons and the comments around them.
pub(crate) fn statements(sql: &str) -> Vec<Range<usize>> {
    let (mut found, mut current) = (Vec::new(), None::<Range<usize>>);
    // A rule's parentheses and a function's `BEGIN ATOMIC` hold semicolons of their own.
    let (mut parentheses, mut blocks, mut follows_begin) = (0, 0, false);
    for token in tokens(sql) {
        if token.is(";") && parentheses <= 0 && blocks == 0 {
            found.extend(current.take());
            continue;
        }
        parentheses += i32::from(token.is("(")) - i32::from(token.is(")"));
        blocks += i32::from((follows_begin && token.is("atomic")) || (blocks > 0 && token.is("case")));
        blocks -= i32::from(blocks > 0 && token.is("end"));
        follows_begin = token.is("begin");
        current.get_or_insert(token.range.clone()).end = token.range.end;
    }
    found.extend(current);
    found
}

/// Where each `:name` stands. After a number, a name or a `)`, a colon belongs to an array's slice.
pub(crate) fn placeholders(sql: &str) -> Vec<Range<usize>> {
    let all: Vec<Token<'_>> = tokens(sql).collect();
    let is_one = |&at: &usize| {
        let is_slice = at > 0
            && all[at - 1].range.end == all[at].range.start
            && (all[at - 1].kind != Kind::Symbol || all[at - 1].is(")"));
        all[at].is(":")
            && !is_slice
            && all.get(at + 1).is_some_and(|name| name.kind == Kind::Word && name.range.start == all[at].range.end)
    };
    (0..all.len()).filter(is_one).map(|at| all[at].range.start..all[at + 1].range.end).collect()
}

/// The text with each of these ranges replaced.
pub(crate) fn replaced(sql: &str, parts: impl IntoIterator<Item = (Range<usize>, String)>) -> String {
    let (mut out, mut copied) = (String::new(), 0);
    for (range, new) in parts {
        out += &sql[copied..range.start];
        out += &new;
        copied = range.end;
    }
    out + &sql[copied..]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_semicolon_outside_all_quoting_ends_a_statement() {
        let all = [
            "SELECT $a$ ; $$ ; $a$, E'\\';', 'it''s;\\', \"x;\", $1",
            "CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT CASE WHEN true THEN 1 END; SELECT 2; END",
            "SELECT /* ; /* ; */ ; */ é$;é",
        ];
        let script = all.join(";\n-- ;\n");
        let found: Vec<&str> = statements(&script).into_iter().map(|range| &script[range]).collect();
        assert_eq!(found, [all[0], all[1], "SELECT /* ; /* ; */ ; */ é$", "é"]);
        for end in (0..script.len()).filter(|&end| script.is_char_boundary(end)) {
            assert!(statements(&script[..end]).len() <= 4);
        }
    }

    #[test]
    fn a_cast_and_a_slice_are_no_placeholders() {
        let sql = "UPDATE t SET a = :a::int, b = c[1:n], d=:d, e = ':e'";
        assert_eq!(Vec::from_iter(placeholders(sql).into_iter().map(|range| &sql[range])), [":a", ":d"]);
    }
}
