// The drawing: pan, zoom, and the marks that show the live state.

import { byId } from "./dom.js";

/**
 * @import {Status} from "./api.js"
 * @typedef {{kind: "place" | "transition", name: string}} Selection
 */

const canvas = byId("canvas");
let view = new DOMRect();
let whole = new DOMRect();

const svg = () => canvas.querySelector("svg");
const nodes = () => /** @type {SVGGElement[]} */ ([...canvas.querySelectorAll(".node")]);

/** @param {SVGGElement} node @returns {Selection} */
const identify = (node) => ({ kind: node.classList.contains("place") ? "place" : "transition", name: node.dataset.name ?? "" });

/** @param {DOMRect} next */
function look(next) {
  view = next;
  svg()?.setAttribute("viewBox", `${view.x} ${view.y} ${view.width} ${view.height}`);
}

/** @param {number} dx @param {number} dy In screen pixels. */
function pan(dx, dy) {
  const scale = svg()?.getScreenCTM()?.a ?? 1;
  look(new DOMRect(view.x - dx / scale, view.y - dy / scale, view.width, view.height));
}

/** @param {number} factor @param {DOMPoint} [screen] The point that stays where it is. */
function zoom(factor, screen) {
  const width = Math.min(Math.max(view.width / factor, 80), whole.width * 8);
  const at = screen?.matrixTransform(svg()?.getScreenCTM()?.inverse()) ?? { x: view.x + view.width / 2, y: view.y + view.height / 2 };
  const ratio = width / view.width;
  look(new DOMRect(at.x - (at.x - view.x) * ratio, at.y - (at.y - view.y) * ratio, width, view.height * ratio));
}

/** Shows all of it, clear of the zoom buttons, and a small net at no more than one and a half times its size. */
function fit() {
  const [width, height] = [Math.max(whole.width, canvas.clientWidth / 1.5), Math.max(whole.height, canvas.clientHeight / 1.5)];
  const strip = (40 * height) / Math.max(canvas.clientHeight - 40, 40);
  look(new DOMRect(whole.x - (width - whole.width) / 2, whole.y - (height - whole.height) / 2, width, height + strip));
}

/** @param {string} text The server's SVG. @param {(selection: Selection) => void} select */
export function draw(text, select) {
  const drawing = new DOMParser().parseFromString(text, "image/svg+xml").documentElement;
  drawing.querySelector("title")?.remove();
  canvas.replaceChildren(drawing);
  whole = new DOMRect(...(drawing.getAttribute("viewBox") ?? "").split(" ").map(Number));
  fit();
  for (const node of nodes()) {
    node.setAttribute("tabindex", "0");
    node.setAttribute("role", "button");
    node.addEventListener("click", () => select(identify(node)));
    node.addEventListener("keydown", (event) => {
      if (event.key !== "Enter" && event.key !== " ") return;
      event.preventDefault();
      select(identify(node));
      byId("panel").focus();
    });
  }
}

/** @param {Status} status @param {Selection | null} selected @param {string | null} fired */
export function mark(status, selected, fired) {
  const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3, roundingMode: "floor" });
  for (const node of nodes()) {
    const { kind, name } = identify(node);
    const [place, label] = [status.places[name], node.querySelector(".tokens")];
    const enabled = kind === "transition" && status.enabled.some((own) => own.transition === name);
    let state = enabled ? "enabled" : "not enabled";
    if (label && place) {
      const count = place.tokens ?? 0;
      label.textContent = place.tokens === null ? "?" : `${count < 1000 ? count : compact.format(count)}${place.more ? "+" : ""}`;
      label.setAttribute("font-size", label.textContent.length > 3 || node.classList.contains("view") ? "10.5" : "13");
      state = `${label.textContent} tokens`;
    }
    node.setAttribute("aria-label", `${kind} ${name}, ${state}`);
    node.classList.toggle("enabled", enabled);
    node.classList.toggle("fired", kind === "transition" && name === fired);
    node.classList.toggle("selected", selected?.kind === kind && selected.name === name);
  }
}

/** @type {Map<number, PointerEvent>} */
const pointers = new Map();
let travelled = 0;

canvas.addEventListener("pointerdown", (event) => {
  pointers.set(event.pointerId, event);
  travelled = 0;
});
canvas.addEventListener("pointermove", (event) => {
  const last = pointers.get(event.pointerId);
  if (!last) return;
  const other = [...pointers.values()].find((own) => own.pointerId !== event.pointerId);
  const [dx, dy] = [event.clientX - last.clientX, event.clientY - last.clientY];
  pointers.set(event.pointerId, event);
  travelled += Math.hypot(dx, dy);
  // Only a drag takes the pointer, so that a click still reaches its node.
  if (travelled > 4) canvas.setPointerCapture(event.pointerId);
  if (!other) return pan(dx, dy);
  /** @param {PointerEvent} own */
  const spread = (own) => Math.max(1, Math.hypot(own.clientX - other.clientX, own.clientY - other.clientY));
  zoom(spread(event) / spread(last), new DOMPoint(other.clientX, other.clientY));
});
window.addEventListener("pointerup", (event) => pointers.delete(event.pointerId));
window.addEventListener("pointercancel", (event) => pointers.delete(event.pointerId));
canvas.addEventListener("wheel", (event) => {
  event.preventDefault();
  zoom(Math.exp(-event.deltaY / 400), new DOMPoint(event.clientX, event.clientY));
}, { passive: false });

/** @type {Record<string, () => void>} */
const keys = {
  ArrowLeft: () => pan(60, 0),
  ArrowRight: () => pan(-60, 0),
  ArrowUp: () => pan(0, 60),
  ArrowDown: () => pan(0, -60),
  "+": () => zoom(1.25),
  "=": () => zoom(1.25),
  "-": () => zoom(0.8),
  0: fit,
};
canvas.addEventListener("keydown", (event) => {
  if (!(event.key in keys) || event.ctrlKey || event.metaKey || event.altKey) return;
  event.preventDefault();
  keys[event.key]();
});
byId("zoom-in").addEventListener("click", keys["+"]);
byId("zoom-out").addEventListener("click", keys["-"]);
byId("zoom-fit").addEventListener("click", fit);
