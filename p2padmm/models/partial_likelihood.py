"""Cox's partial likelihood over a site's timeline, one window at a time."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from p2padmm.base.arrays import Floats, Integers, Precise
from p2padmm.data import budget
from p2padmm.data.spool import Buckets
from p2padmm.models.local import Expansion, Smooth
from p2padmm.models.risk_sets import (
    CLUSTER,
    CONSTANT,
    EVENT,
    HOME,
    OFFSET,
    PLACES,
    TIME,
    WEIGHT,
    Risks,
    Scaled,
    Spells,
    Timeline,
    Window,
)

# What each event time adds to Cox's loss, with Efron's rule for ties and weights as R's `coxph` has them.
#
# Let S be the sum of w·e^η over those at risk at a time, and D that over its d events, of mean weight m. The
# time's loss is m·Σ log(S − D·l/d) over l = 0 … d − 1, less the events' Σ w·η.


class Ties(NamedTuple):
    """For each time: the `counts` and the `weights` of the events of all who share the baseline, and the site's `own`."""

    counts: Integers
    weights: Floats
    own: Floats


def _over_terms(counts: Integers, at_risk: Floats, tied: Floats) -> Floats:
    """With f = l/d and n = S − D·f: each time's sums of log n, 1/n, f/n, f/n² and f²/n²."""
    sums, ends = np.zeros((5, len(counts))), counts.cumsum()
    for some in budget.slices(int(counts.sum()), 4):  # A term takes a few temporary numbers.
        terms = np.arange(some.start, min(some.stop, ends[-1]))
        time = ends.searchsorted(terms, "right")
        part = (terms - (ends - counts)[time]) / counts[time]
        left = at_risk[time] - part * tied[time]
        parts = part / left
        for total, each in zip(
            sums, (np.log(left), 1 / left, parts, parts / left, parts * parts), strict=True
        ):
            total += np.bincount(time, each, len(counts))
    return sums


class Efron:
    """From S and D, each for the factor 1 and perhaps for z too. A site has its share of a time by its events' weight.

    Term l's mean z among those at risk is `mean` + `shift`·f/n. For each factor, a row at risk bears its
    w·e^η times the `hazards`, and one of the time's events is `spared` some of that.
    """

    def __init__(self, ties: Ties, at_risk: Floats, tied: Floats) -> None:
        logs, inverses, parts, damped, squares = _over_terms(ties.counts, at_risk[:, 0], tied[:, 0])[
            :, :, None
        ]
        counts, weight = ties.counts[:, None], (ties.weights / ties.counts)[:, None]
        mean = at_risk[:, 1:] / at_risk[:, :1]
        shift, share = mean * tied[:, :1] - tied[:, 1:], ties.own[:, None] / counts
        self.value = float((share * logs).sum())
        self.hazards = weight * np.hstack([inverses, mean * inverses + shift * damped])
        self.spared = weight * np.hstack([parts, mean * parts + shift * squares])
        # The terms' means are `typical` on average, and scatter about that along `shift`.
        self.typical: Floats = mean + shift * (parts / counts)
        scatter = (squares - parts * parts / counts).clip(min=0.0)
        self._roots = self.typical * np.sqrt(share * counts), shift * np.sqrt(share * scatter)

    def mean_squares(self) -> Floats:
        """Σ m·(the mean z)(the mean z)ᵀ over the terms."""
        return np.asarray(sum(root.T @ root for root in self._roots))


# Cox's partial likelihood over a site's timeline, one window at a time.

# Up to about this many operations, a local solve is over in a moment. The risk sets add much to a row's cost.
_QUICK_OPERATIONS = 3e5
# A window of so few blocks keeps them between its two passes.
_FEW_BLOCKS = 3


# A number of 0 or more for each of some times.
OfTimes: TypeAlias = Callable[[Floats], Floats]


class BlockAt:
    """A block at x. Its `factors` are 1, and z too if they are `wide`."""

    def __init__(self, spells: Spells, x: Floats, wide: bool) -> None:
        self.spells, self.table = spells, spells.cohort.table
        self.eta = spells.cohort.design @ x + self.table[:, OFFSET]
        self.logs = self.eta + np.log(self.table[:, WEIGHT])
        self.factors = self.table[:, CONSTANT : None if wide else CONSTANT + 1]

    @cached_property
    def risks(self) -> Risks:
        return Risks(self.spells.tree, self.logs)

    def sums(self) -> Scaled:
        """For each time, S for each factor and then D for each."""
        events, ends, factors = self.spells.events, self.spells.ends, np.ascontiguousarray(self.factors)
        scale, at_risk = self.risks.by_time(factors)
        entries = np.exp(self.logs[events] - scale[ends])
        tied = csr_array((entries, (ends, events)), shape=(len(scale), len(factors))) @ factors
        return Scaled(scale, np.hstack([at_risk, tied]))


