// The sandbox's controls, and the view that verifies and steps through counterexamples.

import { post } from "./api.js";
import { announce, attempt, notice, page } from "./notice.js";
import { pairs, sentence } from "./values.js";
import { h } from "./vendor/preact.js";
import { button, muted, row, table } from "./widgets.js";

/**
 * @import {Binding, Fired, Firing} from "./api.js"
 * @import {View} from "./panel.js"
 * @typedef {Fired & {added: string[], removed: string[]}} Step
 * @typedef {{title: string, trace: Step[], loop_from?: number | null}} Trace
 * @typedef {{verdict: string, faults: {message: string}[], reasons: string[], assumptions: string[]}} Soundness
 * @typedef {{
 *   states: number, edges: number, deadlocks: number, complete: boolean, reasons: string[], notes: string[],
 *   deadlock_trace: Step[] | null, rollbacks: Record<string, string>, conflicts: string[][] | null, soundness?: Soundness,
 *   rollback_witnesses: {transition: string, constraint: string, trace: Step[]}[],
 *   properties: Record<string, {formula: string, verdict: string, trace: Step[], loop_from: number | null, values: Binding}>,
 * }} Report
 */

/** @type {{report: Report | null, shown: Trace | null, position: number, searching: boolean, play: object | null}} */
const state = { report: null, shown: null, position: 0, searching: false, play: null };

/** A report is void once the net has been saved again. */
export function forgetReport() {
  Object.assign(state, { report: null, shown: null });
}

/** @param {string} command */
async function send(command) {
  const answer = await attempt(/** @type {Promise<Partial<Firing>>} */ (post(`sandbox/${command}`)));
  state.shown = null;
  notice.fired = answer?.transition ?? "";
  page.reload();
  return answer;
}

async function togglePlay() {
  const mine = (state.play = state.play ? null : {});
  page.repaint();
  while (mine && state.play === mine) {
    if (!(await send("step"))) state.play = null;
    await new Promise((resume) => setTimeout(resume, 500));
  }
}

export function controls() {
  const command = (/** @type {string} */ label) => button(label, () => {
    state.play = null;
    send(label.toLowerCase());
  });
  const play = h("button", { type: "button", "aria-pressed": Boolean(state.play), onClick: togglePlay }, "Auto-play");
  return h("div", { id: "sandbox", role: "toolbar", "aria-label": "Sandbox" }, command("Step"), play, command("Undo"), command("Reset"));
}

/** @param {Trace} shown @param {number} position */
async function goTo(shown, position) {
  Object.assign(state, { shown, position, play: null });
  const trace = shown.trace.slice(0, position);
  const last = trace.at(-1);
  if ((await attempt(post("sandbox/play", { trace }))) && last) announce(last.outcome, `${last.outcome}: ${sentence(last)}`);
  notice.fired = last?.transition ?? "";
  page.reload();
}

/** @param {Trace} shown */
function stepper(shown) {
  const steps = shown.trace.map((step, at) => h(
    "li",
    { "aria-current": at + 1 === state.position ? "step" : undefined },
    shown.loop_from === at && h("strong", null, "From here on it repeats. "),
    h("code", { class: step.violation ? "is-bad" : "" }, `${at + 1}. ${sentence(step)}`),
    h("div", { class: "muted" }, [...step.removed.map((fact) => `− ${fact}`), ...step.added.map((fact) => `+ ${fact}`)].join("  ")),
  ));
  return [
    h("h2", null, shown.title),
    row(
      button("Back", () => goTo(shown, state.position - 1), state.position === 0),
      button("Forward", () => goTo(shown, state.position + 1), state.position === steps.length),
      h("span", { class: "muted" }, `step ${state.position} of ${steps.length}`),
    ),
    h("ol", { class: "entries" }, steps),
  ];
}

/** @param {Soundness} found */
function soundness({ verdict, faults, reasons, assumptions }) {
  const emphasised = (/** @type {string} */ words) => words.split("*").map((piece, at) => (at % 2 ? h("em", null, piece) : piece));
  const notes = [...assumptions.map((words) => `Assumed: ${words}`), ...(verdict === "unknown" ? reasons : [])];
  return [h("h2", null, `Soundness: ${verdict}`), faults.map(({ message }) => h("p", { class: "is-bad" }, emphasised(message))), notes.map(muted)];
}

/** @param {Report} report */
function findings(report) {
  if (report.soundness) return soundness(report.soundness);
  const show = (/** @type {Trace} */ shown) => button("Show", () => goTo(shown, 0));
  const properties = Object.entries(report.properties).map(([name, { formula, verdict, values, ...path }]) => [
    h("span", { title: formula }, name),
    h("span", { class: { holds: "is-good", fails: "is-bad" }[verdict] }, verdict),
    verdict === "fails" && show({ title: `${name} fails${pairs(values) && ` for ${pairs(values)}`}`, ...path }),
  ]);
  const rollbacks = Object.entries(report.rollbacks).map(([name, kind]) => {
    const witness = report.rollback_witnesses.find((one) => one.transition === name);
    return [name, kind, witness && show({ title: `${name} rolls back on ${witness.constraint}`, trace: witness.trace })];
  });
  return [
    h("h2", null, "Findings"),
    h("p", null, `${report.states} states, ${report.edges} edges, ${report.deadlocks} deadlocks `, report.deadlock_trace && show({ title: "A deadlock", trace: report.deadlock_trace })),
    !report.complete && h("p", { class: "is-bad" }, `Not complete: ${report.reasons.join("; ")}`),
    properties.length > 0 && table(["property", "verdict", "trace"], properties),
    table(["transition", "rolls back", "trace"], rollbacks),
    report.conflicts && h("p", null, `Conflicts: ${report.conflicts.map((pair) => pair.join(" with ")).join(", ") || "none"}`),
    report.notes.map(muted),
  ];
}

async function search() {
  Object.assign(state, { searching: true, shown: null });
  page.repaint();
  Object.assign(state, { report: await attempt(post("sandbox/verify")), searching: false });
  page.repaint();
}

/** @type {View} */
export async function verify() {
  const view = () => [
    row(button(state.searching ? "Verifying…" : "Verify the net", search, state.searching)),
    state.shown && stepper(state.shown),
    state.report ? findings(state.report) : muted("Explores every snapshot that the first one can reach."),
  ];
  return { parts: [{ id: "verify", view }] };
}
