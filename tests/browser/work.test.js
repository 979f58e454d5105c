// People at work, while another process fires 20 times a second.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { after, test } from "node:test";
import { desk } from "./desk.js";
import { launch, root, visit } from "./support.js";

const browser = await launch();
after(() => browser.close());

async function busy(t, mode, view, options) {
  const server = await desk(t, options);
  server.keepBusy(mode);
  return { ...server, ...(await visit(t, browser, server.as("ann", view), { viewport: { width: 1280, height: 1000 } })) };
}

const fireButton = (form) => form.getByRole("button", { name: "Fire" });

/** Chromium starts to intercept a moment after it is told to, so this waits until it has caught a request. */
async function onNextFiring(page, handle) {
  let isIntercepting = false;
  await page.route("**/api/fire*", handle, { times: 1 });
  await page.route("**/healthz", (route) => {
    isIntercepting = true;
    return route.continue();
  });
  while (!isIntercepting) await page.evaluate(() => fetch("healthz").then((response) => response.text()));
}

test("what is typed is what is fired, and a comma is refused", async (t) => {
  const { page, form, sees, firings } = await busy(t, "churn", "");
  const field = (name) => form("file(").getByLabel(name);
  for (const [name, text] of Object.entries({ amount: "12,50", rate: "12.5", shift: "-5" })) await field(name).pressSequentially(text, { delay: 150 });
  await field("due").fill("2031-07-01T09:30");
  await fireButton(form("file(")).click();
  await sees("#result", "`12,50`");
  assert.deepEqual([await field("amount").getAttribute("aria-invalid"), await firings("file")], ["true", []]);
  await field("amount").fill("12.50");
  await page.keyboard.press("Enter");
  await sees("#result", "commit: file");
  const [{ amount, rate, shift, due, note }] = await firings("file");
  assert.deepEqual([amount, rate, shift, Date.parse(due), note], ["12.50", 12.5, -5, Date.parse("2031-07-01T07:30Z"), null]);
});

test("a double click fires once", async (t) => {
  const { form, sees, firings, page } = await busy(t, "tick", "", { claims: 3 });
  await fireButton(form("approve(c=1,")).dblclick({ delay: 120 });
  await sees("#result", "commit: approve");
  await form("file(").getByLabel("amount").fill("1");
  await fireButton(form("file(")).dblclick({ delay: 120 });
  await sees("#result", "commit: file");
  await page.waitForTimeout(700);
  assert.deepEqual([(await firings("approve")).length, (await firings("file")).length], [1, 1]);
});

test("nothing slides under the pointer, and no slow click is lost", async (t) => {
  const { page, firings, sees, button } = await busy(t, "churn", "transition=approve", { claims: 60 });
  const approved = [];
  for (let round = 0; round < 20; round++) {
    // From outside, where the list moves freely.
    await page.mouse.move(10, 10);
    await page.waitForTimeout(250);
    await page.locator("form.card").first().waitFor();
    await page.mouse.move(1000, 300);
    const own = page.locator("form.card:not(.gone)[aria-label*=cho]").first();
    await own.hover();
    const [name, box] = [await own.getAttribute("aria-label"), await fireButton(own).boundingBox()];
    await page.mouse.move(box.x + 10, box.y + 10);
    await page.waitForTimeout(round < 3 ? 600 : 0);
    await page.mouse.down();
    await page.waitForTimeout(150);
    await page.mouse.up();
    approved.push(Number(name.match(/c=(\d+)/)[1]));
    await sees("#result", `commit: approve(c=${approved.at(-1)},`);
    await page.locator(`form.card.gone[aria-label="${name}"]`).waitFor();
  }
  assert.deepEqual((await firings("approve")).map(({ c }) => c), approved);
  await button("Show changes").waitFor();
});

test("a click that comes too late says so", async (t) => {
  const { form, fire, sees, firings, page } = await busy(t, "tick", "transition=approve", { claims: 2 });
  await fireButton(form("approve(c=1,")).hover();
  await fire("bob", "approve", { c: 1 });
  await sees(".card.gone", "No longer in this list.");
  await page.mouse.down();
  await page.mouse.up();
  await sees("#result", "Someone else was faster");
  assert.deepEqual(await firings("approve"), [{ c: 1, author: "cho", who: "bob" }]);
});

