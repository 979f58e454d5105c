// The side panels. Each asks the server for what it shows, and returns its elements.

import { get } from "./api.js";
import { button, h, muted, pairs, plain, table } from "./dom.js";
import { forms, sentence } from "./firing.js";

/**
 * @import {Firing, Net, Place, Rows, Status, Transition} from "./api.js"
 * @import {Selection} from "./canvas.js"
 * @import {Child} from "./dom.js"
 * @typedef {{
 *   selected: Selection | null, offset: number, table: string, value: string, before: number | undefined,
 *   fired: string | null,
 * }} Choices What the person has chosen to see.
 * @typedef {{net: Net, status: Status, choices: Choices, choose: (change: Partial<Choices>) => void}} Context
 * @typedef {(context: Context) => Promise<Child[]>} Panel
 */

const PAGE = 25;

/** @param {string} path @param {Context} context */
async function paged(path, { choices, choose }) {
  /** @type {Rows} */
  const page = await get(path, { offset: choices.offset, limit: PAGE });
  const isDue = page.columns.at(-1) === "_due";
  const width = page.columns.length - Number(isDue && page.rows.every((row) => row.at(-1) === null));
  const header = page.columns.slice(0, width).map((name) => (name === "_due" ? "delayed until" : name));
  const rows = page.rows.map((row) => (width ? row.slice(0, width).map((value, at) => (value === null && page.columns[at] === "_due" ? "" : plain(value))) : ["●"]));
  /** @param {number} pages */
  const turn = (pages) => () => choose({ offset: Math.max(0, choices.offset + pages * PAGE) });
  const pager = h(
    "div",
    { class: "row" },
    button("Previous", turn(-1), { disabled: choices.offset === 0 }),
    button("Next", turn(1), { disabled: !page.more }),
    h("span", { class: "muted" }, `rows ${choices.offset + 1} to ${choices.offset + rows.length}`),
  );
  return [rows.length ? table(width ? header : ["token"], rows) : muted("Empty."), (page.more || choices.offset > 0) && pager];
}

/** @type {Panel} */
export async function inbox({ net, status }) {
  const waiting = net.transitions.filter((own) => !own.automatic && !own.task && own.permitted && status.enabled.some((enabled) => enabled.transition === own.name));
  const sections = await Promise.all(
    waiting.map(async (own) => [h("h2", {}, own.name), own.description && muted(own.description), ...(await forms(own, 10, net))]),
  );
  const [errors, incidents] = [status.errors, status.incidents.slice(0, PAGE)].map((all) =>
    all.map((own) => h("p", { class: "is-rollback" }, `${own.transition}(${pairs(own.binding)}): ${own.message}`)));
  const cells = status.bad_cells.map((message) => h("p", { class: "is-rollback" }, message));
  const parked = status.parked.slice(0, PAGE).map(({ transition, binding, violation }) => {
    const cause = violation ? `rolled back: violates ${violation.constraint}` : "it changes nothing";
    return h("p", { class: violation ? "is-rollback" : "muted" }, `${transition}(${pairs(binding)}): ${cause}`);
  });
  return [
    ...(status.alerts.length ? [h("h2", {}, "Alerts"), ...status.alerts.map((name) => h("p", { class: "is-rollback" }, name))] : []),
    ...(incidents.length ? [h("h2", {}, "Incidents"), ...incidents] : []),
    ...(errors.length ? [h("h2", {}, "Set aside"), ...errors] : []),
    ...(cells.length ? [h("h2", {}, "Cells of the wrong type"), ...cells] : []),
    ...(parked.length ? [h("h2", {}, "Parked"), ...parked] : []),
    ...sections.flat(),
    !waiting.length && muted("Nothing waits for a person. Choose a transition in the drawing to fire it by hand."),
  ];
}

/** @param {Place} place @param {Context} context */
async function placeDetails(place, context) {
  return [
    h("h2", {}, `${place.name}: ${place.kind} place`),
    place.description && h("p", {}, place.description),
    muted(place.color.map((column) => `${column.name}: ${column.type}`).join(", ") || "Plain tokens."),
    ...(await paged(`places/${encodeURIComponent(place.name)}`, context)),
    ...(place.formula ? [h("h2", {}, "Query"), h("pre", { class: "wrap" }, place.formula), h("h2", {}, "SQL"), h("pre", { tabindex: "0" }, place.sql)] : []),
  ];
}

