"""Files: reading small ones however they were saved, and writing them atomically, one process at a time."""

import codecs
import contextlib
import io
import os
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, Generic, TextIO, TypeVar

import msgspec
from msgspec import Struct

from p2padmm.base.errors import BadInput
from p2padmm.base.text import suggestion

# --- Reading text.

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def shipped(folder: str) -> Path:
    """Where `topologies` or `deploy` lies, in a checkout or in an installed package."""
    package = Path(__file__).parent.parent
    beside = package.parent / folder
    return (
        beside
        if (package.parent / "pyproject.toml").is_file() and beside.is_dir()
        else package / "shipped" / folder
    )


def unreadable(path: Path, error: OSError, what: str) -> BadInput:
    """The error to raise when `path` could not be opened."""
    if isinstance(error, FileNotFoundError):
        try:
            beside = os.listdir(path.parent)
        except OSError:
            beside = []
        return BadInput(
            f"The {what} {path} does not exist.{suggestion(path.name, beside) or ' Check the path.'}"
        )
    return BadInput(
        f"The {what} {path} cannot be read: {error.strerror}. Check the path and its permissions."
    )


def marked_encoding(head: bytes) -> str | None:
    """The Unicode encoding that a file's first bytes show, by a byte-order mark or by UTF-16's zeros."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    sample = head[:400]
    # With no mark, UTF-16 shows by the zero that is one half of each ASCII character.
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if odd > len(sample) / 4 and odd > 4 * even:
        return "utf-16-le"
    if even > len(sample) / 4 and even > 4 * odd:
        return "utf-16-be"
    return None


def _refuse_mixed(raw: bytes, path: Path, what: str) -> None:
    """UTF-8 with a stray byte would pass for Windows-1252, with every accented name garbled."""
    try:
        raw.decode()
    except UnicodeDecodeError as error:
        text = raw.decode(errors="replace")
        stray = text.count("\ufffd")
        if sum(not char.isascii() for char in text) - stray >= stray:
            line = raw.count(b"\n", 0, error.start) + 1
            raise BadInput(
                f"The {what} {path} is UTF-8, but line {line} has a byte that is not. Retype that line."
            ) from None


def read_text(path: Path, what: str) -> str:
    """A small file's text with `\\n` line endings. What is not Unicode is read as Windows-1252."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise unreadable(path, error, what) from None
    marked = marked_encoding(raw)
    if not marked:
        _refuse_mixed(raw, path, what)
    for encoding in (marked,) if marked else ("utf-8", "cp1252"):
        with contextlib.suppress(UnicodeDecodeError):
            text = raw.decode(encoding).lstrip("\ufeff").rstrip("\x1a")
            return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    raise BadInput(f"The {what} {path} is not text in a known encoding. Save it as UTF-8.")


# --- Writing a file whole, or not at all.


@contextlib.contextmanager
def replacing(path: Path, *, private: bool = False, durable: bool = True) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is whole. Missing folders are made."""
    draft = path.with_name(f".{path.name}.{os.urandom(4).hex()}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)
        with os.fdopen(os.open(draft, flags, 0o600 if private else 0o666), "wb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        os.replace(draft, path)
    except OSError as error:
        remedy = "Choose a folder you can write to."
        if sys.platform == "win32" and isinstance(error, PermissionError) and draft.exists():
            remedy = "Close it in Excel or whichever program has it open, or see that it is not read-only."
        raise BadInput(f"{path} cannot be written: {(error.strerror or '').rstrip('.')}. {remedy}") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write_atomically(
    path: Path, content: str | bytes, *, private: bool = False, durable: bool = True
) -> None:
    """Replace `path` with `content`, whole or not at all."""
    with replacing(path, private=private, durable=durable) as file:
        file.write(content.encode(errors="backslashreplace") if isinstance(content, str) else content)


def sync_folder(folder: Path) -> None:
    """Put a new file's name on the disk too."""
    with contextlib.suppress(OSError):  # Windows cannot open a folder.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_record(path: Path, content: bytes) -> None:
    """A private file that is on the disk, with its name, when this returns. A link to it stays a link."""
    real = path.resolve()
    write_atomically(real, content, private=True)
    sync_folder(real.parent)


# --- Reading a JSON file that states its format's version.


class Versioned(Struct):
    format: int


V = TypeVar("V", bound=Versioned)


def refuse_newer(file: Path | str, version: object, current: int) -> None:
    if isinstance(version, int) and version > current:
        raise BadInput(
            f"{file} has format {version}, but this p2padmm reads format {current}. Upgrade p2padmm."
        )


