"""Sites that disagree: in a column's units, its codes or the meaning of its labels, or by holding the same rows.

Without masks each site sends its figures, and one agent compares them and names the sites. Under masks that agent
tells all sites the pooled figures. Each compares its own with the rest, and raises a flag with no name on it, so the
asker learns the column, and only the site learns more.
"""

import hashlib
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from msgspec import Struct

from p2padmm.base.arrays import Finite, Floats, hashed, mixed
from p2padmm.base.notices import Notice
from p2padmm.base.text import command_line, fold, listing
from p2padmm.data.levels import canonical, ordered, two_codings
from p2padmm.design.census import holders, values
from p2padmm.design.codings import at_sites, lower_of_two
from p2padmm.design.columns import OwnColumns
from p2padmm.design.moments import Moments
from p2padmm.design.survey import Survey
from p2padmm.design.terms import product_keys
from p2padmm.formula.syntax import Call, Expression, Name, Place
from p2padmm.results.model import Term
from p2padmm.session import wire
from p2padmm.session.session import Session
from p2padmm.session.tally import Tally, held_by

# Beyond so many sites or columns, the figures would weigh on set-up.
_MOST_SITES, _MOST_COLUMNS = 32, 60
# Fewer rows differ by chance.
_TELLING_ROWS = 10
# With fewer distinct rows, two sites can be alike by chance, and a digest of the rows could be guessed.
_DISTINCT_ROWS = 20
# A column with more value labels or levels is no coding, and its labels may be people's names.
_MOST_CODES = 12
# A change of unit leaves sd/mean as it is. Between samples it may differ by this factor.
_SAME_SHAPE = 1.6
# Groups of people seldom differ by the first factor. Where sd/mean is above the second, a few values make the mean.
_FAR_APART, _HEAVY_TAILED = 9.0, 1.4
# Pounds and inches, and weeks, give these factors, which are plain only where sd/mean is under the last.
_NEARER, _TIGHT = ((1.95, 2.85), (6.0, 9.0)), 0.25
# Where several sites use each unit, only these are known: the metric ones, and mg/dL of glucose, cholesterol and
# creatinine, each to within a tenth.
_FACTORS = (10.0, 18.0, 38.7, 88.4, 100.0, 1000.0)
_FIGURES, _ROWS, _MEANINGS, _TIME = "figures", "fingerprints", "meanings", "time"


class ColumnFigures(Struct, array_like=True, frozen=True):
    """A column's `weight` is its number of rows, unless they are weighted."""

    rows: Finite
    weight: Finite
    mean: Finite
    variance: Finite

    def plus(self, other: "ColumnFigures", sign: int = 1) -> "ColumnFigures":
        weight, more = self.weight + sign * other.weight, sign * other.weight
        if not weight > 0:
            return ColumnFigures(0.0, 0.0, 0.0, 0.0)
        gap = other.mean - self.mean
        scatter = (
            self.weight * self.variance + more * other.variance + self.weight * more / weight * gap * gap
        )
        return ColumnFigures(
            self.rows + sign * other.rows, weight, self.mean + gap * more / weight, scatter / weight
        )


def unit_factor(name: str, own: ColumnFigures, pooled: ColumnFigures) -> float | None:
    """How many times the other sites' values this site's are, if that looks like another unit."""
    rest = pooled.plus(own, -1)
    if min(own.rows, rest.rows) < _TELLING_ROWS or min(own.variance, rest.variance) <= 0:
        return None
    if name.startswith("log("):  # A logarithm's sd is about its argument's sd/mean.
        ratio, spreads = (
            math.exp(min(own.mean - rest.mean, 700)),
            [math.sqrt(each.variance) for each in (own, rest)],
        )
    elif min(own.mean, rest.mean) > 0 and lower_of_two(own.mean, own.variance) is None:
        ratio, spreads = own.mean / rest.mean, [math.sqrt(each.variance) / each.mean for each in (own, rest)]
    else:
        return None
    factor = max(ratio, 1 / ratio) if ratio else math.inf
    if max(spreads) > _SAME_SHAPE * min(spreads):
        return _among_several(own, rest) if spreads[0] < _TIGHT and not name.startswith("log(") else None
    # The error of a mean's logarithm is sd/mean/√n.
    certain = math.log(factor) > 5 * math.hypot(
        spreads[0] / math.sqrt(own.rows), spreads[1] / math.sqrt(rest.rows)
    )
    if max(spreads) < _TIGHT and any(low < factor <= high for low, high in _NEARER):
        return ratio if certain else None
    return ratio if certain and factor > _FAR_APART and max(spreads) < _HEAVY_TAILED else None


