// Keeps the page in step with the file.

import { Refusal, follow, get, setToken } from "./api.js";
import { draw, mark } from "./canvas.js";
import { byId, h, refill } from "./dom.js";
import { details, inbox, journal, tables, timers } from "./panels.js";
import { connectControls, forgetReport, verify } from "./sandbox.js";

/**
 * @import {Net, Status} from "./api.js"
 * @import {Choices, Panel} from "./panels.js"
 */

/** A view is counted up to here, so that a large one does not slow the page. */
const CAP = 10000;

/** @type {Record<string, Panel>} */
const PANELS = { Inbox: inbox, Details: details, Journal: journal, Tables: tables, Timers: timers, Verify: verify };
/** @type {Choices} */
const choices = { selected: null, offset: 0, table: "", value: "", before: undefined, fired: null };
/** @type {{net: Net | null, edition: string, tab: string, stale: boolean, busy: boolean, timer: number}} */
const page = { net: null, edition: "", tab: "Inbox", stale: false, busy: false, timer: 0 };

/** @param {Partial<Choices>} change */
function choose(change) {
  Object.assign(choices, change);
  refresh();
}

/** @param {string} tab @param {Partial<Choices>} [change] */
function open(tab, change = {}) {
  page.tab = tab;
  choose({ offset: 0, ...change });
}

/** @param {Net} net */
function showNet(net) {
  document.title = `${net.name} · dbnet`;
  byId("name").textContent = net.name;
  byId("sandbox").hidden = !net.sandbox || net.read_only;
  if (net.svg !== page.net?.svg) draw(net.svg, (selected) => open("Details", { selected }));
  forgetReport();
  page.net = net;
}

/** @param {Net} net */
function showTabs(net) {
  const names = Object.keys(PANELS).filter((name) => name !== "Verify" || !byId("sandbox").hidden);
  const tab = (/** @type {string} */ name) =>
    h("button", { role: "tab", "data-key": name, "aria-selected": String(name === page.tab), click: () => open(name) }, name);
  refill(byId("tabs"), names.map(tab));
  byId("panel").setAttribute("aria-label", `${page.tab} of ${net.name}`);
}

/** @param {string | null} message */
function showError(message) {
  Object.assign(byId("error"), { hidden: !message, textContent: message });
}

async function update() {
  /** @type {Status} */
  const status = await get("status", { cap: CAP });
  const net = page.net && status.edition === page.edition ? page.net : /** @type {Net} */ (await get("net"));
  if (net !== page.net) showNet(net);
  page.edition = status.edition;
  const mode = [net.sandbox && "sandbox", net.read_only && "read-only", `${status.firings} ${status.firings === 1 ? "firing" : "firings"}`];
  byId("state").textContent = mode.filter(Boolean).join(" · ");
  byId("login").hidden = true;
  mark(status, choices.selected, choices.fired);
  showTabs(net);
  refill(byId("panel"), await PANELS[page.tab]({ net, status, choices, choose }));
  showError(net.error);
  // A timer comes due without a write, so no event tells of it.
  clearTimeout(page.timer);
  if (status.timers.length && !net.sandbox) page.timer = setTimeout(refresh, 1000);
}

/** One update at a time. What is asked meanwhile shares the next. */
async function refresh() {
  page.stale = true;
  if (page.busy) return;
  page.busy = true;
  while (page.stale) {
    page.stale = false;
    try {
      await update();
    } catch (error) {
      const needsToken = error instanceof Refusal && error.status === 401;
      byId("login").hidden = !needsToken;
      showError(needsToken ? null : error instanceof Refusal ? error.message : "The server does not answer. Trying again.");
    }
  }
  page.busy = false;
}

// A fragment never reaches the server's log, and is taken out of the address at once.
const token = new URLSearchParams(location.hash.slice(1).replaceAll("+", "%2B")).get("token");
if (token) {
  setToken(token);
  history.replaceState(null, "", location.pathname);
}
byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(/** @type {HTMLInputElement} */ (byId("token")).value.trim());
  refresh();
});
connectControls(choose);
follow(refresh);
