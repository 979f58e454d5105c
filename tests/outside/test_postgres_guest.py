"""A net among the tables that an application has made in PostgreSQL."""

import sys
from datetime import date, datetime, timezone
from decimal import Decimal
from uuid import UUID

import psycopg
from server import ServerLab
from support import DBNET


def adding(table, *params):
    """A net whose `add` writes its values into a table."""
    names, externals = ", ".join(params), ", ".join(f"{name} = {{}}" for name in params)
    return f"""
        actions.add = {{ params = {list(params)}, add = ['{table}({names})'] }}
        transitions.add = {{ external = {{ {externals} }}, action = "add({names})" }}
    """


class Types(ServerLab):
    def test_its_own_types_need_no_declaration(self):
        self.install(
            """
            queries.due = "(i, m, t, w, d, u, s, e) :- Bill(i, m, t, w, d, u, s, e, _, _) and m > 0.2 and t < '2030-01-01' and s = 'open'"
            places.due.view = "due"
            actions.pay = { params = ["i", "m", "t"], del = ["Bill(id: i)"], add = ["Bill(id: i, amount: m, naive: t, state: 'paid')"] }
            transitions.pay = { read = ["due(i, m, t, w, d, u, s, e)"], action = "pay(i, m - 0.20, t + 1h)" }
            """,
            """
            CREATE TYPE state AS ENUM ('paid', 'open');
            CREATE DOMAIN mail AS varchar(40) CHECK (VALUE LIKE '%@%');
            CREATE TABLE bill (id serial PRIMARY KEY, amount numeric(10, 2), at timestamptz, naive timestamp, day date,
              key uuid, state state, mail mail, span interval, spot point);
            INSERT INTO bill VALUES (1, 0.30, '2026-03-04 07:06:07.5+02', '2026-03-04 01:00', '2026-03-04',
              '00000000-0000-0000-0000-0000000000ab', 'open', 'a@b', '1 day', '(1,2)'), (2, 0.20, now(), now(), now(), NULL, 'open', NULL, NULL, NULL);
            """,
        )
        self.run_sql(
            f"ALTER DATABASE {self.database} SET TimeZone = 'Asia/Tokyo'; ALTER DATABASE {self.database} SET DateStyle = 'German'"
        )
        binding = self.dbnet("enabled")[0]["binding"]
        self.assertEqual(
            list(binding.values()),
            [
                1,
                "0.30",
                "2026-03-04T05:06:07.500000Z",
                "2026-03-04T01:00:00Z",
                "2026-03-04",
                str(UUID(int=0xAB)),
                "open",
                "a@b",
            ],
        )
        self.run_sql(f"ALTER DATABASE {self.database} RESET DateStyle")
        self.assertEqual(
            self.run_sql("SELECT m, t, d FROM place_due"),
            [(Decimal("0.30"), datetime(2026, 3, 4, 5, 6, 7, 500000, timezone.utc), date(2026, 3, 4))],
        )
        self.assertEqual(self.dbnet("run")["commits"], 1)
        self.assertEqual(
            self.one("SELECT concat_ws(' ', amount, naive, state, span, spot) FROM bill WHERE id = 1"),
            "0.10 2026-03-04 06:06:07.5 paid 1 day (1,2)",
        )

    def test_a_value_that_a_column_refuses_changes_nothing(self):
        self.install(
            adding("t", "n", "s", "m", "e"),
            """CREATE TYPE mood AS ENUM ('good'); CREATE DOMAIN mail AS text CONSTRAINT has_at CHECK (VALUE LIKE '%@%');
               CREATE TABLE t (n smallint, s varchar(3), m mail, e mood)""",
        )
        self.assertEqual(self.fire("add", "n=1", "s=a", "m=ab", "e=good"), "has_at")
        for words, cause in [
            ("n=70000 s=a e=good", "out of range"),
            ("n=1 s=long e=good", "too long"),
            ("n=1 s=a e=bad", "bad"),
        ]:
            self.fails(1, cause, "fire", "add", "m=a@b", *words.split())
        self.assertEqual((self.one("SELECT count(*) FROM t"), self.one("SELECT count(*) FROM dbnet_journal")), (0, 1))

    def test_one_bad_value_stops_no_other_binding(self):
        self.install(
            """
            places.todo = { color = ["n: int"], tokens = [[1], [70000], [2]] }
            actions.add = { params = ["n"], add = ["t(n)"] }
            transitions.add = { in = ["todo(n)"], action = "add(n)" }
            """,
            "CREATE TABLE t (n smallint PRIMARY KEY)",
        )
        summary = self.dbnet("run", "--batch", "10", status=1)
        self.assertEqual((summary["commits"], [error["binding"] for error in summary["errors"]]), (2, [{"n": 70000}]))
        self.assertEqual(self.run_sql("SELECT n FROM place_todo"), [(70000,)])

    def test_a_fresh_value_comes_from_the_application_s_sequence(self):
        for schema, key in [("a", "serial"), ("b", "bigint GENERATED ALWAYS AS IDENTITY")]:
            self.run_sql(f"CREATE SCHEMA {schema}; CREATE TABLE {schema}.t (id {key} PRIMARY KEY, by text)")
            self.install(
                """
                types.key = { base = "int", columns = ["t.id"] }
                actions.add = { params = ["k"], add = ["t(k, 'net')"] }
                transitions.add = { fresh = ["k"], action = "add(k)" }
                """,
                None,
                "--schema",
                schema,
            )
            with self.connect() as open_transaction:
                for _ in range(3):
                    open_transaction.execute(f"INSERT INTO {schema}.t (by) VALUES ('app')")
                    self.assertEqual(self.fire("--schema", schema, "add"), "commit")
            self.assertEqual(
                self.one(f"SELECT string_agg(by, ' ' ORDER BY id) FROM {schema}.t"), "app net app net app net"
            )


