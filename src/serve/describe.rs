//! The net as `GET /api/net` gives it.

use crate::model::Alert;
use serde_json::{Value as Json, json};

use crate::live::Caller;
use crate::model::task::JobPlace;
use crate::model::{
    Choices, External, Inscription, Kind, Model, PlaceId, Relation, Reset, Transition, TransitionId, Type, VarRange,
};
use crate::sql::{Dialect, objects};

fn typed(model: &Model, name: &str, ty: Type) -> Json {
    json!({ "name": name, "type": model.type_name(ty), "base": ty.base.name() })
}

fn columns(model: &Model, relation: &Relation) -> Vec<Json> {
    relation.columns.iter().map(|column| typed(model, &column.name, column.ty)).collect()
}

fn external(model: &Model, transition: &Transition, own: &External) -> Json {
    let variable = &transition.vars[own.var];
    let mut json = typed(model, &variable.name, variable.ty);
    (json["nullable"], json["description"]) = (json!(own.nullable), json!(own.description));
    json["optional"] = json!(own.optional);
    match &own.choices {
        Choices::Any | Choices::Note => {}
        Choices::Values(values) => json["values"] = json!(values),
        Choices::Steps(_, low, high) => json["range"] = json!([own.nth(0), own.nth(high.abs_diff(*low))]),
        Choices::Reals(low, high) => json["range"] = json!([low, high]),
    }
    json
}

fn transition(model: &Model, id: TransitionId, own: &Transition, caller: &Caller) -> Json {
    let arc = |place: PlaceId, label: &str| json!({ "place": model.places[place].name, "inscription": label });
    let arcs = |arcs: &[Inscription], consumes: bool| {
        arcs.iter().filter(|own| own.consumes == consumes).map(|own| arc(own.place, &own.label)).collect::<Vec<_>>()
    };
    let task = model.task_of(id);
    // A task's places stand for the task.
    let reset = |reset: &Reset| match model.places[reset.place].task.map(|task| &model.tasks[task]) {
        Some(task) => (task.place(JobPlace::Running) == reset.place)
            .then(|| json!({ "place": task.name, "inscription": reset.label })),
        None => Some(arc(reset.place, &reset.label)),
    };
    let variables = |vars: VarRange| {
        vars.of(&own.vars).iter().map(|variable| typed(model, &variable.name, variable.ty)).collect::<Vec<_>>()
    };
    json!({
        "name": own.name,
        "description": own.description,
        "automatic": own.is_automatic(),
        "priority": own.priority,
        "guard": own.guard_text,
        "action": own.action_text,
        "delay": own.delay_text,
        "inputs": variables(VarRange::new(0..own.input_count())),
        "fresh": variables(own.fresh),
        "externals": own.externals.iter().map(|input| external(model, own, input)).collect::<Vec<_>>(),
        "in": arcs(&own.inputs, true),
        "read": arcs(&own.inputs, false),
        "inhibit": own.inhibitors.iter().map(|inhibitor| arc(inhibitor.place, &inhibitor.label)).collect::<Vec<_>>(),
        "reset": own.resets.iter().filter_map(reset).collect::<Vec<_>>(),
        "failed": task.and_then(|task| task.failed.as_ref()).map(|failed| arcs(failed, false)),
        "task": task.map(|task| json!({ "lease": task.terms.lease, "tries": task.terms.tries, "backoff": task.terms.backoff, "topic": task.topic })),
        "identity": own.identity.map(|var| &own.vars[var].name),
        "permitted": caller.may(&own.name),
        "out": arcs(&own.out, false),
        "rollback": arcs(&own.rollback, false),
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
    let cause = |own: &Alert| (own.name.clone(), json!({ "formula": own.formula, "description": own.description }));
    let tables = model.relations.iter().filter(|own| matches!(own.kind, Kind::Table | Kind::View));
    json!({
        "name": model.name,
        "description": model.description,
        "params": model.params,
        "places": places.collect::<Vec<_>>(),
        "transitions": model.written_transitions().map(|(id, own)| transition(model, id, own, caller)).collect::<Vec<_>>(),
        "tables": tables.map(|table| json!({ "name": table.name, "columns": columns(model, table) })).collect::<Vec<_>>(),
        "constraints": model.constraint_names(),
        "modules": model.modules,
        "types": Vec::from_iter(model.types.iter().filter(|own| model.is_users_type(own.ty)).map(|own| json!({ "name": own.name, "base": own.ty.base.name() }))),
        "alerts": Vec::from_iter(model.alerts.iter().map(|alert| &alert.name)),
        "alert_causes": Json::Object(model.alerts.iter().map(cause).collect()),
        "user": caller.name,
        "properties": model.properties.iter().map(|property| json!({ "name": property.name, "formula": property.text })).collect::<Vec<_>>(),
    })
}
