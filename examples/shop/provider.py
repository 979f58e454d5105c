"""A mock payment provider on loopback, which fails a quarter of the calls. Usage: provider.py [PORT]"""

import json
import random
import sys
import threading
import time
from datetime import datetime, timezone
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

FAILURE_RATE = 0.25
lock = threading.Lock()
charges: dict[str, dict[str, Any]] = {}
"""By idempotency key. Another key for the same order is a second charge."""
voided: set[int] = set()
calls = {"all": 0, "failed": 0}


def perform(route: str, key: str, fields: dict[str, Any]) -> tuple[int, object]:
    if route == "/voids":
        voided.add(fields["order"])
        return 200, {}
    # A charge that was on its way when the order was voided must not go through.
    if fields["order"] in voided:
        return 409, {"error": "voided"}
    receipt = {**fields, "ref": f"ch_{len(charges) + 1}", "at": datetime.now(timezone.utc).isoformat()}
    return 200, charges.setdefault(key, receipt)


class Handler(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        fields = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        time.sleep(random.uniform(0, 0.2))
        luck = random.random()
        with lock:
            calls["all"] += 1
            calls["failed"] += luck < FAILURE_RATE
            # Half of the failures come after the work is done.
            done = luck > FAILURE_RATE / 2 and perform(self.path, self.headers["Idempotency-Key"], fields)
        self.answer(*(done if done and luck >= FAILURE_RATE else (503, {"error": "try again"})))

    def do_GET(self) -> None:
        with lock:
            ledger = {"charges": list(charges.values()), "voided": sorted(voided), "calls": dict(calls)}
        self.answer(200, ledger)

    def answer(self, status: int, body: object) -> None:
        try:
            self.send_response(status)
            self.end_headers()
            self.wfile.write(json.dumps(body).encode())
        except ConnectionError:
            pass  # The worker has died.

    def log_message(self, *_: object) -> None:
        pass


server = ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1]) if len(sys.argv) > 1 else 8090), Handler)
print(f"http://127.0.0.1:{server.server_port}", flush=True)
server.serve_forever()
