"""The design's coordinates, once for each class."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from p2padmm.base.arrays import Floats
from p2padmm.design.coordinates import Coordinates


class ByClass(Coordinates, kw_only=True, dict=True):
    """One class's coefficients follow another's. Each class has its own entry of `shifts`."""

    each: Coordinates
    shifts: Floats

    @classmethod
    def of(cls, names: tuple[str, ...], each: Coordinates, shifts: Floats) -> "ByClass":
        return cls(
            names,
            np.tile(each.centre, len(shifts)),
            np.tile(each.scale, len(shifts)),
            each=each,
            shifts=shifts,
        )

    def _for_each(self, change: Callable[[Floats], Floats], vector: Floats) -> Floats:
        return np.concatenate([change(part) for part in vector.reshape(len(self.shifts), -1)])

    @cached_property
    def _origin(self) -> Floats:
        return np.outer(self.shifts, np.arange(self.each.size) < self.each.intercepts).ravel()

    @property
    def intercept_columns(self) -> list[int]:
        return [
            start + j for start in range(0, self.size, self.each.size) for j in self.each.intercept_columns
        ]

    @cached_property
    def to_user_matrix(self) -> Floats:
        return np.asarray(np.kron(np.eye(len(self.shifts)), self.each.to_user_matrix), np.float64)

    @property
    def to_inner_matrix(self) -> Floats:
        return np.asarray(np.kron(np.eye(len(self.shifts)), self.each.to_inner_matrix), np.float64)

    def user_move(self, move: Floats) -> Floats:
        return self._for_each(self.each.user_move, move)

    def to_user(self, x: Floats) -> Floats:
        return self.user_move(x) + self._origin

    def to_inner(self, coefficients: Floats) -> Floats:
        return self._for_each(self.each.to_inner, coefficients - self._origin)

    def user_gradient(self, gradient: Floats) -> Floats:
        return self._for_each(self.each.user_gradient, gradient)
