// The firings so far.

import { adjust } from "./address.js";
import { get } from "./api.js";
import { PAGE, button, picker, row, searchBox, timeline } from "./widgets.js";

/**
 * @import {Firing} from "./api.js"
 * @import {View} from "./panel.js"
 */

/** @type {View} */
export async function journal({ net, address: { search, transition = "", sort = "", from } }) {
  const isOldestFirst = sort === "oldest";
  const range = isOldestFirst ? { after: from ?? 0 } : { before: from };
  /** @type {Firing[]} */
  const found = await get("log", { limit: PAGE + 1, value: search?.trim() || undefined, transition: transition || undefined, ...range });
  const entries = (isOldestFirst ? found : found.reverse()).slice(0, PAGE);
  const tools = () => [
    row(searchBox("A whole value, such as 17"), picker("Transition", [["", "Every transition"], ...net.transitions.map(({ name }) => /** @type {[string, string]} */ ([name, name]))], transition, (name) => adjust({ transition: name, from: "" }))),
    row(
      picker("Order", [["", "Newest first"], ["oldest", "Oldest first"]], sort, (order) => adjust({ sort: order, from: "" })),
      button("First page", () => adjust({ from: "" }), !from),
      button("Next", () => adjust({ from: String(entries.at(-1)?.seq) }), found.length <= PAGE),
    ),
  ];
  // One part, so that Next goes on from the last firing that is shown.
  return { parts: [{ id: "journal", data: entries.map((entry) => entry.seq), view: () => [tools(), timeline(net, entries)] }] };
}
