// The server's API, and the shapes of its answers.

/**
 * An int that a double cannot hold comes as a string, so that it goes back to the server unchanged.
 * @typedef {string | number | boolean | null} Value
 * @typedef {Record<string, Value>} Binding
 * @typedef {{constraint: string, witness: Binding}} Violation
 * @typedef {{transition: string, binding: Binding}} Enabled
 * @typedef {Enabled & {outcome: string, violation: Violation | null}} Fired
 * @typedef {Fired & {seq: number, at: string, user?: string}} Firing
 * @typedef {{name: string, type: string, base: string}} Typed
 * @typedef {Typed & {
 *   nullable: boolean, optional: boolean, description: string | null, values?: Value[], range?: Value[],
 * }} External
 * @typedef {{place: string, inscription: string}} Arc
 * @typedef {{name: string, description: string | null, kind: string, color: Typed[], formula: string | null, sql: string}} Place
 * @typedef {{
 *   name: string, description: string | null, automatic: boolean, priority: number, guard: string | null,
 *   action: string | null, delay: string | null, inputs: Typed[], fresh: Typed[], externals: External[],
 *   task: {tries: number} | null, identity: string | null, permitted: boolean, failed: Arc[] | null,
 *   in: Arc[], read: Arc[], inhibit: Arc[], reset: Arc[], out: Arc[], rollback: Arc[],
 * }} Transition
 * @typedef {{
 *   name: string, description: string | null, places: Place[], transitions: Transition[],
 *   tables: {name: string, columns: Typed[]}[], types: {name: string, base: string}[], modules: string[],
 *   alert_causes: Record<string, {formula: string, description: string | null}>,
 *   sandbox: boolean, read_only: boolean, error: string | null, user: string | null,
 * }} Net
 * @typedef {{at: string, in_seconds: number, place: string, token: Binding}} Timer
 * @typedef {Enabled & {
 *   key: string, state: string, attempt: number, worker: string | null, until: string | null, message: string | null,
 * }} Job
 * @typedef {{
 *   edition: string, firings: number,
 *   places: Record<string, {tokens: number | null, delayed: number, more: boolean, oldest?: Binding}>,
 *   enabled: {transition: string, bindings: number, more: boolean, automatic: boolean}[],
 *   tasks: Record<string, {running: number, waiting: number, incidents: number}>,
 *   timers: Timer[], parked: Fired[], errors: (Enabled & {message: string})[], incidents: Job[], alerts: string[],
 *   bad_cells: string[],
 * }} Status
 * @typedef {{columns: string[], rows: Value[][], more: boolean}} Rows
 * @typedef {Enabled & {rows?: Record<string, Binding[]>}} Waiting
 * @typedef {{totals: Record<string, {count: number, more: boolean}>, items: Waiting[]}} Inbox
 * @typedef {{
 *   tokens: Record<string, Binding[]>, timers: Timer[], jobs: Job[], enabled: Enabled[], rows: Record<string, Binding[]>,
 *   history: Firing[], more: boolean,
 * }} Case
 */

export class Refusal extends Error {
  /** @param {number} status @param {{error?: string, field?: string}} body */
  constructor(status, body) {
    super(body.error);
    this.status = status;
    this.field = body.field ?? "";
  }
}

/** @param {string} token */
export function setToken(token) {
  sessionStorage.setItem("token", token);
}

/** @param {string} path @param {RequestInit} [init] */
async function request(path, init) {
  const token = sessionStorage.getItem("token");
  const response = await fetch(`api/${path}`, { ...init, headers: token ? { Authorization: `Bearer ${token}` } : {} });
  if (!response.ok) throw new Refusal(response.status, await response.json());
  return response;
}

/** @template T @param {string} path @param {Record<string, string | number | undefined>} [query] @returns {Promise<T>} */
export async function get(path, query = {}) {
  const pairs = Object.entries(query).flatMap(([name, value]) => (value === undefined ? [] : [[name, String(value)]]));
  return (await request(`${path}?${new URLSearchParams([...pairs, ["ints", "string"]])}`)).json();
}

/** @template T @param {string} path @param {object} [body] @returns {Promise<T>} */
export async function post(path, body = {}) {
  return (await request(`${path}?ints=string`, { method: "POST", body: JSON.stringify(body) })).json();
}

/**
 * Calls back whenever the file changes, and whenever the connection is lost. `EventSource` could not send the token.
 * A hidden tab lets go of its stream, since a browser has only six connections for all the tabs of one server.
 * @param {() => void} changed
 */
export async function follow(changed) {
  let stream = new AbortController();
  document.addEventListener("visibilitychange", () => document.hidden && stream.abort());
  for (;;) {
    while (document.hidden) await new Promise((resume) => document.addEventListener("visibilitychange", resume, { once: true }));
    stream = new AbortController();
    try {
      const reader = (await request("events?firings=false", { signal: stream.signal })).body?.getReader();
      while (reader && !(await reader.read()).done) changed();
    } catch {
      // The refresh that follows fails too, and says why.
    }
    changed();
    await new Promise((resume) => setTimeout(resume, 1000));
  }
}
