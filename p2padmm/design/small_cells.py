"""Which counts of a table to withhold, so that no small one is shown or follows from the totals."""

import math
from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import NDArray

from p2padmm.base.arrays import Integers

# The least count, other than 0, that is shown. It is a policy's default too, and a policy may raise it.
SMALLEST_CELL = 3
# What it costs to withhold a level's total, where a count within one group costs about 1.
_TOTAL = 3.0
# Hiding a count behind another small one is the last resort, since their sum is small too.
_LAST_RESORT = 100.0


def is_small(counts: Integers, fewest: int = SMALLEST_CELL) -> NDArray[np.bool_]:
    return (counts > 0) & (counts < fewest)


def withheld_groups(sizes: Integers, already: Collection[int] = (), fewest: int = SMALLEST_CELL) -> list[int]:
    """The small groups, and as many of the next smallest as make two, with rows enough between them."""
    hidden = {*already, *np.flatnonzero(is_small(sizes, fewest)).tolist()}
    for group in np.argsort(sizes, kind="stable").tolist():
        held = sizes[sorted(hidden)]
        if held.any() and (np.count_nonzero(held) < 2 or held.sum() < fewest) and sizes[group]:
            hidden.add(group)
    return sorted(hidden)


def withheld_cells(
    counts: Integers, groups: Collection[int], fewest: int = SMALLEST_CELL
) -> NDArray[np.bool_]:
    """For counts by level and group, with these groups withheld whole. A last column stands for the levels' totals."""
    hidden = np.ones((len(counts), counts.shape[1] + 1), np.bool_)
    shown = [group for group in range(counts.shape[1]) if group not in groups]
    # The withheld groups' sum follows from the totals, so it is guarded as one more group.
    guarded = _guarded(np.column_stack([counts[:, shown], counts[:, sorted(groups)].sum(axis=1)]), fewest)
    hidden[:, shown], hidden[:, -1] = guarded[:, :-2], guarded[:, -1]
    return hidden


def withheld_means(means: Sequence[tuple[int, float]], sd: float, fewest: int) -> list[int]:
    """Which of a column's means stand for small counts. Each comes with its rows: that of all rows, then each group's.

    The mean of a column of 0 and 1, or of 1 and 2, is a count. Such a column is told by its `sd`: if a share p of its
    values is the higher number, their variance is p(1 − p), the least that whole numbers with that mean can have.
    """
    (rows, mean), low = means[0], math.floor(means[0][1])
    if not (sd and math.isclose(sd * sd * (rows - 1) / rows, (mean - low) * (low + 1 - mean), rel_tol=1e-9)):
        return []
    sizes = [(size, round(size * (each - low))) for size, each in means]
    table = np.array([[size - ones, ones] for size, ones in sizes]).T
    # A last group has the rows that no shown group has.
    table = np.column_stack([table[:, 1:], table[:, 0] - table[:, 1:].sum(axis=1)])
    hidden = withheld_cells(table, [table.shape[1] - 1], fewest).sum(axis=0)
    return [i for i, withheld in enumerate([hidden[-1], *hidden[:-2]]) if withheld]


def _guarded(counts: Integers, fewest: int) -> NDArray[np.bool_]:
    """Each small count gets a rectangle of withheld ones, round which rows could move with no shown figure changing.

    It would gain what another level loses in its group. In a second group, or in the totals, that is made good.
    """
    table = np.column_stack([counts, counts.sum(axis=1)])
    hidden = is_small(table, fewest)
    price = 1 + table / (2 * table.max(initial=1))
    price[:, -1] *= _TOTAL
    to_lose = np.where(table > 0, _LAST_RESORT * is_small(table, fewest), np.inf)
    for level, group in np.argwhere(is_small(counts, fewest)).tolist():
        cost = np.where(hidden, 0.0, price)
        corners = cost + (cost + to_lose)[:, [group]] + cost[level]
        corners[:, :-1] += np.inf if is_small(table[level, -1], fewest) else to_lose[level, :-1]
        corners[level], corners[:, group] = np.inf, np.inf
        other, beside = np.unravel_index(corners.argmin(), corners.shape)
        hidden[np.ix_([level, other], [group, beside])] = True
    return hidden
