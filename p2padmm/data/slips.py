"""Warnings about the rows that an analysis uses: what was dropped, values that would sway it, and idle options.

A `Pass` gathers the facts, and `RULES`, at the end, lists the rules. Those on a file's content are in checks.py, since
they are put to a file once, whatever is selected from it.
"""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from p2padmm.base.arrays import Floats
from p2padmm.base.notices import Location, Notice
from p2padmm.base.text import command_line, counted, fold, listing
from p2padmm.data.frame import RowFrame
from p2padmm.data.reader import unclear_codes
from p2padmm.data.site_rows import SiteRows
from p2padmm.families.family import Family
from p2padmm.formula.expressions import gap_tests
from p2padmm.formula.syntax import Expression, Name, title
from p2padmm.formula.transforms import transform_of

# So many values at one end of a column may be wild, and each needs so many rows beside it.
_MOST_WILD, _ROWS_FOR_EACH = 3, 15
# A wild value lies beyond the rest by this many times their range. Six normal deviations make about one range.
_RANGES = 3.5


class _Rows:
    """How many rows are of some kind, and where the first stands."""

    count = 0
    first: Location | None = None

    def add(self, frame: RowFrame, which: NDArray[np.bool_]) -> None:
        if which.any():
            self.count += int(which.sum())
            self.first = self.first or frame.at(int(which.argmax()))


