"""Finding by arithmetic the rows of a table that summarise others: totals, means and the like.

`SummarySearch`, at the end, searches a table's first rows thoroughly, and the rest as they stream by.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from p2padmm.base.arrays import Floats, Integers
from p2padmm.data.grid import ColumnRequest, Grid
from p2padmm.data.notation import Cell, Coded, Column, Notation
from p2padmm.data.reader import Chunk, Reader

# The evidence that a row is the sum, mean, median, spread or extreme of a group of rows.
#
# Each column gives some, in natural logarithms of odds: much where the cell equals a statistic of the
# group to digits that chance would not give, and some against where it equals none. An odd label counts too.

# The spreads are both standard deviations, the variance and the standard error; then the range and the IQR.
_STATISTICS = ("sum", "mean", *["spread"] * 4, "count", "median", "minimum", "maximum", "spread", "spread")
_MEAN, _SPREAD, _COUNT = 1, 2, 6
_MIXED = [0, _MEAN, _COUNT]  # Those that stand in a row of some other statistic.
_ORDER = slice(7, 10)  # Those that are values of the group, which data rows often equal.
_EXTREMES = slice(8, 10)
_ENDS = 3  # So many rows at either end of a table are always weighed.
_MOST_WEIGHED = 12

# Odds, set so that public tables and small slices of them raise next to no alarm.
_ENOUGH = 8.5
_MOST_FROM_A_COLUMN = 9.0
_OTHER_STATISTIC = -2.5  # One row may hold sums and means, but seldom does.
_NO_STATISTIC = -3.0
_ODD, _LABEL_WEIGHT = 1.0, 1.5  # The oddness at which a cell passes for a label, and what that is worth.


class Cells(NamedTuple):
    """Rows of numbers, NaN where there is none.

    `slack` is half of each one's last digit, `ties` the share of its column that equals it, and `odd`
    the evidence of each row's other cells.
    """

    values: Floats
    slack: Floats
    ties: Floats
    odd: Floats

    def take(self, rows: Integers | slice) -> "Cells":
        return Cells(*(each[rows] for each in self))


def cells_of(values: Floats, odd: Floats | None = None) -> Cells:
    ties = np.empty_like(values)
    for at, column in enumerate(values.T):
        ordered = np.sort(column)
        ties[:, at] = np.searchsorted(ordered, column, "right") - np.searchsorted(ordered, column) - 1
    return Cells(values, slack_of(values), ties / len(values), np.zeros(len(values)) if odd is None else odd)


def slack_of(values: Floats) -> Floats:
    # Seven digits are all that a 32-bit number holds.
    least = 1e-7 * np.abs(values)
    units = 10.0 ** -np.arange(8).reshape(-1, *[1] * values.ndim)
    fitting = np.abs(np.rint(values / units) * units - values) <= least
    slack: Floats = (fitting * units).max(axis=0) / 2 + least
    return slack


def from_sums(count: Floats, first: Floats, second: Floats, origin: Floats) -> Floats:
    """The statistics up to the count, from the sums of the values less `origin`, and of their squares."""
    scatter = np.maximum(second - first**2 / count, 0)
    variance = scatter / (count - 1)
    spreads = np.sqrt(variance), np.sqrt(scatter / count), variance, np.sqrt(variance / count)
    return np.array([first + count * origin, first / count + origin, *spreads, count])


def powers(values: Floats, origin: Floats) -> Floats:
    present = ~np.isnan(values)
    moved = np.where(present, values - origin, 0.0)
    return np.array([present, moved, moved**2])


def _statistics(group: Floats) -> Floats:
    ordered, columns = np.sort(group, axis=0), np.arange(group.shape[1])
    count, first, second = powers(group, ordered[0]).sum(axis=1)
    ranks = np.linspace(0, 1, 5)[:, None] * (count - 1)
    below, above = (ordered[rounded(ranks).astype(int), columns] for rounded in (np.floor, np.ceil))
    low, lower, median, upper, high = below + (above - below) * (ranks % 1)
    return np.array([*from_sums(count, first, second, low), median, low, high, high - low, upper - lower])


def matching(row: Cells, statistics: Floats) -> tuple[NDArray[np.bool_], NDArray[np.bool_]] | None:
    """Which statistics each cell equals, and which columns can tell. None if too few match."""
    telling = ~np.isnan(row.values) & ((statistics[_SPREAD] > 0) | (row.values != statistics[_MEAN]))
    matches = (np.abs(statistics - row.values) <= row.slack) & telling
    # One column is enough beside a label, unless all it shows is a tie.
    least = 1 if row.odd > _ODD and matches[: _SPREAD + 1].any() else 2
    enough = matches.any(axis=0).sum() >= max(telling.sum() / 2, least)
    return (matches, telling) if enough else None


def evidence(row: Cells, statistics: Floats, chance: Floats) -> tuple[float, str]:
    """The odds that a row holds these statistics, and the name of its chief one.

    `chance` is that of a row of data matching each.
    """
    if (found := matching(row, statistics)) is None:
        return -math.inf, ""
    matches, telling = found
    odds = np.where(matches, np.clip(-np.log(chance), 0, _MOST_FROM_A_COLUMN), -np.inf)
    # Every column has the same count, so only one of them is evidence.
    odds[_COUNT] /= max(matches[_COUNT].sum(), 1)
    otherwise = np.maximum(odds[_MIXED].max(axis=0) + _OTHER_STATISTIC, _NO_STATISTIC)
    totals = np.maximum(odds, otherwise)[:, telling].sum(axis=1)
    chief = int(totals.argmax())
    name = _STATISTICS[chief] if 2 * matches[chief].sum() > matches.any(axis=0).sum() else "summary"
    return float(totals[chief] + _LABEL_WEIGHT * row.odd), name


def density(row: Cells, statistics: Floats) -> Floats:
    """The chance of a value so near, were the column smooth and its tails heavy."""
    spread, away = statistics[_SPREAD] + row.slack, row.values - statistics[_MEAN]
    width: Floats = 3 * spread + away**2 / spread
    return 2 * row.slack / width


def _novelty(group: Floats) -> Floats:
    """The share of each column's spread that no earlier column explains."""
    moved = np.nan_to_num(group - np.nansum(group, axis=0) / np.isfinite(group).sum(axis=0))
    moved = np.nan_to_num(moved / np.linalg.norm(moved, axis=0))
    novelty: Floats = np.sqrt(1 - np.tril((moved.T @ moved) ** 2, -1).max(axis=1).clip(0, 1))
    return novelty


