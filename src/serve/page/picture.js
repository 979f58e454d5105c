// The drawing of the net: the marks that show its state, and its tools.

import { adjust, current, go } from "./address.js";
import { get } from "./api.js";
import { fit, reveal, show, zoom } from "./canvas.js";
import { cut } from "./values.js";
import { h } from "./vendor/preact.js";
import { button, byId, valueOf } from "./widgets.js";

/**
 * @import {Binding, Case, Net, Status} from "./api.js"
 * @typedef {{kind: "place" | "transition" | "module", name: string, element: SVGGElement}} Figure
 *   A place that many transitions share has several.
 */

/** The drawing keeps room for so many characters of a token's values. */
const VALUE_LENGTH = 12;
const LEGEND = [
  ["marked", "A place with tokens: their number, and the oldest one's values."],
  ["timer", "Some of its tokens are delayed."],
  ["view", "A view place: the answers of a query."],
  ["copy", "One of several copies of a place."],
  ["enabled", "A transition that can fire."],
  ["busy", "A task that has jobs."],
  ["arrow", "Takes or puts tokens."],
  ["read", "Only reads them."],
  ["rollback", "Puts them after a rollback, or a task's failure."],
  ["inhibitor", "Needs them to be absent."],
  ["reset", "Removes them all."],
];

const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3, roundingMode: "floor" });
/** @type {{figures: Figure[], asked: string, svg: string, found: Figure | null}} */
const state = { figures: [], asked: "", svg: "", found: null };

const folded = () => (current().fold ?? "").split(",").filter(Boolean);

/** @param {string} name @param {boolean} isFolded */
function fold(name, isFolded) {
  adjust({ fold: [...folded().filter((other) => other !== name), ...(isFolded ? [name] : [])].join(",") });
}

/** @param {Figure} figure */
function choose({ kind, name }) {
  if (kind === "module") fold(name, false);
  else go({ view: "Details", [kind]: name });
}

/** Fetches the drawing, unless it has this one. Says whether there is a new one. @param {Net} net @param {string} edition */
export async function draw(net, edition) {
  const modules = folded().filter((name) => net.modules.includes(name)).join(",");
  const [asked, canvas] = [`${edition} ${modules}`, byId("canvas")];
  if (asked === state.asked) return false;
  state.asked = asked;
  const aspect = Math.min(Math.max(canvas.clientWidth / Math.max(canvas.clientHeight - 48, 1), 0.5), 3).toFixed(1);
  /** @type {{svg: string} | null} */
  const answer = await get("drawing", { fold: modules, aspect }).catch(() => null);
  if (asked !== state.asked) return false;
  if (!answer) state.asked = "";
  // A retry makes a new edition too, and the picture should then stay where it is.
  if (!answer || answer.svg === state.svg) return false;
  state.svg = answer.svg;
  const drawing = /** @type {SVGSVGElement} */ (new DOMParser().parseFromString(answer.svg, "image/svg+xml").querySelector("svg"));
  drawing.querySelector("title")?.remove();
  const seen = new Set();
  state.figures = [.../** @type {NodeListOf<SVGGElement>} */ (drawing.querySelectorAll(".node"))].map((element) => {
    /** @type {Figure} */
    const figure = { kind: element.classList.contains("place") ? "place" : element.classList.contains("module") ? "module" : "transition", name: element.dataset.name ?? "", element };
    // To a keyboard and a screen reader, a place is one button.
    const isFirst = seen.size < seen.add(`${figure.kind} ${figure.name}`).size;
    for (const part of element.children) {
      const isButton = isFirst && part.classList.contains("body");
      for (const [name, value] of isButton ? [["tabindex", "0"], ["role", "button"]] : [["aria-hidden", "true"]]) part.setAttribute(name, value);
    }
    element.addEventListener("click", () => choose(figure));
    element.addEventListener("keydown", (event) => {
      if (event.key !== "Enter" && event.key !== " ") return;
      event.preventDefault();
      choose(figure);
      byId("panel").focus();
    });
    return figure;
  });
  show(drawing);
  return true;
}

/** Only what differs is written, since each write costs a large drawing a new layout. @param {Element | null} element @param {string} text */
function write(element, text) {
  if (element && element.textContent !== text) element.textContent = text;
}

/** @param {Element | null} element @param {string} name @param {string} value */
function set(element, name, value) {
  if (element && element.getAttribute(name) !== value) element.setAttribute(name, value);
}

