"""Our own side: instances of benches/nets/order.bpmn, with a Python worker. Usage: python_orders.py FILE INSTANCES"""

import json
import sqlite3
import sys
import threading
import time

import dbnet

path, instances = sys.argv[1], int(sys.argv[2])
stop = threading.Event()
with dbnet.open(path, run=True) as net:
    net.task("work", prefetch=500)(lambda job: None)
    worker = threading.Thread(target=net.work, args=[stop])
    db, start = sqlite3.connect(path, timeout=60), time.perf_counter()
    worker.start()
    with db:
        db.executemany("INSERT INTO Instance (amount) VALUES (?)", [[200 * (number % 2)] for number in range(instances)])
    while db.execute("SELECT count(*) FROM Instance WHERE state = 'ended'").fetchone()[0] < instances:
        time.sleep(0.02)
    print(json.dumps({"seconds": (time.perf_counter() - start) / instances}))
    stop.set()
    worker.join()
