// The line that tells how the last request ended, and the way to ask for the page to be drawn again.

import { Refusal } from "./api.js";
import { sentence } from "./values.js";

/** @import {Firing} from "./api.js" */

export const notice = { kind: "", text: "", fired: "" };

/** `repaint` is for what the page itself has changed, and `reload` for what a request has. */
export const page = { repaint() {}, reload() {} };

/** @param {string} kind @param {string} text */
export function announce(kind, text) {
  Object.assign(notice, { kind, text });
  page.repaint();
}

/** @param {unknown} error */
export function explain(error) {
  return error instanceof Refusal ? error.message : "The server does not answer.";
}

/**
 * Shows how a request ended: its commit or rollback, or its error.
 * @template T @param {Promise<T>} request @returns {Promise<T | null>}
 */
export async function attempt(request) {
  try {
    const answer = await request;
    const firing = /** @type {Partial<Firing>} */ (answer);
    announce(firing.outcome ?? "", firing.outcome ? `${firing.outcome}: ${sentence(/** @type {Firing} */ (firing))}` : "");
    return answer;
  } catch (error) {
    announce("failed", explain(error));
    return null;
  }
}
