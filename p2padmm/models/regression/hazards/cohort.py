"""A site's rows as spells of follow-up, and the times at which events happen."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from p2padmm.base.arrays import Floats, Integers, nothing
from p2padmm.design.encoding import Block

# Times that agree in this many bits are tied, as 0.1 + 0.2 and 0.3 should be.
_TIME_BITS = 40
# The entry of a row that was always at risk.
ALWAYS = -1e300
# The columns of a cohort's table. The design follows the constant.
OFFSET, WEIGHT, EVENT, ENTRY, TIME, STRATUM, CLUSTER, HOME, CONSTANT = range(9)


def _rounded(times: Floats) -> Floats:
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
        time = _rounded(roles["time"])
        entry = _rounded(roles["entry"]) if "entry" in roles else ALWAYS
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
