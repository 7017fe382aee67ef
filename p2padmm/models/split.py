"""A problem as proximal ADMM sees it from one site: its terms, its variables, and whom it shares each with."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from p2padmm.base.arrays import Floats, Integers
from p2padmm.base.errors import Stop
from p2padmm.models.local import Proximal, Smooth
from p2padmm.models.model import Model
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps

# What a trace follows where the sites hold different variables: each one's residual, whose limit is 0.
RESIDUAL = ("relative residual",)


class Routes(NamedTuple):
    """Where variables travel, if not every one on every link.

    `links` has, for each neighbour, the variables that go there, in an order that both ends agree on. For a last
    common value, variable j is taken from neighbour number `source[j]`, or is this site's own if that is -1.
    That takes `hops` exchanges. `holders` counts the sites that hold each variable, if only to relay it.
    """

    links: list[Integers]
    source: Integers
    hops: int
    holders: Floats


class Bound(NamedTuple):
    """The objective at `point`, and a duality gap: how far above its minimum that can be, relatively."""

    point: Floats
    objective: float
    gap: float


class Corner(NamedTuple):
    """A kink on a line of centres: how far along it is, the prox's slopes there, and the site's own record of it."""

    length: float
    slope: Floats
    point: Any


class ProxPiece(ABC):
    """A prox around one centre, for as far as its active constraints stay the same.

    `slope` is the subgradient at its answer `x`, and `curvature` is the slope's derivative in the centre. Rounding in
    the slope is in proportion to two sizes: `terms`, of the site's own slopes that cancel in it, and `pinned`, of
    the forces by which constraints and curvature would answer a relative change of 1 in x.
    """

    x: Floats
    slope: Floats
    curvature: Floats
    terms: Floats
    pinned: Floats

    @abstractmethod
    def holds(self, step: Floats) -> bool:
        """Whether the same constraints are active once the centre has moved by this step."""

    @abstractmethod
    def corners(self, step: Floats) -> Iterator[Corner]:
        """The start, the kinks on the way, and the end at length 1, if it can be reached. Each costs a solve."""


class Piecewise(Proximal):
    """A prox whose problem is known, so that it has a derivative between its kinks."""

    @abstractmethod
    def piece(self, centre: Floats, weights: Floats, near: Corner | None) -> ProxPiece | None:
        """None if it cannot be solved exactly there. The solve starts from `near`, or else from the last one."""


class Split(Struct, frozen=True):
    """The site's function is the sum of its `terms`, which depend on the variables `named`. It only relays the rest.

    `priced` marks the variables that are prices. `keys` are numbers in [0, 1) that look random, and are the same
    for a variable wherever it is held. `isotropic` says that some site's prox takes one weight for all its variables.
    """

    terms: list[Smooth | Proximal]
    named: Integers
    start: Floats
    keys: Floats
    priced: NDArray[np.bool_]
    isotropic: bool
    routes: Routes | None = None
    # The coefficients, from the variables. Where the sites hold different ones, no observer is shown them.
    coefficients: Callable[[Floats], Floats] = lambda x: x
    observable: bool = True
    # For each variable, the next entry of its vector, or itself if it is the last that is held here.
    later: Integers | None = None
    # The variables that are never sent, as the last prox left them.
    private: Callable[[], dict[str, Any]] = dict
    # Whether every site's one term is `Piecewise`, and so is known to be convex.
    piecewise: bool = False
    # The site's function, at the variables that its prox last gave. NaN if it is unknown.
    value: Callable[[Floats], float] = lambda _: math.nan
    # Where the model can work out a duality gap: the `Bound` near this site's x, the last answer of its prox.
    bound: Callable[[Session, Floats], Steps[Bound]] | None = None


class Splittable(Model):
    """A model that offers `PROX`."""

    @abstractmethod
    def split(self, plain: bool) -> Split:
        """`plain` asks for the user's own coordinates, as Algorithm 1 does."""

    def singular(self, columns: list[int]) -> Stop:
        raise TypeError("only a Hessian can be singular")

    def stall_remedy(self, weak: list[int]) -> str:
        raise TypeError("only Newton steps can stall")
