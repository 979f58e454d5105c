//! Reads PNML (ISO/IEC 15909-2), and writes the net as TOML: place/transition nets and symmetric nets.

mod attributes;
pub(crate) mod formulas;
mod sorts;
mod structure;
mod terms;
mod writer;

use std::collections::BTreeMap;
use std::path::Path;

use roxmltree::{Document, Node, ParsingOptions};

use crate::error::{Error, Result};
use crate::syntax::encoding;

const MOST_BYTES: u64 = 128 << 20;
const DEEPEST: usize = 2000;

#[derive(Default)]
pub(crate) struct Import {
    /// The net in TOML.
    pub text: String,
    /// The names that it gives, by the file's ids.
    pub places: BTreeMap<String, String>,
    pub transitions: BTreeMap<String, String>,
}

/// Whether the file is XML, whatever it is called.
pub(crate) fn is_pnml(path: &Path) -> bool {
    use std::io::Read;
    let mut start = Vec::new();
    let read =
        path.is_file() && std::fs::File::open(path).and_then(|file| file.take(512).read_to_end(&mut start)).is_ok();
    read && start.iter().find(|byte| byte.is_ascii_graphic()) == Some(&b'<')
}

pub(crate) fn import(path: &Path) -> Result<Import> {
    let name = path.file_stem().unwrap_or_default().to_string_lossy();
    convert(&encoding::read_bytes(path, MOST_BYTES)?, &name).map_err(|error| error.context(path.display()))
}

pub(crate) fn convert(bytes: &[u8], file_name: &str) -> Result<Import> {
    with_root(bytes, |root| writer::write(&structure::read(root)?, file_name))
}

fn with_root<T>(bytes: &[u8], work: impl FnOnce(Node<'_, '_>) -> Result<T>) -> Result<T> {
    let text = encoding::decode(bytes, declared_encoding(bytes)?)?;
    check_depth(&text)?;
    // There is no entity resolver, so an external entity is never fetched.
    let document = Document::parse_with_options(
        text.trim_start(),
        ParsingOptions { allow_dtd: true, ..ParsingOptions::default() },
    )
    .map_err(|error| Error::bad_net(format!("not valid XML, or it uses an external entity: {error}")))?;
    work(document.root_element())
}

fn declared_encoding(bytes: &[u8]) -> Result<&'static encoding_rs::Encoding> {
    let start = String::from_utf8_lossy(&bytes[..bytes.len().min(200)]);
    let declaration = start.trim_start().strip_prefix("<?xml").and_then(|rest| rest.split("?>").next());
    let Some(label) = declaration.and_then(|own| own.split_once("encoding")?.1.split(['"', '\'']).nth(1)) else {
        return Ok(encoding_rs::UTF_8);
    };
    let found = encoding_rs::Encoding::for_label(label.as_bytes())
        .ok_or_else(|| Error::bad_net(format!("the encoding `{label}` is not supported")))?;
    // The declaration was just read as single bytes, so the file is not UTF-16, whatever it says.
    Ok(found.output_encoding())
}

/// The XML parser recurses.
fn check_depth(text: &str) -> Result<()> {
    let mut depth = 0usize;
    for tag in text.split('<').skip(1) {
        let is_empty = tag.split('>').next().is_some_and(|inside| inside.ends_with('/'));
        depth = if tag.starts_with('/') {
            depth.saturating_sub(1)
        } else {
            depth + usize::from(!is_empty && !tag.starts_with(['!', '?']))
        };
        if depth > DEEPEST {
            return Err(Error::bad_net(format!("its elements nest deeper than the limit of {DEEPEST}")));
        }
    }
    Ok(())
}

fn tag<'a>(node: Node<'a, '_>) -> &'a str {
    node.tag_name().name()
}

fn elements<'a, 'i>(node: Node<'a, 'i>) -> impl Iterator<Item = Node<'a, 'i>> {
    node.children().filter(Node::is_element)
}

fn child<'a, 'i>(node: Node<'a, 'i>, name: &str) -> Option<Node<'a, 'i>> {
    elements(node).find(|own| tag(*own) == name)
}

/// A label's text, in the standard's spelling or in PIPE's. Comments may stand within it.
fn label(node: Node<'_, '_>, name: &str) -> Option<String> {
    let label = child(node, name)?;
    let holder = child(label, "text").or(child(label, "value")).unwrap_or(label);
    let text: String = holder.children().filter(Node::is_text).filter_map(|piece| piece.text()).collect();
    Some(text.trim()).filter(|text| !text.is_empty()).or(label.attribute("value")).map(str::to_owned)
}

fn fault(node: Node<'_, '_>, message: impl std::fmt::Display) -> Error {
    Error::bad_net(format!("line {}: {message}", node.document().text_pos_at(node.range().start).row))
}

fn unsupported(node: Node<'_, '_>) -> Error {
    fault(node, format!("<{}> is not supported", tag(node)))
}

fn attribute<'a>(node: Node<'a, '_>, name: &str) -> Result<&'a str> {
    node.attribute(name).ok_or_else(|| fault(node, format!("<{}> has no `{name}`", tag(node))))
}

fn number(node: Node<'_, '_>, name: &str) -> Result<i64> {
    let text = attribute(node, name)?;
    text.trim().parse().map_err(|_| fault(node, format!("`{text}` is not an integer")))
}

/// A name that needs no quotes in a net file.
fn identifier(text: &str) -> String {
    let words: Vec<&str> = text
        .split(|c: char| !(c.is_ascii_alphanumeric() || ('À'..='\u{d7ff}').contains(&c) && c.is_alphabetic()))
        .filter(|word| !word.is_empty())
        .collect();
    let name = words.join("_");
    if name.starts_with(char::is_alphabetic) { name } else { format!("n{name}") }
}

fn names() -> super::UniqueNames {
    super::UniqueNames::reserving(&[
        "and", "or", "not", "forall", "exists", "true", "false", "null", "if", "then", "else", "after",
    ])
}
