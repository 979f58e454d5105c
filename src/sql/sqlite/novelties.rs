//! The calls that SQLite 3.40 cannot make, or answers with `NULL`.

use sqlite3_parser::ast::{Expr, Literal};

/// Every function of 3.40 that a view may call, so that whatever a later version adds counts as new.
const KNOWN: &str = "\
    abs acos acosh asin asinh atan atan2 atanh avg bm25 ceil ceiling changes char coalesce cos cosh count \
    cume_dist current_date current_time current_timestamp date datetime degrees dense_rank exp first_value floor \
    format glob group_concat hex highlight ifnull iif instr json json_array json_array_length json_extract \
    json_group_array json_group_object json_insert json_object json_patch json_quote json_remove json_replace \
    json_set json_type json_valid julianday lag last_insert_rowid last_value lead length like likelihood likely ln \
    log log10 log2 lower ltrim match matchinfo max min mod nth_value ntile nullif offsets percent_rank pi pow \
    power printf quote radians random randomblob rank replace round row_number rtrim sign sin sinh snippet \
    sqlite_compileoption_get sqlite_compileoption_used sqlite_source_id sqlite_version sqrt strftime substr \
    substring subtype sum tan tanh time total total_changes trim trunc typeof unicode unixepoch unlikely upper \
    zeroblob";

/// Those that later took another number of arguments too.
const ARITIES: [(&str, usize); 2] = [("iif", 3), ("json_valid", 1)];
const DATE_FUNCTIONS: [&str; 6] = ["date", "time", "datetime", "julianday", "unixepoch", "strftime"];
const NEW_MODIFIERS: [&str; 4] = ["subsec", "subsecond", "ceiling", "floor"];
const OLD_PATTERNS: &str = "dfHjJmMsSwWY%";

/// The function's name is in lower case.
pub(super) fn novelty(function: &str, arguments: &[Expr<'_>]) -> Option<String> {
    let text = |argument: &Expr<'_>| match argument {
        Expr::Literal(Literal::String(quoted)) => Some(quoted.trim_matches('\'').to_owned()),
        _ => None,
    };
    if !KNOWN.split_whitespace().any(|known| known == function) {
        return Some(format!("the function `{function}`"));
    } else if ARITIES.iter().any(|&(name, arity)| name == function && arity != arguments.len()) {
        return Some(format!("`{function}` with {} arguments", arguments.len()));
    } else if !DATE_FUNCTIONS.contains(&function) {
        return None;
    }
    let (pattern, modifiers) = arguments.split_at(usize::from(function == "strftime").min(arguments.len()));
    // A shift such as `+0001-02-03` has a sign, and then no unit.
    let is_new = |modifier: &String| {
        NEW_MODIFIERS.contains(&modifier.to_ascii_lowercase().as_str())
            || modifier.strip_prefix(['+', '-']).is_some_and(|shift| shift.get(4..5) == Some("-"))
    };
    let modifier =
        modifiers.iter().filter_map(text).find(is_new).map(|modifier| format!("'{modifier}' in `{function}`"));
    modifier.or_else(|| {
        let pattern = text(pattern.first()?)?.replace("%%", "");
        let letter = pattern
            .split('%')
            .skip(1)
            .filter_map(|rest| rest.chars().next())
            .find(|&letter| !OLD_PATTERNS.contains(letter))?;
        Some(format!("`%{letter}` in `strftime`"))
    })
}
