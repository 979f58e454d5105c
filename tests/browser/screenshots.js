// Saves pictures to look at: each example net and each view, light and dark at two widths.
// Usage: node tests/browser/screenshots.js FOLDER. The README's picture is page-laptop-light.png.

import { join } from "node:path";
import { desk } from "./desk.js";
import { EXAMPLES, launch, root, serve } from "./support.js";

const [browser, cleanUps] = [await launch(), []];
const t = { after: (step) => cleanUps.push(step) };
const VIEWPORTS = { laptop: { width: 1366, height: 768 }, phone: { width: 390, height: 844 } };

async function shoot(name, url, act = () => {}) {
  for (const [device, viewport] of Object.entries(VIEWPORTS)) {
    for (const colorScheme of ["light", "dark"]) {
      const page = await browser.newPage({ viewport, colorScheme, locale: "en-GB" });
      await page.goto(url);
      await page.locator(".body[aria-label]").first().waitFor();
      await act(page);
      await page.screenshot({ path: join(process.argv[2], `${name}-${device}-${colorScheme}.png`) });
      await page.close();
    }
  }
}

const post = (url, path, body = {}) => fetch(`${url}/api/${path}`, { method: "POST", body: JSON.stringify(body) });

for (const net of EXAMPLES) {
  const { url, stop } = await serve(t, [root(net)]);
  for (let step = 0; step < 6; step++) await post(url, "sandbox/step");
  await shoot(`net-${net.split(/[/.]/)[1]}`, url);
  await stop();
}

const { as, fire, api } = await desk(t, { claims: 45 });
await fire("bob", "file", { amount: "9500", due: "2031-07-01T07:30:00Z", note: "A very long story. ".repeat(40) });
await fire("ann", "approve", { c: 1 });
await api("robot", `tasks/${(await api("robot", "tasks/claim", { transition: "pay" }))[0].id}/fail`, { message: "the bank is closed" });
for (const view of ["Inbox", "Problems", "Case&type=claim&value=46", "Details&transition=approve", "Journal", "Tables&sort=-id", "Timers"]) {
  await shoot(`view-${view.split("&")[0].toLowerCase()}`, as("ann", `view=${view}`));
}
await shoot("view-verify", `${(await serve(t, [root("nets/overdraft.toml")])).url}/#view=Verify`, async (page) => {
  await page.getByRole("button", { name: "Verify the net" }).click();
  await page.getByRole("button", { name: "Show", exact: true }).last().click();
  await page.getByText("Legend").click();
});

const { url } = await serve(t, [root("nets/tickets.toml"), "--db=db.sqlite"]);
for (const [transition, binding] of [["create", { emp: "ann", descr: "printer jam" }], ["stall", {}], ["create", { emp: "ann", descr: "no network" }]]) {
  await post(url, "fire", { transition, binding });
}
await shoot("page", url, async (page) => {
  await page.getByRole("button", { name: "transition awake" }).click();
  await page.getByRole("form", { name: "awake(" }).getByRole("button").click();
  await page.locator("#foot.rollback").waitFor();
});

await browser.close();
for (const step of cleanUps) await step();
