//! Writes a simulation that runs in memory into a file: its journal, and each batch's net changes.
//!
//! A thread of its own does the writing, which takes about as long as the simulating.

use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

use super::run::Sink;
use crate::engine::Machine;
use crate::error::{Error, Result};
use crate::model::{Model, Type, find_relation};
use crate::store::memory::Memory;
use crate::store::sqlite::{Sqlite, scratch};
use crate::store::{Changes, Contents, Firing, Installation, Intent, Journal, Transactions};
use crate::time::Micros;

/// Firings to a transaction.
const BATCH: usize = 20_000;

/// What one transaction writes.
#[derive(Default)]
struct Batch {
    /// Without their changes.
    firings: Vec<Firing>,
    changes: Changes,
    /// For each change, its time if it is a delayed token.
    dues: Vec<Option<Micros>>,
    last_fresh: Vec<(Type, i64)>,
}

pub(super) struct Mirror {
    types: Vec<Type>,
    firings: Vec<Firing>,
    writer: SyncSender<Batch>,
}

/// When the file's indexes are written.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Indexes {
    /// For a new file, that is cheaper.
    AtTheEnd,
    AllAlong,
}

/// Gives what `simulate` does, and the file with the machine's last snapshot.
pub(super) fn mirrored<T>(
    file: Sqlite,
    indexes: Indexes,
    machine: &mut Machine<Memory>,
    simulate: impl FnOnce(&mut Machine<Memory>, &mut Mirror) -> Result<T>,
) -> Result<(T, Sqlite)> {
    let (model, (writer, batches)) = (machine.model.clone(), sync_channel(1));
    let mut mirror =
        Mirror { types: model.types.iter().map(|definition| definition.ty).collect(), firings: Vec::new(), writer };
    machine.store.mark_saved();
    std::thread::scope(|scope| {
        let writing = scope.spawn(|| write(file, &model, indexes, batches));
        let outcome =
            simulate(machine, &mut mirror).and_then(|outcome| mirror.send(&mut machine.store).map(|()| outcome));
        drop(mirror);
        // If the writer has failed, its error is the cause of the other.
        let file = writing.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        Ok((outcome?, file))
    })
}

fn write(file: Sqlite, model: &Model, indexes: Indexes, batches: Receiver<Batch>) -> Result<Sqlite> {
    // A table without a key needs its index to find the rows to delete.
    let keyless = |table: &str| {
        find_relation(&model.relations, table).is_some_and(|rel| model.relations[rel].primary_key.is_empty())
    };
    let mut postponed = file.objects()?;
    postponed
        .retain(|object| indexes == Indexes::AtTheEnd && object.on.as_deref().is_some_and(|table| !keyless(table)));
    postponed.iter().try_for_each(|object| file.drop_object(object))?;
    let mut copy = scratch::Mirror::new(file);
    for batch in batches {
        copy.file.begin(Intent::Write)?;
        batch.firings.iter().try_for_each(|firing| copy.file.append(firing).map(drop))?;
        batch.changes.iter().zip(batch.dues).try_for_each(|(change, due)| copy.write(change, due))?;
        batch.last_fresh.into_iter().for_each(|(ty, last)| copy.file.set_last_fresh(ty, last));
        copy.file.commit()?;
    }
    postponed.iter().try_for_each(|object| copy.file.create(object))?;
    Ok(copy.file)
}

impl Mirror {
    fn send(&mut self, memory: &mut Memory) -> Result<()> {
        let mut batch =
            Batch { firings: std::mem::replace(&mut self.firings, Vec::with_capacity(BATCH)), ..Batch::default() };
        memory.unsaved(|change, due| {
            batch.changes.push(change);
            batch.dues.push(due);
            Ok(())
        })?;
        memory.mark_saved();
        for &ty in &self.types {
            batch.last_fresh.extend(Some((ty, memory.last_fresh(ty)?)).filter(|&(_, last)| last > 0));
        }
        self.writer.send(batch).map_err(|_| Error::storage("the file is no longer being written"))
    }
}

impl Sink<Memory> for Mirror {
    fn fired(&mut self, memory: &mut Memory, Firing { binding, at, violation, delays, .. }: &Firing) -> Result<()> {
        let (binding, violation, delays) = (binding.clone(), violation.clone(), delays.clone());
        self.firings.push(Firing { binding, at: *at, violation, delays, ..Firing::default() });
        if self.firings.len() < BATCH { Ok(()) } else { self.send(memory) }
    }
}
