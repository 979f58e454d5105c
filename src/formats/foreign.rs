//! Tells the XML formats apart, by their root elements.

use std::path::Path;

use super::import::{Import, Layout, Purpose};
use super::xml::{MOST_BYTES, tag, with_root};
use super::{bpmn, pnml};
use crate::definition::{Definition, Included};
use crate::diagnostic::Source;
use crate::error::{Error, Result};
use crate::syntax::encoding;

pub(crate) fn import(path: &Path, purpose: Purpose, layout: Layout<'_>) -> Result<Import> {
    let converted = convert(&encoding::read_bytes(path, MOST_BYTES)?, path, purpose, layout);
    converted.map_err(|error| if error.report().is_some() { error } else { error.context(path.display()) })
}

pub(crate) fn convert(bytes: &[u8], path: &Path, purpose: Purpose, layout: Layout<'_>) -> Result<Import> {
    with_root(bytes, |root| match tag(root) {
        "definitions" => bpmn::convert(root, path, purpose, layout),
        _ => pnml::convert(root, &path.file_stem().unwrap_or_default().to_string_lossy(), purpose),
    })
}

/// The net that was imported from this file.
pub(crate) fn definition(import: &Import, path: &Path, set: &[(String, String)]) -> Result<Definition> {
    let name = format!("{} (as TOML)", path.display());
    Definition::parse(&name, import.text.clone(), set, |(Included::Module(file) | Included::Schema(file))| {
        let text = import.modules.get(file).ok_or_else(|| Error::bad_net(format!("there is no module {file}")))?;
        Ok(Source::new(file, text.clone()))
    })
}
