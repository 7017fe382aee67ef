"""How many rows stand behind a level, a column or a weighting."""

import numpy as np
from numpy.typing import NDArray

from p2padmm.base.arrays import Floats, Integers
from p2padmm.data.series import Series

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
