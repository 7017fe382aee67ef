"""An agent's private folder, which makes a restart differ from a rerun, and the journal of what it sent."""

import bisect
import contextlib
import os
import struct
import tempfile
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, BinaryIO

import msgpack
import msgspec

from p2padmm.base.errors import BadInput
from p2padmm.base.files import sync_folder, try_lock, unlock, write_atomically
from p2padmm.links.host import STATE_FORMAT, SavedState
from p2padmm.results.result import from_keys
from p2padmm.settings import NetworkOptions

_CHUNK_BYTES = 2**17
# Before each chunk stand its count of records, its length and its CRC-32.
_HEADER = struct.Struct("<QQI")


def open_private(path: Path, flags: int = 0) -> IO[bytes]:
    """A file for reading and writing, which is made if it is missing, for its owner alone."""
    return os.fdopen(os.open(path, flags | os.O_RDWR | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o600), "r+b")


def unwritable(error: OSError) -> BadInput:
    return BadInput(
        f"The recovery log cannot be written: {error.strerror}. Free some space, or choose another --state."
    )


class FileJournal:
    """Records that msgpack can hold. All but the newest lie in a file in `folder`, which needs no `name`."""

    def __init__(self, folder: Path | None, name: str | None = None) -> None:
        self._folder, self._path = folder, folder / name if folder and name else None
        self._file: IO[bytes] | None = None
        self._recent: list[Any] = []
        self._recent_bytes = 0
        # Where each chunk begins, in records and in the file. The last entries are those of `_recent`.
        self._firsts, self._offsets = [0], [0]
        self._loaded: tuple[int, list[Any]] = (-1, [])

    def __len__(self) -> int:
        return self._firsts[-1] + len(self._recent)

    def append(self, record: Any, size: int) -> None:
        self._recent.append(record)
        self._recent_bytes += size + 100
        if self._recent_bytes > _CHUNK_BYTES:
            self.save()

    def _open(self) -> IO[bytes]:
        return (
            open_private(self._path, os.O_TRUNC) if self._path else tempfile.TemporaryFile(dir=self._folder)
        )

    def save(self) -> None:
        chunk = msgpack.packb(self._recent)
        try:
            self._file = self._file or self._open()
            self._file.seek(self._offsets[-1])
            self._file.writelines([_HEADER.pack(len(self._recent), len(chunk), zlib.crc32(chunk)), chunk])
            self._file.flush()
        except OSError as error:
            raise unwritable(error) from None
        self._index(len(self._recent), len(chunk))
        self._recent, self._recent_bytes = [], 0

    def _index(self, records: int, size: int) -> None:
        self._firsts.append(self._firsts[-1] + records)
        self._offsets.append(self._offsets[-1] + _HEADER.size + size)

    def reopen(self) -> None:
        """Take up what an earlier process saved, as far as it is whole."""
        assert self._path
        with contextlib.suppress(OSError, struct.error):
            self._file = file = open_private(self._path)
            most = os.fstat(file.fileno()).st_size
            while True:
                records, size, checksum = _HEADER.unpack(file.read(_HEADER.size))
                if not 0 < size <= most or zlib.crc32(file.read(size)) != checksum:
                    return
                self._index(records, size)

    def __getitem__(self, number: int) -> Any:
        chunk = bisect.bisect_right(self._firsts, number) - 1
        if chunk == len(self._firsts) - 1:
            return self._recent[number - self._firsts[-1]]
        if self._loaded[0] != chunk:
            assert self._file
            start = self._file.seek(self._offsets[chunk] + _HEADER.size)
            self._loaded = chunk, msgpack.unpackb(self._file.read(self._offsets[chunk + 1] - start))
        return self._loaded[1][number - self._firsts[chunk]]

    def close(self) -> None:
        if self._file:
            with contextlib.suppress(OSError):
                self._file.close()


DEFAULT_FOLDER = ".p2padmm-state"
_STATE, _JOURNAL, _PINS, _LOCK = "state.json", "steps", "pins", "lock"
# Beyond this, the other sites may well have new data, and a new run is likelier than a restart.
_RESULT_KEPT_SECONDS = 600
# A pin is a step's key, and then its SHA-256.
_KEY_BYTES, _PIN_BYTES = 16, 48


def read_state(stored: bytes) -> SavedState:
    """Of any format. Before format 3, a result was stored as the keys of `--json`."""
    plain = msgspec.json.decode(stored, type=dict[str, Any])
    if plain.get("format") in (1, 2):
        for holder in (plain, plain.get("end")):
            if isinstance(holder, dict) and isinstance(holder.get("result"), dict):
                holder["result"] = msgspec.to_builtins(from_keys(holder["result"]))
    return msgspec.convert(plain, SavedState)


def _still_going(kept: SavedState, age: float, data: str, network: NetworkOptions) -> bool:
    """Neighbours wait for so long and no longer, so an older state belongs to a run that is over."""
    if kept.result:
        return age < 2 * network.timeout + _RESULT_KEPT_SECONDS and bool(data) and kept.data == data
    # The file is touched twice in a beat, so it may be that much older than the crash: hence the margin.
    if kept.begun:
        return age < 1.25 * network.timeout + 1
    return age < 1.25 * max(network.timeout, network.start_timeout) + 1 and kept.data == data


