"""Runs the release binary and Debian's sqlite3 in a scratch folder."""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
import unittest
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
DBNET = Path(os.environ.setdefault("DBNET_BINARY", str(ROOT / "target/release/dbnet")))
CORPUS = ROOT.parent / "shared/corpus"
# The client as it is in the checkout. `.ci/wheel-check` tries it as it is installed.
sys.path.insert(0, os.environ.setdefault("PYTHONPATH", str(ROOT / "python")))


class Lab(unittest.TestCase):
    def setUp(self):
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))

    def write(self, name, text):
        (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        (self.folder / name).write_text(text)

    def write_files_of(self, page):
        """In the manual, a block that starts with `# name` is a file."""
        for name, code in re.findall(r"```(?:python|toml)\n# (\S+)\n(.*?)```", (ROOT / page).read_text(), re.DOTALL):
            self.write(name, code)

    def call(self, *command, status=0):
        done = subprocess.run(command, cwd=self.folder, capture_output=True, text=True, check=False, timeout=300)
        self.assertEqual(done.returncode, status, f"{command}\n{done.stderr}")
        return done.stdout

    def dbnet(self, *args, status=0):
        return json.loads(self.call(DBNET, *args, "--json", status=status))

    def sql(self, text, file="db.sqlite"):
        return self.call("sqlite3", "-bail", "-cmd", ".timeout 10000", file, text).splitlines()

    def start(self, *command, **options):
        """A process that ends with the test."""
        process = self.enterContext(subprocess.Popen(command, cwd=self.folder, text=True, **options))
        self.addCleanup(process.kill)
        return process

    def serve(self, *args, port=0):
        process = self.start(DBNET, "serve", *args, "--listen", f"127.0.0.1:{port}", "--json", stdout=subprocess.PIPE)
        return process, json.loads(process.stdout.readline())["url"]

    def eventually(self, what, test, seconds=60):
        end = time.monotonic() + seconds
        while not test():
            self.assertLess(time.monotonic(), end, f"never happened: {what}")
            time.sleep(0.02)
