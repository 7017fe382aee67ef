"""Regression under a loss with a kink, and the duality gap that checks it.

Any slopes α within the rows' own bound the objective from below, by −Σ α·level − R*(−Σ α·row), where R* is the
regulariser's conjugate. That is finite only if the sum is 0 for an unpenalised coefficient, and within l1 for one
under L1 alone. The rounds leave it slightly off, so the slopes are first corrected, and then shrunk into range.
"""

from collections.abc import Iterable

import numpy as np
from msgspec import Struct

from p2padmm.base.arrays import Finite, Floats, Integers
from p2padmm.base.errors import PeerFault
from p2padmm.base.linalg import solve, symmetric
from p2padmm.data import budget
from p2padmm.data.spool import Spool
from p2padmm.design.design import Design
from p2padmm.families.family import Kinked
from p2padmm.models.active_set import Basis, KinkedBlock, NearestRows, kinked
from p2padmm.models.model import Offer, Solution
from p2padmm.models.routes import fractions, key_of
from p2padmm.models.split import Bound, Split, Splittable
from p2padmm.models.table_model import TableModel
from p2padmm.results.estimates import Estimates
from p2padmm.results.result import Result
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.session.sums import Sums, gram
from p2padmm.settings import ModelOptions
from p2padmm.table import DesignRows

# An objective under this part of the one with no features is a perfect fit, and its gap is relative to that part.
_PERFECT = 1e-4
# The sum of these powers bounds the largest correction to a slope, and unlike a maximum it can be masked.
_POWER = 8


class _Trial(Struct):
    """An inner point, and the direction by which the rows correct their slopes."""

    point: Floats
    correction: Floats


class _Found(Struct):
    coefficients: Floats
    objective: Finite
    gap: Finite


def _room(block: KinkedBlock, slopes: Floats) -> Floats:
    """How far a slope can move and stay in range, once all are shrunk."""
    return np.where(block.low * block.high < 0, np.minimum(-block.low, block.high), np.abs(slopes))


class KinkedRegression(TableModel, Splittable):
    family: Kinked

    def __init__(self, design: Design, options: ModelOptions, rows: DesignRows) -> None:
        super().__init__(design, options, rows.moments.weight, design.terms, design.coordinates)
        self._blocks = Spool(budget.HELD_BYTES, kinked(rows.read(), self.family, design.unit))
        self._unsmoothed = np.flatnonzero(self.regulariser.l2 == 0)

    @classmethod
    def build(
        cls, session: Session, design: Design, options: ModelOptions, rows: DesignRows
    ) -> Steps[TableModel]:
        yield from ()
        return cls(design, options, rows)

    @classmethod
    def offered(cls, options: ModelOptions) -> Offer:
        return Offer.PROX | Offer.SUM

    def scores(self, point: Floats) -> Iterable[tuple[Floats, Integers | None]]:
        return ()

    def _basis(self, plain: bool) -> Basis:
        """Unless `plain`, one in which the pooled columns are orthogonal and of one size."""
        coordinates, size = self.coordinates, self.coordinates.size
        if plain:
            return Basis(
                np.linalg.inv(coordinates.to_user_matrix).astype(np.float64),
                coordinates.to_inner(np.zeros(size)),
            )
        metric = symmetric(self.design.metric, size) + np.diag(self.regulariser.l2 + self.ridge)
        return Basis(np.linalg.inv(np.linalg.cholesky(metric)).T.astype(np.float64), np.zeros(size))

    def split(self, plain: bool) -> Split:
        basis, size = self._basis(plain), self.coordinates.size
        term = NearestRows(self._blocks, self.regulariser * self.share, basis, self.design.unit)
        return Split(
            terms=[term],
            named=np.arange(size),
            start=np.zeros(size),
            keys=fractions([key_of(name) for name in self.coordinates.names]),
            priced=np.zeros(size, np.bool_),
            isotropic=False,
            coefficients=lambda x: self.coordinates.to_user(basis.inner(x)),
            bound=lambda session, x: self._bound(session, term, basis.inner(x)),
        )

    def _bound(self, session: Session, term: NearestRows, x: Floats) -> Steps[Bound]:
        free = self._unsmoothed
        total, room = np.zeros(len(free)), np.zeros((len(free), len(free)))
        for block, slopes in term.slopes():
            rows = block.design[:, free]
            total += slopes @ rows
            room += rows.T * _room(block, slopes) @ rows
        own = {
            "point": self.share * x,
            "zeros": term.zeros if self.share > 0 else np.zeros(len(x)),
            "sum": total,
            "room": gram(room),
        }
        trial = yield from session.decide(own, self._trial, _Trial)
        if (len(trial.point), len(trial.correction)) != (len(x), len(free)):
            raise PeerFault("a point of the wrong shape")
        own = self._corrected(term, trial)
        found = yield from session.decide(own, lambda total: self._gap(trial.point, total), _Found)
        return Bound(found.coefficients, found.objective, found.gap)

    def _corrected(self, term: NearestRows, trial: _Trial) -> Sums:
        zero, correction = np.zeros_like(trial.point), np.zeros_like(trial.point)
        correction[self._unsmoothed] = trial.correction
        own: Sums = {"loss": 0.0, "first loss": 0.0, "levels": 0.0, "sum": zero.copy(), "change": 0.0}
        for block, slopes in term.slopes():
            room, change = _room(block, slopes), block.design @ correction
            slopes -= room * change
            own["loss"] += block.loss(trial.point)
            own["first loss"] += block.loss(zero)
            own["levels"] += slopes @ block.level
            own["sum"] += slopes @ block.design
            own["change"] += np.sum((change * (room > 0)) ** _POWER)
        return own

    def _trial(self, total: Sums) -> _Trial:
        l1, room = self.regulariser.l1[self._unsmoothed], symmetric(total["room"], len(self._unsmoothed))
        excess = total["sum"] - np.clip(total["sum"], -l1, l1)
        return _Trial(
            np.where(total["zeros"] > 0, 0.0, total["point"]), solve(room, excess) if excess.any() else excess
        )

    def _gap(self, point: Floats, total: Sums) -> _Found:
        """The corrected slopes lie within 1 + `change` times their range, so they are divided by that. R* charges
        excess²/(2·l2) for each coefficient whose sum exceeds l1."""
        l1, l2 = self.regulariser.l1, self.regulariser.l2
        objective, change = total["loss"] + self.regulariser.value(point), total["change"] ** (1 / _POWER)
        excess = np.maximum(np.abs(total["sum"]) / (1 + change) - l1, 0.0)
        # What the correction left is rounding, and is charged over a generous distance.
        charges = np.where(l2 > 0, excess**2 / (2 * l2), 10 * excess * (np.abs(point) + self.design.unit))
        least = -total["levels"] / (1 + change) - charges.sum() if change < 1 else 0.0
        scale = max(objective, _PERFECT * total["first loss"], _PERFECT * self.design.unit * _PERFECT)
        gap = max(objective - max(least, 0.0), 0.0) / scale
        return _Found(self.coordinates.to_user(point) + 0.0, objective, gap)

    def infer(self, session: Session, solution: Solution, result: Result) -> Steps[None]:
        yield from super().infer(session, solution, result)
        if solution.objective is not None:
            result.part(Estimates).objective = solution.objective / self.design.weight
