"""--test-terms: each term of a regression is left out in turn, for a likelihood-ratio test, as by R's `drop1`."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Annotated, Any, Self

from msgspec import Meta, Struct, field, structs

from p2padmm.analyses.analysis import Extension, Fitted
from p2padmm.base.errors import JointStop
from p2padmm.base.limits import MAX_COLUMNS
from p2padmm.results.exhibits import Column, Tabulation, p_in_print
from p2padmm.results.result import Findings, Result
from p2padmm.settings.conflicts import needs_likelihood
from p2padmm.settings.option import AnalysisOptions, Option

if TYPE_CHECKING:
    from p2padmm.models.table_model import TableModel
    from p2padmm.session.session import Session
    from p2padmm.session.steps import Steps


class TermOptions(AnalysisOptions, frozen=True, kw_only=True):
    test_terms: Annotated[bool, Option("", "a likelihood-ratio test of each term, as R's drop1")] = False


class TermTest(Struct):
    """The model without one term: the coefficients that it loses, its fit, and the likelihood-ratio test."""

    df: Annotated[int, Meta(ge=1)]
    deviance: float | None
    aic: float | None
    statistic: Annotated[float, Meta(ge=0)]
    p_value: float | None = None


class TermTests(Findings):
    term_tests: dict[str, TermTest] = field(default_factory=dict)

    def completed(self, result: Result) -> Self:
        if not self.term_tests:
            return self
        from scipy.special import chdtrc

        tests = {
            name: structs.replace(test, p_value=float(chdtrc(test.df, test.statistic)))
            for name, test in self.term_tests.items()
        }
        return structs.replace(self, term_tests=tests)

    def tables(self, result: Result) -> list[Tabulation]:
        if not self.term_tests:
            return []
        names, tests = [*self.term_tests], self.term_tests.values()
        df, statistics = Column("df", [test.df for test in tests], "d"), [test.statistic for test in tests]
        full = [
            Column("without", names),
            df,
            Column("deviance", [test.deviance for test in tests], ".7g"),
            Column("AIC", [test.aic for test in tests], ".7g", "aic"),
            Column("χ²", statistics, ".4g", "statistic"),
            Column("p", [test.p_value for test in tests], ".2g", "p_value"),
        ]
        rounded = [
            Column("Term", names),
            df,
            Column("χ²", statistics, ".2f"),
            Column("p", [p_in_print(test.p_value) for test in tests]),
        ]
        note = "Likelihood-ratio tests, each of the model without that term."
        return [
            Tabulation("term_tests", "Tests of terms", full, csv=False),
            Tabulation("term_tests", "Tests of terms", rounded, note=note, for_paper=True),
        ]


class TestTerms(Extension):
    Options = TermOptions
    conflicts = needs_likelihood("test_terms")
    findings = (TermTests,)

    def admit(self, model: TableModel) -> None:
        if not model.has_errors:
            features = model.coordinates.size - model.coordinates.intercepts
            raise JointStop(
                "bad_input",
                f"--test-terms needs standard errors, which a model of more than {MAX_COLUMNS:,} columns does not "
                f"have, and this one has {features:,}. Leave it out. Or: Merge rare levels to get them.",
            )

    def after(self, session: Session, fitted: Fitted) -> Steps[None]:
        fitted.result.part(TermTests).term_tests = yield from self._tests(session, fitted)
        if fitted.model.options.robust:
            fitted.result.warnings.append(
                "The tests of terms trust the model's likelihood. Robust errors do not change them."
            )

    def _tests(self, session: Session, fitted: Fitted) -> Steps[dict[str, TermTest]]:
        from p2padmm.analyses.regression import least_loss

        _, _, model, solution, result = fitted
        summary, family, terms = solution.summary, model.family, model.droppable()
        assert summary is not None
        full, dispersion, aic = (
            model.totals((summary.deviance or 0.0) / 2, summary.totals),
            summary.dispersion,
            summary.aic,
        )
        if not dispersion or (family.estimates_dispersion and not full.loss):
            result.warnings.append("The fit leaves no residual variation, so its terms cannot be tested.")
            return {}
        losses = {}
        for name, columns in terms.items():
            if len(columns) == model.coordinates.size:  # Nothing is left to fit.
                loss = summary.totals.get("start value")
            else:
                smaller = model.without(columns, solution.point)
                loss = yield from least_loss(
                    session, smaller, self.solver, f"without {name}", result.warnings
                )
            if loss is not None:
                losses[name] = loss

        def tests() -> dict[str, TermTest]:
            found = {}
            for name, loss in losses.items():
                df, statistic = len(terms[name]), max(0.0, family.likelihood_ratio(loss, full, dispersion))
                if math.isfinite(statistic):
                    its_aic = None if aic is None else aic + statistic - 2 * df
                    deviance, its_aic = (None, None) if result.deviance is None else (2 * loss, its_aic)
                    found[name] = TermTest(df, deviance, its_aic, statistic)
            return found

        kind: Any = dict[str, TermTest]
        agreed: dict[str, TermTest] = yield from session.broadcast(tests, kind)
        return agreed
