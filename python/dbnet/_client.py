"""One net, at a server or in a file."""

import json
import os
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar
from urllib.parse import quote

from ._child import Child
from ._errors import BadRequest, Error, Pruned, Unavailable
from ._http import Http
from ._values import Binding, Case, Firing, Job, Json, Types, Value, binding_json, to_json
from ._worker import Function, Task, Worker

_Decorated = TypeVar("_Decorated", bound=Function)
_Values = Mapping[str, Value] | None
_TYPES_LAST = 10.0
"""Seconds. A migration may change them."""


class Client:
    """Made by `connect` or `open`. Threads may share one.

    Values are given as keywords, or as a mapping where a variable is called like one of the method's own options.
    """

    def __init__(self, url: str, token: str | None = None, child: Child | None = None) -> None:
        self._http, self._child = Http(url, token), child
        self._tasks: list[Task] = []
        self._known: tuple[float, Types] | None = None

    def close(self) -> None:
        self._http.close()
        if self._child:
            self._child.close()

    def __enter__(self) -> "Client":  # noqa: PYI034 - Python 3.10 has no `Self`.
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _types(self) -> Types:
        """Asked for before a request that writes, so that no failure can follow its success."""
        if not self._known or time.monotonic() - self._known[0] > _TYPES_LAST:
            self._known = time.monotonic(), Types(self._http.get("net", {"drawing": "false"}))
        return self._known[1]

    def _check_alive(self) -> None:
        if self._child and self._child.has_ended():
            raise Error("the dbnet process has ended")

    def fire(self, transition: str, values: _Values = None, /, *, key: str | None = None, **more: Value) -> Firing:
        """Fires the one binding that fits. A rollback is a result. With a `key`, repeating it returns the first result."""
        body = {"transition": transition, "binding": binding_json({**(values or {}), **more}), "key": key}
        return self._types().firing(self._http.post("fire", body))

    def enabled(
        self, transition: str | None = None, values: _Values = None, /, *, limit: int = 1000, **more: Value
    ) -> list[Binding]:
        """The first enabled bindings that agree with the values."""
        query = {
            "transition": transition,
            "binding": json.dumps(binding_json({**(values or {}), **more})),
            "limit": limit,
        }
        return [self._types().binding(each) for each in self._http.get("enabled", query)]

    def case(self, **one: Value) -> Case:
        """All about one value of a named type, as in `case(order=17)`."""
        return self._types().case(self._http.get("case", {name: to_json(value, name) for name, value in one.items()}))

    def status(self) -> dict[str, Any]:
        """What `dbnet status --json` prints."""
        return dict(self._http.get("status", {}))

    def retry(self, transition: str, values: _Values = None, /, **more: Value) -> int:
        """Gives incidents new tries, and wakes bindings that are parked or set aside. Says how many."""
        done = self._http.post("retry", {"transition": transition, "binding": binding_json({**(values or {}), **more})})
        return int(done["incidents"] + done["woken"])

    def events(self, after: int | None = None) -> Iterator[Firing]:
        """Each firing after that `seq`, or from now on. It waits for more, and outlasts a restart of the server."""
        return self._follow(self._http.get("status", {"cap": 0})["firings"] if after is None else after)

    def _follow(self, after: int) -> Iterator[Firing]:
        while True:
            try:
                for name, data in self._http.events(after):
                    if name == "gap":
                        raise Pruned(f"the firings from {data['first']} to {data['last']} are no longer in the journal")
                    if name == "rewind":
                        after = data["firings"]
                    elif name == "firing":
                        firing = self._types().firing(data)
                        after = firing.seq
                        yield firing
            except Unavailable:
                self._check_alive()
            time.sleep(0.25)

    def claim(self, transition: str, *, limit: int = 1, wait: float = 0) -> list[Job]:
        """A task's oldest jobs, for a worker of your own. It waits so many seconds for the first."""
        body = {
            "transition": transition,
            "worker": f"{socket.gethostname()}:{os.getpid()}",
            "limit": limit,
            "wait": wait,
        }
        types = self._types()
        return [types.job(each) for each in self._http.post("tasks/claim", body, wait)]

    def complete(self, job: Job, values: _Values = None, /, **more: Value) -> Firing:
        """Fires the rest of the task with these external values. Repeating it returns the first result."""
        body = {"binding": binding_json({**(values or {}), **more})}
        return self._types().firing(self._http.post(f"tasks/{quote(job.id)}/complete", body))

    def fail(self, job: Job, message: str, *, final: bool = False) -> None:
        """Uses up one of the job's tries, or all of them."""
        self._http.post(f"tasks/{quote(job.id)}/fail", {"message": message, "final": final})

    def extend(self, job: Job) -> None:
        """Starts the job's lease again."""
        self._http.post(f"tasks/{quote(job.id)}/extend", {})

    def _answer_all(self, answers: list[Json]) -> list[Json]:
        return list(self._http.post("tasks/answers", {"answers": answers}))

    def task(
        self, name: str, *, concurrency: int = 1, prefetch: int = 0, timeout: float | None = None
    ) -> Callable[[_Decorated], _Decorated]:
        """Makes a function the task's worker, for `work` to run.

        It takes a `Job`, and returns the external values. An exception fails the try, and `GiveUp` all of them.

        `concurrency` threads run it. For very short jobs, `prefetch` claims so many more ahead, which then share commits.
        After `timeout` seconds the try fails. Python cannot end the thread, so a long function should watch `job.lost`.
        """
        if concurrency < 1 or prefetch < 0:
            raise BadRequest("`concurrency` must be at least 1, and `prefetch` at least 0")

        def register(function: _Decorated) -> _Decorated:
            self._tasks.append(Task(name, function, concurrency, prefetch, timeout))
            return function

        return register

    def work(self, stop: threading.Event | None = None) -> None:
        """Runs the tasks' functions, with heartbeats, until `stop` is set or SIGTERM or Ctrl-C comes.

        The jobs that it has claimed are finished first. A second signal does what it would do without dbnet.
        """
        if not self._tasks:
            raise BadRequest("there is nothing to work on: decorate a function with `task` first")
        stopping = stop or threading.Event()
        is_main = threading.current_thread() is threading.main_thread()
        before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM) if is_main}

        def restore() -> None:
            for number, handler in before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

        def on_signal(*_: object) -> None:
            restore()
            stopping.set()

        workers = [Worker(self, task, stopping) for task in self._tasks]
        try:
            for number in before:
                signal.signal(number, on_signal)
            for thread in (thread for worker in workers for thread in worker.threads):
                thread.start()
            while not all(worker.is_done() for worker in workers):
                time.sleep(0.05)
        finally:
            restore()
        if error := next((worker.error for worker in workers if worker.error), None):
            raise error


def connect(url: str, token: str | None = None) -> Client:
    """A client of `dbnet serve`. The token is by default `DBNET_TOKEN`."""
    return Client(url, token or os.environ.get("DBNET_TOKEN"))


def open(db: str | os.PathLike[str], net: str | os.PathLike[str] | None = None, *, run: bool = False) -> Client:
    """Starts a private server on a file or a `postgres://` URL, which ends with the client.

    With `net`, that is installed if need be. With `run`, it also fires the automatic transitions and the timers.
    """
    child = Child(os.fspath(db), [*(["--run"] if run else []), *(["--", os.fspath(net)] if net else [])])
    return Client(child.url, child.token, child)