def _among_several(own: ColumnFigures, rest: ColumnFigures) -> float | None:
    """Where the rest are in this site's unit, but for a share p whose values are f times as large.

    Their mean is then 1 + p(f − 1) times this site's, and their mean square 1 + p(f² − 1) times, which gives f.
    """
    first = rest.mean / own.mean - 1
    second = (rest.variance + rest.mean * rest.mean) / (own.variance + own.mean * own.mean) - 1
    if not (first > 0 and second > 2 * first):
        return None
    factor = second / first - 1
    several = first / (factor - 1) > 0.55  # Else the one site that has it finds that out for itself.
    return 1 / factor if several and any(abs(factor / known - 1) < 0.1 for known in _FACTORS) else None


def _column_of(name: str) -> str:
    return name[4:-1].strip("`") if name.startswith("log(") else name


def _units_words(name: str, where: str, ratio: float) -> str:
    column = _column_of(name)
    written, factor = Name(Place(""), column), f"{max(ratio, 1 / ratio):.3g}"
    remedy = command_line(f"{column}={written}{'/' if ratio > 1 else '*'}{factor}")
    return (
        f"Column {column!r} is about {factor} times as {'large' if ratio > 1 else 'small'} {where} as at other sites. "
        f"If it has another unit, convert it there, with the exact factor, as by --define {remedy}."
    )


def _is_measurement(node: Expression | None) -> bool:
    if isinstance(node, Call) and node.function == "log" and len(node.arguments) == 1:
        node = node.arguments[0]
    return isinstance(node, Name)


def _figures_of(pieces: Iterable[Floats]) -> ColumnFigures:
    moments = sum((Moments.of(x[~np.isnan(x), None], None) for x in pieces), Moments.empty(1))
    rows = moments.weight
    return ColumnFigures(rows, rows, float(moments.mean[0]), float(moments.variance[0]) if rows else 0.0)


def _is_tame(figures: ColumnFigures) -> bool:
    return all(abs(each) < 1e100 for each in (figures.weight, figures.mean, figures.variance))


class Pooled(Struct, frozen=True):
    """What the sites of a masked fit compare themselves with. A column with two values, or few rows, has no figures."""

    figures: dict[str, ColumnFigures | None] = {}
    levels: dict[str, list[str]] = {}
    repeated: list[str] = []


