"""`(1 | group)` in a formula: a random intercept for each site, or for each of some groups that lie within sites.

Squared loss gives the REML fit of R's `lmer`, and logistic and Poisson loss the Laplace fit of `glmer`. Each group adds
a term of its own to the criterion, so that is a sum over the sites. random_intercepts.py has the criteria.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from msgspec import Struct

from p2padmm.analyses.analysis import TableAnalysis
from p2padmm.results.exhibits import Column, Tabulation
from p2padmm.results.result import Findings, Result
from p2padmm.settings.conflicts import Conflict

if TYPE_CHECKING:
    from p2padmm.session.session import Session
    from p2padmm.session.steps import Steps
    from p2padmm.settings import ModelOptions
    from p2padmm.table import ModelColumns, Table

CALLED = "(1 | group)"


class RandomEffect(Struct):
    """The standard deviation of the groups' intercepts, on the scale of the linear predictor."""

    sd: float
    groups: int


class RandomEffects(Findings):
    random_effects: dict[str, RandomEffect] = {}

    def tables(self, result: Result) -> list[Tabulation]:
        if not self.random_effects:
            return []
        effects = self.random_effects.values()
        columns = [
            Column("random intercept", [*self.random_effects], key="group"),
            Column("SD", [each.sd for each in effects], ".6g", "sd"),
            Column("groups", [each.groups for each in effects]),
        ]
        return [Tabulation("random_effects", "Random intercept", columns)]

    def notes(self, result: Result) -> list[str]:
        if not self.random_effects:
            return []
        if result.dispersion in (None, 1):
            return ["Laplace's approximation; Wald intervals"]
        return [f"REML; residual SD {result.dispersion**0.5:.6g}; Wald intervals by the normal law"]


def _not_with(option: str, why: str) -> Conflict:
    flag = f"--{option.replace('_', '-')}"
    return Conflict(
        lambda given: option in given, f"{flag} does not go with {CALLED}: {why}. Leave one of them out."
    )


class Mixed(TableAnalysis):
    findings = (RandomEffects,)
    method = "newton"
    fits = True
    conflicts = (
        Conflict(
            lambda family: not family().takes_random_intercept,
            f"{CALLED} does not apply to --loss {{loss}}, but to squared, logistic and poisson. See --cluster.",
        ),
        Conflict(
            lambda errors: errors not in (None, "model"),
            f"--errors {{errors}} does not go with {CALLED}, whose errors are the model's own. Leave one of them out.",
        ),
        _not_with("l1", "a mixed model takes no penalty"),
        _not_with("l2", "a mixed model takes no penalty"),
        _not_with("site_intercepts", "write + site for a fixed effect of each site"),
    )

    @classmethod
    def is_asked(cls, model: ModelOptions) -> bool:
        return model.random_intercept

    @classmethod
    def flag(cls) -> str:
        return CALLED

    @classmethod
    def called(cls) -> str:
        return "formula"

    def columns(self) -> ModelColumns:
        from p2padmm.design.layout import Width
        from p2padmm.table import ModelColumns

        return ModelColumns(self.model, Width(obstacle=CALLED))

    def reveals(self) -> list[str]:
        return [
            "the count of its groups, and sums over them at each variance that is tried. If it is one group, those are "
            "its own figures: its size and its means follow from them",
            "whether another site has a group of the same name. Without masks, that shows digests of the names",
        ]

    def run(self, session: Session, table: Table) -> Steps[Result]:
        from p2padmm.analyses.random_intercepts import mixed_model

        result, name, sd, groups = yield from mixed_model(session, table, self.columns(), self.solver)
        result.part(RandomEffects).random_effects = {name: RandomEffect(sd, groups)}
        return result

    def unused(self) -> list[str]:
        if self.solver.method in (None, "newton") and self.solver.penalty == "auto":
            return []
        return [f"{CALLED} is fitted by Newton's method, so it makes no use of --method or --penalty."]

    def modules(self) -> list[str]:
        return ["p2padmm.analyses.random_intercepts", type(self.model.family()).__module__]
