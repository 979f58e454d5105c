"""The manual's `sh` blocks, each pasted whole into a shell. tests/cli/docs.rs plays the `console` blocks."""

import contextlib
import getpass
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import tarfile
from pathlib import Path

from server import cluster
from support import CORPUS, DBNET, ROOT, Lab

# The ports that the manual names.
PORTS = [8000, 8080, 8090]
# A reader leaves these running in another terminal, and stops each before starting the next.
STAYS = re.compile(r"^(dbnet (?:serve|run .*--watch)[^&\n]*)$", re.MULTILINE)
IN_BACKGROUND = re.compile(r"(?<= )&(?= +#|$)", re.MULTILINE)
PRELUDE = r"""
set -euo pipefail
started=() staying=
stay() {
  [[ -z $staying ]] || { kill "$staying"; wait "$staying"; }
  : >stay.log
  "$@" &>stay.log &
  staying=$!
  until grep -qE 'http://|^installed' stay.log; do kill -0 "$staying" || { cat stay.log; return 1; }; sleep 0.05; done
}
curl() { command curl --fail-with-body --no-progress-meter "$@"; }
"""
STILL_RUNNING = """
for job in "${started[@]}" $staying; do kill -0 "$job"; done
"""


def blocks(page, language="sh"):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def end_group(shell):
    with contextlib.suppress(ProcessLookupError):
        os.killpg(shell.pid, signal.SIGKILL)


class Manual(Lab):
    def setUp(self):
        super().setUp()
        for port in PORTS:
            with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
                continue
            self.fail(f"the manual's commands need port {port}, which is in use")
        for folder in ["nets", "schema", "examples", "tests/pnml"]:
            shutil.copytree(ROOT / folder, self.folder / folder)

    def paste(self, *texts, **variables):
        """Each command must succeed, and what was started must still run. Gives all that was printed."""
        lines = IN_BACKGROUND.sub(r"& started+=($!)", STAYS.sub(r"stay \1", "\n".join(texts)))
        script = PRELUDE + lines + STILL_RUNNING
        path = os.pathsep.join([str(DBNET.parent), str(Path(sys.executable).parent), os.environ["PATH"]])
        log = self.folder / "shell.log"
        with (
            log.open("w") as output,
            subprocess.Popen(
                ["bash", "-c", script],
                cwd=self.folder,
                env={**os.environ, "PATH": path, "TMPDIR": str(self.folder), **variables},
                stdout=output,
                stderr=output,
                start_new_session=True,
            ) as shell,
        ):
            try:
                status = shell.wait(timeout=180)
            finally:
                end_group(shell)
        self.assertEqual(status, 0, log.read_text())
        return log.read_text()

    def test_a_failure_in_the_background_is_noticed(self):
        with self.assertRaisesRegex(AssertionError, "No such process"):
            self.paste("dbnet serve --db missing.sqlite &", "wait")

    def test_no_other_page_has_a_block(self):
        counts = {page.name: len(blocks(page)) for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}
        played = {
            "README.md": 2,
            "applications.md": 2,
            "postgresql.md": 1,
            "serving.md": 3,
            "tasks.md": 1,
            "verification.md": 1,
        }
        # That one is the benchmark.
        self.assertEqual({page: count for page, count in counts.items() if count}, {**played, "performance.md": 1})

    def test_readme(self):
        # The first block builds and tests, as .ci/run has.
        _, tour = blocks("README.md")
        printed = self.paste(re.sub(r"(dbnet verify \S+)", r"{ \1 || [[ $? == 1 ]]; }", tour))
        self.assertIn("amount = 1000", printed)
        self.assertIn("test result: ok", self.call(DBNET, "test", "requests.toml"))

    def test_django(self):
        self.write_files_of("docs/applications.md")
        (self.folder / "manage.py").write_text(
            "from django.core.management import execute_from_command_line as go\ngo()"
        )
        printed = self.paste(
            "python manage.py makemigrations shop", blocks("docs/applications.md")[0], DJANGO_SETTINGS_MODULE="settings"
        )
        self.assertIn("No migrations to apply", printed)

    def test_alembic(self):
        self.call(sys.executable, "-m", "alembic", "init", "migrations")
        self.write_files_of("docs/applications.md")
        first = "alembic revision --autogenerate; alembic upgrade head; dbnet init shop.toml --db site.sqlite"
        change = "sed -i 's/credit = Column(Numeric(10/credit = Column(Numeric(12/' store.py; alembic revision --autogenerate"
        self.paste(first, change, blocks("docs/applications.md")[1])
        self.assertEqual(
            self.sql("SELECT type FROM pragma_table_info('shop_account') WHERE name = 'credit'", "site.sqlite"),
            ["NUMERIC(12, 2)"],
        )

    def test_the_shop(self):
        is_claimed = "until dbnet case --db site.sqlite order=1 | grep charge.claim; do sleep 0.2; done"
        self.assertRegex(self.paste("cd examples/shop", *blocks("docs/tasks.md"), is_claimed), r'\{"order": 1\}')

    def test_the_python_worker(self):
        self.write_files_of("docs/tasks.md")
        provider = (
            "import os, signal\n"
            "class provider:\n"
            "    def charge(amount, idempotency_key):\n"
            "        os.kill(os.getpid(), signal.SIGTERM)\n"
            "        return f'ch_{amount}'\n"
        )
        (self.folder / "worker.py").write_text(provider + blocks("docs/tasks.md", "python")[0])
        self.paste("dbnet init pay.toml --db pay.sqlite; python worker.py")
        self.assertEqual(self.sql("SELECT * FROM Paid", "pay.sqlite"), ["17|ch_250"])

    def test_serving(self):
        page, api, users = blocks("docs/serving.md")
        as_ann = (
            'curl -H "Authorization: Bearer $(grep -oE "[[:alnum:]_-]{32,}" token.log)" http://127.0.0.1:8080/api/net'
        )
        printed = self.paste(page, api, users.replace("# prints", ">token.log #"), as_ann)
        self.assertEqual(self.sql("SELECT * FROM Log", "desk.sqlite"), ["1|ann|printer jam"])
        self.assertIn('"user":"ann"', printed)
        self.assertIn('"permitted":true', printed)

    def test_pnml(self):
        with tarfile.open(CORPUS / "mcc-formulas/Dekker-PT-010.tgz") as archive:
            for member in archive:
                if member.isfile():
                    (self.folder / Path(member.name).name).write_bytes(archive.extractfile(member).read())
        # Some of the contest's formulas are false.
        printed = self.paste(re.sub(r"(?m)(--formulas .*)$", r"\1 || [[ $? == 1 ]]", blocks("docs/verification.md")[0]))
        self.assertIn("every property is decided", printed)

    def test_postgresql(self):
        # The private server stands in for the one that the package starts.
        sudo = 'sudo() { [[ $1 == apt ]] || PGUSER=$2 "${@:3}"; }'
        server = {"PGHOST": str(cluster().folder), "PGPORT": str(cluster().port), "USER": getpass.getuser()}
        is_done = "until psql shop -Atc 'SELECT count(*) FROM dbnet_journal' | grep -x 24; do sleep 0.1; done"
        printed = self.paste(sudo, *blocks("docs/postgresql.md"), is_done, **server)
        self.assertIn("INSERT 0 1", printed)
