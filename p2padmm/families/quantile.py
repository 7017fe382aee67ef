"""The pinball loss: Q·(y − η) for a row above the fit, and (1 − Q)·(η − y) for one below."""

import numpy as np

from p2padmm.base.arrays import Floats
from p2padmm.base.errors import BadInput
from p2padmm.families.family import Kinked, Kinks, Start, Target
from p2padmm.families.squared import Squared


class Quantile(Kinked):
    takes = ("quantile",)
    of_residual = True

    def __init__(self, quantile: float | None) -> None:
        self._quantile = 0.5 if quantile is None else quantile
        if not 0 < self._quantile < 1:
            raise BadInput(f"--quantile is {quantile}, but it must lie between 0 and 1, such as 0.9.")
        self.notes = (f"the {self._quantile:g} quantile",)

    def kinks(self, y: Floats) -> Kinks:
        return Kinks(y, np.full(len(y), -self._quantile), np.full(len(y), 1 - self._quantile))

    def start(self, target: Target, has_intercept: bool) -> Start:
        plain = Squared().start(target, has_intercept)
        unit = plain.unit or abs(plain.shift) or 1.0
        return Start(plain.shift, 1 / unit, unit, pull=1 / unit)
