"""The rules on rows, as counts that must not be small.

Each rule turns a site's rows into a `RowCount`. A site that counts alone looks at its own. Sites that count together add
theirs up in secret, so a count is always something that adds. The rules test the numbers that a request comes to, so
rewording a request does not get round them.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from p2padmm.base.arrays import Floats, Integers
from p2padmm.base.text import listing
from p2padmm.data.spool import Series
from p2padmm.families.family import Family
from p2padmm.formula.syntax import Expression, Name
from p2padmm.policy.request import Breach, Limits

# Beside a few rows that stand this many times as far out, the rest of a column is as good as constant.
_DWARFED = 1000.0
# Among fewer rows than this, the others can lie that close together by chance.
_FEWEST_DWARFED = 5
# An evenly spread offset has an effective count of over half its rows, so one below this part is lopsided.
_LOPSIDED = 1 / 3
# Where sites count together, a small one's weights may be uneven by chance. They are refused only below this part.
_DOMINATED = 1 / 5
# A linear predictor at which a mean that has a bound is near it.
_FAR = 30.0
# Sites that count together hash the names of at most so many cells into one table. More are judged at the site.
_MOST_NAMED = 1000


class RowCount(NamedTuple):
    """The rows behind each of some cells. A cell that has some, but fewer than `least`, is thin, and breaks the rule.

    Cells are a sequence if every site has the same ones, and else go by name, as levels do. `tag` tells apart counts
    that give one reason. An `own` count is judged at the site even if the sites count together.

    Only for an analysis that withholds thin cells: so many may be `spare`d, and if the count is of a `column` of
    numbers, by its place, that column is withheld and nothing is refused.
    """

    rule: str
    reason: str
    cells: Sequence[int] | Mapping[str, int]
    least: int
    tag: str = ""
    own: bool = False
    spare: int = 0
    column: int | None = None

    @property
    def is_thin(self) -> bool:
        cells = self.cells.values() if isinstance(self.cells, Mapping) else self.cells
        return sum(0 < rows < self.least for rows in cells) > self.spare

    @property
    def stays_here(self) -> bool:
        return self.own or len(self.cells) > _MOST_NAMED

    def breach(self) -> Breach:
        return Breach(self.rule, self.reason)


def unless(broken: bool, rule: str, reason: str) -> RowCount:
    """A rule that a site judges by itself."""
    return RowCount(rule, reason, [int(broken)], 2, own=True)


def columns_in(nodes: Iterable[Expression]) -> str:
    """The columns that some expressions are made of, for a message."""
    names = (each.name for node in nodes for each in node.walk() if isinstance(each, Name))
    return listing([*map(repr, dict.fromkeys(names))])


# The number of rows.


def size(limits: Limits, rows: int, *, subset: bool) -> Iterator[RowCount]:
    remedy = (
        "Widen --subset, or use columns with fewer gaps."
        if subset
        else "Use columns with fewer gaps, if there are any."
    )
    if limits.together:
        yield RowCount("min_rows", f"the sites have too few complete rows. {remedy}", [rows], limits.min_rows)
        # The largest site can subtract its own sums. Σ min(n, k) ≥ 2k holds only if that leaves k rows or more.
        reason = f"all but one of the sites have too few rows between them. {remedy}"
        yield RowCount("min_cell", reason, [min(rows, limits.min_cell)], 2 * limits.min_cell)
    else:
        yield RowCount("min_rows", f"it has too few complete rows. {remedy}", [rows], limits.min_rows)


def terms(limits: Limits, coefficients: int, rows: int) -> RowCount:
    reason = "the model has too many terms for its rows. Use fewer terms or levels, or more rows."
    return RowCount("max_terms_per_row", reason, [rows], _rounded_up(coefficients / limits.max_terms_per_row))


def quantile(limits: Limits, level: float, rows: int) -> RowCount:
    """The fit passes through rows, and far enough out through the most extreme one."""
    reason = "too few rows lie beyond that quantile. Choose one nearer the median."
    return RowCount("min_cell", reason, [rows], _rounded_up(limits.min_cell / min(level, 1 - level)))


def _rounded_up(rows: float) -> int:
    """3/0.1 is 30, though the floats make it a little more."""
    return math.ceil(round(min(rows, 1e15), 9))


# Levels and groups.


def levels(limits: Limits, rows: Mapping[str, int], what: str, tag: str = "") -> RowCount:
    """`what` is one of them, as in "a level of 'ward'"."""
    remedy = "Merge levels, as with I(x >= LIMIT), I(x == 'a') or a cut() with fewer breaks, or leave the column out."
    return RowCount("min_cell", f"{what} has too few rows. {remedy}", rows, limits.min_cell, tag)


def whole_site(limits: Limits, rows: Mapping[str, int], columns: str, tag: str = "") -> Iterator[RowCount]:
    """A level that has all of this site's rows, and no other site's, shows this site's own figures.

    Such a site counts 1 for the level, and any other that has it counts 2, so the total is 1 only then.
    """
    if limits.together:
        held = [level for level, count in rows.items() if count]
        cells = dict.fromkeys(held, 1 if len(held) == 1 and limits.hides_own else 2)
        reason = (
            f"a level of {columns} is one whole site, whose own figures it would show. Leave the column out."
        )
        yield RowCount("site_figures", reason, cells, 2, tag)


def clusters(limits: Limits, sizes: Integers) -> RowCount:
    """Only a sum over the clusters is shared, so a small one is hidden if others are small too."""
    small = int(sizes[sizes < limits.min_cell].sum())
    return RowCount(
        "min_cell",
        "the clusters single out too few rows. Cluster by another column.",
        [small],
        limits.min_cell,
    )


# Columns of numbers.


def thin_column(what: str) -> str:
    """`what` names its part in the model, as in "the target 'y'"."""
    return f"{what} singles out too few rows. Choose another, or take in more rows."


def thin_term(columns: str, *, crossed: bool) -> str:
    if crossed:
        return (
            f"a cell of the interaction of {columns} has too few rows. Coarsen one of them, as with I(x >= ...) or a "
            "cut() with fewer breaks, or write + in place of *."
        )
    return f"a term made of {columns} singles out too few rows. Use a coarser term, or leave it out."


class Extremes:
    """The `fewest` lowest and highest values of some columns, which is all that the rules need of any number of rows.

    Each count that it gives is exact below `fewest`, and else at least that.
    """

    def __init__(self, fewest: int, columns: int = 1) -> None:
        self._fewest, self._kept, self._rows = max(fewest, 1), np.empty((0, columns)), 0

    def add(self, rows: Floats) -> None:
        self._rows += len(rows)
        rows, k = np.concatenate([self._kept, rows]), self._fewest
        if len(rows) > 2 * k:
            rows = np.partition(rows, [k - 1, len(rows) - k], axis=0)
            rows = np.concatenate([rows[:k], rows[-k:]])
        self._kept = rows

    def other_than(self, value: float) -> Integers:
        return np.asarray(np.count_nonzero(self._kept != value, axis=0))

    def standing_out(self) -> tuple[Integers, Integers]:
        """For each column, the fewest rows without which it is as good as constant. They are some of the lowest, and
        the rest of the highest. The second count is the same where the others do vary, and else 0."""
        out, dwarfing = np.zeros((2, self._kept.shape[1]), np.int64)
        if len(halves := np.sort(self._kept, axis=0) / 2):
            whole, out[:] = halves[-1] - halves[0], self._fewest
            for rows in reversed(range(min(self._fewest, len(halves)))):
                rest = (halves[-rows - 1 :] - halves[: rows + 1]).min(axis=0)
                enough = rest <= whole / _DWARFED
                out[enough] = rows
                dwarfing[enough] = (
                    np.where(rest[enough] > 0, rows, 0) if self._rows - rows >= _FEWEST_DWARFED else 0
                )
        return out, dwarfing

    def cells(self, *, together: bool) -> Integers:
        """A row for each column.

        Added over sites, the rows that stand out are few only if the column is nearly constant at all of them. That
        misses a site of one row, so the rows that differ from 0, 1 and 2, the usual codes, are counted too. And it
        misses a huge value at one site beside ordinary ones elsewhere, so those that dwarf the rest are as well.
        """
        out, dwarfing = self.standing_out()
        return np.column_stack([out, dwarfing, *map(self.other_than, (0, 1, 2))] if together else [out])


def column(limits: Limits, values: Iterable[Floats], what: str, tag: str = "") -> RowCount:
    extremes = Extremes(limits.min_cell)
    for piece in values:
        extremes.add(piece[:, None])
    cells = extremes.cells(together=limits.together)[0].tolist()
    return RowCount("min_cell", thin_column(what), cells, limits.min_cell, tag)


def argument(limits: Limits, values: Series, node: Expression) -> RowCount:
    """An expression's values, whose sums a transform is about to pool."""
    return column(limits, values, f"a term made of {columns_in([node])}", str(node))


