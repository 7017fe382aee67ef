"""What a regression finds beside its coefficients: the model that they belong to, how well it fits, and its lasso."""

from msgspec import Struct, field

from p2padmm.base.text import counted
from p2padmm.results.exhibits import Axis, DataSeries, Figure, Plot
from p2padmm.results.result import Findings, Result
from p2padmm.settings import request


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
    dates: dict[str, str] = {}
    fill: dict[str, str] = {}
    define: dict[str, str] = {}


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

    def basis(self, *, has_errors: bool) -> list[str]:
        """What a reader of the table must know of the model and its errors."""
        settings = self.settings
        notes = [*settings.family().notes, *(f"each class against {each}" for each in self.classes[:1])]
        if has_errors and settings.weights:
            notes += settings.family().notes_with_weights
        if has_errors and settings.clustered_by:
            notes.append(f"robust errors (HC0), clustered by {settings.clustered_by}")
        elif has_errors and settings.robust:
            notes.append("robust errors (HC0)")
        elif has_errors and settings.errors == "scaled":
            notes.append("errors scaled by Pearson's dispersion")
        return notes


def events_counted(events: float | None) -> list[str]:
    """`139 events`, if the target has any. Under weights they need not be a whole number."""
    return [] if events is None else [f"{events:,.12g} event{'' if events == 1 else 's'}"]


class GoodnessOfFit(Findings):
    """As R's `summary` gives it. `theta` is the negative binomial's. `event` says what was taken as one."""

    deviance: float | None = None
    null_deviance: float | None = None
    log_likelihood: float | None = None
    aic: float | None = None
    dispersion: float | None = None
    theta: float | None = None
    theta_error: float | None = None
    events: float | None = None
    event: str | None = None

    def totals(self) -> list[str]:
        deviance = [] if self.deviance is None else [f"deviance {self.deviance:.10g}"]
        return [*events_counted(self.events), *deviance]

    def notes(self, result: Result) -> list[str]:
        figures = {
            "null deviance": self.null_deviance,
            "log-likelihood": self.log_likelihood,
            "AIC": self.aic,
            "dispersion": None if self.dispersion == 1 else self.dispersion,
        }
        parts = [f"{name} {value:.7g}" for name, value in figures.items() if value is not None]
        if self.theta is not None:
            error = "" if self.theta_error is None else f" (std. error {self.theta_error:.4g})"
            parts.append(f"θ {self.theta:.7g}{error}")
        basis = result.model.basis(has_errors=bool(result.standard_errors)) if result.model else []
        if self.event:
            basis.insert(0, self.event)
        return [line for line in (", ".join(parts), "; ".join(basis)) if line]


class PathPoint(Struct, frozen=True):
    """One penalty of `--l1 cv`: the folds' mean held-out deviance for a row, and that mean's standard error.

    `nonzero` counts the features that the fit to all rows uses.
    """

    l1: float
    deviance: float
    error: float
    nonzero: int


class LassoPath(Findings):
    """The lasso's strength, and the curve by which `--l1 cv` chose it."""

    l1: float | None = None
    path: list[PathPoint] = []

    def is_sound(self, result: Result) -> bool:
        return self.l1 is not None or not self.path

    def notes(self, result: Result) -> list[str]:
        if not (self.path and result.model):
            return []
        folds = result.model.settings.folds
        return [f"--l1 {self.l1:.7g}, the best of {len(self.path)} in {folds}-fold cross-validation"]

    def figures(self, result: Result) -> list[Figure]:
        if not self.path:
            return []
        best = next((point for point in self.path if point.l1 == self.l1), self.path[0])
        series = [_points(self.path, "tried"), _points([best], "chosen")]
        choice = f"chose l1 = {best.l1:.4g}, with {counted(best.nonzero, 'feature')}"
        subtitle = f"{choice}; the bars are one standard error"
        return [
            Plot(
                "path",
                "Cross-validation",
                Axis("l1", log=True),
                Axis("held-out deviance"),
                series,
                subtitle,
                svg=False,
            )
        ]


def _points(path: list[PathPoint], label: str) -> DataSeries:
    return DataSeries(
        [point.l1 for point in path],
        [point.deviance for point in path],
        label,
        "points",
        low=[point.deviance - point.error for point in path],
        high=[point.deviance + point.error for point in path],
        tips=[
            f"{each.deviance:.5g} at l1 = {each.l1:.4g}, with {counted(each.nonzero, 'feature')}"
            for each in path
        ],
    )
