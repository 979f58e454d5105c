// The form that fires one binding, once.

import { Refusal, post } from "./api.js";
import { announce, explain, page } from "./notice.js";
import { showLatest } from "./panel.js";
import { cause, fields, pairs, sentence } from "./values.js";
import { h } from "./vendor/preact.js";
import { nodeLink, rowList, valueOf } from "./widgets.js";

/**
 * @import {Binding, External, Firing, Net, Transition, Waiting} from "./api.js"
 * @import {Item, Standing} from "./panel.js"
 * @typedef {{key: string, isInDoubt?: boolean, texts: Record<string, string>, nulls: Record<string, boolean>}} Draft
 *   The key goes with each try, so that the server fires at most once. It is in doubt until an answer has come.
 * @typedef {{kind: string, note: string, field?: string, until?: number}} Outcome
 */

/** A second submit within so many milliseconds is the rest of a double click. */
const PAUSE = 600;
const MOST_DRAFTS = 200;
const NOTES = { current: "", changed: "Its rows have changed.", gone: "No longer in this list." };

/** @type {Record<string, {type?: string, inputMode?: string, step?: string, placeholder?: string} | undefined>} */
const INPUTS = {
  // An input of the type `number` would drop what it cannot read, and make 1250 of 12,50.
  int: { placeholder: "a whole number" },
  real: { placeholder: "such as 12.5" },
  decimal: { placeholder: "such as 12.50" },
  time: { type: "datetime-local", step: "1" },
  date: { type: "date" },
  uuid: { placeholder: "32 hexadecimal digits" },
};

/** They outlast a change of view, a lost connection and a reload. @type {Map<string, Draft>} */
const drafts = new Map(JSON.parse(sessionStorage.getItem("drafts") ?? "[]"));
/** @type {Map<string, Outcome>} */
const outcomes = new Map();

function save() {
  try {
    sessionStorage.setItem("drafts", JSON.stringify([...drafts].slice(-MOST_DRAFTS)));
  } catch {
    // The storage is full. The drafts last as long as the page.
  }
}

function newKey() {
  return crypto.getRandomValues(new Uint32Array(4)).join("-");
}

/** @param {string} id @param {(draft: Draft) => void} [change] */
function edit(id, change) {
  const draft = drafts.get(id) ?? { key: newKey(), texts: {}, nulls: {} };
  change?.(draft);
  drafts.set(id, draft);
  save();
  return draft;
}

/** @param {string} id @param {External} external */
function input(id, { name, type, base, values, range, nullable, optional, description }) {
  const draft = drafts.get(id);
  const onInput = (/** @type {Event} */ event) => edit(id, (edited) => (edited.texts[name] = valueOf(event)));
  const shared = {
    name, title: description ?? undefined, value: draft?.texts[name] ?? "", onInput, disabled: draft?.nulls[name] ?? false,
    required: !optional && (base !== "string" || Boolean(values)), "aria-invalid": outcomes.get(id)?.field === `binding.${name}`,
  };
  const choices = values && [h("option", { value: "" }, optional ? "(not given)" : "choose…"), values.map((value, at) => h("option", { value: String(at) }, String(value)))];
  const bounds = range && { placeholder: range.map(String).join(" to ") };
  const control = h(choices ? "select" : "input", { ...shared, ...(choices ? {} : { autocomplete: "off", ...INPUTS[base], ...bounds }) }, choices);
  const toggle = () => {
    edit(id, (edited) => (edited.nulls[name] = !edited.nulls[name]));
    page.repaint();
  };
  return [
    h("label", null, `${name}: ${type}`, control),
    nullable && !optional && h("label", { class: "tick" }, h("input", { type: "checkbox", checked: shared.disabled, onChange: toggle }), `no ${name}`),
  ];
}

/** What was chosen goes as a value, and what was typed as text, for the server to read. @param {External[]} asked @param {Draft} draft */
function answers(asked, draft) {
  const [chosen, typed] = [/** @type {Binding} */ ({}), /** @type {Record<string, string>} */ ({})];
  for (const { name, base, values, optional } of asked) {
    const text = draft.texts[name] ?? "";
    if (draft.nulls[name] || (optional && text === "")) chosen[name] = null;
    else if (values) chosen[name] = values[Number(text)];
    // The person means the time on their own clock.
    else typed[name] = base === "time" && Date.parse(text) ? new Date(text).toISOString() : text;
  }
  return { chosen, typed };
}

/** @param {unknown} error */
function refusalNote(error) {
  if (!(error instanceof Refusal)) return `${explain(error)} Fire again: it will not happen twice.`;
  if (error.field === "key") return "Your first try did arrive, with the values that it had. Firing again makes a second firing.";
  return error.status === 409 && !error.field ? `Not fired. Someone else was faster, or things have changed: ${error.message}` : error.message;
}

