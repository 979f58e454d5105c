//! Arguments that several commands take.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use crate::definition::{self, Definition, Edit, Tables};
use crate::engine::request::Given;
use crate::error::{Error, Result};
use crate::formats::import::{Import, Layout, Purpose};
use crate::formats::{foreign, xml};
use crate::live::{Session, install, repair};
use crate::model::Relations;
use crate::model::differences::Drift;
use crate::store::{self, Access, Additions, Database, Durability, FirstRows, Intent, Location, Settings};
use crate::time::{self, Micros};
use crate::value::Val;

#[derive(Clone, Copy, clap::ValueEnum)]
enum Sync {
    /// A commit survives a power loss
    Full,
    /// A commit survives a crash of the process
    Normal,
}

#[derive(clap::Args)]
pub(super) struct Db {
    /// The SQLite file, or a postgres:// URL
    #[arg(long, value_name = "DB", env = "DBNET_DB", hide_env_values = true)]
    db: Location,
    #[command(flatten)]
    schema: Schema,
    #[command(flatten)]
    pub patience: Patience,
}

#[derive(clap::Args)]
pub(super) struct Schema {
    /// On PostgreSQL: the schema of the net's own tables and views (by default the current one)
    #[arg(long, value_name = "NAME")]
    schema: Option<String>,
}

impl Schema {
    pub fn of(&self, db: Option<&Location>) -> Result<Option<Location>> {
        db.map(|db| db.in_schema(self.schema.as_deref())).transpose()
    }
}

#[derive(clap::Args)]
pub(super) struct Patience {
    /// How long to wait for another process's lock
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = duration)]
    busy_timeout: f64,
}

#[derive(clap::Args)]
pub(super) struct Commits {
    /// When a commit counts as done
    #[arg(long, value_enum, default_value = "full")]
    sync: Sync,
}

impl Patience {
    pub fn settings(&self) -> Settings {
        Settings { busy_timeout: Duration::from_secs_f64(self.busy_timeout), ..Settings::default() }
    }
}

impl Commits {
    pub fn settings(&self, patience: &Patience) -> Settings {
        Settings {
            durability: if matches!(self.sync, Sync::Full) { Durability::Full } else { Durability::Normal },
            ..patience.settings()
        }
    }
}

impl Db {
    pub fn location(&self) -> Result<Location> {
        self.db.in_schema(self.schema.schema.as_deref())
    }

    /// For a command that fires.
    pub fn firing_session(&self, commits: &Commits) -> Result<Session> {
        Session::open(&self.location()?, Access::Write, commits.settings(&self.patience))
    }

    pub fn session(&self, access: Access) -> Result<Session> {
        Session::open(&self.location()?, access, self.patience.settings())
    }

    pub fn open(&self, access: Access) -> Result<Box<dyn Database>> {
        store::open(&self.location()?, access, self.patience.settings())
            .inspect(|db| repair::after_dead_migration(&**db, self.patience.settings()))
    }
}

#[derive(clap::Args)]
pub(super) struct Retention {
    /// Delete firings and their idempotency keys once they are this old
    #[arg(long, value_name = "TIME", value_parser = duration)]
    retain: Option<f64>,
}

impl Retention {
    pub fn micros(&self) -> Option<Micros> {
        self.retain.map(time::from_seconds)
    }
}

#[derive(clap::Args)]
pub(super) struct Params {
    /// Override one of the net's [params]
    #[arg(long, value_name = "NAME=VALUE", value_parser = assignment)]
    pub set: Vec<(String, String)>,
}

impl Params {
    /// Reads a net in TOML, or imports one from PNML or BPMN.
    pub fn read(&self, path: &Path) -> Result<Definition> {
        self.read_for(path, Purpose::Run).map(|(definition, _)| definition)
    }

    /// The import is empty for a net in TOML.
    pub fn read_for(&self, path: &Path, purpose: Purpose) -> Result<(Definition, Import)> {
        if !xml::is_xml(path) {
            return Ok((Definition::read(path, &self.set)?, Import::default()));
        }
        let import = foreign::import(path, purpose, Layout::Modules("net"))?;
        import
            .warnings
            .iter()
            .for_each(|warning| super::output::note(format!("warning: {}", crate::value::printable(warning))));
        Ok((foreign::definition(&import, path, &self.set)?, import))
    }

    /// The net, if one is named. `--set` alone would be passed over.
    pub fn read_optional(&self, path: Option<&Path>) -> Result<Option<Definition>> {
        if path.is_none() && !self.set.is_empty() {
            return Err(Error::usage(
                "--set needs the net file; to change a parameter in a database, use `dbnet migrate NET --set`",
            ));
        }
        path.map(|path| self.read(path)).transpose()
    }
}

