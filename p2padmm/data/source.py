"""Where a site's rows come from."""

import hashlib
from dataclasses import dataclass, field
from pathlib import Path

from p2padmm.data.grid import Coded
from p2padmm.data.memory import Columns, in_memory
from p2padmm.data.storage import is_large, stored
from p2padmm.settings import Reading

__all__ = ["Columns", "Source", "in_memory", "modules_for"]


@dataclass(frozen=True)
class Source:
    """A file or a table in memory, or one site's share of it.

    `block = (i, n)` is the i-th of n blocks, counted from 1, as `numpy.array_split` cuts the data rows
    before any is dropped. `where = (column, level)` is the rows with that level.
    """

    origin: Path | Columns
    reading: Reading = field(default_factory=Reading)
    block: tuple[int, int] | None = None
    where: tuple[str, str] | None = None

    def fingerprint(self) -> str:
        """A digest of the content, of the share taken from it, and of how it is read."""
        digest = hashlib.sha256(repr((self.block, self.where, self.reading)).encode())
        if isinstance(self.origin, Columns):
            digest.update(repr((self.origin.names, self.origin.target, len(self.origin))).encode())
            for column in self.origin.columns:
                values = column.codes if isinstance(column, Coded) else column
                digest.update(repr(column.cells if isinstance(column, Coded) else column.dtype.str).encode())
                digest.update(values.tobytes())
        else:
            with stored(self.origin) as file:
                while piece := file.read(2**18):
                    digest.update(piece)
        return digest.hexdigest()


def modules_for(source: Source) -> tuple[str, ...]:
    """The heavy modules that reading the source will import, judged by its name and size alone."""
    if isinstance(source.origin, Columns):
        return ()
    suffix = source.origin.suffix.lower()
    if suffix in (".parquet", ".pq"):
        return ("p2padmm.data.parquet",)
    if suffix in (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"):
        return ("p2padmm.data.workbook",)
    return ("p2padmm.data.arrow",) if is_large(source.origin) else ()
