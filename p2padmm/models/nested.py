"""A smaller model on the same rows: some coefficients are held at 0, and others may be tied together."""

import numpy as np

from p2padmm.base.arrays import Floats, Integers, Precise
from p2padmm.base.errors import Stop
from p2padmm.design.coordinates import Coordinates
from p2padmm.models.local import Expansion, Regulariser, Smooth
from p2padmm.models.model import Model, Offer
from p2padmm.models.summary import Summary
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.session.sums import Sums


class _Restricted(Smooth):
    def __init__(self, whole: Smooth, groups: Integers) -> None:
        self._whole, self._groups, self._kept = whole, groups, np.flatnonzero(groups >= 0)
        self._starts = np.flatnonzero(np.diff(groups[self._kept], prepend=-1))
        self.first_columns = self._kept[self._starts]

    def widen(self, x: Floats) -> Floats:
        return np.append(x, 0.0)[self._groups]

    def _narrow(self, rows: Floats) -> Floats:
        return np.add.reduceat(rows[self._kept], self._starts)

    def narrow_matrix(self, matrix: Floats) -> Floats:
        return self._narrow(self._narrow(matrix).T)

    def value(self, x: Floats) -> float:
        return self._whole.value(self.widen(x))

    def gradient(self, x: Floats) -> Floats:
        return self._narrow(self._whole.gradient(self.widen(x)))

    def hessian(self, x: Floats) -> Floats:
        return self.narrow_matrix(self._whole.hessian(self.widen(x)))

    def escape(self, direction: Floats) -> tuple[float, float]:
        return self._whole.escape(self.widen(direction))

    def first_metric(self) -> Floats:
        return self.narrow_matrix(self._whole.first_metric())

    def expand(self, x: Floats, careful: bool) -> Expansion:
        whole = self._whole.expand(self.widen(x), careful)
        gradient = Precise(self._narrow(whole.gradient.high), self._narrow(whole.gradient.low))
        return Expansion(
            whole.value, gradient, None if whole.hessian is None else self.narrow_matrix(whole.hessian)
        )


class Nested(Model):
    """Column j of the whole model takes coefficient `groups[j]`, or 0 where that is −1. Groups ascend from 0.

    It is not penalised, and must have an optimum. Only its loss is of use, so it keeps to inner coordinates.
    """

    offers = Offer.HESSIAN

    def __init__(self, whole: Model, groups: Integers, start: Floats) -> None:
        self._whole = whole
        self.local = self._restricted = _Restricted(whole.smooth, groups)
        self._columns = self._restricted.first_columns
        self.coordinates = Coordinates.plain(tuple(whole.coordinates.names[j] for j in self._columns))
        self.regulariser, self.metric = (
            Regulariser.of(self.coordinates),
            self._restricted.narrow_matrix(whole.metric),
        )
        self.guess, self.unit = start[self._columns], whole.unit

    def widen(self, x: Floats) -> Floats:
        """A point of this model as one of the whole."""
        return self._restricted.widen(x)

    def singular(self, columns: list[int]) -> Stop:
        return self._whole.singular(self._columns[columns].tolist())

    def stall_remedy(self, weak: list[int]) -> str:
        return self._whole.stall_remedy(self._columns[weak].tolist())

    def approach(self, session: Session, point: Floats, direction: Floats | None) -> Steps[None]:
        return self._whole.approach(session, self._restricted.widen(point), None)

    def summarise(self, loss: float, sums: Sums, hessian: Floats) -> Summary:
        return Summary()
