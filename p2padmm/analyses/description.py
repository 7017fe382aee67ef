"""--describe: a paper's first table over all sites' rows, with no extreme and no small cell."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, cast

import numpy as np
from msgspec import Struct

from p2padmm.base.arrays import Floats, Integers
from p2padmm.base.errors import BadInput
from p2padmm.base.text import counted, fold, listing
from p2padmm.design.census import Census
from p2padmm.design.columns import CellCounts, GappedRows, PlainRows
from p2padmm.design.quantiles import FEWEST_ROWS, Samples, Spread, pooled_quantiles, pooled_spreads
from p2padmm.design.small_cells import SMALLEST_CELL, withheld_cells, withheld_groups
from p2padmm.models.model import Offer, Preview, Site
from p2padmm.results.description import WITHHELD, Described, Description, Figures, Groups
from p2padmm.results.result import Result
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.settings import ModelOptions
from p2padmm.settings.option import flag
from p2padmm.table import PlainColumns, Table

# With fewer rows, the outer quartiles lie too near the minimum and the maximum.
FEWEST_FOR_QUARTILES = 10
# Of one column's levels times the groups.
MOST_CELLS = 10_000
# How many names a line of `check` lists.
_MOST_LISTED = 40


class Counts(Struct):
    """The description, but for the means, spreads and quartiles, which are still None."""

    columns: dict[str, Described]
    by: Groups | None


class DescribingSite(Site):
    """Counts are pooled first. Sums are then made only of the groups whose figures may be shown."""

    def __init__(self, table: Table, options: ModelOptions) -> None:
        self._table, self._options = table, options
        self._wanted = PlainColumns(
            options.describe, options.by, options.categorical, options.subset, options.columns
        )

    @property
    def census(self) -> Census:
        return self._table.census

    def set_up(self, session: Session) -> Steps[Result]:
        options = self._options
        columns, counts = yield from self._table.counted_columns(
            session, self._wanted, lambda cells: _shown_counts(cells, self._wanted), Counts
        )
        yield from _add_measures(session, columns, counts)
        result = Result(
            status="ok", message=_message(counts), findings=[Description(counts.columns, counts.by)]
        )
        if idle := [flag(name) for name in options.changed() if name not in options.in_force().changed()]:
            result.warnings.append(f"--describe fits nothing, so it makes no use of {listing(idle)}.")
        return result

    def preview(self) -> Preview:
        summary, warnings, reveals, _ = self._table.preview(self._wanted)
        levelled = set(map(fold, self._wanted.categorical))
        if numeric := [name for name in self._wanted.names if fold(name) not in levelled]:
            each = " in each group" if self._wanted.by else ""
            reveals.append(
                f"for {listing(numeric, _MOST_LISTED)}{each}: sums, sums of squares, and counts of rows "
                "below some cuts on the way to the pooled quartiles"
            )
        return Preview(f"{summary} to describe", warnings, reveals, Offer(0))


# The counts.


def _shown(count: Any, withheld: Any) -> int | None:
    return None if withheld else int(count)


def _shown_counts(cells: CellCounts, wanted: PlainColumns) -> Counts:
    """The counts less those that are withheld, which never leave the agent that adds them up."""
    layout, sizes = cells.layout, cells.sizes
    if sizes.sum() < SMALLEST_CELL:
        advice = "Check --subset." if wanted.subset else "Check the files."
        raise BadInput(f"The sites have fewer than {SMALLEST_CELL} rows to describe. {advice}")
    hidden = withheld_groups(sizes)
    columns: dict[str, Described] = {}
    for name in layout.names:
        levels = None if name in layout.numeric else layout.levels[name]
        if levels and len(levels) * len(sizes) > MOST_CELLS:
            raise BadInput(
                f"{name} has more than {MOST_CELLS:,} cells by {wanted.by}. Merge levels of either."
            )
        *each, overall = _figures(cells.of(name), sizes, hidden, levels)
        columns[name] = cast(Described, overall)
        if layout.by:
            columns[name]["by"] = dict(zip(layout.groups, each, strict=True))
    shown = {name: _shown(sizes[group], group in hidden) for group, name in enumerate(layout.groups)}
    return Counts(columns, Groups(column=layout.by, rows=shown) if layout.by else None)


def _figures(
    counts: Integers, sizes: Integers, hidden: list[int], levels: Sequence[str] | None
) -> Iterator[Figures]:
    """A column's in each group, and last in all. `counts` has a row for each level, or one for a column of numbers."""
    present = counts.sum(axis=0)
    hidden = withheld_groups(present, hidden)
    cells = withheld_cells(counts, hidden) if levels else None
    counts, sizes = np.column_stack([counts, counts.sum(axis=1)]), np.append(sizes, sizes.sum())
    for group, count in enumerate(counts.sum(axis=0).tolist()):
        withheld = group in hidden or 0 < count < SMALLEST_CELL
        figures = Figures(count=_shown(count, withheld), missing=_shown(sizes[group] - count, withheld))
        if levels is None:
            yield figures | {"mean": None, "sd": None, "quartiles": None, "quartile_bounds": None}
        else:
            each = [] if cells is None else map(_shown, counts[:, group], cells[:, group] | withheld)
            yield figures | {"counts": dict(zip(levels, each, strict=True))}


