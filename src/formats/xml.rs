//! What every XML format needs: the limits, the encoding, and a safe parse.

use std::path::Path;

use roxmltree::{Document, Node, ParsingOptions};

use crate::error::{Error, Result};
use crate::syntax::encoding;

pub(super) const MOST_BYTES: u64 = 128 << 20;
const DEEPEST: usize = 2000;

/// Whether the file is XML, whatever it is called.
pub(crate) fn is_xml(path: &Path) -> bool {
    use std::io::Read;
    let mut start = Vec::new();
    let read =
        path.is_file() && std::fs::File::open(path).and_then(|file| file.take(512).read_to_end(&mut start)).is_ok();
    read && start.iter().find(|byte| byte.is_ascii_graphic()) == Some(&b'<')
}

pub(super) fn with_root<T>(bytes: &[u8], work: impl FnOnce(Node<'_, '_>) -> Result<T>) -> Result<T> {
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
    let Some(label) = declaration.and_then(|text| text.split_once("encoding")?.1.split(['"', '\'']).nth(1)) else {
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

pub(super) fn tag<'a>(node: Node<'a, '_>) -> &'a str {
    node.tag_name().name()
}

pub(super) fn elements<'a, 'i>(node: Node<'a, 'i>) -> impl Iterator<Item = Node<'a, 'i>> {
    node.children().filter(Node::is_element)
}

pub(super) fn child<'a, 'i>(node: Node<'a, 'i>, name: &str) -> Option<Node<'a, 'i>> {
    elements(node).find(|element| tag(*element) == name)
}

/// Comments may stand within it.
pub(super) fn text_of(node: Node<'_, '_>) -> String {
    node.children().filter(Node::is_text).filter_map(|piece| piece.text()).collect::<String>().trim().to_owned()
}

/// `xs:boolean`
pub(super) fn boolean(text: &str) -> Option<bool> {
    match text.trim() {
        "true" | "1" => Some(true),
        "false" | "0" => Some(false),
        _ => None,
    }
}
