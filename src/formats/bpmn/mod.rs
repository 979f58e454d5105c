//! Reads BPMN 2.0, and writes a net that does what the diagram says.
//!
//! `reader` makes a [`diagram::Diagram`] of the XML, `variables` types its data, `net` translates each element into a
//! [`sketch::Sketch`], and `writer` spells that in TOML. For a search, `quantities` picks values and `fusion` shortens it.

mod diagram;
mod events;
mod faults;
mod fusion;
mod links;
mod net;
mod quantities;
mod reader;
mod sketch;
mod timers;
mod variables;
mod work;
mod workflow;
mod writer;

use std::path::Path;

use roxmltree::Node;

use super::import::{Import, Layout, Purpose};
use crate::error::Result;

pub(super) fn convert(root: Node<'_, '_>, path: &Path, purpose: Purpose, layout: Layout<'_>) -> Result<Import> {
    let mut faults = faults::Faults::new(path, root.document().input_text());
    let mut diagram = reader::read(root, &path.file_stem().unwrap_or_default().to_string_lossy(), &mut faults);
    let variables = variables::Variables::infer(&mut diagram, &mut faults);
    net::check_limits(&diagram, &mut faults);
    faults.check()?;
    let (sketch, findings) = net::translate(&diagram, &variables, purpose, &mut faults);
    let (text, modules) = writer::write(&sketch, layout);
    let workflow = (purpose != Purpose::Run).then(|| workflow::of(&diagram, &sketch, findings));
    Ok(Import { text, modules, workflow, is_process: true, warnings: faults.warnings(), ..Import::default() })
}
