"""A site's rows laid over the event times, in memory that does not depend on how many there are of either.

The times are cut into windows. A row's home is the window in which it ends. If it enters midway through an earlier
one, a copy of it lies there. It is at risk all through the windows between, where only the sum of such rows counts.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from p2padmm.base.arrays import Floats, Integers
from p2padmm.data.spool import Buckets, Spool, regrouped
from p2padmm.models.regression.hazards.cohort import (
    ALWAYS,
    ENTRY,
    EVENT,
    HOME,
    STRATUM,
    TIME,
    WEIGHT,
    Cohort,
    EventTimes,
    StratumCentres,
)
from p2padmm.models.regression.hazards.cover import Cover

# About so many numbers go with a window's times, and with a block's rows. Beside the design, each costs `_BESIDE`.
_WINDOW_CELLS, _BLOCK_CELLS, _BESIDE = 2**18, 2**19, 16
_HELD_BYTES = 56 * 2**20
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

    def __init__(self, cohort: Cohort, times: EventTimes, through: Cover | None = None) -> None:
        table, strata, self.size = cohort.table, cohort.codes(STRATUM), len(times.times)
        stop = times.until(strata, table[:, TIME])
        self.cover = Cover(times.until(strata, table[:, ENTRY]), stop, self.size)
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
        self.blocks: Spool[Spells] = Spool(_HELD_BYTES)
        self.windows: list[Window] = []
        self._block_rows = max(64, _BLOCK_CELLS // (size + _BESIDE))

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
            cuts = _cuts(cohorts, max(_SAMPLED, _WINDOW_CELLS // (size + _BESIDE)))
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
            through = Cover(start + midway, np.full(len(start), window), len(cuts.times) + 1)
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
