"""An objective of the user's own, and the checks on all that its code returns."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from p2padmm.base.arrays import Floats, Integers, Precise
from p2padmm.base.errors import BadInput
from p2padmm.base.linalg import norm
from p2padmm.base.text import counted, fold
from p2padmm.design.terms import refuse_width
from p2padmm.models.local import Expansion, Proximal, Smooth
from p2padmm.models.routes import Kind, key_of

# Beyond this a start would pass for an iterate that has diverged.
_FARTHEST_START = 1e50
# A prox that moves a point by more than this part of its length, given the gradient there, is another function's.
_CONTRADICTION = 1e-4


@dataclass(frozen=True)
class Objective:
    """One site's convex function of the shared vector x. The network minimises the sum.

    `coefficients` names the entries of x, or counts them. Give `value` and `gradient`, and `hessian`
    if you have it. Or give `prox(v, rho)`, which returns argmin f(x) + (rho/2)·‖x − v‖²: that is how
    constraints and kinks come in. `nonsmooth(v, rho)` is the prox of a term that `value` leaves out.
    The rounds begin at `start`, or at 0. With `partial`, other sites may have other coefficients.
    """

    coefficients: int | Sequence[str]
    value: Callable[[Floats], float] | None = None
    gradient: Callable[[Floats], ArrayLike] | None = None
    hessian: Callable[[Floats], ArrayLike] | None = None
    prox: Callable[[Floats, float], ArrayLike] | None = None
    _: KW_ONLY
    nonsmooth: Callable[[Floats, float], ArrayLike] | None = None
    start: ArrayLike | None = None
    partial: bool = False


def guarded(what: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call the user's code. The text of its exception stays at this site."""
    try:
        return function(*arguments)
    except (Exception, SystemExit) as error:
        failure = f"{what} raised {type(error).__name__}"
        raise BadInput(f"{failure}: {error}. Mend that code.", public=f"{failure}.") from None


def names_of(objective: Objective) -> list[str]:
    """Its coefficients' names, once its parts are known to fit together."""
    if objective.prox and objective.nonsmooth:
        raise BadInput(
            "An Objective's prox is that of its whole function, so nonsmooth cannot be added to it. "
            "Give value and gradient with nonsmooth, or prox alone."
        )
    if not objective.prox and not (objective.value and objective.gradient):
        raise BadInput("An Objective needs both value and gradient, or else prox. Add what is missing.")
    given = objective.coefficients
    if isinstance(given, int | np.integer):
        refuse_width(int(given))
        given = [f"x{j + 1}" for j in range(given)]
    names = (
        [str(name) for name in given] if isinstance(given, Iterable) and not isinstance(given, str) else []
    )
    if not names or len(set(map(fold, names))) < len(names):
        raise BadInput("An Objective's coefficients must be a count above 0, or names that all differ.")
    if not (objective.partial and objective.prox):
        refuse_width(len(names))
    return names


def start_of(objective: Objective, size: int) -> Floats:
    if objective.start is None:
        return np.zeros(size)
    start: Floats = guarded("The objective's start, read as numbers,", np.array, objective.start, np.float64)
    if start.size != size or not np.abs(start).max(initial=0.0) < _FARTHEST_START:
        raise BadInput(
            f"An Objective's start must be {counted(size, 'finite number')}, one for each coefficient."
        )
    return start.ravel()