class WindowAt(NamedTuple):
    """A window at x. `passed` has what a row bears in each window so far, if it is at risk all through it.

    For each time, `sums` has S and then D, `counts` its events, and `stresses` the factor on its part of the loss.
    """

    window: Window
    blocks: Iterable[BlockAt]
    scale: Floats
    efron: Efron
    passed: Scaled
    sums: Floats
    counts: Integers
    stresses: Floats

    def exposure(self, block: BlockAt, factors: int | None) -> Floats:
        """For each row and so many factors, Σ factor·(the chance that the event is this row's) over the terms."""
        spells, efron = block.spells, self.efron
        borne = block.risks.by_row(Scaled(self.scale, efron.hazards[:, :factors]))
        chances = np.exp(block.logs[spells.events] - self.scale[spells.ends])
        borne[spells.events] -= chances[:, None] * efron.spared[spells.ends, :factors]
        if spells.through:
            scale, hazards = self.passed
            borne += Risks(spells.through, block.logs).by_row(Scaled(scale, hazards[:, :factors]))
        return borne


class Evaluation(NamedTuple):
    """`squares` is the Hessian before the risk sets' means are taken out. Both are empty unless it is wide."""

    value: float
    gradient: Any
    hessian: Floats
    squares: Floats


class PartialLikelihood(Smooth):
    """With baselines of the site's own, so that it needs nothing of the others."""

    def __init__(self, timeline: Timeline) -> None:
        self.timeline, self.size, self.costly = timeline, timeline.size, len(timeline.blocks) > 1
        self.quick = (timeline.rows + self.size) * (self.size + 10) ** 2 < _QUICK_OPERATIONS
        self._last: tuple[bytes, Evaluation] | None = None
        self._shift = 0.0

    def hide_risk_sets(self, everyone: float) -> None:
        """Add a constant to the loss, so that its total tells nothing of the sizes of this site's risk sets.

        At 0 the loss is Σ log(rows at risk) over the events, such as log n!, and a few sites' sizes follow from the sum
        of those. With the constant it is what it would be if `everyone` were at risk at each event, which is more.
        """
        most = self.timeline.event_weight * math.log(everyone)
        self._shift, self._last = max(0.0, most - self.value(np.zeros(self.size))), None

    def over_events(self, window: Window, values: Callable[[Spells], Floats]) -> Floats:
        """For each time, the sum of its events' values at this site."""
        blocks = self.timeline.blocks_of(window)
        return sum((spells.over_events(values(spells)) for spells in blocks), np.zeros(window.times))

    def own_sums(self, window: Window, blocks: Iterable[BlockAt], factors: int) -> tuple[Scaled, Ties]:
        sums, counts, weights = Scaled.zeros(window.times, 2 * factors), *np.zeros((2, window.times))
        for block in blocks:
            sums = sums.plus(block.sums())
            counts += block.spells.over_events(block.table[:, EVENT])
            weights += block.spells.over_events(block.table[:, WEIGHT])
        return sums, Ties(counts.astype(np.int64), weights, weights)

    def sums(self, window: Window, blocks: Iterable[BlockAt], factors: int) -> tuple[Scaled, Ties]:
        """Those of all who share the baseline."""
        return self.own_sums(window, blocks, factors)

    def _through(self, x: Floats, factors: int) -> Scaled:
        """For each window, S of the rows that are at risk all through it."""
        sums = Scaled.zeros(len(self.timeline.windows), factors)
        for spells in self.timeline.blocks if len(self.timeline.windows) > 1 else ():
            if spells.through:
                block = BlockAt(spells, x, factors > 1)
                sums = sums.plus(Risks(spells.through, block.logs).by_time(block.factors))
        return sums

    def blocks_at(self, window: Window, x: Floats, wide: bool) -> Iterator[BlockAt]:
        return (BlockAt(spells, x, wide) for spells in self.timeline.blocks_of(window))

    def windows_at(self, x: Floats, wide: bool, stress: OfTimes | None = None) -> Iterator[WindowAt]:
        factors = 1 + self.size if wide else 1
        through = self._through(x, factors)
        passed = Scaled(through.scale, np.zeros_like(through.values))
        for number, window in enumerate(self.timeline.windows):
            kept = [*self.blocks_at(window, x, wide)] if len(window.numbers) <= _FEW_BLOCKS else None
            sums, ties = self.sums(window, kept or self.blocks_at(window, x, wide), factors)
            if through.values[number, 0]:
                row = np.append(through.values[number], np.zeros(factors))
                sums = sums.plus(Scaled(through.scale[number : number + 1], row[None]))
            stresses = stress(self.times_of(window)) if stress else np.ones(window.times)
            if stress:
                ties = Ties(ties.counts, stresses * ties.weights, stresses * ties.own)
            efron = Efron(ties, *np.hsplit(sums.values, 2))
            passed.values[number] = np.exp(through.scale[number] - sums.scale) @ efron.hazards
            blocks = kept or self.blocks_at(window, x, wide)
            yield WindowAt(window, blocks, sums.scale, efron, passed, sums.values, ties.counts, stresses)

    def times_of(self, window: Window) -> Floats:
        times = np.zeros(window.times)
        for spells in self.timeline.blocks_of(window):
            times[spells.ends] = spells.cohort.table[spells.events, TIME]
        return times

    def evaluate(self, x: Floats, *, wide: bool, careful: bool = False) -> Evaluation:
        """With e the events that a row is expected to have, the gradient is Σ (e − w·event)·z, and the Hessian is
        Σ e·zzᵀ less the squares of the risk sets' means. Only a `wide` evaluation finds the Hessian."""
        last = self._last[1] if self._last and self._last[0] == x.tobytes() else None
        if last and not careful and (last.hessian.size or not wide):
            return last
        self._last = x.tobytes(), self.stressed(x, None, wide=wide, careful=careful)
        return self._last[1]

    def stressed(
        self, x: Floats, stress: OfTimes | None, *, wide: bool = True, careful: bool = False
    ) -> Evaluation:
        """The derivatives of the loss in which each event time's part is multiplied by its `stress`."""
        value, gradient = 0.0, np.zeros(self.size, np.longdouble)
        squares, means = np.zeros((2, self.size, self.size) if wide else (2, 0, 0))
        for at in self.windows_at(x, wide, stress):
            value, means = value + at.efron.value, means + at.efron.mean_squares()
            for block in at.blocks:
                spells, weights, design = block.spells, block.table[:, WEIGHT], block.spells.cohort.design
                expected = at.exposure(block, 1)[:, 0]
                value += float(weights[spells.events] @ (at.scale[spells.ends] - block.eta[spells.events]))
                residuals: Any = expected.copy()
                residuals[spells.events] -= weights[spells.events] * at.stresses[spells.ends]
                gradient += residuals.astype(np.longdouble if careful else np.float64) @ design
                if wide:
                    rows = design * np.sqrt(expected.clip(min=0.0))[:, None]
                    squares += rows.T @ rows
        return Evaluation(float(value) + self._shift, gradient, squares - means, squares)

    def value(self, x: Floats) -> float:
        return self.evaluate(x, wide=False).value

    def gradient(self, x: Floats) -> Floats:
        return np.asarray(self.evaluate(x, wide=False).gradient, np.float64)

    def hessian(self, x: Floats) -> Floats:
        return self.evaluate(x, wide=True).hessian

    def first_metric(self) -> Floats:
        return self.hessian(np.zeros(self.size))

    def expand(self, x: Floats, careful: bool) -> Expansion:
        here = self.evaluate(x, wide=True, careful=careful)
        return Expansion(here.value, Precise.of(here.gradient), here.hessian)

    def scores(self, x: Floats) -> Iterator[tuple[Floats, Integers | None]]:
        """Each row's influence on the gradient, through its own event and through the risk sets that it is in."""
        of_copies = Buckets()
        for at in self.windows_at(x, True):
            for number, block in zip(at.window.numbers, at.blocks, strict=True):
                spells, cohort, borne = block.spells, block.spells.cohort, at.exposure(block, None)
                scores = cohort.design * borne[:, :1] - borne[:, 1:]
                surprise = at.efron.typical[spells.ends] - cohort.design[spells.events]
                scores[spells.events] += block.table[spells.events, WEIGHT, None] * surprise
                if block.table[0, HOME] >= 0:
                    homes, places = np.divmod(cohort.codes(HOME), PLACES)
                    of_copies.add(homes, np.column_stack([places, scores]))
                    continue
                for part in of_copies.rows_in(number):
                    scores[part[:, 0].astype(np.int64)] += part[:, 1:]
                yield scores, cohort.codes(CLUSTER) if block.table[0, CLUSTER] >= 0 else None

    def event_means(self, window: Window, direction: Floats) -> Floats:
        """For each time, the mean change in η among its events."""
        counts = self.over_events(window, lambda spells: spells.cohort.table[:, EVENT])
        return self.over_events(window, lambda spells: spells.cohort.design @ direction) / counts

    def escape(self, direction: Floats) -> tuple[float, float]:
        """The loss falls for ever if no row's η rises faster than that of any event at which it is at risk."""
        totals, highest = np.zeros(2), np.zeros((2, len(self.timeline.windows)))
        for number, window in enumerate(self.timeline.windows):
            levels = np.multiply.outer([1, -1], self.event_means(window, direction))
            highest[:, number] = levels.max(axis=1, initial=-np.inf)
            for spells in self.timeline.blocks_of(window):
                change = spells.cohort.design @ direction
                for side, sign in enumerate((1, -1)):
                    most = spells.tree.most_while_at_risk(levels[side])
                    if spells.through:
                        most = np.maximum(most, spells.through.most_while_at_risk(highest[side]))
                    totals[side] += (most - sign * change).clip(min=0.0).sum()
        return float(totals[0]), float(totals[1])
