//! `[params]` and `[use]`: what the names in each piece of a net stand for.

use std::sync::Arc;

use super::guess::base_of;
use super::reader::Reader;
use crate::diagnostic::{Diagnostic, Span};
use crate::model::{Outside, Port, Unit};
use crate::syntax::document::{Entry, Item};
use crate::syntax::parser;
use crate::time::typed;
use crate::value::{Base, Named, Val};

/// The net's file, or a module's for one use.
#[derive(Clone, Debug)]
pub(crate) struct Piece {
    pub root: Item,
    /// As in [`Unit`].
    pub path: String,
    pub usage: Option<Usage>,
}

#[derive(Clone, Debug)]
pub(crate) struct Usage {
    /// The position of the piece that has the `[use]`.
    pub user: usize,
    pub entry: Entry,
}

/// A parameter's other value.
struct Override {
    name: String,
    text: String,
    /// `None` on the command line.
    span: Option<Span>,
}

/// One for each piece. The schema needs the parameters before all else, so this asks no database.
pub(crate) fn units(pieces: &[Piece], set: &[(String, String)]) -> Result<Vec<Arc<Unit>>, Vec<Diagnostic>> {
    let (mut reader, mut units) = (Reader::default(), Vec::<Arc<Unit>>::new());
    for piece in pieces {
        let (mut unit, mut overrides) = (Unit { path: piece.path.clone(), ..Unit::default() }, Vec::new());
        reader.section(&piece.root, "use");
        if let Some(Usage { user, entry }) = &piece.usage {
            reader.keys(&entry.item, &["net", "places", "types", "params"]);
            join_ports(&mut reader, &mut unit, &piece.root, entry, &units[*user]);
            replace_types(&mut reader, &mut unit, &piece.root, &entry.item, (&pieces[*user].root, &units[*user]));
            overrides = given_params(&mut reader, &piece.root, &entry.item, &units[*user]);
        }
        let from_outside = set.iter().filter_map(|(name, text)| {
            Some(Override { name: unit.visible([name.as_str()]).next()?.to_owned(), text: text.clone(), span: None })
        });
        overrides.extend(from_outside);
        unit.params = params(&mut reader, &piece.root, &overrides);
        units.push(Arc::new(unit));
    }
    let all = all_params(&units);
    for (name, _) in set.iter().filter(|(name, _)| all.get(name).is_none()) {
        reader.report(Diagnostic::unknown(
            Span::default(),
            "parameter",
            name,
            all.0.iter().map(|(name, _)| name.as_str()),
        ));
    }
    if reader.diagnostics.is_empty() { Ok(units) } else { Err(reader.diagnostics) }
}

/// Under their names in the whole net.
pub(crate) fn all_params(units: &[Arc<Unit>]) -> Named {
    let each = units
        .iter()
        .flat_map(|unit| unit.params.0.iter().map(|(name, value)| (unit.qualified(name).into_owned(), value.clone())));
    Named(each.collect())
}

fn is_port(place: &Item) -> bool {
    place.get("port").and_then(Item::as_value) == Some(Val::True)
}

fn entries<'a>(root: &'a Item, section: &str) -> impl Iterator<Item = &'a Entry> + Clone {
    root.get(section).into_iter().flat_map(Item::entries)
}

/// The entries of one of a use's tables that name one of the module's `known` parts.
fn mapped<'a>(reader: &mut Reader, usage: &'a Item, section: &str, what: &str, known: &[&Entry]) -> Vec<&'a Entry> {
    let (found, unknown): (Vec<_>, Vec<_>) =
        reader.section(usage, section).iter().partition(|entry| known.iter().any(|part| part.key == entry.key));
    for entry in unknown {
        reader.report(Diagnostic::unknown(
            entry.key_span,
            what,
            &entry.key,
            known.iter().map(|part| part.key.as_str()),
        ));
    }
    found
}

