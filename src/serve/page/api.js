// The server's API, and the shapes of its answers.

/**
 * An int that a double cannot hold stays as its digits, so that it goes back to the server unchanged.
 * @typedef {string | number | boolean | null | {rawJSON: string}} Value
 * @typedef {Record<string, Value>} Binding
 * @typedef {{constraint: string, witness: Binding}} Violation
 * @typedef {{transition: string, binding: Binding}} Enabled
 * @typedef {Enabled & {outcome: string, violation: Violation | null}} Fired
 * @typedef {Fired & {seq: number, at: string}} Firing
 * @typedef {{name: string, type: string, base: string}} Typed
 * @typedef {Typed & {nullable: boolean, description: string | null, values?: Value[], range?: number[]}} External
 * @typedef {{place: string, inscription: string}} Arc
 * @typedef {{name: string, description: string | null, kind: string, color: Typed[], formula: string | null, sql: string}} Place
 * @typedef {{
 *   name: string, description: string | null, automatic: boolean, priority: number, guard: string | null,
 *   action: string | null, delay: string | null, fresh: Typed[], externals: External[],
 *   task: {tries: number} | null, identity: string | null, permitted: boolean, failed: Arc[] | null,
 *   in: Arc[], read: Arc[], inhibit: Arc[], reset: Arc[], out: Arc[], rollback: Arc[],
 * }} Transition
 * @typedef {{
 *   name: string, description: string | null, places: Place[], transitions: Transition[], tables: {name: string}[],
 *   svg: string, sandbox: boolean, read_only: boolean, error: string | null, user: string | null,
 * }} Net
 * @typedef {{
 *   edition: string, firings: number,
 *   places: Record<string, {tokens: number | null, delayed: number, more: boolean}>,
 *   enabled: {transition: string, bindings: number, more: boolean, automatic: boolean}[],
 *   timers: {at: string, in_seconds: number, place: string, token: Binding}[],
 *   parked: (Enabled & {violation: {constraint: string, witness: Binding} | null})[],
 *   errors: (Enabled & {message: string})[],
 *   incidents: (Enabled & {message: string})[], alerts: string[],
 *   bad_cells: string[],
 * }} Status
 * @typedef {{columns: string[], rows: Value[][], more: boolean}} Rows
 */

export class Refusal extends Error {
  /** @param {number} status @param {string} message */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** @param {string} token */
export function setToken(token) {
  sessionStorage.setItem("token", token);
}

/** @param {string} digits @returns {Value} */
export function integer(digits) {
  const json = /** @type {{rawJSON?: (text: string) => Value}} */ (JSON);
  return Number.isSafeInteger(Number(digits)) || !json.rawJSON ? Number(digits) : json.rawJSON(String(BigInt(digits)));
}

/** @param {string} _key @param {unknown} value @param {{source?: string}} [context] */
function keepDigits(_key, value, context) {
  return typeof value === "number" && /^-?\d{16,}$/.test(context?.source ?? "") ? integer(context?.source ?? "") : value;
}

/** @param {string} path @param {RequestInit} [init] */
async function request(path, init) {
  const token = sessionStorage.getItem("token");
  const response = await fetch(`api/${path}`, { ...init, headers: token ? { Authorization: `Bearer ${token}` } : {} });
  if (!response.ok) throw new Refusal(response.status, (await response.json()).error);
  return response;
}

/** @template T @param {string} path @param {Record<string, string | number | undefined>} [query] @returns {Promise<T>} */
export async function get(path, query = {}) {
  const pairs = Object.entries(query).flatMap(([name, value]) => (value === undefined ? [] : [[name, String(value)]]));
  return JSON.parse(await (await request(`${path}?${new URLSearchParams(pairs)}`)).text(), keepDigits);
}

/** @template T @param {string} path @param {object} [body] @returns {Promise<T>} */
export async function post(path, body = {}) {
  return JSON.parse(await (await request(path, { method: "POST", body: JSON.stringify(body) })).text(), keepDigits);
}

/**
 * Calls back whenever the file changes, and whenever the connection is lost. `EventSource` could not send the token.
 * @param {() => void} changed
 */
export async function follow(changed) {
  for (;;) {
    try {
      const reader = (await request("events?firings=false")).body?.getReader();
      while (reader && !(await reader.read()).done) changed();
    } catch {
      // The refresh that follows fails too, and says why.
    }
    changed();
    await new Promise((resume) => setTimeout(resume, 1000));
  }
}
