"""The commands, the server and the Python client give on PostgreSQL what they give on a file."""

import json
import re
import sqlite3
import threading
from contextlib import closing
from urllib.request import urlopen

from server import ServerLab
from support import DBNET, ROOT

import dbnet

TIME = re.compile(r"\d{4}-\d\d-\d\d[T ][\d:.]+(Z|\+00:00)?")
JOBS = """
sql = "CREATE TABLE done (id INTEGER PRIMARY KEY, answer TEXT NOT NULL)"
types.job = { base = "int", columns = ["done.id"] }
places = { todo.color = ["j: job"], later.color = ["j: job"] }
actions.finish = { params = ["j", "a"], add = ["done(j, a)"] }
transitions.order = { manual = true, fresh = ["j"], out = ["todo(j)", "later(j) after 1h"] }
transitions.work = { in = ["todo(j)"], task = { lease = 600, tries = 1 }, external.a = {}, action = "finish(j, a)" }
"""


class Commands(ServerLab):
    def test_every_example_passes_its_tests(self):
        nets = [*ROOT.glob("nets/**/*.toml"), ROOT / "examples/shop/shop.toml"]
        self.assertGreater(len(nets), 15)
        for net in nets:
            with self.subTest(net.name):
                self.assertEqual(self.dbnet("test", net, "--db", self.url)["passed"], self.dbnet("test", net)["passed"])

    def test_each_command_prints_the_same(self):
        lines = [
            "fire create emp=ann descr=jam --key first", "fire create emp=ann descr=jam --key first", "fire stall tid=1",
            "fire create emp=ann descr=net --user bob", "why awake", "enabled", "run --steps 3", "status", "log", "log --format csv",
            "log --format xes", "log --last 2", "log --transition stall", "query (t):-Ticket(t,_)", "query (t):-@stalled(t,_)", "draw --format dot",
            "prune --keep 2", "log", "status",
        ]  # fmt: skip
        printed = []
        for db in ["db.sqlite", self.url]:
            self.dbnet("init", ROOT / "nets/tickets.toml", "--db", db)
            printed.append([TIME.sub("", self.call(DBNET, *line.split(), "--db", db)).lower() for line in lines])
        for line, *both in zip(lines, *printed):
            with self.subTest(line):
                self.assertEqual(*both)
        self.assertIn("FROM", self.call(DBNET, "sql"))
        self.call(DBNET, "check")

    def test_a_journal_replays_in_the_other_database(self):
        net = ROOT / "nets/orders.toml"
        firings = self.dbnet("run", net)["firings"]
        self.write("log.jsonl", self.call(DBNET, "log", "--format", "jsonl"))
        for db in ["db.sqlite", self.url + "?schema=again"]:
            self.run_sql("DROP SCHEMA public CASCADE; CREATE SCHEMA public")
            self.assertEqual(self.dbnet("replay", "log.jsonl", "--net", net, "--db", db)["firings"], firings)

    def test_tasks_cases_and_events(self):
        self.write("net.toml", JOBS)
        with dbnet.open(self.url, self.folder / "net.toml") as net:
            events, stop = net.events(after=0), threading.Event()
            jobs = [net.fire("order").values["j"] for _ in range(20)]
            net.fail(net.claim("work")[0], "down")
            self.assertEqual(len(net.status()["incidents"]), 1)
            net.task("work", concurrency=4)(lambda job: {"a": f"ok {job['j']}"})
            worker = threading.Thread(target=net.work, args=[stop])
            worker.start()
            try:
                self.becomes("SELECT count(*) FROM done", 19)
            finally:
                stop.set()
                worker.join()
            self.assertEqual(net.retry("work"), 1)
            self.start(DBNET, "work", "work", "--", "echo", '{"a": "shell"}')
            self.becomes("SELECT count(*) FROM done WHERE answer = 'shell'", 1)
            self.assertEqual(
                [firing.transition for firing in net.case(job=jobs[1]).history], ["order", "work.claim", "work"]
            )
            numbers = [seq for (seq,) in self.run_sql("SELECT seq FROM dbnet_journal ORDER BY seq")]
            self.assertEqual([next(events).seq for _ in numbers], numbers)

    def test_the_page_s_routes(self):
        _, url = self.serve(ROOT / "nets/orders.toml", "--run")
        self.becomes("SELECT count(*) FROM orders WHERE status = 'pending'", 0)
        paths = [
            path for path, methods in json.load(urlopen(f"{url}/api/openapi.json"))["paths"].items() if "get" in methods
        ]
        plain = [path for path in paths if "{" not in path and not path.endswith(("events", "query", "case", "why"))]
        self.assertGreater(len(plain), 4)
        for path in [*plain, "/metrics", "/healthz", "/"]:
            with self.subTest(path), urlopen(url + path) as answer:
                self.assertEqual(answer.status, 200)

    def test_a_file_moves_up_with_all_that_it_remembers(self):
        self.write("net.toml", JOBS)
        with dbnet.open(self.folder / "db.sqlite", self.folder / "net.toml") as net:
            first = net.fire("order", key="first")
            for _ in range(3):
                net.fire("order")
            net.complete(net.claim("work")[0], a="before")
            running = net.claim("work")[0]
        self.fails(1, "no table `done`", "copy", "--from", "db.sqlite")
        self.run_sql("CREATE TABLE done (id integer PRIMARY KEY, answer text NOT NULL)")
        self.fails(1, "only the file has (1, 'before')", "copy", "--from", "db.sqlite")
        self.assertIsNone(self.one("SELECT to_regclass('dbnet_net')"))
        with closing(sqlite3.connect(self.folder / "db.sqlite")) as file, self.connect() as server:
            server.cursor().executemany("INSERT INTO done VALUES (%s, %s)", file.execute("SELECT * FROM done"))
        copied = self.dbnet("copy", "--from", "db.sqlite")
        self.assertEqual((copied["firings"], copied["keys"], copied["timers"]), (7, 1, 5))
        for command in [["log"], ["status"], ["case", "job=1"]]:
            found = [json.dumps(self.dbnet(*command, "--db", db)) for db in [self.url, "db.sqlite"]]
            self.assertEqual(*[re.sub(r'": \d+\.\d+', "", own) for own in found])
        with dbnet.open(self.url) as net:
            self.assertEqual(net.fire("order", key="first"), first)
            self.assertEqual(net.complete(running, a="after").seq, 8)
            self.assertEqual(net.fire("order").values, {"j": 5})
