// Starts the release binary in a scratch folder, and opens its page in the machine's Chromium.

import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readdirSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import { chromium } from "playwright-core";

export const root = (path) => fileURLToPath(new URL(`../../${path}`, import.meta.url));

export const EXAMPLES = [...readdirSync(root("nets")).filter((name) => name.endsWith(".toml")).map((name) => `nets/${name}`), "examples/claim.bpmn"];
export const BINARY = process.env.DBNET_BINARY ?? root("target/release/dbnet");

export function launch() {
  const executablePath = execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim();
  // Chromium's own sandbox does not start as root.
  return chromium.launch({ executablePath, chromiumSandbox: process.getuid() !== 0 });
}

/** `t.after` gets the clean-up. `prepare` may write files before the server starts. */
export async function serve(t, args, prepare = () => {}) {
  const folder = mkdtempSync(join(tmpdir(), "dbnet-"));
  const dbnet = (...words) => execFileSync(BINARY, words, { cwd: folder, encoding: "utf8", stdio: "pipe" });
  const sql = (text) => execFileSync("sqlite3", ["-cmd", ".timeout 5000", "db.sqlite", text], { cwd: folder, encoding: "utf8" });
  prepare(folder, dbnet, sql);
  let server, exited;
  async function start(port) {
    server = spawn(BINARY, ["serve", ...args, `--listen=127.0.0.1:${port}`, "--json"], { cwd: folder, stdio: ["ignore", "pipe", "ignore"] });
    exited = once(server, "exit");
    const [line] = await Promise.race([once(createInterface(server.stdout), "line"), exited]);
    return JSON.parse(line).url;
  }
  async function stop() {
    server.kill();
    await exited;
  }
  t.after(async () => {
    await stop();
    rmSync(folder, { recursive: true, maxRetries: 5 });
  });
  const url = await start(0);
  return { url, folder, sql, dbnet, stop, restart: () => start(new URL(url).port) };
}

/** A page on that server. The test fails on a script's error, a dialog, or a request to anywhere else. */
export async function visit(t, browser, url, options = {}) {
  const [page, faults] = [await browser.newPage({ locale: "en-GB", timezoneId: "Europe/Rome", ...options }), []];
  page.setDefaultTimeout(15_000);
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("dialog", (dialog) => faults.push(dialog.message()));
  page.on("console", (message) => message.text().includes("Content Security Policy") && faults.push(message.text()));
  page.on("request", (request) => request.url().startsWith(new URL(url).origin) || request.url().startsWith("data:") || faults.push(request.url()));
  t.after(async () => {
    await page.close();
    assert.deepEqual(faults, []);
  });
  await page.goto(url);
  return {
    page,
    button: (name) => page.getByRole("button", { name, exact: true }),
    tab: (name) => page.getByRole("tab", { name }).click(),
    form: (name) => page.getByRole("form", { name }),
    sees: (selector, text) => page.locator(selector, { hasText: text }).first().waitFor(),
  };
}
