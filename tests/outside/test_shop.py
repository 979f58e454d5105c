"""examples/shop, with workers that are killed, a provider that fails, and customers who cancel."""

import collections
import json
import os
import random
import shutil
import socket
import subprocess
import sys
import time
from urllib.error import HTTPError, URLError
from urllib.request import urlopen

from server import ServerLab
from support import ROOT, Lab

ORDERS = 200


def ask(url, body=None):
    try:
        with urlopen(url, None if body is None else json.dumps(body).encode(), timeout=30) as response:
            return response.status, json.load(response)
    except HTTPError as error:
        with error:
            return error.code, None
    except URLError:
        return None, None


class Shop(Lab):
    db = "site.sqlite"
    places = "SELECT name FROM sqlite_schema WHERE type = 'table' AND name GLOB 'place_*'"
    total = "printf('%.2f', total)"

    def setUp(self):
        super().setUp()
        shutil.copytree(ROOT / "examples/shop", self.folder, dirs_exist_ok=True)

    def rows(self, text):
        return [line.split("|") for line in self.sql(text, "site.sqlite")]

    def test_the_net_is_small_tested_and_verified_for_two_orders(self):
        tests = self.dbnet("test", "shop.toml")
        self.assertEqual((tests["passed"], tests["not_fired"]), (4, []))
        found = self.dbnet("verify", "shop.toml")
        self.assertTrue(found["complete"])
        self.assertEqual([own["verdict"] for own in found["properties"].values()], ["holds"] * 5)
        self.assertEqual((found["bounds"]["tables"]["shop_order"], found["dead_transitions"]), (2, []))
        self.assertLessEqual(len(found["rollbacks"]), 12)

    def start_site(self):
        self.call(sys.executable, "manage.py", "makemigrations", "--check")
        self.call(sys.executable, "manage.py", "migrate")
        self.call(sys.executable, "manage.py", "loaddata", "products")
        quick = ["--set", "lease=1", "--set", "backoff=0.1", "--set", "tries=3", "--set", "patience=15"]
        _, url = self.serve("shop.toml", "--db", self.db, "--run", *quick)
        with socket.create_server(("127.0.0.1", 0)) as probe:
            site = f"127.0.0.1:{probe.getsockname()[1]}"
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        self.start(
            sys.executable, "manage.py", "runserver", "--noreload", site, env={**os.environ, "DBNET_URL": url}, **quiet
        )
        self.eventually("the site is up", lambda: ask(f"http://{site}/orders/1")[0] == 200)
        return f"http://{site}"

    def test_nothing_is_lost_or_doubled(self):
        site, chance = self.start_site(), random.Random(1)
        stock = self.rows("SELECT id, stock FROM shop_product ORDER BY id")
        provider = self.start(sys.executable, "provider.py", "0", stdout=subprocess.PIPE).stdout.readline().strip()

        def worker():
            return self.start(sys.executable, "work.py", provider, stderr=subprocess.DEVNULL)

        workers, cancelled = [worker(), worker()], set()
        for number in range(1, ORDERS + 1):
            lines = {product: chance.randint(1, 2) for product in chance.sample("123", chance.randint(1, 2))}
            self.assertEqual(ask(f"{site}/orders", lines), (200, {"order": number}))
            time.sleep(0.05)
            victim = chance.randint(max(1, number - 3), number)
            if chance.random() < 0.3 and ask(f"{site}/orders/{victim}/cancel", {})[0] == 200:
                cancelled.add(victim)
            if chance.random() < 0.08:
                workers.pop(chance.randrange(2)).kill()
                workers.append(worker())

        def is_over():
            for task in {
                incident["transition"] for incident in self.dbnet("status", "--db", self.db)["incidents"]
            }:
                self.dbnet("retry", "--db", self.db, task)
            return not self.rows("SELECT id FROM shop_order WHERE status IN ('new', 'open')")

        self.eventually("every order has ended", is_over, 120)
        for process in workers:
            process.terminate()
            process.wait()

        held = "SELECT coalesce(sum(qty), 0) FROM shop_line WHERE product_id = p.id AND order_id IN (SELECT order_id FROM shop_payment)"
        self.assertEqual(self.rows(f"SELECT id, stock + ({held}) FROM shop_product p ORDER BY id"), stock)
        ledger = ask(provider)[1]
        self.assertEqual(max(collections.Counter(charge["order"] for charge in ledger["charges"]).values()), 1)
        kept = sorted(
            [str(own["order"]), own["ref"], own["amount"]]
            for own in ledger["charges"]
            if own["order"] not in ledger["voided"]
        )
        paid = f"SELECT o.id, ref, {self.total} FROM shop_order o LEFT JOIN shop_payment ON order_id = o.id WHERE status = 'paid' OR ref IS NOT NULL"
        self.assertEqual(sorted(self.rows(paid)), kept)
        self.assertFalse(cancelled & {int(row[0]) for row in kept})
        for (table,) in self.rows(self.places):
            self.assertEqual(self.rows(f"SELECT * FROM {table}"), [], table)

        # It has been a test only if each fault has happened.
        steps = dict(self.rows("SELECT transition || ' ' || outcome, count(*) FROM dbnet_journal GROUP BY 1"))
        faults = {"charge.expire commit", "charge.fail commit", "reserve rollback", "void commit", "cancel commit"}
        self.assertLessEqual(faults, set(steps))
        self.assertGreater(len(kept), ORDERS // 4)
        self.assertIn("charge.claim", ask(f"{site}/orders/{kept[0][0]}")[1]["steps"])
        print(f"{len(kept)} paid, {len(cancelled)} cancelled, calls {ledger['calls']}, {steps}", file=sys.stderr)


class ShopOnPostgres(Shop, ServerLab):
    places = "SELECT tablename FROM pg_tables WHERE starts_with(tablename, 'place_')"
    total = "total"

    def setUp(self):
        super().setUp()
        self.db = self.url

    def rows(self, text):
        return [[str(cell) for cell in row] for row in self.run_sql(text)]

    def test_the_net_is_small_tested_and_verified_for_two_orders(self):
        self.call(sys.executable, "manage.py", "migrate")
        script = (self.folder / "schema.postgres.sql").read_text()
        self.run_sql(script[script.index("INSERT") :])
        self.assertEqual(self.dbnet("test", "shop.toml", "--from", self.url)["passed"], 4)
        found = self.dbnet("verify", "shop.toml", "--db", self.url)
        self.assertEqual([own["verdict"] for own in found["properties"].values()], ["holds"] * 5)
