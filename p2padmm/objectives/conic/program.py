"""A conic program, and the cones whose boundary is curved."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from p2padmm.base.arrays import Floats


class Cones(NamedTuple):
    """In the order of the rows: counts of rows, the cones' sizes, a count of cones, and the cones' exponents."""

    zero: int
    nonnegative: int
    second_order: tuple[int, ...] = ()
    semidefinite: tuple[int, ...] = ()
    exponential: int = 0
    power: tuple[float, ...] = ()


@dataclass(frozen=True)
class ConicProgram:
    """Minimise ½·xᵀ·quadratic·x + linearᵀx where levels − rows·x lies in the cones. The matrices are sparse."""

    quadratic: Any
    linear: Floats
    rows: Any
    levels: Floats
    cones: Cones


class Boundary(NamedTuple):
    """Each curved cone as height(s) ≤ 0. By row: its gradient, and its Hessian diag(diagonal) + sign·bend·bendᵀ."""

    height: Floats
    gradient: Floats
    diagonal: Floats
    bend: Floats


class Curved:
    """The second-order, exponential and power cones. `cone` numbers that of each of their rows."""

    def __init__(self, cones: Cones) -> None:
        sizes = np.array([*cones.second_order, *[3] * (cones.exponential + len(cones.power))], np.intp)
        self.count, self.cone = len(sizes), np.repeat(np.arange(len(sizes)), sizes)
        self.first = np.cumsum(sizes) - sizes
        self.round = np.arange(self.count) < len(cones.second_order)
        self.sign = np.where(self.round, -1.0, 1.0)
        self._ends = np.cumsum([sum(cones.second_order), 3 * cones.exponential])
        self._powers = np.array(cones.power)

    def total(self, values: Floats) -> Floats:
        return np.bincount(self.cone, values, self.count).astype(np.float64, copy=False)

    def boundary(self, s: Floats) -> Boundary:
        """NaN where a cone's height has no derivative."""
        second_order, exponential, power = np.split(s, self._ends)
        parts = (
            self._second_order(second_order),
            _exponential(*exponential.reshape(-1, 3).T),
            _power(self._powers, *power.reshape(-1, 3).T),
        )
        return Boundary(*map(np.concatenate, zip(*parts, strict=True)))

    def _second_order(self, s: Floats) -> Boundary:
        """‖rest‖ − first."""
        cone, first, rest = self.cone[: len(s)], self.first[self.round], s.copy()
        rest[first] = 0.0
        lengths = np.sqrt(np.bincount(cone, rest * rest, len(first)))
        gradient, diagonal = rest / lengths[cone], 1 / lengths[cone]
        bend = gradient * np.sqrt(diagonal)
        gradient[first], diagonal[first] = -1.0, 0.0
        return Boundary(lengths - s[first], gradient, diagonal, bend)


def _by_row(*columns: Floats) -> Floats:
    return np.column_stack(columns).ravel()


def _exponential(a: Floats, b: Floats, c: Floats) -> Boundary:
    """a − b·log(c/b)."""
    ratio, zero = np.log(c) - np.log(b), np.zeros(len(a))
    bend = _by_row(zero, 1 / np.sqrt(b), -np.sqrt(b) / c)
    return Boundary(a - b * ratio, _by_row(zero + 1, 1 - ratio, -b / c), np.zeros(3 * len(a)), bend)


def _power(power: Floats, a: Floats, b: Floats, c: Floats) -> Boundary:
    """|c| − a^power·b^(1 − power)."""
    mean = a**power * b ** (1 - power)
    gradient, bend = (
        _by_row(-power * mean / a, (power - 1) * mean / b, np.sign(c)),
        np.sqrt(power * (1 - power) * mean),
    )
    return Boundary(np.abs(c) - mean, gradient, np.zeros(3 * len(a)), _by_row(bend / a, -bend / b, 0 * c))
