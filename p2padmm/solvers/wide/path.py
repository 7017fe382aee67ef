"""`--l1 cv`: each fold's fits along a falling path of penalties, every one started from the last."""

import math

import numpy as np
from msgspec import Struct

from p2padmm.base.arrays import Finite, Floats
from p2padmm.base.errors import BadInput, Stop
from p2padmm.models.local import Regulariser
from p2padmm.models.model import Model, Offer
from p2padmm.results.model import PathPoint
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.solvers.wide.descent import MOST_DENSE, Descent
from p2padmm.solvers.wide.questions import WHOLE, Plan, Turns, Weights, together

# The path is scikit-learn's: from the least penalty that leaves no feature, down to this part of it.
_LENGTH, _SPAN = 100, 1e-3
_TOLERANCE = 1e-7
_MOST_VISITS = 200
# A wide model's path ends this far past its best penalty: soon if the curve has clearly risen, and later if not.
_SOON, _LATER = 10, 25
# One sum holds about this many numbers at the most.
_MOST_NUMBERS = 2**21


class Choice(Struct):
    l1: Finite
    path: list[PathPoint]
    warnings: list[str]


class _Curve:
    """Each fold's mean deviance on its held-out rows, as far as it has come. No fold goes on beyond `end`."""

    def __init__(self, penalties: Floats, folds: int, *, ends_early: bool) -> None:
        self.penalties, self.end, self._ends_early = penalties, len(penalties), ends_early
        self.deviances: list[list[float]] = [[] for _ in range(folds)]
        self.nonzero: list[int] = []
        self.failed_at: int | None = None

    def _table(self) -> Floats:
        done = min(self.end, *map(len, self.deviances))
        return np.array([each[:done] for each in self.deviances])

    def add(self, fold: int, deviance: float) -> None:
        self.deviances[fold].append(deviance)
        if self._ends_early and (table := self._table()).size:
            mean = table.mean(axis=0)
            best = int(mean.argmin())
            risen = mean[-1] > mean[best] + _standard_errors(table)[best]
            if len(mean) - 1 - best >= (_SOON if risen else _LATER):
                self.end = len(mean)

    def fail(self, index: int) -> None:
        if index < self.end:
            self.end = self.failed_at = index

    def choice(self) -> Choice:
        if not (table := self._table()).size:
            raise Stop("round_limit", "Not converged: a fold's first fit failed. Give --l1 a number.")
        columns = (self.penalties, table.mean(axis=0), _standard_errors(table))
        path = [PathPoint(*each) for each in zip(*(c.tolist() for c in columns), self.nonzero, strict=False)]
        best, warnings = min(path, key=lambda point: point.deviance), []
        if self.failed_at == self.end:
            warnings.append(
                f"The path ends at --l1 {path[-1].l1:.4g}, since a fold's next fit did not converge."
            )
        if best is path[-1] and len(path) > 1:
            warnings.append(
                "Cross-validation chose the least --l1 of its path, so a smaller one may do better."
            )
        return Choice(best.l1, path, warnings)


def _standard_errors(table: Floats) -> Floats:
    return np.asarray(table.std(axis=0, ddof=1) / math.sqrt(len(table)))


def _regulariser(model: Model, l1: float, share: float) -> Regulariser:
    """For rows with this share of the weight. The model's own is that of --l1 1."""
    return Regulariser(l1 * model.regulariser.l1, model.regulariser.l2) * share


def _penalties(model: Model) -> Plan[Floats]:
    null = Descent(model, WHOLE, 1e-12, _MOST_VISITS, strict=False)
    yield from null.minimise(
        Regulariser(np.where(model.regulariser.l1 > 0, 1e200, 0.0), model.regulariser.l2)
    )
    penalised = model.regulariser.l1 > 0
    largest = np.abs(null.sums["gradient"][penalised] / model.regulariser.l1[penalised]).max(initial=0.0)
    if not largest > 0:
        raise BadInput("--l1 cv has nothing to choose: no feature goes with the target at all. Check both.")
    return np.geomspace(largest, _SPAN * largest, _LENGTH)


def _follow(model: Model, fold: int, curve: _Curve, fitted: float, held: float) -> Plan[None]:
    descent = Descent(model, fold, _TOLERANCE, _MOST_VISITS, strict=False)
    for index, l1 in enumerate(curve.penalties):
        if index >= curve.end:
            return
        try:
            outcome = yield from descent.minimise(_regulariser(model, l1, fitted / (fitted + held)))
        except Stop as stop:
            where = "" if fold == WHOLE else f"Without the rows of fold {fold} of --l1 cv: "
            raise Stop(stop.status, where + stop.message) from None
        deviance = 0.0 if fold == WHOLE else 2 * descent.sums["held loss"] / held
        if not (outcome.error <= _TOLERANCE and deviance < 1e100):
            curve.fail(index)
        elif fold == WHOLE:
            curve.nonzero.append(int(np.count_nonzero(descent.x * model.regulariser.l1)))
        else:
            curve.add(fold, deviance)


def _plan(model: Model, folds: int) -> Plan[Choice]:
    weights = yield [Weights(fold) for fold in range(WHOLE, folds)]
    if not all(each["held"] > 0 for each in weights[1:]):
        raise BadInput(
            f"With --folds {folds}, some fold has no row. Row i of a site is in fold i mod {folds}: use fewer."
        )
    curve = _Curve((yield from _penalties(model)), folds, ends_early=Offer.OPERATOR in model.offers)
    plans = [
        _follow(model, fold, curve, each["fitted"], each["held"]) for fold, each in enumerate(weights, WHOLE)
    ]
    size = model.coordinates.size
    yield from together(plans, max(1, _MOST_NUMBERS // (2 * size + min(size, MOST_DENSE) ** 2 // 2)))
    return curve.choice()


def cross_validate(session: Session, model: Model, folds: int) -> Steps[Choice]:
    """The folds run side by side and share each sum, so all of them take about as many exchanges as one."""
    turns = Turns(session, model, _plan(model, folds), Choice, folds)
    yield from turns.begin()
    while turns.questions:
        yield from turns.answer()
    return turns.outcome
