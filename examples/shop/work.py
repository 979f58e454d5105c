"""The shop's worker. Usage: work.py [PROVIDER_URL]"""

import json
import os
import sys
from datetime import datetime
from typing import Any
from urllib.request import Request, urlopen

import dbnet

PROVIDER = sys.argv[1] if len(sys.argv) > 1 else "http://127.0.0.1:8090"
net = dbnet.open(os.environ.get("DBNET_DB", "site.sqlite"))


def call(route: str, job: dbnet.Job, **fields: object) -> Any:
    """A try may repeat one that got through. With the job's key, the provider does it only once."""
    request = Request(f"{PROVIDER}/{route}", json.dumps(fields).encode(), {"Idempotency-Key": job.key})
    with urlopen(request, timeout=10) as response:
        return json.load(response)


@net.task("charge", concurrency=4)
def charge(job: dbnet.Job) -> dict[str, dbnet.Value]:
    receipt = call("charges", job, order=job["o"], amount=str(job["amount"]))
    return {"ref": receipt["ref"], "at": datetime.fromisoformat(receipt["at"])}


@net.task("void", concurrency=2)
def void(job: dbnet.Job) -> None:
    call("voids", job, order=job["o"])


with net:
    net.work()