def weigh(cells: Cells, row: int, group: Integers) -> tuple[float, str]:
    own, values = Cells(*(each[row] for each in cells)), cells.values[group]
    statistics = _statistics(values)
    if (found := matching(own, statistics)) is None:
        return -math.inf, ""
    # A row that repeats another is surely data, unless its label says otherwise.
    if own.odd < _ODD and (cells.values == own.values)[:, found[0].any(axis=0)].all(axis=1).sum() > 1:
        return -math.inf, ""
    ties, count = np.maximum(own.ties, (values == own.values).mean(axis=0)), statistics[_COUNT]
    chance = np.tile(np.maximum(density(own, statistics), ties), (len(statistics), 1))
    # A median or an extreme is bound to tie with one row. That is rare where few values repeat.
    repeats = (np.diff(np.sort(values, axis=0), axis=0) == 0).sum(axis=0)
    chance[_ORDER] = np.maximum(ties - 1 / count, (2 * repeats + 1) / (count + 1) / count)
    # Columns that move together are near their middles, or their ends, in the same rows.
    novelty = _novelty(values)
    chance[_MEAN] /= novelty
    chance[_ORDER] **= novelty
    # An extreme that recurs is a floor or a ceiling, and the rows at one tend to be at others.
    chance[_EXTREMES] **= np.where(ties * count > 2.5, 0.5, 1)
    return evidence(own, statistics, chance)


def most_hopeful(promise: Floats) -> list[int]:
    hopeful = np.flatnonzero(promise > 0)
    return list(hopeful[np.argsort(-promise[hopeful], kind="stable")[:_MOST_WEIGHED]].tolist())


# The thorough search of rows in memory: a screen proposes rows and their groups, and each is weighed.

_LEAST_GROUP = 3
_SHORT_GROUP, _SHORT_ROWS = 40, 300  # Groups of any start are sought up to this size, in so many rows.
_MOST_FOUND = 8


class _Guess(NamedTuple):
    """That `row` summarises the rows from `start` to `stop`, and the odds against such a guess."""

    row: int
    start: int
    stop: int
    cost: float


