"""Multinomial logistic regression: each class has its log odds against the baseline class."""

from typing import ClassVar

import numpy as np

from p2padmm.base.arrays import Floats
from p2padmm.families.family import Family, Start, Target


class Multinomial(Family):
    model = "multinomial.MultinomialRegression"
    has_classes = True
    refuses: ClassVar[dict[str, str]] = {
        "positive": "each value of the target is a class of its own",
        "offset": "each class has a linear predictor of its own",
    }
    ratio = "odds ratio"
    runs_off = "some rows' classes can be told apart perfectly"

    def mean(self, eta: Floats) -> Floats:
        """Each class's probability, the baseline's first, from the other classes' predictors along the last axis."""
        eta = np.insert(eta, 0, 0.0, axis=-1)
        odds: Floats = np.exp(eta - eta.max(axis=-1, keepdims=True))
        return np.asarray(odds / odds.sum(axis=-1, keepdims=True))

    def start(self, target: Target, has_intercept: bool) -> Start:
        return Start(0.0, 1.0)
