"""Empty DBOS steps on a synced SQLite file in WAL mode. Usage: dbos_steps.py FILE STEPS WORKFLOWS"""

import contextlib
import json
import sqlite3
import sys
import time

from dbos import DBOS

path, steps, workflows = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])


@DBOS.step()
def empty() -> None:
    pass


@DBOS.workflow()
def many(count: int) -> None:
    for _ in range(count):
        empty()


with contextlib.closing(sqlite3.connect(path)) as db:
    db.execute("PRAGMA journal_mode = WAL")
with contextlib.redirect_stdout(sys.stderr):
    DBOS(config={"name": "bench", "system_database_url": f"sqlite:///{path}", "log_level": "ERROR"})
    DBOS.launch()
    start = time.perf_counter()
    for handle in [DBOS.start_workflow(many, steps // workflows) for _ in range(workflows)]:
        handle.get_result(polling_interval_sec=0.01)
    seconds = time.perf_counter() - start
    DBOS.destroy()
print(json.dumps({"seconds": seconds / (steps // workflows * workflows)}))
