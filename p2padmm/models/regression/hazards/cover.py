"""Sums over risk sets in time n·log n, with no subtraction and no overflow.

A row is at risk over a range of event times. A binary tree over the times covers each range with a few nodes,
so a time's risk set is the rows at the nodes above its leaf. Running sums would be simpler, but they lose
every digit when a row of high risk enters late, and hazards can span far more than a float does.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from p2padmm.base.arrays import Floats, Integers

# The peak of a set with no rows.
_EMPTY = -1e300


class Cover:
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

    def __init__(self, cover: Cover, eta: Floats) -> None:
        peaks, self._cover = cover.peaks(eta), cover
        self._scale = peaks[cover.leaves]
        self._at_nodes = cover.matrix(np.exp(cover.spread(eta) - peaks[cover.nodes]))
        self._from_parent = np.exp(peaks[: cover.size // 2].repeat(2) - peaks)[:, None]

    def by_time(self, columns: Floats) -> Scaled:
        """The matrix times these columns. A time's scale is its top η."""
        sums: Floats = self._at_nodes.T @ columns
        for nodes, parents in self._cover.levels:
            sums[nodes] += self._from_parent[nodes] * sums[parents].repeat(2, axis=0)
        return Scaled(self._scale, sums[self._cover.leaves])

    def by_row(self, columns: Scaled) -> Floats:
        """Its transpose times these columns."""
        sums = np.zeros((self._cover.size, columns.values.shape[1]))
        sums[self._cover.leaves] = Scaled(self._scale, columns.values).at(columns.scale)
        for nodes, parents in reversed(self._cover.levels):
            passed = self._from_parent[nodes] * sums[nodes]
            sums[parents] = passed[::2] + passed[1::2]
        return np.asarray(self._at_nodes @ sums)
