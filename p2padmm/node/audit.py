"""The audit log: a line of JSON for each request that was put to this site."""

import contextlib
import json
import os
import threading
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal, TypeAlias

from p2padmm.base.errors import Stop
from p2padmm.base.files import sync_folder
from p2padmm.results.result import Result
from p2padmm.session.steps import Program, Steps

AUDIT_FORMAT = 1
DEFAULT_AUDIT = "audit.jsonl"

# `refused` is by this site's rules and `failed` by a fault here. `ended` is before this site had sent anything.
Outcome: TypeAlias = Literal["answered", "refused", "failed", "ended"]

# Opened without waiting, since a named pipe with no reader would hold the node up for ever.
_APPEND = os.O_RDWR | os.O_APPEND | os.O_CREAT | getattr(os, "O_NONBLOCK", 0) | getattr(os, "O_BINARY", 0)


def append(path: Path, line: bytes) -> None:
    """The line is on the disk when this returns. The file is opened anew, so that it may be rotated."""
    with os.fdopen(os.open(path, _APPEND, 0o600), "r+b", buffering=0) as file:
        if size := file.seek(0, os.SEEK_END):
            file.seek(size - 1)
            if line and file.read(1) != b"\n":  # A crash or a full disk cut the last line short.
                line = b"\n" + line
        while line:
            line = line[file.write(line) :]
        os.fsync(file.fileno())
    if not size:
        sync_folder(path.parent)


class Entry:
    """One request's line. The first outcome stands, whichever thread gives it."""

    def __init__(self, path: Path, site: str, asker: str, request_id: bytes) -> None:
        self._path, self._site, self._lock = path, site, threading.Lock()
        self._head = {"site": site, "asker": asker, "id": request_id.hex()}
        self.request: dict[str, Any] | None = None
        # What an answer consists of.
        self.sent: dict[str, Any] = {}
        self.outcome: Outcome | None = None

    def logged(self, program: Program) -> Program:
        """The program, of which no step that depends on rows leaves before the line is on the disk."""
        return program._replace(steps=self._steps(program))

    def _steps(self, program: Program) -> Steps[Result]:
        frames = None
        try:
            while True:
                exchange = program.steps.send(frames)
                if not self.outcome and program.revealing():
                    self.write("answered")
                frames = yield exchange
        except StopIteration as end:
            result: Result = end.value
        except Stop as stop:
            self.decline(stop)
            raise
        if fault := program.fault():
            self.decline(fault)
        return result

    def decline(self, stop: Stop) -> None:
        with contextlib.suppress(Stop):  # It does not answer as it is.
            self.write("refused" if stop.status == "refused" else "failed", stop.amend(runner="node").public)

    def write(self, outcome: Outcome, reason: str | None = None) -> None:
        """Raises this site's refusal if the line cannot be written."""
        with self._lock:
            if self.outcome:
                return
            record = {
                "format": AUDIT_FORMAT,
                "time": datetime.now(UTC).isoformat(timespec="milliseconds"),
                **self._head,
                "request": self.request,
                "outcome": outcome,
                "sent": self.sent if outcome == "answered" else None,
                "reason": reason,
            }
            try:
                # All but printable ASCII is escaped, so that `cat` and `tail` are safe.
                append(self._path, json.dumps(record, default=str).encode() + b"\n")
            except OSError as error:
                self.outcome = "refused"
                raise self._refusal(error) from None
            self.outcome = outcome

    def _refusal(self, error: OSError) -> Stop:
        public = f"Site {self._site} refuses: it cannot write its audit log."
        return Stop("refused", f"{public} {unwritable(self._path, error)}", public)


def unwritable(path: Path, error: OSError) -> str:
    return f"{path}: {error.strerror or error}. Mend that, or start the node with another --audit."
