// Values as people read them. Text only ever becomes text nodes, never markup.

import { href } from "./address.js";
import { h } from "./vendor/preact.js";

/**
 * @import {Binding, Fired, Net, Typed, Value} from "./api.js"
 * @import {ComponentChildren} from "./vendor/preact.js"
 */

const LONG_TEXT = 80;
/** An amount or a time names no case. */
const IDENTIFYING = ["int", "string", "uuid"];
const DAY = 86400;
/** @type {[Intl.RelativeTimeFormatUnit, number][]} */
const UNITS = [["year", 365 * DAY], ["month", 30 * DAY], ["day", DAY], ["hour", 3600], ["minute", 60]];

const relative = new Intl.RelativeTimeFormat("en", { numeric: "auto" });
const clock = new Intl.DateTimeFormat(undefined, { timeStyle: "medium" });
const calendar = new Intl.DateTimeFormat(undefined, { dateStyle: "medium" });

/** @param {number} number @param {string} noun */
export function counted(number, noun) {
  return `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;
}

/** @param {string} text @param {number} length */
export function cut(text, length) {
  const letters = [...text.slice(0, 2 * length + 2)];
  return letters.length > length ? `${letters.slice(0, length - 1).join("")}…` : text;
}

/** @param {Binding} binding */
export function pairs(binding) {
  const shown = Object.entries(binding).map(([name, value]) => `${name}=${typeof value === "string" ? `'${cut(value, LONG_TEXT)}'` : String(value)}`);
  return shown.join(", ");
}

/** @param {Fired} firing */
export function cause({ violation }) {
  const witness = violation && pairs(violation.witness);
  return violation ? `violates ${violation.constraint}${witness ? ` (${witness})` : ""}` : "";
}

/** @param {Fired} firing */
export function sentence(firing) {
  return `${firing.transition}(${pairs(firing.binding)}) ${cause(firing)}`.trim();
}

/** "today, 14:05:09", in the reader's zone. @param {string} iso */
export function time(iso) {
  const at = new Date(iso);
  if (Number.isNaN(at.getTime())) return iso;
  const days = Math.round((new Date(at).setHours(0, 0, 0, 0) - new Date().setHours(0, 0, 0, 0)) / (1000 * DAY));
  const day = Math.abs(days) <= 1 ? relative.format(days, "day") : calendar.format(at);
  return h("time", { dateTime: iso, title: iso }, `${day}, ${clock.format(at)}`);
}

/** "in 3 days". @param {number} seconds */
export function fromNow(seconds) {
  const [unit, size] = UNITS.find(([, length]) => seconds >= 2 * length) ?? ["second", 1];
  return relative.format(Math.round(seconds / size), unit);
}

/** @param {Net} net */
export function caseTypes(net) {
  return net.types.filter((type) => IDENTIFYING.includes(type.base)).map((type) => type.name);
}

/** @param {string} words */
export function text(words) {
  const short = cut(words, LONG_TEXT);
  return short === words ? words : h("details", { class: "long" }, h("summary", null, short), h("div", { tabIndex: 0 }, words));
}

/** @param {Net} net @param {Value} value @param {Typed | undefined} column @returns {ComponentChildren} */
export function shown(net, value, column) {
  if (value === null || value === "") return h("span", { class: "nothing" }, value === null ? "null" : "empty");
  const words = String(value);
  if (column && caseTypes(net).includes(column.type)) {
    return h("a", { href: href({ view: "Case", type: column.type, value: words }), title: `All about this ${column.type}` }, cut(words, LONG_TEXT));
  }
  if (column?.base === "date" && /^\d{4}-\d\d-\d\d$/.test(words)) return h("time", { dateTime: words }, calendar.format(new Date(`${words}T12:00`)));
  return column?.base === "time" ? time(words) : text(words);
}

/** @param {Net} net @param {Binding} binding @param {Typed[]} columns */
export function fields(net, binding, columns) {
  const field = (/** @type {[string, Value]} */ [name, value]) =>
    h("div", { class: "field" }, h("span", { class: "muted" }, `${name} `), shown(net, value, columns.find((column) => column.name === name)));
  return h("div", { class: "fields" }, Object.entries(binding).map(field));
}

/** A task's step, such as `charge.claim`, counts as the task. @param {Net} net @param {string} name */
export function transitionOf(net, name) {
  const named = (/** @type {string} */ wanted) => net.transitions.find((transition) => transition.name === wanted);
  return named(name) ?? named(name.slice(0, name.lastIndexOf(".")));
}

/** @param {Net} net @param {string} name @returns {Typed[]} */
export function variablesOf(net, name) {
  const transition = transitionOf(net, name);
  return transition ? [...transition.inputs, ...transition.fresh, ...transition.externals] : [];
}

/** @param {Net} net @param {string} name @returns {Typed[]} */
export function colorOf(net, name) {
  return net.places.find((place) => place.name === name)?.color ?? variablesOf(net, name);
}
