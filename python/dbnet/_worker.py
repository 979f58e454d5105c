"""Runs a function for each of a task's jobs.

One thread claims, some run the function, and one sends the answers and the heartbeats. What piles up while a request is
under way goes into the next one, so a busy worker shares commits, and an idle one waits for nothing.
"""

import asyncio
import inspect
import json
import logging
import queue
import threading
import time
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

from ._errors import Error, GiveUp, Unavailable, refusal
from ._values import Job, Json, Value, binding_json

Result = Mapping[str, Value] | None
Function = Callable[[Job], Result | Awaitable[Result]]

_LOG = logging.getLogger("dbnet")
_WAIT = 1.0
"""A claim is never broken off, since its jobs would be lost until their leases end. So this is how long a stop takes."""
_PAUSE = 0.25
_MOST_ANSWERS = 500
_MOST_BYTES = 900_000


class Server(Protocol):
    def claim(self, transition: str, *, limit: int, wait: float) -> list[Job]: ...
    def _answer_all(self, answers: list[Json]) -> list[Json]: ...
    def _check_alive(self) -> None: ...


@dataclass(frozen=True)
class Task:
    name: str
    function: Function
    concurrency: int
    prefetch: int
    timeout: float | None


@dataclass
class _Held:
    job: Job
    renewed: float
    started: float | None = None
    answer: Json = None


def _failure(message: str, final: bool = False) -> Json:
    return {"answer": "fail", "message": message[:4000].encode(errors="replace").decode(), "final": final}


async def _awaited(result: Awaitable[Result]) -> Result:
    return await result


def _answer(function: Function, job: Job) -> Json:
    try:
        result = function(job)
        values = asyncio.run(_awaited(result)) if inspect.isawaitable(result) else result
        if not (values is None or isinstance(values, Mapping)):
            raise TypeError(f"a task returns a dict of its external values or None, and not {type(values).__name__}")
        answer = {"answer": "complete", "binding": binding_json(values or {})}
        # One that the server cannot read would take the others of its request along.
        if len(json.dumps(answer, ensure_ascii=False).encode()) > _MOST_BYTES // 3:
            raise ValueError("the answer is too large")
        return answer
    except GiveUp as error:
        return _failure(str(error), final=True)
    except BaseException as error:  # noqa: BLE001 - even `sys.exit` ends only this try.
        _LOG.warning("%s%s failed in try %d", job.transition, job.values, job.attempt, exc_info=True)
        return _failure(f"{type(error).__name__}: {error}")


class Worker:
    def __init__(self, server: Server, task: Task, stop: threading.Event) -> None:
        self.error: Exception | None = None
        self._server, self._task, self._stop = server, task, stop
        self._ready: queue.SimpleQueue[_Held | None] = queue.SimpleQueue()
        self._changed = threading.Condition()
        # The jobs whose answer the server has not had yet, by their id.
        self._held: dict[str, _Held] = {}
        # Those that the function has not finished with.
        self._unfinished = 0
        self._is_claiming = True
        targets = [self._claim, self._report] + [self._run] * task.concurrency
        self.threads = [threading.Thread(target=self._guarded, args=[target], daemon=True) for target in targets]

    def _guarded(self, target: Callable[[], None]) -> None:
        try:
            target()
        except Exception as error:  # noqa: BLE001 - `work` raises it.
            self.error = self.error or error
            self._stop.set()

    def is_done(self) -> bool:
        """A function that has run past its time-out is not waited for."""
        return not any(thread.is_alive() for thread in self.threads[:2])

    def _wait_out(self, error: Unavailable) -> None:
        self._server._check_alive()
        _LOG.warning("%s; trying again", error)
        time.sleep(_PAUSE)

    def _claim(self) -> None:
        most = self._task.concurrency + self._task.prefetch
        try:
            while not self._stop.is_set():
                with self._changed:
                    if not self._changed.wait_for(
                        lambda: self._unfinished < most and len(self._held) < 2 * most, _PAUSE
                    ):
                        continue
                    room = most - self._unfinished
                try:
                    jobs = [] if self._stop.is_set() else self._server.claim(self._task.name, limit=room, wait=_WAIT)
                except Unavailable as error:
                    self._wait_out(error)
                    continue
                with self._changed:
                    self._unfinished += len(jobs)
                    for job in jobs:
                        self._held[job.id] = _Held(job, time.monotonic())
                        self._ready.put(self._held[job.id])
                    self._changed.notify_all()
        finally:
            with self._changed:
                self._is_claiming = False
                self._changed.notify_all()
            for _ in range(self._task.concurrency):
                self._ready.put(None)

    def _run(self) -> None:
        while held := self._ready.get():
            held.started = time.monotonic()
            answer = None if held.job.lost.is_set() else _answer(self._task.function, held.job)
            with self._changed:
                held.answer = held.answer or answer
                self._unfinished -= 1
                self._changed.notify_all()

    def _due(self) -> list[tuple[_Held, Json]]:
        """The answers, and a heartbeat for each job that has had a third of its lease."""
        now, timeout, size = time.monotonic(), self._task.timeout, 0
        due: list[tuple[_Held, Json]] = []
        for held in self._held.values():
            if not held.answer and timeout is not None and held.started and now - held.started > timeout:
                held.answer = _failure(f"the function was given up after {timeout} s")
                held.job.lost.set()
            if answer := held.answer or (now - held.renewed > held.job.lease / 3 and {"answer": "extend"}):
                size += len(json.dumps(answer)) + 50
                if due and (len(due) == _MOST_ANSWERS or size > _MOST_BYTES):
                    break
                due.append((held, answer))
        return due

    def _report(self) -> None:
        while True:
            with self._changed:
                if not (self._held or self._is_claiming):
                    return
                if not (due := self._due()):
                    shortest = min((held.job.lease for held in self._held.values()), default=10.0)
                    self._changed.wait(min(shortest / 10, _PAUSE))
                    continue
            sent = time.monotonic()
            try:
                results = self._server._answer_all([{"id": held.job.id, **answer} for held, answer in due])
            except Unavailable as error:
                results = [{"status": 503, "result": {"error": str(error)}}] * len(due)
            with self._changed:
                refusals = [
                    self._settle(held, answer, result, sent)
                    for (held, answer), result in zip(due, results, strict=True)
                ]
                self._changed.notify_all()
            if busy := next((error for error in refusals if isinstance(error, Unavailable)), None):
                self._wait_out(busy)

    def _settle(self, held: _Held, answer: Json, result: Json, sent: float) -> Error | None:
        job, status = held.job, result["status"]
        error = None if status == 200 else refusal(status, result["result"])
        if status == 200 and answer["answer"] == "extend":
            held.renewed = sent
        elif status in (400, 422) and answer["answer"] == "complete":
            _LOG.warning("%s%s: the answer was refused: %s", job.transition, job.values, error)
            held.answer = _failure(f"the answer was refused: {error}")
        elif not isinstance(error, Unavailable) or sent - held.renewed > job.lease:
            del self._held[job.id]
            if error:
                _LOG.warning("%s%s: %s", job.transition, job.values, error)
                job.lost.set()
        return error
