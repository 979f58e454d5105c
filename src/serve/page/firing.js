// Forms that fire a binding, and the line that tells the outcome.

import { get, integer, post } from "./api.js";
import { byId, h, muted, pairs, plain } from "./dom.js";

/** @import {Binding, Enabled, External, Fired, Firing, Net, Transition, Value} from "./api.js" */

/** @param {Fired} firing */
export function sentence({ transition, binding, violation }) {
  const witness = violation && pairs(violation.witness);
  const cause = violation ? ` violates ${violation.constraint}${witness ? ` (${witness})` : ""}` : "";
  return `${transition}(${pairs(binding)})${cause}`;
}

/** @param {string} kind @param {string} text */
export function announce(kind, text) {
  Object.assign(byId("result"), { className: kind, textContent: text });
}

/**
 * Shows how a request ended: its commit or rollback, or its error.
 * @template T @param {Promise<T>} request @returns {Promise<T | null>}
 */
export async function attempt(request) {
  try {
    const answer = await request;
    const firing = /** @type {Partial<Firing>} */ (answer);
    if (firing.outcome) announce(firing.outcome, `${firing.outcome}: ${sentence(/** @type {Firing} */ (firing))}`);
    else announce("", "");
    return answer;
  } catch (error) {
    announce("failed", error instanceof Error ? error.message : String(error));
    return null;
  }
}

/** The server reads these from text, which keeps every digit. @type {Record<string, string | undefined>} */
const EXAMPLES = { decimal: "12.50", time: "2026-03-04T09:30:00Z", date: "2026-03-04", uuid: "32 hexadecimal digits" };

/** @param {External} external @param {string} key @returns {{parts: HTMLElement[], read: () => Value}} */
function field({ name, type, base, values, range, nullable, description }, key) {
  const shared = { name, "data-key": key, title: description ?? false };
  const bounds = { min: range ? String(range[0]) : false, max: range ? String(range[1]) : false };
  const numeric = { type: "number", step: base === "int" ? "1" : "any", required: true, ...bounds };
  const example = EXAMPLES[base];
  const textual = { type: "text", required: Boolean(example), placeholder: example ?? false };
  const input = values
    ? h("select", shared, ...values.map((value, at) => h("option", { value: String(at) }, plain(value))))
    : h("input", { ...shared, autocomplete: "off", ...(base === "string" || example ? textual : numeric) });
  const none = h("input", { type: "checkbox", "data-key": `${key} null`, change: () => input.toggleAttribute("disabled", none.checked) });
  const read = () => {
    if (none.checked) return null;
    if (values) return values[Number(input.value)];
    if (base === "string" || example) return input.value;
    return /^-?\d+$/.test(input.value) ? integer(input.value) : Number(input.value);
  };
  return { parts: [h("label", {}, `${name}: ${type}`, input), ...(nullable ? [h("label", {}, "null", none)] : [])], read };
}

/** @param {Transition} transition @param {Binding} binding @param {Net} net */
function form(transition, binding, net) {
  const readOnly = net.read_only || !transition.permitted || transition.task !== null;
  const asked = transition.externals.filter((external) => net.user === null || external.name !== transition.identity);
  const title = `${transition.name}(${pairs(binding)})`;
  const fields = readOnly ? [] : asked.map((external) => ({ name: external.name, ...field(external, `${title} ${external.name}`) }));
  let sending = false;
  /** @param {Event} event */
  const submit = async (event) => {
    event.preventDefault();
    if (sending) return;
    sending = true;
    const given = Object.fromEntries(fields.map((own) => [own.name, own.read()]));
    await attempt(post("fire", { transition: transition.name, binding: { ...binding, ...given } }));
    sending = false;
  };
  return h(
    "form",
    { class: "firing", "aria-label": title, submit },
    h("span", { class: "binding" }, pairs(binding) || "(no variables)"),
    ...fields.flatMap((own) => own.parts),
    !readOnly && h("button", { class: "primary", "data-key": title }, "Fire"),
  );
}

/**
 * A form for each of the transition's first bindings.
 * @param {Transition} transition @param {number} limit @param {Net} net
 */
export async function forms(transition, limit, net) {
  /** @type {Enabled[]} */
  const enabled = await get("enabled", { transition: transition.name, limit: limit + 1 });
  const shown = enabled.slice(0, limit).map((own) => form(transition, own.binding, net));
  return enabled.length > limit ? [...shown, muted(`These are the first ${limit} bindings.`)] : shown;
}
