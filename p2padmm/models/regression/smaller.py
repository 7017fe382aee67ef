"""Fits of smaller models on the same rows: the null model, and R's `drop1`."""

import math
from typing import Any

import numpy as np
from msgspec import Struct

from p2padmm.base.arrays import Floats, Integers
from p2padmm.base.errors import JointStop
from p2padmm.families.family import Family, Totals
from p2padmm.models.model import Model, Refit
from p2padmm.models.regression.nested import Nested
from p2padmm.models.summary import Summary
from p2padmm.results.model import TermTest
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps

_TESTS: Any = dict[str, TermTest]


class SmallerModels(Struct, frozen=True):
    """`whole` has its optimum at `point`. A refit that fails adds to the `warnings`, and leaves the fit as it is."""

    whole: Model
    point: Floats
    summary: Summary
    refit: Refit
    warnings: list[str]

    def _least_loss(self, groups: Integers, start: Floats, called: str) -> Steps[float | None]:
        if groups.max() < 0:
            return self.summary.totals.get("start value")
        try:
            solution = yield from self.refit(Nested(self.whole, groups, start))
            loss, message = solution.loss, solution.message
        except JointStop as stop:
            loss, message = None, stop.message
        if loss is None:
            self.warnings.append(f"The model {called} could not be fitted. {message}")
        return None if loss is None else max(0.0, loss)

    def null_deviance(self) -> Steps[float | None]:
        """With one intercept for all sites, and the offset."""
        groups = np.full(len(self.point), -1)
        groups[self.whole.coordinates.intercept_columns] = 0
        loss = yield from self._least_loss(groups, np.zeros(len(groups)), "with no features")
        return None if loss is None else 2 * loss

    def term_tests(
        self, session: Session, terms: dict[str, list[int]], family: Family, full: Totals
    ) -> Steps[dict[str, TermTest]]:
        dispersion, aic = self.summary.dispersion, self.summary.aic
        if not dispersion or (family.estimates_dispersion and not full.loss):
            self.warnings.append("The fit leaves no residual variation, so its terms cannot be tested.")
            return {}
        losses = {}
        for name, columns in terms.items():
            kept = np.ones(len(self.point), bool)
            kept[columns] = False
            groups = np.where(kept, kept.cumsum() - 1, -1)
            if (loss := (yield from self._least_loss(groups, self.point, f"without {name}"))) is not None:
                losses[name] = loss

        def test(loss: float, df: int) -> TermTest | None:
            statistic = max(0.0, family.likelihood_ratio(loss, full, dispersion))
            its_aic = None if aic is None else aic + statistic - 2 * df
            return TermTest(df, 2 * loss, its_aic, statistic) if math.isfinite(statistic) else None

        def tests() -> dict[str, TermTest]:
            return {name: made for name, loss in losses.items() if (made := test(loss, len(terms[name])))}

        agreed: dict[str, TermTest] = yield from session.broadcast(tests, _TESTS)
        return agreed
