// The frame around the drawing: pan and zoom.

import { byId } from "./widgets.js";

const canvas = byId("canvas");
let view = new DOMRect();
let whole = new DOMRect();

const svg = () => canvas.querySelector("svg");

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
export function zoom(factor, screen) {
  const width = Math.min(Math.max(view.width / factor, 80), whole.width * 8);
  const at = screen?.matrixTransform(svg()?.getScreenCTM()?.inverse()) ?? { x: view.x + view.width / 2, y: view.y + view.height / 2 };
  const ratio = width / view.width;
  look(new DOMRect(at.x - (at.x - view.x) * ratio, at.y - (at.y - view.y) * ratio, width, view.height * ratio));
}

/** Shows all of it, clear of the tools, and a small net at little more than its size. */
export function fit() {
  const [width, height] = [Math.max(whole.width, canvas.clientWidth / 1.3), Math.max(whole.height, canvas.clientHeight / 1.3)];
  const strip = (48 * height) / Math.max(canvas.clientHeight - 48, 48);
  look(new DOMRect(whole.x - (width - whole.width) / 2, whole.y - (height - whole.height) / 2, width, height + strip));
}

/** @param {SVGSVGElement} drawing */
export function show(drawing) {
  canvas.replaceChildren(drawing);
  whole = new DOMRect(...(drawing.getAttribute("viewBox") ?? "").split(" ").map(Number));
  fit();
}

/** Brings a node to the middle, at its natural size. @param {SVGGElement} node */
export function reveal(node) {
  const { e: x, f: y } = node.transform.baseVal[0].matrix;
  look(new DOMRect(x - canvas.clientWidth / 2, y - canvas.clientHeight / 2, canvas.clientWidth, canvas.clientHeight));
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
  const other = [...pointers.values()].find((pointer) => pointer.pointerId !== event.pointerId);
  const [dx, dy] = [event.clientX - last.clientX, event.clientY - last.clientY];
  pointers.set(event.pointerId, event);
  travelled += Math.hypot(dx, dy);
  // Only a drag takes the pointer, so that a click still reaches its node.
  if (travelled > 4) canvas.setPointerCapture(event.pointerId);
  if (!other) return pan(dx, dy);
  /** @param {PointerEvent} pointer */
  const spread = (pointer) => Math.max(1, Math.hypot(pointer.clientX - other.clientX, pointer.clientY - other.clientY));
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