class SiteProfile:
    """One site's side of these comparisons. Add it to the site's tally, and under masks `compare` it afterwards."""

    def __init__(self, own: Survey | OwnColumns, session: Session) -> None:
        self._own, self._table, self._session = own, own.table, session
        # Blocks of one table cannot disagree, however its rows are sorted.
        self._on = len(session.graph) <= _MOST_SITES and not own.table.is_block
        self._places: dict[str, int] = {}
        self._figures: dict[str, ColumnFigures] = {}
        self._time: str | None = None
        if isinstance(own, Survey) and not own.wide:
            self._add_model(own)
        elif isinstance(own, OwnColumns) and self._on:
            for j, name in enumerate(own.table.numeric[:_MOST_COLUMNS]):
                self._figures[name] = _figures_of(rows.numbers[:, j] for rows in own.parts)
        self._fingerprint = session.fingerprint(self._digest() if self._on else None)

    def _add_model(self, survey: Survey) -> None:
        """The measurements among its columns. Their places are those in its moments."""
        formula, moments = self._table.formula, survey.moments
        names = {each.name for each in formula.numeric if _is_measurement(each.node)}
        self._places = {term.name: j for j, term in enumerate(survey.terms, 1) if term.name in names}
        recoded = survey.family.has_classes or self._table.specification.positive or "trials" in formula.roles
        if _is_measurement(formula.target) and not (recoded or formula.offsets):
            self._places[self._table.target] = 0
        self._places = dict([*self._places.items()][-_MOST_COLUMNS:])
        if moments.weight:
            self._figures = _at_places(self._places, moments, survey.weighed)
        # With a baseline hazard at each site, the unit of time does not matter.
        if self._table.specification.common_strata:
            self._time = formula.roles["time"][0].name
            self._figures[self._time] = _figures_of(batch.roles["time"] for batch in survey.kept)

    def _digest(self) -> bytes | None:
        """Of the numbers in its rows, in any order."""
        total, distinct = 0, 0
        if isinstance(self._own, Survey):
            parts: Iterable[Any] = ([each.target, *each.numbers.T[:_MOST_COLUMNS]] for each in self._own.kept)
        else:
            parts = ([0.0 * each.group, *each.numbers.T[:_MOST_COLUMNS]] for each in self._own.parts)
        for columns in parts:
            hashes = np.zeros(len(columns[0]), np.uint64)
            for x in columns:
                hashes = mixed(hashes + hashed(x))
            total += int(hashes.sum())
            distinct = max(distinct, len(np.unique(hashes[: 50 * _DISTINCT_ROWS])))
        return (total % 2**64).to_bytes(8) if distinct >= _DISTINCT_ROWS else None

    def _meanings(self) -> Iterator[tuple[str, str, str]]:
        """For each column that is read as numbers: its labelled codes, each with a digest of its label."""
        table, mended = (
            self._table,
            {*map(fold, (*self._table.source.reading.recode, *self._table.source.reading.define))},
        )
        for name in table.roles.reads.index[False]:
            labels = table.grid.value_labels(table.roles.reads.position(name))
            uses = Counter(map(canonical, labels.values()))
            for code, label in (
                labels.items() if len(labels) <= _MOST_CODES and fold(name) not in mended else ()
            ):
                if uses[canonical(label)] == 1:
                    yield (
                        name,
                        code,
                        hashlib.sha256(canonical(label).encode(errors="replace")).hexdigest()[:8],
                    )

    def add_to(self, tally: Tally) -> None:
        session = self._session
        if not 1 < len(session.graph) <= _MOST_SITES:
            return
        labels: dict[str, dict[str, Any]] = {
            _ROWS: dict.fromkeys(filter(None, [self._fingerprint])),
            _MEANINGS: {f"{fold(each[0])}\n{each[1]}\n{each[2]}": each for each in self._meanings()},
        }
        if not session.masked and self._on:
            telling = {
                name: each
                for name, each in self._figures.items()
                if each.rows >= _TELLING_ROWS and _is_tame(each)
            }
            labels[_FIGURES] = {session.name: wire.plain(telling)}
        elif session.masked and self._time and tally.sums:
            rows, _, mean, variance = wire.plain(self._figures[self._time])
            tally.sums |= {
                f"{_TIME} 0": rows,
                f"{_TIME} 1": rows * mean,
                f"{_TIME} 2": rows * (variance + mean * mean),
            }
        tally.labels.update(held_by(session.me, {topic: each for topic, each in labels.items() if each}))

    # At the agent that pools.

    def warnings(self, pooled: Tally, sites: Sequence[str]) -> Iterator[str]:
        yield from _meaning_warnings(pooled, sites)
        remedy = "Each of those rows counts twice. Check that each site has its own file."
        for _, label in sorted(pooled.labels.get(_ROWS, {}).items()):
            if len(label.holders) > 1:
                yield f"Sites {listing(holders(label, sites))} hold the same rows. {remedy}"
        if _repeated(pooled):
            yield f"Two sites hold the same rows, and their own output says so. {remedy}"
        columns = defaultdict[str, list[tuple[str, str, ColumnFigures]]](list)
        each_site = values(pooled, _FIGURES, dict[str, ColumnFigures])
        for site, figures in zip(sorted(pooled.labels.get(_FIGURES, ())), each_site, strict=True):
            for name, own in figures.items():
                columns[fold(name)].append((name, site, own))
        for held in columns.values():
            total = held[0][2]
            for *_, own in held[1:]:
                total = total.plus(own)
            # Of two sites, each differs from the other. One warning does for both.
            odd = [(site, ratio) for name, site, own in held if (ratio := unit_factor(name, own, total))]
            if alike := [site for site, ratio in odd if (ratio > 1) == (odd[0][1] > 1)]:
                yield _units_words(held[0][0], f"at {at_sites(alike)}", odd[0][1])

    def pooled(self, tally: Tally) -> Pooled:
        figures: dict[str, ColumnFigures] = {}
        if self._places and isinstance(self._own, Survey) and tally.products.high.size:
            moments = Moments.from_products(
                tally.products.matrix(product_keys(self._own.terms)), len(self._session.graph)
            )
            figures = _at_places(self._places, moments, tally.sums["rows weighed"])
        if self._time and (rows := tally.sums.get(f"{_TIME} 0")):
            mean, square = (tally.sums[f"{_TIME} {power}"] / rows for power in (1, 2))
            figures[self._time] = ColumnFigures(rows, rows, mean, square - mean * mean)
        levels = defaultdict[str, list[str]](list)
        for term in values(tally, "terms", Term):
            if term.column and term.level:
                levels[fold(term.column)].append(term.level)
        shown = {
            name: each if _is_tame(each) and lower_of_two(each.mean, each.variance) is None else None
            for name, each in figures.items()
        }
        # Codings that show in the levels alone have had their warning.
        few = {
            name: ordered(each)
            for name, each in levels.items()
            if 2 < len(each) <= _MOST_CODES and not two_codings(name, each)
        }
        return Pooled(shown, few, _repeated(tally))

    # At every site of a masked fit.

    def compare(self, pooled: Pooled) -> None:
        """Which flags there are depends on the request and on what was pooled, so it is the same at every site."""
        formula, flags = self._table.formula, dict[str, bool]()
        own = {fold(name): each for name, each in self._figures.items() if each.rows >= _TELLING_ROWS}
        codes = {fold(name): low for name, low in self._table.comparisons.indicators()}
        codes |= {
            name: low
            for name, each in own.items()
            if (low := lower_of_two(each.mean, each.variance)) is not None
        }
        listed = self._table.numeric[:_MOST_COLUMNS] if isinstance(self._own, OwnColumns) else ()
        mixed_up = [name for name, each in pooled.figures.items() if each]
        for name in sorted({*map(fold, (*mixed_up, *formula.equated, *listed))}):
            flags |= {f"codes {low} {name}": self._on and codes.get(name) == low for low in (0, 1)}
        held = {fold(name): {*map(canonical, each)} for name, each in self._table.levels.items()}
        for name, levels in pooled.levels.items():
            side = (
                _side([*map(canonical, levels)], held.get(name, set()))
                if self._table.rows >= _TELLING_ROWS
                else None
            )
            flags |= {f"levels {each} {name}": self._on and side == each for each in ("low", "high", "both")}
        # A box that is ticked or left empty: its one value is 1, or a single level.
        ticks = {fold(name) for name, each in self._figures.items() if (each.mean, each.variance) == (1, 0)}
        ticks |= {name for name, levels in held.items() if len(levels) == 1}
        blank = {fold(name) for name, gaps in self._table.missing.items() if gaps > 1}
        for name in sorted({*map(fold, pooled.figures), *sorted(held)[:_MOST_COLUMNS]}):
            flags[f"blanks in {name}"] = self._on and name in ticks & blank
        self._session.flag(flags)
        if self._fingerprint.partition(" ")[0] in pooled.repeated:
            self._session.warn(
                "same rows", [Notice("Another site holds the same rows as this one. Check the file.")]
            )
        self.compare_units({name: each for name, each in pooled.figures.items() if each})

    def compare_units(self, pooled: Mapping[str, ColumnFigures]) -> None:
        own = {fold(name): each for name, each in self._figures.items() if self._on and _is_tame(each)}
        ratios = {
            name: unit_factor(name, own[fold(name)], each) if fold(name) in own else None
            for name, each in pooled.items()
        }
        self._session.flag({f"units of {name}": ratio is not None for name, ratio in ratios.items()})
        notices = [Notice(_units_words(name, "here", ratio)) for name, ratio in ratios.items() if ratio]
        self._session.warn(f"units of {[*pooled]}", notices)


