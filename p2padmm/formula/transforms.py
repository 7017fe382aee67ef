"""The functions that may need figures from all sites' rows: scale, poly, rcs, ns, bs and cut.

Here they are applied. design/learning.py pools their figures, which the result keeps for predictions.
"""

from collections.abc import Mapping
from functools import lru_cache
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from p2padmm.base.arrays import Floats, Integers
from p2padmm.base.text import fold
from p2padmm.formula.syntax import (
    Call,
    Expression,
    Kind,
    Text,
    ascending,
    bind,
    is_list,
    is_truth,
    items,
    number,
    truth,
    whole_number,
)

Figures: TypeAlias = tuple[float, ...]
# By the text of the call.
Learned: TypeAlias = Mapping[str, Figures]

MOST_DEGREE = 20
MOST_KNOTS = 20
MOST_INTERVALS = 100
# As the rms package has it.
_DEFAULT_KNOTS = 5


class Transform:
    """`given` are its figures where the formula states them. It makes `width` columns of `argument`."""

    gives = Kind.COLUMNS
    argument: Expression
    given: Figures | None = None
    width = 1

    def __init__(self, call: Call) -> None:
        self.name = str(call)

    def figures(self, learned: Learned) -> Figures | None:
        return learned.get(self.name) if self.given is None else self.given

    def count_of_figures(self) -> int:
        raise NotImplementedError

    def apply(self, x: Floats, figures: Figures) -> Floats:
        raise NotImplementedError


class Scale(Transform):
    """(x − centre)/spread, which are its figures. Each is None here if it is to be pooled."""

    gives = Kind.NUMBER

    def __init__(self, call: Call) -> None:
        super().__init__(call)
        bound = bind(call, "x", "center", "scale")
        self.argument = bound["x"]
        self.centre, self.spread = _setting(bound.get("center"), 0.0), _setting(bound.get("scale"), 1.0)
        if self.spread is not None and not 0 < self.spread < np.inf:
            raise bound["scale"].place.mistake("the scale must be a finite number above 0.")
        if self.centre is not None and self.spread is not None:
            self.given = self.centre, self.spread

    def count_of_figures(self) -> int:
        return 2

    def apply(self, x: Floats, figures: Figures) -> Floats:
        return (x - figures[0]) / figures[1]


def _setting(node: Expression | None, off: float) -> float | None:
    if node is None or is_truth(node):
        return None if truth(node, True) else off
    return number(node)


class Poly(Transform):
    """Polynomials that are orthonormal over the pooled rows, or raw powers.

    Its figures are p₀, then a and b for each degree: b_k·p_k = (x − a_k)·p_{k−1} − b_{k−1}·p_{k−2}.
    """

    def __init__(self, call: Call) -> None:
        super().__init__(call)
        bound = bind(call, "x", "degree", "raw")
        self.argument, self.raw = bound["x"], truth(bound.get("raw"), False)
        if "degree" in bound:
            self.width = whole_number(bound["degree"], "the degree", 1, MOST_DEGREE)
        if self.raw:
            self.given = ()

    def count_of_figures(self) -> int:
        return 1 + 2 * self.width

    def apply(self, x: Floats, figures: Figures) -> Floats:
        if self.raw:
            return x[:, None] ** np.arange(1.0, self.width + 1)
        columns, before = [np.zeros(len(x)), np.full(len(x), figures[0])], 0.0
        for a, b in zip(figures[1::2], figures[2::2], strict=True):
            columns.append(((x - a) * columns[-1] - before * columns[-2]) / b)
            before = b
        return np.column_stack(columns[2:])


class Spline(Transform):
    """A restricted cubic spline in the basis of Harrell's `rcs`: x itself, then the bends. Its figures are the knots.

    With knots t₁ < … < t_k and c_j = (x − t_j)₊³/(t_k − t₁)², bend j is c_j − r·c_{k−1} + (r − 1)·c_k, where
    r = (t_k − t_j)/(t_k − t_{k−1}). That makes it linear beyond the last knot.
    """

    def __init__(self, call: Call) -> None:
        super().__init__(call)
        bound = bind(call, "x", "knots")
        self.argument, knots = bound["x"], bound.get("knots")
        if knots is None:
            self.width = _DEFAULT_KNOTS - 1
        elif is_list(knots):
            self.given = ascending(knots, "knots", 3, MOST_KNOTS, finite=True)
            self.width = len(self.given) - 1
        else:
            self.width = whole_number(knots, "the number of knots", 3, MOST_KNOTS) - 1

    def count_of_figures(self) -> int:
        return self.width + 1

    @property
    def probabilities(self) -> list[float]:
        """Where Harrell puts the knots: evenly, from the 10% quantile for 3, the 5% for up to 6, else the 2.5%."""
        outer = 0.1 if self.width == 2 else 0.05 if self.width < 6 else 0.025
        return [outer + (1 - 2 * outer) * k / self.width for k in range(self.width + 1)]

    def apply(self, x: Floats, figures: Figures) -> Floats:
        knots = np.array(figures)
        span, last = knots[-1] - knots[0], (knots[-1] - knots[:-2]) / (knots[-1] - knots[-2])
        cubes = (np.maximum(x[:, None] - knots, 0.0) / span) ** 3 * span
        return np.column_stack([x, cubes[:, :-2] - cubes[:, -2:-1] * last + cubes[:, -1:] * (last - 1)])


