"""A client of dbnet: fire transitions, read cases, follow events, and work on tasks.

    import dbnet

    with dbnet.open("shop.sqlite") as net:

        @net.task("charge", concurrency=4)
        def charge(job: dbnet.Job) -> dict[str, str]:
            return {"ref": pay(job["amount"], idempotency_key=job.key)}

        net.work()

It speaks HTTP, to a server or to a child process. The engine is never loaded into Python, where its SQLite would
cancel the locks of Python's own.
"""

from ._client import Client, connect, open
from ._errors import BadRequest, Error, Forbidden, GiveUp, NotEnabled, Pruned, Unavailable
from ._values import Binding, Case, Firing, Job, Value, Violation

__all__ = [
    "BadRequest",
    "Binding",
    "Case",
    "Client",
    "Error",
    "Firing",
    "Forbidden",
    "GiveUp",
    "Job",
    "NotEnabled",
    "Pruned",
    "Unavailable",
    "Value",
    "Violation",
    "connect",
    "open",
]
