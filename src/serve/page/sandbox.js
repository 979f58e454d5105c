// The sandbox's controls, and the panel that verifies and steps through counterexamples.

import { post } from "./api.js";
import { button, byId, h, muted, pairs, table } from "./dom.js";
import { announce, attempt, sentence } from "./firing.js";

/**
 * @import {Binding, Fired, Firing} from "./api.js"
 * @import {Context, Panel} from "./panels.js"
 * @typedef {Fired & {added: string[], removed: string[]}} Step
 * @typedef {{title: string, trace: Step[], loop_from?: number | null}} Trace
 * @typedef {{
 *   states: number, edges: number, deadlocks: number, complete: boolean, reasons: string[], notes: string[],
 *   deadlock_trace: Step[] | null, rollbacks: Record<string, string>, conflicts: string[][],
 *   rollback_witnesses: {transition: string, constraint: string, trace: Step[]}[],
 *   properties: Record<string, {formula: string, verdict: string, trace: Step[], loop_from: number | null, values: Binding}>,
 * }} Report
 */

/** @type {{report: Report | null, shown: Trace | null, position: number, searching: boolean, playing: boolean}} */
const own = { report: null, shown: null, position: 0, searching: false, playing: false };

/** A report is void once the net has been saved again. */
export function forgetReport() {
  Object.assign(own, { report: null, shown: null });
}

/** @param {boolean} playing */
function setPlaying(playing) {
  own.playing = playing;
  byId("play").setAttribute("aria-pressed", String(playing));
}

/** @param {Context["choose"]} choose */
export function connectControls(choose) {
  /** @param {string} command */
  const send = async (command) => {
    const answer = await attempt(/** @type {Promise<Partial<Firing>>} */ (post(`sandbox/${command}`)));
    own.shown = null;
    choose({ fired: answer?.transition ?? null });
    return answer;
  };
  for (const command of ["step", "undo", "reset"]) {
    byId(command).addEventListener("click", () => {
      setPlaying(false);
      send(command);
    });
  }
  let turn = 0;
  byId("play").addEventListener("click", async () => {
    const mine = ++turn;
    setPlaying(!own.playing);
    while (own.playing && mine === turn) {
      if (!(await send("step"))) setPlaying(false);
      await new Promise((resume) => setTimeout(resume, 500));
    }
  });
}

/** @param {Trace} shown @param {number} position @param {Context} context */
async function goTo(shown, position, { choose }) {
  setPlaying(false);
  Object.assign(own, { shown, position });
  const trace = shown.trace.slice(0, position);
  const last = trace.at(-1);
  if ((await attempt(post("sandbox/play", { trace }))) && last) announce(last.outcome, `${last.outcome}: ${sentence(last)}`);
  choose({ fired: last?.transition ?? null });
}

/** @param {Trace} shown @param {Context} context */
function stepper(shown, context) {
  const steps = shown.trace.map((step, at) => h(
    "li",
    { "aria-current": at + 1 === own.position && "step" },
    shown.loop_from === at && h("strong", {}, "From here on it repeats. "),
    h("code", { class: step.violation ? "is-rollback" : false }, `${at + 1}. ${sentence(step)}`),
    h("div", { class: "muted" }, [...step.removed.map((fact) => `− ${fact}`), ...step.added.map((fact) => `+ ${fact}`)].join("  ")),
  ));
  return [
    h("h2", {}, shown.title),
    h(
      "div",
      { class: "row" },
      button("Back", () => goTo(shown, Math.max(own.position - 1, 0), context), { disabled: own.position === 0 }),
      button("Forward", () => goTo(shown, Math.min(own.position + 1, steps.length), context), { disabled: own.position === steps.length }),
      h("span", { class: "muted" }, `step ${own.position} of ${steps.length}`),
    ),
    h("ol", { class: "entries" }, ...steps),
  ];
}

/** @param {Report} report @param {Context} context */
function findings(report, context) {
  /** @param {Trace} shown */
  const show = (shown) => button("Show", () => goTo(shown, 0, context), { key: shown.title });
  const properties = Object.entries(report.properties).map(([name, { formula, verdict, values, ...path }]) => [
    h("span", { title: formula }, name),
    h("span", { class: `is-${verdict}` }, verdict),
    verdict === "fails" && show({ title: `${name} fails${pairs(values) && ` for ${pairs(values)}`}`, ...path }),
  ]);
  const rollbacks = Object.entries(report.rollbacks).map(([name, kind]) => {
    const witness = report.rollback_witnesses.find((one) => one.transition === name);
    return [name, kind, witness ? show({ title: `${name} rolls back on ${witness.constraint}`, trace: witness.trace }) : null];
  });
  return [
    h("h2", {}, "Findings"),
    h("p", {}, `${report.states} states, ${report.edges} edges, ${report.deadlocks} deadlocks `, report.deadlock_trace && show({ title: "A deadlock", trace: report.deadlock_trace })),
    !report.complete && h("p", { class: "is-fails" }, `Not complete: ${report.reasons.join("; ")}`),
    properties.length > 0 && table(["property", "verdict", "trace"], properties),
    table(["transition", "rolls back", "trace"], rollbacks),
    h("p", {}, `Conflicts: ${report.conflicts.map((pair) => pair.join(" with ")).join(", ") || "none"}`),
    ...report.notes.map(muted),
  ];
}

/** @type {Panel} */
export async function verify(context) {
  const search = async () => {
    Object.assign(own, { searching: true, shown: null });
    context.choose({});
    Object.assign(own, { report: await attempt(post("sandbox/verify")), searching: false });
    context.choose({});
  };
  return [
    h("div", { class: "row" }, button(own.searching ? "Verifying…" : "Verify the net", search, { key: "verify", disabled: own.searching })),
    ...(own.shown ? stepper(own.shown, context) : []),
    ...(own.report ? findings(own.report, context) : [muted("Explores every snapshot that the first one can reach.")]),
  ];
}