def decode_versioned(path: Path, text: str | bytes, kind: type[V], current: int, if_damaged: str) -> V:
    """The version is read first, so that a newer release's file is not called damaged."""
    try:
        version = msgspec.json.decode(text, type=Versioned).format
        if version == current:
            return msgspec.json.decode(text, type=kind)
    except (ValueError, RecursionError):
        version = 0
    refuse_newer(path, version, current)
    raise BadInput(f"{path} is damaged. {if_damaged}")


# --- One process at a time at a file that is replaced whole.

_LOCK_RETRY_SECONDS = 0.01
_SHARING_VIOLATION = 32


def try_lock(path: Path) -> BinaryIO | None:
    """The lock file at `path`, open, or None while another process holds it. The lock dies with its holder."""
    if sys.platform == "win32":
        # Windows cannot remove a file that is open. So one that can be removed was left by a holder that died.
        try:
            path.unlink(missing_ok=True)
        except PermissionError as error:
            if error.winerror != _SHARING_VIOLATION:
                raise
            return None
        try:
            return open(path, "xb")
        except FileExistsError:
            return None
    import fcntl

    lock = open(path, "ab")  # noqa: SIM115
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # The last holder removes the file, so the one just locked may no longer be the lock.
        if os.path.samestat(os.fstat(lock.fileno()), path.stat()):
            return lock
    except (BlockingIOError, FileNotFoundError):
        pass
    except OSError:
        return lock  # Some network file systems have no locks.
    lock.close()
    return None


def unlock(lock: BinaryIO) -> None:
    """Give the lock up, and remove its file. Only Windows needs it closed first, and only there is that safe."""
    if sys.platform == "win32":
        lock.close()
    with contextlib.suppress(OSError):
        os.unlink(lock.name)
    lock.close()


@contextlib.contextmanager
def alone_with(file: Path) -> Iterator[None]:
    """Keep out others who ask for the same file, by whatever path."""
    real = file.resolve()
    try:
        while not (lock := try_lock(real.with_name(f".{real.name}.lock"))):
            time.sleep(_LOCK_RETRY_SECONDS)
    except OSError as error:
        raise BadInput(
            f"{file} cannot be changed: {error.strerror}. Keep it in a folder of your own."
        ) from None
    try:
        yield
    finally:
        unlock(lock)


# --- Files that one process reads while another may change them.

T = TypeVar("T")


class Watched(Generic[T]):
    """What `read` makes of a file. It is read again only once it has changed, so that a call costs little."""

    def __init__(self, path: Path, read: Callable[[Path], T]) -> None:
        self.path, self._read = path, read
        self._last: tuple[object, T] | None = None

    def __call__(self) -> T:
        try:
            status = os.stat(self.path)
            stamp = (status.st_ino, status.st_ctime_ns, status.st_mtime_ns, status.st_size)
        except OSError:
            stamp = None
        if not (last := self._last) or last[0] != stamp:
            last = self._last = stamp, self._read(self.path)
        return last[1]

    def forget(self) -> None:
        self._last = None


class Stored(Generic[V]):
    """A record in a private JSON file. With no file it is `empty`, which also gives its type and its format."""

    def __init__(self, path: Path, empty: V, if_damaged: str) -> None:
        self.path, self._empty, self._if_damaged = path, empty, if_damaged
        self.read = Watched(path, self._load)

    def _load(self, path: Path) -> V:
        text = read_text(path, "file") if os.path.lexists(path) else msgspec.json.encode(self._empty)
        return decode_versioned(path, text, type(self._empty), self._empty.format, self._if_damaged)

    @contextlib.contextmanager
    def changed(self) -> Iterator[V]:
        """The record, to change in place while all others are kept out. An exception leaves the file as it was."""
        with alone_with(self.path):
            record = self._load(self.path)
            yield record
            write_record(self.path, msgspec.json.format(msgspec.json.encode(record)) + b"\n")
            self.read.forget()


# --- Output that may lose its reader, as when a terminal closes or a disk fills.


class _Forgiving(io.RawIOBase):
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._raw = getattr(stream.buffer, "raw", stream.buffer)

    def write(self, data: Any) -> int:
        try:
            return self._raw.write(data) or len(data)
        except OSError:
            return len(data)

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._stream.fileno()

    def isatty(self) -> bool:
        return self._stream.isatty()


def forgiving(stream: TextIO) -> TextIO:
    """The stream, but what cannot be written is dropped. A run goes on when nobody is there to read of it."""
    buffer = io.BufferedWriter(_Forgiving(stream))
    return io.TextIOWrapper(buffer, stream.encoding, "backslashreplace", line_buffering=True)


def discard(stream: TextIO) -> None:
    """Give up on a stream that cannot be written. Python would complain again when it flushes at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
