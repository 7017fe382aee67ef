"""Pooling the figures that scale, poly, the splines and cut need, so that every site makes the same columns."""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from p2padmm.base.arrays import Floats
from p2padmm.base.errors import JointStop
from p2padmm.base.text import counted
from p2padmm.data.spool import Series
from p2padmm.data.table import SiteTable
from p2padmm.design.quantiles import FEWEST_ROWS, Samples, Spread, pooled_quantiles, pooled_spreads
from p2padmm.formula.syntax import Expression
from p2padmm.formula.transforms import BSpline, Cut, Figures, Poly, Scale, Spline, Transform
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps

# A polynomial whose norm falls to this part of the spread is rounding error: the rows have too few values.
_VANISHED = 1e-9


def learn(
    session: Session, table: SiteTable, values: Callable[[Expression], Steps[Series]], *, guarded: bool
) -> Steps[None]:
    """Give the table the figures of all its transforms. They rest on the rows that are fitted, unweighted.

    `values` gives a transform's argument in those rows, once every site has allowed its sums.
    The site is `guarded` if it has a policy.
    """
    learned: dict[str, Figures] = {}
    for transform in table.formula.to_learn:
        x = yield from values(transform.argument)
        (spread,) = yield from pooled_spreads(session, Samples.of(x))
        if not spread.rows:
            return  # Set-up goes on to say why there are no rows.
        if not math.isfinite(spread.sd):
            raise _refusal(transform, "its values are too large to compute with. Rescale them.")
        if isinstance(transform, Scale):
            figures = _scale(transform, spread)
        elif isinstance(transform, Poly):
            figures = yield from _recurrence(session, transform, x, spread)
        elif isinstance(transform, BSpline):
            figures = yield from _knots(session, transform, x, spread, guarded)
        else:
            assert isinstance(transform, Spline | Cut)
            figures = yield from _quantiles(session, transform, x, spread)
        learned = learned | {transform.name: figures}
        table.learn(learned)


def _refusal(transform: Transform, reason: str) -> JointStop:
    return JointStop("bad_input", f"{transform.name} cannot be made: {reason}")


def _scale(transform: Scale, spread: Spread) -> Figures:
    """As in R, the spread is taken about the centre, whichever that is."""
    count, mean, sd, _ = spread
    centre = mean if transform.centre is None else transform.centre
    scale = transform.spread or math.sqrt(
        sd * sd + (mean - centre) * (mean - centre) * count / max(count - 1, 1)
    )
    if not 0 < scale < math.inf:
        raise _refusal(transform, f"{transform.argument} has the same value in every row. Leave it out.")
    return centre, scale


def _next_polynomial(x: Floats, figures: list[float], centre: float) -> Floats:
    """The one after those that the figures give, before it is scaled."""
    before, last, norm = np.zeros(len(x)), np.full(len(x), figures[0]), 0.0
    for a, b in zip(figures[1::2], figures[2::2], strict=True):
        before, last, norm = last, ((x - a) * last - norm * before) / b, b
    return np.asarray((x - centre) * last - norm * before)


def _recurrence(session: Session, transform: Poly, x: Series, spread: Spread) -> Steps[Figures]:
    """Stieltjes' procedure, a pass for each degree.

    Orthonormal polynomials obey b₊·p₊(x) = (x − a)·p(x) − b·p₋(x), where a = Σ x·p(x)², and b₊ makes Σ p₊(x)² = 1.
    The figures are the constant p₀, and then a and b₊ for each degree.
    """
    figures, a = [1 / math.sqrt(spread.rows)], spread.mean
    for _ in range(transform.width):
        own = {"norm": 0.0, "moment": 0.0}
        for piece in x:
            squares = np.square(_next_polynomial(piece, figures, a))
            own = {
                "norm": own["norm"] + squares.sum(),
                "moment": own["moment"] + squares @ (piece - spread.mean),
            }
        total = yield from session.total(own)
        if not total["norm"] > (_VANISHED * spread.sd) ** 2 or not spread.sd:
            raise _refusal(
                transform,
                f"that needs {transform.width + 1} different values of {transform.argument}. Lower the degree.",
            )
        if not math.isfinite(total["moment"]):
            raise _refusal(transform, "its values are too large to compute with. Rescale them.")
        figures += [a, math.sqrt(total["norm"])]
        a = spread.mean + total["moment"] / total["norm"]
    return tuple(figures)


def _quantiles(session: Session, transform: Spline | Cut, x: Series, spread: Spread) -> Steps[Figures]:
    what = "knots" if isinstance(transform, Spline) else "breaks"
    remedy = f"Ask for fewer {what}, or give them, as in c(40, 50, 60)."
    if spread.rows < FEWEST_ROWS * (len(transform.probabilities) + 1):
        raise _refusal(transform, f"{counted(spread.rows, 'row')} are too few to place its {what}. {remedy}")
    (quantiles,) = yield from pooled_quantiles(session, Samples.of(x), [spread], transform.probabilities)
    figures = tuple(each.value for each in quantiles)
    if any(low >= high for low, high in pairwise(figures)):
        raise _refusal(transform, f"so many rows share a value that two {what} fall on it. {remedy}")
    return figures


def _knots(session: Session, transform: BSpline, x: Series, spread: Spread, guarded: bool) -> Steps[Figures]:
    """R puts the boundaries at the extremes, and the inner knots at quantiles of the values between the boundaries.

    Each of those is some row's value. So if any site has a policy, they are only as exact as quartiles are.
    """
    exact = (yield from session.total({"guarded": float(guarded)}))["guarded"] < 0.5
    remedy = "Lower df, or give the knots, as in knots = c(50, 65), Boundary.knots = c(20, 90)."
    if (ends := transform.boundary) and exact:
        x = x.map(lambda values: values[(ends[0] <= values) & (values <= ends[1])])
        (spread,) = yield from pooled_spreads(session, Samples.of(x))
    wanted = [*(transform.probabilities if transform.knots is None else ()), *(() if ends else (0.0, 1.0))]
    if spread.rows < (2 if exact else FEWEST_ROWS * (len(wanted) + 1)):
        raise _refusal(transform, f"{counted(spread.rows, 'row')} are too few to place its knots. {remedy}")
    (found,) = yield from pooled_quantiles(
        session, Samples.of(x), [spread], wanted, 1 if exact else FEWEST_ROWS
    )
    *inner, low, high = (*(each.value for each in found), *(ends or ()))
    figures = (low, *(transform.knots or inner), high)
    if any(low >= high for low, high in pairwise(figures)):
        raise _refusal(transform, f"its knots do not all lie apart, and within the values. {remedy}")
    return figures
