"""Along one step: how far to go, and whether the loss falls for ever that way."""

import numpy as np

from p2padmm.base.arrays import Floats
from p2padmm.base.compact import SparseVector
from p2padmm.models.local import Regulariser
from p2padmm.models.model import Model
from p2padmm.session.sums import Sums
from p2padmm.solvers.wide.questions import PARTS, WHOLE, Escape, LineValues, Weights, denoised
from p2padmm.solvers.wide.steering import Plan, ask

_MOST_SEARCHES = 6
# Under separation each Newton step moves some predictors by about 1, and a coefficient by no less than this.
_RUNNING = 1e-3
# A direction along which the rows lose less than this part of what they gain proves separation.
_PROOF = 1e-13
# This much is enough once the curvature along it has fallen to the part `_FLAT` of a typical row's.
_LIKELY, _FLAT = 1e-4, 1e-10
# Along a direction that a probe found flat, the probe's own error leaves less curvature than this.
_VANISHED = 1e-4


def line_search(
    fold: int, regulariser: Regulariser, start: Floats, step: Floats, allowed: float
) -> Plan[float]:
    """The best part of the step, or 0 if none has a value that is `allowed`."""
    for search in range(_MOST_SEARCHES):
        longest = float(PARTS[-1] / 2) ** search
        losses = yield from ask(LineValues(fold, SparseVector.of(start), SparseVector.of(longest * step)))
        parts = longest * PARTS
        values = np.array([*losses.values()]) + [regulariser.value(start + part * step) for part in parts]
        if values[best := np.nan_to_num(values, nan=np.inf).argmin()] <= allowed:
            return float(parts[best])
    return 0.0


def refuse_escape(model: Model, fold: int, regulariser: Regulariser, step: Floats) -> Plan[None]:
    """Raise `no_optimum` if the step proves it. A penalised coefficient cannot run off."""
    direction = np.where(regulariser.l1 + regulariser.l2 > 0, 0.0, step)
    if np.abs(model.coordinates.user_move(direction) * model.coordinates.scale).max() < _RUNNING:
        return
    total, weights = yield [Escape(fold, SparseVector.of(direction)), Weights(fold)]
    flat = _curvature_left(model, total, weights) < _FLAT
    for (gained, lost), along in ((total["denoised"], denoised(direction)), (total["as it is"], direction)):
        if lost < (_LIKELY if flat else _PROOF) * gained:
            raise model.running_off(along)


def refuse_vanished(model: Model, direction: Floats) -> Plan[None]:
    """Raise `no_optimum` if this direction is flat because its rows have run far out, and not by collinearity."""
    direction = np.where(model.regulariser.l1 + model.regulariser.l2 > 0, 0.0, direction)
    for along in (direction, -direction) if direction.any() else ():
        total, weights = yield [Escape(WHOLE, SparseVector.of(along)), Weights(WHOLE)]
        gained, lost = total["as it is"]
        if lost < gained / 10 and _curvature_left(model, total, weights) < _VANISHED:
            raise model.running_off(along)


def _curvature_left(model: Model, total: Sums, weights: Sums) -> float:
    """As a part of a typical row's."""
    typical = model.row_parts().typical / weights["fitted"] * total["length"]
    return float(total["curvature"] / typical) if typical > 0 else 1.0
