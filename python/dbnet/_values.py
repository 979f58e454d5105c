"""Values and results, and their way to and from JSON."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import date, datetime
from decimal import Decimal
from typing import Any
from uuid import UUID

from ._errors import BadRequest

Value = None | bool | int | float | str | Decimal | datetime | date | UUID
Json = Any


@dataclass(frozen=True)
class Binding:
    """A transition, with values of its input variables that enable it."""

    transition: str
    values: dict[str, Any]


@dataclass(frozen=True)
class Violation:
    constraint: str
    witness: dict[str, Any]


@dataclass(frozen=True)
class Firing:
    """A firing that is durable. It has a `violation` if its action was rolled back."""

    seq: int
    at: datetime
    transition: str
    values: dict[str, Any]
    violation: Violation | None
    user: str | None

    @property
    def committed(self) -> bool:
        return self.violation is None


@dataclass(frozen=True)
class Job:
    """One try of a task's job. `job["amount"]` is the value of an input variable."""

    id: str
    key: str
    """The same in all tries: pass it on as an idempotency key."""
    transition: str
    values: dict[str, Any]
    attempt: int
    lease: float
    """In seconds."""
    lost: threading.Event = field(default_factory=threading.Event, repr=False, compare=False)
    """Set by `work` once the job is cancelled, or has run for too long. Its answer would change nothing."""

    def __getitem__(self, name: str) -> Any:
        return self.values[name]


@dataclass(frozen=True)
class Case:
    """All about one value of a named type. Tokens are by place, and rows by table."""

    tokens: dict[str, list[dict[str, Any]]]
    timers: list[dict[str, Any]]
    jobs: list[dict[str, Any]]
    enabled: list[Binding]
    rows: dict[str, list[dict[str, Any]]]
    history: list[Firing]
    more: bool
    """Some list was cut."""


def time(text: str) -> datetime:
    """Python 3.10 reads no `Z`, and a fraction of only 3 or 6 digits."""
    seconds, _, fraction = text.removesuffix("Z").partition(".")
    return datetime.fromisoformat(f"{seconds}.{fraction:0<6}+00:00")


_READERS: dict[str, Callable[[str], Value]] = {
    "decimal": Decimal,
    "time": time,
    "date": date.fromisoformat,
    "uuid": UUID,
}


def to_json(value: Value, name: str) -> Json:
    if isinstance(value, datetime) and value.utcoffset() is None:
        raise BadRequest(f"`{name}` is a datetime without a time zone", f"binding.{name}")
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, Decimal):
        return format(value, "f")
    if isinstance(value, UUID):
        return str(value)
    if value is None or isinstance(value, (int, str)) or (isinstance(value, float) and value - value == 0):
        return value
    raise BadRequest(f"`{name}` is {value!r}, which no net can hold", f"binding.{name}")


def binding_json(values: Mapping[str, Value]) -> dict[str, Json]:
    return {name: to_json(value, name) for name, value in values.items()}


class Types:
    """The bases of a net's variables and columns. JSON has only strings for four of them."""

    def __init__(self, net: Json) -> None:
        def bases(*lists: list[Json]) -> dict[str, str]:
            return {each["name"]: each["base"] for listed in lists for each in listed if each["base"] in _READERS}

        self._variables = {
            own["name"]: bases(own["inputs"], own["fresh"], own["externals"]) for own in net["transitions"]
        }
        self._places = {own["name"]: bases(own["color"]) for own in net["places"]}
        self._tables = {own["name"]: bases(own["columns"]) for own in net["tables"]}

    @staticmethod
    def _typed(bases: Mapping[str, str], values: dict[str, Json]) -> dict[str, Any]:
        for name, base in bases.items():
            try:
                if isinstance(text := values.get(name), str):
                    values[name] = _READERS[base](text)
            except (ValueError, ArithmeticError):
                pass  # A cell of the wrong type, or a firing of an earlier net, stays text.
        return values

    def _of(self, json: Json) -> dict[str, Any]:
        name = json["transition"]
        # A task's step, such as `charge.claim`, has the task's variables.
        return self._typed(self._variables.get(name, self._variables.get(name.rpartition(".")[0], {})), json["binding"])

    def binding(self, json: Json) -> Binding:
        return Binding(json["transition"], self._of(json))

    def job(self, json: Json) -> Job:
        return Job(json["id"], json["key"], json["transition"], self._of(json), json["attempt"], json["lease"])

    def firing(self, json: Json) -> Firing:
        violation = json["violation"] and Violation(json["violation"]["constraint"], json["violation"]["witness"])
        return Firing(json["seq"], time(json["at"]), json["transition"], self._of(json), violation, json.get("user"))

    def case(self, json: Json) -> Case:
        def by_name(known: dict[str, dict[str, str]], all_rows: Json) -> dict[str, list[dict[str, Any]]]:
            return {name: [self._typed(known.get(name, {}), row) for row in rows] for name, rows in all_rows.items()}

        def timer(own: Json) -> dict[str, Any]:
            return {
                **own,
                "at": time(own["at"]),
                "token": self._typed(self._places.get(own["place"], {}), own["token"]),
            }

        return Case(
            tokens=by_name(self._places, json["tokens"]),
            timers=[timer(own) for own in json["timers"]],
            jobs=[
                {**own, "binding": self._of(own), "until": own["until"] and time(own["until"])} for own in json["jobs"]
            ],
            enabled=[self.binding(own) for own in json["enabled"]],
            rows=by_name(self._tables, json["rows"]),
            history=[self.firing(own) for own in json["history"]],
            more=json["more"],
        )
