// What the person has chosen to see. It lives in the address, so that it can be shared, and Back works.

/**
 * @typedef {Partial<Record<
 *   "view" | "place" | "transition" | "table" | "type" | "value" | "search" | "sort" | "offset" | "from" | "fold", string
 * >>} Address
 */

/** @returns {Address} */
export function current() {
  return Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
}

/** The folded modules stay from view to view. @param {Address} address */
export function href(address) {
  const given = Object.entries({ fold: current().fold, ...address });
  const pairs = given.flatMap(([name, value]) => (value || (name === "value" && value === "") ? [[name, value]] : []));
  return `#${new URLSearchParams(pairs)}`;
}

/** @param {Address} address */
export function go(address) {
  location.hash = href(address);
}

/** The same view, with other choices. @param {Address} change */
export function adjust(change) {
  go({ ...current(), ...change });
}

/** The same without a step in the history, as for each letter of a search. @param {Address} change */
export function refine(change) {
  history.replaceState(null, "", href({ ...current(), ...change }));
  dispatchEvent(new Event("hashchange"));
}

/** A fragment never reaches the server's log. The token is taken out of it at once, so that a shared link has none. */
export function takeToken() {
  const pairs = location.hash.slice(1).split("&");
  const token = pairs.find((pair) => pair.startsWith("token="));
  if (!token) return null;
  history.replaceState(null, "", `#${pairs.filter((pair) => pair !== token).join("&")}`);
  return new URLSearchParams(token.replaceAll("+", "%2B")).get("token");
}