class _Extremes:
    """The few highest and lowest values of some expressions, with their places, and their sums."""

    def __init__(self, nodes: Sequence[Expression]) -> None:
        self._nodes = sorted(nodes, key=lambda node: not isinstance(node, Name))
        # The highest of each, and the highest of its negative.
        self._ends = np.full((2, len(nodes), _MOST_WILD + 1), -np.inf)
        self._places = np.zeros(self._ends.shape, np.int64)
        self._sums, self._counts = np.zeros(len(nodes)), np.zeros(len(nodes))

    def add(self, frame: RowFrame) -> None:
        if not self._nodes or (len(frame) < _ROWS_FOR_EACH and not self._counts.any()):
            return
        values: Floats = np.array([frame.values(node, {}) for node in self._nodes])
        if np.isnan(sums := values.sum(axis=1)).any():
            sums, self._counts = np.nansum(values, axis=1), self._counts - np.isnan(values).sum(axis=1)
        self._sums, self._counts = self._sums + sums, self._counts + len(frame)
        highest = np.fmax.reduce(values, axis=1), -np.fmin.reduce(values, axis=1)
        for sign, ends, places, top in zip((1, -1), self._ends, self._places, highest, strict=True):
            if len(new := np.flatnonzero(top > ends.min(axis=1))):
                both = np.hstack([ends[new], np.fmax(sign * values[new], -np.inf)])
                where = np.hstack([places[new], np.broadcast_to(frame.chunk.places, (len(new), len(frame)))])
                kept = np.argpartition(both, -ends.shape[1], axis=1)[:, -ends.shape[1] :]
                ends[new], places[new] = np.take_along_axis(both, kept, 1), np.take_along_axis(where, kept, 1)

    def wild(self) -> Iterator[tuple[Expression, float, int]]:
        """For each end of each expression, its farthest value and the place of that, if some there are wild."""
        ordered = -np.sort(-self._ends, axis=2)
        for k in np.flatnonzero(self._counts >= _ROWS_FOR_EACH).tolist():
            count = int(self._counts[k])
            for side, sign in enumerate((1, -1)):
                ends, bottom = ordered[side, k].tolist(), -float(ordered[1 - side, k, 1])
                for wild in range(1, min(_MOST_WILD, count // _ROWS_FOR_EACH) + 1):
                    mean = (sign * self._sums[k] - sum(ends[:wild]) + ordered[1 - side, k, 0]) / (
                        count - wild - 1
                    )
                    if _is_wild(ends[wild - 1], bottom, float(mean), ends[wild], count):
                        yield (
                            self._nodes[k],
                            sign * ends[0],
                            int(self._places[side, k, self._ends[side, k].argmax()]),
                        )
                        break


def _is_wild(value: float, low: float, mean: float, high: float, rows: int) -> bool:
    """Whether a value lies too far above others that have these ends and this mean.

    The gap is measured in their range. Few rows leave gaps by chance, hence the factor 1 + 10/rows. A long tail, as of
    incomes or counts, has gaps by nature, so the gap must grow with any skew beyond a normal sample's 1.3. Among
    measurements that all lie within a factor of 3, a slip of the decimal point shows sooner by its size. To sway a fit
    the value must also hold a few per cent of the variance, which takes a gap of √rows/25.
    """
    if not low < mean < high:
        return False
    skew, (smallest, largest) = (high - mean) / (mean - low), sorted((abs(low), abs(high)))
    least = _RANGES * (1 + 10 / rows) * max(skew / 1.3, 1.0) ** 2.5
    is_measured = low * high > 0 and largest < 3 * smallest and skew < 2.5 and rows >= 20
    if is_measured and (abs(value) > 3 * largest or 0 < 4 * abs(value) < smallest):
        least = 0.75
    return value - high > (high - low) * max(least, math.sqrt(rows) / 25)


class Pass:
    """What one pass over a table has seen. `family` is that of the fit, if the pass is a fit's.

    `rows` are the complete ones. `missing` counts the gaps of each column, and `lacking` the rows that each of the
    `gap_tests` drops. `instants` end as they begin. `outcomes` are the target's values, until they are more
    than two, and `negatives` those that --positive counts as 0.
    """

    def __init__(
        self,
        table: SiteRows,
        target: str,
        levels: Mapping[str, Sequence[str]],
        negatives: Mapping[str, str],
        family: Family | None,
    ) -> None:
        self.table, self.target, self.levels, self.negatives, self.family = (
            table,
            target,
            levels,
            negatives,
            family,
        )
        formula = table.formula
        self.rows, self.missing = 0, dict[str, int]()
        self.lacking = {
            test: 0 for node in formula.expressions if node.children for test, _ in gap_tests(node)
        }
        self.instants, self.negative_times, self.outcomes = _Rows(), _Rows(), set[float]()
        self.is_yes_or_no = bool(family and (family.is_binary or "time" in formula.roles))
        nodes = [*(each.node for each in formula.numeric), *formula.offsets]
        # Huber's loss and a quantile's are there to bear wild targets.
        if formula.target and family and family.likelihood and not (self.is_yes_or_no or family.has_classes):
            nodes.append(formula.target)
        # A spline or a polynomial has what is wild in its argument.
        nodes = [transform.argument if (transform := transform_of(node)) else node for node in nodes]
        self.extremes = _Extremes(
            [node for node in dict.fromkeys(nodes) if not any(map(transform_of, node.walk()))]
        )

    def notices(self) -> Iterator[Notice]:
        for rule in RULES:
            yield from rule(self)


# The rules


def _many_dropped(seen: Pass) -> Iterator[Notice]:
    """Over half of the rows. It names the columns with at least a quarter as many gaps as the worst."""
    table, missing = seen.table, seen.missing
    if 2 * seen.rows < table.selected and any(missing.values()):
        worst = sorted(missing, key=lambda name: -missing[name])
        blamed = [name for name in worst if 4 * missing[name] >= missing[worst[0]]]
        how = "of the formula" if table.specification.formula else "with --exclude or --features"
        yield Notice(
            f"{table.label} keeps {seen.rows:,} of its {counted(table.selected, 'row')}. Most gaps are in "
            f"{listing([f'{name} ({missing[name]:,} missing)' for name in blamed])}. "
            f"Leave such columns out {how} to keep more rows."
        )


def _several_negatives(seen: Pass) -> Iterator[Notice]:
    table = seen.table
    if len(negatives := [*seen.negatives.values()]) > 1:
        column, values = f"{table.label}: column {seen.target!r} has", listing([*map(repr, negatives)])
        problem = (
            "not in --positive, and they all count as 0. If one is an event, add it there. If it stands "
            f"for a missing value, add --missing {seen.target}=VALUE."
        )
        yield Notice(f"{column} several values that are {problem}", f"{column} {values}, which are {problem}")


def _no_rows(seen: Pass) -> Iterator[Notice]:
    """Under masks the others learn of it too, but not under a subset, by which an asker could probe one site's rows."""
    table = seen.table
    unnamed = (
        "A site gave no rows, so this result is of the other sites' alone. That site's own output says why."
    )
    if not table.total:
        yield Notice(f"{table.label} has no rows for this site.", unnamed=unnamed)
    elif not (seen.rows or table.is_block or table.formula.subset):
        yield Notice(f"{table.label} has no complete row, so this site gives none.", unnamed=unnamed)
    elif not table.selected and not table.is_block:
        yield Notice(
            f"--subset selects no row of {table.label} here. If it codes a column otherwise, use --recode."
        )


def _rows_with_no_site(seen: Pass) -> Iterator[Notice]:
    table = seen.table
    if table.reader.split_at is not None and table.reader.unassigned:
        yield Notice(
            f"{table.label} has {counted(table.reader.unassigned, 'row')} with no value in "
            f"{table.grid.names[table.reader.split_at]!r}, and so no site. They count as dropped here."
        )


def _unmet_comparisons(seen: Pass) -> Iterator[Notice]:
    return map(Notice, seen.table.comparisons.warnings(seen.table.label))


def _idle_options(seen: Pass) -> Iterator[Notice]:
    table = seen.table
    if unclear := unclear_codes(table.source.reading):
        yield Notice(unclear)
    if absent := table.not_excluded:
        yield Notice(f"{table.label} has no column {listing([*map(repr, absent)])} for --exclude.")
    if idle := table.roles.idle:
        yield Notice(
            f"--categorical has no effect on {listing([*map(repr, idle)])}, which no term has as it stands."
        )


def _guessed_encoding(seen: Pass) -> Iterator[Notice]:
    """Only if it shows in the names or the levels."""
    table = seen.table
    levels = (level for each in seen.levels.values() for level in each)
    shown = [*table.features, *levels, *seen.negatives.values()]
    if table.grid.guessed_encoding and not "".join(shown).isascii():
        yield Notice(
            f"{table.label} is not UTF-8, and was read as {table.grid.guessed_encoding}. "
            "If names or levels look wrong, name the right one with --encoding."
        )


def _wild_values(seen: Pass) -> Iterator[Notice]:
    """A 600 among ages. Each row is named once, whatever is made of it."""
    found: dict[int, tuple[Expression, float]] = {}
    warned = {notice.at.row for notice in seen.table.audited or () if notice.at}
    for node, value, place in seen.extremes.wild():
        if place not in warned:
            found.setdefault(place, (node, value))
    for node in dict.fromkeys(node for node, _ in found.values()):
        place, value = next((place, value) for place, (each, value) in found.items() if each == node)
        at = seen.table.grid.at(
            place, seen.table.roles.reads.position(node.name) if isinstance(node, Name) else None
        )
        problem = "lies so far from the other values that it sways the answer. Correct it if it is a slip"
        if not isinstance(node, Name):
            yield Notice(f"{node} {problem}.", f"{node} is {value:.7g}, which {problem}.", at=at)
        else:
            drop = f"{problem}, or drop the row with --missing"
            own = command_line(f"{node.name}={value:.15g}")
            yield Notice(
                f"the value {drop} {command_line(f'{node.name}=VALUE')}.",
                f"{value:.15g} {drop} {own}.",
                at=at,
            )


def _negative_times(seen: Pass) -> Iterator[Notice]:
    if count := seen.negative_times.count:
        time = seen.table.formula.roles["time"][0].node
        yield Notice(
            f"the time {title(time)} is negative here, as in {counted(count, 'row')} in all, and is fitted as it stands. "
            f"Correct such rows, or leave them out with --subset {command_line(f'{time} >= 0')}.",
            at=seen.negative_times.first,
        )


def _no_time_at_risk(seen: Pass) -> Iterator[Notice]:
    """R's Surv drops such rows too."""
    if count := seen.instants.count:
        (entry,), (time,) = (seen.table.formula.roles[role] for role in ("entry", "time"))
        yield Notice(
            f"{time.name} equals {entry.name} here, as in {counted(count, 'row')} in all. Such rows are never at risk, "
            "and are dropped. To keep them, end them a moment later, as with "
            f"Surv({entry.node}, pmax({time.node}, {entry.node} + 0.5), ...).",
            at=seen.instants.first,
        )


def _unlisted_levels(seen: Pass) -> Iterator[Notice]:
    """R drops them in silence."""
    for node, count in seen.lacking.items():
        if count and not any(fills for _, fills in gap_tests(node)):
            yield Notice(
                f"{seen.table.label}: {node} does not list the value of {counted(count, 'row')}, so those are dropped. "
                "Add it to the levels, or name it with --missing."
            )


_NO_EVENT = re.compile(
    r"no|not|none|false|alive|living|surviv\w+|censor\w*|nein|non|n[aã]o|lebt|viv[oae]|vivant"
)
_EVENT = re.compile(
    r"yes|true|dead|died|death|deceased|event|fail\w*|ja|oui|s[ií]|sim|tot|morto|muerto|d[eé]c[eé]d[eé]"
)


def _event_labelled_otherwise(seen: Pass) -> Iterator[Notice]:
    """The higher code is taken as the event, but the file's labels say that it is the lower."""
    table, target = seen.table, seen.table.formula.target
    if not (seen.is_yes_or_no and isinstance(target, Name)) or table.specification.positive:
        return
    position = table.roles.reads.position(target.name)
    labels = table.grid.value_labels(position)
    if table.reader.notation(position).recode:
        return
    low, high = ("1", "2") if "2" in labels and "0" not in labels else ("0", "1")
    low_word, high_word = (re.split(r"\W", fold(labels.get(code, "")))[0] for code in (low, high))
    if _NO_EVENT.fullmatch(high_word) or (_EVENT.fullmatch(low_word) and not _EVENT.fullmatch(high_word)):
        yield Notice(
            f"{table.label}: {high} in column {target.name!r} is taken as the event, but the file's labels say that "
            f"{low} is. If they are right, add --positive {low}."
        )


def _counts_of_one_and_two(seen: Pass) -> Iterator[Notice]:
    family = seen.family
    if (
        family
        and family.counts_events
        and not seen.is_yes_or_no
        and seen.outcomes == {1, 2}
        and seen.rows >= 20
    ):
        yes, no = (command_line(f"{seen.target}:{rules}") for rules in ("2=0", "1=0,2=1"))
        yield Notice(
            f"{seen.table.label}: the target {seen.target!r} holds only 1 and 2, which are fitted as counts. If 1 means "
            f"yes and 2 no, add --recode {yes}. If it is the other way, add --recode {no}."
        )


RULES: tuple[Callable[[Pass], Iterator[Notice]], ...] = (
    _many_dropped,
    _several_negatives,
    _wild_values,
    _negative_times,
    _no_time_at_risk,
    _unlisted_levels,
    _event_labelled_otherwise,
    _counts_of_one_and_two,
    _no_rows,
    _rows_with_no_site,
    _unmet_comparisons,
    _idle_options,
    _guessed_encoding,
)
