"""Other programs that read what dbnet writes, or call it."""

import json
import re

import jsonschema
import pm4py
import tomllib
from support import DBNET, ROOT, Lab


def records(optional=(), **fields):
    """The schema of a list of objects with these fields."""
    required = [name for name in fields if name not in optional]
    return {"type": "array", "items": {"type": "object", "properties": fields, "required": required}}


# What the JSON schema of OCEL 2.0 asks for.
TEXT, TIME = {"type": "string"}, {"type": "string", "pattern": r"^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?Z$"}
TYPES, LINKS = records(name=TEXT, attributes=records(name=TEXT, type=TEXT)), records(objectId=TEXT, qualifier=TEXT)
PARTS = ["attributes", "relationships"]
OCEL = records(
    eventTypes=TYPES,
    objectTypes=TYPES,
    events=records(PARTS, id=TEXT, type=TEXT, time=TIME, attributes=records(name=TEXT, value=TEXT), relationships=LINKS),
    objects=records(PARTS, id=TEXT, type=TEXT, attributes=records(name=TEXT, value=TEXT, time=TIME), relationships=LINKS),
)["items"]


class EventLogs(Lab):
    def setUp(self):
        super().setUp()
        summary = self.dbnet("simulate", ROOT / "nets/tickets.toml", "--steps=2000", "--seed=1", "--db=db.sqlite")
        self.tickets = summary["transitions"]["create"]["commits"]

    def export(self, kind, name, *more):
        self.call(DBNET, "log", "--db=db.sqlite", "--format", kind, "-o", name, *more)
        return str(self.folder / name)

    def test_pm4py_reads_both_kinds_of_ocel(self):
        for log in [
            pm4py.read_ocel2_json(self.export("ocel-json", "log.json")),
            pm4py.read_ocel2_sqlite(self.export("ocel-sqlite", "log.sqlite")),
        ]:
            self.assertEqual((len(log.events), len(log.relations), len(log.objects)), (2000, 2000, self.tickets))
            self.assertEqual(set(log.events["outcome"]), {"commit", "rollback"})
        self.assertEqual(self.sql("PRAGMA foreign_key_check; PRAGMA integrity_check", "log.sqlite"), ["ok"])

    def test_ocel_json_fits_its_schema_and_pm4py_reads_the_types(self):
        (self.folder / "net.toml").write_text("""
            places.go.tokens = 3
            [transitions.t]
            in = ["go"]
            fresh = ["o"]
            out = ["made(o)"]
            external = { n.values = [7], x.values = [1.5], b.values = [false], s.values = ["007"] }
            [places.made]
            color = ["o: int"]
        """)
        self.dbnet("simulate", "net.toml", "--db=db.sqlite", "--overwrite")
        path = self.export("ocel-json", "log.json")
        jsonschema.validate(json.loads((self.folder / path).read_text()), OCEL)
        event = pm4py.read_ocel2_json(path).events.iloc[0]
        self.assertEqual([event[name] for name in "nxbs"], [7, 1.5, False, "007"])

    def test_pm4py_discovers_the_ticket_process_from_xes(self):
        log = pm4py.read_xes(self.export("xes", "log.xes", "--case=tid"))
        self.assertEqual((len(log), log["case:concept:name"].nunique()), (2000, self.tickets))
        edges, starts, _ = pm4py.discover_dfg(log)
        self.assertEqual(starts, {"create": self.tickets})
        expected = "create>stall create>resolve stall>awake awake>awake awake>stall awake>resolve"
        self.assertEqual({">".join(edge) for edge in edges}, set(expected.split()))


class Editors(Lab):
    def test_the_json_schema_takes_every_example_and_no_misspelt_key(self):
        schema = self.dbnet("schema")
        for net in ROOT.glob("nets/**/*.toml"):
            jsonschema.validate(tomllib.loads(net.read_text()), schema)
        with self.assertRaises(jsonschema.ValidationError):
            jsonschema.validate({"transitions": {"t": {"rest": ["p"]}}}, schema)


class Shell(Lab):
    def test_sqlite3_reads_the_places_of_every_example(self):
        for net in [*ROOT.glob("nets/*.toml"), *ROOT.glob("benches/nets/reviews.toml")]:
            self.dbnet("simulate", net, "--steps=50", "--seed=1", "--db=db.sqlite", "--overwrite")
            for name, place in self.dbnet("status", "--db=db.sqlite")["places"].items():
                table = "place_" + name.replace(".", "_")
                self.assertEqual(self.sql(f'SELECT count(*) FROM "{table}"'), [str(place["tokens"])], net)

    def test_sqlite3_runs_the_feeds_triggers_and_drops_a_column_that_they_name(self):
        (self.folder / "net.toml").write_text("""
            sql = "CREATE TABLE Job (id INTEGER PRIMARY KEY, name TEXT, state TEXT)"
            actions.add = { params = ["j"], add = ["Job(j, 'a', 'new')"] }
            places.todo.color = ["job: int"]
            transitions.add = { in = ["todo(j)"], action = "add(j)", rollback = ["todo(j)"] }
        """)
        self.sql("CREATE TABLE Job (id INTEGER PRIMARY KEY, name TEXT, state TEXT)")
        self.sql("CREATE UNIQUE INDEX once ON Job (lower(name)) WHERE state = 'new'")
        self.dbnet("init", "net.toml", "--db=db.sqlite")
        self.sql("INSERT INTO dbnet_listeners VALUES (1, 100); INSERT INTO Job VALUES (1, 'a', 'new')")
        self.sql("REPLACE INTO Job VALUES (2, 'A', 'new')")
        self.assertEqual(self.sql("SELECT added, v1, v2 FROM dbnet_feed"), ["1|1|a", "0|1|a", "1|2|A"])
        self.sql("DROP INDEX once; ALTER TABLE Job DROP COLUMN name; ALTER TABLE Job DROP COLUMN state")
        self.assertEqual(self.sql("REPLACE INTO Job VALUES (2); UPDATE Job SET id = 3; SELECT * FROM Job"), ["3"])

    def test_sqlite3_parses_deeply_nested_formulas(self):
        formula = "R(x0, _)"
        for depth in range(12):
            inner = formula.replace("x0", f"y{depth}")
            formula = f"forall y{depth}. R(x0, y{depth}) -> (R(y{depth}, x0) <-> {inner})"
        (self.folder / "net.toml").write_text(f"""
            sql = "CREATE TABLE R (a INT, b INT); INSERT INTO R VALUES (1, 2), (2, 1), (2, 3), (4, 4)"
            queries.deep = "(x0) :- {formula}"
            places.deep.view = "deep"
        """)
        self.dbnet("init", "net.toml", "--db=db.sqlite")
        ours = sorted(str(row[0]) for row in self.dbnet("query", "--db=db.sqlite", "deep")["rows"])
        self.assertIn("4", ours)
        self.assertEqual(self.sql("SELECT * FROM place_deep ORDER BY 1"), ours)


class Workers(Lab):
    def test_the_manuals_curl_lines_close_a_ticket(self):
        _, url = self.serve(ROOT / "nets/tickets.toml", "--db=db.sqlite")
        lines = re.findall(r"^curl .*", (ROOT / "docs/serving.md").read_text().replace("\\\n", ""), re.MULTILINE)
        self.assertGreater(len(lines), 1)
        for line in lines:
            self.call("sh", "-c", line.replace("http://127.0.0.1:8080", url) + " --fail")
        self.assertEqual(self.sql("SELECT * FROM Log"), ["1|ann|printer jam"])
