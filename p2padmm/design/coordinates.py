"""The coefficients that all sites fit, and the inner coordinates that they compute in."""

from functools import cached_property

import numpy as np
from msgspec import Struct

from p2padmm.base.arrays import Count, Finite, Floats


class Coordinates(Struct, dict=True):
    """Inside, column j is (column − centre_j)/scale_j, and `shift` is added to every linear predictor.

    So x = 0 is the fit with no features. The first `intercepts` coefficients are intercepts. Scales are powers
    of two, which lose no digit.
    """

    names: tuple[str, ...]
    centre: Floats
    scale: Floats
    intercepts: Count = 0
    shift: Finite = 0.0

    def __post_init__(self) -> None:
        if not self.intercepts <= len(self.names) == len(self.centre) == len(self.scale) > 0:
            raise ValueError("coordinates of the wrong shape")
        if self.scale.min() <= 0:
            raise ValueError("a scale that is not positive")

    @classmethod
    def plain(cls, names: tuple[str, ...]) -> "Coordinates":
        """The user's own."""
        return cls(names, np.zeros(len(names)), np.ones(len(names)))

    @classmethod
    def standardising(
        cls, names: tuple[str, ...], mean: Floats, variance: Floats, intercepts: int, shift: float
    ) -> "Coordinates":
        """For columns with these pooled moments. Only an intercept can make up for centring."""
        spread = np.sqrt(variance) if intercepts else np.hypot(np.sqrt(variance), mean)
        spread[:intercepts] = 1.0
        scale = np.exp2(np.round(np.log2(np.where(spread > 0, spread, 1.0))))
        centre = np.zeros(len(names))
        if intercepts:
            # A centre with few digits can be subtracted from most values exactly.
            grain = scale / 16
            centre = np.where(spread > 0, np.round(mean / grain) * grain, mean)
            # A small mean does no harm, and may be one outlier's, which would push the other rows off centre.
            centre[np.abs(mean) <= spread] = centre[:intercepts] = 0.0
        return cls(names, centre, scale, intercepts, shift)

    @property
    def size(self) -> int:
        return len(self.names)

    @property
    def intercept_columns(self) -> list[int]:
        return list(range(self.intercepts))

    @property
    def penalised(self) -> Floats:
        """What a unit inside counts for in a penalty, which is in the user's units and leaves intercepts alone."""
        reach = 1 / self.scale
        reach[self.intercept_columns] = 0.0
        return reach

    @cached_property
    def to_user_matrix(self) -> Floats:
        """A, where a move d inside is the move A·d in the user's units."""
        matrix = np.diag(1 / self.scale)
        matrix[: self.intercepts] -= self.centre / self.scale
        return matrix

    @property
    def to_inner_matrix(self) -> Floats:
        """Its inverse."""
        matrix = np.diag(self.scale)
        matrix[: self.intercepts] += self.centre
        return matrix

    def user_move(self, move: Floats) -> Floats:
        moved = move / self.scale
        if self.intercepts:
            moved[: self.intercepts] -= self.centre.dot(moved)
        return moved

    def to_user(self, x: Floats) -> Floats:
        coefficients = self.user_move(x)
        if self.shift:
            coefficients[: self.intercepts] += self.shift
        return coefficients

    def to_user_exactly(self, x: Floats, step: Floats) -> Floats:
        """`to_user(x + step)`, keeping the digits of the step that an intercept's cancellation needs."""
        return self.to_user(x.astype(np.longdouble) + step).astype(np.float64) + 0.0  # type: ignore[arg-type]

    def to_inner(self, coefficients: Floats) -> Floats:
        x = coefficients * self.scale
        x[: self.intercepts] += self.centre.dot(coefficients) - self.shift
        return x

    def user_gradient(self, gradient: Floats) -> Floats:
        return gradient * self.scale + self.centre * float(gradient[: self.intercepts].sum())

    def user_hessian(self, hessian: Floats) -> Floats:
        to_inner = self.to_inner_matrix
        return to_inner.T @ hessian @ to_inner

    def user_covariance(self, covariance: Floats) -> Floats:
        return self.to_user_matrix @ covariance @ self.to_user_matrix.T
