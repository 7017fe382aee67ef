"""One site's own objective, opened for a fit: the variables that it names, and the terms that solvers see."""

from abc import ABC, abstractmethod
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from p2padmm.base.arrays import Floats, Integers
from p2padmm.base.errors import BadInput
from p2padmm.models.local import Proximal, Smooth
from p2padmm.models.routes import Kind, key_of
from p2padmm.objectives.objective import Function, Objective, OwnProx, names_of, start_of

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


class Opener(ABC):
    """A `prox` that knows more of its problem than a function could. Each fit opens it afresh."""

    @abstractmethod
    def open(self) -> OwnFunction: ...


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
            self._valued, self.warnings = (
                False,
                (
                    "its gradient does not belong to the function that its prox minimises, and only prox is used. "
                    "If that is the prox of a further term, give it as nonsmooth.",
                ),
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
