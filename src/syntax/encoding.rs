//! The one place that reads a text file, however it was saved.

use std::io::Read;
use std::path::Path;

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::error::{Error, Result};

pub(crate) fn read_bytes(path: &Path, limit: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(limit + 1).read_to_end(&mut bytes))
        .map_err(|error| Error::bad_net(format!("cannot read {}: {error}", path.display())))?;
    if bytes.len() as u64 > limit {
        return Err(Error::bad_net(format!("{} is larger than the limit of {} MiB", path.display(), limit >> 20)));
    }
    Ok(bytes)
}

pub(crate) fn read_text(path: &Path, limit: u64) -> Result<String> {
    decode(&read_bytes(path, limit)?, UTF_8).map_err(|error| error.context(path.display()))
}

/// Decodes by the byte-order mark, else as `declared`.
pub(crate) fn decode(bytes: &[u8], declared: &'static Encoding) -> Result<String> {
    if bytes.starts_with(b"SQLite format 3\0") {
        return Err(Error::bad_net("this is a SQLite database, not a text file; name it with --db"));
    }
    let (encoding, skip) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [1..=255, 0, ..] => (UTF_16LE, 0),
        [0, 1..=255, ..] => (UTF_16BE, 0),
        _ => (declared, 0),
    });
    let mut decoder = encoding.new_decoder_without_bom_handling();
    let room = decoder.max_utf8_buffer_length_without_replacement(bytes.len());
    let mut text = String::with_capacity(room.unwrap_or(0));
    match decoder.decode_to_string_without_replacement(&bytes[skip..], &mut text, true) {
        // SQLite would take it for the end of the text.
        (DecoderResult::InputEmpty, _) if let Some((before, _)) = text.split_once('\0') => {
            Err(Error::bad_net(format!("line {} has a NUL character: take it out", before.matches('\n').count() + 1)))
        }
        (DecoderResult::InputEmpty, _) => Ok(normalize(&text)),
        _ => Err(Error::bad_net(format!(
            "line {} is not valid {}; the file seems to be in a legacy code page such as Windows-1252: save it as UTF-8",
            text.matches('\n').count() + 1,
            encoding.name(),
        ))),
    }
}

/// Drops the byte-order mark, and ends every line with `\n`.
pub(crate) fn normalize(text: &str) -> String {
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    if text.contains('\n') { text.replace("\r\n", "\n") } else { text.replace('\r', "\n") }
}

/// The cause and the cure, if `text` has a character that a word processor put there.
pub(crate) fn typographic_hint(text: &str) -> Option<&'static str> {
    text.chars().find_map(|c| match c {
        '‘' | '’' | '“' | '”' | '„' | '‚' => Some("these are typographic quotes: use the plain ' or \""),
        '–' | '—' | '−' => Some("this is a typographic dash: use the plain -"),
        '\u{a0}' | '\u{202f}' | '\u{200b}' => Some("this is a no-break or invisible space: use a plain one"),
        _ => None,
    })
}
