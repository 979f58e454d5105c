"""Other writers, lost connections, rights, passwords, TLS and poolers."""

import os
import shutil
import signal
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import psycopg
from server import Cluster, ServerLab
from support import DBNET

JOBS = """
sql = "CREATE TABLE done (job BIGINT PRIMARY KEY)"
places.todo.color = ["job: int"]
actions.record = { params = ["j"], add = ["done(j)"] }
transitions.work = { in = ["todo(j)"], action = "record(j)" }
"""
BUDGET = """
sql = "CREATE TABLE spent (id bigint PRIMARY KEY, department bigint NOT NULL)"
constraints.budget = "forall d. spent(_, d) -> count(spent(_, d)) <= 3"
places.asked.color = ["id: int", "department: int"]
actions.spend = { params = ["i", "d"], add = ["spent(i, d)"] }
transitions.spend = { in = ["asked(i, d)"], action = "spend(i, d)" }
"""


class Company(ServerLab):
    def test_workers_keep_an_aggregate_together(self):
        self.install(BUDGET)
        for batch in ["1", "1", "1", "20", "20"]:
            self.watch("--batch", batch)
        self.run_sql("INSERT INTO place_asked SELECT i, i / 8 FROM generate_series(0, 799) AS i")
        self.becomes("SELECT count(*) FROM place_asked", 0)
        self.assertEqual(self.run_sql("SELECT DISTINCT count(*) FROM spent GROUP BY department"), [(3,)])
        self.assertEqual(self.one("SELECT count(*) FROM dbnet_journal"), 800)

    def test_check_names_those_that_take_turns(self):
        for net, turns in [
            (BUDGET, []),
            (BUDGET.replace("forall d. spent(_, d) -> count(spent(_, d))", "count(spent(_, _))"), ["spend"]),
        ]:
            self.write("net.toml", net)
            self.assertEqual(
                [own["transition"] for own in self.dbnet("check", "net.toml", "--db", self.url).get("turns", [])], turns
            )

    def test_one_key_fires_once(self):
        self.install(
            'places.p.color = ["int"]\ntransitions.make = { manual = true, fresh = ["k: int"], out = ["p(k)"] }'
        )
        with ThreadPoolExecutor(8) as pool:
            firings = list(pool.map(lambda _: self.dbnet("fire", "make", "--key", "k"), range(8)))
        self.assertEqual((firings, self.one("SELECT count(*) FROM place_p")), ([firings[0]] * 8, 1))

    def test_a_commit_that_comes_late_is_not_missed(self):
        self.install(JOBS)
        early, slow, undone = self.connect(), self.connect(), self.connect()
        early.execute("INSERT INTO place_todo VALUES (1)")
        self.watch()
        slow.execute("INSERT INTO place_todo VALUES (2)")
        undone.execute("INSERT INTO place_todo VALUES (100)")
        self.run_sql("INSERT INTO place_todo VALUES (4)")
        self.becomes("SELECT sum(job) FROM done", 4)
        undone.rollback()
        for transaction, total in [(slow, 6), (early, 7)]:
            transaction.commit()
            self.becomes("SELECT sum(job) FROM done", total)

    def test_a_row_that_an_application_has_locked_is_waited_for(self):
        self.install(
            """
            queries.rich = "(a, n) :- account(a, n) and n >= 10"
            places = { rich.view = "rich", bill = { color = [], tokens = 1 } }
            actions.set = { params = ["a", "n"], del = ["account(a, _)"], add = ["account(a, n)"] }
            transitions.pay = { in = ["bill()"], read = ["rich(a, n)"], action = "set(a, n - 10)" }
            """,
            "CREATE TABLE account (id int PRIMARY KEY, credit int); INSERT INTO account VALUES (1, 10)",
        )
        with self.connect() as application:
            application.execute("UPDATE account SET credit = credit + 5")
            worker = self.start(DBNET, "run", stdout=subprocess.DEVNULL)
            self.becomes("SELECT count(*) FROM pg_locks WHERE NOT granted", 1)
        self.assertEqual((worker.wait(), self.one("SELECT credit FROM account")), (0, 5))

    def test_a_stalled_worker_loses_its_locks(self):
        self.install(BUDGET)
        with self.connect() as blocker:
            blocker.execute("LOCK spent")
            self.run_sql("INSERT INTO place_asked VALUES (1, 1)")
            stalled = self.start(
                DBNET, "fire", "spend", "--busy-timeout", "3", stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            )
            self.becomes("SELECT count(*) FROM pg_locks WHERE NOT granted", 1)
            stalled.send_signal(signal.SIGSTOP)
        self.becomes("SELECT count(*) FROM pg_stat_activity WHERE state = 'idle in transaction'", 1)
        self.assertEqual(self.dbnet("run")["commits"], 1)
        stalled.send_signal(signal.SIGCONT)
        self.assertEqual((stalled.wait(), self.one("SELECT count(*) FROM dbnet_journal")), (3, 1))

    def test_a_watcher_outlives_restarts_and_its_timers_go_on(self):
        self.install(JOBS)
        worker = self.watch(stderr=subprocess.DEVNULL)
        for job, fault in enumerate(["restart", "crash"]):
            self.run_sql(f"INSERT INTO place_todo (job, _due) VALUES ({job}, now() + '1 s')")
            self.cluster.control(fault, self.cluster.folder)
            self.run_sql(f"INSERT INTO place_todo VALUES ({job + 10})")
            self.becomes("SELECT count(*) FROM done", 2 * job + 2)
        self.assertIsNone(worker.poll())

    def test_timers_follow_the_server_s_clock(self):
        self.install(JOBS)
        self.run_sql("INSERT INTO place_todo (job, _due) VALUES (1, now() + '1 h'), (2, now())")
        self.call("faketime", "+2 hours", DBNET, "run")
        self.assertEqual(self.run_sql("SELECT binding::text, at <= now() FROM dbnet_journal"), [('{"j":2}', True)])


