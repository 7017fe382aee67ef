"""The rules on rows. They test the numbers that a request comes to, so rewording it does not get round them."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np
from numpy.typing import NDArray

from p2padmm.base.arrays import Floats, Integers
from p2padmm.base.text import listing
from p2padmm.data.spool import Series
from p2padmm.families.family import Family
from p2padmm.formula.syntax import Expression, Name
from p2padmm.policy.file import Policy
from p2padmm.policy.request import Breach

# Beside a few rows that stand this many times as far out, the rest of a column is as good as constant.
_DWARFED = 1000.0


def has_thin_level(counts: Integers, fewest: int) -> bool:
    return bool(((counts > 0) & (counts < fewest)).any())


def effective_count(weights: Series) -> float:
    """Kish's (Σw)²/Σw², to nine places, so that n equal weights count as n."""
    if not (largest := max(weights.max(), 0.0)):
        return 0.0
    total, squares = np.sum([((shares := each / largest).sum(), shares @ shares) for each in weights], axis=0)
    return round(float(total**2 / squares), 9)


class Extremes:
    """The `fewest` lowest and highest values of some columns, which is all that `thin` needs of any number of rows."""

    def __init__(self, fewest: int) -> None:
        self._fewest = max(fewest, 1)
        self._kept: Floats | None = None

    def add(self, rows: Floats) -> None:
        rows, k = rows if self._kept is None else np.concatenate([self._kept, rows]), self._fewest
        if len(rows) > 2 * k:
            rows = np.partition(rows, [k - 1, len(rows) - k], axis=0)
            rows = np.concatenate([rows[:k], rows[-k:]])
        self._kept = rows

    def thin(self) -> NDArray[np.bool_]:
        """Which columns vary, yet would be constant without some rows that number less than `fewest`.

        Those rows are a of the lowest and the rest of the highest, for some a.
        """
        if self._kept is None or not len(self._kept):
            return np.zeros(0, np.bool_)
        halves, k = np.sort(self._kept, axis=0) / 2, min(self._fewest, len(self._kept))
        whole, rest = halves[-1] - halves[0], (halves[-k:] - halves[:k]).min(axis=0)
        thin: NDArray[np.bool_] = (whole > 0) & (rest <= whole / _DWARFED)
        return thin


def is_thin(column: Series, fewest: int) -> bool:
    extremes = Extremes(fewest)
    for piece in column:
        extremes.add(piece[:, None])
    return bool(extremes.thin().any())


# The rules. Each raises `Breach`.

# An evenly spread offset has an effective count of over half its rows, so one below this part is lopsided.
_LOPSIDED = 1 / 3
# A linear predictor at which a mean that has a bound is near it.
_FAR = 30.0


def columns_in(nodes: Iterable[Expression]) -> str:
    """The columns that some expressions are made of, for a message."""
    names = (each.name for node in nodes for each in node.walk() if isinstance(each, Name))
    return listing([*map(repr, dict.fromkeys(names))])


def judge_size(policy: Policy, rows: int) -> None:
    if 0 < rows < policy.min_rows:
        raise Breach(
            "min_rows", "it has too few complete rows. Widen --subset, or use columns with fewer gaps."
        )


def judge_terms(policy: Policy, terms: int, rows: int) -> None:
    if rows and terms / rows > policy.max_terms_per_row:
        raise Breach(
            "max_terms_per_row",
            "the model has too many terms for its rows. Use fewer terms or levels, or more rows.",
        )


def judge_quantile(policy: Policy, quantile: float, rows: int) -> None:
    """The fit passes through rows, and far enough out through the most extreme one."""
    if rows and round(rows * min(quantile, 1 - quantile), 9) < policy.min_cell:
        raise Breach("min_cell", "too few rows lie beyond that quantile. Choose one nearer the median.")


def judge_levels(policy: Policy, counts: Integers, what: str) -> None:
    """`what` is one of them, as in "a level of 'ward'". The groups of any split whose sums are shared are levels."""
    if has_thin_level(counts, policy.min_cell):
        raise Breach(
            "min_cell",
            f"{what} has too few rows. Merge levels, as with I(x >= ...) or a cut() with fewer breaks, or leave "
            "the column out.",
        )


def judge_present(policy: Policy, counts: Integers, column: str) -> None:
    """`counts` has, for each group, the rows in which a column is not missing."""
    if has_thin_level(counts, policy.min_cell):
        raise Breach("min_cell", f"too few rows have a value of {column}. Leave it out, or use fewer groups.")


def thin_term(columns: str, *, crossed: bool) -> Breach:
    if crossed:
        return Breach(
            "min_cell",
            f"a cell of the interaction of {columns} has too few rows. Coarsen one of them, as with I(x >= ...) or a "
            "cut() with fewer breaks, or write + in place of *.",
        )
    return Breach(
        "min_cell", f"a term made of {columns} singles out too few rows. Use a coarser term, or leave it out."
    )


def judge_column(policy: Policy, values: Series, what: str) -> None:
    """`what` names its part in the model, as in "the target 'y'"."""
    if is_thin(values, policy.min_cell):
        raise thin_column(what)


def judge_argument(policy: Policy, values: Series, node: Expression) -> None:
    """An expression's values, whose sums a transform is about to pool."""
    judge_column(policy, values, f"a term made of {columns_in([node])}")


def thin_column(what: str) -> Breach:
    return Breach("min_cell", f"{what} singles out too few rows. Choose another, or take in more rows.")


def judge_clusters(policy: Policy, counts: Integers) -> None:
    """Only a sum over the clusters is shared, so a small one is hidden if others are small too."""
    if 0 < counts[counts < policy.min_cell].sum() < policy.min_cell:
        raise Breach("min_cell", "the clusters single out too few rows. Cluster by another column.")


def judge_weights(policy: Policy, weights: Series) -> None:
    if 0 < effective_count(weights) < policy.min_rows:
        raise Breach(
            "min_rows", "the weights or trials give too few rows nearly all the weight. Even them out."
        )


def judge_offset(policy: Policy, offset: Series, weights: Series, family: Family) -> None:
    """For rows whose weight is above 0."""
    if family.of_residual:
        middle, heaviest = offset.median(), weights.max()
        count = effective_count(offset.map(lambda x, w: w / heaviest * np.abs(x - middle), weights))
        lopsided = 0 < count < min(policy.min_rows, _LOPSIDED * offset.size())
    else:
        lopsided = any(_count_by(pull, offset, weights) < policy.min_rows for pull in _log_pulls(family))
    if lopsided:
        raise Breach("min_rows", "the offset gives too few rows nearly all the weight. Check its scale.")


def _log_pulls(family: Family) -> list[Callable[[Floats], Floats]]:
    """The logarithms of the factors by which an offset multiplies a row's part in the gradient and the Hessian."""
    if family.mean(np.array([_FAR]))[0] <= 1:
        return [lambda x: -np.logaddexp(0, x) - np.logaddexp(0, -x)]  # p(1 − p)
    return [np.positive] if family.counts_events else [np.positive, np.negative]


def _count_by(log_pull: Callable[[Floats], Floats], offset: Series, weights: Series) -> float:
    logs = offset.map(lambda x, w: log_pull(x) + np.log(w), weights)
    top = logs.max()
    return effective_count(logs.map(lambda each: np.exp(each - top)))


def judge_roles(policy: Policy, roles: Mapping[str, Series]) -> None:
    for role, values in roles.items():
        if role == "cluster":
            judge_clusters(policy, values.counts())
        elif role == "strata":
            judge_levels(policy, values.counts(), "a stratum")
        else:
            judge_column(policy, values, f"the column of {role}")
