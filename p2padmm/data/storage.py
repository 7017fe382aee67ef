"""Where a table is stored: a file, which is known by its content and may be packed, or a database's URL."""

import contextlib
import importlib
import io
import os
import re
import stat
import tempfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, TYPE_CHECKING, BinaryIO, TypeAlias, cast
from urllib.parse import quote, unquote, unquote_to_bytes

from p2padmm.base.errors import BadInput
from p2padmm.base.files import unreadable
from p2padmm.base.text import listing, url_scheme

_COMPRESSIONS = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh[1-9]1AY", "lzma": rb"\xfd7zXZ\0"}
# Below this size, plain Python has read a file before pyarrow has been imported.
_LARGE_BYTES = 2**20
_PIECE_BYTES = 2**20
# An RDS file is compressed already, and may then be zipped.
_MOST_WRAPPINGS = 3


def scratch_folder() -> str:
    """Where rows are set aside. A site that names one in TMPDIR has its reasons, so no other ever stands in for it.

    Otherwise it is where large temporary files belong, since /tmp is often memory.
    """
    return os.environ.get("TMPDIR") or (
        "/var/tmp" if os.access("/var/tmp", os.W_OK) else tempfile.gettempdir()
    )


@contextlib.contextmanager
def stored(path: Path) -> Iterator[BinaryIO]:
    """The file's bytes as they are on disk."""
    try:
        mode = path.stat().st_mode
        if not stat.S_ISREG(mode):
            what = "a folder" if stat.S_ISDIR(mode) else "a pipe or a device, which cannot be read twice"
            raise BadInput(f"{path} is {what}. Name a data file instead.")
        with path.open("rb") as file:
            yield file
    except OSError as error:
        raise unreadable(path, error, "data file") from None


@contextlib.contextmanager
def unpacked(path: Path) -> Iterator[BinaryIO]:
    """The file's bytes, decompressed or taken out of a zip if need be."""
    with stored(path) as file, contextlib.ExitStack() as stack:
        for _ in range(_MOST_WRAPPINGS):
            inner = stack.enter_context(_unwrapped(file, path))
            if inner is file:
                break
            file = inner
        yield file


@contextlib.contextmanager
def seekable(path: Path) -> Iterator[BinaryIO]:
    """The same bytes, for a reader that jumps about. A packed file is unpacked into one with no name."""
    with contextlib.ExitStack() as stack:
        with unpacked(path) as file:
            if isinstance(file, io.BufferedReader):
                plain = stack.enter_context(stored(path))
            else:
                with _unpacking(path):
                    plain = tempfile.TemporaryFile(dir=scratch_folder())  # noqa: SIM115
                stack.callback(discard, plain)
                while piece := file.read(_PIECE_BYTES):
                    with _unpacking(path):
                        plain.write(piece)
                        plain.flush()
                plain.seek(0)
        yield plain