class Function(Smooth):
    """An objective in the agreed order of coefficients, with everything that it returns checked.

    Its inner x = 0 is the user's `origin`.
    """

    fallible = True

    def __init__(self, objective: Objective, size: int) -> None:
        self._objective = objective
        self.order, self.origin = np.arange(size), np.zeros(size)
        self._widths = np.full(size, 1e-5)
        self._first: Floats | None = None
        # Whether a Hessian has shown negative curvature.
        self.concave = False

    def has(self, part: str) -> bool:
        return bool(getattr(self._objective, part))

    def _call(self, name: str, shape: tuple[int, ...], x: Floats, *more: float) -> Floats:
        own = np.empty_like(x)
        own[self.order] = x + self.origin
        what = f"The objective's {name}"
        returned = guarded(what, getattr(self._objective, name), own, *more)
        answer: Floats = guarded(f"{what}, read as numbers,", np.array, returned, np.float64)
        if answer.size != math.prod(shape) or (answer.ndim > 1 and answer.shape != shape):
            raise BadInput(f"{what} returned shape {answer.shape}, but {shape} is needed. Mend that code.")
        if shape and not np.isfinite(answer).all():
            raise BadInput(
                f"{what} returned a NaN or an infinity, so the local solve failed. Mend that code."
            )
        return answer.reshape(shape)

    def value(self, x: Floats) -> float:
        value = float(self._call("value", (), x))
        return value if np.isfinite(value) else np.inf

    def gradient(self, x: Floats) -> Floats:
        return self._call("gradient", x.shape, x)[self.order]

    def hessian(self, x: Floats) -> Floats:
        if self._objective.hessian:
            matrix = self._call("hessian", (len(x), len(x)), x)[np.ix_(self.order, self.order)]
        else:
            matrix = self._differenced(x)
        matrix = (matrix + matrix.T) / 2
        self.concave = self.concave or _has_negative_curvature(matrix)
        return matrix

    def _differenced(self, x: Floats) -> Floats:
        """Central differences of the gradient, each over 1e-4 of the distance in which the value doubles.

        That distance, √(|value|/curvature), needs the curvature, so each width is corrected until it fits within a
        factor of 30. It is never under 1e-7 of the coefficient, where rounding in x would lead.
        """
        matrix, size = np.empty((len(x), len(x))), abs(self.value(x)) or 1.0
        least = 1e-7 * np.abs(x + self.origin)
        for j, unit in enumerate(np.eye(len(x))):
            for _ in range(6):
                width = max(self._widths[j], least[j])
                matrix[j] = (self.gradient(x + width * unit) - self.gradient(x - width * unit)) / (2 * width)
                fitting = 1e-4 * np.sqrt(size / matrix[j, j]) if matrix[j, j] > 0 else width
                self._widths[j] = np.clip(fitting, width / 1e3, width * 1e3)
                if width / 30 < fitting < width * 30 or self._widths[j] < least[j]:
                    break
        return matrix

    def expand(self, x: Floats, careful: bool) -> Expansion:
        if self.value(x) == np.inf:  # Outside its domain, where it need have no derivatives.
            return Expansion(np.inf, Precise.of(np.zeros_like(x)), np.zeros((len(x), len(x))))
        return super().expand(x, careful)

    def require_finite(self, x: Floats) -> None:
        if self.value(x) == np.inf:
            where = "at the start" if (x + self.origin).any() else "at x = 0, where the rounds start"
            raise BadInput(
                f"The objective's value is not finite {where}. Give every site a start in its domain."
            )

    def first_metric(self) -> Floats:
        """The Hessian where inner 0 was at the first call."""
        if self._first is None:
            self.require_finite(zero := np.zeros(len(self.order)))
            self._first = self.hessian(zero)
        return self._first[np.ix_(self.order, self.order)]

    def prox(self, name: str, centre: Floats, rho: float) -> Floats:
        return self._call(name, centre.shape, centre, rho)[self.order] - self.origin

    def contradicts_prox(self, near: Floats) -> bool:
        """Whether the gradient is no subgradient of the function that `prox` belongs to, at a point in its domain."""
        try:
            x = self.prox("prox", near + np.cos(np.arange(1, len(near) + 1) ** 2), 1.0)
            slope = self.gradient(x)
            rho = norm(slope) / (norm(x) or 1.0) or 1.0
            moved = norm(self.prox("prox", x + slope / rho, rho) - x)
        except BadInput:  # At a kink or the domain's edge there need be no gradient.
            return False
        return moved > _CONTRADICTION * (norm(x) or 1.0)


def _has_negative_curvature(hessian: Floats) -> bool:
    """Beyond the error of differences, which is under 1e-4 of the diagonal, and beyond rounding in the largest entry."""
    diagonal = np.abs(hessian.diagonal())
    margin = 1e-4 * diagonal + 1e-9 * np.abs(hessian).max() + 1e-300
    try:
        np.linalg.cholesky(hessian + np.diag(margin))
    except np.linalg.LinAlgError:
        return True
    return False