/** @param {string} id @param {Waiting} waiting @param {External[]} asked */
async function fire(id, { transition, binding }, asked) {
  const last = outcomes.get(id);
  if (last?.kind === "sending" || Date.now() < (last?.until ?? 0)) return;
  const [wasInDoubt, draft] = [drafts.get(id)?.isInDoubt, edit(id, (edited) => (edited.isInDoubt = true))];
  const { chosen, typed } = answers(asked, draft);
  const content = () => JSON.stringify([draft.texts, draft.nulls]);
  const [sent, renew] = [content(), () => edit(id, (edited) => Object.assign(edited, { key: newKey(), isInDoubt: false }))];
  outcomes.set(id, { kind: "sending", note: "Sending…" });
  page.repaint();
  try {
    /** @type {Firing} */
    const firing = await post("fire", { transition, binding: { ...binding, ...chosen }, typed, key: draft.key });
    renew();
    // After a rollback the values stay, to be mended. So does what was typed meanwhile.
    if (!firing.violation && content() === sent) drafts.delete(id);
    save();
    const done = wasInDoubt ? `Done once, as #${firing.seq} of ${new Date(firing.at).toLocaleString()}.` : `Done, as #${firing.seq}.`;
    outcomes.set(id, { kind: firing.outcome, note: firing.violation ? `Rolled back: ${cause(firing)}` : done, until: Date.now() + PAUSE });
    announce(firing.outcome, `${firing.outcome}: ${sentence(firing)}`);
  } catch (error) {
    const refusal = error instanceof Refusal ? error : null;
    if (refusal?.field === "key") renew();
    const note = refusalNote(error);
    outcomes.set(id, { kind: "failed", note, field: refusal?.field, until: refusal?.field === "key" ? Date.now() + PAUSE : 0 });
    if (refusal && !wasInDoubt) edit(id, (edited) => (edited.isInDoubt = false));
    announce("failed", note);
  }
  page.reload();
}

/** @param {Net} net @param {Transition} transition @param {Waiting} waiting @param {string} id @param {Standing} standing */
function form(net, transition, waiting, id, standing) {
  const mayFire = !net.read_only && transition.permitted && !transition.task;
  const asked = transition.externals.filter((external) => net.user === null || external.name !== transition.identity);
  const outcome = outcomes.get(id);
  const note = outcome?.note ?? NOTES[standing];
  const onSubmit = (/** @type {Event} */ event) => {
    event.preventDefault();
    if (standing === "changed" && outcome?.kind !== "warned") {
      outcomes.set(id, { kind: "warned", note: "Not fired: its rows have changed. Look again.", until: Date.now() + PAUSE });
      showLatest();
      announce("failed", "Not fired: the rows that it is about have changed, and are shown now.");
    } else if (standing !== "gone" || outcome?.kind !== "commit") {
      fire(id, waiting, asked);
    }
  };
  const onKeyDown = (/** @type {KeyboardEvent} */ event) => event.key === "Enter" && event.repeat && event.preventDefault();
  const onClick = (/** @type {MouseEvent} */ event) => event.detail > 1 && event.preventDefault();
  return h(
    "form",
    { class: `card ${standing}`, "aria-label": `${transition.name}(${pairs(waiting.binding)})`, onSubmit, onKeyDown },
    h("div", { class: "spread" }, nodeLink("transition", transition.name), transition.description && h("span", { class: "muted" }, transition.description)),
    fields(net, waiting.binding, transition.inputs),
    rowList(net, waiting.rows ?? {}),
    mayFire && h("div", { class: "inputs" }, asked.map((external) => input(id, external))),
    mayFire && h("div", { class: "actions" }, h("button", { class: "primary", onClick }, "Fire"), h("span", { class: `note ${outcome?.kind ?? ""}`, title: note }, note)),
  );
}

/** @param {Net} net @param {Waiting[]} all @returns {Item[]} */
export function forms(net, all) {
  return all.flatMap((waiting) => {
    const [transition, id] = [net.transitions.find(({ name }) => name === waiting.transition), JSON.stringify([net.name, net.user, waiting.transition, waiting.binding])];
    return transition ? [{ id, data: waiting.rows, view: (/** @type {Standing} */ standing) => form(net, transition, waiting, id, standing) }] : [];
  });
}

/** A note is about one form while it is shown. @param {(id: string) => boolean} isShown */
export function forgetOutcomes(isShown) {
  for (const [id, { kind, until }] of outcomes) if (kind !== "sending" && Date.now() > (until ?? 0) && !isShown(id)) outcomes.delete(id);
}
