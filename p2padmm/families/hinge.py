"""The hinge loss of a linear support vector machine: max(0, 1 − η) for a 1, and max(0, 1 + η) for a 0."""

import numpy as np
from numpy.typing import NDArray

from p2padmm.base.arrays import Floats
from p2padmm.base.errors import BadInput
from p2padmm.families.family import Kinked, Kinks, Start, Target


class Hinge(Kinked):
    counts_events = True

    def kinks(self, y: Floats) -> Kinks:
        return Kinks(2 * y - 1, -y, 1 - y)

    def invalid(self, y: Floats, weighted: bool) -> tuple[NDArray[np.bool_], str]:
        return (
            (y != 0) & (y != 1) & ~np.isnan(y),
            "is neither 0 nor 1, as hinge loss needs. Name the values that count as 1 with --positive.",
        )

    def start(self, target: Target, has_intercept: bool) -> Start:
        if has_intercept and not 0 < target.mean < 1:
            raise BadInput(
                f"The target is {target.mean:.0f} in every row, so there is nothing to tell apart. "
                "Check --target and --positive."
            )
        return Start(0.0, 0.25)
