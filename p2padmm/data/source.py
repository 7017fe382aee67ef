"""Where a site's rows come from."""

import hashlib
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from p2padmm.base.errors import BadInput
from p2padmm.base.limits import MOST_NARROW_SPARSE
from p2padmm.data.grid import Expected, Grid
from p2padmm.data.memory import Columns, in_memory
from p2padmm.data.notation import Coded, Column
from p2padmm.data.storage import Database, origin_of, stored, version_of
from p2padmm.formula.specification import SITE
from p2padmm.settings import Reading

if TYPE_CHECKING:
    from p2padmm.data.formats.database import DatabaseGrid

__all__ = ["Columns", "Database", "Source", "in_memory", "modules_for", "origin_of"]


def _spelled(reading: Reading) -> str:
    """As stored states have it: the first six options, and any other that is used. So a new one changes no digest."""
    first = {
        key: getattr(reading, key)
        for key in ("separator", "decimal", "encoding", "sheet", "skip_lines", "missing")
    }
    return f"Reading({', '.join(f'{key}={value!r}' for key, value in (first | reading.changed()).items())})"


@dataclass(frozen=True)
class Source:
    """A file, a database or a table in memory, or one site's share of it.

    `block = (i, n)` is the i-th of n blocks, counted from 1, as `numpy.array_split` cuts the data rows
    before any is dropped. `where = (column, level)` is the rows with that level.

    `added` are further columns, each a function of some consecutive numbers of the site's own rows, from
    0. They can be named like any other, but a formula's dot does not take them in.
    """

    origin: Path | Database | Columns
    reading: Reading = field(default_factory=Reading)
    block: tuple[int, int] | None = None
    where: tuple[str, str] | None = None
    # A matrix of up to this many columns is read as any other table is.
    most_dense: int = field(default=MOST_NARROW_SPARSE, kw_only=True)
    # The name of the site, which is the value of the variable `site`.
    site: str = field(default="", kw_only=True, compare=False)
    # Whether one person holds all the sites' tables, as in `run` and `simulate`.
    one_owner: bool = field(default=False, kw_only=True, compare=False)
    added: Mapping[str, Callable[[range], Column]] = field(default_factory=dict, kw_only=True, compare=False)

    def open(self, expected: Expected) -> Grid:
        """The whole table, of which this source may be a share."""
        if isinstance(self.origin, Columns):
            return self.origin
        if isinstance(self.origin, Database):
            return self._database(self.origin)
        from p2padmm.data.formats.registry import open_file

        if (self.reading.skip_lines or 0) < 0:
            raise BadInput(f"--skip-lines is {self.reading.skip_lines}, but it must be 0 or more.")
        return open_file(self.origin, self.reading, expected)

    def with_site(self) -> "Source":
        """With its `site` as a further column."""
        added = {**self.added, SITE: lambda rows: Coded(np.zeros(len(rows), np.int64), [self.site])}
        return replace(self, added=added)

    def whole(self) -> "Source":
        """All sites' rows, if this is a share."""
        return replace(self, block=None, where=None, added={})

    def _database(self, origin: Database) -> "DatabaseGrid":
        from p2padmm.data.formats.registry import open_database

        return open_database(origin, self.reading)

    def pinned(self) -> "Source":
        """The source, such that all who share it out read the rows that it has now, or say that they changed."""
        if not isinstance(self.origin, Database):
            return self
        grid = self._database(self.origin)
        grid.digest()
        return replace(self, origin=replace(self.origin, seen=grid.seen))

    def version(self) -> object:
        """What changes when the file is written to."""
        return version_of(self.origin) if isinstance(self.origin, Path) else None

    @property
    def path(self) -> str | None:
        """Where its file lies, which other sites are not told."""
        return str(self.origin) if isinstance(self.origin, Path) else None

    def fingerprint(self) -> str:
        """A digest of the content, of the share taken from it, and of how it is read."""
        digest = hashlib.sha256(f"({self.block}, {self.where}, {_spelled(self.reading)})".encode())
        if isinstance(self.origin, Columns):
            digest.update(repr((self.origin.names, self.origin.target, len(self.origin))).encode())
            for column in self.origin.columns:
                values = column.codes if isinstance(column, Coded) else column
                digest.update(repr(column.cells if isinstance(column, Coded) else column.dtype.str).encode())
                digest.update(values.tobytes())
            if matrix := self.origin.matrix:
                digest.update("\n".join(matrix.names).encode(errors="replace"))
                for part in (matrix.rows.indptr, matrix.rows.indices, matrix.rows.data):
                    digest.update(part.tobytes())
        elif isinstance(self.origin, Database):
            digest.update(self._database(self.origin).digest())
        else:
            # SQLite may keep its latest rows in a log beside the file.
            log = self.origin.with_name(f"{self.origin.name}-wal")
            for path in [self.origin, log] if os.path.isfile(log) else [self.origin]:
                with stored(path) as file:
                    while piece := file.read(2**18):
                        digest.update(piece)
        return digest.hexdigest()


def modules_for(source: Source) -> tuple[str, ...]:
    """The modules that reading the source will import."""
    origin, audit = source.origin, "p2padmm.data.checks"
    if isinstance(origin, Columns):
        return (audit,) if origin.audited is None else ()
    from p2padmm.data.formats import registry

    own = (
        registry.modules_for_file(origin) if isinstance(origin, Path) else ("p2padmm.data.formats.postgres",)
    )
    return audit, registry.__name__, *own