test("a draft outlasts another view, a reload and a lost answer", async (t) => {
  const { page, form, tab, sees, stop, restart, firings } = await busy(t, "tick", "");
  const note = form("file(").getByLabel("note");
  await note.fill("half a thought");
  await form("file(").getByLabel("amount").fill("3");
  await tab("Journal");
  await sees(".entries", "tick");
  await page.goBack();
  await page.reload();
  await note.waitFor();
  await stop();
  await sees("#error", "does not answer");
  await restart();
  await page.locator("#error").waitFor({ state: "detached" });
  assert.equal(await note.inputValue(), "half a thought");
  await onNextFiring(page, (route) => route.fetch().then(() => route.abort()));
  await fireButton(form("file(")).click();
  await sees("#result", "it will not happen twice");
  await fireButton(form("file(")).click();
  await sees("#result", "commit: file");
  assert.equal((await firings("file")).length, 1);
});

test("a decision on rows that have changed is held back once", async (t) => {
  const { form, sql, sees, firings, page } = await busy(t, "tick", "transition=approve", { claims: 1 });
  await fireButton(form("approve(c=1,")).hover();
  sql("UPDATE Claim SET amount = 8000");
  await sees(".card.changed", "Its rows have changed.");
  await fireButton(form("approve(c=1,")).click();
  await sees(".card", "8000.00");
  assert.deepEqual(await firings("approve"), []);
  await page.waitForTimeout(700);
  await fireButton(form("approve(c=1,")).click();
  await sees("#result", "commit: approve");
});

test("a held key fires once, what is typed meanwhile stays, and a large int keeps its digits", async (t) => {
  const { as, api, sql } = await desk(t);
  sql("INSERT INTO place_waiting (c, author) VALUES (9007199254740993, 'cho'), (9007199254740992, 'cho')");
  const { page, form, sees } = await visit(t, browser, as("robot"));
  await fireButton(form("approve(c='9007199254740993'")).click();
  await sees("#result", "commit: approve");
  assert.equal(sql("SELECT c FROM place_approved"), "9007199254740993\n");

  await form("arrive(").getByLabel("c: claim").fill("1");
  await onNextFiring(page, (route) => form("arrive(").getByLabel("c: claim").fill("12").then(() => route.continue()));
  for (let repeat = 0; repeat < 12; repeat++) {
    await page.keyboard.down("Enter");
    await page.waitForTimeout(100);
  }
  await sees("#result", "commit: arrive(c=1)");
  assert.deepEqual([(await api("robot", "log?transition=arrive")).length, await form("arrive(").getByLabel("c: claim").inputValue()], [1, "12"]);
});

test("another user's link replaces the inbox, whatever is in use", async (t) => {
  const { page, form, fire, as, sees } = await busy(t, "tick", "");
  await fire("bob", "file", { amount: "1" });
  await form("approve(c=1,").waitFor();
  await form("file(").getByLabel("note").fill("Ann's own");
  await page.goto(as("bob"));
  await sees("#state", "bob");
  assert.deepEqual([await form("approve(").count(), await form("file(").getByLabel("note").inputValue()], [0, ""]);
});

test("every one of 31,000 bindings can be reached, with its row", async (t) => {
  const { page, sees, form, button, as } = await busy(t, "tick", "transition=approve", { claims: 31_000 });
  await sees(".row", "1 to 20 of 31,000");
  await button("Next").click();
  await sees(".row", "21 to 40 of 31,000");
  await page.getByLabel("Search the inbox").pressSequentially("30917", { delay: 60 });
  await sees(".row", "1 to 1 of 1");
  assert.match(await form("approve(c=30917,").innerText(), /Claim\s+id 30917\s+author cho\s+amount 917\.00/);
  await page.goto(as("ann", "transition=approve&offset=30990"));
  await form("approve(c=31000,").waitFor();
});

