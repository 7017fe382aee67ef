"""One site's function f_i, as a solver sees it, in inner coordinates."""

from abc import ABC, abstractmethod

import numpy as np
from msgspec import Struct

from p2padmm.base.arrays import Floats, Precise
from p2padmm.design.coordinates import Coordinates

# The part of the slack curvature that keeps a Newton step finite where the true Hessian is flat.
LEAST_SLACK = 1e-7


class Expansion(Struct, frozen=True):
    """f_i around a point. `hessian` is None where it never changes. See `Family.slack`.

    Near the optimum the sites' gradients cancel, so they keep all the digits that they have.
    """

    value: float
    gradient: Precise
    hessian: Floats | None = None
    slack: Floats | None = None


class Smooth(ABC):
    """A function with a gradient and a Hessian. It leaves the regulariser out."""

    # Whether a local solve is sure to be over in a moment.
    quick: bool = False
    # Whether it is so slow to evaluate that a local solve should make do with its quadratic model.
    costly: bool = False
    # Whether local solves that keep failing are the user's mistake, and so end the run.
    fallible: bool = False
    # How many have stopped short of converging.
    failed_solves = 0

    @abstractmethod
    def value(self, x: Floats) -> float: ...

    @abstractmethod
    def gradient(self, x: Floats) -> Floats: ...

    @abstractmethod
    def hessian(self, x: Floats) -> Floats:
        """The curvature that a local Newton step should use."""

    @abstractmethod
    def first_metric(self) -> Floats:
        """This site's part of `Model.metric`."""

    def expand(self, x: Floats, careful: bool) -> Expansion:
        """The figures that a check adds up. `careful` asks for the last digits, even where they are slow to get."""
        return Expansion(self.value(x), Precise.of(self.gradient(x)), self.hessian(x))

    def escape(self, direction: Floats) -> tuple[float, float]:
        """How far the rows gain for ever along a direction, and how far they end up losing."""
        return 0.0, 1.0

    def curvature_bounds(self) -> tuple[Floats, Floats] | None:
        """Matrices between which the Hessian lies everywhere, if they are known."""
        return None


class Quadratic(Smooth):
    """The function with this value and slope at `point`, and this Hessian everywhere."""

    def __init__(self, point: Floats, slope: Floats, hessian: Floats, value: float = 0.0) -> None:
        self.quick = len(point) <= 300
        self._point, self._slope, self._hessian, self._value = point, slope, hessian, value

    def value(self, x: Floats) -> float:
        move = x - self._point
        return self._value + float(move @ (self._slope + self._hessian @ move / 2))

    def gradient(self, x: Floats) -> Floats:
        return self._slope + self._hessian @ (x - self._point)

    def hessian(self, x: Floats) -> Floats:
        return self._hessian

    def first_metric(self) -> Floats:
        return self._hessian


class Proximal(ABC):
    """A site that solves its own subproblems, and shows nothing else of its function."""

    # Whether a solve is sure to be over in a moment.
    quick = False
    # Whether its weights must all be the same.
    isotropic = False

    @abstractmethod
    def prox(self, centre: Floats, weights: Floats, near: Floats) -> Floats:
        """argmin f_i(x) + ½·Σ weights·(x − centre)², which is likely to be `near` that point."""


class Regulariser(Struct, frozen=True):
    """Σ l1_j·|x_j| + ½·Σ l2_j·x_j²."""

    l1: Floats
    l2: Floats

    @classmethod
    def of(cls, coordinates: Coordinates, l1: float = 0.0, l2: float = 0.0) -> "Regulariser":
        """l1·‖w‖₁ + (l2/2)·‖w‖² in the user's units, which leaves intercepts alone."""
        reach = coordinates.penalised
        return cls(l1 * reach, l2 * reach * reach)

    def __mul__(self, part: float) -> "Regulariser":
        return Regulariser(part * self.l1, part * self.l2)

    @property
    def sparse(self) -> bool:
        return bool(self.l1.any())

    def value(self, x: Floats) -> float:
        return float(self.l1 @ np.abs(x) + self.l2 @ (x * x) / 2)
