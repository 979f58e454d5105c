//! A `CHECK` or a default as the server prints it, in the plain SQL that [`crate::sql::checks`] reads.

use crate::syntax::postgres_tokens::tokens;
use crate::syntax::sql_tokens::{Kind, Token};

/// The words that may go on a type's name.
const TYPE_WORDS: [&str; 7] = ["varying", "precision", "with", "without", "time", "zone", "[]"];

const NUMBERS: [&str; 6] = ["smallint", "integer", "bigint", "numeric", "double", "real"];

/// `status::text = ANY (ARRAY['a'::character varying]::text[])` becomes `status IN ('a')`.
///
/// `None` if it has a cast that may change a value.
pub(crate) fn plain(sql: &str) -> Option<String> {
    let sql = sql.replace("::text[]", "::text");
    let (mut out, mut all) = (Vec::<String>::new(), tokens(&sql).peekable());
    let mut last: Option<Token<'_>> = None;
    while let Some(token) = all.next() {
        if token.is("::") {
            let (target, kind) = (all.next()?, last.as_ref()?.kind);
            while all.next_if(|word| TYPE_WORDS.iter().any(|known| word.is(known))).is_some() {}
            if all.peek().is_some_and(|next| next.is("(") || next.is(".") || next.is("[")) || target.is("bpchar") {
                return None;
            } else if kind == Kind::String && NUMBERS.iter().any(|number| target.is(number)) {
                let digits = out.pop()?;
                out.push(digits.trim_matches('\'').to_owned());
            } else if !(kind == Kind::String
                || target.is("text")
                || (kind == Kind::Number && (target.is("numeric") || target.is("double"))))
            {
                return None;
            }
            continue;
        }
        match (out.last_mut(), &token) {
            (Some(operator), _) if token.is("any") && operator == "=" => *operator = "IN".to_owned(),
            (Some(operator), _) if token.is("all") && operator == "<>" => *operator = "NOT IN".to_owned(),
            (Some(half), Token { kind: Kind::Symbol, text: "=" | ">", .. }) if half == "<" || half == ">" => {
                half.push_str(token.text)
            }
            (Some(open), _) if token.is("array") && open == "(" => _ = all.next_if(|bracket| bracket.is("["))?,
            _ if token.is("]") => {}
            _ if token.is("[") || (token.kind == Kind::String && !token.text.starts_with('\'')) => return None,
            _ => out.push(token.text.to_owned()),
        }
        last = Some(token);
    }
    Some(out.join(" "))
}

#[cfg(test)]
mod tests {
    use super::plain;

    #[test]
    fn only_casts_that_change_nothing_are_dropped() {
        let among = "status::text = ANY (ARRAY['a'::character varying, 'b'::character varying]::text[])";
        assert_eq!(plain(among).unwrap(), "status IN ( 'a' , 'b' )");
        assert_eq!(plain("km >= '-1.5'::double precision AND n <> 0::numeric").unwrap(), "km >= -1.5 AND n <> 0");
        assert_eq!(["km::integer > 0", "a[1] = 2", "n > 1.5::integer"].map(plain), [None, None, None]);
    }
}
