"""What can go wrong."""

from typing import Any


class Error(Exception):
    """Any failure of dbnet's. `field` names the part of the request that is at fault."""

    def __init__(self, message: str, field: str | None = None) -> None:
        super().__init__(message)
        self.field = field


class BadRequest(Error):
    """An unknown name, a value of the wrong type, or a binding that raises an error."""


class NotEnabled(Error):
    """No single binding fits, or the job is no longer yours."""


class Forbidden(Error):
    """The token is unknown, or its user may not do this."""


class Unavailable(Error):
    """The database is busy, or the server cannot be reached. If an answer was lost, the request may have been done."""


class Pruned(Error):
    """Firings that were still to be followed are no longer in the journal."""


class GiveUp(Exception):
    """Raised by a task's function, it uses up all the job's tries."""


_BY_STATUS = {400: BadRequest, 401: Forbidden, 403: Forbidden, 404: BadRequest, 409: NotEnabled, 413: BadRequest,
              422: BadRequest, 502: Unavailable, 503: Unavailable, 504: Unavailable}  # fmt: skip


def refusal(status: int, body: Any) -> Error:
    fields = body if isinstance(body, dict) else {}
    return _BY_STATUS.get(status, Error)(fields.get("error", f"HTTP status {status}"), fields.get("field"))
