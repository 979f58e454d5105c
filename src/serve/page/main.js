// Keeps the page in step with the database and with the address.

import { current, go, takeToken } from "./address.js";
import { Refusal, follow, get, setToken } from "./api.js";
import { oneCase } from "./case.js";
import { details } from "./details.js";
import { forgetOutcomes } from "./forms.js";
import { inbox } from "./inbox.js";
import { journal } from "./journal.js";
import { notice, page } from "./notice.js";
import { isBehind, isShown, offer, panel, showLatest } from "./panel.js";
import { draw, mark, tools } from "./picture.js";
import { problemCount, problems } from "./problems.js";
import { controls, forgetReport, verify } from "./sandbox.js";
import { tables, timers } from "./tables.js";
import { counted } from "./values.js";
import { h, render } from "./vendor/preact.js";
import { button, byId } from "./widgets.js";

/**
 * @import {Case, Net, Status} from "./api.js"
 * @import {Loaded, View} from "./panel.js"
 */

/** A view place is counted up to here, so that a large one does not slow the page. */
const CAP = 10000;
/** Milliseconds between two live updates, at least. After a slow one it is twice as long as that took. */
const REST = 200;

/** @type {Map<string, View>} */
const VIEWS = new Map(Object.entries({ Inbox: inbox, Problems: problems, Case: oneCase, Details: details, Journal: journal, Tables: tables, Timers: timers, Verify: verify }));

/** @type {{net: Net | null, status: Status | null, spotlight: Case | undefined, error: string | null, needsToken: boolean}} */
const shown = { net: null, status: null, spotlight: undefined, error: null, needsToken: false };
/** `hash` is the address that the panel was last loaded for. */
const updates = { hash: /** @type {string | null} */ (null), isStale: false, isBusy: false, timer: 0, wake() {} };

const viewName = () => (VIEWS.has(current().view ?? "") ? current().view ?? "" : "Inbox");

function login() {
  const onSubmit = (/** @type {SubmitEvent} */ event) => {
    event.preventDefault();
    setToken(String(new FormData(/** @type {HTMLFormElement} */ (event.currentTarget)).get("token")).trim());
    refresh();
  };
  const input = h("input", { name: "token", type: "password", autocomplete: "off", required: true });
  return h("form", { id: "login", onSubmit }, h("label", null, "This server needs your token ", input), h("button", null, "Continue"));
}

/** @param {Net} net @param {Status} status */
function side(net, status) {
  const names = [...VIEWS.keys()].filter((name) => name !== "Verify" || (net.sandbox && !net.read_only));
  const tab = (/** @type {string} */ name) => {
    const count = name === "Problems" ? problemCount(status) : 0;
    const badge = count > 0 && h("span", { class: "count" }, count > 99 ? "99+" : count);
    return h("button", { role: "tab", "aria-selected": name === viewName(), onClick: () => go({ view: name }) }, name, badge);
  };
  const update = () => {
    showLatest();
    paint();
  };
  return [
    h("div", { id: "tabs", role: "tablist", "aria-label": "Views" }, names.map(tab)),
    panel(`${viewName()} of ${net.name}`, paint),
    h("div", { id: "foot", class: notice.kind }, h("p", { id: "result", role: "status", tabIndex: 0 }, notice.text), button("Show changes", update, !isBehind())),
  ];
}

function paint() {
  const { net, status, error, needsToken } = shown;
  const mode = [net?.user, net?.sandbox && "sandbox", net?.read_only && "read-only", status && counted(status.firings, "firing")];
  const state = h("span", { id: "state", class: "muted" }, mode.filter(Boolean).join(" · "));
  render([h("h1", null, net?.name ?? "dbnet"), state, net?.sandbox && !net.read_only && controls()], byId("top"));
  render([needsToken && login(), error && h("pre", { id: "error", role: "alert", tabIndex: 0 }, error)], byId("trouble"));
  if (!net || !status) return;
  render(tools(net), byId("tools"));
  render(side(net, status), byId("side"));
  forgetOutcomes(isShown);
}

function markPicture() {
  if (shown.status) mark(shown.status, shown.spotlight, notice.fired);
}

/** A view that the server refuses says so in its own place. @param {unknown} error @returns {Loaded} */
function refused(error) {
  if (!(error instanceof Refusal) || error.status === 401 || error.status === 503) throw error;
  return { parts: [{ id: "refused", data: error.message, view: () => h("p", { class: "is-bad" }, error.message) }] };
}

async function update() {
  const [hash, address, view] = [location.hash, current(), VIEWS.get(viewName()) ?? inbox];
  /** @type {Status} */
  const status = await get("status", { cap: CAP });
  const isNew = !shown.net || shown.needsToken || status.edition !== shown.status?.edition;
  const net = !isNew && shown.net ? shown.net : /** @type {Net} */ (await get("net", { drawing: "false" }));
  if (isNew) forgetReport();
  document.title = `${net.name} · dbnet`;
  draw(net, status.edition).then((isDrawn) => isDrawn && markPicture());
  const { parts, spotlight } = await view({ net, status, address }).catch(refused);
  if (hash !== location.hash) return;
  const isAsked = hash !== updates.hash || net.user !== shown.net?.user;
  Object.assign(shown, { net, status, spotlight, error: net.error, needsToken: false });
  offer(parts, isAsked);
  updates.hash = hash;
  markPicture();
  // A timer comes due without a write, so no event tells of it.
  clearTimeout(updates.timer);
  if (status.timers.length && !net.sandbox && !document.hidden) updates.timer = setTimeout(refresh, 1000);
}

/** One update at a time. What is asked meanwhile shares the next. */
async function refresh() {
  updates.isStale = true;
  if (updates.isBusy) return;
  updates.isBusy = true;
  while (updates.isStale) {
    const start = performance.now();
    updates.isStale = false;
    try {
      await update();
    } catch (error) {
      shown.needsToken = error instanceof Refusal && error.status === 401;
      shown.error = shown.needsToken ? null : error instanceof Refusal ? error.message : "The server does not answer. Trying again.";
    }
    paint();
    const isAsked = updates.hash !== null && updates.hash !== location.hash && !shown.error;
    await new Promise((resume) => {
      updates.wake = () => resume(null);
      setTimeout(resume, isAsked ? 0 : Math.max(REST, 2 * (performance.now() - start)));
    });
  }
  updates.isBusy = false;
}

/** For what the person has done, which need not wait for the rest between live updates. */
function refreshNow() {
  refresh();
  updates.wake();
}

function readAddress() {
  const token = takeToken();
  if (token) setToken(token);
  refreshNow();
}

Object.assign(page, { repaint: paint, reload: refreshNow });
addEventListener("hashchange", readAddress);
readAddress();
follow(refresh);
