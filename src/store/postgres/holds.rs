//! The bindings that `run` passes over: `dbnet_parked` and `dbnet_errors`.

use super::Postgres;
use super::call::{Call, Cells};
use crate::error::Result;
use crate::store::{Binding, Holds, Parked, SetAside, Violation, outcome};
use crate::time;
use crate::value::{Named, stable_hash, to_json};

const PARKED: &str = "SELECT transition, binding, seq, at, violation FROM dbnet_parked";

fn key(transition: &str, binding: &Named) -> i64 {
    stable_hash(to_json(&(transition, binding)).as_bytes()) as i64
}

fn parked(row: &Cells) -> Parked {
    let (binding, violation) = (Named::from_json(&row.json(1)).unwrap_or_default(), Violation::from_json(&row.json(4)));
    Parked {
        transition: row.text(0),
        binding,
        seq: row.int(2),
        at: time::iso(row.time(3).unwrap_or(0)),
        outcome: outcome(violation.is_none()),
        violation,
    }
}

impl Postgres {
    fn write_hold(&mut self, call: Call) -> Result<()> {
        self.transaction.has_writes.set(true);
        self.link.get_mut().outbox().map(|outbox| outbox.push(call))
    }

    /// The first three parameters.
    fn new_hold(&mut self, sql: &str, transition: &str, binding: &Named) -> Call {
        self.watch.get_mut().holds.iter_mut().for_each(|holds| _ = holds.insert(key(transition, binding)));
        Call::new(sql).with(transition).with(to_json(binding)).with(key(transition, binding))
    }
}

impl Holds for Postgres {
    /// As of the last poll. At worst, what another worker has just parked is journalled once more.
    fn may_hold(&mut self, binding: &Binding) -> Result<bool> {
        let held = || key(&self.model.transitions[binding.transition].name, &binding.named_inputs(&self.model));
        Ok(self.watch.borrow().holds.as_ref().is_none_or(|holds| !holds.is_empty() && holds.contains(&held())))
    }

    fn all_parked(&self) -> Result<Vec<Parked>> {
        Ok(self.rows(Call::new(format!("{PARKED} ORDER BY seq")))?.iter().map(parked).collect())
    }

    fn parked(&self, transition: &str, binding: &Named) -> Result<Option<Parked>> {
        Ok(self
            .rows(Call::new(format!("{PARKED} WHERE _key = $1")).with(key(transition, binding)))?
            .first()
            .map(parked))
    }

    fn park(&mut self, Parked { transition, binding, seq, at, violation, .. }: &Parked) -> Result<()> {
        let sql = "INSERT INTO dbnet_parked VALUES ($1, $2::json, $4, $5::timestamptz, $6::json, $3) \
                   ON CONFLICT (_key) DO UPDATE SET seq = excluded.seq, at = excluded.at, violation = excluded.violation";
        let call = self.new_hold(sql, transition, binding).with(*seq).with(&**at).with(violation.as_ref().map(to_json));
        self.write_hold(call)
    }

    fn set_asides(&self) -> Result<Vec<SetAside>> {
        let aside = |row: &Cells| SetAside {
            transition: row.text(0),
            binding: Named::from_json(&row.json(1)).unwrap_or_default(),
            message: row.text(2),
            at: time::iso(row.time(3).unwrap_or(0)),
        };
        Ok(self
            .rows(Call::new("SELECT transition, binding, message, at FROM dbnet_errors ORDER BY at"))?
            .iter()
            .map(aside)
            .collect())
    }

    fn set_aside(&mut self, SetAside { transition, binding, message, at }: &SetAside) -> Result<()> {
        let sql = "WITH unparked AS (DELETE FROM dbnet_parked WHERE _key = $3) INSERT INTO dbnet_errors VALUES ($1, $2::json, $4, $5::timestamptz, $3) \
                   ON CONFLICT (_key) DO UPDATE SET message = $4, at = excluded.at WHERE dbnet_errors.message <> $4";
        let call = self.new_hold(sql, transition, binding).with(message.replace('\0', "\\0")).with(&**at);
        self.write_hold(call)
    }

    fn end_hold(&mut self, transition: &str, binding: &Named) -> Result<()> {
        self.watch.get_mut().holds.iter_mut().for_each(|holds| _ = holds.remove(&key(transition, binding)));
        let sql =
            "WITH unparked AS (DELETE FROM dbnet_parked WHERE _key = $1) DELETE FROM dbnet_errors WHERE _key = $1";
        self.write_hold(Call::new(sql).with(key(transition, binding)))
    }

    fn clear_holds(&self) -> Result<()> {
        self.link().run("DELETE FROM dbnet_parked; DELETE FROM dbnet_errors")
    }
}
