"""Which columns a regression has, as the sites' labels alone tell it, and whether they make it wide."""

from collections.abc import Sequence
from typing import NoReturn

from msgspec import Struct

from p2padmm.base.arrays import Finite
from p2padmm.base.compact import Runs, as_runs, names_in_runs
from p2padmm.base.errors import BadInput
from p2padmm.base.limits import MAX_COLUMNS, MAX_UNPENALISED_COLUMNS, MAX_WIDE_COLUMNS, MOST_NARROW_SPARSE
from p2padmm.base.text import fold, listing
from p2padmm.data.roles import feature_uses, offset_uses, singled_out
from p2padmm.design.census import common_header, values
from p2padmm.design.codings import common_coding
from p2padmm.design.terms import (
    INTERCEPT,
    LevelRank,
    baseline_warnings,
    baselines,
    feature_terms,
    has_level,
    pooled_levels,
    require_distinct,
)
from p2padmm.formula.model import Formula, expand
from p2padmm.formula.transforms import Learned
from p2padmm.results.model import Coding, Term
from p2padmm.session.tally import Tally
from p2padmm.settings import ModelOptions, SolverOptions

# Beyond this many columns, the n×n sums of a penalised fit cost more than all the rest.
_MOST_NARROW = 500


class Width(Struct, frozen=True):
    """When a regression is wide, and so never has all its columns' products summed, and when it is too wide.

    `obstacle` is the option that keeps a fit narrow, if there is one.
    """

    penalised: bool = False
    obstacle: str | None = None

    @classmethod
    def of(cls, model: ModelOptions, solver: SolverOptions) -> "Width":
        obstacle = None
        if not model.family().wide_model:
            obstacle = f"--loss {model.loss}"
        elif solver.method not in (None, "newton"):
            obstacle = f"--method {solver.method}"
        elif solver.penalty != "auto":
            obstacle = "--penalty"
        return cls(bool(model.l1 or model.l2), obstacle)

    @property
    def most(self) -> int:
        return (
            MAX_COLUMNS if self.obstacle else MAX_WIDE_COLUMNS if self.penalised else MAX_UNPENALISED_COLUMNS
        )

    def is_wide(self, columns: int, sparse: int) -> bool:
        """`sparse` of the columns belong to levels, or to a table's bulk."""
        many = sparse > MOST_NARROW_SPARSE or columns > (_MOST_NARROW if self.penalised else MAX_COLUMNS)
        return many and not self.obstacle

    def check(self, columns: int, numbers: int = 0) -> None:
        """`numbers` of the columns belong to no levels."""
        if numbers > MAX_COLUMNS and (self.obstacle or not self.penalised):
            self.refuse(f"{numbers:,} features", MAX_COLUMNS)
        if columns > self.most:
            self.refuse(f"at least {columns:,} columns after encoding", self.most)

    def refuse(self, has: str, limit: int) -> NoReturn:
        under, remedy = "", "Use fewer features or levels."
        if self.obstacle:
            under = f" under {self.obstacle}"
            remedy += "" if self.obstacle.startswith("--loss") else " Or leave that option out."
        elif not self.penalised:
            under, remedy = (
                " with no penalty",
                f"{remedy} Or add --l1 or --l2, which take {MAX_WIDE_COLUMNS:,}.",
            )
        raise BadInput(f"The model has {has}, and the limit is {limit:,} columns{under}. {remedy}")


# The topic of the sites that are wide by their own rows. Its key says whether one has a bulk.
WIDE, WITH_BULK = "wide", "bulk"


class DesignColumns(Struct, kw_only=True, tag=True):
    """The design has the `intercepts`, then the formula's columns, and then the `bulk`. `Fit` describes the rest."""

    intercepts: list[Term]
    dot: Runs
    bulk: Runs
    levels: dict[str, tuple[str, ...]]
    coding: Coding
    learned: dict[str, tuple[Finite, ...]]
    missing_codes: tuple[str, ...]
    any_positive: bool
    warnings: list[str]

    @classmethod
    def of(
        cls,
        pooled: Tally,
        sites: Sequence[str],
        options: ModelOptions,
        learned: Learned,
        *,
        contrasts: bool = True,
    ) -> "DesignColumns":
        dot, seen = common_header(pooled, sites).features, values(pooled, "terms", Term)
        bulk: list[str] = []
        if WITH_BULK in pooled.labels.get(WIDE, ()):
            named = singled_out(options.specification())
            bulk = [name for name in dot if fold(name) not in named] if named else dot
            dot = [name for name in dot if fold(name) in named] if named else []
        formula, own = expand(options.specification(), tuple(dot)), {term.site: term for term in seen}
        intercepts = [own[site] for site in sites if site in own] if options.site_intercepts else [INTERCEPT]
        ranks, chosen = values(pooled, "ranks", LevelRank), baselines(formula, options.baseline)
        levels = pooled_levels(formula, seen, ranks, chosen, learned, contrasts=contrasts)
        warnings = [*baseline_warnings(formula, levels, ranks, chosen)]
        warnings += [
            f"Column {name!r} is the outcome, and stands on the right of the formula too. A term that is made of it "
            "tells the outcome in advance, so the fit means nothing. Leave that term out."
            for name in formula.outcomes_on_the_right
        ]
        used = [use.column.name for use in (*feature_uses(formula), *offset_uses(formula))]
        if unseen := [value for value in options.positive if value not in pooled.labels["positive"]]:
            warnings.append(f"No site's target ever is {listing(unseen)}, which --positive lists.")
        return cls(
            intercepts=intercepts if formula.intercept else [],
            dot=as_runs(dot),
            bulk=as_runs(bulk),
            levels=levels,
            coding=common_coding(pooled, sites, used, levels),
            learned=dict(learned),
            missing_codes=tuple(sorted(pooled.labels["missing codes"])),
            any_positive=bool(pooled.labels["positive"]),
            warnings=warnings,
        )

    def formula(self, options: ModelOptions) -> Formula:
        return expand(options.specification(), tuple(names_in_runs(self.dot)))

    def terms(self, options: ModelOptions, width: Width) -> tuple[Term, ...]:
        """All but the bulk."""
        formula, bulk = self.formula(options), names_in_runs(self.bulk)
        chosen = baselines(formula, options.baseline)
        features = feature_terms(formula, self.levels, self.coding.exact_levels, chosen, width.check)
        terms = (*self.intercepts, *features)
        width.check(
            len(terms) + len(bulk) - (self.intercepts == [INTERCEPT]), len(formula.numeric) + len(bulk)
        )
        require_distinct(terms, bulk)
        return terms


def wide_layout(
    pooled: Tally, sites: Sequence[str], options: ModelOptions, learned: Learned, width: Width
) -> DesignColumns | None:
    """The layout, if the model is wide. A narrow model's faults wait for its sums."""
    if pooled.labels.get(WIDE):
        return DesignColumns.of(pooled, sites, options, learned)
    try:
        layout = DesignColumns.of(pooled, sites, options, learned)
        features = layout.terms(options, width)[len(layout.intercepts) :]
    except BadInput:
        return None
    return layout if width.is_wide(len(features), sum(map(has_level, features))) else None
