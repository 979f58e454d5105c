"""Other people's databases and PNML files."""

import csv
import shutil
import tarfile

from support import CORPUS, DBNET, ROOT, Lab


class Databases(Lab):
    def copy(self, name):
        shutil.copyfile(CORPUS / f"db/{name}.sqlite", self.folder / "db.sqlite")

    def play(self, name, tokens):
        """Gives each firing's violated constraint, and checks that `remove` leaves the schema as it was."""
        self.copy(name)
        schema = self.sql(".schema")
        self.dbnet("init", ROOT / f"tests/outside/nets/{name}.toml", "--db", "db.sqlite")
        self.sql(f"INSERT INTO place_wanted {tokens}")
        self.dbnet("run", "--db", "db.sqlite")
        self.dbnet("check", "--db", "db.sqlite")
        journal = self.dbnet("log", "--db", "db.sqlite")
        self.dbnet("remove", "--db", "db.sqlite", "--force")
        self.assertEqual(self.sql(".schema"), schema)
        return [firing["violation"] and firing["violation"]["constraint"] for firing in journal]

    def test_chinook_gives_the_published_figures(self):
        self.copy("chinook")
        for count, query in [
            (71, "(a) :- Artist(ArtistId: a) and not Album(ArtistId: a)"),
            (49, "(c) :- Customer(CustomerId: c, Company: null)"),
            (1519, "(t) :- Track(TrackId: t) and not InvoiceLine(TrackId: t)"),
            (48, "(a) :- Album(AlbumId: a) and forall t. Track(TrackId: t, AlbumId: a) -> InvoiceLine(TrackId: t)"),
        ]:
            self.assertEqual(len(self.dbnet("query", "--db", "db.sqlite", query)["rows"]), count, query)

    def test_chinook_sells_a_track_once_to_a_known_customer(self):
        sold, again, stranger = self.play("chinook", "(customer, track) VALUES (1, 7), (1, 3247), (999, 7)")
        self.assertEqual((sold, again), (None, "bought_once"))
        self.assertIn("FOREIGN KEY Invoice(CustomerId)", stranger)
        new = "SELECT CustomerId, TrackId, Total FROM Invoice NATURAL JOIN InvoiceLine WHERE InvoiceId > 412"
        self.assertEqual(self.sql(new), ["1|7|0.99"])

    def test_northwind_keeps_its_checks_and_keys(self):
        lines = "(10248, 1, 30), (10249, 1, 10), (10248, 1, 2), (1, 1, 1)"
        added, short, twice, no_order = self.play("northwind", f'("order", product, quantity) VALUES {lines}')
        self.assertIsNone(added)
        self.assertIn("UnitsInStock", short)
        self.assertIn("UNIQUE", twice)
        self.assertIn("FOREIGN KEY", no_order)
        product = "SELECT ProductName, UnitPrice, UnitsInStock FROM Products WHERE ProductID = 1"
        self.assertEqual(self.sql(product), ["Chai|18|9"])
        self.assertEqual(self.sql('SELECT * FROM "Order Details" WHERE ProductID = 1 AND OrderID < 10250'),
                         ["10248|1|18|30|0.0"])


class Pnml(Lab):
    def test_the_small_contest_models_have_their_state_spaces_before_and_after_import(self):
        with open(CORPUS / "mcc/expected.tsv") as file:
            small = [row for row in csv.DictReader(file, delimiter="\t") if int(row["states"]) < 100_000]
        self.assertGreater(len(small), 10)
        for row in small:
            self.call(DBNET, "import", CORPUS / "mcc" / row["file"], "-o", "net.toml")
            for net in [CORPUS / "mcc" / row["file"], "net.toml"]:
                report = self.dbnet("verify", net, "--no-symmetry")
                found = [str(report["states"]), str(report["edges"]), str(report["deadlocks"] > 0).upper()]
                self.assertEqual(found, [row["states"], row["edges"], row["deadlock"]], row["file"])

    def test_every_editors_file_loads_and_the_unbounded_one_is_inconclusive(self):
        files = list((CORPUS / "pnml").iterdir())
        self.assertGreater(len(files), 5)
        for file in files:
            bounded = "Unbounded" not in file.name
            self.assertEqual(self.dbnet("verify", file, status=0 if bounded else 4)["complete"], bounded, file)

    def test_the_small_contest_instances_answer_every_formula_as_the_contest_did(self):
        with open(CORPUS / "mcc-formulas/expected.tsv") as file:
            rows = [row for row in csv.DictReader(file, delimiter="\t") if row["size"] == "small"]
        self.assertGreater(len(rows), 600)
        for instance in {row["instance"] for row in rows}:
            with tarfile.open(CORPUS / f"mcc-formulas/{instance}.tgz") as archive:
                archive.extractall(self.folder, filter="data")
            flags = [word for file in (self.folder / instance).glob("*.xml") for word in ("--formulas", file)]
            found = self.dbnet("verify", f"{instance}/model.pnml", *flags, status=1)["properties"]
            expected = {row["formula"]: row["answer"] for row in rows if row["instance"] == instance}
            self.assertEqual({name: str(found[name].get("value", found[name]["verdict"])) for name in expected}, expected)