def _promise(cells: Cells, statistics: Floats) -> Floats:
    """A rough and generous count of the evidence, for every row at once."""
    matches = (np.abs(statistics - cells.values) <= cells.slack).any(axis=0)
    enough = matches.sum(axis=-1) >= np.maximum(2, np.isfinite(cells.values).sum(axis=-1) / 2)
    return np.where(enough, (matches * -np.log(cells.ties + 0.01)).sum(axis=-1), 0.0)


def _if_median(values: Floats) -> Floats:
    """Those of the first values that have as many of the earlier ones below them as above."""
    first = values[: 2 * _SHORT_GROUP]
    balance = (np.nan_to_num(np.sign(first[:, None] - first)) * np.tri(len(first))[..., None]).sum(axis=1)
    medians = np.full_like(values, np.nan)
    medians[: len(first)] = np.where(np.abs(balance) <= 1, first, np.nan)
    return medians


def _guesses(cells: Cells, starts: list[int], ends_here: bool) -> Iterator[_Guess]:
    """Rows that may summarise a group above them. Groups are likely to begin at `starts`."""
    values, size = cells.values, len(cells.values)
    origin, anywhere = np.nan_to_num(np.fmin.reduce(values)), math.log(size)
    sums = np.concatenate([np.zeros((3, 1, len(origin))), powers(values, origin).cumsum(axis=1)], axis=1)
    odd = most_hopeful(cells.odd - 1)
    last = range(size - _ENDS, size) if ends_here else range(0)
    for start in starts:
        extremes = [each.accumulate(values[start:-1]) for each in (np.fmin, np.fmax)]
        count, first, second = sums[:, start + 1 : -1] - sums[:, start, None]
        statistics = np.array(
            [*from_sums(count, first, second, origin), *extremes, _if_median(values[start:])[1:]]
        )
        hopeful = most_hopeful(_promise(cells.take(slice(start + 1, None)), statistics))
        for row in {*last, *odd, *(start + 1 + each for each in hopeful)}:
            place = math.log(size - row) if row in last else anywhere + 1
            yield _Guess(row, start, row, place + 2 if start else place)
    for above, row in zip(sorted(odd), sorted(odd)[1:], strict=False):
        yield _Guess(row, above + 1, row, anywhere + 2)

    rows = np.arange(min(size, _SHORT_ROWS))
    begins = np.maximum(rows - np.arange(_LEAST_GROUP, min(size, _SHORT_GROUP + 1))[:, None], 0)
    count, first = sums[:2, None, rows] - sums[:2, begins]
    promise = _promise(cells.take(rows), np.array([first + count * origin, first / count + origin]))
    for length, row in (divmod(each, len(rows)) for each in most_hopeful(promise.ravel())):
        yield _Guess(row, int(begins[length, row]), row, anywhere + math.log(len(begins)) + 2)


def _likeliest(cells: Cells, seams: list[int], complete: bool) -> tuple[float, int, str]:
    size = len(cells.values)
    guesses = [*_guesses(cells, [seam for seam in {0, *seams} if seam < size - _LEAST_GROUP], complete)]
    # Summaries that stand above their group are those of the table turned over.
    starts = [size - seam for seam in ({*seams, size} if complete else set(seams)) if seam > _LEAST_GROUP]
    for row, start, stop, cost in _guesses(cells.take(slice(None, None, -1)), starts, True):
        guesses.append(_Guess(size - 1 - row, size - stop, size - start, cost + 2))
    if complete:  # A total that was sorted in among the rows.
        whole = np.nansum(cells.values, axis=0), np.isfinite(cells.values).sum(axis=0)
        others = whole[0] - cells.values
        hopeful = most_hopeful(_promise(cells, np.array([others, others / (whole[1] - 1)])))
        guesses += [_Guess(row, 0, size, math.log(size) + 2) for row in hopeful]
    best = (-math.inf, 0, "")
    for row, start, stop, cost in guesses:
        group = np.arange(start, stop)
        if len(group := group[group != row]) >= _LEAST_GROUP:
            odds, name = weigh(cells, row, group)
            best = max(best, (odds - cost, row, name))
    return best


