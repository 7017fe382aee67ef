"""What SQLite and PostgreSQL share: safe names, and the check that a table holds still."""

import hashlib
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import partial

from p2padmm.base.errors import BadInput
from p2padmm.data.column import Coded, Column
from p2padmm.data.formats.typed import Slab, TypedGrid
from p2padmm.data.formats.url import Seen
from p2padmm.data.grid import rows_in_a_part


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
