//! Spells a sketch in TOML: as one file, or with a module for each subprocess.
//!
//! A module names the places of its own modules by their paths, and gets those of the nets around it as ports.

use std::collections::{BTreeMap, BTreeSet};

use super::sketch::{Access, Actor, Arc, External, ModuleId, PlaceId, ROOT, Sketch, Step, StepId, Table};
use crate::formats::expression::all_of;
use crate::formats::import::Layout;
use crate::formats::spelling::{array, key, string};
use crate::model::IdVec;
use crate::value::{join, list};

/// Mean seconds, for a simulation only. A diagram says nothing of them.
const PARAMS: [(&str, &str); 3] = [("arrival_time", "600.0"), ("handling_time", "300.0"), ("service_time", "1.0")];

const INSERTED: &str = "(id) :- Instance(id: id, state: null)";

struct Writer<'a> {
    sketch: &'a Sketch,
    layout: Layout<'a>,
    /// The module in whose file each transition stands.
    homes: IdVec<StepId, ModuleId>,
    ports: IdVec<ModuleId, BTreeSet<PlaceId>>,
}

/// The net's text, and its modules by their file names.
pub(super) fn write(sketch: &Sketch, layout: Layout<'_>) -> (String, BTreeMap<String, String>) {
    let mut writer = Writer { sketch, layout, homes: IdVec::default(), ports: sketch.modules.map(|_| BTreeSet::new()) };
    writer.homes = sketch.steps.map(|step| writer.home_of(step));
    for (id, step) in sketch.steps.entries() {
        for arc in step.arcs() {
            let owner = writer.shown(sketch.places[arc.place].module);
            for module in sketch.ancestry(writer.homes[id]).take_while(|&module| !sketch.is_within(owner, module)) {
                writer.ports[module].insert(arc.place);
            }
        }
    }
    let modules = sketch.modules.ids().filter(|&module| writer.shown(module) != ROOT);
    (writer.file(ROOT), modules.map(|module| (writer.file_name(module), writer.file(module))).collect())
}

fn section(name: &str, lines: impl IntoIterator<Item = String>) -> String {
    let lines = join(lines, "\n");
    if lines.is_empty() { lines } else { format!("\n[{name}]\n{lines}\n") }
}

fn strings(items: &[String]) -> String {
    array(&Vec::from_iter(items.iter().map(|item| string(item))))
}

/// The view place that the step reads.
fn view_of(step: &Step) -> Option<&'static str> {
    if step.access == Access::Adopts { Some("inserted") } else { (!step.view.is_empty()).then_some("variables") }
}

fn views(steps: &[&Step]) -> impl Iterator<Item = &'static str> {
    BTreeSet::from_iter(steps.iter().filter_map(|step| view_of(step))).into_iter()
}

/// What a file with these transitions needs of the table of instances.
fn data_sections(table: &Table, module: ModuleId, steps: &[&Step]) -> String {
    let schema = format!(
        "tables = [\"Instance\"]\nsql.sqlite = '''\n{}\n'''\nsql.postgres = '''\n{}\n'''\n",
        table.sqlite, table.postgres
    );
    let instance = "instance = { base = \"int\", columns = [\"Instance.id\"] }".to_owned();
    let times = format!("moment = {{ base = \"time\", columns = {} }}", strings(&table.times));
    let is_used = |name: &str| {
        steps.iter().any(|step| step.action.as_ref().is_some_and(|call| call.split('(').next() == Some(name)))
    };
    let parts = [
        if module == ROOT { schema } else { String::new() },
        section("params", PARAMS.map(|(name, value)| format!("{name} = {value}"))),
        section("types", [instance].into_iter().chain((!table.times.is_empty()).then_some(times))),
        section(
            "queries",
            views(steps)
                .map(|name| format!("{name} = {}", string(if name == "variables" { &table.query } else { INSERTED }))),
        ),
        section(
            "actions",
            table.actions.iter().filter(|(name, _)| is_used(name)).map(|(name, keys)| format!("{name} = {keys}")),
        ),
    ];
    parts.concat()
}