@contextlib.contextmanager
def _unpacking(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        problem, remedy = (
            f"{path} cannot be unpacked",
            "Unpack it yourself, or name another folder in TMPDIR.",
        )
        raise BadInput(
            f"{problem} in {scratch_folder()}: {error.strerror}. {remedy}", f"{problem}."
        ) from None


def discard(file: IO[bytes]) -> None:
    with contextlib.suppress(OSError):  # Closing tries again what a full disk did not take.
        file.close()


def head_of(file: BinaryIO, size: int) -> bytes:
    head = file.read(size)
    file.seek(0)
    return head


def damaged(path: Path, what: str) -> BadInput:
    return BadInput(f"{path} is {what}, but damaged or cut short. Copy it again.")


@contextlib.contextmanager
def _unwrapped(file: BinaryIO, path: Path) -> Iterator[BinaryIO]:
    """What one layer of packing holds, or else the file itself."""
    head = head_of(file, 8)
    if name := next((name for name, magic in _COMPRESSIONS.items() if re.match(magic, head)), None):
        module = importlib.import_module(name)
        try:
            with module.open(file) as inner:
                yield inner
        except (OSError, EOFError, zlib.error, getattr(module, "LZMAError", EOFError)):
            raise damaged(path, "compressed") from None
    elif head.startswith(b"PK") and head[2:4] in (b"\3\4", b"\5\6"):
        with only_member(file, path) as inner:
            yield inner
    else:
        yield file


def is_large(path: Path) -> bool:
    compressed = path.suffix.lower() in (".gz", ".bz2", ".xz", ".zip")
    try:
        return path.stat().st_size * (4 if compressed else 1) > _LARGE_BYTES
    except OSError:
        return False


def mounted_from(path: Path) -> str | None:
    """For a file that is mounted by itself, as in a container or a systemd unit: where it lies on its own file system.

    The mount holds on to the file that was there at first. Linux shows where that is now, or that it is deleted.
    """
    # The table writes a space, a tab, a line's end and a backslash in octal.
    wanted = re.sub(rb"[ \t\n\\]", lambda found: b"\\%03o" % found[0][0], os.fsencode(os.path.realpath(path)))
    try:
        mounts = [line.split(b" ") for line in Path("/proc/self/mountinfo").read_bytes().split(b"\n") if line]
    except OSError:
        return None
    return next((os.fsdecode(fields[3]) for fields in reversed(mounts) if fields[4] == wanted), None)


def version_of(path: Path) -> tuple[int, int]:
    """What changes when the file is written to."""
    try:
        status = path.stat()
    except OSError as error:
        raise unreadable(path, error, "data file") from None
    return status.st_size, status.st_mtime_ns


if TYPE_CHECKING:
    import zipfile

# A zip that holds one table.

# Folders, and what macOS, Windows and Office leave beside a file.
_LITTER = re.compile(r".*/|__MACOSX/.*|(.*/)?(\.[^/]*|~\$[^/]*|thumbs\.db|desktop\.ini)", re.IGNORECASE)
_PAPERS = re.compile(r"(.*/)?(read.?me|licen[cs]e)[^/]*|.*\.(pdf|md|docx?|rtf|html?|names)", re.IGNORECASE)
# Documents that are zips, by a member that each has.
_WORKBOOK = re.compile(r"xl/workbook\.(xml|bin)|content\.xml", re.IGNORECASE)
_OTHERS = {
    "a Word document": r"word/document\.xml",
    "a PowerPoint presentation": r"ppt/presentation\.xml",
    "an Apple Numbers or Pages document": r"Index/Document\.iwa",
    "a NumPy archive": r".*\.npy",
}


def _table_in(archive: "zipfile.ZipFile", path: Path) -> str:
    names = [name for name in archive.namelist() if not _LITTER.fullmatch(name)]
    for what, member in _OTHERS.items():
        if any(re.fullmatch(member, name) for name in names):
            raise BadInput(f"{path} is {what}, which is not read. Export the table as CSV.")
    tables = [name for name in names if not _PAPERS.fullmatch(name)] or names
    if not tables:
        raise BadInput(f"{path} is a zip with no file in it. Export the table again.")
    if len(tables) > 1:
        several = f"{path} is a zip of {len(tables):,} files"
        remedy = "Unpack it, and name the one that holds the table."
        raise BadInput(f"{several}: {listing(tables)}. {remedy}", f"{several}. {remedy}")
    return tables[0]


def _open(archive: "zipfile.ZipFile", path: Path) -> BinaryIO:
    try:
        return cast(BinaryIO, archive.open(_table_in(archive, path)))
    except NotImplementedError:
        raise BadInput(f"{path} is a zip packed by an unusual method. Unpack it first.") from None
    except RuntimeError:
        raise BadInput(f"{path} is a zip with a password. Unpack it first.") from None


@contextlib.contextmanager
def only_member(file: BinaryIO, path: Path) -> Iterator[BinaryIO]:
    """The table in a zip. A workbook is a zip too, and is handed back as it is."""
    import lzma
    import zipfile

    try:
        with zipfile.ZipFile(file) as archive:
            if any(_WORKBOOK.fullmatch(name.replace("\\", "/")) for name in archive.namelist()):
                file.seek(0)
                yield file
            else:
                with _open(archive, path) as member:
                    yield member
    except (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, NotImplementedError, OSError):
        raise BadInput(
            f"{path} cannot be opened as a workbook or a zip: it is damaged or cut short. Copy it again."
        ) from None


# A PostgreSQL database's URL, held so that its password cannot be shown by accident.

# What earlier passes saw: a digest by slab and column, and the number of rows under the key ().
Seen: TypeAlias = dict[tuple[int, ...], bytes | int]

_HOST = r"(?:[\w.%-]*|\[[\w:.%]+\])(?::\d+)?"
# Stricter than libpq, which takes the tail of a password with a slash in it for a host, and quotes it.
_URL = re.compile(
    rf"[\w+]+://?(?:(?P<user>[^:/?]*)(?::(?P<password>[^/?]*))?@)?(?P<hosts>{_HOST}(?:,{_HOST})*)"
    r"(?:/(?P<name>[^?@:/]*))?(?:\?(?P<query>\w+=[^&]*(?:&\w+=[^&]*)*))?"
)
_CONNECT_SECONDS = 10


def _escaped(part: str | None) -> str:
    return quote(unquote_to_bytes(os.fsencode(part or "")), safe="")


@dataclass(frozen=True)
class Database:
    """`url` is for the driver alone. Messages call the database by its name, and so show no host either.

    `seen` is what has been read of the table, which all the agents that share it must find again.
    """

    url: str = field(repr=False)
    secrets: tuple[str, ...] = field(repr=False)
    name: str
    seen: Seen = field(default_factory=dict, repr=False, compare=False)

    def __str__(self) -> str:
        return f"database {self.name}"

    def hide(self, text: str) -> str:
        for secret in self.secrets:
            text = text.replace(secret, "***")
        return text


def _database(url: str) -> Database:
    parts = _URL.fullmatch(url.strip())
    if parts is None:
        raise BadInput(
            "The database's URL is not of the form postgresql://USER@HOST:PORT/DATABASE. "
            "In a password write / as %2F, ? as %3F and & as %26, or leave it out and set PGPASSWORD."
        )
    options = dict(pair.split("=", 1) for pair in parts["query"].split("&")) if parts["query"] else {}
    typed = [parts["password"], *(value for key, value in options.items() if "password" in key.lower())]
    secrets = {form for each in typed if each for form in (each, unquote(each), _escaped(each))}
    options = {"connect_timeout": str(_CONNECT_SECONDS), "application_name": "p2padmm"} | options
    login = _escaped(parts["user"]) + (f":{_escaped(parts['password'])}" if parts["password"] else "")
    place = f"{parts['hosts']}/{parts['name'] or ''}"
    query = "&".join(f"{key}={_escaped(value)}" for key, value in options.items())
    return Database(
        f"postgresql://{login}{'@' if login else ''}{place}?{query}",
        tuple(sorted(secrets, key=len, reverse=True)),
        unquote(parts["name"] or options.get("dbname", "")) or unquote(parts["user"] or "postgres"),
    )


def origin_of(given: str | os.PathLike[str]) -> Path | Database:
    """What a person names as a site's data: a file, or a database."""
    text = os.fspath(given)
    scheme = url_scheme(text)
    if scheme is None:
        return Path(text)
    if scheme.partition("+")[0] in ("postgresql", "postgres"):
        return _database(text)
    remedy = "Give the file's path" if scheme in ("sqlite", "file") else "Save the table as a file"
    raise BadInput(f"Data cannot be read from {scheme}:// URLs, only from postgresql://. {remedy}.")
