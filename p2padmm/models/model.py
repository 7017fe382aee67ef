"""What a fit needs of a site before set-up, and what solvers see of the pooled problem after it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import Flag, auto
from typing import Any, NamedTuple

from msgspec import Struct, field

from p2padmm.base.arrays import Finite, Floats, nothing
from p2padmm.base.errors import PeerFault, Status, Stop
from p2padmm.base.limits import MAX_COVARIANCE
from p2padmm.base.linalg import inverse
from p2padmm.design.coordinates import Coordinates
from p2padmm.models.local import Proximal, Regulariser, Smooth
from p2padmm.models.row_loss import RowLoss
from p2padmm.models.summary import Summary, packed
from p2padmm.results.estimates import Estimates
from p2padmm.results.result import Result
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.session.sums import Sums


class Offer(Flag):
    """What a model can give a solver."""

    # A gradient and a Hessian, at every site.
    HESSIAN = auto()
    # The minimum of each site's function plus a quadratic.
    PROX = auto()
    # The pooled function is the sum of the sites' own.
    SUM = auto()
    # A gradient, and the Hessian on some columns or times a vector.
    OPERATOR = auto()


class Solution(Struct, kw_only=True):
    """How a solver ended, with the same bits at every agent.

    `coefficients` are in the user's units, and `point` is the same in inner coordinates. `loss` is Σ f_i there,
    and `objective` adds the regulariser. `summary` is the model's own. `checked` says that a true Hessian
    stands behind the `error`. `best_point` is nearer the optimum than the coefficients, if such a point is known, and
    `rate` is ρ̄_k against the better of the two. `violation` bounds how far the constraints between sites are broken.

    Any solver can start from one. `memory` is what this site alone keeps for that, such as its multipliers and
    penalties. It is set after the last message, and never travels.
    """

    status: Status
    message: str
    coefficients: Floats
    point: Floats = field(default_factory=nothing)
    error: Finite | None = None
    checked: bool = False
    loss: Finite | None = None
    objective: Finite | None = None
    violation: Finite | None = None
    summary: Summary | None = None
    best_point: Floats = field(default_factory=nothing)
    rate: Finite | None = None
    penalty: Finite | None = None
    rate_bound: Finite | None = None
    warnings: list[str] = field(default_factory=list)
    memory: Any = None
    # Of a `budget`, which never travels either: the distance from the neighbours' iterates, and the private variables.
    residual: Finite | None = None
    private: Any = None

    def as_result(self, names: Sequence[str]) -> Result:
        if len(names) != len(self.coefficients) or len(self.best_point) not in (0, len(names)):
            raise PeerFault("a solution of the wrong shape")
        result = Result(
            status=self.status,
            message=self.message,
            findings=[Estimates(dict(zip(names, self.coefficients.tolist(), strict=True)))],
            error_estimate=self.error,
            error_checked=self.checked,
            rate=self.rate,
            residual=self.residual,
            penalty=self.penalty,
            rate_bound=self.rate_bound,
            warnings=list(self.warnings),
        )
        result.part(Estimates).best_point = self.best_point.tolist()
        if self.summary:
            self.summary.add_to(result)
        return result


class Model(ABC):
    """The problem Σ f_i(x) + regulariser(x) at one agent, in inner coordinates, where the rounds start from 0."""

    coordinates: Coordinates
    offers: Offer
    local: Smooth | Proximal
    regulariser: Regulariser
    # The part of the regulariser that is this site's, where each carries some.
    share: float = 0.0
    # The pooled Hessian near 0, or a stand-in for it. A check that adds up no Hessian takes this one.
    metric: Floats
    # What makes the metric definite, on its diagonal, where L1 alone fixes the optimum.
    ridge: float = 0.0
    # Where the user would have the rounds begin, in the user's units.
    start: Floats | None = None
    # A first Newton step from 0, as far as set-up's sums tell it.
    guess: Floats
    # The size of a move that matters. None: the distance over which the objective changes by its own size.
    unit: float | None = None
    # Whether the function is known to be convex, whether its Hessian is the true one, and whether it can fall for ever.
    convex = True
    exact_hessian = True
    may_run_off = False
    # Where the optimum need not be unique, what to say when it is not. Elsewhere that is `singular`.
    tie_warning: str | None = None

    @property
    def smooth(self) -> Smooth:
        """`local`, for a solver that needs a Hessian."""
        if not isinstance(self.local, Smooth):
            raise PeerFault("a model that needs gradients, which this site does not have")
        return self.local

    def row_loss(self) -> RowLoss:
        """`local` by its rows, for a model that offers an operator or has folds."""
        if not isinstance(self.local, RowLoss):
            raise PeerFault("a question about rows, which this model does not hold")
        return self.local

    @abstractmethod
    def singular(self, columns: list[int]) -> Stop:
        """The ending for a Hessian that cannot fix these coefficients."""

    @abstractmethod
    def stall_remedy(self, weak: list[int]) -> str:
        """What to do about a fit that stopped gaining. The `weak` columns, if any, are nearly collinear."""

    def running_off(self, direction: Floats) -> Stop:
        """The ending for a function that falls for ever along this direction."""
        return Stop("no_optimum", "No finite optimum exists: the objective is unbounded.")

    def approach(self, session: Session, point: Floats, direction: Floats | None) -> Steps[None]:
        """Add up what `local` needs of the other sites to expand at this point, and to `escape` this way."""
        yield from ()

    def figures(self, point: Floats) -> Sums:
        """This site's part of what `summarise` needs. It rides on every check, and so costs no exchange."""
        return {}

    def summarise(self, loss: float, sums: Sums, hessian: Floats) -> Summary:
        """From the totals of the check that found the optimum. One agent does this for all."""
        if not self.exact_hessian or len(hessian) > MAX_COVARIANCE:
            return Summary()
        return Summary(covariance=packed(self.coordinates.user_covariance(inverse(hessian))))

    def infer(self, session: Session, solution: Solution, result: Result) -> Steps[None]:
        """Add to the result what this kind of model knows beside its coefficients."""
        yield from ()


class Preview(NamedTuple):
    """What `p2padmm check` says of a site: its data in a line, its warnings, and what set-up will send.

    `event_times` says that the fit shows the other sites when each event happened.
    """

    summary: str
    warnings: list[str]
    reveals: list[str]
    offers: Offer
    event_times: bool = False
