// All about one value of a named type.

import { adjust, current, refine } from "./address.js";
import { get } from "./api.js";
import { forms } from "./forms.js";
import { explain } from "./notice.js";
import { stuckItem } from "./problems.js";
import { caseTypes, fields, text, time, transitionOf, variablesOf } from "./values.js";
import { h } from "./vendor/preact.js";
import { PAGE, muted, nodeLink, picker, row, rowList, table, timeline, timerTable, token, valueOf } from "./widgets.js";

/**
 * @import {Case, Job, Net} from "./api.js"
 * @import {Part, View} from "./panel.js"
 * @import {ComponentChildren} from "./vendor/preact.js"
 */

const MOST_FIRINGS = 200;

/** @param {string} title @param {object} data @param {() => ComponentChildren} view @returns {Part} */
function section(title, data, view) {
  return { id: title, data, view: () => Object.keys(data).length > 0 && [h("h2", null, title), view()] };
}

/** @param {Net} net @param {Job} job */
function jobCells(net, job) {
  const state = [`${job.state}, try ${job.attempt}`, job.worker && ` by ${job.worker}`, job.until && [" until ", time(job.until)]];
  return [nodeLink("transition", job.transition), fields(net, job.binding, variablesOf(net, job.transition)), [state, job.message && h("div", { class: "is-bad" }, text(job.message))]];
}

/** @param {Net} net @param {Case} found @returns {Part[]} */
function partsOf(net, found) {
  const forPeople = found.enabled.filter(({ transition }) => {
    const declared = transitionOf(net, transition);
    return declared?.permitted && !declared.automatic && !declared.task;
  });
  const incidents = found.jobs.filter((job) => job.state === "incident").map((job) => stuckItem(net, { ...job, kind: "Incident", reason: job.message ?? "" }));
  const tokens = Object.entries(found.tokens).map(([place, all]) => [nodeLink("place", place), all.slice(0, PAGE).map((values) => token(net, place, values))]);
  const rows = Object.fromEntries(Object.entries(found.rows).map(([name, all]) => [name, all.slice(0, PAGE)]));
  const isCut = found.more || [found.tokens, found.rows, { forPeople }].flatMap(Object.values).some((all) => all.length > PAGE);
  return [
    section("Tokens", found.tokens, () => table(["place", "token"], tokens)),
    { id: "forms", items: [...incidents, ...forms(net, forPeople.slice(0, PAGE))] },
    section("Timers", found.timers.map((timer) => timer.at), () => timerTable(net, found.timers)),
    section("Jobs", found.jobs, () => table(["task", "job", "state"], found.jobs.slice(0, PAGE).map((job) => jobCells(net, job)))),
    section("Rows", rows, () => rowList(net, rows)),
    { id: "timeline", data: found.history.at(-1)?.seq, view: () => [h("h2", null, "Timeline"), timeline(net, found.history), isCut && muted("Long lists are cut here.")] },
  ];
}

/** @type {View} */
export async function oneCase({ net, address }) {
  const types = caseTypes(net);
  const type = address.type ?? types[0];
  if (!type) return { parts: [{ id: "none", view: () => muted("A case is a value of a named type, such as an order. This net has none under [types].") }] };
  const onInput = (/** @type {Event} */ event) => refine({ type, value: valueOf(event) || undefined });
  const tools = () => row(
    picker("Type", types.map((name) => [name, name]), type, (name) => adjust({ type: name, value: undefined })),
    h("input", { type: "search", class: "grow", "aria-label": `Which ${type}`, placeholder: `Which ${type}?`, value: current().value ?? "", onInput }),
  );
  const head = { id: "tools", view: tools };
  if (address.value === undefined) return { parts: [head, { id: "hint", view: () => muted("Give a value, or follow the link of one in any other view.") }] };
  try {
    /** @type {Case} */
    const found = await get("case", { [type]: address.value, ...(type !== "last" && { last: MOST_FIRINGS }) });
    return { parts: [head, ...partsOf(net, found)], spotlight: found };
  } catch (error) {
    return { parts: [head, { id: "hint", view: () => h("p", { class: "is-bad" }, explain(error)) }] };
  }
}
