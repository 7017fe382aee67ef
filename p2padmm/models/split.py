"""A problem as proximal ADMM sees it from one site: its terms, its variables, and whom it shares each with."""

from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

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
    That takes `hops` exchanges.
    """

    links: list[Integers]
    source: Integers
    hops: int


class Bound(NamedTuple):
    """The objective at `point`, and a duality gap: how far above its minimum that can be, relatively."""

    point: Floats
    objective: float
    gap: float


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
