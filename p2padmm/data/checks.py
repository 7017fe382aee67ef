"""Looking a table over for what would be fitted without complaint, and wrongly.

An `Audit` gathers a few facts of each column in one pass. Each rule is a small function from those facts to
warnings, and `RULES`, at the end, lists them. Their thresholds rest on no theory: they are set so that public tables
raise next to no alarm, which benchmarks/alarms.py counts.
"""

import contextlib
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from p2padmm.base.arrays import Floats, Integers
from p2padmm.base.errors import BadInput
from p2padmm.base.limits import MAX_LEVELS
from p2padmm.base.notices import Notice
from p2padmm.base.text import command_line, counted, fold, listing
from p2padmm.data.dates import LABEL_DAY
from p2padmm.data.definitions import inputs_to_check
from p2padmm.data.frame import cells
from p2padmm.data.levels import as_written
from p2padmm.data.notation import Coded, is_number, tidy
from p2padmm.data.reader import Chunk, Reader, is_date
from p2padmm.data.repeats import Repeats, repeats_in
from p2padmm.data.summaries import SummarySearch
from p2padmm.formula.dates import iso_day, iso_text
from p2padmm.formula.expressions import Levels

# 9, -99, 999.9, 9998, 777, 8888 and the like.
_CODE = re.compile(r"-?9+(\.9+)?|-?9+[678]|-?([78])\2{2,}|88|-[178]|-10{2,}|-32768|32767|65535")
_NO_ANSWER = re.compile(
    r"\b(missing|unknown|refus(ed|al)|don.?t know|no (answer|response)|n/?a"
    r"|not (known|applicable|available|asked|answered|recorded|stated|measured|done))\b"
)
# Fewer rows show no pattern.
_LEAST_ROWS = 6
# The years 2000 to 2040, as a spreadsheet counts their days.
_DAYS = range(36_526, 51_502)


@lru_cache(maxsize=1024)
def _is_code(value: float) -> bool:
    return bool(_CODE.fullmatch(f"{value:.7g}"))


_DATE_FORMS = ("%Y%m%d", "%d%m%Y", "%m%d%Y", "%Y%m")


