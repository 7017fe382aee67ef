"""--describe: a paper's first table over all sites' rows, with no extreme and no small cell.

The sites pool counts first, and one agent works out which must be withheld. Sums are then made only of the groups
whose figures may be shown.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Annotated, Any, TypedDict, cast

from p2padmm.analyses.analysis import TableAnalysis
from p2padmm.base.errors import BadInput
from p2padmm.base.text import counted, fold, listing
from p2padmm.results.exhibits import Tabulation
from p2padmm.results.result import Findings, Result
from p2padmm.settings.conflicts import Conflict
from p2padmm.settings.option import AnalysisOptions, Form, Option, expressions

if TYPE_CHECKING:
    from p2padmm.base.arrays import Integers
    from p2padmm.design.columns import CellCounts, ColumnLayout, PlainRows
    from p2padmm.session.session import Session
    from p2padmm.session.steps import Steps
    from p2padmm.table import PlainColumns, Table

WITHHELD = "*"
# With fewer rows, the outer quartiles lie too near the minimum and the maximum.
FEWEST_FOR_QUARTILES = 10
# Of one column's levels times the groups.
MOST_CELLS = 10_000


class DescribeOptions(AnalysisOptions, frozen=True, kw_only=True):
    describe: Annotated[
        tuple[str, ...],
        Option(
            "A,B",
            "no fit: counts, means, spreads and quartiles of these columns or expressions",
            example=("a", "b"),
            form=Form(expressions, 'a list, like ["a", "log(b)"]'),
        ),
    ] = ()
    by: Annotated[
        str | None,
        Option(
            "COL", "with --describe, also describe each level of this column or expression", example="arm"
        ),
    ] = None


# What it finds, and how that is set out.


class Figures(TypedDict, total=False):
    """A column's figures in some rows: those of numbers, or else `counts` by level. None is a figure withheld.

    Each exact quartile lies within its `quartile_bounds`.
    """

    count: int | None
    missing: int | None
    mean: float | None
    sd: float | None
    quartiles: list[float] | None
    quartile_bounds: list[list[float]] | None
    counts: dict[str, int | None]


class Described(Figures, total=False):
    """`by` has the same figures for each group."""

    by: dict[str, Figures]


class Groups(TypedDict):
    """The column of --by, and the rows at each of its levels."""

    column: str
    rows: dict[str, int | None]


class Description(Findings):
    description: dict[str, Described] = {}
    by: Groups | None = None

    def tables(self, result: Result) -> list[Tabulation]:
        if not self.description:
            return []
        sizes = self.by["rows"] if self.by else {}
        headings = [f"{self.by['column']} = {level}" for level in sizes] if self.by else []
        table = [["", "All", *headings], ["n", *map(_count, [result.rows, *sizes.values()])]]
        for name, overall in self.description.items():
            columns = [overall, *(overall.get("by", {}).get(level, {}) for level in sizes)]
            table += _level_rows(name, columns) if "counts" in overall else _number_rows(name, columns)
            if overall.get("missing") != 0:
                table.append([f"{name}, missing", *(_count(each.get("missing")) for each in columns)])
        return [Tabulation.from_rows("description", "Description", table)]


def _decimals(figures: Figures) -> int | None:
    """Those that give the spread three digits, or None where a power of ten reads better."""
    size = figures.get("sd") or abs(figures.get("mean") or 1.0)
    return max(0, 2 - math.floor(math.log10(size))) if 1e-4 <= size < 1e12 else None


def _count(count: int | None) -> str:
    return WITHHELD if count is None else f"{count:,}"


def _or_none(figures: Figures, text: str | None) -> str:
    return "" if figures.get("count") == 0 else text or WITHHELD


def _number_rows(name: str, columns: list[Figures]) -> Iterator[list[str]]:
    decimals = _decimals(columns[0])

    def shown(value: float) -> str:
        return f"{value:.6g}" if decimals is None else f"{value:z,.{decimals}f}"

    def spread(figures: Figures) -> str | None:
        mean, sd = figures.get("mean"), figures.get("sd")
        return None if mean is None or sd is None else f"{shown(mean)} ({shown(sd)})"

    def middle(figures: Figures) -> str | None:
        quartiles = figures.get("quartiles")
        plain = (re.sub(r"\.0*$|(\.\d*[1-9])0+$", r"\1", shown(each)) for each in quartiles or ())
        return "{1} [{0} to {2}]".format(*plain) if quartiles else None

    yield [f"{name}, mean (SD)", *(_or_none(each, spread(each)) for each in columns)]
    yield [f"{name}, median [quartiles]", *(_or_none(each, middle(each)) for each in columns)]


def _level_rows(name: str, columns: list[Figures]) -> Iterator[list[str]]:
    def share(figures: Figures, level: str) -> str | None:
        count, total = figures.get("counts", {}).get(level), figures.get("count")
        return None if count is None or not total else f"{count:,} ({100 * count / total:.1f}%)"

    for level in columns[0]["counts"]:
        yield [f"{name} = {level}, n (%)", *(_or_none(each, share(each, level)) for each in columns)]


# How it is found.


class Describe(TableAnalysis):
    Options = DescribeOptions
    findings = (Description,)
    conflicts = (
        Conflict(
            lambda by, describe: by is not None and not describe,
            "--by groups a description. Add --describe and the columns, or leave it out.",
        ),
    )

    def columns(self) -> PlainColumns:
        return self.plain_columns(self.options.describe, self.options.by)._replace(withholds=True)

    def run(self, session: Session, table: Table) -> Steps[Result]:
        rows, found = yield from table.counted_columns(session, self.columns(), self._counts, Description)
        yield from _add_measures(session, table, rows, found)
        return Result(status="ok", message=_message(found, _fewest(rows.layout)), findings=[found])

    def reveals(self) -> list[str]:
        levelled = set(map(fold, self.model.categorical))
        if not (numeric := [name for name in self.options.describe if fold(name) not in levelled]):
            return []
        each = " in each group" if self.options.by else ""
        return [
            f"for {listing(numeric, 40)}{each}: sums, sums of squares, and counts of rows below some cuts on the "
            "way to the pooled quartiles"
        ]

    def _counts(self, cells: CellCounts) -> Description:
        """With no means, spreads or quartiles yet. A count that is withheld never leaves the agent that does this."""
        from p2padmm.design.small_cells import withheld_groups

        layout, sizes, fewest = cells.layout, cells.sizes, _fewest(cells.layout)
        if sizes.sum() < fewest:
            advice = "Check --subset." if self.model.subset else "Check the files."
            raise BadInput(f"The sites have fewer than {fewest} rows to describe. {advice}")
        found, hidden = Description(), withheld_groups(sizes, (), fewest)
        for name in layout.names:
            levels = None if name in layout.numeric else layout.levels[name]
            if levels and len(levels) * len(sizes) > MOST_CELLS:
                raise BadInput(
                    f"{name} has more than {MOST_CELLS:,} cells by {layout.by}. Merge levels of either."
                )
            *each, overall = _figures(cells.of(name), sizes, hidden, levels, fewest, layout.min_cell > 0)
            found.description[name] = cast(Described, overall)
            if layout.by:
                found.description[name]["by"] = dict(zip(layout.groups, each, strict=True))
        if layout.by:
            shown = {name: _shown(sizes[group], group in hidden) for group, name in enumerate(layout.groups)}
            found.by = Groups(column=layout.by, rows=shown)
        return found


def _fewest(layout: ColumnLayout) -> int:
    """The least count, other than 0, that is shown."""
    from p2padmm.design.small_cells import SMALLEST_CELL

    return max(SMALLEST_CELL, layout.min_cell)


def _shown(count: Any, withheld: Any) -> int | None:
    return None if withheld else int(count)


def _figures(
    counts: Integers,
    sizes: Integers,
    hidden: list[int],
    levels: Sequence[str] | None,
    fewest: int,
    whole: bool,
) -> Iterator[Figures]:
    """A column's in each group, and last in all. `counts` has a row for each level, or one for a column of numbers.

    If `whole`, a level whose total is withheld has its zeros withheld too, since they tell the group of a rare patient.
    """
    from p2padmm.design.small_cells import is_small, withheld_cells, withheld_groups

    hidden = withheld_groups(counts.sum(axis=0), hidden, fewest)
    cells = withheld_cells(counts, hidden, fewest) if levels else None
    if whole and cells is not None:
        cells[cells[:, -1]] = True
    for group, (own, size) in enumerate(
        zip([*counts.T, counts.sum(axis=1)], [*sizes, sizes.sum()], strict=True)
    ):
        withheld = group in hidden or bool(is_small(own.sum(), fewest))
        figures = Figures(count=_shown(own.sum(), withheld), missing=_shown(size - own.sum(), withheld))
        if levels is None:
            yield figures | {"mean": None, "sd": None, "quartiles": None, "quartile_bounds": None}
        else:
            each = [] if cells is None else map(_shown, own, cells[:, group] | withheld)
            yield figures | {"counts": dict(zip(levels, each, strict=True))}


def _parts(column: Described) -> list[Figures]:
    """Those of all rows, and then those of each group."""
    return [column, *column.get("by", {}).values()]


def _add_measures(session: Session, table: Table, rows: PlainRows, found: Description) -> Steps[None]:
    from p2padmm.design.quantiles import Samples, pooled_quantiles, pooled_spreads
    from p2padmm.design.small_cells import withheld_means

    columns = [_parts(found.description[name]) for name in rows.layout.numeric]
    parts, samples = [figures for column in columns for figures in column], Samples.of_columns(rows)
    if not (shown := [i for i, figures in enumerate(parts) if figures["count"]]):
        return
    spreads = dict(zip(shown, (yield from pooled_spreads(session, samples.only(shown))), strict=True))
    for i, spread in spreads.items():
        if spread.rows and math.isfinite(spread.sd):
            parts[i]["mean"], parts[i]["sd"] = spread.mean, spread.sd
    for column in columns:
        means = [(each["count"] or 0, each["mean"] or 0.0) for each in column]
        for i in withheld_means(means, column[0]["sd"] or 0.0, _fewest(rows.layout)):
            column[i]["mean"] = column[i]["sd"] = None
    overall = {
        name: (column[0]["count"], column[0]["mean"], column[0]["sd"])
        for name, column in zip(rows.layout.numeric, columns, strict=True)
    }
    table.compare_units(
        session, {name: (n, mean, sd) for name, (n, mean, sd) in overall.items() if n and mean and sd}
    )
    enough = [i for i in shown if parts[i]["mean"] is not None and spreads[i].rows >= FEWEST_FOR_QUARTILES]
    quartiles = yield from pooled_quantiles(
        session, samples.only(enough), [spreads[i] for i in enough], (0.25, 0.5, 0.75)
    )
    for i, three in zip(enough, quartiles, strict=True):
        parts[i]["quartiles"] = [each.value for each in three]
        parts[i]["quartile_bounds"] = [[each.low, each.high] for each in three]


def _message(found: Description, fewest: int) -> str:
    from p2padmm.design.quantiles import FEWEST_ROWS

    parts = [figures for column in found.description.values() for figures in _parts(column)]
    sentences = [f"This describes {counted(len(found.description), 'column')} over all sites."]
    if any(figures.get("quartiles") for figures in parts):
        sentences.append(f"Each quartile lies within {FEWEST_ROWS} rows of the exact one.")
    if any(
        None in (*each.values(), *each.get("counts", {}).values()) for each in parts if each["count"] != 0
    ):
        sentences.append(
            f"{WITHHELD} marks what is withheld: a figure that rests on fewer than {fewest} rows "
            f"({FEWEST_FOR_QUARTILES} for quartiles), or from which one would follow."
        )
    return " ".join(sentences)
