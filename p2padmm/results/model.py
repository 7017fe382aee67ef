"""The keys of `--json` and `result.json`."""

from typing import Annotated, Any

from msgspec import Meta, Struct, field

from p2padmm.base.errors import Status
from p2padmm.results.description import Described, Groups
from p2padmm.settings import request

RESULT_FORMAT = 1


class Seconds(Struct, frozen=True):
    """From the start to round 1, from the first round to the last, and in all."""

    startup: float = 0.0
    rounds: float = 0.0
    total: float = 0.0


class SiteReport(Struct, frozen=True):
    """The rows that one site used, and those it dropped for a missing value. Masks hide both."""

    name: str
    rows: int | None
    rows_dropped: int | None


class Term(Struct, frozen=True, omit_defaults=True):
    """What one coefficient multiplies.

    With `column` alone, that column's number. With `level` too, 1 where the column has that level.
    With `site`, 1 for that site's rows. With none of them, 1: the intercept.
    An `exact` level is compared as written. In a formula, `column` is the term's label, such as log(chol) or age:cp.
    `part` then numbers the columns of a basis, and an interaction is the product of its `factors`.
    """

    name: str
    column: str | None = None
    level: str | None = None
    site: str | None = None
    exact: bool = False
    part: int = 0
    factors: tuple["Term", ...] = ()


def name_in_class(term: Term, outcome: str | None) -> str:
    """The name of the term's coefficient, for one class of the target if that has several."""
    return term.name if outcome is None else f"{outcome}: {term.name}"


class Coding(Struct, frozen=True, omit_defaults=True):
    """The reading options that bear on what a row means."""

    rename: dict[str, str] = {}
    recode: dict[str, dict[str, str]] = {}
    exact_levels: tuple[str, ...] = ()


class Fit(Struct, frozen=True):
    """All that a prediction needs beside the coefficients.

    `levels` includes the baselines, and `missing` has the sites' own codes for a missing value.
    `freedom` is the residual degrees of freedom. `dot` are the columns that a formula's dot stood for, and
    `learned` the pooled figures of its transforms. A target's `classes` begin with the baseline, and each of the
    others has all the `terms`.
    """

    settings: "request.ModelSection"
    terms: tuple[Term, ...]
    levels: dict[str, tuple[str, ...]]
    missing: tuple[str, ...] = ()
    freedom: int | None = None
    coding: Coding = field(default_factory=Coding)
    dot: tuple[str, ...] | None = None
    learned: dict[str, tuple[float, ...]] = {}
    classes: tuple[str, ...] = ()
    # Whether there are more coefficients than terms. Each of those multiplies the column of its name.
    bulk: bool = False

    @property
    def outcomes(self) -> tuple[str | None, ...]:
        """One for each linear predictor."""
        return self.classes[1:] or (None,)


class Ratio(Struct, frozen=True):
    """e to a coefficient, and its 95% interval. None stands for what does not exist or is too large to hold."""

    ratio: float | None
    interval: tuple[float, float] | None


class TermTest(Struct):
    """The model without one term: the coefficients that it loses, its fit, and the likelihood-ratio test."""

    df: Annotated[int, Meta(ge=1)]
    deviance: float
    aic: float | None
    statistic: Annotated[float, Meta(ge=0)]
    p_value: float | None = None


class PathPoint(Struct, frozen=True):
    """One penalty of `--l1 cv`: the folds' mean held-out deviance for a row, and that mean's standard error.

    `nonzero` counts the features that the fit to all rows uses.
    """

    l1: float
    deviance: float
    error: float
    nonzero: int


class Findings(Struct, kw_only=True):
    """How a run ended, and what it found. docs/results.md describes each key."""

    format: int = RESULT_FORMAT
    status: Status
    message: str
    internal_error: bool = False
    method: str | None = None
    masked: bool = False
    coefficients: dict[str, float] = field(default_factory=dict)
    prices: dict[str, float] = field(default_factory=dict)
    local: dict[str, dict[str, Any]] = field(default_factory=dict)
    standard_errors: dict[str, float] = field(default_factory=dict)
    statistics: dict[str, float] = field(default_factory=dict)
    p_values: dict[str, float] = field(default_factory=dict)
    intervals: dict[str, tuple[float, float]] = field(default_factory=dict)
    ratios: dict[str, Ratio] = field(default_factory=dict)
    covariance: dict[str, dict[str, float]] = field(default_factory=dict)
    # How agents hold and pass on the covariance, which is no key: its triangle, as float64.
    packed_covariance: bytes = b""
    rounds: int = 0
    exchanges: int = 0
    rate: float | None = None
    rate_bound: float | None = None
    penalty: float | None = None
    error_estimate: float | None = None
    error_checked: bool = False
    objective: float | None = None
    deviance: float | None = None
    null_deviance: float | None = None
    log_likelihood: float | None = None
    aic: float | None = None
    term_tests: dict[str, TermTest] = field(default_factory=dict)
    dispersion: float | None = None
    theta: float | None = None
    theta_error: float | None = None
    events: float | None = None
    l1: float | None = None
    path: list[PathPoint] = field(default_factory=list)
    agents: int = 0
    rows: int = 0
    rows_dropped: int = 0
    bytes_sent: int = 0
    seconds: Seconds = Seconds()
    sites: list[SiteReport] = field(default_factory=list)
    missing_agents: list[str] = field(default_factory=list)
    missing_links: list[tuple[str, str]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    model: Fit | None = None
    description: dict[str, Described] = field(default_factory=dict)
    by: Groups | None = None
