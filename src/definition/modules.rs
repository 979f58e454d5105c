//! Reads the modules that a net uses, once for each use.

use std::collections::BTreeMap;
use std::path::Path;

use super::{Included, Includer};
use crate::diagnostic::{Diagnostic, Source, Span};
use crate::limits;
use crate::model::check::{Piece, Usage};
use crate::syntax::document::{self, Entry, Item};

pub(super) struct Loader<'a> {
    /// Each use gets a source of its own, so that an error can name it.
    pub sources: &'a mut Vec<Source>,
    pub read: Includer<'a>,
    /// Each user comes before its modules.
    pub pieces: Vec<Piece>,
    /// The modules, by their paths from the net's folder.
    pub files: BTreeMap<String, Source>,
    /// The sources of the users of the module at hand.
    pub open: Vec<usize>,
    pub bytes: u64,
}

impl Loader<'_> {
    /// Adds a piece, and the modules that it uses. Their paths start at `folder`.
    pub fn add(&mut self, piece: Piece, file: usize, folder: &Path) -> Result<(), Vec<Diagnostic>> {
        let (user, path, uses) = (self.pieces.len(), piece.path.clone(), piece.root.get("use").cloned());
        self.pieces.push(piece);
        self.open.push(file);
        for entry in uses.iter().flat_map(Item::entries) {
            let path = if path.is_empty() { entry.key.clone() } else { format!("{path}.{}", entry.key) };
            let (key, file) = self.open_module(entry, &path, folder).map_err(|diagnostic| vec![diagnostic])?;
            let root = document::parse(&self.sources[file].text, file)?;
            let piece = Piece { root, path, usage: Some(Usage { user, entry: entry.clone() }) };
            self.add(piece, file, Path::new(&key).parent().unwrap_or(folder))?;
        }
        self.open.pop();
        Ok(())
    }

    /// Gives the file's path, and its source.
    fn open_module(&mut self, entry: &Entry, path: &str, folder: &Path) -> Result<(String, usize), Diagnostic> {
        if entry.key.is_empty() || !entry.key.chars().all(|c| c.is_alphanumeric() || c == '_') {
            return Err(Diagnostic::error(entry.key_span, "the name of a use has only letters, digits and `_`"));
        }
        let Some(net) = entry.item.get("net").and_then(Item::as_text) else {
            return Err(Diagnostic::error(entry.key_span, "a use names its module's file")
                .hint("add `net = \"approval.toml\"`"));
        };
        let key = folder.join(&*net.text).to_string_lossy().replace(std::path::MAIN_SEPARATOR, "/");
        let source = match self.files.get(&key) {
            Some(known) => known.clone(),
            None => {
                (self.read)(Included::Module(&key)).map_err(|error| Diagnostic::error(net.span, error.to_string()))?
            }
        };
        self.bytes += source.text.len() as u64;
        let fault = match () {
            // Paths do not show it: `../a/b.toml` gets longer with each round.
            () if self.open.iter().any(|&user| self.sources[user].text == source.text) => {
                Some(format!("`{}` uses itself", net.text))
            }
            () if source.text.trim().is_empty() => Some(format!("{} is empty", source.name)),
            () if self.open.len() > limits::MODULE_DEPTH => {
                Some(format!("modules nest deeper than the limit of {}", limits::MODULE_DEPTH))
            }
            () if self.pieces.len() > limits::USES => {
                Some(format!("more uses of modules than the limit of {}", limits::USES))
            }
            () if self.bytes > limits::NET_FILE_BYTES => Some(format!(
                "with each use written out, the modules are larger than the limit of {} MiB",
                limits::NET_FILE_BYTES >> 20
            )),
            () => None,
        };
        if let Some(fault) = fault {
            return Err(Diagnostic::error(net.span, fault));
        }
        self.sources.push(Source { used_as: Some((path.to_owned(), entry.key_span)), ..source.clone() });
        self.files.insert(key.clone(), source);
        Ok((key, self.sources.len() - 1))
    }
}

/// The first section that is past its limit, with those of all pieces counted together.
pub(super) fn oversize(pieces: &[Piece]) -> Option<(Span, String)> {
    let mut counts = BTreeMap::<&str, usize>::new();
    pieces.iter().flat_map(|piece| piece.root.entries()).find_map(|section| {
        let most = if section.key == "places" { limits::PLACES } else { limits::PARTS };
        let count = counts.entry(&section.key).or_default();
        *count += section.item.entries().len();
        (*count > most).then(|| (section.key_span, format!("more {} than the limit of {most}", section.key)))
    })
}
