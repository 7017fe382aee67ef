"""A site's files of what it has answered: the subsets, and the rows. Processes that share one take turns."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from p2padmm.base.errors import BadInput
from p2padmm.base.files import (
    alone_with,
    decode_versioned,
    unreadable,
    write_record,
)
from p2padmm.policy.request import Breach


class AnswerRecord(NamedTuple):
    """A list of entries, as JSON. `kind` is a struct of the format and that list. Messages call the entries `what`."""

    path: Path
    kind: Any
    format: int
    most_bytes: int
    what: str

    def read(self) -> list[Any]:
        if not os.path.lexists(self.path):
            return []
        try:
            text = self.path.read_bytes()
        except OSError as error:
            raise unreadable(self.path, error, "record") from None
        remedy = f"Restore it, or remove it to forget those {self.what}."
        _, entries = msgspec.structs.astuple(
            decode_versioned(self.path, text, self.kind, self.format, remedy)
        )
        return list(entries)

    def text(self, entries: list[Any]) -> bytes:
        """Nothing is ever dropped to make room."""
        text = msgspec.json.encode(self.kind(self.format, entries)) + b"\n"
        if len(text) > self.most_bytes:
            raise BadInput(f"{self.path} is full. Review it, and remove it to forget those {self.what}.")
        return text

    def write(self, entries: list[Any]) -> None:
        write_record(self.path, self.text(entries))

    @contextlib.contextmanager
    def locked(self) -> Iterator[list[Any]]:
        """The entries, under the file's lock. A site that cannot keep its record refuses, and says that this is why."""
        try:
            with alone_with(self.path):
                yield self.read()
        except BadInput as fault:
            reason = f"it cannot keep its record of answered {self.what}. Its steward must mend that."
            raise Breach(None, reason, private=fault.message) from None
