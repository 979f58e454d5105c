// Saves pictures to look at: each example net, and the page light and dark at two widths.
// Usage: node tests/browser/screenshots.js FOLDER. The README's picture is page-laptop-light.png.

import { readdirSync } from "node:fs";
import { join } from "node:path";
import { launch, root, serve } from "./support.js";

const [browser, cleanUps] = [await launch(), []];
const start = (net, ...more) => serve({ after: (step) => cleanUps.push(step) }, [root(`nets/${net}`), ...more]);
const VIEWPORTS = { laptop: { width: 1280, height: 720 }, phone: { width: 390, height: 844 } };

async function shoot(name, url, act = () => {}) {
  for (const [device, viewport] of Object.entries(VIEWPORTS)) {
    for (const colorScheme of ["light", "dark"]) {
      const page = await browser.newPage({ viewport, colorScheme });
      await page.goto(url);
      await page.locator("#panel > *").first().waitFor();
      await act(page);
      await page.screenshot({ path: join(process.argv[2], `${name}-${device}-${colorScheme}.png`) });
      await page.close();
    }
  }
}

for (const net of readdirSync(root("nets"))) await shoot(net.replace(".toml", ""), (await start(net)).url);

const { url } = await start("tickets.toml", "--db=db.sqlite");
for (const [transition, binding] of [["create", { emp: "ann", descr: "printer jam" }], ["stall", {}], ["create", { emp: "ann", descr: "no network" }]]) {
  await fetch(`${url}/api/fire`, { method: "POST", body: JSON.stringify({ transition, binding }) });
}
await shoot("page", url, async (page) => {
  await page.getByRole("button", { name: "transition awake" }).click();
  await page.getByRole("form", { name: "awake(" }).getByRole("button").click();
  await page.locator("#result.rollback").waitFor();
});

await browser.close();
for (const step of cleanUps) await step();
