"""A wide model's set-up sums: two for each column, and no product of one column with another."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from msgspec import Struct

from p2padmm.base.arrays import Count, Finite, Floats, Integers
from p2padmm.base.compact import SparseVector, columns_in, packed_columns
from p2padmm.base.errors import BadInput, PeerFault
from p2padmm.data.spool import Spool
from p2padmm.design.coordinates import Coordinates
from p2padmm.design.moments import Moments
from p2padmm.families.family import Family, Target
from p2padmm.models.row_loss import Rows, column_squares
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.session.sums import LARGEST, Bounded, Sums

# A variance under this part of the mean square may be rounding alone.
_NO_VARIANCE = 1e-12
# A masked sum under this part of its bound has fewer digits than a float.
_FAINT = 2.0**-50
_EXPONENT = np.dtype("<i2")


class _WideCoordinates(Coordinates, dict=True):
    def user_covariance(self, covariance: Floats) -> Floats:
        """With no product of two large matrices."""
        half = np.apply_along_axis(self.user_move, 1, covariance)
        return np.apply_along_axis(self.user_move, 0, half)


class Scales(Struct, kw_only=True):
    """`exponents` are those of the columns' scales. `Coordinates` and `Design` describe the rest."""

    exponents: bytes
    centre: SparseVector
    shift: Finite
    curvature: Finite
    unit: Finite
    weight: Finite
    target_mean: Finite
    rows: Count

    def coordinates(self, names: tuple[str, ...], intercepts: int) -> Coordinates:
        if len(self.exponents) != len(names) * _EXPONENT.itemsize or min(self.weight, self.curvature) <= 0:
            raise PeerFault("scales of the wrong shape")
        scale = np.ldexp(1.0, np.frombuffer(self.exponents, _EXPONENT).clip(-1000, 1000))
        return _WideCoordinates(names, self.centre.whole(len(names)), scale, intercepts, self.shift)


def _column_sums(parts: Iterable[Rows], columns: Integers | None = None) -> Sums:
    """Under masks, the total of all squares bounds each column's."""
    sums: Any = 0.0
    squares: Any = 0.0
    weight = 0.0
    for rows in parts:
        design, weights = rows.design if columns is None else rows.design[:, columns], rows.weights
        sums, squares = sums + design.T @ weights, squares + column_squares(design, weights)
        weight += weights.sum()
    pilot = np.array([squares.sum(), weight])
    return {
        "sums": Bounded(sums, lambda total: np.sqrt(total[0]) * np.sqrt(total[1]), pilot),
        "squares": Bounded(squares, lambda total: total[0], pilot),
    }


def agree_on_scales(
    session: Session, rows: Spool[Rows], size: int, target: Moments, choose: Callable[[Sums], Scales]
) -> Steps[Scales]:
    """Under masks, columns that are faint beside the others lose their digits, and are summed again alone."""
    columns, pooled = np.arange(size), dict[str, Any]()

    def take(total: Sums) -> tuple[Scales, bytes | None]:
        if not pooled:
            pooled.update(total, sums=np.zeros(size), squares=np.zeros(size))
        pooled["sums"][columns], pooled["squares"][columns] = total["sums"], total["squares"]
        faint = total["squares"] < _FAINT * total["squares"].sum() * session.masked
        return choose(pooled), packed_columns(columns[faint], size)

    own = _column_sums(rows) | {"target": target.products()}
    while True:
        scales, packed = yield from session.decide(own, take, tuple[Scales, bytes | None])
        if (faint := columns_in(packed, size)) is None or not 0 < len(faint) < len(columns):
            return scales
        columns, own = faint, _column_sums(rows, faint)
        if not (yield from session.total({"squares": own["squares"].values.sum()}))["squares"]:
            return scales


def scales_of(total: Sums, names: tuple[str, ...], intercepts: int, family: Family, sites: int) -> Scales:
    target = Moments.from_products(total["target"], sites)
    squares: Floats = total["squares"] / target.weight
    if not squares.max() < LARGEST:
        raise BadInput("The values of some columns are too large to compute with. Rescale them.")
    mean = total["sums"] / target.weight
    variance = squares - mean * mean
    variance[variance <= _NO_VARIANCE * squares] = 0.0
    terms = {name[6:]: value / target.weight for name, value in total.items() if name.startswith("start ")}
    start = family.start(Target(float(target.mean[0]), float(target.variance[0]), terms), bool(intercepts))
    coordinates = Coordinates.standardising(names, mean, variance, intercepts, start.shift)
    return Scales(
        exponents=(np.frexp(coordinates.scale)[1] - 1).astype(_EXPONENT).tobytes(),
        centre=SparseVector.of(coordinates.centre),
        shift=start.shift,
        curvature=start.curvature,
        unit=start.unit,
        weight=target.weight,
        target_mean=float(target.mean[0]),
        rows=round(total["rows weighed"]),
    )
