"""Who is at risk at each event time, for any number of rows and of times."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from p2padmm.base.arrays import Floats, Integers, nothing
from p2padmm.data import budget
from p2padmm.data.spool import Buckets, Spool, regrouped
from p2padmm.design.encoding import Block

# A site's rows as spells of follow-up, and the times at which events happen.

# Times that agree in this many bits are tied, as 0.1 + 0.2 and 0.3 should be.
_TIME_BITS = 40
# The entry of a row that was always at risk.
ALWAYS = -1e300
# The columns of a cohort's table. The design follows the constant.
OFFSET, WEIGHT, EVENT, ENTRY, TIME, STRATUM, CLUSTER, HOME, CONSTANT = range(9)


def rounded(times: Floats) -> Floats:
    """To `_TIME_BITS` of mantissa. Adding 0 turns −0 into 0."""
    mantissa, exponent = np.frexp(times)
    return np.asarray(np.ldexp(np.round(np.ldexp(mantissa, _TIME_BITS)), exponent - _TIME_BITS) + 0.0)


class Cohort(NamedTuple):
    """Some rows, each at risk after its entry, up to and at its time. They are one table, which is quick to sort.

    A cluster is −1 where there are none. So is a row's home, unless the row is a copy: see `Timeline`.
    """

    table: Floats

    @classmethod
    def of(cls, block: Block, columns: slice, event_code: float) -> "Cohort":
        none, roles = np.full(len(block.target), -1.0), block.roles
        time = rounded(roles["time"])
        entry = rounded(roles["entry"]) if "entry" in roles else ALWAYS
        spells = block.target == event_code, np.minimum(entry, np.nextafter(time, -np.inf)), time
        groups = roles.get("strata", none + 1), roles.get("cluster", none), none
        return cls(
            np.column_stack([block.offset, block.weights, *spells, *groups, -none, block.design[:, columns]])
        )

    @property
    def design(self) -> Floats:
        return self.table[:, CONSTANT + 1 :]

    def codes(self, column: int) -> Integers:
        return self.table[:, column].astype(np.int64)

    def event_times(self) -> "EventTimes":
        events = self.table[:, EVENT] > 0
        return EventTimes(self.codes(STRATUM)[events], self.table[events, TIME]).distinct()


class StratumCentres:
    """A stratum's own baseline makes up for centring. A column that is constant in it becomes exactly 0."""

    def __init__(self, cohorts: Iterable[Cohort], size: int) -> None:
        # For each stratum: its first row, and the sum of the constant and of the differences from that row.
        self._firsts, self._sums = np.zeros((0, size)), np.zeros((0, 1 + size))
        for cohort in cohorts:
            order = np.argsort(strata := cohort.codes(STRATUM), kind="stable")
            present, starts = np.unique(strata[order], return_index=True)
            if (more := int(present.max(initial=-1)) + 1 - len(self._sums)) > 0:
                room = (0, max(more, len(self._sums))), (0, 0)
                self._firsts, self._sums = np.pad(self._firsts, room), np.pad(self._sums, room)
            rows, new = cohort.table[order, CONSTANT:], self._sums[present, 0] == 0
            self._firsts[present[new]] = rows[starts[new], 1:]
            rows[:, 1:] -= self._firsts[strata[order]]
            self._sums[present] += np.add.reduceat(rows, starts)

    def centre(self, cohort: Cohort) -> Cohort:
        design, strata = cohort.design, cohort.codes(STRATUM)
        design -= self._firsts[strata]
        design -= self._sums[strata, 1:] / self._sums[strata, :1]
        return cohort


