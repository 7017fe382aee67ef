"""--curves: Kaplan–Meier curves over all sites' rows, with Greenwood's intervals, medians and the log-rank test.

The curves are on a grid of times, so one sum of counts gives them and no patient's own time leaves a site. They are R's
`survfit` of the times rounded up to the grid, and censored at its end. kaplan_meier.py computes them.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Annotated

from p2padmm.analyses.analysis import TableAnalysis
from p2padmm.base.errors import BadInput
from p2padmm.base.text import fold
from p2padmm.results.curves import Survival
from p2padmm.results.result import Result
from p2padmm.settings import ModelOptions
from p2padmm.settings.conflicts import Conflict
from p2padmm.settings.option import AnalysisOptions, Option

if TYPE_CHECKING:
    from p2padmm.formula.model import Formula
    from p2padmm.session.session import Session
    from p2padmm.session.steps import Steps
    from p2padmm.table import ModelColumns, Table

MOST_TIMES = 5_000


class CurveOptions(AnalysisOptions, frozen=True, kw_only=True):
    curves: Annotated[
        str | None,
        Option(
            "TEXT", "no fit: Kaplan-Meier curves, and the log-rank test", example="Surv(days, died) ~ arm"
        ),
    ] = None
    times: Annotated[
        tuple[float, ...],
        Option("T,...", "the grid of times for --curves (default: a round one)", example=(90, 180)),
    ] = ()

    def __post_init__(self) -> None:
        if len(self.times) > MOST_TIMES or not all(map(math.isfinite, self.times)):
            raise BadInput(f"--times takes finite numbers, and at most {MOST_TIMES:,} of them.")
        if self.curves is not None:
            _parsed(self.curves)


def _parsed(text: str) -> Formula:
    from p2padmm.formula.model import expand
    from p2padmm.formula.specification import Specification
    from p2padmm.formula.syntax import Name

    formula = expand(Specification(text, option="--curves"))
    plain = formula.roles.keys() <= {"time", "entry"} and not (formula.offsets or formula.has_dot)
    if "time" not in formula.roles or not plain or any(len(term) > 1 for term in formula.terms):
        raise BadInput(
            "--curves takes Surv(time, event), then ~, then 1 or the columns that make the groups, joined by +. "
            "An example is Surv(days, died) ~ arm."
        )
    for variable in formula.variables:
        if not (variable.levelled or isinstance(variable.node, Name)):
            raise variable.node.place.mistake(
                "this gives numbers, and curves need groups. Put it in factor() or cut()."
            )
    return formula


class Curves(TableAnalysis):
    Options = CurveOptions
    findings = (Survival,)
    uses = (*TableAnalysis.uses, "positive", "baseline")
    conflicts = (
        Conflict(
            lambda curves: curves is None, "--times is the grid of --curves. Add that, or leave it out."
        ),
    )

    def columns(self) -> ModelColumns:
        """The rows of a Cox model, whose every column has levels. Its ridge lets those be collinear."""
        from p2padmm.design.layout import Width
        from p2padmm.table import ModelColumns

        formula, model = _parsed(self.options.curves), self.model
        bare = {fold(each.name): each.name for each in formula.variables if not each.levelled}
        options = ModelOptions(
            formula=self.options.curves,
            loss="cox",
            l2=1.0,
            categorical=tuple(bare.values()),
            positive=model.positive,
            baseline=model.baseline,
            subset=model.subset,
            columns=model.columns,
        )
        return ModelColumns(options, Width(obstacle="--curves"), option="--curves", contrasts=False)

    def reveals(self) -> list[str]:
        return [
            "for each group and each interval of the grid, the counts of rows that enter, are censored and have an event",
            "its own figures for the log-rank test: each group's expected events, and their variance, over all times",
        ]

    def run(self, session: Session, table: Table) -> Steps[Result]:
        from p2padmm.analyses.kaplan_meier import kaplan_meier

        return kaplan_meier(session, table, self.columns(), sorted(set(self.options.times)))

    def modules(self) -> list[str]:
        return ["p2padmm.analyses.kaplan_meier"]