impl Writer<'_> {
    fn shown(&self, module: ModuleId) -> ModuleId {
        if matches!(self.layout, Layout::OneFile) { ROOT } else { module }
    }

    fn file_name(&self, module: ModuleId) -> String {
        let stem = if let Layout::Modules(stem) = self.layout { stem } else { "" };
        format!("{stem}.{}.toml", self.sketch.modules[module].name)
    }

    /// A transition moves outward until it can name all that it touches.
    fn home_of(&self, step: &Step) -> ModuleId {
        let sketch = self.sketch;
        let can_name_all = |&module: &ModuleId| {
            let is_in_line = |other: ModuleId| sketch.is_within(other, module) || sketch.is_within(module, other);
            step.arcs().all(|arc| is_in_line(sketch.places[arc.place].module))
                && step
                    .cancelled_jobs
                    .iter()
                    .all(|&(task, _)| sketch.is_within(self.home_of(&sketch.steps[task]), module))
                && (!step.resets_case || module == ROOT)
        };
        self.shown(sketch.ancestry(step.module).find(can_name_all).unwrap_or(ROOT))
    }

    /// How `from` names something of `owner`.
    fn path(&self, from: ModuleId, owner: ModuleId, name: &str) -> String {
        let owner = self.shown(owner);
        let between =
            self.sketch.ancestry(owner).take_while(|&module| module != from && self.sketch.is_within(owner, from));
        between.fold(name.to_owned(), |path, module| format!("{}.{path}", self.sketch.modules[module].name))
    }

    fn file(&self, module: ModuleId) -> String {
        let (sketch, described) = (self.sketch, &self.sketch.modules[module]);
        let name = if module == ROOT { &sketch.name } else { &described.name };
        let mut text = format!("name = {}\ndescription = {}\n", string(name), string(&described.description));
        let steps =
            Vec::from_iter(sketch.steps.entries().filter(|&(id, _)| self.homes[id] == module).map(|(_, step)| step));
        text.extend(sketch.table.iter().map(|table| data_sections(table, module, &steps)));
        let is_here = |&place: &PlaceId| self.shown(sketch.places[place].module) == module;
        let places = self.ports[module].iter().copied().chain(sketch.places.ids().filter(is_here));
        let views = views(&steps).map(|name| format!("{name} = {{ view = \"{name}\" }}"));
        text += &section("places", views.chain(places.map(|place| self.place(module, place))));
        for inner in sketch
            .modules
            .ids()
            .filter(|&inner| self.shown(inner) != ROOT && sketch.modules[inner].parent == Some(module))
        {
            text += &self.usage(inner);
        }
        text + &join(steps.iter().map(|step| self.transition(module, step)), "")
    }

    fn place(&self, module: ModuleId, id: PlaceId) -> String {
        let place = &self.sketch.places[id];
        let owners = place
            .key
            .iter()
            .map(|name| if name == "i" { "instance: instance".to_owned() } else { format!("{name}: int") });
        let color = list(owners.chain(place.data.iter().cloned()).map(|column| string(&column)));
        let more = match &place.first_tokens {
            _ if self.ports[module].contains(&id) => ", port = true".to_owned(),
            Some(tokens) => format!(", tokens = {tokens}"),
            None => String::new(),
        };
        format!("{} = {{ color = [{color}]{more} }}", key(&place.name))
    }

    fn usage(&self, module: ModuleId) -> String {
        let same = |name: &str| format!("{} = {}", key(name), string(name));
        let has_times = self.sketch.table.as_ref().is_some_and(|table| !table.times.is_empty());
        format!(
            "\n[use.{}]\nnet = {}\nplaces = {{ {} }}\ntypes = {{ {} }}\nparams = {{ {} }}\n",
            key(&self.sketch.modules[module].name),
            string(&self.file_name(module)),
            list(self.ports[module].iter().map(|&place| same(&self.sketch.places[place].name))),
            list(["instance"].into_iter().chain(has_times.then_some("moment")).map(same)),
            list(PARAMS.map(|(name, _)| same(name))),
        )
    }

    /// Equal arcs are written once, with their number.
    fn arcs(&self, module: ModuleId, arcs: &[Arc]) -> Vec<String> {
        let firsts = arcs.iter().enumerate().filter(|(position, arc)| !arcs[..*position].contains(arc));
        let each = firsts.map(|(_, arc)| {
            let (place, count) = (&self.sketch.places[arc.place], arcs.iter().filter(|other| *other == arc).count());
            let times = if count == 1 { String::new() } else { format!("{count} * ") };
            let delay = arc.delay.as_ref().map(|delay| format!(" {delay}")).unwrap_or_default();
            format!("{times}{}({}){delay}", self.path(module, place.module, &place.name), list(&arc.terms))
        });
        each.collect()
    }

    /// With `part.*(i)` for all of a module.
    fn resets(&self, module: ModuleId, step: &Step) -> Vec<String> {
        let sketch = self.sketch;
        let (mut arcs, mut jobs) = (step.resets.clone(), step.cancelled_jobs.clone());
        let mut written = Vec::from_iter(step.resets_case.then(|| "*(i)".to_owned()));
        for whole in sketch
            .modules
            .ids()
            .filter(|&whole| !step.cancels.is_empty() && self.shown(whole) != ROOT && sketch.is_within(whole, module))
        {
            let places = Vec::from_iter(
                sketch.places.ids().filter(|&place| sketch.is_within(sketch.places[place].module, whole)),
            );
            let is_reset = |&place: &PlaceId| {
                arcs.iter().any(|arc| arc.place == place && arc.terms == sketch.places[place].pattern(1))
            };
            let mut tasks = sketch.steps.entries().filter(|(id, other)| {
                matches!(other.actor, Actor::Worker(_)) && sketch.is_within(self.homes[*id], whole)
            });
            if !places.is_empty() && places.iter().all(is_reset) && tasks.all(|(task, _)| jobs.contains(&(task, 1))) {
                arcs.retain(|arc| !places.contains(&arc.place));
                jobs.retain(|&(task, _)| !sketch.is_within(self.homes[task], whole));
                written.push(self.path(module, whole, "*(i)"));
            }
        }
        let jobs = jobs.iter().map(|&(id, depth)| {
            let task = &sketch.steps[id];
            let inputs = task.inputs.iter().chain(&task.reads).flat_map(|arc| &arc.terms).chain(&task.view);
            let owners = task.inputs.iter().flat_map(|arc| &arc.terms).take(depth).map(String::as_str);
            let terms = owners.chain(std::iter::repeat("_")).take(BTreeSet::from_iter(inputs).len());
            format!("{}({})", self.path(module, self.homes[id], &task.name), list(terms))
        });
        written.into_iter().chain(self.arcs(module, &arcs)).chain(jobs).collect()
    }

    fn transition(&self, module: ModuleId, step: &Step) -> String {
        let listed =
            |name: &str, items: Vec<String>| (!items.is_empty()).then(|| format!("{name} = {}", strings(&items)));
        let view = view_of(step)
            .map(|name| format!("{name}({})", if step.view.is_empty() { "i".to_owned() } else { list(&step.view) }));
        let guard = Some(all_of(step.guards.iter().cloned())).filter(|guard| guard != "true");
        let actor = match &step.actor {
            Actor::Engine => None,
            Actor::Caller => Some("manual = true".to_owned()),
            Actor::Worker(keys) if keys.is_empty() => Some("task = {}".to_owned()),
            Actor::Worker(keys) => Some(format!("task = {{ {} }}", list(keys))),
        };
        let before = [
            Some(format!("description = {}", string(&step.description))),
            listed("in", self.arcs(module, &step.inputs)),
            listed("read", self.arcs(module, &step.reads).into_iter().chain(view).collect()),
            listed("inhibit", self.arcs(module, &step.inhibitors)),
            guard.map(|guard| format!("guard = {}", string(&guard))),
            actor,
            step.takes.filter(|_| self.sketch.table.is_some()).map(|mean| format!("takes = \"exponential({mean})\"")),
            (step.access == Access::Creates).then(|| "fresh = [\"i\"]".to_owned()),
        ];
        let externals = step
            .externals
            .iter()
            .map(|External { name, keys }| format!("external.{} = {{ {} }}", key(name), list(keys)));
        let after = [
            step.action.as_ref().map(|call| format!("action = {}", string(call))),
            // A timer that could not start its instance tries again.
            listed(
                "rollback",
                self.arcs(module, &step.inputs)
                    .into_iter()
                    .filter(|_| step.access == Access::Creates)
                    .map(|arc| arc + " after 1m")
                    .collect(),
            ),
            listed("reset", self.resets(module, step)),
            listed("out", self.arcs(module, &step.outputs)),
            step.position.map(|centre| format!("position = [{:.0}, {:.0}]", centre.x, centre.y)),
        ];
        let lines = before.into_iter().flatten().chain(externals).chain(after.into_iter().flatten());
        section(&format!("transitions.{}", key(&step.name)), lines)
    }
}
