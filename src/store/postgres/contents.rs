//! The rows as they are, and the counters of fresh values.

use super::Postgres;
use super::call::{Call, Param};
use super::link::{Planner, planning};
use super::tokens::{bases, token};
use crate::error::{Error, Result};
use crate::model::{ColumnId, Kind, Model, RelId, Type};
use crate::sql::postgres::dialect::fitting;
use crate::sql::{name_of, quote};
use crate::store::{Changes, Contents, Inspection, RowVisitor, Side};
use crate::value::{Base, Val};

/// The rising sequence behind a column's default, or its identity.
const SEQUENCE_OF: &str = "
SELECT seqrelid::regclass FROM pg_attribute, pg_sequence WHERE attrelid = $1::regclass AND attname = $2 AND seqincrement > 0
AND seqrelid IN (
  SELECT objid FROM pg_depend WHERE refobjid = attrelid AND refobjsubid = attnum AND deptype = 'i' AND classid = 'pg_class'::regclass
  UNION SELECT refobjid FROM pg_attrdef d JOIN pg_depend ON objid = d.oid AND classid = 'pg_attrdef'::regclass
  WHERE adrelid = attrelid AND adnum = attnum)";

/// Whether an action may put a value of its own into the column.
fn is_given(model: &Model, ColumnId { rel, column }: ColumnId) -> bool {
    model.actions.iter().any(|action| {
        let (del, add) = action.facts();
        let is_update = || del.iter().any(|fact| fact.rel == rel && fact.columns == [column]);
        let by_sql = action
            .statements()
            .iter()
            .any(|statement| statement.sql.writes.contains(&model.relations[rel].name.to_ascii_lowercase()));
        by_sql
            || add.iter().any(|fact| {
                fact.rel == rel
                    && fact.columns.contains(&column)
                    && (model.relations[rel].columns[column].ty.is_named() || !is_update())
            })
    })
}

impl Postgres {
    /// A type's values come from the application's own sequences, where the net writes them into columns that have one.
    pub(super) fn make_counters(&self, model: &Model) -> Result<()> {
        let fresh = model.transitions.iter().flat_map(|transition| transition.fresh.of(&transition.vars));
        let types: std::collections::BTreeSet<_> = fresh
            .filter(|variable| !matches!(variable.ty.base, Base::Uuid(_)))
            .map(|variable| variable.ty.id)
            .collect();
        for definition in types.into_iter().map(|id| &model.types[id]) {
            let (name, mut sequences) = (&*definition.name, Vec::new());
            let columns = crate::model::domain_columns(&model.relations, definition.ty, &[Kind::Table]);
            for &id in columns.iter().filter(|&&id| definition.ty.base == Base::Int && is_given(model, id)) {
                let find =
                    Call::once(SEQUENCE_OF).with(name_of(&model.relations[id.rel])).with(&*model.relations[id].name);
                sequences.extend(self.rows(find)?.iter().map(|row| Val::text(&row.text(0))));
            }
            if sequences.is_empty() {
                let sequence =
                    format!("{}.{}", quote(&self.dialect.schema), quote(&fitting(&format!("dbnet_fresh_{name}"))));
                self.link().run(&format!("CREATE SEQUENCE IF NOT EXISTS {sequence}"))?;
                sequences.push(Val::text(&sequence));
            }
            sequences.sort();
            sequences.dedup();
            let last = self.row(Call::once("SELECT last FROM dbnet_fresh WHERE type = $1").with(name))?.int(0);
            let note = "INSERT INTO dbnet_counters VALUES ($1, $2::regclass[]) ON CONFLICT (type) DO UPDATE SET sequences = excluded.sequences \
                        WHERE dbnet_counters.sequences <> excluded.sequences RETURNING 1";
            if !self.rows(Call::once(note).with(name).with(Param::list(Base::String, &sequences)))?.is_empty() {
                self.rows(pass(name, last))?;
            }
        }
        Ok(())
    }

