//! Reads firings back from the formats that keep all of one: `jsonl`, `json` and `csv`.

use std::io::BufRead;

use serde::Deserialize;
use serde_json::{Value as Json, json};

use crate::error::{Error, Result};
use crate::store::Entry;

/// The firings, each with where it stands in the file.
pub(crate) type Trace<'a> = Box<dyn Iterator<Item = Result<(String, Entry)>> + 'a>;

fn unreadable(error: std::io::Error) -> Error {
    Error::usage(format!("cannot read the trace: {error}"))
}

/// Passes over white space and these bytes, and gives the next one.
fn next_byte(reader: &mut dyn BufRead, skipped: &[u8]) -> Result<Option<u8>> {
    loop {
        match reader.fill_buf().map_err(unreadable)?.first().copied() {
            Some(byte) if byte.is_ascii_whitespace() || skipped.contains(&byte) => reader.consume(1),
            other => return Ok(other),
        }
    }
}

fn entry(place: String, json: Result<Json, String>) -> Result<(String, Entry)> {
    match json.and_then(|json| Entry::from_json(&json).map_err(|field| format!("`{field}` is missing or malformed"))) {
        Ok(entry) => Ok((place, entry)),
        Err(cause) => Err(Error::usage(format!("{place}: {cause}"))),
    }
}

/// The start of the file tells its format.
pub(crate) fn read<'a>(mut reader: impl BufRead + 'a) -> Result<Trace<'a>> {
    if reader.fill_buf().map_err(unreadable)?.starts_with("\u{feff}".as_bytes()) {
        reader.consume(3);
    }
    let start = reader.fill_buf().map_err(unreadable)?.trim_ascii_start();
    let lossy = match start {
        [b'[', ..] => return Ok(array(reader)),
        _ if let Some(delimiter) = delimiter(start) => return table(reader, delimiter),
        [b'<', ..] => "XES",
        [b'0'..=b'9', ..] => "the log as text",
        _ if start.starts_with(b"{\"events\"") => "OCEL",
        _ if start.starts_with(b"SQLite format") => "a database",
        _ => return Ok(lines(reader)),
    };
    Err(Error::usage(format!("this is {lossy}, and a trace is what `dbnet log` writes as jsonl, json or csv")))
}

/// If the file starts with the header of a table, as `log` or a spreadsheet saves it.
fn delimiter(start: &[u8]) -> Option<u8> {
    let header = String::from_utf8_lossy(start.split(|byte| b"\r\n".contains(byte)).next()?);
    let has_titles = |&delimiter: &u8| {
        let titles = Vec::from_iter(
            header.split(char::from(delimiter)).map(|title| title.trim_matches([' ', '"']).to_lowercase()),
        );
        ["transition", "binding"].iter().all(|wanted| titles.iter().any(|title| title == wanted))
    };
    [b',', b';', b'\t'].into_iter().find(has_titles)
}

fn lines<'a>(reader: impl BufRead + 'a) -> Trace<'a> {
    let filled = reader.lines().zip(1..).filter(|(line, _)| !line.as_ref().is_ok_and(|line| line.trim().is_empty()));
    Box::new(filled.map(|(line, number): (_, u64)| {
        let parse = |line: String| {
            serde_json::from_str(line.trim_start_matches('\u{feff}')).map_err(|error| format!("not JSON: {error}"))
        };
        entry(format!("line {number}"), line.map_err(|error| error.to_string()).and_then(parse))
    }))
}

/// One element at a time, since the array may be larger than memory.
fn array<'a>(mut reader: impl BufRead + 'a) -> Trace<'a> {
    Box::new((1u64..).map_while(move |number| {
        let json = match next_byte(&mut reader, if number == 1 { b"[" } else { b"," }) {
            Ok(Some(b']')) => {
                reader.consume(1);
                let has_more = next_byte(&mut reader, b"").is_ok_and(|next| next.is_some());
                has_more.then(|| Err("text follows the array".to_owned()))?
            }
            Ok(_) => Json::deserialize(&mut serde_json::Deserializer::from_reader(&mut reader))
                .map_err(|error| format!("not JSON: {error}")),
            Err(error) => return Some(Err(error)),
        };
        Some(entry(format!("firing {number}"), json))
    }))
}

fn table<'a>(reader: impl BufRead + 'a, delimiter: u8) -> Result<Trace<'a>> {
    let mut reader =
        csv::ReaderBuilder::new().delimiter(delimiter).flexible(true).trim(csv::Trim::All).from_reader(reader);
    let header = reader.headers().map_err(|error| Error::usage(error.to_string()))?.clone();
    let filled = reader
        .into_records()
        .zip(2u64..)
        .filter(|(record, _)| !record.as_ref().is_ok_and(|cells| cells.as_slice().is_empty()));
    Ok(Box::new(filled.map(move |(record, number)| {
        let is_whole = |record: csv::StringRecord| if record.len() == header.len() { Ok(record) } else { Err("it has not as many cells as the header".to_owned()) };
        let json = record.map_err(|error| error.to_string()).and_then(is_whole).map(|record| {
            let cell = |name: &str| header.iter().zip(&record).find(|(title, _)| title.eq_ignore_ascii_case(name)).map_or("", |(_, cell)| cell);
            let parsed = |name: &str| serde_json::from_str(cell(name)).unwrap_or_else(|_| json!(Some(cell(name)).filter(|cell| !cell.is_empty())));
            let text = |name: &str| cell(name).strip_prefix('\'').filter(|rest| super::is_risky(rest)).unwrap_or(cell(name));
            let (transition, user) = (text("transition"), Some(text(super::USER)).filter(|user| !user.is_empty()));
json!({ "at": cell("at"), "transition": transition, "binding": parsed("binding"), "outcome": cell("outcome"), "delays": parsed(super::DELAYS), "user": user })
        });
        entry(format!("row {number}"), json)
    })))
}
