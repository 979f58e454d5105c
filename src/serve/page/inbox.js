// What waits for this person.

import { adjust } from "./address.js";
import { get } from "./api.js";
import { forms } from "./forms.js";
import { PAGE, muted, offset, pager, picker, row, searchBox } from "./widgets.js";

/**
 * @import {Inbox} from "./api.js"
 * @import {Context, Part, View} from "./panel.js"
 */

/** @param {{count: number, more: boolean}[]} totals */
function sum(totals) {
  const count = totals.reduce((all, total) => all + total.count, 0);
  return { count, words: `${count.toLocaleString("en")}${totals.some((total) => total.more) ? "+" : ""}` };
}

/** A page of forms, below its pager. @param {Context} context @returns {Promise<{found: Inbox, parts: Part[]}>} */
export async function waiting({ net, address: { transition, search } }) {
  /** @type {Inbox} */
  const found = await get("inbox", { transition, search, offset: offset(), limit: PAGE + 1 });
  const total = sum(Object.entries(found.totals).filter(([name]) => !transition || name === transition).map(([, count]) => count));
  const items = found.items.slice(0, PAGE);
  const pages = () => pager(items.length, found.items.length > PAGE, total.words);
  return { found, parts: [{ id: "pages", data: total, view: pages }, { id: "forms", items: forms(net, items) }] };
}

/** @type {View} */
export async function inbox(context) {
  const [{ found, parts }, { transition = "", search }] = [await waiting(context), context.address];
  /** @type {[string, string][]} */
  const options = Object.entries({ ...(transition && { [transition]: { count: 0, more: false } }), ...found.totals }).map(([name, total]) => [name, `${name} (${sum([total]).words})`]);
  options.unshift(["", `Everything (${sum(Object.values(found.totals)).words})`]);
  const tools = () => row(searchBox("Search the inbox"), picker("Kind of work", options, transition, (name) => adjust({ transition: name, offset: "" })));
  const who = context.net.user ?? "a person";
  const empty = () => !found.items.length && muted(search ? "Nothing matches." : `Nothing waits for ${who}.`);
  return { parts: [{ id: "tools", data: options, view: tools }, ...parts, { id: "empty", view: empty }] };
}
