import assert from "node:assert/strict";
import { readFileSync, readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { after, test } from "node:test";
import { EXAMPLES, launch, root, serve, visit } from "./support.js";

const browser = await launch();
after(() => browser.close());

async function open(t, args, prepare) {
  const server = await serve(t, args, prepare);
  const visitor = await visit(t, browser, server.url);
  const { page, button, sees } = visitor;
  async function fire(transition, binding, descr) {
    await button(`transition ${transition}, enabled`).click();
    await sees("h2", `${transition}: transition`);
    const form = page.getByRole("form", { name: `${transition}(${binding}` });
    if (descr) await form.getByLabel("descr").fill(descr);
    // A click within a moment of the last is taken for a double click.
    await page.waitForTimeout(650);
    await form.getByRole("button").click();
    await sees("#result", `${transition}(${binding}`);
  }
  return { ...server, ...visitor, fire };
}

const DESK = [root("nets/tickets.toml"), "--db=db.sqlite"];

test("the paper's story, with its rollback", async (t) => {
  const { page, fire, sees, tab, sql, button } = await open(t, DESK);
  await fire("create", "emp='ann'", "printer jam");
  await fire("stall", "tid=1");
  await fire("create", "emp='ann'", "no network");
  await fire("awake", "tid=1");
  await sees("#result", "rollback: awake(tid=1, emp='ann') violates one_ticket_each (e='ann', t1=1, t2=2)");
  await fire("resolve", "tid=2");
  await fire("awake", "tid=1");
  await sees("#result", "commit: awake");
  assert.equal(sql("SELECT * FROM Log; SELECT * FROM Resp"), "2|ann|no network\nann|1\n");
  await button("transition awake, not enabled").click();
  await sees("#panel", "Not enabled");
  await tab("Journal");
  await page.getByRole("searchbox", { name: "A whole value" }).fill("2");
  await page.waitForFunction(() => document.querySelectorAll(".entries li").length === 2);
});

test("an outside INSERT arrives", async (t) => {
  const { button, sees, sql } = await open(t, DESK);
  await button("place stalled, 0 tokens").click();
  sql("INSERT INTO place_stalled (ticket, emp) VALUES (17, 'bob')");
  await sees("td", "17");
  await button("place stalled, 1 token").waitFor();
  await button("transition awake, enabled").waitFor();
});

test("a counterexample is stepped through on the picture", async (t) => {
  const { page, button, tab, sees } = await open(t, [root("nets/overdraft.toml")]);
  await tab("Verify");
  await button("Verify the net").click();
  await page.getByRole("row", { name: "never_overdrawn fails" }).getByRole("button").click();
  for (const step of [1, 2, 3, 4]) {
    await button("Forward").click();
    await sees("#panel", `step ${step} of 4`);
  }
  await button("place paid, 2 tokens").waitFor();
  await button("Back").click();
  await button("place paid, 1 token").waitFor();
});

test("markup in values and descriptions stays text", async (t) => {
  const markup = "<script>alert(1)</script><img src=x onerror=alert(2)>";
  const net = readFileSync(root("nets/tickets_bounded.toml"), "utf8").replace("[transitions.create]", `$&\ndescription = "${markup}"`);
  const { page, fire, sees, tab, button } = await open(t, ["net.toml"], (folder) => writeFileSync(join(folder, "net.toml"), net));
  await sees(".card", markup);
  await fire("create", "emp='emp1'", markup);
  await button("place tickets, 1 token").click();
  await sees("td", markup);
  await tab("Journal");
  await sees(".entries", markup);
  assert.equal(await page.locator("body script, body img").count(), 0);
});

test("the sandbox steps, undoes, and reloads a saved net", async (t) => {
  const net = "places.a.tokens = 2\ntransitions.t.in = ['a()']\n";
  const save = (folder, text = net) => writeFileSync(join(folder, "net.toml"), text);
  const { button, sees, folder } = await open(t, ["net.toml"], (folder) => save(folder));
  await button("Step").click();
  await button("place a, 1 token").waitFor();
  await button("Undo").click();
  await button("place a, 2 tokens").waitFor();
  save(folder, net.replace("a()", "b()"));
  await sees("#error", "net.toml:2:");
  save(folder, net.replace("2", "5"));
  await button("place a, 5 tokens").waitFor();
  assert.deepEqual(readdirSync(folder), ["net.toml"]);
});

test("the token is asked for, and the keyboard alone fires", async (t) => {
  const { page, sees, button } = await open(t, [...DESK, "--token=a-long-enough-secret"]);
  await page.getByLabel("token").fill("a-long-enough-secret");
  await page.keyboard.press("Enter");
  await button("transition create, enabled").press("Enter");
  await sees("h2", "create: transition");
  while (await page.evaluate(() => document.activeElement.name !== "descr")) await page.keyboard.press("Tab");
  await page.keyboard.type("by keyboard\n");
  await sees("#result", "commit: create(emp='ann', tid=1, descr='by keyboard')");
});

test("in no example's drawing do labels overlap or stick out", async (t) => {
  for (const net of EXAMPLES) {
    const { page } = await open(t, [root(net)]);
    await page.locator(".node").first().waitFor();
    const faults = await page.evaluate(() => {
      const frame = document.querySelector("#canvas").getBoundingClientRect();
      const labels = [...document.querySelectorAll("#canvas text")].map((text) => [text.textContent, text.getBoundingClientRect()]);
      const meet = (a, b) => Math.min(a.right, b.right) - Math.max(a.left, b.left) > 1 && Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > a.height / 4;
      const outside = (box) => box.left < frame.left || box.right > frame.right || box.top < frame.top || box.bottom > frame.bottom;
      return labels.filter(([, box], at) => box.width && (outside(box) || labels.slice(at + 1).some(([, other]) => meet(box, other)))).map(([text]) => text);
    });
    assert.deepEqual(faults, [], net);
  }
});

test("a diagram's soundness is told in the sandbox", async (t) => {
  const { tab, button, sees } = await open(t, [root("examples/claim.bpmn")]);
  await tab("Verify");
  await button("Verify the net").click();
  await sees("#panel", "stuck at the exclusive gateway How much?");
});

test("a module folds, and the drawing can be searched", async (t) => {
  const { page, button, sees } = await open(t, [root("nets/expenses.toml")]);
  await page.getByLabel("Find in the drawing").fill("first.app");
  await page.locator(".found[data-name='first.approve']").waitFor();
  await page.getByText("Fold", { exact: true }).click();
  await page.getByLabel("first", { exact: true }).check();
  await button("module first, folded").waitFor();
  assert.equal(await page.locator("[data-name='first.approve']").count(), 0);
  await page.goBack();
  await page.locator("[data-name='first.approve']").waitFor();
  await page.getByText("Legend").click();
  await sees(".popup", "Some of its tokens are delayed.");
});

test("the view library is the published one", () => {
  assert.ok(readFileSync(root("src/serve/page/vendor/preact.js")).equals(readFileSync(root("tests/browser/node_modules/preact/dist/preact.mjs"))));
});
