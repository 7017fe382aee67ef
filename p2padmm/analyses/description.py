"""--describe: a paper's first table over all sites' rows, with no extreme and no small cell."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from p2padmm.base.text import counted, listing
from p2padmm.data.source import Source
from p2padmm.design.codings import (
    ValueLabel,
    adoption_warnings,
    coding_reveals,
    coding_warnings,
    labels_to_adopt,
    relabelled,
)
from p2padmm.design.counts import Counts, OwnColumns, pooled_counts
from p2padmm.design.quantiles import FEWEST_ROWS, Spread, pooled_quantiles, pooled_spreads
from p2padmm.design.small_cells import SMALLEST_CELL, withheld_cells
from p2padmm.models.model import Offer, Preview, Site
from p2padmm.policy.guard import Guard
from p2padmm.results.description import WITHHELD, Described, Figures
from p2padmm.results.result import Result
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.session.tally import Tally
from p2padmm.settings import ModelOptions
from p2padmm.settings.option import flag

# With fewer rows, the outer quartiles lie too near the minimum and the maximum.
FEWEST_FOR_QUARTILES = 10
_LABELS_OR_COUNTS: Any = list[ValueLabel] | Counts
# How many names a line of `check` lists.
_MOST_LISTED = 40


class DescribingSite(Site):
    """Counts are pooled first. Sums are then made only of the groups whose figures may be shown."""

    def __init__(self, name: str, source: Source, options: ModelOptions, guard: Guard | None = None) -> None:
        self._name, self._source, self._options, self._guard = name, source, options, guard or Guard()
        self._adopted: list[ValueLabel] = []

    def _read(self) -> OwnColumns:
        return self._guard.columns(self._guard.open(self._source, self._options), self._source.reading)

    def warnings(self, pooled: Tally, sites: Sequence[str]) -> Iterable[str]:
        idle = [
            flag(name) for name in self._options.changed() if name not in self._options.in_force().changed()
        ]
        unused = [f"--describe fits nothing, so it makes no use of {listing(idle)}."] * bool(idle)
        return [*coding_warnings(pooled, sites), *adoption_warnings(self._adopted), *unused]

    def set_up(self, session: Session) -> Steps[Result]:
        own = self._read()
        session.read(own.table.rows, counting=own.table.rows > 0)
        yield from self._guard.clear_subset(session, own.table, self._options)

        def plan(pooled: Tally) -> Counts:
            return pooled_counts(pooled, session.graph.names, self._options)

        session.warn("table", own.table.notices)
        tally = own.tally(session.me, self._name)
        counts = yield from self.agree(session, tally, plan, _LABELS_OR_COUNTS, labels_to_adopt)
        if not isinstance(counts, Counts):
            self._adopted = counts
            self._source = replace(self._source, reading=relabelled(self._source.reading, counts))
            own = yield from session.attempt(self._read)
            yield from self._guard.clear_subset(session, own.table, self._options)
            session.warn("table", own.table.notices)
            counts = yield from self.agree(session, own.tally(session.me, self._name), plan, Counts)
        yield from _add_measures(session, own, counts)
        return Result(status="ok", message=_message(counts), description=counts.columns, by=counts.by)

    def preview(self) -> Preview:
        table = self._read().table
        self._guard.judge_subset(table, self._options)
        each = " in each group" * bool(self._options.by)
        reveals = [
            f"the column names {listing(table.features, _MOST_LISTED)}, and counts of values present and missing{each}",
            *(
                f"the levels of {column}, and the count of each{each}: {listing(levels, _MOST_LISTED)}"
                for column, levels in table.levels.items()
            ),
            *coding_reveals(table),
        ]
        if table.numeric:
            reveals.append(
                f"for {listing(table.numeric, _MOST_LISTED)}{each}: sums, sums of squares, and counts of rows "
                "below some cuts on the way to the pooled quartiles"
            )
        summary = (
            f"{counted(table.rows, 'row')}, {counted(len(self._options.describe), 'column')} to describe"
        )
        return Preview(summary, [notice.own_words() for notice in table.notices], reveals, Offer(0))


def _parts(column: Described) -> list[Figures]:
    """Those of all rows, and then those of each group."""
    return [column, *column.get("by", {}).values()]


def _add_measures(session: Session, own: OwnColumns, counts: Counts) -> Steps[None]:
    numeric = {name: column for name, column in counts.columns.items() if "counts" not in column}
    parts = [figures for column in numeric.values() for figures in _parts(column)]
    samples = own.samples({name: [*column.get("by", ())] for name, column in numeric.items()})
    if not (shown := [i for i, figures in enumerate(parts) if figures["count"]]):
        return
    spreads = dict(zip(shown, (yield from pooled_spreads(session, samples.only(shown))), strict=True))
    for i, spread in spreads.items():
        if math.isfinite(spread.sd):
            parts[i]["mean"], parts[i]["sd"] = spread.mean, spread.sd
    for column in numeric.values():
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
