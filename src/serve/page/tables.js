// Rows and tokens, a page at a time, and the timers.

import { adjust, go } from "./address.js";
import { get } from "./api.js";
import { shown, time } from "./values.js";
import { h } from "./vendor/preact.js";
import { PAGE, muted, offset, pager, picker, row, searchBox, table, timerTable } from "./widgets.js";

/**
 * @import {Rows, Typed, Value} from "./api.js"
 * @import {Context, Part, View} from "./panel.js"
 */

/** @param {string} path @param {Typed[]} columns @param {Context} context @returns {Promise<Part>} */
export async function rows(path, columns, { net, address: { sort, search } }) {
  /** @type {Rows} */
  const page = await get(path, { offset: offset(), limit: PAGE, sort, search });
  const due = (/** @type {Value[]} */ cells) => page.columns.length > columns.length && cells[columns.length];
  const hasTimers = page.rows.some(due);
  const title = (/** @type {Typed} */ { name }) => {
    const [arrow, next] = sort === name ? [" ▲", `-${name}`] : [sort === `-${name}` ? " ▼" : "", name];
    return h("button", { type: "button", class: "sort", title: "Sort", onClick: () => adjust({ sort: next, offset: "" }) }, name + arrow);
  };
  const header = [...(columns.length ? columns.map(title) : ["token"]), ...(hasTimers ? ["delayed until"] : [])];
  const cells = (/** @type {Value[]} */ values) => [
    ...(columns.length ? columns.map((column, at) => shown(net, values[at], column)) : ["●"]),
    ...(hasTimers ? [due(values) && time(String(due(values)))] : []),
  ];
  const view = () => [pager(page.rows.length, page.more), page.rows.length ? table(header, page.rows.map(cells)) : muted(search ? "Nothing matches." : "Empty.")];
  return { id: "rows", data: page, view };
}

/** @type {View} */
export async function tables(context) {
  const all = context.net.tables;
  const chosen = all.find(({ name }) => name === context.address.table) ?? all[0];
  if (!chosen) return { parts: [{ id: "none", view: () => muted("The database has no tables of its own.") }] };
  const tools = () => row(picker("Table", all.map(({ name }) => [name, name]), chosen.name, (name) => go({ view: "Tables", table: name })), searchBox("Search the table"));
  return { parts: [{ id: "tools", view: tools }, await rows(`tables/${encodeURIComponent(chosen.name)}`, chosen.columns, context)] };
}

/** @type {View} */
export async function timers({ net, status }) {
  const total = Object.values(status.places).reduce((sum, place) => sum + place.delayed, 0);
  const view = () => [
    status.timers.length ? timerTable(net, status.timers) : muted("No timer is pending."),
    total > status.timers.length && muted(`These are the next of ${total.toLocaleString("en")}.`),
  ];
  return { parts: [{ id: "timers", data: status.timers.map((timer) => timer.at), view }] };
}
