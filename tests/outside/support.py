"""Runs the release binary and Debian's sqlite3 in a scratch folder."""

import json
import subprocess
import tempfile
import unittest
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
DBNET = ROOT / "target/release/dbnet"
CORPUS = ROOT.parent / "shared/corpus"


class Lab(unittest.TestCase):
    def setUp(self):
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))

    def call(self, *command, status=0):
        done = subprocess.run(command, cwd=self.folder, capture_output=True, text=True, check=False, timeout=300)
        self.assertEqual(done.returncode, status, f"{command}\n{done.stderr}")
        return done.stdout

    def dbnet(self, *args, status=0):
        return json.loads(self.call(DBNET, *args, "--json", status=status))

    def sql(self, text, file="db.sqlite"):
        return self.call("sqlite3", "-bail", file, text).splitlines()