# The means, spreads and quartiles.


def _parts(column: Described) -> list[Figures]:
    """Those of all rows, and then those of each group."""
    return [column, *column.get("by", {}).values()]


def _samples(columns: PlainRows) -> Samples:
    """For each column of numbers: its values in all rows, and then in each group."""
    groups = range(columns.groups if columns.layout.by else 0)

    def of(rows: GappedRows) -> Iterator[Floats]:
        for x in rows.numbers.T:
            present = ~np.isnan(x)
            x, group = x[present], rows.group[present]
            yield x
            yield from (x[group == each] for each in groups)

    return Samples(len(columns.layout.numeric) * (1 + len(groups)), lambda: ([*of(rows)] for rows in columns))


def _add_measures(session: Session, columns: PlainRows, counts: Counts) -> Steps[None]:
    numeric = [counts.columns[name] for name in columns.layout.numeric]
    parts, samples = [figures for column in numeric for figures in _parts(column)], _samples(columns)
    if not (shown := [i for i, figures in enumerate(parts) if figures["count"]]):
        return
    spreads = dict(zip(shown, (yield from pooled_spreads(session, samples.only(shown))), strict=True))
    for i, spread in spreads.items():
        if math.isfinite(spread.sd):
            parts[i]["mean"], parts[i]["sd"] = spread.mean, spread.sd
    for column in numeric:
        _withhold_counts_in_disguise(column)
    enough = [i for i in shown if parts[i]["mean"] is not None and spreads[i].rows >= FEWEST_FOR_QUARTILES]
    found = yield from pooled_quantiles(
        session, samples.only(enough), [spreads[i] for i in enough], (0.25, 0.5, 0.75)
    )
    for i, quartiles in zip(enough, found, strict=True):
        parts[i]["quartiles"] = [each.value for each in quartiles]
        parts[i]["quartile_bounds"] = [[each.low, each.high] for each in quartiles]


def _spread(figures: Figures) -> Spread:
    return Spread(figures["count"] or 0, figures["mean"] or 0.0, figures["sd"] or 0.0)


def _withhold_counts_in_disguise(column: Described) -> None:
    """The mean of a column of 0 and 1, or of 1 and 2, is a count. Its spread, the least that there can be, tells it."""
    rows, mean, sd, _ = _spread(column)
    low = math.floor(mean)
    if not (sd and math.isclose(sd * sd * (rows - 1) / rows, (mean - low) * (low + 1 - mean), rel_tol=1e-9)):
        return
    sizes = [(each.rows, round(each.rows * (each.mean - low))) for each in map(_spread, _parts(column))]
    table = np.array([[size - ones, ones] for size, ones in sizes]).T
    # A last group has the rows that no shown group has.
    table = np.column_stack([table[:, 1:], table[:, 0] - table[:, 1:].sum(axis=1)])
    hidden = withheld_cells(table, [table.shape[1] - 1]).sum(axis=0)
    for figures, withheld in zip(_parts(column), [hidden[-1], *hidden[:-2]], strict=True):
        if withheld:
            figures["mean"] = figures["sd"] = None


def _message(counts: Counts) -> str:
    parts = [figures for column in counts.columns.values() for figures in _parts(column)]
    sentences = [f"This describes {counted(len(counts.columns), 'column')} over all sites."]
    if any(figures.get("quartiles") for figures in parts):
        sentences.append(f"Each quartile lies within {FEWEST_ROWS} rows of the exact one.")
    if any(
        None in (*each.values(), *each.get("counts", {}).values()) for each in parts if each["count"] != 0
    ):
        sentences.append(
            f"{WITHHELD} marks what is withheld: a figure that rests on fewer than {SMALLEST_CELL} rows "
            f"({FEWEST_FOR_QUARTILES} for quartiles), or from which one would follow."
        )
    return " ".join(sentences)