class Rights(ServerLab):
    def role(self):
        name = f"role_{self.database}"
        self.cluster.as_superuser(f"CREATE ROLE {name} LOGIN")
        return self.url.replace("tester", name), name

    def test_each_missing_right_is_named_with_its_grant(self):
        self.install(JOBS + 'transitions.make = { manual = true, fresh = ["j"], out = ["todo(j)"] }')
        url, _ = self.role()
        for command in [["status"], ["fire", "make"], ["run"]]:
            for _ in range(30):
                done = subprocess.run([DBNET, *command, "--db", url], capture_output=True, text=True, check=False)
                if done.returncode == 0:
                    break
                self.assertIn("GRANT ", done.stderr)
                self.run_sql(done.stderr[done.stderr.index("GRANT ") :])
        self.assertEqual(self.one("SELECT count(*) FROM done"), 1)

    def test_an_application_needs_only_to_insert(self):
        self.install(JOBS)
        url, name = self.role()
        self.run_sql(f"GRANT INSERT ON place_todo TO {name}")
        self.watch()
        self.run_sql("INSERT INTO place_todo VALUES (1)", url)
        self.becomes("SELECT count(*) FROM done", 1)


SECRET = "s3cr/t@p:ss"
ESCAPED = "s3cr%2Ft%40p%3Ass"


