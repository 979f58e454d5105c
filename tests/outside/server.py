"""One private PostgreSQL server for all tests, with a new database for each."""

import atexit
import functools
import itertools
import os
import subprocess
from pathlib import Path
from unittest import mock

import psycopg
from support import DBNET, ROOT, Lab

NUMBERS = itertools.count()


class Cluster:
    def __init__(self, *settings):
        folder, self.url = self.control("new", *settings).split()
        self.folder, self.port = Path(folder), int(self.url.rsplit(":", 1)[1].split("/")[0])

    @staticmethod
    def control(*words):
        return subprocess.run(
            [ROOT / "tests/cluster/control", *words], stdout=subprocess.PIPE, text=True, check=True
        ).stdout

    def as_superuser(self, text, database="test"):
        with psycopg.connect(
            host=str(self.folder), port=self.port, user="postgres", dbname=database, autocommit=True
        ) as db:
            db.execute(text)

    def remove(self):
        self.control("remove", self.folder)


@functools.cache
def cluster():
    own = Cluster("fsync = off")
    atexit.register(own.remove)
    return own


class ServerLab(Lab):
    """Each command finds the test's database in DBNET_DB."""

    def setUp(self):
        super().setUp()
        self.cluster, self.database = cluster(), f"test{next(NUMBERS)}"
        self.cluster.as_superuser(f"CREATE DATABASE {self.database} OWNER tester")
        self.url = self.cluster.url.removesuffix("test") + self.database
        self.enterContext(mock.patch.dict(os.environ, DBNET_DB=self.url))

    def connect(self, url=None, **options):
        db = psycopg.connect(url or self.url, **options)
        self.addCleanup(db.close)
        return db

    def run_sql(self, text, url=None):
        with psycopg.connect(url or self.url, autocommit=True) as db:
            cursor = db.execute(text)
            return cursor.fetchall() if cursor.description else None

    def one(self, text):
        return self.run_sql(text)[0][0]

    def install(self, net, tables=None, *options):
        if tables:
            self.run_sql(tables)
        self.write("net.toml", net)
        self.dbnet("init", "net.toml", *options)

    def fire(self, *words):
        """Gives `commit`, or the name of the violated constraint."""
        firing = self.dbnet("fire", *words)
        return (firing.get("violation") or {}).get("constraint", firing["outcome"])

    def fails(self, status, part, *words, **variables):
        done = subprocess.run(
            [DBNET, *words],
            cwd=self.folder,
            capture_output=True,
            text=True,
            check=False,
            timeout=120,
            env={**os.environ, **variables},
        )
        self.assertEqual(done.returncode, status, done.stdout + done.stderr)
        self.assertIn(part, done.stdout + done.stderr)
        return done.stdout + done.stderr

    def watch(self, *options, **more):
        """A worker that has begun to listen."""
        listeners = lambda: self.one("SELECT count(*) FROM dbnet_listeners")
        before = listeners()
        worker = self.start(DBNET, "run", "--watch", "-q", *options, stdout=subprocess.DEVNULL, **more)
        self.eventually("it listens", lambda: listeners() > before)
        return worker

    def becomes(self, text, value):
        self.eventually(f"{text} gives {value}", lambda: self.one(text) == value, 30)
