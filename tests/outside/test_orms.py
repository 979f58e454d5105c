"""Real Django, and real SQLAlchemy with Alembic, on the code of docs/applications.md."""

import json
import os
import re
import subprocess
import sys
import textwrap
import time
from unittest import mock

from support import DBNET, ROOT, Lab

PAGE = (ROOT / "docs/applications.md").read_text()
OBJECTS = "SELECT name FROM sqlite_schema WHERE name LIKE 'dbnet%' OR name LIKE 'place%' ORDER BY 1"


class Story:
    """What each ORM goes through. A subclass says it in that ORM's words."""

    def setUp(self):
        super().setUp()
        self.write_files_of("docs/applications.md")
        self.prepare()
        self.make_migration()
        self.call(*self.migrate)

    def edit(self, name, old, new):
        text = (self.folder / name).read_text()
        self.assertIn(old, text)
        self.write(name, text.replace(old, new, 1))

    def python(self, code):
        imports = "from datetime import *\nfrom decimal import Decimal as D\n"
        return self.call(sys.executable, "-c", imports + self.imports + textwrap.dedent(code))

    def rows(self, text):
        return self.call("sqlite3", "-bail", "-cmd", ".timeout 10000", "site.sqlite", text).split()

    def settle(self):
        for _ in range(600):
            if self.rows("SELECT count(*) FROM place_to_pay") == ["0"]:
                return
            time.sleep(0.05)
        self.fail("the worker has stopped")

    def play(self, flags, around):
        self.assertEqual(self.dbnet("init", "shop.toml", "--db=site.sqlite", *flags)["warnings"], [])
        objects = self.rows(OBJECTS)
        worker = subprocess.Popen(
            [DBNET, "run", "--db=site.sqlite", "--watch", "--json"], cwd=self.folder, stdout=subprocess.PIPE
        )
        self.enterContext(worker)
        self.addCleanup(worker.kill)
        self.python(self.first_orders)
        self.settle()
        self.python(self.check_payments)
        self.assertEqual(self.rows("SELECT order_id FROM place_declined"), ["3"])
        self.assert_no_migration()

        table = self.rows("SELECT sql FROM sqlite_schema WHERE name = 'shop_account'")
        self.change_account()
        self.make_migration()
        if around:
            # The views are in the way, which is why there is a command for this.
            self.assertNotEqual(subprocess.run(self.migrate, cwd=self.folder, capture_output=True, check=False).returncode, 0)
        self.call(*around, *self.migrate)
        self.assertNotEqual(self.rows("SELECT sql FROM sqlite_schema WHERE name = 'shop_account'"), table)
        self.python(self.many_orders)
        self.settle()
        self.assertEqual(self.rows("SELECT credit FROM shop_account; SELECT count(*) FROM shop_payment"), ["0", "0", "102"])
        self.assertEqual(self.rows(OBJECTS), objects)
        self.assertEqual(self.rows("PRAGMA integrity_check; PRAGMA foreign_key_check"), ["ok"])
        self.assert_no_migration()
        worker.terminate()
        summary = json.load(worker.stdout)
        self.assertEqual((summary["commits"], summary["rollbacks"], summary["errors"]), (102, 1, []))

    def test_a_table_is_rebuilt_under_migrate(self):
        self.play([], [DBNET, "migrate", "--db=site.sqlite", "--"])

    def test_a_table_is_rebuilt_without_views(self):
        self.play(["--no-views"], [])

    def test_the_migration_runs_as_a_script(self):
        self.dbnet("init", "shop.toml", "--db=site.sqlite")
        self.python(self.first_orders)
        self.write("change.sql", self.script())
        self.dbnet("migrate", "--db=site.sqlite", "--sql=change.sql")
        self.assertEqual(self.rows("SELECT count(*) FROM pragma_table_info('shop_account')"), ["3"])
        self.assertEqual(self.dbnet("run", "--db=site.sqlite")["commits"], 2)


class Django(Story, Lab):
    admin = (sys.executable, "-m", "django")
    migrate = (*admin, "migrate")
    imports = "import django\ndjango.setup()\nfrom shop.models import *\n"
    first_orders = """
        account = Account.objects.create(credit=D("0.30"))
        with transaction.atomic():
            place_order(account, D("0.05"))
            transaction.set_rollback(True)
        for total in ["0.10", "0.20", "0.01"]:
            place_order(account, D(total))
    """
    check_payments = """
        first, second = Payment.objects.order_by("paid_at", "id")
        assert (first.amount, second.amount, first.id.version) == (D("0.10"), D("0.20"), 7)
        assert abs(datetime.now(UTC) - first.paid_at) < timedelta(minutes=5)
        assert Payment.objects.get(id=second.id, amount=D("0.20"), paid_at=second.paid_at) == second
        assert Payment.objects.filter(paid_at__range=(first.paid_at, second.paid_at)).count() == 2
        assert Account.objects.filter(credit=0).count() == 1
    """
    many_orders = """
        account = Account.objects.create(credit=D("7.00"))
        for _ in range(100):
            with transaction.atomic():
                place_order(Account.objects.get(id=account.id), D("0.07"))
    """

    def prepare(self):
        self.enterContext(mock.patch.dict(os.environ, DJANGO_SETTINGS_MODULE="settings"))

    def make_migration(self):
        self.call(*self.admin, "makemigrations", "shop")

    def assert_no_migration(self):
        self.call(*self.admin, "makemigrations", "--check")

    def change_account(self):
        self.edit("shop/models.py", "    credit =", "    name = models.TextField(default='')\n    credit =")

    def script(self):
        self.change_account()
        self.make_migration()
        return self.call(*self.admin, "sqlmigrate", "shop", "0002")


