"""The Python client."""

import itertools
import logging
import signal
import subprocess
import sys
import threading
import time
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal
from uuid import UUID, uuid4

from support import Lab

import dbnet

NET = """
sql = "CREATE TABLE Paid (id TEXT PRIMARY KEY, amount DECIMAL, at TEXT, day TEXT)"
actions.pay = { params = ["o", "amount", "at", "day"], add = ["Paid(o, amount, at, day)"] }
places.todo = { color = ["o: order", "amount: money"] }

[types]
order = { base = "uuid", columns = ["Paid.id"] }
money = { base = "decimal", scale = 2, columns = ["Paid.amount"] }
instant = { base = "time", columns = ["Paid.at"] }
day = { base = "date", columns = ["Paid.day"] }

[transitions.order]
external = { o = {}, amount = {} }
out = ["todo(o, amount)"]

[transitions.pay]
in = ["todo(o, amount)"]
task = { lease = 0.6, tries = 2, backoff = 0 }
external = { at = {}, day = {} }
action = "pay(o, amount, at, day)"
rollback = ["todo(o, amount)"]

[transitions.cancel]
external.o = { type = "order" }
reset = ["*(o)"]
"""
AT = datetime(2026, 3, 4, 7, 6, 7, 120000, timezone(timedelta(hours=2)))
ANSWER = {"at": AT, "day": date(2026, 3, 4)}


class Python(Lab):
    def setUp(self):
        super().setUp()
        logging.getLogger("dbnet").setLevel(logging.CRITICAL)
        (self.folder / "net.toml").write_text(NET)
        self.net = self.enterContext(dbnet.open(self.folder / "db.sqlite", self.folder / "net.toml"))

    def order(self, amount="1.00"):
        return self.net.fire("order", o=uuid4(), amount=Decimal(amount)).values["o"]

    def work_until(self, what, test):
        stop = threading.Event()
        thread = threading.Thread(target=self.net.work, args=[stop])
        thread.start()
        try:
            self.eventually(what, test)
        finally:
            stop.set()
            thread.join()

    def test_values_keep_their_types(self):
        events, order = self.net.events(), self.order("0.30")
        self.assertIsInstance(order, UUID)
        self.assertEqual(
            self.net.enabled("pay", o=order), [dbnet.Binding("pay", {"o": order, "amount": Decimal("0.30")})]
        )
        self.assertEqual(self.net.case(order=order).tokens, {"todo": [{"o": order, "amount": Decimal("0.30")}]})
        [job] = self.net.claim("pay")
        self.assertTrue(self.net.complete(job, ANSWER).committed)
        self.assertEqual(
            self.net.case(order=order).rows, {"Paid": [{"id": order, "amount": Decimal("0.30"), **ANSWER}]}
        )
        seen = [(firing.transition, firing.values["amount"]) for firing in itertools.islice(events, 3)]
        self.assertEqual(seen, [(name, Decimal("0.30")) for name in ("order", "pay.claim", "pay")])

    def test_errors_name_their_cause(self):
        for amount in (Decimal("0.001"), float("nan"), [1], datetime(2026, 1, 1)):
            with self.assertRaises(dbnet.BadRequest) as caught:
                self.net.fire("order", o=uuid4(), amount=amount)
            self.assertEqual(caught.exception.field, "binding.amount")
        self.assertRaises(dbnet.NotEnabled, self.net.fire, "pay")
        self.assertRaisesRegex(dbnet.Error, "missing.sqlite", dbnet.open, self.folder / "missing.sqlite")
        self.net.task("pya")(print)
        self.assertRaisesRegex(dbnet.BadRequest, "did you mean `pay`", self.net.work)

    def test_heartbeats_keep_slow_jobs_which_run_side_by_side(self):
        meeting, attempts = threading.Barrier(3), []

        @self.net.task("pay", concurrency=3)
        def pay(job):
            attempts.append(job.attempt)
            meeting.wait(30)
            time.sleep(1.5)
            return ANSWER

        for _ in range(3):
            self.order()
        self.work_until("all have started", lambda: len(attempts) == 3)
        self.assertEqual((attempts, self.sql("SELECT count(*) FROM Paid")), ([1, 1, 1], ["3"]))

    def test_each_way_to_fail_ends_in_an_incident_that_says_why(self):
        @self.net.task("pay", concurrency=4, timeout=0.3)
        async def pay(job):
            match int(job["amount"]):
                case 1:
                    raise KeyError("card")
                case 2:
                    raise dbnet.GiveUp("stolen")
                case 3:
                    return {"at": AT}
                case 4:
                    return "done"
            job.lost.wait()

        for amount in "12345":
            self.order(amount)
        self.work_until("all are incidents", lambda: len(self.net.status()["incidents"]) == 5)
        incidents = sorted(self.net.status()["incidents"], key=lambda own: own["binding"]["amount"])
        for incident, (attempt, message) in zip(
            incidents,
            [
                (2, "KeyError: 'card'"),
                (1, "stolen"),
                (2, "needs a value for `day`"),
                (2, "not str"),
                (2, "after 0.3 s"),
            ],
            strict=True,
        ):
            self.assertEqual(incident["attempt"], attempt)
            self.assertIn(message, incident["message"])
        self.assertEqual(self.net.retry("pay", amount=2), 1)

    def test_a_function_hears_that_its_job_is_cancelled(self):
        heard = []

        @self.net.task("pay")
        def pay(job):
            self.net.fire("cancel", o=job["o"])
            heard.append(job.lost.wait(30))
            return ANSWER

        self.order()
        self.work_until("it has heard", lambda: heard)
        self.assertEqual((heard, self.sql("SELECT * FROM Paid")), ([True], []))

    def test_a_worker_and_a_follower_outlast_their_server(self):
        server, url = self.serve("--db", "db.sqlite")
        private, self.net = self.net, self.enterContext(dbnet.connect(url))
        events, replaced = self.net.events(), []

        @self.net.task("pay")
        def pay(job):
            if not replaced:
                server.kill()
                server.wait()
                replaced.append(self.serve("--db", "db.sqlite", port=url.rpartition(":")[2]))
            return ANSWER

        self.order()
        self.assertEqual(next(events).transition, "order")
        self.work_until("it is paid", lambda: self.sql("SELECT * FROM Paid"))
        last = private.status()["firings"]
        self.assertEqual([firing.seq for firing in itertools.islice(events, last - 1)], list(range(2, last + 1)))

    def test_a_signal_finishes_the_job_and_the_child_ends_with_its_parent(self):
        script = f"""if True:
            import dbnet, time
            net = dbnet.open("db.sqlite")
            @net.task("pay")
            def pay(job):
                print(net._child._process.pid, flush=True)
                time.sleep(1)
                return {{"at": "{AT.isoformat()}", "day": "2026-03-04"}}
            net.work()"""
        for number, status, paid in ((signal.SIGTERM, 0, 1), (signal.SIGINT, 0, 2), (signal.SIGKILL, -9, 2)):
            self.order()
            worker = self.start(sys.executable, "-c", script, stdout=subprocess.PIPE)
            child = worker.stdout.readline().strip()
            worker.send_signal(number)
            self.assertEqual((worker.wait(), self.sql("SELECT count(*) FROM Paid")), (status, [str(paid)]))
            is_running = ["sh", "-c", f"grep -q 'State:.[RS]' /proc/{child}/status 2>/dev/null"]
            self.eventually("the child has ended", lambda test=is_running: subprocess.call(test) != 0)
