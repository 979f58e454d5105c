"""Other people's BPMN diagrams and data Petri nets."""

import concurrent.futures
import csv
import itertools
import json
import subprocess
import time

import tomllib
from support import CORPUS, DBNET, Lab

import dbnet

CRITERIA = ["safe", "no_deadlock", "proper_completion", "no_dead_activities"]


def table(path):
    with (CORPUS / path).open(newline="") as file:
        return list(csv.DictReader(file, delimiter="\t"))


class Processes(Lab):
    def imported(self, diagram, name):
        """The net's file, or `None` if the diagram is refused by element and id."""
        net = self.folder / name / "net.toml"
        net.parent.mkdir()
        done = subprocess.run([DBNET, "import", diagram, "-o", net], capture_output=True, text=True, check=False)
        if done.returncode != 0:
            self.assertEqual(done.returncode, 2, done.stderr)
            self.assertRegex(done.stderr, r"error: the [a-z -]+ .*`\S+`\)? .*(is not supported|is no count)", diagram)
            return None
        return net


class Corpus(Processes):
    def soundness(self, file, verdict, *flags):
        found = self.dbnet("verify", CORPUS / file, *flags, status=int(verdict == "unsound"))["soundness"]
        self.assertEqual(found["verdict"], verdict, file)
        return found

    def test_diagrams_get_the_published_verdicts(self):
        rows = [row for row in table("bpmn/expected.tsv") if row["verdict"]]
        self.assertGreater(len(rows), 50)
        for row in rows:
            found = self.soundness(f"bpmn/{row['file']}", row["verdict"], "--ignore-conditions")
            # The table's notes trust nothing else of a diagram that grows without bound.
            for criterion in ["safe"] if "without bound" in row["note"] else CRITERIA:
                if row[criterion]:
                    self.assertEqual(found[criterion], row[criterion] == "yes", (row["file"], criterion))

    def test_data_nets_get_the_published_verdicts_and_run(self):
        rows = table("dpn/expected.tsv")
        self.assertGreater(len(rows), 15)
        for row in rows:
            found = self.soundness(f"dpn/{row['file']}", row["verdict"])
            self.assertEqual(found["can_finish"], row["P1_can_always_finish"] == "yes", row["file"])
            self.assertEqual(found["proper_completion"], row["P2_clean_end"] == "yes", row["file"])
            dead = [fault for fault in found["faults"] if fault["criterion"] == "no_dead_activities"]
            self.assertEqual(len(dead), len(row["P3_dead_transitions"].split()), row["file"])
            self.dbnet("simulate", CORPUS / "dpn" / row["file"], "--steps", "50")

    def test_nine_in_ten_diagrams_import_check_and_simulate(self):
        diagrams = sorted((CORPUS / "bpmn").rglob("*.bpmn"))
        nets = [net for number, diagram in enumerate(diagrams) if (net := self.imported(diagram, str(number)))]
        for net in nets:
            self.assertEqual(self.dbnet("check", net)["warnings"], [], net.read_text())
            self.dbnet("simulate", net, "--steps", "300")
        self.assertGreaterEqual(len(nets), 0.9 * len(diagrams))


class Betsy(Processes):
    def play(self, net, case):
        """Runs one instance with a worker, until nothing is left to do. Gives its log."""
        scripts, own = {}, tomllib.loads(net.read_text())
        for file in net.parent.glob("*.toml"):
            for name, transition in tomllib.loads(file.read_text()).get("transitions", {}).items():
                if "task" in transition:
                    scripts[name] = transition["description"].rpartition(": ")[2]
        db = net.with_name("db.sqlite")
        self.dbnet("init", net, "--db", db)
        start, inputs = next((name, step["external"]) for name, step in own["transitions"].items() if "fresh" in step)
        values = {"test": case["test"], "integerVariable": int(case["integerVariable"])}
        log, held = [], []
        with dbnet.open(db) as client:
            client.fire(start, {name: value for name, value in values.items() if name in inputs})
            tasks = list(client.status()["tasks"])
            while True:
                self.dbnet("run", "--db", db)
                jobs = [job for task in tasks for job in client.claim(task, limit=10)]
                for job in jobs:
                    script = scripts[job.transition.rpartition(".")[2]]
                    if script == "WAIT_TEN_SECONDS":
                        held.append((time.monotonic() + 10, job))
                    else:
                        client.complete(job, self.answer(script, job, log))
                for due, job in [pair for pair in held if pair[0] < time.monotonic()]:
                    held.remove((due, job))
                    jobs.append(job)
                    try:
                        client.complete(job)
                    except dbnet.NotEnabled:
                        pass  # A boundary event has cancelled it.
                if not jobs:
                    if not held and not any(place["delayed"] for place in client.status()["places"].values()):
                        # A timer may have come due since the last run.
                        if self.dbnet("run", "--db", db)["firings"] == 0:
                            return sorted(log)
                    else:
                        time.sleep(0.2)

    def answer(self, script, job, log):
        if script.startswith("SCRIPT_"):
            log.append(script)
        if script.endswith("_AND_LOG"):
            log.append("INCREMENT_correct")
        if script.startswith("INCREMENT_") and "current_integerVariable" in job.values:
            return {"integerVariable": job["current_integerVariable"] + 1}
        return {"error": "ERR_CODE"} if script == "THROW_ERROR" else {}

    def test_each_case_gives_its_log_or_is_refused(self):
        cases = [
            case
            for case in table("bpmn/betsy/expected.tsv")
            if all(entry.startswith(("SCRIPT_", "INCREMENT_")) for entry in case["expected_log_sorted"].split())
        ]
        # Those that wait for long go first.
        cases.sort(key=lambda case: "Timer" not in case["file"])
        nets = [self.imported(CORPUS / "bpmn/betsy" / case["file"], str(number)) for number, case in enumerate(cases)]
        played = list(itertools.compress(cases, nets))
        with concurrent.futures.ThreadPoolExecutor(6) as pool:
            logs = list(pool.map(self.play, filter(None, nets), played))
        wrong = [(case, log) for case, log in zip(played, logs) if log != case["expected_log_sorted"].split()]
        self.assertEqual(wrong, [], json.dumps(wrong, indent=1))
        self.assertGreaterEqual(len(played), 0.85 * len(cases))
        print(f"{len(played)} of {len(cases)} cases give their log")
