"""Quantiles of all sites' rows, found by bisection on pooled counts, and never more finely than a few rows allow.

Each pass adds up how many rows lie at or below one cut for each wanted rank. The search starts from the mean and
the spread, so it asks nothing of the tails. It stops once the interval that holds the rank holds `fewest` rows or
less, so it never closes in on a value unless more rows than that share it. The true quantile, by R's default rule,
lies within the bounds returned.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct

from p2padmm.base.arrays import Floats
from p2padmm.data import budget
from p2padmm.data.spool import Spool
from p2padmm.design.columns import GappedRows, PlainRows
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps

# An interval with this many rows or less is not halved again.
FEWEST_ROWS = 5
# Rows whose values differ by less than this part of their size, and of the spread, count as tied.
_TIED = 1e-4
# A tie at 0 never meets that test. It ends the search at about a millionth of a millionth of the spread.
_MOST_PASSES = 42


class Spread(NamedTuple):
    """A sample's size, mean and standard deviation, over all sites, and whether all its values are whole."""

    rows: int
    mean: float
    sd: float
    whole: bool = False


class PooledQuantile(NamedTuple):
    value: float
    low: float
    high: float


class Samples(NamedTuple):
    """`parts()` goes through a site's rows, and gives each time some values of each of so many samples."""

    number: int
    parts: Callable[[], Iterable[Sequence[Floats]]]

    @classmethod
    def of(cls, values: Iterable[Floats]) -> "Samples":
        return cls(1, lambda: ([piece] for piece in values))

    @classmethod
    def of_columns(cls, rows: PlainRows) -> "Samples":
        """For each column of numbers: its values in all rows, and then in each group, if there are any."""
        groups = range(rows.groups if rows.layout.by else 0)

        def values(part: GappedRows) -> Iterator[Floats]:
            for x in part.numbers.T:
                present = ~np.isnan(x)
                x, group = x[present], part.group[present]
                yield x
                yield from (x[group == each] for each in groups)

        return cls(len(rows.layout.numeric) * (1 + len(groups)), lambda: ([*values(part)] for part in rows))

    def only(self, chosen: Sequence[int]) -> "Samples":
        return Samples(len(chosen), lambda: ([part[i] for i in chosen] for part in self.parts()))

    def sums(
        self, names: Sequence[str], figures: Callable[[int, Floats], Sequence[Any]]
    ) -> dict[str, Floats]:
        """Of `figures(a sample's number, some of its values)`, which gives one for each name."""
        total = np.zeros((self.number, len(names)))
        for part in self.parts():
            total += [figures(i, values) for i, values in enumerate(part)]
        return dict(zip(names, total.T, strict=True))


def pooled_spreads(session: Session, samples: Samples) -> Steps[list[Spread]]:
    """Two passes, since a sum of squares would lose the digits of values far from zero."""
    own = samples.sums(
        ("counts", "sums", "fractions"), lambda _, x: (len(x), x.sum(), np.count_nonzero(x % 1))
    )
    total = yield from session.total(own)
    whole = (total["fractions"] < 0.5).tolist()
    counts: Floats = total["counts"].round()
    means = total["sums"] / np.maximum(counts, 1)
    own = samples.sums(("gaps", "squares"), lambda i, x: ((gaps := x - means[i]).sum(), gaps @ gaps))
    total = yield from session.total(own)
    shifts = total["gaps"] / np.maximum(counts, 1)
    sds = np.sqrt(np.maximum(total["squares"] - counts * shifts * shifts, 0.0) / np.maximum(counts - 1, 1))
    figures = zip(map(int, counts), (means + shifts).tolist(), sds.tolist(), whole, strict=True)
    return [*map(Spread._make, figures)]


