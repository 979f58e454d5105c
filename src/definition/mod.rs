//! A net as its files give it, and its check against a database's tables.

mod modules;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use crate::diagnostic::{Diagnostic, Report, Source};
use crate::error::{Error, ErrorKind, Result};
use crate::limits;
use crate::model::check::Piece;
use crate::model::differences::{Drift, differences};
use crate::model::task::JobPlace;
use crate::model::{Kind, Model, Relation, Relations, Unit, check, find_relation};
use crate::store::{self, Additions, Database, FirstRows, Intent, Layouts, ScriptError, Stored};
use crate::syntax::document::{self, Item, Text};
use crate::syntax::vendor::Vendor;
use crate::syntax::{encoding, fingerprint};
use crate::value::join;

#[derive(Clone, Debug)]
pub(crate) struct Definition {
    /// The net, then each use of a module, then its schema file if it has one.
    pub sources: Vec<Source>,
    /// The net itself comes first.
    pieces: Vec<Piece>,
    units: Vec<Arc<Unit>>,
    /// By their paths from the net's folder. A schema file for one vendor is kept like a module.
    modules: BTreeMap<String, Source>,
    /// By vendor.
    schemas: [Option<Text>; 2],
    /// The text of a schema file that is for all vendors.
    schema_file: Option<String>,
    /// The values given with `--set`.
    pub set: Vec<(String, String)>,
}