class EventTimes(NamedTuple):
    """Pairs of stratum and time. Once `distinct`, they are in that order."""

    strata: Integers
    times: Floats

    @classmethod
    def united(cls, parts: Iterable["EventTimes"], most: float = np.inf) -> "EventTimes":
        """It stops early once they are more than `most`."""
        whole = cls(np.zeros(0, np.int64), nothing())
        for part in parts:
            whole = cls(np.append(whole.strata, part.strata), np.append(whole.times, part.times)).distinct()
            if len(whole.times) > most:
                break
        return whole

    def distinct(self) -> "EventTimes":
        strata, times = self.only(np.lexsort((self.times, self.strata)))
        return EventTimes(strata, times).only(
            (np.diff(strata, prepend=-1) != 0) | (np.diff(times, prepend=-np.inf) != 0)
        )

    def only(self, chosen: object) -> "EventTimes":
        return EventTimes._make(each[chosen] for each in self)  # type: ignore[call-overload]

    def until(self, strata: Integers, times: Floats) -> Integers:
        """For each of these pairs, how many come before it or equal it."""
        distinct = np.unique(self.times)

        def keys(strata: Integers, times: Floats) -> Integers:
            return strata * (len(distinct) + 1) + distinct.searchsorted(times, "right")

        return keys(*self).searchsorted(keys(strata, times), "right")

    def before(self, strata: Integers, times: Floats) -> Integers:
        return self.until(strata, np.nextafter(times, -np.inf))


# Sums over risk sets in time n·log n, with no subtraction and no overflow.
#
# A row is at risk over a range of event times. A segment tree over the times covers each range with a few nodes,
# so a time's risk set is the rows at the nodes above its leaf. Running sums would be simpler, but they lose
# every digit when a row of high risk enters late, and hazards can span far more than a float does.

# The peak of a set with no rows.
_EMPTY = -1e300


class SegmentTree:
    """Row i is at risk at times `first[i]` ≤ k < `stop[i]`. Node v's children are 2v and 2v + 1."""

    def __init__(self, first: Integers, stop: Integers, times: int) -> None:
        depth = max(times - 1, 0).bit_length()
        self.size, self.leaves = 2 << depth, slice(1 << depth, (1 << depth) + times)
        # From the root down: the nodes of a level, and their parents.
        self.levels = [
            (slice(2 << level, 4 << level), slice(1 << level, 2 << level)) for level in range(depth)
        ]
        rows, nodes = _pairs(first + self.leaves.start, stop + self.leaves.start)
        pattern = csr_array((np.ones(len(rows), np.int8), (rows, nodes)), shape=(len(first), self.size))
        self.nodes, self._starts, self._counts = pattern.indices, pattern.indptr, np.diff(pattern.indptr)

    def spread(self, values: Floats) -> Floats:
        """A row's value for each of its `nodes`."""
        return np.repeat(values, self._counts)

    def matrix(self, entries: Floats) -> Any:
        return csr_array((entries, self.nodes, self._starts), shape=(len(self._counts), self.size))

    def peaks(self, values: Floats) -> Floats:
        """For each node, the largest of the rows' values at it and above it."""
        peaks = np.full(self.size, _EMPTY)
        # An array that was on the disk has a type equal to float64, but `at` is quick only with that very one.
        np.maximum.at(peaks, self.nodes, self.spread(values.view(np.float64)))
        for nodes, parents in self.levels:
            np.maximum(peaks[nodes], peaks[parents].repeat(2), out=peaks[nodes])
        return peaks

    def most_while_at_risk(self, values: Floats) -> Floats:
        """For each row, the largest of the times' values over its range."""
        below, most = np.full(self.size, _EMPTY), np.full(len(self._counts), _EMPTY)
        below[self.leaves] = values
        for nodes, parents in reversed(self.levels):
            below[parents] = np.maximum(below[nodes][::2], below[nodes][1::2])
        ever = self._counts > 0
        most[ever] = np.maximum.reduceat(below[self.nodes], self._starts[:-1][ever])
        return most


def _pairs(left: Integers, right: Integers) -> tuple[Integers, Integers]:
    """The rows and nodes that cover each row's leaves from `left` up to `right`. Level by level, an end whose sibling
    lies outside the range is taken, and the rest is left to the parents."""
    rows = np.arange(len(left))
    found_rows, found_nodes = [rows[:0]], [rows[:0]]
    while (unfinished := left < right).any():
        rows, left, right = rows[unfinished], left[unfinished], right[unfinished]
        at_left, at_right = left % 2 == 1, right % 2 == 1
        found_rows += [rows[at_left], rows[at_right]]
        found_nodes += [left[at_left], right[at_right] - 1]
        left, right = (left + 1) // 2, right // 2
    return np.concatenate(found_rows, dtype=np.int32), np.concatenate(found_nodes, dtype=np.int32)