    fn cell_of(&self, column: ColumnId) -> (String, String) {
        let table = &self.model.relations[column.rel];
        (name_of(table), self.writes(table).cells("").swap_remove(column.column))
    }
}

/// No number up to this one is drawn from now on.
pub(super) fn pass(type_name: &str, number: i64) -> Call {
    Call::new("SELECT dbnet_draw(type, $2 - 1) FROM dbnet_fresh WHERE type = $1 AND last < $2")
        .with(type_name)
        .with(number)
}

impl Contents for Postgres {
    fn rows(&mut self, rel: RelId, visit: RowVisitor<'_>) -> Result<()> {
        let (relation, is_place) = (&self.model.relations[rel], self.model.is_control(rel));
        let sql = if is_place {
            self.writes(relation).tokens("ORDER BY _due NULLS FIRST, _id")
        } else {
            self.writes(relation).find(&[])
        };
        if relation.is_left_out && relation.schema.is_some() && !self.model.is_written(rel) {
            return Ok(());
        }
        self.link().stream(vec![planning(Planner::Free)], Call::once(sql), &mut |cells| {
            let (row, at) = token(&cells, relation);
            if is_place {
                visit(&row, Some(at.id), at.due)
            } else {
                visit(&row, None, None)
            }
            true
        })
    }

    fn count(&mut self, table: RelId) -> Result<u64> {
        Ok(self.size(&self.model.relations[table], None)? as u64)
    }

    fn patch(&mut self, _: &Changes) -> Result<()> {
        Err(Error::storage("a search does not run on a server"))
    }

    fn nearest(&mut self, column: ColumnId, from: i64, side: Side) -> Result<Option<i64>> {
        let ((table, cell), (pick, beyond)) =
            (self.cell_of(column), if side == Side::Above { ("min", ">") } else { ("max", "<") });
        let found = self.row(
            Call::new(format!("SELECT {pick}({cell})::bigint FROM {table} WHERE {cell} {beyond} $1")).with(from),
        )?;
        Ok(found.get(0).map(|_| found.int(0)))
    }

    fn between(&mut self, _: ColumnId, _: &Val, _: &Val, _: &mut dyn FnMut(&Val)) -> Result<()> {
        Err(Error::storage("fresh values are drawn from sequences here"))
    }

    fn rising(&mut self, column: ColumnId, above: &Val, visit: &mut dyn FnMut(&[Val]) -> bool) -> Result<()> {
        let (table, base) = (&self.model.relations[column.rel], self.model.relations[column].ty.base);
        let query = Call::once(self.writes(table).rising(column.column)).with(Param::new(base, above));
        self.link().stream(Vec::new(), query, &mut |cells| {
            let row = cells.values(bases(table));
            !row[column.column].fits(base) || visit(&row)
        })
    }

    fn highest_id(&mut self, _: RelId) -> Result<i64> {
        Ok(0)
    }

    fn has_bad_cells(&mut self) -> Result<bool> {
        Ok(false)
    }

    fn locate(&mut self, _: Type, _: &Val) -> Option<String> {
        None
    }

    fn last_fresh(&mut self, ty: Type) -> Result<i64> {
        if matches!(ty.base, Base::Uuid(_)) {
            return Ok(self.uuids_made);
        } else if self.format()? == 0 {
            return Ok(0);
        }
        Ok(self.row(Call::new("SELECT last FROM dbnet_fresh WHERE type = $1").with(self.model.type_name(ty)))?.int(0))
    }

    fn set_last_fresh(&mut self, ty: Type, number: i64) {
        if matches!(ty.base, Base::Uuid(_)) {
            self.uuids_made = number;
        } else if let Ok(outbox) = self.link.get_mut().outbox() {
            // If that has failed, so will the commit.
            outbox.push(pass(self.model.type_name(ty), number));
        }
    }

    fn draw_fresh(&mut self, ty: Type, floor: i64) -> Result<Option<i64>> {
        Ok(Some(self.row(Call::new("SELECT dbnet_draw($1, $2)").with(self.model.type_name(ty)).with(floor))?.int(0)))
    }
}
