"""A site's file, kept in memory from one fit to the next for as long as it does not change."""

import contextlib
import threading
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from msgspec import structs

from p2padmm.base.errors import BadInput
from p2padmm.base.notices import Notice
from p2padmm.data.grid import ColumnRequest, Expected, Grid, GridView, Part
from p2padmm.data.notation import Column, Notation, Selection
from p2padmm.data.source import Columns, Source
from p2padmm.data.storage import mounted_from

# A larger table is streamed for each fit. One of this size takes some hundreds of megabytes.
MOST_CELLS, MOST_BYTES = 2**24, 2**28
# There is one for each choice of columns.
_MOST_AUDITS = 100
# A write within one tick of the file system's clock leaves the file's times as they were.
_TICK_NS, _COARSE_TICK_NS = 20_000_000, 2_000_000_000


def _stamp(path: Path) -> tuple[int, ...] | None:
    """What changes when the file is written to or replaced. None for a file that cannot be kept."""
    stamp: tuple[int, ...] = ()
    # SQLite may keep its latest rows in a log beside the file.
    for each in (path, path.with_name(f"{path.name}-wal")):
        with contextlib.suppress(OSError):
            status = each.stat()
            tick = _TICK_NS if status.st_mtime_ns % 10**9 else _COARSE_TICK_NS
            if status.st_size > MOST_BYTES or abs(time.time_ns() - status.st_ctime_ns) < tick:
                return None
            if status.st_size:
                stamp += status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return stamp or None


class _KeptPart:
    """Each column is converted once, when a model first asks for the whole of it."""

    def __init__(self, part: Part) -> None:
        self._part = part
        self._columns: dict[tuple[int, str | None], Column] = {}

    def read(self, rows: Selection, request: ColumnRequest) -> list[Column]:
        size = len(self._part.places)
        if not isinstance(rows, slice) or rows.indices(size) != (0, size, 1):
            return self._part.read(rows, request)
        keys: list[tuple[int, str | None]] = [(at, request.notation.decimal) for at in request.numbers]
        keys += [(at, None) for at in request.texts]
        if not all(key in self._columns for key in keys):
            self._columns.update(zip(keys, self._part.read(rows, request), strict=True))
        return [self._columns[key] for key in keys]


class _KeptGrid(GridView):
    def __init__(self, grid: Grid, parts: list[Part]) -> None:
        super().__init__(grid)
        self._parts = [part._replace(read=_KeptPart(part).read) for part in parts]
        self._audits: dict[Hashable, tuple[Notice, ...]] = {}

    def parts(self, positions: Sequence[int]) -> Iterator[Part]:
        return iter(self._parts)

    def remember(self, audit: Hashable, notes: tuple[Notice, ...]) -> None:
        if len(self._audits) >= _MOST_AUDITS:
            del self._audits[next(iter(self._audits))]
        self._audits[audit] = notes

    def recall(self, audit: Hashable) -> tuple[Notice, ...] | None:
        return self._audits.get(audit)


def _kept(grid: Grid) -> Grid | None:
    """None for a table that is too large, or has a fault, which a fit then meets only if it needs that column."""
    if isinstance(grid, Columns):
        return grid
    parts, cells = [], 0
    try:
        for part in grid.parts(range(len(grid.names))):
            if (cells := cells + len(part.places) * len(grid.names)) > MOST_CELLS:
                return None
            if len(part.places):
                # Some formats take a part from the file only when it is first read.
                part.read(slice(1), ColumnRequest((), [0], Notation()))
                parts.append(part)
    except BadInput:
        return None
    return _KeptGrid(grid, parts)


class TableCache:
    """Holds one table at most."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._key: object = None
        self._grid: Grid | None = None

    def __reduce__(self) -> tuple[type["TableCache"], tuple[()]]:
        """Another process begins with an empty one."""
        return TableCache, ()

    def open(self, path: Path, expected: Expected, afresh: Callable[[Expected], Grid]) -> Grid:
        with self._lock:
            stamp = _stamp(path)
            if stamp and self._key == (path, stamp, expected):
                return self._grid or afresh(expected)
            self._key = self._grid = None
            grid = afresh(expected)
            kept = _kept(grid) if stamp else None
            if stamp and _stamp(path) == stamp:
                self._key, self._grid = (path, stamp, expected), kept
            return self._grid or grid


@dataclass(frozen=True)
class CachedSource(Source):
    """A source for many fits. A database that is no file is read again for each.

    Its header is found by what the site has `expected`, and never by the names in a model. So one reading serves
    every model, and no model can have a row of data taken for the header.

    `mount` is what `mounted_from` said of the file at first. With no `cache`, nothing is kept.
    """

    expected: Expected = field(default_factory=Expected)
    mount: str | None = None
    cache: TableCache | None = field(default_factory=TableCache, compare=False)

    def open(self, expected: Expected) -> Grid:
        own = structs.replace(self.expected, columns=self.expected.columns or expected.columns)
        if not isinstance(self.origin, Path):
            return super().open(own)
        if self.mount and (self.mount.endswith("//deleted") or mounted_from(self.origin) != self.mount):
            raise BadInput(
                f"{self.origin} has been replaced, moved or deleted since this node started. The node's container or "
                "unit mounts that one file, and so still sees the old rows. Restart it. To avoid that, write over "
                "the file, as cp does, or mount its folder."
            )
        return self.cache.open(self.origin, own, super().open) if self.cache else super().open(own)

    def fingerprint(self) -> str:
        """None is needed where no fit outlives its process, and making one would read the file."""
        return ""
