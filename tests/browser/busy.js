// Another process, which fires 20 times a second. Usage: node busy.js URL TOKEN churn|tick
// With `churn`, claims come to the head of everybody's inbox, and go again.

const [url, token, mode] = process.argv.slice(2);
const fire = (transition, binding) =>
  fetch(`${url}/api/fire`, { method: "POST", headers: { Authorization: `Bearer ${token}` }, body: JSON.stringify({ transition, binding }) }).catch(() => {});

let turn = 0;
setInterval(() => {
  const c = -1 - Math.floor(++turn / 2);
  if (mode === "tick") fire("tick", {});
  else if (turn % 2) fire("arrive", { c });
  else fire("leave", { c: c + 4 });
}, 50);