# Weights and offsets.


def effective_count(weights: Series) -> float:
    """Kish's (Σw)²/Σw², to nine places, so that n equal weights count as n."""
    if not (largest := max(weights.max(), 0.0)):
        return 0.0
    total, squares = np.sum([((shares := each / largest).sum(), shares @ shares) for each in weights], axis=0)
    return round(float(total**2 / squares), 9)


def _evenness(limits: Limits, effective: float, rows: int, reason: str) -> Iterator[RowCount]:
    """Effective counts add up as if each site's weights were of one size. One site's might be far larger than the
    others', so each also sees to it that one or two of its own rows do not outweigh the rest."""
    yield RowCount("min_rows", reason, [math.floor(effective)], limits.min_rows)
    if limits.together:
        yield unless(0 < effective < min(limits.min_cell, _DOMINATED * rows), "min_rows", reason)


def weights(limits: Limits, values: Series, rows: int) -> Iterator[RowCount]:
    reason = "the weights or trials give too few rows nearly all the weight. Even them out."
    yield from _evenness(limits, effective_count(values), rows, reason)
    yield column(limits, values, "the column of weights or trials")


def offset(limits: Limits, values: Series, weights: Series, family: Family) -> Iterator[RowCount]:
    """For rows whose weight is above 0."""
    reason, rows = "the offset gives too few rows nearly all the weight. Check its scale.", values.size()
    if family.of_residual:
        middle, heaviest = values.median(), weights.max()
        count = effective_count(values.map(lambda x, w: w / heaviest * np.abs(x - middle), weights))
        least = (
            min(limits.min_cell, _DOMINATED * rows)
            if limits.together
            else min(limits.min_rows, _LOPSIDED * rows)
        )
        yield unless(0 < count < least, "min_rows", reason)
    else:
        count = min(_count_by(pull, values, weights) for pull in _log_pulls(family))
        yield from _evenness(limits, count, rows, reason)


def _log_pulls(family: Family) -> list[Callable[[Floats], Floats]]:
    """The logarithms of the factors by which an offset multiplies a row's part in the gradient and the Hessian."""
    if family.mean(np.array([_FAR]))[0] <= 1:
        return [lambda x: -np.logaddexp(0, x) - np.logaddexp(0, -x)]  # p(1 − p)
    return [np.positive] if family.counts_events else [np.positive, np.negative]


def _count_by(log_pull: Callable[[Floats], Floats], values: Series, weights: Series) -> float:
    logs = values.map(lambda x, w: log_pull(x) + np.log(w), weights)
    top = logs.max()
    return effective_count(logs.map(lambda each: np.exp(each - top)))
