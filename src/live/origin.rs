//! A server's snapshot as the start of a simulation, a search or a test. Nothing is written to the server.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::transaction::atomically;
use super::{install, migrate};
use crate::definition::{self, Definition, Edit, Held};
use crate::error::{Error, Result};
use crate::model::{Kind, Model, Place};
use crate::store::memory::{self, Memory};
use crate::store::{self, Access, Database, FirstRows, Intent, Location, Marking, Queries, Settings};
use crate::time::{self, Micros};
use crate::value::{Row, counted};

type Tokens = Vec<(Row, Option<Micros>)>;

/// The tokens in a database, for a net that may differ from its own.
#[derive(Default)]
pub(super) struct Carried {
    old: Model,
    /// By the name of their place.
    tokens: BTreeMap<String, Tokens>,
}

impl Carried {
    pub fn read(db: &dyn Database, held: Option<&Held>) -> Result<Self> {
        let Some(Held { definition, .. }) = held else { return Ok(Self::default()) };
        let old = migrate::old_marking(db, definition, &definition.stored_places())?;
        let tokens =
            old.places.iter().map(|place| Ok((place.name.clone(), db.stored_tokens(&old.relations[place.rel])?)));
        Ok(Self { tokens: tokens.collect::<Result<_>>()?, old })
    }

    /// It is an error if some would be left behind.
    pub fn check_room(&self, model: &Model) -> Result<()> {
        let is_lost = |(name, tokens): &(&String, &Tokens)| {
            !tokens.is_empty() && model.control_places().all(|place| place.name != **name)
        };
        self.tokens.iter().find(is_lost).map_or(Ok(()), |(name, tokens)| {
            Err(Error::refused(format!(
                "the database has {} in `{name}`, which this net lacks",
                counted(tokens.len(), "token")
            )))
        })
    }

    /// A place that is new has its first tokens.
    pub fn of(&self, model: &Model, place: &Place, now: Micros) -> Result<Tokens> {
        let Some(tokens) = self.tokens.get(&place.name) else {
            return Ok(install::first_tokens(place, now)?.map(|(token, due)| (token.into(), due)).collect());
        };
        let (old, new) =
            (&self.old.relations[self.old.places[self.old.place_named(&place.name)?].rel], &model.relations[place.rel]);
        let differs =
            |cause: String| Error::refused(format!("the tokens of `{}` do not fit this net: {cause}", place.name));
        let carry = |(token, due): &(Row, Option<Micros>)| {
            let cells = new.columns.iter().map(|column| {
                let found = old.column_named(&column.name).filter(|_| old.columns.len() == new.columns.len());
                let value = &token[found.ok_or_else(|| differs("its color has changed".to_owned()))?];
                value
                    .to_base(column.ty.base)
                    .map_err(|cause| differs(format!("{value} is not of type {}{cause}", column.ty.base.name())))
            });
            Ok((cells.collect::<Result<Row>>()?, *due))
        };
        tokens.iter().map(carry).collect()
    }

    pub fn store(&self, db: &dyn Database, model: &Model) -> Result<()> {
        self.check_room(model)?;
        model.control_places().try_for_each(|place| {
            let tokens = self.of(model, place, db.now())?;
            db.store_tokens(&model.relations[place.rel], &mut tokens.iter().map(|(token, due)| (&token[..], *due)))
        })
    }
}

/// The time of the last firing, or else the present one.
fn last_time(db: &dyn Database, held: Option<&Held>) -> Result<Micros> {
    let last = held.map(|_| db.last_entry()).transpose()?.flatten();
    Ok(last.and_then(|entry| time::typed::instant(&entry.at).ok()).unwrap_or_else(|| db.clock()()))
}

pub(crate) struct InMemory {
    pub model: Arc<Model>,
    pub store: Memory,
    pub start: Micros,
}

/// What only the server can compute is refused.
pub(crate) fn in_memory(definition: &Definition, location: &Location, start: Option<Micros>) -> Result<InMemory> {
    let db = &mut *store::open(location, Access::Read, Settings::default())?;
    db.begin(Intent::Read)?;
    let (held, mut tables) = definition::contents(db)?;
    let definition =
        held.as_ref().map_or_else(|| Ok(definition.clone()), |held| definition.inheriting(&held.stored))?;
    if let Some(held) = &held {
        definition::recall_layouts(
            &mut tables,
            &held.stored.layouts,
            Edit::of(&definition.differences(&held.definition, db.vendor())),
        );
    }
    let (carried, start) = (Carried::read(db, held.as_ref())?, start.map_or_else(|| last_time(db, held.as_ref()), Ok)?);
    let model = definition.model(db, tables)?;
    if let Some(cause) = memory::obstacle(&model) {
        let advice = "`dbnet test --from` runs such a net on the server, in a scratch schema";
        return Err(Error::refused(format!(
            "this would need the server's own SQL, as {}: {advice}",
            cause.replace("SQLite", "the database")
        )));
    }
    carried.check_room(&model)?;
    db.attach(&model)?;
    let mut store = Memory::load_some(&model, db, &[Kind::Table])?;
    store.set_clock(start);
    for place in model.control_places() {
        carried
            .of(&model, place, start)?
            .iter()
            .try_for_each(|(token, due)| store.put(place.rel, token, *due).map(drop))?;
    }
    store.release(start, usize::MAX, &mut store::Changes::default())?;
    Ok(InMemory { model, store, start })
}

/// The net in a scratch schema on the server, and the time at which it starts.
///
/// With `rows` it has a copy of the tables and the tokens. Without, it has the net's own schema, or else empty tables like the server's.
pub(crate) fn on_server(
    definition: &Definition,
    location: &Location,
    rows: FirstRows,
    start: Option<Micros>,
) -> Result<(Box<dyn Database>, Micros)> {
    let source = &mut *store::open(location, Access::Read, Settings::default())?;
    source.begin(Intent::Read)?;
    let held = definition::contents(source)?.0.filter(|_| rows == FirstRows::Insert);
    let is_copy = rows == FirstRows::Insert || definition.schema(source.vendor()).is_none();
    let mut db = if is_copy { source.scratch_like(rows) } else { source.scratch() }?;
    let usual = if rows == FirstRows::Insert { last_time(source, held.as_ref())? } else { time::VIRTUAL_START };
    let (carried, start) = (Carried::read(source, held.as_ref())?, start.unwrap_or(usual));
    let counters = held.as_ref().map(|_| source.fresh_counters()).transpose()?.unwrap_or_default();
    let definition = held.map_or_else(|| Ok(definition.clone()), |held| definition.inheriting(&held.stored))?;
    db.set_clock(start);
    let fill = |db: &dyn Database, model: &Model| {
        carried.store(db, model)?;
        db.intake().map_or(Ok(()), |intake| counters.iter().try_for_each(|(name, last)| intake.count_from(name, *last)))
    };
    let options = install::Options { allow_violations: is_copy, trusts_tables: is_copy, ..Default::default() };
    atomically(&mut *db, |db| install::create(&definition, db, options, "wal", &fill))?;
    Ok((db, start))
}
