//! Reads PNML (ISO/IEC 15909-2), and writes the net as TOML: place/transition nets, symmetric nets, and
//! data Petri nets in ProM's dialect.

mod attributes;
mod data;
pub(crate) mod formulas;
mod sorts;
mod structure;
mod terms;
mod workflow;
mod writer;

use roxmltree::Node;

use super::import::{Import, Purpose};
use super::spelling::{identifier, names};
use super::xml::{child, elements, tag, text_of};
use crate::error::{Error, Result};

pub(super) fn convert(root: Node<'_, '_>, file_name: &str, purpose: Purpose) -> Result<Import> {
    let net = structure::read(root)?;
    let data = data::Data::read(&net, purpose)?;
    let mut import = writer::write(&net, &data, file_name)?;
    import.workflow = workflow::of(&net, &data, &import);
    Ok(import)
}

/// A label's text, in the standard's spelling or in PIPE's. Comments may stand within it.
fn label(node: Node<'_, '_>, name: &str) -> Option<String> {
    let label = child(node, name)?;
    let holder = child(label, "text").or(child(label, "value")).unwrap_or(label);
    Some(text_of(holder)).filter(|text| !text.is_empty()).or(label.attribute("value").map(str::to_owned))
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