class SqlAlchemy(Story, Lab):
    alembic = (sys.executable, "-m", "alembic")
    migrate = (*alembic, "upgrade", "head")
    imports = "from store import *\nfrom sqlalchemy.orm import Session\ns = Session(engine)\n"
    first_orders = """
        s.add(Account(id=1, credit=D("0.30")))
        s.commit()
        place_order(s, 1, D("0.05"))
        s.rollback()
        for total in ["0.10", "0.20", "0.01"]:
            place_order(s, 1, D(total))
            s.commit()
    """
    check_payments = """
        first, second = s.query(Payment).order_by(Payment.paid_at, Payment.id)
        assert (first.amount, second.amount, first.id.version) == (D("0.10"), D("0.20"), 7)
        assert abs(datetime.now(UTC) - first.paid_at.replace(tzinfo=UTC)) < timedelta(minutes=5)
        assert s.query(Payment).filter_by(id=second.id, amount=D("0.20"), paid_at=second.paid_at).one() is second
        assert s.query(Payment).filter(Payment.paid_at.between(first.paid_at, second.paid_at)).count() == 2
        assert s.query(Account).filter_by(credit=0).count() == 1
    """
    many_orders = """
        s.add(Account(id=2, credit=D("7.00")))
        s.commit()
        for _ in range(100):
            place_order(s, s.get(Account, 2).id, D("0.07"))
            s.commit()
    """

    def prepare(self):
        recipe = (self.folder / "migrations/env.py").read_text()
        (self.folder / "migrations/env.py").unlink()
        self.call(*self.alembic, "init", "migrations")
        self.write("migrations/env.py", recipe)
        self.edit("shop.toml", 'base = "time"', 'base = "time", stored = "sql6"')

    def make_migration(self):
        self.call(*self.alembic, "revision", "--autogenerate")

    def assert_no_migration(self):
        self.call(*self.alembic, "check")

    def change_account(self):
        self.edit("store.py", "credit = Column(Numeric(10, 2), nullable=False)", "credit = Column(Numeric(12, 2))")

    def script(self):
        self.edit("store.py", "    credit =", "    age = Column(Integer)\n    credit =")
        self.make_migration()
        self.edit("migrations/env.py", "configure(connection,", 'configure(dialect_name="sqlite",')
        return self.call(*self.alembic, "upgrade", self.rows("SELECT * FROM alembic_version")[0] + ":head", "--sql")


class TypeLines(Lab):
    """Cells as each stack writes them, in the order of the page's table, and the values that they stand for."""

    def test_each_line_reads_its_stacks_cells(self):
        key, noon = "0190abcd-0000-7000-8000-00000000000a", "2026-03-04T12:00:00.500000Z"
        cells = [
            ("decimal(10,2)", "19.9", "19.90"),
            ("datetime(6)", "'2026-03-04 12:00:00.500000'", noon),
            ("boolean", "'t'", True),
            ("DECIMAL", "19.9", "19.90"),
            ("DATETIME", "1772625600500", noon),
            ("TEXT", f"'{key}'", key),
            ("TEXT", "'19.9'", "19.90"),
            ("TEXT", "'2026-03-04 12:00:00.5'", noon),
            ("TEXT", f"'{key.upper()}'", key),
        ]
        for number, (keys, (declared, cell, value)) in enumerate(zip(re.findall(r"`\{ (base.*) \}`", PAGE), cells, strict=True)):
            file = f"{number}.sqlite"
            self.sql(f"CREATE TABLE T (v {declared}); INSERT INTO T VALUES ({cell})", file)
            (self.folder / "net.toml").write_text(
                f'types.t = {{ {keys}, columns = ["T.v"] }}\nqueries.q = "(v) :- T(v)"\n'
                'places.q.view = "q"\ntransitions.t.read = ["q(v)"]'
            )
            self.dbnet("init", "net.toml", "--db", file)
            self.assertEqual(self.dbnet("fire", "--db", file, "t")["binding"], {"v": value})
            # The shell's SQLite must compute the engine's indexes as the engine's own does.
            self.assertEqual(self.sql("PRAGMA integrity_check; SELECT count(*) FROM place_q", file), ["ok", "1"])