class Logins(ServerLab):
    def secured(self):
        """A server that wants a password and TLS, with a certificate for `localhost`."""
        own = Cluster()
        self.addCleanup(own.remove)
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-days", "2"]
        for name in ["ca", "stranger"]:
            self.call(
                "openssl", "req", "-x509", *key, "-subj", f"/CN={name}", "-keyout", f"{name}.key", "-out", f"{name}.crt"
            )
        self.call(
            "openssl", "req", "-x509", *key, "-subj", "/CN=localhost", "-CA", "ca.crt", "-CAkey", "ca.key", "-keyout", "server.key",
            "-out", "server.crt", "-addext", "subjectAltName=DNS:localhost", "-addext", "basicConstraints=CA:FALSE",
        )  # fmt: skip
        data = own.folder / "data"
        for name in ["server.key", "server.crt"]:
            shutil.chown(shutil.copy(self.folder / name, data), data.owner())
        own.as_superuser(f"ALTER ROLE tester PASSWORD '{SECRET}'")
        own.as_superuser("ALTER SYSTEM SET ssl = on")
        (data / "pg_hba.conf").write_text("hostssl all all 127.0.0.1/32 scram-sha-256\n")
        own.control("restart", own.folder)
        self.write("net.toml", JOBS)
        return own.port

    def test_tls_and_passwords(self):
        port = self.secured()
        url = lambda host, query, password=f":{ESCAPED}": f"postgresql://tester{password}@{host}:{port}/test?{query}"
        self.dbnet(
            "init",
            "net.toml",
            "--db",
            url("localhost", "sslmode=verify-full&sslrootcert=ca.crt&channel_binding=require"),
        )
        for query in ["sslmode=verify-ca&sslrootcert=ca.crt", "sslmode=require", "sslmode=allow", ""]:
            self.fails(0, "0 firings", "status", "-vv", "--db", url("127.0.0.1", query))
        for status, cause, bad in [
            (1, "certificate", url("127.0.0.1", "sslmode=verify-full&sslrootcert=ca.crt")),
            (1, "certificate", url("localhost", "sslmode=verify-full&sslrootcert=stranger.crt")),
            (1, "certificate", url("localhost", "sslmode=verify-full")),
            (1, "pg_hba", url("localhost", "sslmode=disable")),
            (1, "password authentication failed", url("localhost", "", f":{ESCAPED}x")),
            (1, "wants a password", url("localhost", "", "")),
            (2, "%40", url("localhost", "", f":{SECRET}")),
            (2, "sslmode", url("localhost", "sslmod=require")),
            (1, "no TLS", self.url + f"?sslmode=require&password={ESCAPED}"),
        ]:
            for command in [["status"], ["status", "--json", "-vv"], ["verify", "net.toml"]]:
                with self.subTest(bad, command=command):
                    self.assertNotIn("s3cr", self.fails(status, cause, *command, "--db", bad))
        self.assertNotIn("s3cr", self.fails(2, "", "status", url("localhost", "")))
        self.assertNotIn("s3cr", self.fails(0, "", "status", "--help", DBNET_DB=url("localhost", "")))

        variables = {"PGHOST": "localhost", "PGPORT": str(port), "PGUSER": "tester", "PGDATABASE": "test"}
        self.fails(0, "0 firings", "status", "--db", "postgres://", PGPASSWORD=SECRET, **variables)
        self.write("pgpass", f"# mine\r\nother:*:*:*:no\r\nlocalhost:{port}:*:tester:s3cr/t@p\\:ss\r\n")
        self.fails(1, "chmod 600", "status", "--db", "postgres://", PGPASSFILE="pgpass", **variables)
        (self.folder / "pgpass").chmod(0o600)
        self.fails(0, "0 firings", "status", "--db", "postgres://", PGPASSFILE="pgpass", **variables)

    def pooler(self, mode):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        self.folder.chmod(0o755)
        self.write("users", '"tester" ""')
        self.write(
            f"{mode}.ini",
            f"[databases]\n* = host=127.0.0.1 port={self.cluster.port}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\n"
            f"unix_socket_dir =\nauth_type = trust\nauth_file = users\npool_mode = {mode}\n",
        )
        user = ["--user", "postgres"] if os.geteuid() == 0 else []
        self.start(shutil.which("pgbouncer") or "/usr/sbin/pgbouncer", "--quiet", *user, f"{mode}.ini")
        url = self.url.replace(str(self.cluster.port), str(port))
        for _ in range(200):
            try:
                self.run_sql("SELECT 1", url)
                break
            except psycopg.OperationalError:
                time.sleep(0.05)
        return url

    def test_pgbouncer_works_in_session_mode_and_is_refused_in_the_other(self):
        self.install(JOBS)
        self.fails(1, "pool_mode = session", "run", "--db", self.pooler("transaction"))
        pooled = self.pooler("session")
        for job in range(3):
            self.run_sql(f"INSERT INTO place_todo VALUES ({job})")
            self.assertEqual(self.dbnet("run", "--db", pooled)["commits"], 1)
        self.watch("--db", pooled)
        self.run_sql("INSERT INTO place_todo VALUES (9)")
        self.becomes("SELECT count(*) FROM done", 4)