class BSpline(Transform):
    """R's `bs`: B-splines, less the first unless it is to have the `intercept`.

    Its figures are all its knots: a boundary, the `inner` ones, and the other boundary. `knots` and `boundary` are
    those that the formula gives. Beyond a boundary the last polynomial goes on.
    """

    parameters = ("x", "df", "knots", "degree", "intercept", "Boundary.knots")

    def __init__(self, call: Call) -> None:
        super().__init__(call)
        bound = bind(call, *self.parameters)
        self.argument, self._intercept = bound["x"], truth(bound.get("intercept"), False)
        self._degree = whole_number(bound["degree"], "the degree", 1, 5) if "degree" in bound else 3
        least = self._least_width() + self._intercept
        self.knots: Figures | None = ()
        self.inner = 0
        if "knots" in bound:
            self.knots = ascending(bound["knots"], "knots", 1, MOST_KNOTS, finite=True)
            self.inner = len(self.knots)
        elif "df" in bound:
            self.inner = whole_number(bound["df"], "df", least, least + MOST_KNOTS) - least
            self.knots = None if self.inner else ()
        self.width, self.boundary = least + self.inner, None
        if ends := bound.get("Boundary.knots"):
            self.boundary = low, high = ascending(ends, "boundary knots", 2, 2, finite=True)
            if self.knots and not low < self.knots[0] <= self.knots[-1] < high:
                raise ends.place.mistake("the knots must lie between the boundary knots.")
            self.given = None if self.knots is None else (low, *self.knots, high)

    def _least_width(self) -> int:
        return self._degree

    def count_of_figures(self) -> int:
        return self.inner + 2

    @property
    def probabilities(self) -> list[float]:
        """Where R puts the inner knots."""
        return [k / (self.inner + 1) for k in range(1, self.inner + 1)]

    def _basis(self, x: Floats, figures: Figures, derivative: int = 0) -> Floats:
        from scipy import interpolate

        knots = np.sort([*figures, *[figures[0], figures[-1]] * self._degree])
        count = len(knots) - self._degree - 1
        if knots[0] == knots[-1]:  # Only in a result that was edited.
            return np.full((len(x), count - 1 + self._intercept), np.nan)
        every: Floats = interpolate.BSpline(knots, np.eye(count), self._degree)(x, derivative)
        return every if self._intercept else every[:, 1:]

    def apply(self, x: Floats, figures: Figures) -> Floats:
        return self._basis(x, figures)


class NaturalSpline(BSpline):
    """R's `ns`: those cubic B-splines that are straight at the boundaries, and beyond them."""

    parameters = ("x", "df", "knots", "intercept", "Boundary.knots")  # type: ignore[assignment]

    def _least_width(self) -> int:
        return 1

    def apply(self, x: Floats, figures: Figures) -> Floats:
        within = x.clip(figures[0], figures[-1])
        basis = self._basis(within, figures) + (x - within)[:, None] * self._basis(within, figures, 1)
        # The columns must be R's own, so the two constraints are removed by LINPACK's Householder reflections.
        bends = self._basis(np.array([figures[0], figures[-1]]), figures, 2)
        for k in range(2):
            mirror = np.where(np.arange(bends.shape[1]) < k, 0.0, bends[k])
            mirror /= np.linalg.norm(mirror) * (-1 if mirror[k] < 0 else 1)
            mirror[k] += 1
            basis, bends = (each - np.outer(each @ mirror, mirror / mirror[k]) for each in (basis, bends))
        return np.asarray(basis[:, 2:])


class Cut(Transform):
    """Intervals as levels. Its figures are the breaks: all of them where given, else those between the intervals."""

    gives = Kind.LEVELS

    def __init__(self, call: Call) -> None:
        super().__init__(call)
        bound = bind(call, "x", "breaks", "labels", "include.lowest", "right", required=2)
        self.argument, self._right = bound["x"], truth(bound.get("right"), True)
        self._closed = truth(bound.get("include.lowest"), False)
        if is_list(bound["breaks"]):
            self.given = ascending(bound["breaks"], "breaks", 3, MOST_INTERVALS + 1, finite=False)
            self.intervals = len(self.given) - 1
        else:
            self.intervals = whole_number(bound["breaks"], "the number of intervals", 2, MOST_INTERVALS)
        self._labels: list[str] = []
        if labels := bound.get("labels"):
            self._labels = [each.text for each in items(labels) if isinstance(each, Text) and fold(each.text)]
            if not len(items(labels)) == len(set(map(fold, self._labels))) == self.intervals:
                raise labels.place.mistake(f"give {self.intervals} different labels, each in quotes.")

    def count_of_figures(self) -> int:
        return self.intervals - 1

    @property
    def probabilities(self) -> list[float]:
        return [k / self.intervals for k in range(1, self.intervals)]

    def _breaks(self, figures: Figures) -> Figures:
        return self.given or (-np.inf, *figures, np.inf)

    def levels(self, figures: Figures) -> list[str]:
        ends = [f"{each:.15g}".replace("inf", "Inf") for each in self._breaks(figures)]
        names = [f"({low},{high}]" if self._right else f"[{low},{high})" for low, high in pairwise(ends)]
        if self._closed:
            at = 0 if self._right else -1
            names[at] = f"[{names[at][1:-1]}]"
        return self._labels or names

    def codes(self, x: Floats, figures: Figures) -> Integers:
        """Each value's interval, or −1 if it lies in none."""
        breaks = self._breaks(figures)
        codes = np.searchsorted(breaks, x, "left" if self._right else "right") - 1
        if self._closed:
            codes[x == breaks[0]], codes[x == breaks[-1]] = 0, self.intervals - 1
        return np.where(codes < self.intervals, codes, -1)


TRANSFORMS: dict[str, type[Transform]] = {
    "scale": Scale,
    "poly": Poly,
    "rcs": Spline,
    "ns": NaturalSpline,
    "bs": BSpline,
    "cut": Cut,
}


@lru_cache(maxsize=1024)
def transform_of(node: Expression) -> Transform | None:
    return TRANSFORMS[node.function](node) if isinstance(node, Call) and node.function in TRANSFORMS else None
