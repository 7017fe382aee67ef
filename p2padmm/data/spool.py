"""Rows that are needed again, kept in memory up to a budget and on the disk beyond it."""

import contextlib
import os
import pickle
import tempfile
import weakref
from array import array
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import accumulate
from typing import IO, Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from p2padmm.base.errors import BadInput

T = TypeVar("T")

# Where large temporary files belong, since /tmp is often memory.
_ON_DISK = "/var/tmp"


def _folder() -> str:
    return _ON_DISK if "TMPDIR" not in os.environ and os.access(_ON_DISK, os.W_OK) else tempfile.gettempdir()


class Scratch:
    """Bytes that go to the disk once they outgrow `budget`. The file has no name, and is its owner's alone."""

    def __init__(self, budget: int = 1) -> None:
        self._budget, self.size = budget, 0
        self._file: IO[bytes] | None = None

    def append(self, *parts: Any) -> None:
        try:
            if self._file is None:
                self._file = tempfile.SpooledTemporaryFile(self._budget, dir=_folder())  # noqa: SIM115
                weakref.finalize(self, _close, self._file)
            self._file.seek(self.size)
            self._file.writelines(parts)
            self._file.flush()
            self.size = self._file.tell()
        except OSError as error:
            problem = "The rows do not fit into memory, and cannot be set aside"
            remedy = "Free some space, or name another folder in TMPDIR."
            raise BadInput(f"{problem} in {_folder()}: {error.strerror}. {remedy}", f"{problem}.") from None

    def read(self, start: int, size: int) -> NDArray[np.uint8]:
        content = np.empty(size, np.uint8)
        if self._file:
            self._file.seek(start)
            self._file.readinto(content)  # type: ignore[attr-defined]
        return content


def _close(file: IO[bytes]) -> None:
    with contextlib.suppress(OSError):  # What a full disk did not take is tried again.
        file.close()


class Spool(Generic[T]):
    """Items made of numpy arrays, in order."""

    def __init__(self, budget: int, items: Iterable[T] = ()) -> None:
        self._room = budget
        self._held: deque[T] = deque()
        self._scratch = Scratch()
        # For each item on the disk: where it starts, and the length of its outline. Its arrays follow that.
        self._places = array("q")
        for item in items:
            self.append(item)

    @property
    def on_disk(self) -> bool:
        return bool(self._places)

    def __len__(self) -> int:
        return len(self._held) + len(self._places) // 2

    def append(self, item: T) -> None:
        buffers: list[pickle.PickleBuffer] = []
        frame = pickle.dumps(item, protocol=5, buffer_callback=buffers.append)
        contents = [each.raw() for each in buffers]
        sizes = [each.nbytes for each in contents]
        self._room -= len(frame) + sum(sizes)
        if self._room >= 0:
            self._held.append(item)
            return
        start, outline = self._scratch.size, pickle.dumps((frame, sizes))
        self._scratch.append(outline, *contents)
        self._places.extend((start, len(outline)))

    def __getitem__(self, index: int) -> T:
        if index < len(self._held):
            return self._held[index]
        at = 2 * (index - len(self._held))
        start, length = self._places[at : at + 2]
        frame, sizes = pickle.loads(self._scratch.read(start, length).data)
        starts = accumulate(sizes, initial=start + length)
        item: T = pickle.loads(frame, buffers=[*map(self._scratch.read, starts, sizes)])
        return item

    def __iter__(self) -> Iterator[T]:
        yield from self._held
        yield from map(self.__getitem__, range(len(self._held), len(self)))

    def drain(self) -> Iterator[T]:
        """The items for the last time. Each is freed once it has been taken."""
        while self._held:
            yield self._held.popleft()
        yield from self
        self._scratch, self._places = Scratch(), array("q")