def summaries(cells: Cells, *, complete: bool) -> dict[int, str]:
    """The rows that summarise others, and what each holds. `complete` is false if more rows follow."""
    found: dict[int, str] = {}
    left = np.arange(len(cells.values))
    with np.errstate(all="ignore"):
        while len(left) > _LEAST_GROUP and cells.values.size and len(found) < _MOST_FOUND:
            seams = np.searchsorted(left, list(found)).tolist()
            odds, row, name = _likeliest(cells.take(left), seams, complete)
            # A table with one summary is likely to have another.
            if odds < (_ENOUGH - 3 if found else _ENOUGH):
                break
            found[int(left[row])] = name
            left = np.delete(left, row)
    return dict(sorted(found.items()))


# A table's first rows, as the thorough search needs them: numbers, and how odd each row's labels are.

_HEAD_ROWS, _HEAD_COLUMNS = 2000, 12
_ODDEST_GAP = 0.9  # Data has gaps too, so an empty cell never passes for a label.
_DIGITS, _LETTERS = re.compile(r"\d+"), re.compile(r"[^\W\d_]+")


def _in_head(grid: Grid, used: Sequence[int], reader: Reader) -> dict[int, str]:
    """The summaries among the first rows. Columns that the model does not use are evidence too."""
    names = Counter(grid.names)
    first = [at for at, name in enumerate(grid.names[: 2 * _HEAD_COLUMNS]) if name and names[name] == 1]
    first = [at for at in first if at not in grid.computed]
    # Labels stand on the left, perhaps in an unnamed index.
    positions = [*dict.fromkeys([0, *first[:2], *used[-_HEAD_COLUMNS // 2 :], *first])][:_HEAD_COLUMNS]
    places: list[int] = []
    pieces: list[list[Column]] = []
    for part in grid.parts(positions):
        rows = slice(0, _HEAD_ROWS + 1 - len(places))
        pieces.append(part.read(rows, ColumnRequest(positions, (), reader.notation())))
        places += part.places[rows].tolist()
        if len(places) > _HEAD_ROWS:
            break
    if not places:
        return {}
    numbers, odd = [], np.zeros(len(places))
    for position, *column in zip(positions, *pieces, strict=True):
        values, kinds = _read(column, reader.notation(position))
        odd = np.maximum(odd, _oddness(kinds))
        if 2 * np.isfinite(values).sum() > len(values):
            numbers.append(values)
    cells = cells_of(np.array(numbers).reshape(-1, len(places)).T, odd)
    return {places[row]: name for row, name in summaries(cells, complete=len(places) <= _HEAD_ROWS).items()}


def _read(pieces: Sequence[Column], notation: Notation) -> tuple[Floats, list[Cell]]:
    """A column's numbers, and the kind of each cell: 0 for a number, else its text."""
    parsed, kinds = [], []
    for piece in pieces:
        if isinstance(piece, Coded):
            numbers = [notation.number(cell) for cell in piece.cells]
            each = [
                cell if number is None else 0.0 for cell, number in zip(piece.cells, numbers, strict=True)
            ]
            parsed.append(np.array(numbers, np.float64)[piece.codes])
            kinds += [each[code] for code in piece.codes.tolist()]
        else:
            parsed.append(piece.astype(np.float64))
            kinds += [0.0] * len(piece)
    values = np.concatenate(parsed)
    notation.blank_codes(values)
    values[np.isinf(values)] = np.nan
    for row in np.flatnonzero(np.isnan(values)).tolist():
        kinds[row] = kinds[row] or ""
    return values, kinds


def _oddness(kinds: list[Cell]) -> Floats:
    """How much rarer each cell's kind is than is usual in its column. Names count by their shape."""
    counts = Counter(kinds)
    if len(counts) == 1:
        return np.zeros(len(kinds))
    if 3 * len(counts) > len(kinds):
        kinds = [
            _LETTERS.sub("a", _DIGITS.sub("9", kind)) if isinstance(kind, str) else kind for kind in kinds
        ]
        counts = Counter(kinds)
    surprise = {kind: math.log(len(kinds) / count) for kind, count in counts.items()}
    each = np.array([surprise[kind] for kind in kinds])
    odd: Floats = np.clip(each - each.mean(), 0, [_ODDEST_GAP if kind == "" else np.inf for kind in kinds])
    return odd


# The quick search of a table of any length, in bounded memory.

_NEAR, _FAR = 0.04, 10  # In spreads of a column: where a stream's summaries are sought.


class _RunningSummaries:
    """Seeks the sum, mean or spread of all the rows above.

    A stream that is a `share` of its table lacks some of those rows, so there a sum may be larger.
    """

    def __init__(self, *, share: bool) -> None:
        self._share, self._rows = share, 0
        self._origin = self._sums = np.empty(0)

    def add(self, values: Floats) -> dict[int, str]:
        """The summaries among these next rows."""
        found = {}
        with np.errstate(all="ignore"):
            if not self._rows:
                self._origin = np.nan_to_num(np.fmin.reduce(values))
                self._sums = np.zeros((3, values.shape[1]))
            self._rows, done = self._rows + len(values), 0
            for row in self._hopeful(values):
                self._take(values[done:row])
                odds, name = self._weigh(values, row)
                if (
                    odds - math.log(len(values) - row if row >= len(values) - _ENDS else self._rows)
                    >= _ENOUGH
                ):
                    found[row] = name
                # A summary is no part of what the next one sums up.
                done = row + (row in found)
            self._take(values[done:])
        return found

    def _take(self, values: Floats) -> None:
        for at, column in enumerate(values.T):
            moved = column[column == column] - self._origin[at]
            self._sums[:, at] += len(moved), moved.sum(), np.square(moved).sum()

    def _hopeful(self, values: Floats) -> list[int]:
        """The last rows, and those far from their neighbours or close to the mean or spread so far."""
        count, first, second = self._sums
        sample = np.sort(values[:: len(values) // 64 + 1], axis=0)
        known = count > len(values)
        mean = np.where(known, first / count + self._origin, sample[len(sample) // 2])
        spread = np.where(
            known, np.sqrt(second / count - (first / count) ** 2), np.abs(sample - mean).mean(axis=0)
        )
        promise = np.zeros(len(values))
        for column, middle, width in zip(values.T, mean, spread, strict=True):
            away = np.abs(column - middle) / width
            near = np.minimum(away, np.abs(column - width) / width)
            promise += (near < _NEAR) + 2.0 * (away > _FAR)
        promise[promise < max(2, values.shape[1] / 2)] = 0
        return sorted({*most_hopeful(promise), *range(max(len(values) - _ENDS, 0), len(values))})

    def _weigh(self, values: Floats, row: int) -> tuple[float, str]:
        count, first, second = (self._sums[power] for power in range(3))
        statistics, own = from_sums(count, first, second, self._origin), values[row]
        if self._share:
            large = (count > 100) & (statistics[0] > 5 * np.sqrt(count) * statistics[_SPREAD])
            statistics[0] = np.where(large, np.fmax(own, statistics[0]), statistics[0])
        cells = Cells(own, slack_of(own), np.zeros_like(own), np.zeros(()))
        if matching(cells, statistics) is None:
            return -math.inf, ""
        ties = ((values == own).sum(axis=0) - 1) / len(values)
        return evidence(cells, statistics, np.maximum(density(cells, statistics), ties))


# The running search reads so many of the last columns. The target comes last, or nearly.
_RUNNING_COLUMNS = 4


class SummarySearch:
    """Is shown the reader's chunks. `share` says that they are only some of the table's rows."""

    def __init__(self, reader: Reader, *, share: bool) -> None:
        self._reader, self._running, self._rows = reader, _RunningSummaries(share=share), 0
        self._waiting: list[tuple[Integers, Floats]] = []
        self._found: dict[int, str] = {}

    def add(self, chunk: Chunk) -> None:
        # A table that ends within its head needs no running search.
        self._waiting.append((chunk.places, np.asfortranarray(chunk.numbers[:, -_RUNNING_COLUMNS:])))
        self._rows += len(chunk.places)
        while self._rows > _HEAD_ROWS and self._waiting:
            places, numbers = self._waiting.pop(0)
            if len(self._found) < _MOST_FOUND:
                self._found |= {int(places[row]): name for row, name in self._running.add(numbers).items()}

    def found(self) -> dict[int, str]:
        """The places of the first few summaries, and what each holds."""
        reader = self._reader
        if self._rows <= _LEAST_GROUP and reader.numbers:
            return {}
        return dict(
            sorted((self._found | _in_head(reader.grid, reader.numbers, reader)).items())[:_MOST_FOUND]
        )
