"""The unit of work: what a user asks of the sites, with its own options and findings.

An `Analysis` stands alone, as a regression or a first table does. An `Extension` builds on a regression's fit, and any
number of them combine. Either is one class, listed in `ANALYSES`. Nothing here loads numpy.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, cast

from p2padmm.base.text import listing
from p2padmm.settings.model import TableOptions
from p2padmm.settings.option import fields, flag
from p2padmm.settings.request import Declared

if TYPE_CHECKING:
    from p2padmm.models.model import Preview, Solution
    from p2padmm.models.table_model import TableModel
    from p2padmm.results.result import Result
    from p2padmm.session.session import Session
    from p2padmm.session.steps import Steps
    from p2padmm.settings import ModelOptions
    from p2padmm.solvers.warm import Resolve
    from p2padmm.table import DesignRows, ModelColumns, PlainColumns, Table, WideRows


class Analysis(Declared, ABC):
    """One site's part in an analysis. Every agent makes one for each run, and all call the same verbs in turn."""

    stands_alone = True
    # The --method that solves it, once that is known. The result names it even if the solve fails.
    method: str | None = None
    # In a series of solves, what its main fit goes by in place of `fit`.
    resolve: Resolve | None = None

    @abstractmethod
    def run(self, session: Session, data: Any, /) -> Steps[Result]:
        """How it ended and what it found. The program adds the counts of rows and rounds, and the warnings of set-up."""

    @abstractmethod
    def preview(self, data: Any, /) -> Preview:
        """What `p2padmm check` says. It reads the site's data, and sends nothing."""

    def public(self, data: Any, result: Result, /) -> Result:
        """What other sites and an observer may see of this site's result."""
        return result

    def unused(self) -> list[str]:
        """Warnings of the options that it passes over."""
        return []

    def modules(self) -> list[str]:
        """What its run imports, for a launcher to load once for all its agents."""
        return [type(self).__module__]


class TableAnalysis(Analysis):
    """An analysis of the sites' tables. It gets rows from the `Table` alone, which puts them to the site's policy."""

    # The options that it makes use of, beside its own. Any other that is set gets a warning.
    uses: ClassVar[tuple[str, ...]] = tuple(fields(TableOptions))

    @abstractmethod
    def columns(self) -> ModelColumns | PlainColumns:
        """What it asks the table for. `check`, `init` and --split-by read the same."""

    def all_columns(self) -> list[ModelColumns | PlainColumns]:
        """With those of any further model that it fits, for a steward to see."""
        return [self.columns()]

    @abstractmethod
    def run(self, session: Session, table: Table, /) -> Steps[Result]: ...

    @abstractmethod
    def reveals(self) -> list[str]:
        """For `p2padmm check`: what it shows of a site, beyond the names and counts that the table sends."""

    def plain_columns(self, names: tuple[str, ...], by: str | None = None) -> PlainColumns:
        """These columns as they stand, under --subset, --categorical and --columns."""
        from p2padmm.table import PlainColumns

        model = self.model
        return PlainColumns(names, self.flag(), by, model.categorical, model.subset, model.columns)

    def preview(self, table: Table, /) -> Preview:
        from p2padmm.models.model import Offer, Preview

        summary, warnings, reveals, _ = table.preview(self.columns())
        return Preview(summary, warnings, reveals + self.reveals(), Offer(0))

    def unused(self) -> list[str]:
        used = {"masked", *fields(self.Options), *self.uses}
        idle = [flag(name) for name in self.model.changed() | self.solver.changed() if name not in used]
        if not idle:
            return []
        return [f"{self.flag()} fits nothing, so it makes no use of {listing(idle)}."]


class Extension(Declared):
    """Builds on a regression, and shares its result. Those that are asked for run in the order of the list."""

    # Whether it reads the fit's rows, which only a model that is not wide hands out.
    reads_rows: ClassVar[bool] = False

    def shows_sites(self) -> bool:
        """Whether sites' own figures follow from it, which each site's policy must then allow."""
        return False

    def amended(self, model: ModelOptions) -> ModelOptions:
        """The regression's options, as far as it changes them whatever the rows are."""
        return model

    def columns(self) -> list[ModelColumns]:
        """What else it asks the table for, so that `check` reads that too."""
        return []

    def before(
        self, session: Session, table: Table, model: ModelOptions
    ) -> Steps[tuple[Table, ModelOptions]]:
        """The table and the model to fit. It may first fit others, by `build` and `regress`, and add a column."""
        yield from ()
        return table, model

    def groupings(self) -> list[Any]:
        """A `Grouping` for each split of the rows whose sums it will open, such as folds. The policy judges them."""
        return []

    def admit(self, model: TableModel) -> None:
        """Raise `JointStop` for a model that it cannot serve, where only set-up could tell. Nothing is solved yet."""

    def after(self, session: Session, fitted: Fitted) -> Steps[None]:
        """Add its findings and warnings to `fitted.result`. It is not called if the fit found no optimum."""
        yield from ()

    def reveals(self) -> list[str]:
        """For `p2padmm check`: what it shows of a site, beyond what the regression does."""
        return []


class Fitted(NamedTuple):
    """A regression that has been solved. More fits may start from its `solution`."""

    table: Table
    rows: DesignRows | WideRows
    model: TableModel
    solution: Solution
    result: Result

    @property
    def narrow_rows(self) -> DesignRows:
        """For an extension that `reads_rows`."""
        return cast("DesignRows", self.rows)