class Scaled(NamedTuple):
    """For each time, a row of `values` in which a row's risk counts as w·e^(η − scale)."""

    scale: Floats
    values: Floats

    @classmethod
    def zeros(cls, times: int, width: int) -> "Scaled":
        return cls(np.full(times, _EMPTY), np.zeros((times, width)))

    def at(self, scale: Floats) -> Floats:
        return np.asarray(self.values * np.exp(self.scale - scale)[:, None])

    def plus(self, other: "Scaled") -> "Scaled":
        scale = np.maximum(self.scale, other.scale)
        return Scaled(scale, self.at(scale) + other.at(scale))


class Risks:
    """The matrix with e^η_i where row i is at risk at time k."""

    def __init__(self, tree: SegmentTree, eta: Floats) -> None:
        peaks, self._tree = tree.peaks(eta), tree
        self._scale = peaks[tree.leaves]
        self._at_nodes = tree.matrix(np.exp(tree.spread(eta) - peaks[tree.nodes]))
        self._from_parent = np.exp(peaks[: tree.size // 2].repeat(2) - peaks)[:, None]

    def by_time(self, columns: Floats) -> Scaled:
        """The matrix times these columns. A time's scale is its top η."""
        sums: Floats = self._at_nodes.T @ columns
        for nodes, parents in self._tree.levels:
            sums[nodes] += self._from_parent[nodes] * sums[parents].repeat(2, axis=0)
        return Scaled(self._scale, sums[self._tree.leaves])

    def by_row(self, columns: Scaled) -> Floats:
        """Its transpose times these columns."""
        sums = np.zeros((self._tree.size, columns.values.shape[1]))
        sums[self._tree.leaves] = Scaled(self._scale, columns.values).at(columns.scale)
        for nodes, parents in reversed(self._tree.levels):
            passed = self._from_parent[nodes] * sums[nodes]
            sums[parents] = passed[::2] + passed[1::2]
        return np.asarray(self._at_nodes @ sums)


# A site's rows laid over the event times, in memory that does not depend on how many there are of either.
#
# The times are cut into windows. A row's home is the window in which it ends. If it enters midway through an earlier
# one, a copy of it lies there. It is at risk all through the windows between, where only the sum of such rows counts.

# Beside its design, a row or a time takes about this many numbers.
_BESIDE = 16
# The rows of so few blocks are made one block in one window, which is twice as quick.
_FEW = 3
# A window ends at every so many of a sample of the times.
_SAMPLED = 16
# A copy's `HOME` is its home block's number times this, plus its place there.
PLACES = 2**24


class Spells:
    """A block of rows over a window's times. `events` are the rows that end in one, and `ends` are their times.

    `through` lays them over the windows that they pass whole.
    """

    def __init__(self, cohort: Cohort, times: EventTimes, through: SegmentTree | None = None) -> None:
        table, strata, self.size = cohort.table, cohort.codes(STRATUM), len(times.times)
        stop = times.until(strata, table[:, TIME])
        self.tree = SegmentTree(times.until(strata, table[:, ENTRY]), stop, self.size)
        self.cohort, self.through, self.events = cohort, through, np.flatnonzero(table[:, EVENT])
        self.ends = stop[self.events] - 1

    def over_events(self, values: Floats) -> Floats:
        """For each time, the sum of its events' values."""
        return np.bincount(self.ends, values[self.events], self.size).astype(np.float64)


class Window(NamedTuple):
    """It has so many `times`, and the blocks with these `numbers`."""

    times: int
    numbers: range


def _scattered(pairs: EventTimes) -> Floats:
    """A number from 0 to 1 for each, which is as good as random, and the same wherever the pair occurs."""
    # Multiplying by 2⁶⁴ over the golden ratio mixes the bits, as in Fibonacci hashing.
    bits = pairs.times.view(np.uint64) + pairs.strata.astype(np.uint64)
    for _ in range(3):
        bits = (bits ^ (bits >> 31)) * np.uint64(0x9E3779B97F4A7C15)
    return np.asarray(bits / 2.0**64, np.float64)


def _cuts(cohorts: Iterable[Cohort], times: int) -> EventTimes:
    """The ends of windows with about so many times. A long stratum begins a window, so that its rows need no copies."""
    pairs = (cohort.event_times() for cohort in cohorts)
    sample = EventTimes.united(each.only(_scattered(each) * times < _SAMPLED) for each in pairs)
    cuts = sample.only(slice(_SAMPLED - 1, -_SAMPLED // 2, _SAMPLED))
    return EventTimes.united([cuts, EventTimes(cuts.strata, np.full(len(cuts.times), ALWAYS))])


class Timeline:
    """`windows` are in the order of stratum and time."""

    def __init__(self, size: int) -> None:
        self.size, self.rows, self.event_weight = size, 0, 0.0
        self.blocks: Spool[Spells] = Spool(budget.HELD_BYTES)
        self.windows: list[Window] = []
        self._block_rows = budget.rows_in_a_block(size + _BESIDE)

    @classmethod
    def over(cls, times: EventTimes, cohorts: Iterable[Cohort], size: int) -> "Timeline":
        """With these times as its one window."""
        timeline = cls(size)
        for table in regrouped((cohort.table for cohort in cohorts), timeline._block_rows):
            timeline._add(Spells(Cohort(table), times))
        timeline.windows = [Window(len(times.times), range(len(timeline.blocks)))]
        return timeline

    @classmethod
    def of(cls, cohorts: Spool[Cohort], size: int) -> "Timeline":
        """Over the rows' own event times. It takes the cohorts for good."""
        timeline, homes, copies = cls(size), Buckets(), Buckets()
        centres = StratumCentres(cohorts, size)
        if cohorts.on_disk or sum(len(each.table) for each in cohorts) > _FEW * timeline._block_rows:
            # A time has two sums for each column, where a row has one value.
            cuts = _cuts(cohorts, max(_SAMPLED, timeline._block_rows // 2))
        else:
            cuts, timeline._block_rows = EventTimes.united([]), _FEW * timeline._block_rows
        for cohort in map(centres.centre, cohorts.drain()):
            homes.add(cuts.before(cohort.codes(STRATUM), cohort.table[:, TIME]), cohort.table)
        # Backwards, since a window's copies come from those after it.
        for window in range(len(cuts.times), -1, -1):
            timeline.windows.append(timeline._fill(window, cuts, homes, copies))
        timeline.windows.reverse()
        return timeline

    def _fill(self, window: int, cuts: EventTimes, homes: Buckets, copies: Buckets) -> Window:
        def cohorts(buckets: Buckets) -> Iterator[Cohort]:
            return map(Cohort, regrouped(buckets.rows_in(window), self._block_rows))

        first, times = len(self.blocks), EventTimes.united(each.event_times() for each in cohorts(homes))
        for cohort in cohorts(homes):
            entry = cohort.codes(STRATUM), cohort.table[:, ENTRY]
            start = cuts.until(*entry)
            midway = (start < window) & (start == cuts.before(*entry))
            copies.add(start[midway], self._copied(cohort, np.flatnonzero(midway)))
            through = SegmentTree(start + midway, np.full(len(start), window), len(cuts.times) + 1)
            self._add(Spells(cohort, times, through if len(through.nodes) else None))
        for cohort in cohorts(copies):
            self.blocks.append(Spells(cohort, times))
        return Window(len(times.times), range(first, len(self.blocks)))

    def _copied(self, cohort: Cohort, rows: Integers) -> Floats:
        table = cohort.table[rows]
        table[:, EVENT], table[:, HOME] = 0.0, len(self.blocks) * PLACES + rows
        return table

    def _add(self, spells: Spells) -> None:
        self.rows += len(spells.cohort.table)
        self.event_weight += spells.cohort.table[spells.events, WEIGHT].sum()
        self.blocks.append(spells)

    def blocks_of(self, window: Window) -> Iterator[Spells]:
        return map(self.blocks.__getitem__, window.numbers)
