"""A private `dbnet serve` for one file. It ends with this process, however that ends."""

import json
import os
import secrets
import shutil
import subprocess
from importlib import metadata

from ._errors import Error


def _binary() -> str:
    """The wheel's own, which need not be on the PATH."""
    try:
        files = metadata.files("dbnet") or []
    except metadata.PackageNotFoundError:
        files = []
    bundled = next((str(file.locate()) for file in files if file.name in ("dbnet", "dbnet.exe")), None)
    found = os.environ.get("DBNET_BINARY") or bundled or shutil.which("dbnet")
    if not found:
        raise Error("the dbnet command is not installed: set DBNET_BINARY to its path")
    return found


class Child:
    def __init__(self, db: str, arguments: list[str]) -> None:
        # Other users of this machine can reach the port and read the arguments, but not the environment.
        self.token = secrets.token_hex(32)
        self._owner = os.getpid()
        self._process = subprocess.Popen(
            [_binary(), "serve", "--json", "--with-parent", "--listen", "127.0.0.1:0", *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, "DBNET_TOKEN": self.token, "DBNET_DB": db},
            start_new_session=True,  # Ctrl-C must leave it time to take the last answers.
        )
        assert self._process.stdout
        with self._process.stdout as output:
            first = json.loads(output.readline() or "{}")
        if "url" not in first:
            self.close()
            raise Error(first.get("error", "dbnet did not start"))
        self.url: str = first["url"]

    def has_ended(self) -> bool:
        return self._owner == os.getpid() and self._process.poll() is not None

    def close(self) -> None:
        if self._owner == os.getpid():
            self._process.terminate()
            self._process.wait()
        if self._process.stdin:
            self._process.stdin.close()