class _Search(Struct):
    """The row of this rank, from 1, lies above `low` and at or below `high`. So many rows lie at or below each."""

    rank: int
    spread: Spread
    low: float
    high: float
    below: int
    upto: int

    @classmethod
    def of(cls, rank: int, spread: Spread) -> "_Search":
        """Cantelli's inequality puts the kth of n values within [mean − sd·√((n − k)/k), mean + sd·√((k − 1)/(n − k + 1))].

        So the counts at those bounds need not be asked for. The margin allows for rounding.
        """
        count, mean, sd, _ = spread
        down, up = math.sqrt((count - rank) / rank), math.sqrt((rank - 1) / (count - rank + 1))
        margin = _TIED * sd / 8 + 4 * math.ulp(mean) if sd else 0.0
        return cls(rank, spread, mean - sd * down - margin, mean + sd * up + margin, 0, count)

    @property
    def middle(self) -> float:
        return (self.low + self.high) / 2

    def is_open(self, fewest: int) -> bool:
        tied = self.high - self.low <= _TIED * min(abs(self.middle), self.spread.sd)
        tied |= self.spread.whole and math.floor(self.high) - math.floor(self.low) <= 1
        return self.upto - self.below > fewest and self.low < self.middle < self.high and not tied

    def narrow(self, at_or_below: int) -> None:
        if at_or_below >= self.rank:
            self.high, self.upto = self.middle, at_or_below
        else:
            self.low, self.below = self.middle, at_or_below

    def estimate(self, fewest: int) -> float:
        """The roundest number near where even spacing would put the row, or for a tie, in the whole interval."""
        rows, width = self.upto - self.below, self.high - self.low
        guess = self.low + width * (self.rank - self.below) / (rows + 1)
        if self.spread.whole:
            return float(min(max(round(guess), math.floor(self.low) + 1), math.floor(self.high)))
        if rows > fewest:
            return _roundest(self.middle, self.low, self.high)
        reach = width / (rows + 1)
        return _roundest(guess, guess - reach, guess + reach)


def _roundest(near: float, low: float, high: float) -> float:
    if low <= 0 <= high:
        return 0.0
    # Python rounds decimals exactly, so every site gets the same bits.
    first = -int(f"{near:e}".partition("e")[2])
    return next((round(near, k) for k in range(first - 1, first + 17) if low <= round(near, k) <= high), near)


def pooled_quantiles(
    session: Session,
    samples: Samples,
    spreads: Sequence[Spread],
    probabilities: Sequence[float],
    fewest: int = FEWEST_ROWS,
) -> Steps[list[list[PooledQuantile]]]:
    """Each sample's quantiles. No sample may be empty at all the sites.

    With `fewest` at 1 they are exact, and so show single rows' values: a last sum gives the one in each interval.
    """
    ordered = Spool(budget.COLUMN_BYTES, ([*map(np.sort, part)] for part in samples.parts()))
    positions = [[1 + (spread.rows - 1) * p for p in probabilities] for spread in spreads]
    searches = {
        (index, rank): _Search.of(rank, spreads[index])
        for index, each in enumerate(positions)
        for position in each
        for rank in (math.floor(position), math.ceil(position))
    }
    # Two neighbouring ranks begin from one interval, so that they share their cuts until one parts them.
    for index, each in enumerate(positions):
        for position in each:
            lower, upper = searches[index, math.floor(position)], searches[index, math.ceil(position)]
            upper.low, lower.high = min(lower.low, upper.low), max(lower.high, upper.high)
    for _ in range(_MOST_PASSES):
        if not (
            unsettled := [(index, each) for (index, _), each in searches.items() if each.is_open(fewest)]
        ):
            break
        own = np.zeros(len(unsettled), np.int64)
        for part in ordered:
            own += [part[index].searchsorted(each.middle, "right") for index, each in unsettled]
        total = yield from session.total({"at or below": own})
        for (_, search), count in zip(unsettled, total["at or below"].tolist(), strict=True):
            search.narrow(round(count))

    exact: dict[tuple[int, int], float] = {}
    if fewest == 1:
        inside = np.zeros((2, len(searches)))
        for part in ordered:
            for k, ((index, _), search) in enumerate(searches.items()):
                within = part[index][slice(*part[index].searchsorted([search.low, search.high], "right"))]
                inside[:, k] += len(within), (within - search.middle).sum()
        total = yield from session.total({"rows": inside[0], "gaps": inside[1]})
        gaps = (total["gaps"] / np.maximum(total["rows"].round(), 1)).tolist()
        exact = {key: each.middle + gap for (key, each), gap in zip(searches.items(), gaps, strict=True)}

    def between(index: int, position: float) -> PooledQuantile:
        lower, upper = searches[index, math.floor(position)], searches[index, math.ceil(position)]
        pairs = (
            tuple(exact.get((index, each.rank), each.estimate(fewest)) for each in (lower, upper)),
            (lower.low, upper.low),
            (lower.high, upper.high),
        )
        value, low, high = (one + (other - one) * (position % 1) for one, other in pairs)
        return PooledQuantile(min(max(float(f"{value:.15g}"), low), high), low, high)

    return [[between(index, position) for position in each] for index, each in enumerate(positions)]
