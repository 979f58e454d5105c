//! Loops and multi-instance activities.

use super::Builder;
use super::data::Test;
use super::places::Cell;
use crate::formats::bpmn::diagram::{Condition, NodeId, Repeat};
use crate::formats::bpmn::quantities::is_followed;
use crate::formats::bpmn::sketch::{Access, External, Region, Role, Step};
use crate::formats::expression::{Expr, Sort, all_of, any_of};

impl Builder<'_, '_> {
    /// Adds the steps within the frame, which end in `exit`. Returns what begins them.
    pub(super) fn repeat(&mut self, id: NodeId, repeat: &Repeat, exit: Step) -> Step {
        match repeat {
            Repeat::Loop { condition, tests_first, most } => {
                let (counter, round) = self.rounds(id, condition, *most, exit);
                counter + if *tests_first { self.put(Role::Testing(id), &[]) } else { round }
            }
            Repeat::Instances { count, is_sequential, completion } => {
                let (diagram, label) = (self.diagram, &self.diagram.nodes[id].label);
                let decides = |node: NodeId| {
                    node != id
                        && diagram.conditions_of(node).next().is_some()
                        && diagram.lineage(node).any(|outer| outer == id)
                };
                if !is_sequential && diagram.nodes.ids().any(decides) {
                    self.faults
                        .warn(label, "runs its instances at once, and they share the variables that they decide by");
                }
                let item = self.body_key(id).pop().unwrap_or_default();
                let next = self.put(Role::Next(id), &[Cell::int(&item, format!("{item} + 1"))]);
                let [after_start, after_end] =
                    if *is_sequential { [Step::default(), next] } else { [next, Step::default()] };
                let spawn =
                    self.take(Role::Next(id), &[Cell::bound(&item)]) + Step::guard(format!("{item} <= item_total"));
                self.instances(id, completion, spawn + after_start, after_end, exit);
                self.total(id, count.as_ref()) + self.put(Role::Next(id), &[Cell::int(&item, 1)])
            }
        }
    }

    /// Returns what starts the count of rounds, and what begins a round.
    fn rounds(&mut self, id: NodeId, condition: &Condition, most: Option<u32>, exit: Step) -> (Step, Step) {
        let needs_count = most.is_some() || condition.expr().is_some_and(|expr| !is_followed(expr));
        let is_counted = needs_count && self.is_run();
        if needs_count {
            self.assume("a loop that counts its rounds may end after any of them");
        }
        let (role, done) = (Role::Rounds(id), [Cell::bound("rounds_done")]);
        let [first, read, take, more] = match is_counted {
            true => [
                self.put(role, &[Cell::int("rounds_done", 0)]),
                self.read(role, &done),
                self.take(role, &done),
                self.put(role, &[Cell::int("rounds_done", "rounds_done + 1")]),
            ],
            false => Default::default(),
        };
        let after_round = take.clone() + more + self.put(Role::Testing(id), &[]);
        let round = self.body(id, after_round, |_, _| Step::default());
        let testing = self.take(Role::Testing(id), &[]);
        let [again, mut stop] = [true, false].map(|truth| self.comes_out(condition, truth));
        if *condition == Condition::Absent {
            self.faults.warn(&self.diagram.nodes[id].label, "is a loop without a condition, so a caller decides");
        }
        let has_room =
            most.filter(|_| is_counted).map(|most| Step::guard(format!("rounds_done < {most}"))).unwrap_or_default();
        self.emit(id, "again", testing.clone() + read + again + has_room.clone() + round.clone());
        let exit = testing + take + exit;
        match most {
            Some(most) if is_counted => {
                self.emit(id, "limit", exit.clone() + Step::guard(format!("rounds_done >= {most}")))
            }
            Some(_) => stop.guards.clear(),
            None => {}
        }
        self.emit(id, "end", exit + stop + has_room);
        (first, round)
    }

    /// Puts the number of instances.
    fn total(&mut self, id: NodeId, count: Option<&Expr>) -> Step {
        let (source, term) = match count {
            Some(count) => {
                let are_set =
                    all_of(count.variables().iter().map(|name| format!("{} != null", self.variables.current(name))));
                let access = if count.variables().is_empty() { Access::None } else { Access::Reads };
                (
                    Step::guard(are_set) + Step::access(access),
                    self.variables.spell(|spelling| spelling.term(count, Sort::Int)),
                )
            }
            None => {
                let total = External::new("item_total", "int").drawn_from("uniform(1, 3)");
                (Step { externals: vec![total], ..Step::by_caller() }, "item_total".to_owned())
            }
        };
        source + self.put(Role::Progress(id), &[Cell::int("item_total", term), Cell::int("item_done", 0)])
    }

    fn instances(&mut self, id: NodeId, completion: &Condition, spawn: Step, after_end: Step, exit: Step) {
        let (role, cells) = (Role::Progress(id), [Cell::bound("item_total"), Cell::bound("item_done")]);
        let counted = self.take(role, &cells)
            + self.put(role, &[Cell::bound("item_total"), Cell::int("item_done", "item_done + 1")]);
        let begin = self.body(id, counted + after_end, |_, _| Step::default());
        let (exit, mut spawn) = (self.take(role, &cells) + exit, spawn + self.read(role, &cells) + begin);
        let early = match self.test(completion) {
            Test::Absent => None,
            Test::Open => Some(Step::by_caller()),
            Test::Known(expr) => {
                let is_met = self.check(expr, true);
                let goes_on = any_of(["item_done = 0".to_owned(), format!("not ({})", all_of(is_met.guards.clone()))]);
                spawn = spawn + Step::guard(goes_on) + Step::access(is_met.access);
                Some(is_met)
            }
        };
        if let Some(early) = early {
            let is_under_way = Step::guard("item_done > 0 and item_done < item_total".to_owned());
            let step = self.cancel(early + is_under_way, Region::Frame(id)) + exit.clone();
            self.emit(id, "enough", step);
        }
        self.emit(id, "spawn", spawn);
        self.emit(id, "end_all", exit + Step::guard("item_done >= item_total".to_owned()));
    }
}
