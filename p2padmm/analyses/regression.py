"""A site that fits a regression to its table."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from p2padmm.base.limits import MAX_COLUMNS
from p2padmm.base.text import counted, listing
from p2padmm.data.source import Source
from p2padmm.data.table import SiteTable
from p2padmm.design.codings import (
    ValueLabel,
    adoption_warnings,
    coding_reveals,
    coding_warnings,
    labels_to_adopt,
    relabelled,
)
from p2padmm.design.design import Design, make_design
from p2padmm.design.encoding import Block, encode
from p2padmm.design.layout import DesignColumns, Width, wide_layout
from p2padmm.design.learning import learn
from p2padmm.design.moments import Moments
from p2padmm.design.survey import Survey
from p2padmm.design.terms import product_keys
from p2padmm.models.model import Model, Offer, Preview, Site
from p2padmm.models.regression.table_model import OwnRows, model_for
from p2padmm.policy.guard import Guard
from p2padmm.session.session import Session
from p2padmm.session.steps import Listener, Steps
from p2padmm.session.tally import Tally
from p2padmm.settings import ModelOptions, SolverOptions

# How many names a line of `check` lists.
_MOST_LISTED = 40
_DESIGN: Any = Design | DesignColumns
_LABELS_OR_DESIGN: Any = list[ValueLabel] | _DESIGN


class TableSite(Site):
    def __init__(
        self,
        name: str,
        source: Source,
        options: ModelOptions,
        guard: Guard | None = None,
        solver: SolverOptions | None = None,
    ) -> None:
        self._width = Width.of(options, solver or SolverOptions())
        if self._width.obstacle:
            source = replace(source, most_dense=MAX_COLUMNS)
        self._name, self._source, self._options = name, source, options
        self._family, self._guard = options.family(), guard or Guard()
        self._adopted: list[ValueLabel] = []
        self._is_block, self._listener = False, Listener()
        self.offers: Offer = model_for(self._family).offered(options)

    def _survey(self, table: SiteTable | None = None) -> Survey:
        table = table or self._guard.open(self._source, self._options)
        self._is_block = table.is_block
        return self._guard.survey(table, self._name, self._options, self._listener.reading, self._width)

    def warnings(self, pooled: Tally, sites: Sequence[str]) -> Iterable[str]:
        yield from coding_warnings(pooled, sites)
        yield from adoption_warnings(self._adopted)
        if self._options.cluster and self._is_block and len(sites) > 1:
            yield (
                "One table is cut into blocks, and a cluster with rows in several counts as several. "
                "Share it out with --split-by, by a column that keeps each cluster whole."
            )

    def _learn(self, session: Session, survey: Survey) -> Steps[Survey]:
        """The guard clears the subset and each transform's values, and then the columns that the figures make."""
        yield from self._guard.clear_subset(session, survey.table, self._options)
        if not survey.table.formula.to_learn:
            return survey
        yield from learn(session, survey.table, partial(self._guard.values, survey.table))
        return (yield from session.attempt(lambda: self._survey(survey.table)))

    def _gives_cover(self, survey: Survey) -> bool:
        """Whether its rows add to the totals. With a baseline hazard of its own, only events do."""
        own_baseline = "time" in self._family.takes_roles and not self._options.common_baseline
        return survey.effective_rows > 0 and not (own_baseline and survey.moments.mean[0] == 0)

    def set_up(self, session: Session) -> Steps[Model]:
        self._listener = session.listener
        survey, options, family = self._survey(), self._options, self._family
        self._guard.inspect_folds(survey, options, masked=session.masked)
        session.read(survey.table.rows, counting=self._gives_cover(survey))
        survey = yield from self._learn(session, survey)
        session.warn("table", survey.table.notices)
        tally = survey.tally(session.me, self._source.reading)

        def plan(pooled: Tally) -> Design:
            return make_design(
                pooled, session.graph.names, options, family, survey.table.variables.learned, self._width
            )

        def if_wide(pooled: Tally) -> DesignColumns | None:
            return wide_layout(
                pooled, session.graph.names, options, survey.table.variables.learned, self._width
            )

        design: list[ValueLabel] | Design | DesignColumns = yield from self.agree(
            session, tally, plan, _LABELS_OR_DESIGN, lambda labels: labels_to_adopt(labels) or if_wide(labels)
        )
        if isinstance(design, list):
            self._adopted = design
            self._source = replace(self._source, reading=relabelled(self._source.reading, design))
            survey = yield from self._learn(session, (yield from session.attempt(self._survey)))
            session.warn("table", survey.table.notices)
            tally = survey.tally(session.me, self._source.reading)
            design = yield from self.agree(session, tally, plan, _DESIGN, if_wide)
        if isinstance(design, DesignColumns):
            from p2padmm.models.wide import wide_model

            return (yield from wide_model(session, self, survey, design, options))
        own = Moments.from_products(tally.products.matrix(product_keys(design.terms)))
        rows = OwnRows(own, self._reader(survey, design), [*survey.table.role_levels.get("strata", [()])])
        return (yield from model_for(family).build(session, design, options, rows))

    def _reader(self, survey: Survey, design: Design) -> Callable[[], Iterator[Block]]:
        # A quadratic loss encodes the batches for each check. Any other does so once, and frees them meanwhile.
        batches = survey.kept.__iter__ if self._family.quadratic else survey.kept.drain
        return lambda: encode(batches(), survey.table, self._name, design, self._family)

    def preview(self) -> Preview:
        survey = self._survey()
        table, features = survey.table, (*survey.table.features, *survey.table.bulk)
        self._guard.judge_subset(table, self._options)
        notes = [notice.own_words() for notice in table.notices]
        rows = f"{counted(table.rows, 'complete row')}, {table.dropped:,} dropped"
        reveals = [
            f"the column names {listing(features, _MOST_LISTED)}, and counts of rows used, dropped and missing",
            *(
                f"the levels of {column}, and the count of each: {listing(levels, _MOST_LISTED)}"
                for column, levels in table.levels.items()
            ),
            *["the lowest and the highest index in its file"] * bool(table.span),
            *coding_reveals(table),
            *(f"sums and counts that give the figures of {each.name}" for each in table.formula.to_learn),
            *["which value of the target counts as 0"] * (len(table.classes.negatives) == 1),
            f"the means and {'squares' if survey.wide else 'cross-products'} of those columns and the target, and the "
            "loss's sums and curvature",
            *[f"the loss's sums for each of {self._options.folds} folds of its rows"]
            * (self._options.l1 == "cv"),
            *(
                f"the classes of the target, and the count of each: {listing(table.target_levels, _MOST_LISTED)}",
            )
            * self._family.has_classes,
            *model_for(self._family).reveals(self._options),
        ]
        return Preview(
            f"{rows}, {counted(len(features), 'feature')}",
            notes,
            reveals,
            Offer.OPERATOR if survey.wide else self.offers,
            self._options.common_baseline,
        )
