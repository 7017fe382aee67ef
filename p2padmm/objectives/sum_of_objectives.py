"""The pooled problem where each site gives an objective of its own: their sum."""

import math
from collections.abc import Sequence

import numpy as np

from p2padmm.base.arrays import Floats
from p2padmm.base.errors import Stop
from p2padmm.base.text import listing
from p2padmm.design.coordinates import Coordinates
from p2padmm.models.local import Regulariser, Smooth
from p2padmm.models.model import Model, Offer, Solution
from p2padmm.models.split import Split, Splittable
from p2padmm.objectives.own_function import OwnFunction, OwnVariable
from p2padmm.results.result import Result
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps


class _FromStart(Coordinates):
    """The user's own, but that inner 0 is their `centre`."""

    def to_user(self, x: Floats) -> Floats:
        return x + self.centre

    def to_inner(self, coefficients: Floats) -> Floats:
        return coefficients - self.centre


class _Named(Coordinates):
    """A site that shares only prices has no coefficient at all."""

    def __post_init__(self) -> None:
        pass


class SmoothSum(Model):
    """Every site has a gradient, and all have the same coefficients."""

    convex = False
    offers = Offer.HESSIAN | Offer.SUM

    def __init__(
        self, names: tuple[str, ...], start: Floats, local: Smooth, metric: Floats, exact: bool
    ) -> None:
        self.coordinates = (
            _FromStart(names, start, np.ones(len(names))) if start.any() else Coordinates.plain(names)
        )
        self.local, self.metric, self.exact_hessian, self.start = local, metric, exact, start
        self.regulariser, self.guess = Regulariser.of(self.coordinates), np.zeros(len(names))

    def singular(self, columns: list[int]) -> Stop:
        names = listing([self.coordinates.names[j] for j in columns], most=12)
        return Stop(
            "singular",
            f"The summed objective is flat, or not convex, along {names}, so it has no single minimum. "
            "Add a term that pins them down.",
        )

    def stall_remedy(self, weak: list[int]) -> str:
        return "Check that the objective is smooth and has a minimum, or raise --tolerance."

    def infer(self, session: Session, solution: Solution, result: Result) -> Steps[None]:
        result.objective = solution.objective
        yield from ()


class ProximalSum(Splittable):
    """`variables` are the first of the split's: those that this site's result names."""

    offers = Offer.PROX | Offer.SUM

    def __init__(self, own: OwnFunction, variables: Sequence[OwnVariable], split: Split) -> None:
        self._own, self._variables, self._split = own, variables, split
        self.coordinates = _Named.plain(tuple(name for name, kind in variables if kind == "coefficient"))

    def split(self, plain: bool) -> Split:
        return self._split

    def infer(self, session: Session, solution: Solution, result: Result) -> Steps[None]:
        agreed, own = np.split(solution.point, 2)
        result.prices = {
            name: max(price, 0.0) if kind == "limit" else price
            for (name, kind), price in zip(self._variables, agreed.tolist(), strict=False)
            if kind != "coefficient"
        }
        if private := self._own.private():
            result.local = {session.name: private}
        total = (yield from session.total({"value": self._own.value(own[self._split.named])}))["value"]
        result.objective = total if math.isfinite(total) and solution.status == "converged" else None