/** @param {SVGGElement} element @param {{tokens: number | null, delayed: number, more?: boolean, oldest?: Binding}} place */
function markPlace(element, { tokens, delayed, more, oldest }) {
  const [label, count] = [element.querySelector(".tokens"), tokens === null ? "?" : `${tokens < 1000 ? tokens : compact.format(tokens)}${more ? "+" : ""}`];
  write(label, tokens === 0 ? "" : count);
  set(label, "font-size", count.length > 3 || element.classList.contains("view") ? "10.5" : "13");
  write(element.querySelector(".value"), cut(Object.values(oldest ?? {}).map(String).join(", "), VALUE_LENGTH));
  set(element.querySelector(".badge"), "visibility", delayed ? "visible" : "hidden");
  element.classList.toggle("marked", Boolean(tokens));
  return `${count} token${count === "1" ? "" : "s"}${delayed ? `, ${delayed} delayed` : ""}`;
}

/** With a case, it shows only that one's tokens, jobs and bindings. @param {Status} status @param {Case | undefined} spotlight @param {string} fired */
export function mark(status, spotlight, fired) {
  const address = current();
  const enabled = new Set((spotlight ?? status).enabled.map((binding) => binding.transition));
  const busy = new Set(spotlight?.jobs.map((job) => job.transition) ?? Object.keys(status.tasks).filter((name) => Object.values(status.tasks[name]).some(Boolean)));
  const placeOf = (/** @type {string} */ name) => spotlight
    ? { tokens: spotlight.tokens[name]?.length ?? 0, oldest: spotlight.tokens[name]?.[0], delayed: spotlight.timers.filter((timer) => timer.place === name).length }
    : status.places[name];
  for (const { kind, name, element } of state.figures) {
    const isInside = (/** @type {string} */ other) => other.startsWith(`${name}.`);
    const isEnabled = kind === "module" ? [...enabled].some(isInside) : kind === "transition" && enabled.has(name);
    const place = kind === "place" && placeOf(name);
    const words = place ? markPlace(element, place) : kind === "module" ? "folded" : isEnabled ? "enabled" : "not enabled";
    set(element.querySelector("[role=button]"), "aria-label", `${kind} ${name}, ${words}`);
    element.classList.toggle("enabled", isEnabled);
    if (kind === "transition") element.classList.toggle("marked", busy.has(name));
    if (kind === "module") element.classList.toggle("marked", Object.keys(status.places).some((other) => isInside(other) && placeOf(other).tokens));
    element.classList.toggle("fired", kind === "transition" && name === fired);
    element.classList.toggle("selected", address.view === "Details" && kind !== "module" && address[kind] === name);
  }
  byId("canvas").classList.toggle("spotlight", Boolean(spotlight));
}

/** Outlines the nodes whose names have the text, and with Enter goes from one to the next. @param {Event} event */
function find(event) {
  const wanted = valueOf(event).trim().toLowerCase();
  const matches = state.figures.filter(({ name, element }) => element.classList.toggle("found", wanted !== "" && name.toLowerCase().includes(wanted)));
  if (!(event instanceof KeyboardEvent) || event.key !== "Enter" || !matches.length) return;
  state.found = matches[(matches.findIndex((figure) => figure === state.found) + 1) % matches.length];
  reveal(state.found.element);
}

/** @param {Net} net */
export function tools(net) {
  const module = (/** @type {string} */ name) => {
    const isFolded = folded().includes(name);
    return h("label", { class: "tick" }, h("input", { type: "checkbox", checked: isFolded, onChange: () => fold(name, !isFolded) }), name);
  };
  const popup = (/** @type {string} */ title, /** @type {import("./vendor/preact.js").ComponentChildren} */ content) =>
    h("details", { name: "tools" }, h("summary", null, title), h("div", { class: "popup", tabIndex: 0 }, content));
  return [
    h("button", { type: "button", "aria-label": "Zoom in", onClick: () => zoom(1.25) }, "+"),
    h("button", { type: "button", "aria-label": "Zoom out", onClick: () => zoom(0.8) }, "−"),
    button("Fit", fit),
    h("input", { type: "search", "aria-label": "Find in the drawing", placeholder: "Find", onInput: find, onKeyDown: find }),
    net.modules.length > 0 && popup("Fold", net.modules.map(module)),
    popup("Legend", LEGEND.map(([kind, words]) => h("div", { class: "key" }, h("span", { class: `sample ${kind}` }), words))),
  ];
}