class Rules(ServerLab):
    def test_partial_exclusion_and_deferred_constraints_choose_the_rollback(self):
        self.install(
            adding("slot", "room", "starts", "ends", "owner"),
            """
            CREATE TABLE person (name text PRIMARY KEY); INSERT INTO person VALUES ('ann'), ('bob'), ('cho');
            CREATE TABLE slot (room int, starts int, ends int, owner text REFERENCES person DEFERRABLE INITIALLY DEFERRED,
              CONSTRAINT apart EXCLUDE USING gist (int4range(starts, ends) WITH &&));
            CREATE UNIQUE INDEX one_hall ON slot (owner) WHERE room = 0;
            """,
        )
        slots = ["0 1 3 ann", "1 2 4 bob", "0 5 6 ann", "1 5 6 ann", "1 7 8 dan"]
        outcomes = [
            self.fire("add", *map("=".join, zip(["room", "starts", "ends", "owner"], slot.split()))) for slot in slots
        ]
        self.assertEqual(
            outcomes, ["commit", "apart", "one_hall", "commit", "FOREIGN KEY slot(owner) REFERENCES person(name)"]
        )

    def test_what_cascades_and_triggers_change_is_judged_too(self):
        self.install(
            """
            constraints.staffed = "forall t. needed(t) -> member(team: t)"
            constraints.few = "count(gone(_)) <= 1"
            actions.drop = { params = ["p"], del = ["person(p)"] }
            transitions.drop = { external.p = {}, action = "drop(p)" }
            """,
            """
            CREATE TABLE person (name text PRIMARY KEY); CREATE TABLE needed (team int); CREATE TABLE gone (name text);
            CREATE TABLE member (name text REFERENCES person ON DELETE CASCADE, team int);
            INSERT INTO person VALUES ('ann'), ('bob'), ('cho'), ('boss');
            INSERT INTO member VALUES ('ann', 1), ('bob', 2), ('cho', 2); INSERT INTO needed VALUES (1);
            CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
              IF OLD.name = 'boss' THEN RAISE 'the boss stays'; END IF; INSERT INTO gone VALUES (OLD.name); RETURN OLD; END $$;
            CREATE TRIGGER note AFTER DELETE ON person FOR EACH ROW EXECUTE FUNCTION note();
            """,
        )
        outcomes = [self.fire("drop", f"p={name}") for name in ["ann", "boss", "bob", "cho"]]
        self.assertEqual(outcomes, ["staffed", "the boss stays", "commit", "few"])
        self.assertEqual(self.run_sql("SELECT name FROM member ORDER BY 1"), [("ann",), ("cho",)])

    def test_quoted_names_other_schemas_and_partitions(self):
        self.install(
            """
            tables = ["*", "billing.*"]
            queries.new = '(i, r) :- "Order Line"(i, r) and not "billing.invoice"(i)'
            places.new.view = "new"
            actions.bill = { params = ["i"], add = ['"billing.invoice"(i)'] }
            transitions.bill = { read = ["new(i, r)"], action = "bill(i)" }
            """,
            """
            CREATE SCHEMA billing; CREATE TABLE billing.invoice ("Line" int PRIMARY KEY);
            CREATE TABLE "Order Line" ("Id" int, "select" text, PRIMARY KEY ("Id", "select")) PARTITION BY LIST ("select");
            CREATE TABLE north PARTITION OF "Order Line" FOR VALUES IN ('n');
            """,
        )
        self.watch()
        self.run_sql("""INSERT INTO "Order Line" VALUES (1, 'n'); INSERT INTO north VALUES (2, 'n')""")
        self.run_sql(
            """CREATE TABLE south PARTITION OF "Order Line" FOR VALUES IN ('s'); INSERT INTO south VALUES (3, 's')"""
        )
        self.becomes("SELECT count(*) FROM billing.invoice", 3)
        self.run_sql("TRUNCATE billing.invoice")
        self.becomes("SELECT count(*) FROM dbnet_journal", 6)
        self.run_sql("""CREATE TABLE west (LIKE north); INSERT INTO west VALUES (4, 'w')""")
        self.run_sql("""ALTER TABLE "Order Line" ATTACH PARTITION west FOR VALUES IN ('w')""")
        self.becomes("SELECT count(*) FROM billing.invoice", 4)

    def test_sql_in_each_database_s_own_words(self):
        self.write(
            "net.toml",
            """
            sql.sqlite = "CREATE TABLE doc (id INTEGER PRIMARY KEY, body TEXT); INSERT INTO doc VALUES (1, '{\\"n\\": 2}')"
            sql.postgres = "CREATE TABLE doc (id int PRIMARY KEY, body jsonb); INSERT INTO doc VALUES (1, '{\\"n\\": 2}')"
            places.left.view = "left"
            transitions.count = { read = ["left(i, n)"], guard = "n > 0", action = "count(i, n - 1)" }
            [queries.left]
            color = ["i: int", "n: int"]
            sql = { sqlite = "SELECT id, body ->> 'n' FROM doc", postgres = "SELECT id, (body ->> 'n')::int FROM doc WHERE body ? 'n'" }
            [actions.count]
            params = ["i", "n"]
            sql.sqlite = "UPDATE doc SET body = json_set(body, '$.n', :n) WHERE id = :i"
            sql.postgres = "UPDATE doc SET body = body || jsonb_build_object('n', :n::int) WHERE id = :i"
            """,
        )
        for db in ["db.sqlite", self.url]:
            self.assertEqual(self.dbnet("run", "net.toml", "--db", db)["commits"], 2)
        self.assertEqual(self.one("SELECT body FROM doc"), {"n": 0})
        self.fails(1, "the server's own SQL", "simulate", "net.toml", "--from", self.url)


