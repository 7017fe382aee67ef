"""Deciding whether a table writes 1.5 or 1,5.

The decision rests on the whole table, never on one agent's share of it, so that all shares agree.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple, TypeAlias

from p2padmm.base.errors import BadInput
from p2padmm.base.notices import Location, Notice
from p2padmm.data.grid import ColumnRequest, Grid
from p2padmm.data.notation import Coded, Notation, marks_that_fit, unsigned

Mark: TypeAlias = Literal[".", ","]

# So many cells of a column tell how large its numbers are.
_FIRST_CELLS = 1_000
# A whole number that is this many times one with a mark suggests that the mark sets off thousands.
_FAR = 10
_HAS_MARK = re.compile(r"[.,]\d")


class _Doubt(NamedTuple):
    """A cell such as 1,234, which is a number with either mark."""

    cell: str
    place: Location


class _Column:
    """The first cells of one column. `settled` is true once any of them shows its mark to be decimal."""

    def __init__(self) -> None:
        self.settled = False
        self.wholes: list[float] = []
        self.heads: list[float] = []
        self.doubts: dict[str, _Doubt] = {}

    def suggests_thousands(self, mark: str) -> bool:
        """Whether it has 850 beside 1.200: whole numbers below 1,000, yet far above the others."""
        if self.settled or mark not in self.doubts or not self.wholes or max(self.wholes) >= 1000:
            return False
        from statistics import median

        return max(self.wholes) > _FAR * min(self.heads) and median(self.wholes) > median(self.heads)


class _Evidence:
    def __init__(self) -> None:
        self.votes: Counter[str] = Counter()
        self.columns: dict[int, _Column] = {}

    def gather(self, grid: Grid, positions: Sequence[int], *, whole_table: bool) -> None:
        """Read on until some cell allows one mark alone."""
        for places, columns in _runs(grid, positions):
            for position, cells in columns:
                column = self.columns.setdefault(position, _Column())
                for code, cell in enumerate(cells.cells):
                    if isinstance(cell, str) and (mark := self._weigh(cell, column)):
                        place = grid.at(places[cells.first(code)], position)
                        column.doubts[mark] = _Doubt(cell.strip(), place)
            if self.votes or not whole_table:
                return

    def _weigh(self, cell: str, column: _Column) -> str | None:
        """Count the cell, and give its mark if it is the column's first doubt about that."""
        text = cell.strip() if cell.isdigit() else unsigned(cell)[0].strip()
        if text.isascii() and text.isdigit() and len(column.wholes) < _FIRST_CELLS:
            column.wholes.append(float(text))
        fits = marks_that_fit(cell) if _HAS_MARK.search(cell) else ""
        mark = "," if "," in cell else "."
        if len(fits) == 1:
            self.votes[fits] += 1
            column.settled = True
        elif fits:
            if len(column.heads) < _FIRST_CELLS:
                column.heads.append(abs(Notation(mark).number(cell) or 0))
            return None if mark in column.doubts else mark
        return None

    @property
    def doubts(self) -> dict[str, _Doubt]:
        """The first for each mark."""
        return {
            mark: doubt for each in reversed(self.columns.values()) for mark, doubt in each.doubts.items()
        }

    def thousands(self, mark: Mark) -> Notice | None:
        """A warning, if some column's values suggest that the mark is not decimal there."""
        column = next((each for each in self.columns.values() if each.suggests_thousands(mark)), None)
        why = "the column's whole numbers are far larger than those with a mark"
        return _presumed(column.doubts[mark], mark, why) if column else None

    @property
    def verdict(self) -> Mark | None:
        if not self.votes:
            return None
        return "," if self.votes[","] > self.votes["."] else "."


def _runs(grid: Grid, positions: Sequence[int]) -> Iterator[tuple[Sequence[int], list[tuple[int, Coded]]]]:
    """The columns as text. The first run is short, because it nearly always settles the matter."""
    positions = [
        position for position in positions if position not in grid.computed and grid.holds_text(position)
    ]
    if not positions:
        return
    request = ColumnRequest((), positions, Notation())
    first = max(5, _FIRST_CELLS // len(positions))
    for part in grid.parts(positions):
        if not part.marked:
            continue
        for rows in (slice(first), slice(first, None)):
            if places := part.places[rows].tolist():
                columns = zip(positions, part.read(rows, request), strict=True)
                yield places, [(at, column) for at, column in columns if isinstance(column, Coded)]
        first = 0


def _presumed(doubt: _Doubt, mark: str, why: str) -> Notice:
    other = "," if mark == "." else "."
    return Notice(
        f"{why}. The mark {mark!r} is read as decimal. If it sets off thousands, add "
        f"--decimal {other} and if not, --decimal {mark} ends this warning.",
        at=doubt.place,
    )


def decimal_mark(grid: Grid, numbers: Sequence[int], levels: Sequence[int]) -> tuple[Mark, Notice | None]:
    """The mark of the numbers, or failing them of the levels, and a warning if it is only presumed."""
    used, others = _Evidence(), _Evidence()
    used.gather(grid, numbers, whole_table=True)
    if used.verdict:
        return used.verdict, used.thousands(used.verdict)
    if not (doubts := used.doubts):
        others.gather(grid, levels, whole_table=False)
        return others.verdict or ".", None

    # Other columns may confirm that a mark is decimal. They may hold codes or lists, so they are too
    # weak to make a number a thousand times larger.
    others.gather(grid, sorted(set(range(len(grid.names))) - set(numbers)), whole_table=False)
    doubt = doubts.get(",") or doubts["."]
    if grid.separator == "," and "," not in doubts and others.verdict != ",":
        return ".", used.thousands(".")
    if others.verdict and set(doubts) == {others.verdict}:
        why = "only a column that is not among the model's numbers shows what this mark means"
        return others.verdict, _presumed(doubt, others.verdict, why)
    # Semicolons come from the lands of the decimal comma, and 800 beside 1.200 looks like thousands.
    mixed = any(column.doubts and column.wholes for column in used.columns.values())
    suspect = grid.separator == ";" or (grid.separator in ("\t", "|") and mixed)
    if "," not in doubts and not others.verdict and not suspect:
        return ".", _presumed(doubt, ".", "every point in the table has three digits after it")
    problem = (
        "could have a decimal mark or a thousands separator, and no other number settles it. "
        "Name the decimal mark with --decimal . or --decimal ,"
    )
    raise BadInput(f"{doubt.cell!r} {problem}", f"the value {problem}", at=doubt.place)