/** @param {Transition} own @param {Context} context */
async function transitionDetails(own, { net }) {
  /** @param {"in" | "read" | "inhibit" | "reset" | "out" | "rollback"} key */
  const arcs = (key) => [key, own[key].map((arc) => `${arc.place} ${arc.inscription}`).join("; ")];
  const facts = [
    arcs("in"), arcs("read"), arcs("inhibit"), ["guard", own.guard], ["fresh", own.fresh.map((variable) => variable.name).join(", ")],
    ["action", own.action], arcs("reset"), arcs("out"), arcs("rollback"), ["delay", own.delay],
    ["priority", own.priority ? String(own.priority) : ""],
  ];
  const bindings = await forms(own, 50, net);
  /** @type {{reasons: {message: string}[]}} */
  const why = bindings.length ? { reasons: [] } : await get("why", { transition: own.name });
  return [
    h("h2", {}, `${own.name}: ${own.task ? "task, which workers fire" : "transition"}`),
    own.description && h("p", {}, own.description),
    h("dl", {}, ...facts.filter(([, text]) => text).flatMap(([key, text]) => [h("dt", {}, key), h("dd", {}, text)])),
    h("h2", {}, bindings.length ? "Bindings" : "Not enabled"),
    ...bindings,
    ...why.reasons.map((reason) => h("p", {}, reason.message)),
  ];
}

/** @type {Panel} */
export async function details(context) {
  const { net, choices: { selected } } = context;
  const place = selected?.kind === "place" && net.places.find((own) => own.name === selected.name);
  const transition = selected?.kind === "transition" && net.transitions.find((own) => own.name === selected.name);
  if (place) return placeDetails(place, context);
  if (transition) return transitionDetails(transition, context);
  return [net.description && h("p", {}, net.description), muted("Choose a place or a transition in the drawing.")];
}

/** @type {Panel} */
export async function journal({ choices, choose }) {
  /** @type {Firing[]} */
  const entries = await get("log", { limit: PAGE, before: choices.before, value: choices.value || undefined });
  const filter = h("input", {
    type: "search", "data-key": "value", value: choices.value, "aria-label": "Filter by a value", placeholder: "Filter by a value, such as 17",
    size: "28", input: () => choose({ value: filter.value, before: undefined }),
  });
  /** @param {Firing} entry */
  const item = (entry) => h(
    "li",
    {},
    h("div", { class: "muted" }, `${entry.seq} · ${entry.at.slice(0, 19).replace("T", " ")} UTC · `, h("span", { class: `is-${entry.outcome}` }, entry.outcome)),
    h("code", {}, sentence(entry)),
  );
  return [
    h(
      "div",
      { class: "row" },
      filter,
      button("Newest", () => choose({ before: undefined }), { disabled: choices.before === undefined }),
      button("Older", () => choose({ before: entries[0].seq }), { disabled: entries.length < PAGE }),
    ),
    entries.length ? h("ol", { class: "entries" }, ...entries.map(item).reverse()) : muted("No firing."),
  ];
}

/** @type {Panel} */
export async function tables(context) {
  const names = context.net.tables.map((own) => own.name);
  if (!names.length) return [muted("The database has no tables of its own.")];
  const name = names.includes(context.choices.table) ? context.choices.table : names[0];
  const picker = h(
    "select",
    { "data-key": "table", "aria-label": "Table", change: () => context.choose({ table: picker.value, offset: 0 }) },
    ...names.map((own) => h("option", { value: own, selected: own === name }, own)),
  );
  return [h("div", { class: "row" }, picker), ...(await paged(`tables/${encodeURIComponent(name)}`, context))];
}

/** @type {Panel} */
export async function timers({ status }) {
  const rows = status.timers.map((timer) => [`${Math.ceil(timer.in_seconds)} s`, timer.place, pairs(timer.token) || "●"]);
  const total = Object.values(status.places).reduce((sum, place) => sum + place.delayed, 0);
  return rows.length ? [table(["due in", "place", "token"], rows), total > rows.length && muted(`These are the next of ${total}.`)] : [muted("No timer is pending.")];
}