COPYING = """
queries.new = "(i, n) :- item(id: i, n: n) and not seen(i)"
places.new.view = "new"
actions.see = { params = ["i"], add = ["seen(i)"] }
transitions.see = { read = ["new(i, n)"], guard = "n > 0", action = "see(i)" }
"""
TABLES = "CREATE TABLE item (id int PRIMARY KEY, n int, note text); CREATE TABLE seen (id int PRIMARY KEY)"
CATALOG = """SELECT relname FROM pg_class WHERE oid >= 16384 UNION ALL SELECT proname FROM pg_proc WHERE oid >= 16384
             UNION ALL SELECT tgname FROM pg_trigger UNION ALL SELECT nspname FROM pg_namespace ORDER BY 1"""


class Changes(ServerLab):
    def test_a_migration_runs_while_a_worker_waits(self):
        self.install(COPYING, TABLES)
        worker, retype = self.watch(), "ALTER TABLE item ALTER n TYPE bigint"
        self.assertRaises(psycopg.errors.FeatureNotSupported, self.run_sql, retype)
        script = (
            "import os, psycopg, sys; psycopg.connect(os.environ['DBNET_DB'], autocommit=True).execute(sys.argv[1])"
        )
        self.fails(1, "", "migrate", "--", sys.executable, "-c", script, "nonsense")
        self.call(DBNET, "migrate", "--", sys.executable, "-c", script, f"{retype}; INSERT INTO item VALUES (1, 1e10)")
        self.run_sql("ALTER TABLE item DROP note, ADD extra int; INSERT INTO item VALUES (2, 1)")
        self.becomes("SELECT count(*) FROM seen", 2)
        self.write("net.toml", COPYING.replace("n > 0", "n < 0"))
        self.dbnet("migrate", "net.toml")
        self.run_sql("INSERT INTO item VALUES (3, 1), (4, -1)")
        self.becomes("SELECT sum(id) FROM seen", 7)
        self.assertIsNone(worker.poll())

    def test_a_migration_keeps_tokens_with_their_order_and_timers(self):
        self.install('places.todo = { color = ["job: int"], tokens = ["todo(2)", "todo(1)", "todo(3) after 1h"] }')
        self.write("net.toml", 'places.queued = { color = ["job: int", "tries: int"] }')
        self.fails(2, "todo", "run", "net.toml")
        self.dbnet("migrate", "net.toml", "--map", "todo(job) -> queued(job, 0)")
        self.assertEqual(
            self.run_sql("SELECT job, _due > now() FROM place_queued ORDER BY _id"), [(2, None), (1, None), (3, True)]
        )

    def test_remove_leaves_the_catalog_as_it_was(self):
        self.run_sql(TABLES + "; INSERT INTO item VALUES (1, 1)")
        before = self.run_sql(CATALOG)
        self.install(
            COPYING
            + 'places.p.color = ["int"]\ntransitions.make = { manual = true, fresh = ["k: int"], out = ["p(k)"] }'
        )
        self.dbnet("run")
        self.fails(1, "--force", "remove")
        self.dbnet("remove", "--force")
        self.assertEqual((self.run_sql(CATALOG), self.one("SELECT count(*) FROM seen")), (before, 1))

    def test_two_nets_share_tables_from_schemas_of_their_own(self):
        self.install(COPYING, TABLES + "; CREATE TABLE thanked (id int PRIMARY KEY)")
        second = COPYING.replace(
            "item(id: i, n: n) and not seen(i)", "item(id: i, n: n) and SEEN(i) and not thanked(i)"
        )
        self.install(second.replace('["seen(i)"]', '["thanked(i)"]'), None, "--schema", "Second Net")
        self.watch()
        self.start(DBNET, "run", "--watch", "-q", "--schema", "Second Net")
        self.becomes('SELECT count(*) FROM "Second Net".dbnet_listeners', 1)
        self.run_sql("INSERT INTO item VALUES (1, 1)")
        self.becomes("SELECT count(*) FROM thanked", 1)
        self.dbnet("remove", "--force", "--schema", "Second Net")
        self.run_sql("INSERT INTO item VALUES (2, 1)")
        self.becomes("SELECT count(*) FROM seen", 2)

    def test_simulating_verifying_and_testing_write_nothing(self):
        tests = 'tests.sees.steps = ["sql INSERT INTO item VALUES (9, 1)", "run", "expect seen(9)"]'
        self.install(COPYING + tests, TABLES + "; INSERT INTO item VALUES (1, 1), (2, 1), (3, 0)")
        before, reader = self.run_sql(CATALOG), self.url + "?options=-c%20default_transaction_read_only%3Don"
        self.assertEqual(self.dbnet("simulate", "net.toml", "--from", reader)["firings"], 2)
        self.assertEqual(self.dbnet("verify", "net.toml", "--db", reader, "--no-symmetry")["states"], 4)
        for flag in ["--db", "--from"]:
            self.assertEqual(self.dbnet("test", "net.toml", flag, self.url)["passed"], 1)
        self.assertEqual((self.run_sql(CATALOG), self.one("SELECT count(*) FROM item, seen")), (before, 0))
