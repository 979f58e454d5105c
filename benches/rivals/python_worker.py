"""Our own side: a Python worker on benches/nets/jobs.toml.

Usage: python_worker.py FILE rate JOBS CONCURRENCY PREFETCH, or python_worker.py FILE wait JOBS
"""

import json
import queue
import random
import sqlite3
import sys
import threading
import time

import dbnet

path, measure, jobs = sys.argv[1], sys.argv[2], int(sys.argv[3])
stop = threading.Event()


def rate(net: dbnet.Client) -> dict[str, float]:
    """Until the last answer is durable."""
    net.task("work", concurrency=int(sys.argv[4]), prefetch=int(sys.argv[5]))(lambda job: None)
    start = time.perf_counter()
    threading.Thread(target=net.work, args=[stop]).start()
    while db.execute("SELECT coalesce(max(seq), 0) FROM dbnet_journal").fetchone()[0] < 2 * jobs:
        time.sleep(0.005)
    seconds = time.perf_counter() - start
    assert db.execute("SELECT count(*) FROM dbnet_journal WHERE transition = 'work'").fetchone()[0] == jobs
    return {"seconds": seconds / jobs}


def wait(net: dbnet.Client) -> dict[str, float]:
    """From the end of an application's commit to the start of the function."""
    arrivals: queue.SimpleQueue[float] = queue.SimpleQueue()
    net.task("work")(lambda job: arrivals.put(time.perf_counter()))
    threading.Thread(target=net.work, args=[stop]).start()
    waits = []
    for number in range(jobs + 1):
        time.sleep(random.uniform(0.02, 0.04))
        db.execute("INSERT INTO place_todo (n) VALUES (?)", [number])
        committed = time.perf_counter()
        waits.append(arrivals.get() - committed)
    waits = sorted(waits[1:])
    return {"median": waits[jobs // 2], "p99": waits[jobs * 99 // 100]}


with dbnet.open(path) as client:
    db = sqlite3.connect(path, isolation_level=None)
    print(json.dumps((rate if measure == "rate" else wait)(client)))
    stop.set()
    for thread in threading.enumerate():
        if not thread.daemon and thread is not threading.current_thread():
            thread.join()