def _fitting_dates(values: Floats) -> Integers:
    """How many of the numbers are a date from 1850 to 2100, in each of the `_DATE_FORMS`."""
    values = values[np.abs(values) < 1e9].astype(np.int64)
    first, second, year = values // 10**6, values // 10**4 % 100, values % 10**4
    forms = (
        (values // 10**4, values // 100 % 100, values % 100),
        (year, second, first),
        (year, first, second),
        (values // 100, values % 100, np.ones_like(values)),
    )
    return np.array(
        [((y >= 1850) & (y <= 2100) & (m >= 1) & (m <= 12) & (d >= 1) & (d <= 31)).sum() for y, m, d in forms]
    )


# The facts


class NumberFacts(NamedTuple):
    """A column of numbers. Each value here comes with the place where it first stands.

    `codes` are the values at its ends that look like codes for a missing value, and `low` and `high` are its ends
    without them. `unanswered` is a code that the file labels as no answer, and `day` a lone value that looks like
    a spreadsheet's number for a day. It is `rising` if each value is above the last, and `counting` if always by 1.
    `gaps` counts its missing values. It is `dated` if it is read as dates, and `date_form` is how its whole numbers
    would be.
    """

    position: int
    name: str
    first: float
    low: float
    high: float
    codes: dict[float, int]
    unanswered: tuple[float, int] | None
    day: tuple[float, int] | None
    whole: bool
    rising: bool
    counting: bool
    gaps: int
    dated: bool
    date_form: str | None


class _NumberTally:
    """Gathers the `NumberFacts` of all the reader's numbers at once, a chunk at a time."""

    def __init__(self, reader: Reader) -> None:
        self._reader, width = reader, len(reader.numbers)
        self._low, self._high = np.full(width, np.nan), np.full(width, np.nan)
        self._codes: list[dict[float, int]] = [{} for _ in range(width)]
        self._days: dict[int, tuple[float, int]] = {}
        self._first, self._last = np.full(width, np.nan), np.empty(0)
        self._rising = self._counting = np.arange(width)
        self._whole = list(range(width))
        self._no_answers = {
            at: codes
            for at, position in enumerate(reader.numbers)
            if (codes := self._labelled_none(position))
        }
        self._unanswered: dict[int, tuple[float, int]] = {}
        self._gaps = np.zeros(width, np.int64)
        # For each column that is large enough, how many of its values fit each of the `_DATE_FORMS`.
        self._as_dates: dict[int, Integers] = {}

    def _labelled_none(self, position: int) -> list[float]:
        labels = self._reader.grid.value_labels(position).items()
        return [float(code) for code, label in labels if is_number(code) and _NO_ANSWER.search(fold(label))]

    def add(self, chunk: Chunk) -> None:
        places, values = chunk.places, chunk.numbers
        if chunk.gaps:
            self._gaps += np.isnan(values).sum(axis=0)
        low, high = np.fmin.reduce(values), np.fmax.reduce(values)
        for at, ends in enumerate(zip(low.tolist(), high.tolist(), strict=True)):
            if _DAYS.start <= ends[1] < _DAYS.stop and ends[1].is_integer():
                self._look_for_day(at, places, values[:, at])
            if any(_is_code(end) and not self._is_near(at, end) for end in ends):
                low[at], high[at] = self._within_codes(at, places, values[:, at])
            if 180_001 <= high[at] < 32_000_000 and at in self._whole:
                self._as_dates[at] = self._as_dates.get(at, 0) + _fitting_dates(values[:, at])
        self._low, self._high = np.fmin(self._low, low), np.fmax(self._high, high)
        # Each test goes on only with the columns that have passed it so far.
        self._whole = [at for at in self._whole if not (np.floor(values[:, at]) < values[:, at]).any()]
        if not len(self._last):
            self._first, self._last = values[0].copy(), values[0] - 1
        steps = np.diff(values[:, self._rising], axis=0, prepend=self._last[None, self._rising])
        self._counting = np.array(
            [at for at in self._rising[(steps == 1).all(axis=0)] if at in self._counting], int
        )
        self._rising, self._last = self._rising[(steps > 0).all(axis=0)], values[-1].copy()
        for at, codes in self._no_answers.items():
            for row in np.flatnonzero(np.isin(values[:, at], codes))[:1].tolist():
                self._unanswered.setdefault(at, (float(values[row, at]), int(places[row])))

    def _look_for_day(self, at: int, places: Integers, column: Floats) -> None:
        """A cell that was taken for a date, and made a number again, stands alone among small ones."""
        large = np.flatnonzero(np.abs(column) > _DAYS.start / 50)
        if len(large) == 1 and np.isfinite(column).sum() > _LEAST_ROWS:
            self._days.setdefault(at, (float(column[large[0]]), int(places[large[0]])))

    def _is_near(self, at: int, value: float) -> bool:
        """Whether earlier chunks have shown the value to be an ordinary one."""
        low, high = self._low[at], self._high[at]
        return bool(low <= value <= 2 * high - low)

    def _within_codes(self, at: int, places: Integers, column: Floats) -> tuple[float, float]:
        """The column's ends once the codes there are set aside, each with its first place."""
        rest = column[~np.isnan(column)]
        while len(rest) and (code := next(filter(_is_code, (float(rest.min()), float(rest.max()))), None)):
            self._codes[at].setdefault(code, int(places[np.argmax(column == code)]))
            rest = rest[rest != code]
        return (rest.min(), rest.max()) if len(rest) else (np.nan, np.nan)

    def facts(self, rows: int) -> Iterator[NumberFacts]:
        grid = self._reader.grid
        tests = set(self._whole), set(self._rising.tolist()), set(self._counting.tolist())
        for at, position in enumerate(self._reader.numbers):
            if position < len(grid.names) - grid.added:
                first, low, high = float(self._first[at]), float(self._low[at]), float(self._high[at])
                odd = self._codes[at], self._unanswered.get(at), self._days.get(at)
                whole, rising, counting = (at in passed for passed in tests)
                gaps, fitting = int(self._gaps[at]), self._as_dates.get(at)
                # Some may be a 0 or a 99999999, for no date.
                fit = fitting is not None and whole and fitting.max() >= max(0.9 * (rows - gaps), _LEAST_ROWS)
                dates = position in self._reader.dates, _DATE_FORMS[fitting.argmax()] if fit else None  # type: ignore[union-attr]
                yield NumberFacts(
                    position,
                    grid.names[position],
                    first,
                    low,
                    high,
                    *odd,
                    whole,
                    rising,
                    counting,
                    gaps,
                    *dates,
                )


class LevelFacts:
    """A column of levels. `spellings` has for each level's key the ways in which it is written, and where each
    first stands. `gaps` counts its missing values."""

    def __init__(self, reader: Reader, position: int) -> None:
        self.position, self.name = position, reader.grid.names[position]
        self.spellings: dict[str, dict[str, int]] = {}
        self.gaps = 0

    def add(self, places: Integers, labels: Levels) -> None:
        if None in labels.names:
            self.gaps += int(labels.absent().sum())
        if len(self.spellings) > MAX_LEVELS:
            return
        for code, (level, cell) in enumerate(zip(labels.names, labels.cells, strict=True)):
            if level is not None:
                forms = self.spellings.setdefault(labels.key(level), {})
                written = as_written(tidy(cell)) if isinstance(cell, str) else level
                if written not in forms:
                    forms[written] = int(places[np.argmax(labels.codes == code)])


# So many of the columns in use are enough to tell rows apart.
_HASHED = 4


class Audit:
    """Is shown the reader's chunks, and then gives its warnings. `share` says that they are only some of the rows.

    `parts` has the positions of the columns that are a "feature", the "target", a "log offset", the "site" of
    --split-by, or have one of the `ROLES`. Some are in the "subset alone", and some "may be missing" in a complete row.
    """

    def __init__(self, reader: Reader, parts: Mapping[str, tuple[int, ...]], *, share: bool) -> None:
        self.reader, self.grid, self.parts, self.rows = reader, reader.grid, parts, 0
        self.levels = [LevelFacts(reader, position) for position in reader.levels]
        self.numbers: list[NumberFacts] = []
        self.dates: list[NumberFacts] = []
        self.repeats = Repeats()
        self.summaries, self._tally = SummarySearch(reader, share=share), _NumberTally(reader)

    def add(self, chunk: Chunk) -> None:
        self.rows += len(chunk.places)
        self.repeats.add(
            chunk.places,
            [
                *chunk.numbers.T[-_HASHED:],
                *(Coded(each.codes, each.cells) for each in chunk.labels[:_HASHED]),
            ],
        )
        for column, labels in zip(self.levels, chunk.labels, strict=True):
            column.add(chunk.places, labels)
        if self.reader.numbers:
            self._tally.add(chunk)
            self.summaries.add(chunk)

    def playing(self, part: str) -> list[NumberFacts]:
        positions = set(self.parts.get(part, ()))
        return [column for column in self.numbers if column.position in positions]

    def notices(
        self, rules: "Iterable[Callable[[Audit], Iterator[Notice]]] | None" = None
    ) -> Iterator[Notice]:
        for column in self._tally.facts(self.rows):
            (self.dates if column.dated else self.numbers).append(column)
        for rule in rules or RULES:
            yield from rule(self)


# The rules


def _summary_rows(audit: Audit) -> Iterator[Notice]:
    """A total or a mean among the rows."""
    try:
        found, grid = audit.summaries.found(), audit.grid
    except BadInput:  # A fault in another site's share, which that site names.
        return
    if len(found) == 1:
        ((place, name),) = found.items()
        yield Notice(
            f"this looks like the {name} of other rows, and is read as data. If it is a summary, delete it.",
            at=grid.at(place),
        )
    elif found:
        places = [f"{grid.unit} {place} ({name})" for place, name in found.items()]
        yield Notice(
            f"{grid.label}: {listing(places)} look like summaries of other rows, and are read as "
            "data. If they are, delete them and any others of their kind."
        )


def _codes_among_numbers(audit: Audit) -> Iterator[Notice]:
    """A 999 or a −9 that stands for a missing value."""
    for column in audit.numbers:
        found = [*_far_codes(column, audit.rows)]
        problem = "lies far from the column's other values, and looks like a code for a missing one"
        if column.unanswered:
            found = [*dict.fromkeys([column.unanswered, *found])]
            problem = "is a code whose label says that there is none, and is read as a number"
        if found:
            codes = ",".join(f"{column.name}={code:.7g}" for code, _ in found)
            yield Notice(
                f"the value {problem}. To drop such rows, add --missing {column.name}=VALUE.",
                f"{found[0][0]:.7g} {problem}. To drop such rows, add --missing {codes}.",
                at=audit.grid.at(found[0][1], column.position),
            )


def _far_codes(column: NumberFacts, rows: int) -> Iterator[tuple[float, int]]:
    """From the nearest outwards. One that is not far counts as a true value, from which the next is measured."""
    low, high = column.low, column.high
    if not low <= high:  # The column has codes alone, as one of 9s and 99s might rightly have.
        lone = len(column.codes) == 1 and rows > 10
        for code, place in column.codes.items():
            if code <= (-9 if lone else -99) or code >= 999:
                yield code, place
        return
    for code, place in sorted(column.codes.items(), key=lambda item: max(low - item[0], item[0] - high)):
        if _is_far(code, low, high, rows):
            yield code, place
        else:
            low, high = min(low, code), max(high, code)


def _is_far(code: float, low: float, high: float, rows: int) -> bool:
    """Whether the gap to the other values is wider than their range, by a margin that grows as the code gets shorter,
    since a short code is often a true value. Few rows leave wide gaps by chance, hence the factor 1 + 12/rows."""
    gap, width, chance = max(low - code, code - high), high - low, 1 + 12 / rows
    only_negative = code < 0 <= low
    if abs(code) >= 900:
        return only_negative or gap > chance * (width if rows >= _LEAST_ROWS else abs(high))
    if only_negative and (code <= -90 or rows > 10):
        return code <= -9 or (code == -1 and low > 1 and gap > width / 4)
    if rows < 20 and (rows < _LEAST_ROWS or not width or abs(code) % 100 < 99):
        return False
    return abs(code) > 8 and gap > chance * (4 if abs(code) < 10 else 1.5) * (width or 1)


def _days_among_numbers(audit: Audit) -> Iterator[Notice]:
    """A 3.5 that a spreadsheet made the 3rd of May, and then a number again."""
    problem = (
        "is far above the column's other values, and is how a spreadsheet counts a recent day. "
        "If what was typed there became a date, put the number back."
    )
    for column in audit.numbers:
        if column.day:
            value, place = column.day
            yield Notice(
                f"the value {problem}", f"{value:.0f} {problem}", at=audit.grid.at(place, column.position)
            )


_TIME = re.compile(
    r"(^|[\W_])(t|time|trend|day|week|month|quarter|year|yr|hour|period|visit|age|dose)s?([\W_]|$)"
)
_INDEX = re.compile(r"x\.1|\.\.\.1|index|idx|no\.?|nr\.?|#|obs|row ?(names?|num(ber)?)?|(.*[\W_])?id")
_REGRESSOR = re.compile(r"x\d*")  # As textbooks name one. R calls its row numbers X.
_YEARS = range(1500, 2200)


def _row_numbers(audit: Audit) -> Iterator[Notice]:
    """A feature that only numbers the rows. Years and other steps of time are fair features."""
    for column in audit.playing("feature"):
        if audit.rows < _LEAST_ROWS or not (column.rising and column.whole):
            continue
        name, first = fold(column.name), int(column.first)
        is_fair = _TIME.search(name) or _REGRESSOR.fullmatch(column.name) or first in _YEARS
        counts = column.counting and (first in (0, 1) or audit.rows >= 30)
        if _INDEX.fullmatch(name) or (counts and not is_fair):
            yield Notice(
                f"{audit.grid.label}: column {column.name!r} seems only to number the rows, and is fitted as a "
                "feature. Unless that is meant, leave it out with --exclude."
            )


# No exposure is e^25, or 7e10, times its unit.
_LARGEST_LOGARITHM = 25


def _raw_offset(audit: Audit) -> Iterator[Notice]:
    """An exposure in place of its logarithm: never negative, and either huge or a count."""
    for column in audit.playing("log offset"):
        ends = [column.low, column.high, *column.codes]
        low, high = np.fmin.reduce(ends), np.fmax.reduce(ends)
        if low >= 0 and (high > _LARGEST_LOGARITHM or (column.whole and high > max(low, 2))):
            yield Notice(
                f"{audit.grid.label}: the offset {column.name!r} does not look like a "
                "logarithm. It is added on the log scale, so give the logarithm of the exposure."
            )


def _merged_spellings(audit: Audit) -> Iterator[Notice]:
    """`a` and `A`, which are read as one level."""
    for column in audit.levels:
        if merged := next((forms for forms in column.spellings.values() if len(forms) > 1), None):
            (first, above), (second, below) = sorted(merged.items(), key=lambda form: form[1])[:2]
            problem = (
                f"in {audit.grid.unit} {above}, but is taken for the same level. If they differ, add --exact-levels "
                f"{column.name}. If not, --recode to one spelling ends this warning."
            )
            yield Notice(
                f"the value is spelled otherwise than {problem}",
                f"{second!r} is not {first!r}, as {problem}",
                at=audit.grid.at(below, column.position),
            )


# Among more words, such as the names of products, a number is no surprise.
_FEW_WORDS = 12


def _code_among_words(audit: Audit) -> Iterator[Notice]:
    """One level that is not a word, and is such as −9 or 999."""
    for column in audit.levels:
        others = [key for key in column.spellings if not key[:1].isalpha()]
        if len(others) != 1 or not 2 < len(column.spellings) <= _FEW_WORDS:
            continue
        if re.fullmatch(r"-?[0-9]+", code := others[0]) and _is_code(float(code)):
            problem = (
                "stands among words, and looks like a code for a missing value, but is taken for a level. "
                f"To drop such rows, add --missing {column.name}="
            )
            place = audit.grid.at(min(column.spellings[code].values()), column.position)
            yield Notice(f"the value {problem}VALUE.", f"{code} {problem}{code}.", at=place)


# A column with more dates is meant to hold them.
_FEW_DATES = 3


def _dates_among_levels(audit: Audit) -> Iterator[Notice]:
    """A range such as 1-2 that a spreadsheet made a date."""
    for column in audit.levels:
        dates = [min(forms.values()) for key, forms in column.spellings.items() if is_date(key)]
        if 0 < len(dates) <= _FEW_DATES and any(
            key[0].isdigit() and not is_date(key) for key in column.spellings
        ):
            yield Notice(
                "the level is a date, and others are not. A spreadsheet may have made it of what was typed, "
                "such as 1-2. If so, put that back, or use --recode.",
                at=audit.grid.at(min(dates), column.position),
            )


def _cut_clusters(audit: Audit) -> Iterator[Notice]:
    """Clusters that --split-by shares out among several sites."""
    positions = (*audit.parts.get("cluster", ()), *audit.parts.get("site", ()))
    if len(set(positions)) != 2:
        return
    reader = Reader(audit.reader.source.whole(), audit.grid, (), positions, {})
    homes, cut = dict[str, str](), set[str]()
    for chunk in reader.chunks():
        clusters, sites = chunk.labels
        for one, other in cells([clusters.codes, sites.codes])[1]:
            cluster, site = clusters.names[one], sites.names[other]
            if (
                cluster
                and site
                and homes.setdefault(clusters.key(cluster), sites.key(site)) != sites.key(site)
            ):
                cut.add(clusters.key(cluster))
    if cut:
        yield Notice(
            f"{audit.grid.label}: {counted(len(cut), 'value')} of --cluster {audit.grid.names[positions[0]]} can be "
            "found at several sites, and each site's rows count as a cluster of their own. Unless the sites number "
            "their clusters apart, share the table out by a column that keeps each cluster whole."
        )


def _dates_as_numbers(audit: Audit) -> Iterator[Notice]:
    """20190304, from which no other can be subtracted. In a subset alone it compares rightly."""
    compared = audit.parts.get("subset alone", ())
    found = [column for column in audit.numbers if column.date_form and column.position not in compared]
    # Twelve numbers in a row may as well count something.
    found = [each for each in found if each.date_form != "%Y%m" or each.high - each.low > 88]
    if found:
        named = ",".join(
            each.name if len(each.date_form or "") > 4 else f"{each.name}=%Y%m" for each in found
        )
        names = listing([repr(each.name) for each in found])
        yield Notice(
            f"{audit.grid.label}: the numbers in {names} look like dates, as 20190304 does, and are fitted as they "
            f"stand, so a difference of two is no count of days. To read them as dates, add --dates {command_line(named)}."
        )


# What databases and spreadsheets hold in place of no date: the day that they count from, or the last that they can.
_NO_DATES = {iso_day(day) for day in ("1582-10-14", "1753-01-01", "1899-12-30", "1899-12-31", "1900-01-01")}
_YEAR_2200, _YEAR_1000 = 84_006, -354_285


def _codes_among_dates(audit: Audit) -> Iterator[Notice]:
    """9999-12-31 for a follow-up that has not ended."""
    for column in audit.dates:
        low, high = min([column.low, *column.codes]), max([column.high, *column.codes])
        if low in _NO_DATES or LABEL_DAY < low < _YEAR_1000 or high >= _YEAR_2200:
            day = iso_text(high if high >= _YEAR_2200 else low)
            problem = (
                "that looks like a code for no date, and is read as a date. To drop such rows, add --missing"
            )
            has = f"{audit.grid.label}: column {column.name!r} has a date"
            yield Notice(
                f"{has} {problem} {command_line(f'{column.name}=DATE')}.",
                f"{has}, {day}, {problem} {command_line(f'{column.name}={day}')}.",
            )


_YES = {"1": "0", "yes": "no", "y": "n", "true": "false", "x": "no", "ja": "nein", "oui": "non", "sim": "não"}


def _blanks_that_mean_no(audit: Audit) -> Iterator[Notice]:
    """A box that was ticked or left empty. Its blanks are dropped, so only the rows that say yes are fitted."""
    ticks = [(each, "0") for each in audit.numbers if each.low == each.high == 1 and not each.codes]
    found: list[tuple[NumberFacts | LevelFacts, str]] = [*ticks]
    found += [
        (each, _YES[key])
        for each in audit.levels
        for key in each.spellings
        if len(each.spellings) == 1 and key in _YES
    ]
    handled = {
        *audit.parts.get("subset alone", ()),
        *audit.parts.get("may be missing", ()),
        *audit.parts.get("weights", ()),
    }
    for column, no in found:
        if column.gaps >= 2 and audit.rows >= _LEAST_ROWS and column.position not in handled:
            yield Notice(
                f"{audit.grid.label}: column {column.name!r} has one value and blanks, and the blanks count as missing. "
                f"If a blank means no, add --fill {command_line(f'{column.name}={no}')}."
            )


def _rows_pasted_twice(audit: Audit) -> Iterator[Notice]:
    """The columns in use raise the suspicion, and all of the file's must then bear it out."""
    if not audit.repeats.is_suspect():
        return
    try:
        found = repeats_in(audit.grid).found()
    except BadInput:  # A fault in a column that is not used.
        return
    if found:
        count, later, earlier = found
        yield Notice(
            f"this repeats {audit.grid.unit} {earlier} in every column, as {count} rows in all repeat earlier ones. "
            "They count twice, which makes the errors too small. If they were pasted twice, delete the copies.",
            at=audit.grid.at(later),
        )


def _inputs_of_definitions(audit: Audit) -> Iterator[Notice]:
    """A 999 is no longer seen for what it is once it has been divided by 18."""
    for reader in inputs_to_check(audit.grid):
        inputs = Audit(reader, {}, share=False)
        with contextlib.suppress(BadInput):  # A fault in another site's share, which that site names.
            for chunk in reader.chunks():
                inputs.add(chunk)
        yield from inputs.notices([_codes_among_numbers, _dates_as_numbers, _codes_among_dates])


RULES: tuple[Callable[[Audit], Iterator[Notice]], ...] = (
    _summary_rows,
    _codes_among_numbers,
    _days_among_numbers,
    _dates_as_numbers,
    _codes_among_dates,
    _blanks_that_mean_no,
    _rows_pasted_twice,
    _inputs_of_definitions,
    _row_numbers,
    _raw_offset,
    _merged_spellings,
    _code_among_words,
    _dates_among_levels,
    _cut_clusters,
)
