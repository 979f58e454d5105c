//! The file of named users: who has which token, and may fire what.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use sha2::{Digest, Sha256};

use crate::diagnostic::{Diagnostic, Report, Source};
use crate::error::{Error, ErrorKind, Result};
use crate::live::Caller;
use crate::live::caller::covers;
use crate::model::Model;
use crate::model::check::Reader;
use crate::syntax::document::{self, Entry, Item};
use crate::syntax::encoding;

struct User {
    name: String,
    /// In lower case. A user whom a proxy names needs none.
    token_sha256: Option<String>,
    may: Arc<[String]>,
}

/// It is read again when it changes, so a user is added or locked out without a restart.
pub(crate) struct Users {
    path: PathBuf,
    /// When it was saved, and its size.
    stamp: Option<(SystemTime, u64)>,
    all: Vec<User>,
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

pub(crate) fn hash(token: &str) -> String {
    hex(&Sha256::digest(token))
}

/// It has 256 random bits, so a plain hash keeps it safe.
pub(crate) fn new_token() -> String {
    format!("dbnet_{}", hex(&rand::random::<[u8; 32]>()))
}

fn stamp(path: &Path) -> Option<(SystemTime, u64)> {
    path.metadata().and_then(|meta| Ok((meta.modified()?, meta.len()))).ok()
}

fn user(reader: &mut Reader, Entry { key, item, .. }: &Entry, earlier: &[User]) -> User {
    reader.keys(item, &["token_sha256", "may"]);
    let token_sha256 = item.get("token_sha256").and_then(|item| {
        let hash = reader.text(item)?.text.trim().to_ascii_lowercase();
        let is_hash = hash.len() == 64 && hash.bytes().all(|byte| byte.is_ascii_hexdigit());
        if let Some(twin) = earlier.iter().find(|other| other.token_sha256.as_ref() == Some(&hash)) {
            reader.report(Diagnostic::error(item.span, format!("`{}` has the same token", twin.name)));
        }
        reader.expect(is_hash.then_some(hash), item, "a SHA-256 hash: 64 hexadecimal digits")
    });
    let may = reader.texts(item, "may").iter().map(|text| text.text.to_string()).collect();
    User { name: key.clone(), token_sha256, may }
}

/// An error names its line, and does not quote it: someone may have pasted a token there.
fn parse(name: &Path, text: &str) -> Result<Vec<User>> {
    let fail = |diagnostics: Vec<Diagnostic>| {
        let hidden = text.lines().map(|line| {
            line.chars()
                .map(|c| if c.is_whitespace() { c.to_string() } else { "*".repeat(c.len_utf8()) })
                .collect::<String>()
        });
        let source = Source::new(name.display(), hidden.collect::<Vec<_>>().join("\n") + "\n");
        Error::reported(ErrorKind::Usage, Report::new(vec![source], diagnostics))
    };
    let root = document::parse(text, 0).map_err(fail)?;
    let (mut reader, mut users) = (Reader::default(), Vec::new());
    // `[users.ann]` is as good as `[ann]`.
    let is_section = |entry: &Entry| {
        entry.key == "users" && entry.item.entries().iter().all(|inner| !inner.item.entries().is_empty())
    };
    let entries = root
        .entries()
        .iter()
        .flat_map(|entry| if is_section(entry) { Item::entries(&entry.item) } else { std::slice::from_ref(entry) });
    for entry in entries {
        if entry.key.is_empty() || users.iter().any(|other: &User| other.name == entry.key) {
            reader.report(Diagnostic::error(entry.key_span, "each user needs a name that no other has"));
        }
        users.push(user(&mut reader, entry, &users));
    }
    if reader.diagnostics.is_empty() { Ok(users) } else { Err(fail(reader.diagnostics)) }
}

impl Users {
    pub fn read(path: &Path) -> Result<Self> {
        let stamp = stamp(path);
        let all = parse(path, &encoding::read_text(path, crate::limits::NET_FILE_BYTES)?)?;
        Ok(Self { path: path.to_owned(), stamp, all })
    }

    /// A file with errors lets nobody in, since the edit may have been meant to lock someone out.
    fn refresh(&mut self) {
        if stamp(&self.path) != self.stamp {
            *self = Self::read(&self.path).unwrap_or_else(|error| {
                tracing::error!("nobody is let in until the users' file is mended: {error}");
                Self { path: self.path.clone(), stamp: stamp(&self.path), all: Vec::new() }
            });
        }
    }

    fn find(&mut self, is_it: impl Fn(&User) -> bool) -> Option<Caller> {
        self.refresh();
        self.all
            .iter()
            .find(|user| is_it(user))
            .map(|user| Caller { name: Some(user.name.clone()), may: Some(user.may.clone()) })
    }

    pub fn with_token(&mut self, token: &str) -> Option<Caller> {
        let hash = Some(hash(token));
        self.find(|user| user.token_sha256 == hash)
    }

    pub fn named(&mut self, name: &str) -> Option<Caller> {
        self.find(|user| user.name == name)
    }

    /// A slip in `may` only ever forbids, and the next migration may bring the transition.
    pub(super) fn warn_of_unknown(&self, model: &Model) {
        for (user, pattern) in self.all.iter().flat_map(|user| user.may.iter().map(move |pattern| (user, pattern))) {
            if !model.written_transitions().any(|(_, transition)| covers(pattern, &transition.name)) {
                tracing::warn!("{} may fire `{pattern}`, and the net has no such transition", user.name);
            }
        }
    }
}
