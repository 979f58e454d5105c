"""SpiffWorkflow on a diagram, with its state saved to a synced SQLite file after each step.

Usage: spiff_orders.py DIAGRAM FILE INSTANCES STEPS_IN_A_COMMIT
"""

import json
import sqlite3
import sys
import time

from SpiffWorkflow.bpmn import BpmnWorkflow
from SpiffWorkflow.bpmn.parser import BpmnParser
from SpiffWorkflow.bpmn.serializer import BpmnWorkflowSerializer
from SpiffWorkflow.util.task import TaskState

diagram, path, instances, batch = sys.argv[1], sys.argv[2], int(sys.argv[3]), int(sys.argv[4])
parser = BpmnParser()
parser.add_bpmn_file(diagram)
spec, serializer = parser.get_spec("order"), BpmnWorkflowSerializer()
db = sqlite3.connect(path)
db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; CREATE TABLE saved (id INTEGER PRIMARY KEY, state)")

steps, start = 0, time.perf_counter()
for number in range(instances):
    workflow = BpmnWorkflow(spec)
    workflow.task_tree.data["amount"] = workflow.get_next_task(state=TaskState.READY).data["amount"] = 200 * (number % 2)
    while task := workflow.get_next_task(state=TaskState.READY):
        task.run()
        # Its own helper steps are no part of the diagram.
        if task.task_spec.bpmn_id:
            db.execute("INSERT OR REPLACE INTO saved VALUES (?, ?)", [number, serializer.serialize_json(workflow)])
            steps += 1
            if steps % batch == 0:
                db.commit()
    assert workflow.is_completed()
db.commit()
print(json.dumps({"seconds": (time.perf_counter() - start) / instances, "steps": steps / instances}))
