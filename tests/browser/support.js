// Starts the release binary in a scratch folder, and opens its page in the machine's Chromium.

import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import { chromium } from "playwright-core";

export const root = (path) => fileURLToPath(new URL(`../../${path}`, import.meta.url));

export function launch() {
  const executablePath = execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim();
  // Chromium's own sandbox does not start as root.
  return chromium.launch({ executablePath, chromiumSandbox: process.getuid() !== 0 });
}

/** `t.after` gets the clean-up. `prepare` may write files before the server starts. */
export async function serve(t, args, prepare = () => {}) {
  const folder = mkdtempSync(join(tmpdir(), "dbnet-"));
  prepare(folder);
  const options = { cwd: folder, stdio: ["ignore", "pipe", "ignore"] };
  const server = spawn(root("target/release/dbnet"), ["serve", ...args, "--listen=127.0.0.1:0", "--json"], options);
  const exited = once(server, "exit");
  t.after(async () => {
    server.kill();
    await exited;
    rmSync(folder, { recursive: true });
  });
  const [line] = await Promise.race([once(createInterface(server.stdout), "line"), exited]);
  const sql = (text) => execFileSync("sqlite3", ["-cmd", ".timeout 5000", "db.sqlite", text], { cwd: folder, encoding: "utf8" });
  return { url: JSON.parse(line).url, folder, sql };
}
