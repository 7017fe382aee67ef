"""--test-hazards: whether a Cox model's hazard ratios stay the same over time, as R's `cox.zph(transform = "log")`.

For each term it is the score test for adding that term times g = log t. With U(t) and V(t) the gradient and the Hessian
of one event time's loss, the score is Σ g·U, and its variance Σ g²·V − (Σ g·V)(Σ V)⁻¹(Σ g·V). These are sums over all
event times, so no time leaves a site.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any, Self

from msgspec import Meta, Struct, structs

from p2padmm.analyses.analysis import Extension, Fitted
from p2padmm.results.exhibits import Column, Tabulation, p_in_print
from p2padmm.results.result import Findings, Result
from p2padmm.settings.conflicts import Conflict, needs_likelihood
from p2padmm.settings.option import AnalysisOptions, Option

if TYPE_CHECKING:
    from p2padmm.base.arrays import Floats
    from p2padmm.models.partial_likelihood import PartialLikelihood
    from p2padmm.session.session import Session
    from p2padmm.session.steps import Steps
    from p2padmm.session.sums import Sums

# R's name for the test of all terms together.
ALL_TERMS = "GLOBAL"
# A term whose score keeps less than this part of its variance, once the model's own terms are allowed for, has none.
_LEAST_VARIANCE = 1e-10


class HazardOptions(AnalysisOptions, frozen=True, kw_only=True):
    test_hazards: Annotated[
        bool, Option("", "test that a Cox model's hazards are proportional, as R's cox.zph")
    ] = False


class ChiSquared(Struct):
    """A statistic that follows the χ² law with `df` degrees of freedom if there is nothing to find."""

    df: Annotated[int, Meta(ge=1)]
    statistic: Annotated[float, Meta(ge=0)]
    p_value: float | None = None

    def completed(self) -> Self:
        from scipy.special import chdtrc

        return structs.replace(self, p_value=float(chdtrc(self.df, self.statistic)))


class HazardTests(Findings):
    hazard_tests: dict[str, ChiSquared] = {}

    def completed(self, result: Result) -> Self:
        return structs.replace(
            self, hazard_tests={name: test.completed() for name, test in self.hazard_tests.items()}
        )

    def tables(self, result: Result) -> list[Tabulation]:
        if not self.hazard_tests:
            return []
        names, tests = [*self.hazard_tests], self.hazard_tests.values()
        df, statistics = Column("df", [test.df for test in tests], "d"), [test.statistic for test in tests]
        full = [
            Column("constant over time", names, key="term"),
            df,
            Column("χ²", statistics, ".4g", "statistic"),
            Column("p", [test.p_value for test in tests], ".2g", "p_value"),
        ]
        p_values = Column("p", [p_in_print(test.p_value) for test in tests])
        rounded = [Column("Term", names), df, Column("χ²", statistics, ".2f"), p_values]
        title, note = (
            "Proportional hazards",
            "Score tests of a change in each log hazard ratio with log time.",
        )
        return [
            Tabulation("hazard_tests", title, full),
            Tabulation("hazard_tests", title, rounded, note=note, for_paper=True),
        ]


class TestHazards(Extension):
    Options = HazardOptions
    findings = (HazardTests,)
    conflicts = (
        Conflict(
            lambda family: "time" not in family().needs_roles,
            "--test-hazards does not apply to --loss {loss}, which has no hazards. Use --loss cox, or leave it out.",
        ),
        *needs_likelihood("test_hazards"),
    )

    def reveals(self) -> list[str]:
        return ["the loss's sums and curvature again, with each event weighted by the logarithm of its time"]

    def after(self, session: Session, fitted: Fitted) -> Steps[None]:
        from p2padmm.models.cox import CoxRegression

        model, point, result = fitted.model, fitted.solution.point, fitted.result
        assert isinstance(model, CoxRegression)
        own, earliest = _log_times(model.likelihood)
        total = yield from session.total(own)
        if total["not above 0"]:
            result.warnings.append(
                "--test-hazards takes the logarithm of each event's time, and some are not above 0, so there is no "
                "test. Add a little to the times, as in Surv(days + 0.5, died)."
            )
            return
        yield from model.approach(session, point, None)
        own = _own_sums(model.likelihood, point, earliest, total["logs"] / total["events"])
        columns: dict[str, list[int]] = {}
        for j, term in enumerate(model.terms):
            columns.setdefault(term.column or term.name, []).append(j)
        columns[ALL_TERMS] = [*range(len(point))]
        kind: Any = dict[str, ChiSquared]
        tests = yield from session.decide(own, lambda total: _tests(total, columns), kind)
        result.part(HazardTests).hazard_tests = tests
        if len(tests) < len(columns):
            result.warnings.append(
                "The events have too few distinct times to test every term's hazard ratio."
            )


def _log_times(likelihood: PartialLikelihood) -> tuple[Sums, float]:
    """The sums for the events' mean log time, and the earliest time in this site's risk sets."""
    import numpy as np

    from p2padmm.models.risk_sets import TIME

    own = {"logs": 0.0, "events": 0.0, "not above 0": 0.0}
    for spells in likelihood.timeline.blocks:
        times = spells.cohort.table[spells.events, TIME]
        own["logs"] += float(np.log(times[times > 0]).sum())
        own["events"] += len(times)
        own["not above 0"] += np.count_nonzero(times <= 0)
    windows = likelihood.timeline.windows
    earliest = min(likelihood.times_of(window).min(initial=np.inf) for window in windows)
    return own, float(earliest) if earliest < np.inf else 1.0


def _own_sums(likelihood: PartialLikelihood, point: Floats, earliest: float, centre: float) -> Sums:
    """For g = log t − `centre`. A time's stress cannot be negative, so the sums are found for g − c, where c is the
    least g here, and multiplied out."""
    import numpy as np

    from p2padmm.session.sums import gram

    def power(k: int) -> tuple[Floats, Floats]:
        found = likelihood.stressed(point, lambda times: np.log(times / earliest) ** k)
        return np.asarray(found.gradient, np.float64), found.hessian

    (u0, v0), (u1, v1), (_, v2) = map(power, range(3))
    c = np.log(earliest) - centre
    mixed = v1 + c * v0
    return {
        "score": u1 + c * u0,
        "information": gram(np.block([[v0, mixed], [mixed, v2 + c * (v1 + mixed)]])),
    }


def _tests(total: Sums, columns: dict[str, list[int]]) -> dict[str, ChiSquared]:
    import numpy as np

    from p2padmm.base.linalg import inverse, solve, symmetric

    size = len(score := total["score"])
    information = symmetric(total["information"], 2 * size)
    mixed, squares = information[:size, size:], information[size:, size:]
    variance = squares - mixed @ inverse(information[:size, :size]) @ mixed
    floor = _LEAST_VARIANCE * (squares.diagonal() + information.diagonal()[:size]).max()
    tests = {}
    for name, own in columns.items():
        if np.linalg.eigvalsh(its := variance[np.ix_(own, own)])[0] > floor:
            tests[name] = ChiSquared(len(own), max(0.0, float(score[own] @ solve(its, score[own]))))
    return tests
