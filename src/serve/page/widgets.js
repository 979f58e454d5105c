// The small parts that several views share.

import { adjust, current, href, refine } from "./address.js";
import { cause, colorOf, fields, fromNow, time, transitionOf, variablesOf } from "./values.js";
import { h } from "./vendor/preact.js";

/**
 * @import {Binding, Firing, Net, Timer} from "./api.js"
 * @import {ComponentChildren} from "./vendor/preact.js"
 */

export const PAGE = 20;
const TOLD = ["_attempt", "_worker", "_message"];

/** @param {string} id */
export function byId(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

/** @param {Event} event */
export function valueOf(event) {
  return /** @type {HTMLInputElement} */ (event.currentTarget).value;
}

/** @param {string} label @param {() => unknown} onClick @param {boolean} [disabled] */
export function button(label, onClick, disabled = false) {
  return h("button", { type: "button", disabled, onClick }, label);
}

/** @param {string} text */
export function muted(text) {
  return h("p", { class: "muted" }, text);
}

/** @param {ComponentChildren[]} children */
export function row(...children) {
  return h("div", { class: "row" }, ...children);
}

/** @param {ComponentChildren[]} header @param {ComponentChildren[][]} rows */
export function table(header, rows) {
  const head = h("tr", null, header.map((title) => h("th", { scope: "col" }, title)));
  const body = rows.map((cells) => h("tr", null, cells.map((cell) => h("td", null, cell))));
  return h("div", { class: "scroll", tabIndex: 0 }, h("table", null, h("thead", null, head), h("tbody", null, body)));
}

/** @param {string} label */
export function searchBox(label) {
  const onInput = (/** @type {Event} */ event) => refine({ search: valueOf(event), offset: "", from: "" });
  return h("input", { type: "search", class: "grow", "aria-label": label, placeholder: label, value: current().search ?? "", onInput });
}

/** @param {string} label @param {[value: string, words: string][]} options @param {string} chosen @param {(value: string) => void} choose */
export function picker(label, options, chosen, choose) {
  const onChange = (/** @type {Event} */ event) => choose(valueOf(event));
  return h("select", { "aria-label": label, value: chosen, onChange }, options.map(([value, words]) => h("option", { key: value, value }, words)));
}

export function offset() {
  return Math.max(0, Math.trunc(Number(current().offset)) || 0);
}

/** @param {number} count On this page. @param {boolean} hasMore @param {string} [total] */
export function pager(count, hasMore, total) {
  const first = offset();
  const turn = (/** @type {number} */ pages) => () => adjust({ offset: String(Math.max(0, first + pages * PAGE) || "") });
  const range = count ? `${(first + 1).toLocaleString("en")} to ${(first + count).toLocaleString("en")}` : "";
  return row(button("Previous", turn(-1), first === 0), button("Next", turn(1), !hasMore), h("span", { class: "muted" }, total && range ? `${range} of ${total}` : range));
}

/** @param {"place" | "transition"} kind @param {string} name @param {string} [words] */
export function nodeLink(kind, name, words = name) {
  return h("a", { class: "name", href: href({ view: "Details", [kind]: name }) }, words);
}

/** @param {Net} net @param {Firing[]} entries */
export function timeline(net, entries) {
  const item = (/** @type {Firing} */ entry) => {
    // Of a task's own variables, which start with an underscore, only a few say anything to a person.
    const binding = Object.fromEntries(Object.entries(entry.binding).filter(([name, value]) => !name.startsWith("_") || (value !== null && TOLD.includes(name))));
    return h(
      "li",
      { key: entry.seq },
      h("div", { class: "spread" }, nodeLink("transition", transitionOf(net, entry.transition)?.name ?? "", entry.transition), h("span", { class: "muted" }, entry.user && `${entry.user} · `, time(entry.at), ` · #${entry.seq}`)),
      fields(net, binding, variablesOf(net, entry.transition)),
      entry.violation && h("div", { class: "is-bad" }, `Rolled back: ${cause(entry)}`),
    );
  };
  return entries.length ? h("ol", { class: "entries" }, entries.map(item)) : muted("No firing.");
}

/** @param {Net} net @param {Timer[]} timers */
export function timerTable(net, timers) {
  const cells = (/** @type {Timer} */ timer) => [h("span", { title: timer.at }, fromNow(timer.in_seconds)), timer.place, token(net, timer.place, timer.token)];
  return table(["due", "place", "token"], timers.map(cells));
}

/** @param {Net} net @param {string} place @param {Binding} values */
export function token(net, place, values) {
  return Object.keys(values).length ? fields(net, values, colorOf(net, place)) : "●";
}

/** @param {Net} net @param {Record<string, Binding[]>} tables */
export function rowList(net, tables) {
  const each = Object.entries(tables).flatMap(([name, rows]) => {
    const columns = net.tables.find((declared) => declared.name === name)?.columns ?? [];
    return [h("dt", null, name), h("dd", null, rows.map((values) => fields(net, values, columns)))];
  });
  return each.length > 0 && h("dl", null, each);
}
