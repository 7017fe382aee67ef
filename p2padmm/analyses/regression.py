"""A regression over all sites' rows, and the steps of it that an `Extension` can take again for a model of its own."""

from typing import TYPE_CHECKING

from p2padmm.analyses.analysis import Extension, Fitted, TableAnalysis
from p2padmm.base.errors import JointStop
from p2padmm.design.layout import Width
from p2padmm.families.family import Shaped
from p2padmm.fit import fit
from p2padmm.models.model import Model, Offer, Preview, Solution
from p2padmm.models.table_model import TableModel, model_for
from p2padmm.results.model import GoodnessOfFit, LassoPath
from p2padmm.results.result import Result
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.settings import ModelOptions, SolverOptions
from p2padmm.settings.request import asked_for
from p2padmm.solvers.solver import choose_solver
from p2padmm.table import DesignRows, ModelColumns, PlainColumns, Table, WideRows, folds

if TYPE_CHECKING:
    from p2padmm.solvers.warm import Resolve


class Regress(TableAnalysis):
    """What a table gets unless the options ask for another analysis that stands alone."""

    def __init__(self, model: ModelOptions, solver: SolverOptions) -> None:
        super().__init__(model, solver)
        self._kind = model_for(model.family())
        self._extensions = [kind(model, solver) for kind in asked_for(model) if issubclass(kind, Extension)]
        for extension in self._extensions:
            self.model = extension.amended(self.model)

    def columns(self) -> ModelColumns:
        return self._columns(self.model)

    def all_columns(self) -> list[ModelColumns | PlainColumns]:
        return [self.columns(), *(wanted for each in self._extensions for wanted in each.columns())]

    def _columns(self, options: ModelOptions) -> ModelColumns:
        groupings = [folds(options.folds, "--l1 cv")] if options.l1 == "cv" else []
        width = Width.of(options, self.solver)
        for extension in self._extensions:
            groupings += extension.groupings()
            if extension.reads_rows:
                width = Width(width.penalised, extension.flag())
        shows_sites = any(extension.shows_sites() for extension in self._extensions)
        return ModelColumns(options, width, tuple(groupings), shows_sites)

    def run(self, session: Session, table: Table) -> Steps[Result]:
        options = self.model
        # A method that cannot serve is refused before anything is read.
        choose_solver(self._kind.offered(options), self.solver)
        for extension in self._extensions:
            table, options = yield from extension.before(session, table, options)
        rows = yield from table.design(session, self._columns(options))
        model = yield from build(session, rows, options)
        for extension in self._extensions:
            extension.admit(model)
        self.method = choose_solver(model.offers, self.solver).method
        model, solution, result = yield from regress(session, model, self.solver, resolve=self.resolve)
        if solution.status == "converged":
            for extension in self._extensions:
                yield from extension.after(session, Fitted(table, rows, model, solution, result))
        return result

    def reveals(self) -> list[str]:
        return [
            *self._kind.reveals(self.model),
            *(line for each in self._extensions for line in each.reveals()),
        ]

    def preview(self, table: Table) -> Preview:
        main, *further = self.all_columns()
        summary, warnings, reveals, wide = table.preview(main)
        for wanted in further:
            more = table.preview(wanted)
            warnings, reveals = (
                [*dict.fromkeys(warnings + more.warnings)],
                [*dict.fromkeys(reveals + more.reveals)],
            )
        offers = Offer.OPERATOR if wide else self._kind.offered(self.model)
        return Preview(summary, warnings, reveals + self.reveals(), offers, self.model.common_baseline)

    def unused(self) -> list[str]:
        return []

    def modules(self) -> list[str]:
        return [__name__, type(self.model.family()).__module__, self._kind.__module__]


def build(session: Session, rows: DesignRows | WideRows, options: ModelOptions) -> Steps[TableModel]:
    """This site's part of the model, from the rows that `Table.design` gave."""
    if isinstance(rows, WideRows):
        from p2padmm.models.wide import wide_model

        return (yield from wide_model(session, rows, options))
    return (yield from model_for(options.family()).build(session, rows.design, options, rows))


def regress(
    session: Session,
    model: TableModel,
    solver: SolverOptions,
    *,
    aside: bool = False,
    resolve: "Resolve | None" = None,
) -> Steps[tuple[TableModel, Solution, Result]]:
    """Settle the lasso's penalty and the family's shape, where those are open. Then fit, and work out the errors."""
    choice = None
    if model.options.l1 == "cv":
        from p2padmm.solvers.wide.path import cross_validate

        choice = yield from cross_validate(session, model, model.options.folds)
        model = model.with_l1(choice.l1)
    if isinstance(model.family, Shaped):
        from p2padmm.analyses.shape import at_best_shape

        model = yield from at_best_shape(session, model, solver)
    solution = (
        yield from resolve.fit(session, model, solver)
        if resolve
        else fit(session, model, solver, aside=aside)
    )
    result = solution.as_result(model.coordinates.names)
    yield from model.infer(session, solution, result)
    if solution.summary is not None and model.family.likelihood and model.null_needs_fit:
        loss = yield from least_loss(session, model.null(), solver, "with no features", result.warnings)
        result.part(GoodnessOfFit).null_deviance = None if loss is None else 2 * loss
    if choice:
        result.part(LassoPath).path = choice.path
        result.warnings += choice.warnings
    return model, solution, result


def least_loss(
    session: Session, smaller: Model, solver: SolverOptions, called: str, warnings: list[str]
) -> Steps[float | None]:
    """The loss of a smaller model at its optimum. If it has none, that is a warning, and the main fit stands."""
    try:
        solution = yield from fit(session, smaller, solver, aside=True)
        loss, message = solution.loss, solution.message
    except JointStop as stop:
        loss, message = None, stop.message
    if loss is None:
        warnings.append(f"The model {called} could not be fitted. {message}")
        return None
    return max(0.0, loss)
