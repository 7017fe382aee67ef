"""What a family says of itself, and the kinds of family that the models know."""

import copy
import math
from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from p2padmm.base.arrays import Floats
from p2padmm.base.errors import Stop

# From here on, two terms of Stirling's series are more exact than a difference of logarithms.
_STIRLING = 200
_WIDE_MODELS = {
    "glm.Regression": "WideRegression",
    "glm.ShapedRegression": "WideShapedRegression",
}


class Target(NamedTuple):
    """The pooled target: its weighted mean and variance, and the weighted means of `Family.start_terms`."""

    mean: float
    variance: float
    terms: dict[str, float]


class Start(NamedTuple):
    """The linear predictor of the fit with no features, and a typical row's curvature there.

    `unit` is the size of a change in the predictor that matters. `pull` is how steeply a row's loss falls for
    each unit by which its target exceeds the mean.
    """

    shift: float
    curvature: float
    unit: float = 1.0
    pull: float = 1.0


class Totals(NamedTuple):
    """Over all sites: the loss, `RowFamily.constant`, the rows of weight above 0, and their weight."""

    loss: float
    constant: float
    rows: int
    weight: float


class Family(ABC):
    """A kind of regression: what it takes, where its fit starts, and how its result is read."""

    # The class that fits it, in the package `models`.
    model = "glm.Regression"
    # The model's options that the constructor takes, by name. They are refused under any other loss.
    takes: ClassVar[tuple[str, ...]] = ()
    # The model's options that mean nothing under it, each with the reason.
    refuses: ClassVar[dict[str, str]] = {}
    # The further columns that it may have beside weights and clusters: trials, time, entry or strata.
    takes_roles: ClassVar[tuple[str, ...]] = ()
    needs_roles: ClassVar[tuple[str, ...]] = ()
    # Whether its target is read as levels.
    has_classes = False
    # Whether the loss depends on y − η alone, and whether it is then a quadratic, which need not hold its rows.
    of_residual = False
    quadratic = False
    # Whether it is a likelihood, and so has standard errors. If so, whether its dispersion is estimated or is 1.
    likelihood = True
    estimates_dispersion = False
    # Whether it can have a (1 | group). Unless it is a quadratic, it then has `RowFamily.higher`.
    takes_random_intercept = False
    # Whether it has Pearson's statistic, by which errors can be scaled.
    scalable = False
    # How many parameters it estimates beside the coefficients.
    nuisances = 0
    # Whether standard errors rest on the Hessian itself, and not on its expectation.
    canonical = True
    # Whether `start` gives the fit with no features even where there is an offset.
    starts_exactly = True
    # What e^coefficient is called, and whether the target's sum is a number of events.
    ratio: str | None = None
    counts_events = False
    # What a reader of its result must be told.
    notes: tuple[str, ...] = ()
    notes_with_weights: tuple[str, ...] = ()
    # Why the loss may fall for ever, so that no optimum exists. None if it cannot.
    runs_off: str | None = None
    # Where it has `slack`: what to do about a fit that stalls, and what to say of one that is not unique.
    stall_remedy: str | None = None
    tie_warning: str | None = None

    @property
    def wide_model(self) -> str | None:
        """The class in `models.wide` that fits it on many columns, if one does."""
        return _WIDE_MODELS.get(self.model)

    @property
    def is_binary(self) -> bool:
        """Whether its target says yes or no."""
        invalid = self.invalid(np.array([-1.0, 2.0]), True)
        return bool(invalid and invalid[0].all())

    @abstractmethod
    def start(self, target: Target, has_intercept: bool) -> Start: ...

    def start_terms(self, y: Floats, offset: Floats) -> dict[str, Floats]:
        """Figures of each row whose means `start` needs."""
        return {}

    def mean(self, eta: Floats) -> Floats:
        """The inverse link."""
        return eta

    def invalid(self, y: Floats, weighted: bool) -> tuple[NDArray[np.bool_], str] | None:
        """The targets that it cannot fit, and the end of a sentence about such a one. NaN is missing, and valid."""
        return None

    def log_likelihood(self, totals: Totals) -> float:
        """As R's `logLik`. It is infinite for a perfect fit whose dispersion is estimated."""
        return totals.constant - totals.loss

    def likelihood_ratio(self, loss: float, full: Totals, dispersion: float) -> float:
        """The statistic of R's `drop1`, for a smaller model with this loss."""
        return 2 * (loss - full.loss) / dispersion

    def overdispersion_remedy(self, fractional: bool) -> str | None:
        """What to do if rows vary more than they should. `fractional` says that some target is no whole number."""
        return None


