"""Tables in databases: what all of them share, and SQLite."""

import contextlib
import hashlib
import io
import os
import sqlite3
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from p2padmm.base.errors import BadInput
from p2padmm.data.budget import rows_in_a_part
from p2padmm.data.grid import Expected, Slab, TypedGrid, chosen_table, column_of
from p2padmm.data.notation import Coded, Column, column_name
from p2padmm.data.storage import Seen, damaged, mounted_from, stored, unpacked
from p2padmm.settings import Reading

# What SQLite and PostgreSQL share: safe names, and the check that a table holds still.


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


class DatabaseGrid(TypedGrid):
    """A table can be written to, and a view can draw other rows, with no file to show it.

    So each pass is compared with those before it, in the columns that it reads.
    """

    seen: Seen

    @abstractmethod
    def fetch(self, positions: Sequence[int], step: int) -> Iterator[Slab]:
        """The rows, `step` at a time, in an order that does not depend on the columns."""

    def slabs(self, positions: Sequence[int]) -> Iterator[Slab]:
        rows = 0
        for number, slab in enumerate(self.fetch(positions, rows_in_a_part(len(self.names)))):
            rows += slab.rows
            yield Slab(slab.rows, partial(self._checked, number, slab))
        self._compare((), rows)

    def count(self) -> int:
        known = self.seen.get(())
        return known if isinstance(known, int) else super().count()

    def _checked(self, number: int, slab: Slab, position: int) -> Column:
        column = slab.column(position)
        content = (
            repr(column.cells).encode() + column.codes.tobytes()
            if isinstance(column, Coded)
            else column.tobytes()
        )
        self._compare((number, position), hashlib.sha256(content).digest())
        return column

    def _compare(self, key: tuple[int, ...], now: bytes | int) -> None:
        if self.seen.setdefault(key, now) != now:
            raise BadInput(
                f"{self.label} changed while it was being read. Run again when nothing writes to it, "
                "or copy it to a table that stays as it is."
            )

    def digest(self) -> bytes:
        """Read every column, so that each later pass is held to this one."""
        positions = range(len(self.names))
        for slab in self.slabs(positions):
            for position in positions:
                slab.column(position)
        return hashlib.sha256(repr((self.names, sorted(self.seen.items()))).encode()).digest()


# A table or a view in a SQLite file, which is opened read-only.

_TABLES = "SELECT name FROM sqlite_master WHERE type IN ('table', 'view') AND name NOT GLOB 'sqlite_*' ORDER BY name"
_LOCK_SECONDS = 10
_HEADER_BYTES, _PAGE_SIZE = 100, slice(16, 18)
# Two bytes of the header that say whether a write-ahead log lies beside the file, and their value if not.
_JOURNAL, _NO_LOG = slice(18, 20), b"\1\1"


def _require_whole_pages(size: int, file: BinaryIO, path: Path) -> None:
    """SQLite would read what is cut off its last page as zeros."""
    file.seek(0)
    page = int.from_bytes(file.read(_HEADER_BYTES)[_PAGE_SIZE])
    if size % (page if page > 1 else 2**16):
        raise damaged(path, "a SQLite database")


LOG_REMEDY = "Give a copy that is made by VACUUM INTO 'copy.db', or mount the database's whole folder."


def keeps_a_log(path: Path) -> bool:
    """Whether this is a SQLite file in WAL mode, whose latest rows may be in the file PATH-wal alone."""
    with stored(path) as file:
        header = file.read(_HEADER_BYTES)
    return header.startswith(b"SQLite") and b"\2" in header[_JOURNAL]


def _mode(path: Path) -> str:
    """How to open a file for reading, if all its rows can be seen."""
    if not keeps_a_log(path):
        return "mode=ro"
    if mounted_from(path):
        raise BadInput(
            f"{path} is a SQLite database in WAL mode, and is mounted without its folder. So its latest rows, which "
            f"are in a log beside it, are out of sight. {LOG_REMEDY}"
        )
    # Even a reader makes the log, which it cannot in a read-only folder. But with no log, the file has every row.
    real = path.resolve()
    if not (os.path.exists(f"{real}-wal") or os.access(real.parent, os.W_OK)):
        return "mode=ro&immutable=1"
    return "mode=ro"


def _connect(path: Path) -> sqlite3.Connection:
    # A pass may be begun on one thread, and dropped on another.
    connect = partial(sqlite3.connect, uri=True, timeout=_LOCK_SECONDS, check_same_thread=False)
    with stored(path) as file:
        if file.read(6) == b"SQLite":
            _require_whole_pages(file.seek(0, os.SEEK_END), file, path)
            # SQLite takes no host in a URI. The server of a Windows share goes in the path, after an empty host.
            place = path.resolve().as_uri().removeprefix("file:")
            return connect(f"file:{place if place.startswith('///') else '//' + place}?{_mode(path)}")
    with unpacked(path) as file:
        content = bytearray(file.read())
    _require_whole_pages(len(content), io.BytesIO(content[:_HEADER_BYTES]), path)
    content[_JOURNAL] = _NO_LOG
    connection = connect(":memory:")
    connection.deserialize(content)
    return connection


class SqliteGrid(DatabaseGrid):
    def __init__(self, path: Path, reading: Reading, expected: Expected) -> None:
        self.label, self._path, self.seen = str(path), path, {}
        with self._opened() as connection:
            tables = [name for (name,) in connection.execute(_TABLES)]
            table = tables[chosen_table(self.label, tables, reading.table)]
            self.label = f"{path} (table {table})"
            # Every column, always: for some of them SQLite might go by an index, in another order.
            self._query = f"SELECT * FROM {quoted(table)}"
            fields = connection.execute(f"{self._query} LIMIT 0").description
        self.names = tuple(column_name(field[0]) for field in fields)

    @contextlib.contextmanager
    def _opened(self) -> Iterator[sqlite3.Connection]:
        try:
            with contextlib.closing(_connect(self._path)) as connection:
                connection.text_factory = partial(bytes.decode, errors="backslashreplace")
                yield connection
        except sqlite3.OperationalError as error:
            problem = f"{self.label} cannot be read"
            locked = " Run again when nothing writes to it." if "locked" in str(error) else ""
            raise BadInput(f"{problem}. SQLite says: {error}.{locked}", f"{problem}.{locked}") from None
        except (sqlite3.DatabaseError, UnicodeError):
            raise damaged(self._path, "a SQLite database") from None

    def fetch(self, positions: Sequence[int], step: int) -> Iterator[Slab]:
        with self._opened() as connection:
            cursor = connection.execute(self._query)
            while rows := cursor.fetchmany(step):
                yield Slab(len(rows), partial(_column, rows))


def _column(rows: list[tuple[Any, ...]], position: int) -> Column:
    return column_of([row[position] for row in rows])
