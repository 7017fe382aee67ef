"""A site that fits a regression to its table."""

from p2padmm.design.census import Census
from p2padmm.design.layout import Width
from p2padmm.models.model import Model, Offer, Preview, Site
from p2padmm.models.regression.table_model import OwnRows, model_for
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.settings import ModelOptions, SolverOptions
from p2padmm.table import ModelColumns, Table, WideRows, folds


class TableSite(Site):
    def __init__(self, table: Table, options: ModelOptions, solver: SolverOptions | None = None) -> None:
        self._table, self._options, self._kind = table, options, model_for(options.family())
        groupings = (folds(options.folds, "--l1 cv"),) if options.l1 == "cv" else ()
        self._wanted = ModelColumns(options, Width.of(options, solver or SolverOptions()), groupings)
        self.offers: Offer = self._kind.offered(options)

    @property
    def census(self) -> Census:
        return self._table.census

    def set_up(self, session: Session) -> Steps[Model]:
        rows = yield from self._table.design(session, self._wanted)
        if isinstance(rows, WideRows):
            from p2padmm.models.wide import wide_model

            return (yield from wide_model(session, rows, self._options))
        own = OwnRows(rows.moments, rows.read, rows.strata)
        return (yield from self._kind.build(session, rows.design, self._options, own))

    def preview(self) -> Preview:
        summary, warnings, reveals, wide = self._table.preview(self._wanted)
        reveals += self._kind.reveals(self._options)
        offers = Offer.OPERATOR if wide else self.offers
        return Preview(summary, warnings, reveals, offers, self._options.common_baseline)
