// Milliseconds in the browser, from opening an address until its view can be used. For `benches/targets/page.rs`.
// Usage: node timing.js FILE VIEW SELECTOR [VIEW SELECTOR…]

import { launch, serve } from "./support.js";

const [file, ...views] = process.argv.slice(2);
const [browser, cleanUps, medians] = [await launch(), [], []];
const { url } = await serve({ after: (step) => cleanUps.push(step) }, [`--db=${file}`]);
while (views.length) {
  const [[view, selector], times] = [views.splice(0, 2), []];
  for (let round = 0; round < 3; round++) {
    const page = await browser.newPage();
    await page.goto(`${url}/#${view}`, { waitUntil: "commit" });
    const isUsable = (wanted) => document.querySelector(wanted) && document.querySelector(".body[aria-label]") && performance.now();
    times.push(await (await page.waitForFunction(isUsable, selector)).jsonValue());
    await page.close();
  }
  medians.push(times.sort((a, b) => a - b)[1]);
}
console.log(JSON.stringify(medians));
await browser.close();
for (const step of cleanUps) await step();
