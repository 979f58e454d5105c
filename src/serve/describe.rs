//! The net as `GET /api/net` gives it.

use serde_json::{Value as Json, json};

use crate::live::Caller;
use crate::model::task::JobPlace;
use crate::model::{
    Alert, Choices, External, Inscription, Kind, Model, PlaceId, Relation, Reset, Transition, TransitionId, Type,
    VarRange,
};
use crate::sql::{Dialect, objects};

fn typed(model: &Model, name: &str, ty: Type) -> Json {
    json!({ "name": name, "type": model.type_name(ty), "base": ty.base.name() })
}

fn columns(model: &Model, relation: &Relation) -> Vec<Json> {
    relation.columns.iter().map(|column| typed(model, &column.name, column.ty)).collect()
}

fn external(model: &Model, transition: &Transition, input: &External) -> Json {
    let variable = &transition.vars[input.var];
    let mut json = typed(model, &variable.name, variable.ty);
    (json["nullable"], json["description"]) = (json!(input.nullable), json!(input.description));
    json["optional"] = json!(input.optional);
    match &input.choices {
        Choices::Any | Choices::Note => {}
        Choices::Values(values) => json["values"] = json!(values),
        Choices::Steps(_, low, high) => json["range"] = json!([input.nth(0), input.nth(high.abs_diff(*low))]),
        Choices::Reals(low, high) => json["range"] = json!([low, high]),
    }
    json
}

fn transition(model: &Model, id: TransitionId, written: &Transition, caller: &Caller) -> Json {
    let arc = |place: PlaceId, label: &str| json!({ "place": model.places[place].name, "inscription": label });
    let arcs = |arcs: &[Inscription], consumes: bool| {
        arcs.iter()
            .filter(|inscription| inscription.consumes == consumes)
            .map(|inscription| arc(inscription.place, &inscription.label))
            .collect::<Vec<_>>()
    };
    let task = model.task_of(id);
    // A task's places stand for the task.
    let reset = |reset: &Reset| match model.places[reset.place].task.map(|task| &model.tasks[task]) {
        Some(task) => (task.place(JobPlace::Running) == reset.place)
            .then(|| json!({ "place": task.name, "inscription": reset.label })),
        None => Some(arc(reset.place, &reset.label)),
    };
    let variables = |vars: VarRange| {
        vars.of(&written.vars).iter().map(|variable| typed(model, &variable.name, variable.ty)).collect::<Vec<_>>()
    };
    json!({
        "name": written.name,
        "description": written.description,
        "automatic": written.is_automatic(),
        "priority": written.priority,
        "guard": written.guard_text,
        "action": written.action_text,
        "delay": written.delay_text,
        "inputs": variables(VarRange::new(0..written.input_count())),
        "fresh": variables(written.fresh),
        "externals": written.externals.iter().map(|input| external(model, written, input)).collect::<Vec<_>>(),
        "in": arcs(&written.inputs, true),
        "read": arcs(&written.inputs, false),
        "inhibit": written.inhibitors.iter().map(|inhibitor| arc(inhibitor.place, &inhibitor.label)).collect::<Vec<_>>(),
        "reset": written.resets.iter().filter_map(reset).collect::<Vec<_>>(),
        "failed": task.and_then(|task| task.failed.as_ref()).map(|failed| arcs(failed, false)),
        "task": task.map(|task| json!({ "lease": task.terms.lease, "tries": task.terms.tries, "backoff": task.terms.backoff, "topic": task.topic })),
        "identity": written.identity.map(|var| &written.vars[var].name),
        "permitted": caller.may(&written.name),
        "out": arcs(&written.out, false),
        "rollback": arcs(&written.rollback, false),
    })
}

pub(super) fn net(dialect: &dyn Dialect, model: &Model, caller: &Caller) -> Json {
    let places = model.written_places().map(|(_, place)| {
        json!({
            "name": place.name,
            "description": place.description,
            "kind": if place.query.is_some() { "view" } else { "control" },
            "color": columns(model, &model.relations[place.rel]),
            "formula": place.query.map(|query| &model.queries[query].text),
            "sql": objects::place(dialect, model, place).ok().map(|object| object.sql),
        })
    });
    let cause =
        |alert: &Alert| (alert.name.clone(), json!({ "formula": alert.formula, "description": alert.description }));
    let tables = model.relations.iter().filter(|relation| matches!(relation.kind, Kind::Table | Kind::View));
    json!({
        "name": model.name,
        "description": model.description,
        "params": model.params,
        "places": places.collect::<Vec<_>>(),
        "transitions": model.written_transitions().map(|(id, written)| transition(model, id, written, caller)).collect::<Vec<_>>(),
        "tables": tables.map(|table| json!({ "name": table.name, "columns": columns(model, table) })).collect::<Vec<_>>(),
        "constraints": model.constraint_names(),
        "modules": model.modules,
        "types": Vec::from_iter(model.types.iter().filter(|declared| model.is_users_type(declared.ty)).map(|declared| json!({ "name": declared.name, "base": declared.ty.base.name() }))),
        "alerts": Vec::from_iter(model.alerts.iter().map(|alert| &alert.name)),
        "alert_causes": Json::Object(model.alerts.iter().map(cause).collect()),
        "user": caller.name,
        "properties": model.properties.iter().map(|property| json!({ "name": property.name, "formula": property.text })).collect::<Vec<_>>(),
    })
}
