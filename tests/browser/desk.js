// The net desk.toml with three users, on a file or on PostgreSQL.

import { spawn } from "node:child_process";
import { root, serve } from "./support.js";

export async function desk(t, { db = "db.sqlite", claims = 0 } = {}) {
  const tokens = {};
  const server = await serve(t, [`--db=${db}`, "--users=users.toml"], (_, dbnet, sql) => {
    dbnet("init", root("tests/browser/desk.toml"), "--db", db);
    for (const [name, may] of Object.entries({ ann: "file,approve,pay", bob: "file,approve", robot: "*" })) {
      tokens[name] = JSON.parse(dbnet("user", "add", name, "--users", "users.toml", "--may", may, "--json")).token;
    }
    const numbers = `WITH n(k) AS (SELECT 1 UNION ALL SELECT k + 1 FROM n WHERE k < ${claims})`;
    if (claims) sql(`${numbers} INSERT INTO Claim (id, author, amount) SELECT k, 'cho', k % 1000 FROM n; INSERT INTO place_waiting (c, author) SELECT id, author FROM Claim`);
  });
  async function api(name, path, body) {
    const answer = await fetch(`${server.url}/api/${path}`, { method: body ? "POST" : "GET", headers: { Authorization: `Bearer ${tokens[name]}` }, body: JSON.stringify(body) });
    return answer.json();
  }
  function keepBusy(mode) {
    const other = spawn(process.execPath, [root("tests/browser/busy.js"), server.url, tokens.robot, mode], { stdio: "ignore" });
    t.after(() => other.kill());
  }
  const fire = (name, transition, binding) => api(name, "fire", { transition, binding });
  const firings = async (transition) => (await api("ann", `log?transition=${transition}`)).map((firing) => firing.binding);
  return { ...server, api, fire, firings, keepBusy, as: (name, view = "") => `${server.url}/#token=${encodeURIComponent(tokens[name])}&${view}` };
}