fn join_ports(reader: &mut Reader, unit: &mut Unit, module: &Item, usage: &Entry, user: &Unit) {
    let ports: Vec<&Entry> = entries(module, "places").filter(|place| is_port(&place.item)).collect();
    let joined = mapped(reader, &usage.item, "places", "port", &ports);
    for port in ports {
        let Some(entry) = joined.iter().find(|entry| entry.key == port.key) else {
            let error = Diagnostic::error(
                usage.key_span,
                format!("the port `{}` of `{}` is joined to no place", port.key, unit.path),
            );
            reader.report(error.hint(format!("add `places = {{ {} = \"a_place_of_yours\" }}`", port.key)));
            continue;
        };
        let Some(text) = reader.text(&entry.item) else { continue };
        let color = Reader::default().parsed(&port.item, "color", parser::declaration).into_iter().zip(1..);
        let columns = color.map(
            |((binder, _), number): (_, u32)| if binder.ty.is_some() { binder.name.text } else { format!("c{number}") },
        );
        let place = Outside { name: user.place(text.text.trim()).into_owned(), span: text.span };
        unit.ports.insert(port.key.clone(), Port { place, columns: columns.collect() });
    }
}

fn replace_types(
    reader: &mut Reader,
    unit: &mut Unit,
    module: &Item,
    usage: &Item,
    (users_root, user): (&Item, &Unit),
) {
    for entry in mapped(reader, usage, "types", "type", &Vec::from_iter(entries(module, "types"))) {
        let Some(text) = reader.text(&entry.item) else { continue };
        let name = match text.text.trim() {
            name if let Some(replaced) = user.types.get(name) => replaced.name.clone(),
            name if entries(users_root, "types").any(|entry| entry.key == name) => user.qualified(name).into_owned(),
            plain => plain.to_owned(),
        };
        unit.types.insert(entry.key.clone(), Outside { name, span: text.span });
    }
}

/// Where the module expects no string, one may name a parameter of the user's.
fn given_params(reader: &mut Reader, module: &Item, usage: &Item, user: &Unit) -> Vec<Override> {
    let known = Vec::from_iter(entries(module, "params"));
    let each = mapped(reader, usage, "params", "parameter", &known).into_iter().filter_map(|entry| {
        let default = &known.iter().find(|param| param.key == entry.key)?.item;
        let is_string = default.get("value").unwrap_or(default).as_text().is_some();
        let value = reader.value(&entry.item)?;
        let users = value.as_str().and_then(|name| user.params.get(name)).filter(|_| !is_string);
        Some(Override { name: entry.key.clone(), text: users.unwrap_or(&value).plain(), span: Some(entry.item.span) })
    });
    each.collect()
}

fn params(reader: &mut Reader, root: &Item, overrides: &[Override]) -> Named {
    let mut params = Named::default();
    for entry in reader.section(root, "params") {
        let item = reader.described(&entry.item, &["value"]);
        let Some(mut value) = reader.value(item) else { continue };
        if let Some(Override { text, span, .. }) = overrides.iter().rfind(|given| given.name == entry.key) {
            match overridden(&value, text) {
                Ok(given) => value = given,
                Err(hint) => {
                    let base = base_of(&value).unwrap_or(Base::String).name();
                    let message = format!("`{}` is of type {base}, and `{text}` is not", entry.key);
                    reader.report(Diagnostic::error(span.unwrap_or(item.span), message).hint(hint));
                }
            }
        }
        params.0.push((entry.key.clone(), value));
    }
    params
}

/// The text as a value of the default's type, or else a hint.
fn overridden(default: &Val, text: &str) -> Result<Val, String> {
    let base = base_of(default).unwrap_or(Base::String);
    match Val::parse(text, base).ok().filter(|value| !value.is_null()) {
        Some(value) => Ok(value),
        None if base == Base::Bool => Err("write `true` or `false`".to_owned()),
        None => {
            let number = Val::parse(text, Base::Real).or_else(|_| typed::duration(text).map(Val::seconds))?;
            let fitting = number.into_base(base).filter(|value| !value.is_null());
            fitting
                .ok_or_else(|| "its default decides the type: to allow fractions, give it one, as in `2.0`".to_owned())
        }
    }
}
