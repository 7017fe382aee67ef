"""The options of a regression, and those that every analysis of a table shares with it."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

from msgspec import field, structs

from p2padmm.base.errors import BadInput
from p2padmm.base.limits import MAX_FOLDS
from p2padmm.base.text import either
from p2padmm.families import FAMILIES, family_named
from p2padmm.formula.specification import ROLES, Specification
from p2padmm.settings.conflicts import DEFAULT_FOLDS, refuse_conflicts
from p2padmm.settings.option import FITTING, AnalysisOptions, Option, flag, require_number

if TYPE_CHECKING:
    from p2padmm.families.family import Family

_DEFAULT_LOSS = "squared"
# The options that belong to some families alone.
_FAMILY_OPTIONS = (
    "common_baseline",
    "huber_delta",
    "quantile",
)
_IN_A_FORMULA = {"trials": "cbind()", "time": "Surv()", "entry": "Surv()", "strata": "strata()"}


class TableOptions(AnalysisOptions, frozen=True, kw_only=True):
    """Which rows of a table are used, and what its columns are."""

    subset: Annotated[
        str | None,
        Option("TEXT", "use only the rows that meet this condition", example="age >= 50 & sex == 1"),
    ] = None
    categorical: Annotated[
        tuple[str, ...],
        Option("A,B", "columns of levels; the levels are sent to other sites", example=("region",)),
    ] = ()
    columns: Annotated[
        tuple[str, ...],
        Option(
            "A,B", "names for a file with no header", example=("a", "b", "y"), commands=(*FITTING, "node")
        ),
    ] = ()


class ModelOptions(TableOptions, frozen=True, kw_only=True):
    """What a regression fits. They stand below the analyses since readers, designs and stored results need them."""

    formula: Annotated[
        str | None,
        Option(
            "TEXT",
            "the model in R's notation, in place of --target and --features",
            example="y ~ a*b + log(c)",
        ),
    ] = None
    target: Annotated[str | None, Option("COL", "the column to predict", example="y")] = None
    features: Annotated[
        tuple[str, ...] | None,
        Option("A,B", "the columns to predict it from (default: all others)", example=("a", "b")),
    ] = None
    exclude: Annotated[tuple[str, ...], Option("A,B", "columns to leave out", example=("id",))] = ()
    positive: Annotated[
        tuple[str, ...], Option("V,W", "target values that count as 1", example=("yes",))
    ] = ()
    loss: Annotated[str, Option("", "what a row's error costs", choices=lambda: FAMILIES)] = _DEFAULT_LOSS
    huber_delta: Annotated[
        float | None, Option("D", "the residual beyond which Huber's loss is linear", example=1.0)
    ] = None
    quantile: Annotated[
        float | None, Option("Q", "the quantile that quantile loss fits (default: 0.5)", example=0.9)
    ] = None
    l1: Annotated[
        float | Literal["cv"],
        Option("X|cv", "the lasso: adds this times ‖w‖₁ to the mean loss; cv cross-validates it"),
    ] = 0.0
    folds: Annotated[int, Option("K", "for --l1 cv and --validate: row i of a site is in fold i mod K")] = (
        DEFAULT_FOLDS
    )
    l2: Annotated[float, Option("X", "the ridge: adds this times ‖w‖²/2 to the mean loss")] = 0.0
    no_intercept: Annotated[bool, Option("", "fit no intercept")] = False
    site_intercepts: Annotated[bool, Option("", "fit an intercept for each site")] = False
    weights: Annotated[str | None, Option("COL", "a column of row weights", example="weight")] = None
    offset: Annotated[
        str | None, Option("COL", "a column added to the linear predictor", example="log_exposure")
    ] = None
    baseline: Annotated[
        dict[str, str],
        Option("COL=LEVEL", "the level with no coefficient (default: lowest)", example={"region": "north"}),
    ] = field(default_factory=dict)
    trials: Annotated[
        str | None, Option("COL", "the target counts successes out of this column", example="n")
    ] = None
    time: Annotated[
        str | None, Option("COL", "when a row's follow-up ends; the target is the event", example="days")
    ] = None
    entry: Annotated[str | None, Option("COL", "when a row's follow-up begins", example="start")] = None
    strata: Annotated[
        tuple[str, ...],
        Option("A,B", "a baseline hazard for each of these columns' levels", example=("ward",)),
    ] = ()
    common_baseline: Annotated[
        bool, Option("", "one baseline hazard for all sites, which shares the event times")
    ] = False
    cluster: Annotated[
        str | None, Option("COL", "robust errors for these clusters, each within one site", example="patient")
    ] = None
    errors: Annotated[
        Literal["model", "robust", "scaled"] | None,
        Option("", "standard errors: the model's own, HC0, or scaled by the dispersion", example="robust"),
    ] = None

    def __post_init__(self) -> None:
        if self.l1 != "cv":
            require_number("l1", self.l1, zero=True)
        elif not 2 <= self.folds <= MAX_FOLDS:
            raise BadInput(f"--folds is {self.folds}, but it must be from 2 to {MAX_FOLDS}.")
        require_number("l2", self.l2, zero=True)
        if self.huber_delta is not None:
            require_number("huber_delta", self.huber_delta)
        # A family loads numpy, which a command that has only begun must not wait for.
        if self.loss != _DEFAULT_LOSS or any(map(self._given, _FAMILY_OPTIONS)):
            self.family()
        refuse_conflicts(self.facts())
        self._check_formula()

    def _given(self, name: str) -> bool:
        return getattr(self, name) is not None and getattr(self, name) is not False

    def facts(self) -> dict[str, Any]:
        """What a `Conflict` may look at."""
        values = structs.asdict(self) | {"cluster": self.clustered_by}
        return values | {"given": {name for name, value in values.items() if value}, "family": self.family}

    @property
    def clustered_by(self) -> str | None:
        """What --cluster names, or a formula's cluster()."""
        if self.cluster is not None or "cluster" not in (self.formula or "") or self.random_intercept:
            return self.cluster
        from p2padmm.formula.model import expand

        return next((each.name for each in expand(self.specification()).roles.get("cluster", ())), None)

    @property
    def random_intercept(self) -> bool:
        """Whether the formula has a (1 | group)."""
        if "|" not in (self.formula or ""):
            return False
        from p2padmm.formula.model import expand

        return expand(self.specification()).random

    @property
    def robust(self) -> bool:
        """Whether standard errors are the sandwich's."""
        return self.errors == "robust" or self.clustered_by is not None

    def specification(self) -> Specification:
        """Which columns are read, and how."""
        named = ((role, getattr(self, role)) for role in ROLES)
        roles = tuple(
            (role, column)
            for role, given in named
            for column in ([given] if isinstance(given, str) else given or ())
        )
        family = None if self.loss == _DEFAULT_LOSS else self.family()  # A family loads numpy.
        return Specification(
            subset=self.subset,
            categorical=tuple(self.categorical),
            header=tuple(self.columns),
            formula=self.formula,
            target=self.target,
            offset=self.offset,
            roles=roles,
            intercept=not self.no_intercept,
            features=None if self.features is None else tuple(self.features),
            exclude=tuple(self.exclude),
            positive=tuple(self.positive),
            baselines=tuple(self.baseline),
            classes=family is not None and family.has_classes,
            log_offset=family is not None and not family.of_residual,
            common_strata=self.common_baseline,
        )

    def _check_formula(self) -> None:
        """All that can be said of the model's columns before any table is opened."""
        specification = self.specification()
        if (
            self.formula is None
            and self.subset is None
            and all(role == "weights" for role, _ in specification.roles)
            and (self.loss == _DEFAULT_LOSS or not self.family().needs_roles)
        ):
            return
        from p2padmm.formula.model import expand

        formula = expand(specification)
        refuse_conflicts(self.facts() | {"parsed": formula})
        if formula.offsets and (reason := self.family().refuses.get("offset")):
            raise BadInput(f"offset() does not apply to --loss {self.loss}: {reason}. Leave it out.")
        for role in self.family().needs_roles:
            if role not in formula.roles:
                raise BadInput(
                    f"--loss {self.loss} needs {flag(role)} COL, or {_IN_A_FORMULA[role]} in a formula."
                )
        for role, (variable, *_) in formula.roles.items():
            if role not in ("weights", "cluster", *self.family().takes_roles):
                owners = [f"--loss {loss}" for loss in FAMILIES if role in family_named(loss).takes_roles]
                given = _IN_A_FORMULA[role] if variable.node.place.option == "--formula" else flag(role)
                raise BadInput(
                    f"{given} does not apply to --loss {self.loss}. Use {either(owners) or 'another'}."
                )

    def family(self) -> "Family":
        if self.loss not in FAMILIES:
            raise BadInput(f"There is no loss {self.loss!r} in this release of p2padmm.")
        kind = family_named(self.loss)
        for name in _FAMILY_OPTIONS:
            if self._given(name) and name not in kind.takes:
                owner = next(loss for loss in FAMILIES if name in family_named(loss).takes)
                raise BadInput(
                    f"{flag(name)} applies to one loss alone. Add --loss {owner}, or leave it out."
                )
        for name, reason in kind.refuses.items():
            if getattr(self, name):
                raise BadInput(f"{flag(name)} does not apply to --loss {self.loss}: {reason}. Leave it out.")
        return kind(**{name: getattr(self, name) for name in kind.takes})
