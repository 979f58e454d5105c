// One place with its tokens, or one transition with its bindings.

import { get } from "./api.js";
import { waiting } from "./inbox.js";
import { rows } from "./tables.js";
import { h } from "./vendor/preact.js";
import { muted, nodeLink, row, searchBox } from "./widgets.js";

/**
 * @import {Arc, Place, Transition} from "./api.js"
 * @import {Context, Part, View} from "./panel.js"
 */

/** @param {Place} place @param {Context} context @returns {Promise<Part[]>} */
async function ofPlace(place, context) {
  const head = () => [
    h("h2", null, `${place.name}: ${place.kind} place`),
    place.description && h("p", null, place.description),
    muted(place.color.map((column) => `${column.name}: ${column.type}`).join(", ") || "Plain tokens."),
    place.color.length > 0 && row(searchBox("Search the tokens")),
  ];
  const query = () => place.formula && [h("h2", null, "Query"), h("pre", { class: "wrap" }, place.formula), h("h2", null, "SQL"), h("pre", { tabIndex: 0 }, place.sql)];
  return [{ id: "head", view: head }, await rows(`places/${encodeURIComponent(place.name)}`, place.color, context), { id: "query", view: query }];
}

/** @param {Transition} transition @param {Context} context @returns {Promise<Part[]>} */
async function ofTransition(transition, context) {
  const arcs = (/** @type {Arc[] | null} */ all) => all?.length && all.map((arc) => h("div", null, nodeLink("place", arc.place), ` ${arc.inscription}`));
  const jobs = context.status.tasks[transition.name];
  const facts = {
    in: arcs(transition.in), read: arcs(transition.read), inhibit: arcs(transition.inhibit), guard: transition.guard, fresh: transition.fresh.map(({ name }) => name).join(", "),
    action: transition.action, reset: arcs(transition.reset), out: arcs(transition.out), rollback: arcs(transition.rollback), failed: arcs(transition.failed), delay: transition.delay,
    priority: transition.priority, jobs: jobs && `${jobs.running} running, ${jobs.waiting} waiting, ${jobs.incidents} incidents`,
  };
  const head = () => [
    h("h2", null, `${transition.name}: ${transition.task ? "task, which workers fire" : "transition"}`),
    transition.description && h("p", null, transition.description),
    h("dl", null, Object.entries(facts).filter(([, fact]) => fact).map(([key, fact]) => [h("dt", null, key), h("dd", null, fact)])),
    transition.inputs.length > 0 && row(searchBox("Search the bindings")),
  ];
  const { found, parts } = await waiting(context);
  const isBlocked = !found.totals[transition.name] && !context.address.search;
  /** @type {{reasons: {message: string}[]}} */
  const { reasons } = isBlocked ? await get("why", { transition: transition.name }) : { reasons: [] };
  const why = () => isBlocked && [h("h2", null, reasons.length ? "Not enabled" : "Enabled only for others"), reasons.map(({ message }) => h("p", null, message))];
  return [{ id: "head", data: jobs, view: head }, ...parts, { id: "why", data: reasons, view: why }];
}

/** @type {View} */
export async function details(context) {
  const { net, address } = context;
  const [place, transition] = [net.places.find(({ name }) => name === address.place), net.transitions.find(({ name }) => name === address.transition)];
  if (place) return { parts: await ofPlace(place, context) };
  if (transition) return { parts: await ofTransition(transition, context) };
  return { parts: [{ id: "net", view: () => [net.description && h("p", null, net.description), muted("Choose a place or a transition in the drawing.")] }] };
}
