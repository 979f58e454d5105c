// Builds elements. Text only ever becomes text nodes, never markup.

/**
 * @import {Binding, Value} from "./api.js"
 * @typedef {Node | string | null | false} Child
 */

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Record<string, string | boolean | EventListener>} attributes A function listens for the event of that name.
 * @param {Child[]} children
 */
export function h(tag, attributes, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else if (value !== false) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...children.filter((child) => child !== null && child !== false));
  return element;
}

/** @param {string} id */
export function byId(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

/** @param {string} label @param {() => unknown} click @param {{key?: string, disabled?: boolean}} [options] */
export function button(label, click, { key = label, disabled = false } = {}) {
  return h("button", { type: "button", "data-key": key, disabled, click }, label);
}

/** @param {string} text */
export function muted(text) {
  return h("p", { class: "muted" }, text);
}

/** @param {Value} value */
export function plain(value) {
  return value !== null && typeof value === "object" ? value.rawJSON : String(value);
}

/** @param {Binding} binding */
export function pairs(binding) {
  const shown = Object.entries(binding).map(([name, value]) => `${name}=${typeof value === "string" ? `'${value}'` : plain(value)}`);
  return shown.join(", ");
}

/** @param {string[]} header @param {Child[][]} rows */
export function table(header, rows) {
  const head = h("tr", {}, ...header.map((title) => h("th", { scope: "col" }, title)));
  const body = rows.map((cells) => h("tr", {}, ...cells.map((cell) => h("td", {}, cell))));
  return h("div", { class: "scroll" }, h("table", {}, h("thead", {}, head), h("tbody", {}, ...body)));
}

/**
 * Replaces an element's content. What has a `data-key` keeps its focus, and what was typed into it.
 * @param {HTMLElement} parent @param {Child[]} children
 */
export function refill(parent, children) {
  const next = h("div", {}, ...children);
  if (next.innerHTML === parent.innerHTML) return;
  const keyed = () => /** @type {HTMLElement[]} */ ([...parent.querySelectorAll("[data-key]")]);
  const [before, focused] = [new Map(keyed().map((element) => [element.dataset.key, element])), document.activeElement];
  const hadFocus = parent.contains(focused);
  parent.replaceChildren(...next.childNodes);
  for (const element of keyed()) {
    const old = before.get(element.dataset.key);
    if (old instanceof HTMLInputElement && element instanceof HTMLInputElement) {
      [element.value, element.checked] = [old.value, old.checked];
      if (old === focused && old.selectionStart !== null) element.setSelectionRange(old.selectionStart, old.selectionEnd);
    } else if (old instanceof HTMLSelectElement && element instanceof HTMLSelectElement) {
      element.value = old.value;
    }
    if (old && old === focused) element.focus({ preventScroll: true });
  }
  if (hadFocus && !parent.contains(document.activeElement)) parent.focus({ preventScroll: true });
}