#[derive(clap::Args)]
pub(super) struct Setup {
    /// Accept a database that already violates constraints
    #[arg(long)]
    allow_violations: bool,
    /// Add no index and no trigger to your tables, at the price of scans
    #[arg(long, visible_alias = "no-indexes")]
    no_table_indexes: bool,
    /// Store no view, so that your application can rebuild its tables at will
    #[arg(long)]
    no_views: bool,
}

impl Setup {
    pub fn options(&self) -> install::Options {
        install::Options {
            allow_violations: self.allow_violations,
            additions: Additions { table_indexes: !self.no_table_indexes, views: !self.no_views },
            ..Default::default()
        }
    }
}

#[derive(clap::Args)]
pub(super) struct Nulls {
    /// Give a variable the value null (for a string, `x=null` is the text)
    #[arg(long, value_name = "VAR")]
    null: Vec<String>,
}

impl Nulls {
    /// With the `var=value` words.
    pub fn with(&self, words: &[String]) -> Result<Vec<(String, Given)>> {
        let given = words
            .iter()
            .map(|word| assignment(word).map(|(name, text)| (name, Given::Text(text))).map_err(Error::usage));
        given.chain(self.null.iter().map(|name| Ok((name.clone(), Given::Value(Val::Null))))).collect()
    }
}

/// A net and the tables that it is read against: a file's if it has them, else the schema's own in memory.
pub(super) struct Subject {
    pub definition: Definition,
    pub db: Box<dyn Database>,
    pub tables: Relations,
    /// Whether the tables are the file's.
    pub in_file: bool,
    /// Whether the file holds this very net.
    pub is_installed: bool,
    pub additions: Additions,
}

impl Subject {
    pub fn new(net: Option<Definition>, location: Option<&Location>, rows: FirstRows) -> Result<Self> {
        let Some(location) = location else {
            return Self::on_its_own(
                net.ok_or_else(|| Error::usage("name a net, or a database with --db"))?,
                None,
                rows,
            );
        };
        let mut db = store::open(location, Access::Read, Settings::default())?;
        repair::after_dead_migration(&*db, Settings::default());
        db.begin(Intent::Read)?;
        let (held, mut tables) = definition::contents(&*db)?;
        let additions = held.as_ref().map(|held| held.stored.additions).unwrap_or_default();
        let definition = match (&net, &held) {
            (Some(net), Some(held)) => net.inheriting(&held.stored)?,
            (Some(net), None) => net.clone(),
            (None, Some(held)) => held.definition.clone(),
            (None, None) => {
                Definition::parse(&location.to_string(), String::new(), &[], |_| Err(definition::no_net()))?
            }
        };
        let edit = held.as_ref().map(|held| Edit::of(&definition.differences(&held.definition, db.vendor())));
        held.iter()
            .zip(edit)
            .for_each(|(held, edit)| definition::recall_layouts(&mut tables, &held.stored.layouts, edit));
        match net {
            Some(net)
                if definition.compare(&*db, &tables, edit.map_or(Drift::None, Edit::drift))? == Tables::Absent =>
            {
                Self::on_its_own(net, Some(&*db), rows)
            }
            _ => Ok(Self { definition, db, tables, in_file: true, is_installed: edit == Some(Edit::None), additions }),
        }
    }

    fn on_its_own(definition: Definition, like: Option<&dyn Database>, rows: FirstRows) -> Result<Self> {
        let db = definition.scratch(like, rows)?;
        Ok(Self {
            tables: definition::catalog(&*db, &[])?,
            definition,
            db,
            in_file: false,
            is_installed: false,
            additions: Additions::default(),
        })
    }

    pub fn model(&self) -> Result<Arc<crate::model::Model>> {
        self.definition.model(&*self.db, self.tables.clone())
    }
}

pub(super) fn assignment(word: &str) -> Result<(String, String), String> {
    word.split_once('=')
        .map(|(name, value)| (name.to_owned(), value.to_owned()))
        .ok_or_else(|| format!("expected NAME=VALUE, found `{word}`"))
}

pub(super) fn duration(text: &str) -> Result<f64, String> {
    Some(time::typed::duration(text)?).filter(|&seconds| seconds < 1e11).ok_or("it is over 3,000 years".to_owned())
}

pub(super) fn instant(text: &str) -> Result<Micros, String> {
    if text == "now" { Ok(time::wall_clock()()) } else { time::typed::instant(text) }
}

pub(super) fn positive(text: &str) -> Result<usize, String> {
    text.parse().ok().filter(|&count| count > 0).ok_or_else(|| "expected a whole number above 0".to_owned())
}

/// Raised by Ctrl-C or SIGTERM. A second signal ends the process at once.
pub(super) fn interrupt() -> Arc<AtomicBool> {
    use signal_hook::consts::{SIGINT, SIGTERM};
    let flag = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        let registered = signal_hook::flag::register_conditional_default(signal, flag.clone())
            .and_then(|_| signal_hook::flag::register(signal, flag.clone()));
        if let Err(error) = registered {
            tracing::warn!("cannot handle signals: {error}");
        }
    }
    flag
}
