"""Requests to one server, on connections that are kept."""

import http.client
import json
import os
import selectors
import threading
from collections.abc import Iterator
from urllib.parse import urlencode, urlsplit

from ._errors import BadRequest, Unavailable, refusal
from ._values import Json

_TIMEOUT = 60.0


def _is_closed(connection: http.client.HTTPConnection) -> bool:
    """An idle connection has something to read only if the server has closed it."""
    if connection.sock is None:
        return True
    with selectors.DefaultSelector() as selector:
        selector.register(connection.sock, selectors.EVENT_READ)
        return bool(selector.select(0))


def _parse(body: bytes) -> Json:
    try:
        return json.loads(body)
    except ValueError:
        return None


class Http:
    def __init__(self, url: str, token: str | None) -> None:
        self._url = urlsplit(url)
        if self._url.scheme not in ("http", "https") or not self._url.hostname:
            raise BadRequest("a server's address starts with http:// or https://; for a file, use dbnet.open")
        self._headers = {"Content-Type": "application/json"} | ({"Authorization": f"Bearer {token}"} if token else {})
        self._idle: list[http.client.HTTPConnection] = []
        self._lock = threading.Lock()
        self._pid = os.getpid()

    def _connect(self) -> http.client.HTTPConnection:
        with self._lock:
            if self._pid != os.getpid():  # After a fork, the parent still uses them.
                self._idle, self._pid = [], os.getpid()
            while self._idle:
                if not _is_closed(connection := self._idle.pop()):
                    return connection
                connection.close()
        kind = http.client.HTTPSConnection if self._url.scheme == "https" else http.client.HTTPConnection
        return kind(self._url.hostname or "", self._url.port, timeout=_TIMEOUT)

    def _path(self, route: str, query: dict[str, Json]) -> str:
        given = urlencode({name: value for name, value in query.items() if value is not None})
        return f"{self._url.path.rstrip('/')}/api/{route}?{given}"

    def _unavailable(self, cause: Exception) -> Unavailable:
        return Unavailable(f"no answer from {self._url.hostname}: {cause}")

    def get(self, route: str, query: dict[str, Json]) -> Json:
        return self._ask("GET", self._path(route, query), None, 0)

    def post(self, route: str, body: Json, wait: float = 0) -> Json:
        return self._ask("POST", self._path(route, {}), json.dumps(body).encode(), wait)

    def _ask(self, method: str, path: str, body: bytes | None, wait: float) -> Json:
        """Nothing is sent twice: the first time may have fired."""
        connection = self._connect()
        try:
            connection.request(method, path, body, self._headers)
            connection.sock.settimeout(_TIMEOUT + wait)
            response = connection.getresponse()
            answer = _parse(response.read())
        except (OSError, http.client.HTTPException) as cause:
            connection.close()
            raise self._unavailable(cause) from cause
        with self._lock:
            self._idle.append(connection)
        if response.status != 200 or answer is None:
            raise refusal(response.status, answer)
        return answer

    def events(self, after: int) -> Iterator[tuple[str, Json]]:
        """The name and the data of each server-sent event, until the connection ends."""
        connection, name = self._connect(), ""
        try:
            connection.request("GET", self._path("events", {"after": after}), None, self._headers)
            response = connection.getresponse()
            if response.status != 200:
                raise refusal(response.status, _parse(response.read()))
            while (line := response.readline()).endswith(b"\n"):
                key, _, value = line.decode().partition(":")
                if key == "event":
                    name = value.strip()
                elif key == "data":
                    yield name, json.loads(value)
        except (OSError, http.client.HTTPException) as cause:
            raise self._unavailable(cause) from cause
        finally:
            connection.close()

    def close(self) -> None:
        with self._lock:
            while self._idle:
                self._idle.pop().close()