async function twoUsersOneCaseAndARetry(t, options) {
  const { page, form, sees, fire, api, as, tab, button } = await busy(t, "tick", "", options);
  await fire("ann", "file", { amount: "9500", note: `${"very ".repeat(500)}long` });
  await fire("bob", "file", { amount: "20", note: "null" });
  const bob = await visit(t, browser, as("bob"));
  await Promise.all([form("approve(c=2,").waitFor(), bob.form("approve(c=1,").waitFor()]);
  assert.deepEqual(await Promise.all([form("approve(c=1,"), bob.form("approve(c=2,"), bob.form("tick(")].map((own) => own.count())), [0, 0, 0]);
  assert.ok((await bob.form("approve(c=1,").boundingBox()).height < 300, "long text is cut");

  await form("approve(c=2,").getByRole("link", { name: "2" }).first().click();
  await sees("#panel", "in 3 days");
  await page.locator(".spotlight .marked[data-name=waiting]").waitFor();
  await button("place deadline, 1 token, 1 delayed").waitFor();
  assert.ok(page.url().endsWith("#view=Case&type=claim&value=2"), page.url());
  await fireButton(form("approve(c=2,")).click();
  await sees(".entries", "approve");
  const [job] = await api("robot", "tasks/claim", { transition: "pay" });
  await api("robot", `tasks/${job.id}/fail`, { message: "the bank is closed" });
  await page.goBack();
  await page.getByLabel("Search the inbox").waitFor();

  await bob.tab("Problems");
  await bob.sees(".card", "the bank is closed");
  assert.equal(await bob.button("Retry").count(), 0);
  await tab("Problems");
  await sees(".card", "A claim is above 9,000.");
  await button("Retry").click();
  await sees("#result", "retried pay(c=2)");
  assert.deepEqual((await api("robot", "tasks/claim", { transition: "pay" })).map(({ binding }) => binding), [{ c: 2 }]);

  await tab("Tables");
  await button("amount").click();
  await button("amount ▲").waitFor();
  assert.deepEqual(await page.locator("td:nth-child(3)").allInnerTexts(), ["20.00", "9500.00"]);
  await page.getByLabel("Search the table").fill("BOB");
  await sees(".row", "1 to 1");
  assert.deepEqual([await page.locator("td:nth-child(6) .nothing").count(), await page.locator("td:nth-child(7) .nothing").count()], [1, 0]);
  await tab("Journal");
  await page.getByLabel("Order").selectOption("oldest");
  await page.getByRole("searchbox", { name: "A whole value" }).fill("bob");
  await page.waitForFunction(() => [...document.querySelectorAll(".entries .name")].map((name) => name.textContent).join() === "file,approve");
}

test("two inboxes, a case and a retry", (t) => twoUsersOneCaseAndARetry(t));

test("the same on PostgreSQL", async (t) => {
  const control = (...words) => execFileSync(root("tests/cluster/control"), words, { encoding: "utf8" }).trim().split(" ");
  const [folder, db] = control("new");
  after(() => control("remove", folder));
  await twoUsersOneCaseAndARetry(t, { db });
});

test("axe finds nothing serious in any view", async (t) => {
  const { as, fire, api } = await desk(t, { claims: 3 });
  await fire("ann", "file", { amount: "9500", note: "long ".repeat(50) });
  await fire("ann", "approve", { c: 1 });
  await api("robot", `tasks/${(await api("robot", "tasks/claim", { transition: "pay" }))[0].id}/fail`, { message: "no" });
  const axe = readFileSync(root("tests/browser/node_modules/axe-core/axe.min.js"), "utf8");
  const views = ["Inbox", "Problems", "Case&type=claim&value=4", "Details&place=deadline", "Details&transition=approve", "Journal", "Tables", "Timers"];
  for (const colorScheme of ["light", "dark"]) {
    const { page } = await visit(t, browser, as("ann"), { colorScheme });
    for (const view of views) {
      await page.goto(as("ann", `view=${view}`));
      await page.reload();
      await Promise.all([".body[aria-label]", "#panel .part"].map((selector) => page.locator(selector).first().waitFor({ state: "attached" })));
      await page.evaluate(axe);
      const { violations } = await page.evaluate(() => window.axe.run());
      const serious = violations.filter(({ impact }) => ["serious", "critical"].includes(impact));
      assert.deepEqual(serious.map(({ id, nodes }) => [id, nodes.slice(0, 3).map((node) => node.html)]), [], `${view}, ${colorScheme}`);
    }
  }
});