class StateFolder:
    """A `throwaway` folder does not outlive its launcher, so it is not synced to the disk."""

    def __init__(self, folder: Path, *, throwaway: bool = False) -> None:
        self.folder, self._file, self._throwaway = folder, folder / _STATE, throwaway
        self._lock: BinaryIO | None = None
        self._journal: FileJournal | None = None
        self._pins: IO[bytes] | None = None
        # Those of earlier processes. This one never makes a step twice.
        self._pinned: dict[bytes, bytes] = {}

    def take(self) -> None:
        """Make the folder, and hold it against a second process until `close`."""
        try:
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._lock = self._lock or try_lock(self.folder / _LOCK)
        except OSError as error:
            raise BadInput(
                f"The state folder {self.folder} cannot be made: {error.strerror}. Choose another with --state."
            ) from None
        if not self._lock:
            raise BadInput(
                f"Another process already runs as this agent: it holds the state folder {self.folder}. Let it run, "
                "or stop it first. Each agent needs a --state of its own."
            )

    def recall(
        self, job: str, data: str, network: NetworkOptions, warn: Callable[[str], None] = lambda _: None
    ) -> SavedState:
        """The state that a crash left, if it belongs to a run that may still be going. Else a new run's.

        Either is on the disk when this returns.
        """
        self.take()
        with contextlib.suppress(OSError, msgspec.DecodeError, BadInput):
            age = time.time() - self._file.stat().st_mtime
            kept = read_state(self._file.read_bytes())
            if kept.format < STATE_FORMAT and not kept.result:
                # Its run spoke another version of the protocol.
                warn(
                    f"{self.folder} held an unfinished run of an older release, which this one cannot take up. "
                    "It is dropped, and a new run begins: start every agent again, with one release."
                )
            elif kept.format <= STATE_FORMAT and kept.job == job and _still_going(kept, age, data, network):
                self.touch()
                return msgspec.structs.replace(kept, format=STATE_FORMAT)
        fresh = SavedState.fresh(job, data, os.urandom)
        # The old nonce must be gone for good before its pins are.
        self.keep(fresh)
        self._sync_folder()
        self._remove(_JOURNAL, _PINS)
        return fresh

    def keep(self, state: SavedState) -> None:
        durable = not (self._throwaway or state.delivered)
        write_atomically(self._file, msgspec.json.encode(state), private=True, durable=durable)

    def journal(self, *, saved: bool = False) -> FileJournal:
        journal = self._journal = FileJournal(self.folder, _JOURNAL)
        if saved:
            journal.reopen()
        return journal

    def pin(self, key: bytes, digest: bytes) -> bytes:
        try:
            self._pins = self._pins or self._open_pins()
            if key not in self._pinned:
                self._pins.write(key + digest)
                self._pins.flush()
                if not self._throwaway:
                    os.fsync(self._pins.fileno())
        except OSError as error:
            raise unwritable(error) from None
        return self._pinned.get(key, digest)

    def _open_pins(self) -> IO[bytes]:
        """A last pin that is not whole is written over: its step never left."""
        file = open_private(self.folder / _PINS)
        while len(pin := file.read(_PIN_BYTES)) == _PIN_BYTES:
            self._pinned.setdefault(pin[:_KEY_BYTES], pin[_KEY_BYTES:])
        file.seek(-len(pin), os.SEEK_CUR)
        self._sync_folder()
        return file

    def _sync_folder(self) -> None:
        if not self._throwaway:
            sync_folder(self.folder)

    def touch(self) -> None:
        """Mark the run as still going."""
        with contextlib.suppress(OSError):
            os.utime(self._file)

    def _remove(self, *names: str) -> None:
        for name in names:
            with contextlib.suppress(OSError):
                (self.folder / name).unlink()

    def _close_files(self) -> None:
        for file in (self._pins, self._journal):
            if file is not None:
                with contextlib.suppress(OSError):
                    file.close()
        self._pins, self._journal, self._pinned = None, None, {}

    def close(self) -> None:
        self._close_files()
        if self._lock:
            unlock(self._lock)
        self._lock = None

    def clear(self) -> None:
        """Remove the state, and the folders that it leaves empty."""
        self._remove(_STATE)
        self._sync_folder()
        self._close_files()  # Windows cannot remove a file that is open.
        self._remove(_JOURNAL, _PINS)
        with contextlib.suppress(OSError):  # An agent that was killed has left the lock's file.
            self._lock = self._lock or try_lock(self.folder / _LOCK)
        self.close()
        with contextlib.suppress(OSError):
            self.folder.rmdir()
            if self.folder.parent.name == DEFAULT_FOLDER:
                self.folder.parent.rmdir()


class NoState:
    """In place of a folder, for a fit that ends with its process.

    Each such fit draws a new secret that is never stored, so no mask can be used twice, and no step needs a pin.
    """

    folder = None

    def recall(self, job: str, data: str, *_: object) -> SavedState:
        return SavedState.fresh(job, data, os.urandom)

    def journal(self, *, saved: bool = False) -> FileJournal:
        return FileJournal(None)

    def pin(self, key: bytes, digest: bytes) -> bytes:
        return digest

    def keep(self, *_: object) -> None:
        """There is nothing to keep, nor to touch, clear or close."""

    touch = clear = close = keep
