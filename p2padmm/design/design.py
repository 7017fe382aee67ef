"""From the sites' pooled tally to the design of a regression, or to the reason why nothing can be fitted."""

from collections.abc import Mapping, Sequence

import numpy as np
from msgspec import Struct

from p2padmm.base.arrays import Count, Finite, Floats
from p2padmm.base.compact import names_in_runs
from p2padmm.base.errors import BadInput, Stop
from p2padmm.base.linalg import dependent_columns, solve, triangle, triangle_size
from p2padmm.base.text import counted, fold, listing
from p2padmm.design.census import common_header, values
from p2padmm.design.coordinates import Coordinates
from p2padmm.design.layout import DesignColumns, Width
from p2padmm.design.moments import Moments
from p2padmm.design.terms import INTERCEPT, in_order, label, product_keys, term_key
from p2padmm.families.family import Family, Target
from p2padmm.formula.model import droppable
from p2padmm.formula.transforms import Learned
from p2padmm.results.model import Coding, Fit, Term
from p2padmm.session.tally import Tally
from p2padmm.settings import ModelOptions

# Small enough not to slow an L1 fit, and large enough that collinear columns do not amplify rounding.
_RIDGE = 1e-6
# A column whose mean is this many times its spread is far from zero, and its powers are nearly collinear.
_FAR_FROM_ZERO = 10.0
# Where least squares explains more of a binary target, the discriminant can be far beyond the fit.
_NEARLY_SEPARATED = 0.75


class Design(Struct, kw_only=True, tag=True):
    """What all sites agree on. `metric` (a triangle) is `curvature` times the pooled Gram matrix.

    `weight` is Σw, and `rows` counts those with a weight above 0. `droppable` are the formula's terms that
    R's `drop1` tests, as `Term.column` names them.
    A wide model's has no metric, and no terms for its bulk.
    `classes` are a target's, the baseline first. `Fit` and `Model` describe the rest.
    """

    terms: tuple[Term, ...]
    droppable: tuple[str, ...]
    has_offset: bool
    levels: dict[str, tuple[str, ...]]
    classes: tuple[str, ...]
    class_weights: Floats
    dot: tuple[str, ...]
    learned: dict[str, tuple[Finite, ...]]
    missing_codes: tuple[str, ...]
    coding: Coding
    coordinates: Coordinates
    rows: Count
    weight: Finite
    target_mean: Finite
    curvature: Finite
    unit: Finite
    metric: Floats
    ridge: Finite
    guess: Floats
    warnings: list[str]
    wide: bool = False

    def __post_init__(self) -> None:
        size = self.coordinates.size
        whole = (len(self.terms), len(self.metric)) == (size, triangle_size(size))
        if len(self.guess) != size or not (whole or self.wide):
            raise ValueError("a design of the wrong shape")
        if min(self.weight, self.curvature) <= 0:
            raise ValueError("a design with no weight")
        if len(self.classes) != len(self.class_weights):
            raise ValueError("a design of the wrong shape")

    def stored(self, options: ModelOptions, terms: tuple[Term, ...], freedom: int) -> Fit:
        """What a prediction needs, for a model with these terms."""
        dot = self.dot if options.formula else None
        return Fit(options, terms, self.levels, self.missing_codes, freedom, self.coding, dot, self.learned)


def normal_equations(
    moments: Moments, coordinates: Coordinates, level: float
) -> tuple[Floats, Floats, float]:
    """ZᵀWZ, ZᵀW(y − level) and Σ w·(y − level)², for the rows Z in inner coordinates."""
    products, scale = moments.about(np.concatenate(([level], coordinates.centre))), coordinates.scale
    return products[1:, 1:] / scale / scale[:, None], products[0, 1:] / scale, float(products[0, 0])


def ridge_for(metric: Floats, typical: float) -> float:
    """What makes an L1 fit's metric definite, where a `typical` column has this much curvature."""
    return _RIDGE * typical if dependent_columns(metric, _RIDGE / 10) else 0.0


def _classes(pooled: Tally, options: ModelOptions) -> dict[str, float]:
    """A target's classes with their weights, the baseline first."""
    if not (seen := values(pooled, "classes", Term)):
        return {}
    target = seen[0].column or ""
    baseline = next((level for name, level in options.baseline.items() if fold(name) == fold(target)), None)
    weights = {term.level: pooled.sums.get(f"class {term_key(term)}", 0.0) for term in seen}
    return {level: weights[level] for level in in_order(target, seen, baseline)}