def flag_warnings(raised: Sequence[str]) -> Iterator[str]:
    """For the asker, from the flags of all sites."""
    for kind, side, name in (flag.split(" ", 2) for flag in raised):
        if kind == "units":
            yield (
                f"Column {_column_of(name)!r} is on another scale at some site than at the others, as if in another unit. "
                "That site's own output says which way, and how to convert it with --define."
            )
        elif kind == "blanks":
            yield (
                f"Column {name!r} has one value and blanks at some site, whose blanks count as missing. If a blank "
                "means no, that site's own output says which --fill to add."
            )
        elif kind == "codes" and side == "0" and f"codes 1 {name}" in raised:
            yield (
                f"Column {name!r} holds 0 and 1 at some site, but 1 and 2 at another. If those are two codings of "
                "one thing, use --recode at the sites that differ."
            )
        elif (
            kind == "levels"
            and side == "low"
            and f"levels high {name}" in raised
            and f"levels both {name}" not in raised
        ):
            yield (
                f"Column {name!r} seems to be coded in two ways: some sites have one set of its levels, and some "
                "another. All are fitted as they stand. To make them one, use --recode at the sites that differ."
            )


def _at_places(places: Mapping[str, int], moments: Moments, rows: float) -> dict[str, ColumnFigures]:
    if not moments.weight:
        return {}
    means, variances = moments.mean.tolist(), moments.variance.tolist()
    return {
        name: ColumnFigures(float(rows), moments.weight, means[j], variances[j]) for name, j in places.items()
    }