class OwnProx(Proximal):
    """The user's `prox` or `nonsmooth`."""

    isotropic = True

    def __init__(self, function: Function, name: str) -> None:
        self.function, self._name = function, name

    def prox(self, centre: Floats, weights: Floats, near: Floats) -> Floats:
        return self.function.prox(self._name, centre, float(weights[0]))


# An objective as it is opened for a fit: the variables that it names, and the terms that solvers see.

# What a site can tell of its function, from least to most. A "problem" has a prox that takes any weights.
Shows: TypeAlias = Literal["prox", "problem", "gradient", "hessian"]


class OwnVariable(NamedTuple):
    name: str
    kind: Kind = "coefficient"

    @property
    def key(self) -> bytes:
        return key_of(self.name, self.kind)


class OwnFunction(ABC):
    """The `terms` take the `variables` in their order here. `start` is None unless the user gave one."""

    variables: list[OwnVariable]
    terms: list[Smooth | Proximal]
    shows: Shows
    start: Floats | None = None
    partial = True
    warnings: tuple[str, ...] = ()

    @abstractmethod
    def value(self, x: Floats) -> float:
        """At the x that its prox last gave. NaN if it is unknown."""

    def private(self) -> dict[str, Any]:
        """The variables that are never sent, as the last prox left them."""
        return {}

    def update(self, prox: object, /) -> bool:
        """Become the function of this `prox`, if that keeps work already done. Say whether it has."""
        return False

    def doubts(self) -> list[str]:
        """Warnings of what the solve has shown."""
        return []


class Opener(ABC):
    """A `prox` that knows more of its problem than a function could. Each fit opens it afresh."""

    @abstractmethod
    def open(self) -> OwnFunction: ...

    def current(self) -> Any:
        """The `prox` for the values that the problem's parameters have now."""
        return self


class Callables(OwnFunction):
    """An objective that is given as Python functions."""

    def __init__(self, objective: Objective) -> None:
        self.variables = [OwnVariable(name) for name in names_of(objective)]
        self.function = function = Function(objective, len(self.variables))
        start = start_of(objective, len(self.variables))
        self.start, self.partial = None if objective.start is None else start, bool(objective.partial)
        self._valued = bool(objective.value) and not objective.nonsmooth
        if objective.prox:
            self.shows, self.terms = "prox", [OwnProx(function, "prox")]
        elif objective.nonsmooth:
            self.shows, self.terms = "prox", [function, OwnProx(function, "nonsmooth")]
        else:
            self.shows, self.terms = "hessian" if objective.hessian else "gradient", [function]
        if not objective.prox:
            function.require_finite(start)
        elif objective.gradient and function.contradicts_prox(start):
            self._valued = False
            self.warnings = (
                "its gradient does not belong to the function that its prox minimises, and only prox is used. "
                "If that is the prox of a further term, give it as nonsmooth.",
            )

    def first_metric(self) -> Floats:
        """The Hessian at the site's own start."""
        zero = self.function.origin
        self.function.origin = zero if self.start is None else self.start
        metric = self.function.first_metric()
        self.function.origin = zero
        return metric

    def reordered(self, order: Integers, origin: Floats) -> Function:
        """For solvers that need a Hessian, which take all sites' coefficients in one order, from one origin."""
        self.function.order, self.function.origin = order, origin
        self.function.require_finite(np.zeros(len(order)))
        return self.function

    def value(self, x: Floats) -> float:
        return self.function.value(x) if self._valued else np.nan

    def doubts(self) -> list[str]:
        if not self.function.concave:
            return []
        return [
            "its function has negative curvature at a point that was tried, so it is not convex, and the result may "
            "be only a local minimum. Try other starts."
        ]


def opened(made: object) -> OwnFunction:
    if not isinstance(made, Objective):
        raise BadInput(f"The factory returned a {type(made).__name__}. It must return a p2padmm.Objective.")
    if not isinstance(made.prox, Opener):
        return Callables(made)
    own = made.prox.open()
    if made.start is not None:
        shared = sum(variable.kind == "coefficient" for variable in own.variables)
        own.start = np.pad(start_of(made, shared), (0, len(own.variables) - shared))
    return own
