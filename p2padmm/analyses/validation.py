"""--validate: how well the model predicts rows that it was not fitted to.

The model is fitted again without each fold, or without each site, and predicts the rows that were left out. The
predictions stay at their sites. held_out.py makes them, and works out the measures from sums.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any, Literal

from p2padmm.analyses.analysis import Extension, Fitted
from p2padmm.base.errors import BadInput
from p2padmm.base.limits import MAX_FOLDS
from p2padmm.results.validation import Validation
from p2padmm.settings.conflicts import Conflict
from p2padmm.settings.option import AnalysisOptions, Option

if TYPE_CHECKING:
    from p2padmm.session.session import Session
    from p2padmm.session.steps import Steps


class ValidationOptions(AnalysisOptions, frozen=True, kw_only=True):
    validate: Annotated[
        Literal["folds", "sites"] | None,
        Option(
            "", "measure the predictions for rows left out by --folds, or a site at a time", example="folds"
        ),
    ] = None


class Validate(Extension):
    Options = ValidationOptions
    findings = (Validation,)
    reads_rows = True
    conflicts = (
        Conflict(
            lambda family: not family().wide_model and "time" not in family().needs_roles,
            "--validate does not apply to --loss {loss}. Leave it out.",
        ),
        Conflict(
            lambda validate, site_intercepts: validate == "sites" and site_intercepts,
            "--validate sites does not go with --site-intercepts: a site that is left out has none. Use --validate folds.",
        ),
        Conflict(
            lambda folds: not 2 <= folds <= MAX_FOLDS,
            f"--folds is {{folds}}, but it must be from 2 to {MAX_FOLDS}.",
        ),
    )

    def shows_sites(self) -> bool:
        return bool(self.options.validate == "sites")

    def groupings(self) -> list[Any]:
        from p2padmm.analyses.held_out import folds_of

        return [] if self.shows_sites() else [folds_of(self.model.folds)]

    def reveals(self) -> list[str]:
        lines = [
            "counts of rows by their predicted risk, and in at most 20 bins of it the events; sums of errors"
        ]
        if "time" in self.model.family().needs_roles:
            lines = [
                "its own figures for the pairs of rows that it predicts in the right and the wrong order"
            ]
        if self.shows_sites():
            lines.append("its own figures: the loss's sums over all sites but this one, and so its own sums")
        return lines

    def before(self, session: Session, table: Any, model: Any) -> Steps[tuple[Any, Any]]:
        if self.shows_sites() and not 2 <= len(session.graph) <= MAX_FOLDS:
            raise BadInput(f"--validate sites takes from 2 to {MAX_FOLDS} sites. Use --validate folds.")
        return (yield from super().before(session, table, model))

    def after(self, session: Session, fitted: Fitted) -> Steps[None]:
        from p2padmm.analyses.held_out import validate

        measures = yield from validate(session, fitted, self.solver, by_site=self.shows_sites())
        if measures:
            fitted.result.part(Validation).validation = measures
            if fitted.model.options.l1 == "cv":
                fitted.result.warnings.append(
                    "--l1 cv chose its penalty on the rows that --validate leaves out, so the measures are a little "
                    "too good."
                )