def _side(levels: list[str], own: set[str]) -> str | None:
    """Whether a site has the one half of all the levels or the other, as in two languages. Of codes from 0, whether it
    has all but the last, all but the first, or `both` of those, which shows that they are one coding."""
    if levels == [*map(str, range(len(levels)))]:
        sides = {
            "low": own == {*levels[:-1]},
            "high": own == {*levels[1:]},
            "both": {levels[0], levels[-1]} <= own,
        }
        return next((side for side, holds in sides.items() if holds), None)
    if 2 * len(own) == len(levels):
        return "low" if levels[0] in own else "high"
    return "both" if 2 * len(own) > len(levels) else None


def _repeated(pooled: Tally) -> list[str]:
    """Under masks, a fingerprint is a digest and a random tag, so that two equal digests stay two labels."""
    digests = Counter(key.partition(" ")[0] for key in pooled.labels.get(_ROWS, ()))
    return sorted(digest for digest, sites in digests.items() if sites > 1)


def _meaning_warnings(pooled: Tally, sites: Sequence[str]) -> Iterator[str]:
    labels, found, warned = pooled.labels.get(_MEANINGS, {}), dict[tuple[str, str], tuple[str, str]](), set()
    for key, (column, code, label) in zip(
        sorted(labels), values(pooled, _MEANINGS, tuple[str, str, str]), strict=True
    ):
        where = at_sites(holders(labels[key], sites))
        other_code, elsewhere = found.setdefault((fold(column), label), (code, where))
        if other_code != code and fold(column) not in warned:
            warned.add(fold(column))
            yield (
                f"The codes in column {column!r} mean different things: the label of {other_code} at {elsewhere} is that "
                f"of {code} at {where}. They are used as numbers. Write factor({column}), which goes by the labels, or "
                f"add --recode {command_line(f'{column}:{code}={other_code},{other_code}={code}')} at the sites that differ."
            )
