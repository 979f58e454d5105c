// What an operator has to look after: alerts, incidents, and bindings that are parked or set aside.

import { post } from "./api.js";
import { announce, attempt, page } from "./notice.js";
import { cause, counted, fields, pairs, text, transitionOf, variablesOf } from "./values.js";
import { h } from "./vendor/preact.js";
import { PAGE, button, muted, nodeLink, offset, pager } from "./widgets.js";

/**
 * @import {Enabled, Net, Status} from "./api.js"
 * @import {Item, Standing, View} from "./panel.js"
 * @typedef {Enabled & {kind: string, reason: string}} Stuck
 */

/** @param {Status} status */
export function problemCount({ alerts, bad_cells, errors, parked, tasks }) {
  const incidents = Object.values(tasks).reduce((all, jobs) => all + jobs.incidents, 0);
  return alerts.length + bad_cells.length + errors.length + parked.length + incidents;
}

/** @param {Enabled} stuck */
async function retry({ transition, binding }) {
  const done = await attempt(/** @type {Promise<{incidents: number, woken: number}>} */ (post("retry", { transition, binding })));
  if (done) announce("commit", done.incidents + done.woken ? `retried ${transition}(${pairs(binding)})` : "Someone else was faster: there is nothing to retry.");
  page.reload();
}

/** @param {Net} net @param {Stuck} stuck @returns {Item} */
export function stuckItem(net, stuck) {
  const { kind, transition, binding, reason } = stuck;
  const declared = transitionOf(net, transition);
  const inputs = Object.fromEntries(Object.entries(binding).filter(([name]) => declared?.inputs.some((input) => input.name === name)));
  const view = (/** @type {Standing} */ standing) => h(
    "form",
    { class: `card ${standing}`, "aria-label": `${kind}: ${transition}(${pairs(binding)})` },
    h("div", { class: "spread" }, nodeLink("transition", declared?.name ?? "", transition), h("span", { class: "muted" }, kind)),
    fields(net, binding, variablesOf(net, transition)),
    h("div", { class: "is-bad" }, text(reason)),
    !net.read_only && declared?.permitted && h("div", { class: "actions" }, button("Retry", () => retry({ transition, binding: inputs })), h("span", { class: "note" }, standing === "gone" && "No longer in this list.")),
  );
  return { id: JSON.stringify([kind, transition, binding, "key" in stuck && stuck.key]), view };
}

/** @type {View} */
export async function problems({ net, status }) {
  /** @type {Stuck[]} */
  const stuck = [
    ...status.incidents.map((job) => ({ ...job, kind: "Incident", reason: `Try ${job.attempt} failed: ${job.message}` })),
    ...status.errors.map((error) => ({ ...error, kind: "Set aside", reason: error.message })),
    ...status.parked.map((parked) => ({ ...parked, kind: "Parked", reason: parked.violation ? `It rolls back: ${cause(parked)}` : "It changes nothing." })),
  ];
  const alert = (/** @type {string} */ name) =>
    h("div", { class: "card" }, h("strong", { class: "is-bad" }, `Alert: ${name}`), h("p", null, net.alert_causes[name]?.description), h("code", null, net.alert_causes[name]?.formula));
  const notes = () => [status.alerts.map(alert), status.bad_cells.map((message) => h("div", { class: "card is-bad" }, message))];
  const [shown, total] = [stuck.slice(offset(), offset() + PAGE), problemCount(status) - status.alerts.length - status.bad_cells.length];
  const pages = () => (problemCount(status) ? pager(shown.length, stuck.length > offset() + PAGE, counted(total, "binding")) : muted("No alert, no incident, and nothing is parked."));
  return {
    parts: [
      { id: "alerts", data: [status.alerts, status.bad_cells], view: notes },
      { id: "pages", data: total, view: pages },
      { id: "stuck", items: shown.map((one) => stuckItem(net, one)) },
    ],
  };
}