def make_design(
    pooled: Tally,
    sites: Sequence[str],
    options: ModelOptions,
    family: Family,
    learned: Learned,
    width: Width,
    *,
    contrasts: bool,
) -> Design:
    common_header(pooled, sites)
    refuse_misfit(pooled.sums, len(sites), options, any_positive=bool(pooled.labels["positive"]))
    classes = _classes(pooled, options)
    layout = DesignColumns.of(pooled, sites, options, learned, contrasts=contrasts)
    formula, intercepts, terms = layout.formula(options), layout.intercepts, layout.terms(options, width)

    if not pooled.products.high.size:
        raise BadInput("The columns and levels, baselines included, are too many for one message. Use fewer.")
    moments = Moments.from_products(pooled.products.matrix(product_keys(terms)), len(sites))
    mean, variance, weight = moments.mean, moments.variance, moments.weight
    start_terms = {
        name.removeprefix("start "): total / weight
        for name, total in pooled.sums.items()
        if name.startswith("start ")
    }
    start = family.start(Target(float(mean[0]), float(variance[0]), start_terms), bool(intercepts))
    names = tuple(term.name for term in terms)
    coordinates = Coordinates.standardising(names, mean[1:], variance[1:], len(intercepts), start.shift)

    gram, products, _ = normal_equations(moments, coordinates, float(family.mean(np.array([start.shift]))[0]))
    metric = start.curvature * gram
    held = metric + np.diag(weight * options.l2 * coordinates.penalised * coordinates.penalised)
    rows = round(pooled.sums["rows weighed"])
    if not options.l1 and (dependent := dependent_columns(held)):
        raise collinear(terms, coordinates, dependent, rows)
    # With an offset, the rows' means at the start differ, and these sums do not give the slope.
    guessable = not options.l1 and (not formula.offsets or family.of_residual)
    guess = solve(held, start.pull * products) if guessable else np.zeros(len(terms))
    if family.is_binary and family.canonical and intercepts:
        guess = _discriminant(guess, float(products @ guess) / weight, float(mean[0]), len(intercepts))
    return Design(
        terms=terms,
        droppable=tuple(map(label, droppable(formula))),
        has_offset=bool(formula.offsets),
        levels=layout.levels,
        classes=tuple(classes),
        class_weights=np.array(list(classes.values())),
        dot=tuple(names_in_runs(layout.dot)),
        learned=layout.learned,
        missing_codes=layout.missing_codes,
        coding=layout.coding,
        coordinates=coordinates,
        rows=rows,
        weight=weight,
        target_mean=float(mean[0]),
        curvature=start.curvature,
        unit=start.unit,
        metric=triangle(metric),
        ridge=ridge_for(held, start.curvature * weight) if options.l1 else 0.0,
        guess=guess,
        warnings=layout.warnings,
    )


def _discriminant(step: Floats, explained: float, share: float, intercepts: int) -> Floats:
    """A logistic fit's start, from Newton's first step, which falls short, and the R² of least squares.

    Fisher's discriminant is the fit itself if the features are normal within each class, and is near it otherwise.
    Its slopes are the step's over 1 − R². It is centred between the classes' means, not on the mean of all rows, which
    lowers the intercept by (½ − p)·R²/(p(1 − p)(1 − R²)), where p is the `share` of events.
    """
    if not 0 < explained < _NEARLY_SEPARATED:
        return step
    start = step / (1 - explained)
    start[:intercepts] -= (0.5 - share) * explained / (share * (1 - share) * (1 - explained))
    return start


def refuse_misfit(
    sums: Mapping[str, float], sites: int, options: ModelOptions, *, any_positive: bool
) -> None:
    if options.subset and not (sums["rows"] or sums["rows dropped"]):
        raise BadInput(
            "--subset selects no row at any site. Check its values, and how its texts are spelled."
        )
    if not sums["rows"]:
        raise BadInput(
            f"No site has a complete row ({counted(round(sums['rows dropped']), 'row')} dropped for a "
            "missing value). Check the files, or leave out the emptiest columns with --exclude."
        )
    if not sums["rows weighed"]:
        if options.weights is None:
            raise BadInput("Every row has 0 trials, so there is nothing to fit. Check the trials.")
        raise BadInput(
            f"Every weight in {options.weights!r} is 0, so there is nothing to fit. Check --weights."
        )
    for name in options.exclude:
        if sums.get(f"lacks {name}", 0) == sites:
            raise BadInput(f"No site has a column {name!r} for --exclude. Correct the name.")
    if options.positive and not any_positive:
        raise BadInput(f"No site's target ever is {listing(options.positive)}. Check --positive.")


def name_columns(terms: Sequence[Term], columns: list[int]) -> list[int]:
    """The intercept makes up for the rounding of the centres, so it takes part in most dependences."""
    return [j for j in columns if terms[j] != INTERCEPT] or columns


def centring_advice(coordinates: Coordinates, columns: list[int]) -> str:
    if (
        np.count_nonzero(np.abs(coordinates.centre[columns]) > _FAR_FROM_ZERO * coordinates.scale[columns])
        < 2
    ):
        return ""
    return (
        " If they are powers or products of a column that lies far from zero, as a calendar year does, centre "
        "that column first: subtract a round number near its mean."
    )


def collinear(terms: Sequence[Term], coordinates: Coordinates, columns: list[int], rows: int) -> Stop:
    """The `singular` ending that names these columns."""
    named = name_columns(terms, columns)
    names, advice = listing([terms[j].name for j in named], most=12), ""
    if len(named) == 1:
        cause = f"Column {names} has the same value in every row, so its coefficient cannot be found."
    elif rows < len(terms):
        cause = f"{counted(rows, 'row')} cannot fix {len(terms)} coefficients: {names} are collinear."
    else:
        cause = f"Columns {names} are collinear, or too nearly so to tell their coefficients apart."
        advice = centring_advice(coordinates, named)
    if any(factor.level for j in named for factor in terms[j].factors):
        advice = (
            " An interaction needs rows in each combination of its levels: merge rare ones with --recode."
        )
    return Stop(
        "singular", f"{cause} Leave {'one' if len(named) > 1 else 'it'} out, or add or raise --l2.{advice}"
    )