class RowFamily(Family):
    """The loss of one row, as a function of its linear predictor η and its target y.

    It is half the row's deviance, so 0 for a perfect fit. Callers silence overflow: an infinite value is how a
    line search learns that it went too far.
    """

    scalable = True
    # The least upper bound on `curvature`, if there is one.
    most_curvature: float | None = None

    @abstractmethod
    def value(self, eta: Floats, y: Floats) -> Floats: ...

    @abstractmethod
    def slope(self, eta: Floats, y: Floats) -> Floats: ...

    @abstractmethod
    def curvature(self, eta: Floats, y: Floats) -> Floats: ...

    def higher(self, eta: Floats) -> tuple[Floats, Floats]:
        """The third and the fourth derivative, where those do not depend on the target."""
        raise NotImplementedError

    def information(self, eta: Floats, y: Floats) -> Floats:
        """The curvature's expectation, on which standard errors rest."""
        return self.curvature(eta, y)

    def pearson(self, eta: Floats, y: Floats) -> Floats:
        """(y − μ)² over the target's variance at a dispersion of 1."""
        information = self.information(eta, y)
        return np.square(self.slope(eta, y)) / np.where(information > 0, information, 1.0)

    def constant(self, y: Floats, weights: Floats, trials: Floats | None) -> float:
        """These rows' part of the log-likelihood that no coefficient changes."""
        return 0.0

    def slack(self, eta: Floats, y: Floats) -> Floats | None:
        """Curvature that a row lacks, but that an upper bound on its loss would have."""
        return None

    @property
    def has_slack(self) -> bool:
        return self.slack(np.empty(0), np.empty(0)) is not None

    def escape(self, change: Floats, y: Floats) -> Floats:
        """|change| where the loss falls for ever as η moves on that way, and −|change| elsewhere."""
        return -np.abs(change)


class Shaped(RowFamily):
    """A family with a shape θ that is estimated too. `at_infinity` says what it means if θ has no finite optimum."""

    model = "glm.ShapedRegression"
    nuisances = 1
    theta = 1.0
    at_infinity: str

    def at(self, theta: float) -> Self:
        family = copy.copy(self)
        family.theta = theta
        return family

    @abstractmethod
    def typical_curvature(self, mean: float) -> float:
        """That of a row with this mean, as its target too."""

    @abstractmethod
    def theta_slope(self, eta: Floats, y: Floats) -> Floats:
        """The derivative by θ of the row's negative log-likelihood."""

    @abstractmethod
    def theta_curvature(self, eta: Floats, y: Floats) -> Floats: ...


def constant_target(mean: float, check: str) -> Stop:
    return Stop(
        "no_optimum",
        f"The target is {mean:.0f} in every row, so the intercept runs off to infinity, which --l2 does not "
        f"prevent. Check {check}.",
    )


def stirling_gap(counts: Floats) -> Floats:
    """log(n!) − n·log n + n, which keeps its digits for a large n. Loading scipy would cost more than most fits."""

    def gap(n: float) -> float:
        if n > _STIRLING:
            return math.log(2 * math.pi * n) / 2 + (1 - 1 / (30 * n * n)) / (12 * n)
        return math.lgamma(n + 1) - n * math.log(n or 1) + n

    distinct, places = np.unique(counts, return_inverse=True)
    return np.array([gap(n) for n in distinct.tolist()])[places]


class Kinks(NamedTuple):
    """Each row's loss is max(low·r, high·r) for r = η − level, where low ≤ 0 ≤ high."""

    level: Floats
    low: Floats
    high: Floats


class Kinked(Family):
    model = "kinked.KinkedRegression"
    likelihood = False

    @abstractmethod
    def kinks(self, y: Floats) -> Kinks: ...
