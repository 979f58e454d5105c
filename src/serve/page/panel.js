// Keeps live updates from moving what a person is pointing at or typing in.
//
// A view is a column of parts. The part in use and those above it keep their content, and those below follow the
// database. In a list of forms that is in use, one that is gone only fades, and new ones join at the end.

import { h } from "./vendor/preact.js";

/**
 * @import {Address} from "./address.js"
 * @import {Case, Net, Status} from "./api.js"
 * @import {ComponentChildren} from "./vendor/preact.js"
 * @typedef {"current" | "changed" | "gone"} Standing How an item compares with the latest.
 * @typedef {{id: string, data?: unknown, standing?: Standing, view: (standing: Standing) => ComponentChildren}} Item
 * @typedef {{id: string, data?: unknown, view?: () => ComponentChildren, items?: Item[]}} Part
 *   `data` is what it shows, to tell whether it is behind.
 * @typedef {{net: Net, status: Status, address: Address}} Context
 * @typedef {{parts: Part[], spotlight?: Case}} Loaded With the case that the picture shows.
 * @typedef {(context: Context) => Promise<Loaded>} View
 */

const MOST_ITEMS = 200;

/** @type {{shown: Part[], latest: Part[], pointed: Element | null}} */
const state = { shown: [], latest: [], pointed: null };
/** A finger points at nothing until it lands. */
const canHover = matchMedia("(hover: hover)");

/** The position of the last part that is in use. */
function lastInUse() {
  const parts = [...document.querySelectorAll("#panel > .part")];
  const isTyping = document.activeElement?.closest("form.card, .scroll, .entries");
  return parts.findLastIndex((part, position) =>
    part.contains(state.pointed) || (isTyping && part.contains(isTyping)) || (!canHover.matches && Boolean(state.shown[position]?.items?.length)));
}

/** @param {Part} old @param {Part | undefined} latest @returns {Part} */
function steadied(old, latest) {
  if (!old.items) return old;
  const items = latest?.items ?? [];
  const kept = old.items.map((item) => {
    const now = items.find((other) => other.id === item.id);
    /** @type {Standing} */
    const standing = !now ? "gone" : JSON.stringify(now.data) === JSON.stringify(item.data) ? "current" : "changed";
    return { ...item, standing };
  });
  const added = items.filter((item) => !kept.some((other) => other.id === item.id));
  return { ...old, items: [...kept, ...added].slice(0, MOST_ITEMS) };
}

/** Takes in as much of the latest as may move now. Says whether anything was waiting. */
export function catchUp() {
  const [inUse, wasBehind] = [lastInUse(), isBehind()];
  const kept = state.shown.slice(0, inUse + 1);
  const latestOf = (/** @type {Part} */ part) => state.latest.find((other) => other.id === part.id);
  const below = state.latest.filter((part) => !kept.some((other) => other.id === part.id));
  state.shown = [...kept.map((part, position) => (position === inUse ? steadied(part, latestOf(part)) : part)), ...below];
  return wasBehind;
}

/** @param {Part[]} parts @param {boolean} isAsked The person has asked for them, so they are shown at once. */
export function offer(parts, isAsked) {
  state.latest = parts;
  if (isAsked) state.shown = parts;
  else catchUp();
}

export function showLatest() {
  state.shown = state.latest;
}

export function isBehind() {
  const digest = (/** @type {Part[]} */ parts) => JSON.stringify(parts.map(({ id, data, items }) => [id, data, items?.map((item) => [item.id, item.data])]));
  return state.shown !== state.latest && digest(state.shown) !== digest(state.latest);
}

/** @param {string} label @param {() => void} repaint */
export function panel(label, repaint) {
  const relax = () => catchUp() && repaint();
  const point = (/** @type {PointerEvent} */ event) => {
    const part = event.type === "pointerleave" ? null : /** @type {Element} */ (event.target).closest(".part");
    if (part === state.pointed) return;
    state.pointed = part;
    relax();
  };
  const shown = (/** @type {Part} */ part) =>
    h("div", { class: "part", key: part.id }, part.view?.(), part.items?.map((item) => h("div", { key: item.id }, item.view(item.standing ?? "current"))));
  const events = { onPointerOver: point, onPointerLeave: point, onFocusOut: () => setTimeout(relax) };
  return h("div", { id: "panel", role: "tabpanel", tabIndex: 0, "aria-label": label, ...events }, state.shown.map(shown));
}

/** @param {string} id */
export function isShown(id) {
  return state.shown.some((part) => part.items?.some((item) => item.id === id));
}