/// A file that a net names, by its path from the net's folder.
#[derive(Clone, Copy)]
pub(crate) enum Included<'a> {
    Schema(&'a str),
    Module(&'a str),
}

pub(crate) type Includer<'a> = &'a dyn Fn(Included<'_>) -> Result<Source>;

impl Included<'_> {
    pub fn read(self, folder: &Path) -> Result<Source> {
        let (file, most) = match self {
            Self::Schema(name) => (folder.join(name), limits::SCHEMA_FILE_BYTES),
            Self::Module(name) => (folder.join(name), limits::NET_FILE_BYTES),
        };
        Ok(Source::new(file.display(), encoding::read_text(&file, most)?))
    }
}

/// Whether a file already has the schema's tables.
#[derive(PartialEq)]
pub(crate) enum Tables {
    Absent,
    Present,
}

enum SchemaKey<'a> {
    Sql(&'a Text),
    File(&'a Text),
}

fn schema_key(root: &Item, vendor: Vendor) -> Result<Option<SchemaKey<'_>>, Diagnostic> {
    let (item, key): (_, fn(_) -> _) = match (root.get("schema"), root.get("sql")) {
        (None, None) => return Ok(None),
        (Some(_), Some(sql)) => return Err(Diagnostic::error(sql.span, "a net has `schema` or `sql`, not both")),
        (Some(path), None) => (path, SchemaKey::File),
        (None, Some(sql)) => (sql, SchemaKey::Sql),
    };
    let Some(variant) = vendor.variant(item)? else { return Ok(None) };
    variant.as_text().map(key).map(Some).ok_or_else(|| Diagnostic::error(variant.span, "expected a string"))
}

impl Definition {
    pub fn read(path: &Path, set: &[(String, String)]) -> Result<Self> {
        let text = encoding::read_text(path, limits::NET_FILE_BYTES)?;
        if text.trim().is_empty() {
            return Err(Error::bad_net(format!("{} is empty", path.display())));
        }
        Self::parse(&path.display().to_string(), text, set, |file| file.read(path.parent().unwrap_or(Path::new(""))))
    }

    pub fn stored(stored: &Stored) -> Result<Self> {
        Self::parse("(the net in the database)", stored.net.clone(), &stored.params, |file| match file {
            Included::Schema(name) => {
                Ok(Source::new(name, stored.schema.as_ref().or(stored.modules.get(name)).cloned().unwrap_or_default()))
            }
            Included::Module(name) => {
                let text = stored
                    .modules
                    .get(name)
                    .ok_or_else(|| Error::storage(format!("the database lacks the module {name}")))?;
                Ok(Source::new(format!("({name} in the database)"), text.clone()))
            }
        })
    }

    pub fn parse(
        name: &str,
        text: String,
        set: &[(String, String)],
        read: impl Fn(Included<'_>) -> Result<Source>,
    ) -> Result<Self> {
        let mut sources = vec![Source::new(name, text)];
        let fail = |sources: &[Source], diagnostics| {
            Error::reported(ErrorKind::BadNet, Report::new(sources.to_vec(), diagnostics))
        };
        let root = document::parse(&sources[0].text, 0).map_err(|diagnostics| fail(&sources, diagnostics))?;
        let mut loader = modules::Loader {
            sources: &mut sources,
            read: &read,
            pieces: Vec::new(),
            files: BTreeMap::new(),
            open: Vec::new(),
            bytes: 0,
        };
        let loaded = loader.add(Piece { root, path: String::new(), usage: None }, 0, Path::new(""));
        let (pieces, mut modules) = (loader.pieces, loader.files);
        loaded.map_err(|diagnostics| fail(&sources, diagnostics))?;
        if let Some((span, message)) = modules::oversize(&pieces) {
            return Err(fail(&sources, vec![Diagnostic::error(span, message)]));
        }
        let (root, units) =
            (&pieces[0].root, check::units(&pieces, set).map_err(|diagnostics| fail(&sources, diagnostics))?);
        let (mut schemas, mut schema_file) = ([None, None], None);
        for vendor in Vendor::ALL {
            schemas[vendor as usize] =
                match schema_key(root, vendor).map_err(|diagnostic| fail(&sources, vec![diagnostic]))? {
                    None => None,
                    Some(SchemaKey::Sql(text)) => Some(text.clone()),
                    Some(SchemaKey::File(_)) if schema_file.is_some() => schemas[0].clone(),
                    Some(SchemaKey::File(path)) => {
                        let source = read(Included::Schema(&path.text))
                            .map_err(|error| fail(&sources, vec![Diagnostic::error(path.span, error.to_string())]))?;
                        match root.get("schema").and_then(Item::as_text) {
                            Some(_) => schema_file = Some(source.text.clone()),
                            None => drop(modules.insert(path.text.to_string(), source.clone())),
                        }
                        let schema = Text::whole(&source.text, sources.len());
                        sources.push(source);
                        Some(schema)
                    }
                };
        }
        Ok(Self { sources, pieces, units, modules, schemas, schema_file, set: set.to_vec() })
    }

    pub fn schema(&self, vendor: Vendor) -> Option<&Text> {
        self.schemas[vendor as usize].as_ref()
    }

    /// The same net, with the stored values of those parameters that it has and that are not set again.
    pub fn inheriting(&self, stored: &Stored) -> Result<Self> {
        let params = check::all_params(&self.units);
        let kept = stored
            .params
            .iter()
            .filter(|(name, _)| params.get(name).is_some() && self.set.iter().all(|(given, _)| given != name));
        self.with_params(kept.chain(&self.set).cloned().collect())
    }

    /// The same net with these values in place of `set`.
    pub fn with_params(&self, set: Vec<(String, String)>) -> Result<Self> {
        let units = check::units(&self.pieces, &set).map_err(|diagnostics| self.error(diagnostics))?;
        Ok(Self { set, units, ..self.clone() })
    }

    /// The tree of the net's own file.
    pub fn root(&self) -> &Item {
        &self.pieces[0].root
    }

    pub fn to_stored(&self, model: &Model, revision: i64, additions: Additions, journal_mode: String) -> Stored {
        Stored {
            revision,
            net: self.sources[0].text.clone(),
            schema: self.schema_file.clone(),
            modules: self.modules.iter().map(|(path, source)| (path.clone(), source.text.clone())).collect(),
            params: self.set.clone(),
            additions,
            layouts: layouts_of(model),
            journal_mode,
        }
    }

    pub fn report(&self, diagnostics: Vec<Diagnostic>) -> Report {
        Report::new(self.sources.clone(), diagnostics)
    }

    pub fn error(&self, diagnostics: Vec<Diagnostic>) -> Error {
        Error::reported(ErrorKind::BadNet, self.report(diagnostics))
    }

    /// What follows `place_` in the names of its places' tables and views.
    pub fn stored_places(&self) -> Vec<String> {
        let each = self.pieces.iter().zip(&self.units).flat_map(|(piece, unit)| {
            let places = piece.root.get("places").into_iter().flat_map(Item::entries);
            let places =
                places.filter(|place| !unit.ports.contains_key(&place.key)).map(|place| unit.stored(&place.key));
            let transitions = piece.root.get("transitions").into_iter().flat_map(Item::entries);
            let tasks = transitions.filter(|transition| check::is_task(&transition.item));
            places.chain(tasks.flat_map(|task| JobPlace::ALL.map(|place| place.stored(&unit.stored(&task.key)))))
        });
        each.collect()
    }

    /// The parts in which two nets differ by more than layout, comments and descriptions.
    pub fn differences(&self, other: &Self, vendor: Vendor) -> Vec<String> {
        let parts = |net: &Self| {
            let mut parts =
                fingerprint::parts(net.root(), net.schema(vendor).map_or("", |schema| &schema.text), vendor);
            for piece in &net.pieces[1..] {
                let counts = |(name, _): &(String, String)| name.contains('.') && !name.starts_with("params.");
                let of_piece = fingerprint::parts(&piece.root, "", vendor).into_iter().filter(counts);
                parts.extend(
                    of_piece.map(|(name, meaning)| (name.replacen('.', &format!(".{}.", piece.path), 1), meaning)),
                );
            }
            parts.extend(
                check::all_params(&net.units)
                    .0
                    .into_iter()
                    .map(|(name, value)| (format!("params.{name}"), value.to_string())),
            );
            parts
        };
        let (ours, theirs) = (parts(self), parts(other));
        let names: std::collections::BTreeSet<&String> = ours.keys().chain(theirs.keys()).collect();
        names.into_iter().filter(|&name| ours.get(name) != theirs.get(name)).cloned().collect()
    }

    /// Runs a script of the user's, with this net's parameters.
    pub fn run_script(&self, db: &dyn Database, script: &Text, sources: &[Source], rows: FirstRows) -> Result<()> {
        db.run_script(script, &self.units[0].params, rows).map_err(|error| match error {
            ScriptError::Script(diagnostic) => {
                Error::reported(ErrorKind::BadNet, Report::new(sources.to_vec(), vec![diagnostic]))
            }
            ScriptError::Database(error) => error,
        })
    }

    pub fn run_schema(&self, db: &dyn Database, rows: FirstRows) -> Result<()> {
        db.reserve_places(&self.stored_places());
        self.schema(db.vendor()).map_or(Ok(()), |schema| self.run_script(db, schema, &self.sources, rows))
    }

    /// The schema, with or without its first rows, in a database of the same kind as `like` that nothing is kept of.
    pub fn scratch(&self, like: Option<&dyn Database>, rows: FirstRows) -> Result<Box<dyn Database>> {
        let mut db = like.map_or_else(store::in_memory, |db| db.scratch())?;
        db.begin(Intent::Write)?;
        self.run_schema(&*db, rows)?;
        db.commit().map(|()| db)
    }

    /// Checks the net against its own schema.
    pub fn check_alone(&self) -> Result<()> {
        let db = self.scratch(None, FirstRows::Skip)?;
        self.model(&*db, catalog(&*db, &[])?).map(drop)
    }

    /// Compares the schema with a file's tables. It is an error if some are there, and they differ.
    pub fn compare(&self, db: &dyn Database, file: &Relations, drift: Drift) -> Result<Tables> {
        let Some(schema) = self.schema(db.vendor()) else { return Ok(Tables::Present) };
        // Trying the schema out may take rights that installing it does not.
        let text = schema.text.to_lowercase();
        if file.iter().all(|table| table.schema.is_some() || !text.contains(&table.name.to_lowercase()))
            && db.vendor() == Vendor::Postgres
        {
            return Ok(Tables::Absent);
        }
        let wanted = catalog(&*self.scratch(Some(db), FirstRows::Skip)?, &[])?;
        let tables: Vec<&Relation> = wanted.iter().filter(|relation| relation.kind == Kind::Table).collect();
        if tables.iter().all(|table| find_relation(file, &table.name).is_none()) {
            return Ok(Tables::Absent);
        }
        match differences(&wanted, file, drift).as_slice() {
            [] => Ok(Tables::Present),
            found => Err(Error::bad_net(format!(
                "the net's schema differs from the database's:\n  {}\nchange the tables in the same step with `dbnet migrate --sql`, \
                 or leave `schema` out to use the file's own tables",
                join(found, "\n  ")
            ))),
        }
    }

    /// The model with all errors and warnings. It is whole only if there is no error.
    pub fn check(&self, db: &dyn Database, tables: Relations) -> (Model, Vec<Diagnostic>) {
        db.reserve_places(&self.stored_places());
        let has_none = tables.is_empty() && self.schema(db.vendor()).is_none();
        let own = if self.schemas.iter().any(Option::is_some) {
            format!(" for `{}`", db.vendor().key())
        } else {
            String::new()
        };
        let (model, mut diagnostics) = check::net(&self.pieces, &self.units, tables, db);
        for diagnostic in
            diagnostics.iter_mut().filter(|diagnostic| has_none && diagnostic.message.starts_with("unknown table"))
        {
            diagnostic.hint =
                Some(format!("the net has no `schema`{own}: add one, or name a database that has the tables"));
        }
        (model, diagnostics)
    }

    pub fn model(&self, db: &dyn Database, tables: Relations) -> Result<Arc<Model>> {
        let (model, diagnostics) = self.check(db, tables);
        if diagnostics.iter().any(|diagnostic| diagnostic.is_error) {
            Err(self.error(diagnostics))
        } else {
            Ok(Arc::new(model))
        }
    }
}

/// The user's tables and views, in a file where these places are installed.
pub(crate) fn catalog(db: &dyn Database, places: &[String]) -> Result<Relations> {
    db.reserve_places(places);
    db.tables()
}

/// A file's net, as stored and as read.
pub(crate) struct Held {
    pub stored: Stored,
    pub definition: Definition,
}

/// The file's net if it has one, and the user's tables.
pub(crate) fn contents(db: &dyn Database) -> Result<(Option<Held>, Relations)> {
    let held = db
        .stored()?
        .map(|stored| Definition::stored(&stored).map(|definition| Held { stored, definition }))
        .transpose()?;
    let mut tables = catalog(db, &held.iter().flat_map(|held| held.definition.stored_places()).collect::<Vec<_>>())?;
    held.iter().for_each(|held| recall_layouts(&mut tables, &held.stored.layouts, Edit::None));
    Ok((held, tables))
}

/// How a net differs from the one that a file holds, which decides what its positional atoms mean.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Edit {
    None,
    /// Its author has seen which columns are gone, but need not have seen how they were moved.
    Net,
    /// Its author has laid the columns out anew.
    Schema,
}

impl Edit {
    /// From the [parts that differ](Definition::differences).
    pub fn of(changed: &[String]) -> Self {
        match changed {
            [] => Self::None,
            _ if changed.iter().any(|part| part == "schema") => Self::Schema,
            _ => Self::Net,
        }
    }

    pub fn drift(self) -> Drift {
        if self == Self::Schema { Drift::AddedColumns } else { Drift::AddedAndMovedColumns }
    }
}

pub(crate) fn recall_layouts(tables: &mut Relations, stored: &Layouts, edit: Edit) {
    for table in tables.iter_mut() {
        let mut layouts = stored.get(&table.name.to_ascii_lowercase()).cloned().unwrap_or_default();
        layouts.retain(|layout| edit == Edit::None || !table.columns_now(layout).contains(&None));
        if edit == Edit::Schema {
            layouts.retain(|layout| layout.len() != table.columns.len());
            layouts.insert(0, table.column_names().map(str::to_owned).collect());
        }
        table.layouts = layouts;
    }
}

/// Those of the tables that it names, with the present ones added.
pub(crate) fn layouts_of(model: &Model) -> Layouts {
    let named = model.relations.iter().filter(|table| table.is_named && matches!(table.kind, Kind::Table | Kind::View));
    let each = named.map(|table| {
        let present: Vec<String> = table.column_names().map(str::to_owned).collect();
        let is_new = !table.layouts.contains(&present);
        (table.name.to_ascii_lowercase(), table.layouts.iter().cloned().chain(is_new.then_some(present)).collect())
    });
    each.collect()
}

pub(crate) fn no_net() -> Error {
    Error::refused("the database holds no net: install one with `dbnet init NET --db FILE`")
}
