"""Looking a table over for what would be fitted without complaint, and wrongly."""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from p2padmm.base.arrays import Floats, Integers
from p2padmm.base.errors import BadInput
from p2padmm.base.limits import MAX_LEVELS
from p2padmm.base.notices import Notice
from p2padmm.base.text import fold, listing
from p2padmm.data.grid import Grid
from p2padmm.data.levels import as_written
from p2padmm.data.notation import Labels, Notation, is_number, tidy
from p2padmm.data.reader import Chunk, Reader, is_date
from p2padmm.data.summaries import HEAD_ROWS, LEAST_GROUP, RunningSummaries, in_head

# --- Numbers that are read rightly, and yet are unlikely to be what the model needs.

# 9, -99, 999.9, 9998, 777, 8888 and the like.
_CODE = re.compile(r"-?9+(\.9+)?|-?9+[678]|-?([78])\2{2,}|88|-[178]|-10{2,}|-32768|32767|65535")
_LEAST_ROWS = 6
# The years 2000 to 2040, as a spreadsheet counts their days.
_DAYS = range(36_526, 51_502)
_TIME = re.compile(
    r"(^|[\W_])(t|time|trend|day|week|month|quarter|year|yr|hour|period|visit|age|dose)s?([\W_]|$)"
)
_INDEX = re.compile(r"x\.1|\.\.\.1|index|idx|no\.?|nr\.?|#|obs|row ?(names?|num(ber)?)?|(.*[\W_])?id")
_REGRESSOR = re.compile(r"x\d*")  # As textbooks name one. R calls its row numbers X.
_YEARS = range(1500, 2200)
# No exposure is e^25, or 7e10, times its unit.
_LARGEST_LOGARITHM = 25


@lru_cache(maxsize=1024)
def is_code(value: float) -> bool:
    return bool(_CODE.fullmatch(f"{value:.7g}"))


class Extent:
    """What some columns hold at their ends and from row to row, gathered a chunk at a time.

    `days` has, for a column, a value that looks like a spreadsheet's number for a day, and its place.
    """

    def __init__(self, width: int) -> None:
        self._rows = 0
        self._low, self._high = np.full(width, np.nan), np.full(width, np.nan)
        self._codes: list[dict[float, int]] = [{} for _ in range(width)]
        self.days: dict[int, tuple[float, int]] = {}
        self._first = self._last = np.empty(0)
        self._rising = self._counting = np.arange(width)
        self._whole = list(range(width))

    def add(self, places: Integers, values: Floats) -> None:
        low, high = np.fmin.reduce(values), np.fmax.reduce(values)
        for at, ends in enumerate(zip(low.tolist(), high.tolist(), strict=True)):
            if _DAYS.start <= ends[1] < _DAYS.stop and ends[1].is_integer():
                self._look_for_day(at, places, values[:, at])
            if any(is_code(end) and not self._is_near(at, end) for end in ends):
                low[at], high[at] = self._within_codes(at, places, values[:, at])
        self._low, self._high = np.fmin(self._low, low), np.fmax(self._high, high)
        # Each test goes on only with the columns that have passed it so far.
        self._whole = [at for at in self._whole if not (np.floor(values[:, at]) < values[:, at]).any()]
        if not self._rows:
            self._first, self._last = values[0].copy(), values[0] - 1
        steps = np.diff(values[:, self._rising], axis=0, prepend=self._last[None, self._rising])
        self._counting = np.array(
            [at for at in self._rising[(steps == 1).all(axis=0)] if at in self._counting], int
        )
        self._rising, self._last = self._rising[(steps > 0).all(axis=0)], values[-1].copy()
        self._rows += len(values)

    def _look_for_day(self, at: int, places: Integers, column: Floats) -> None:
        """A cell that was taken for a date, and made a number again, stands alone among small ones."""
        large = np.flatnonzero(np.abs(column) > _DAYS.start / 50)
        if len(large) == 1 and np.isfinite(column).sum() > _LEAST_ROWS:
            self.days.setdefault(at, (float(column[large[0]]), int(places[large[0]])))

    def _is_near(self, at: int, value: float) -> bool:
        """Whether earlier chunks have shown the value to be an ordinary one."""
        low, high = self._low[at], self._high[at]
        return bool(low <= value <= 2 * high - low)

    def _within_codes(self, at: int, places: Integers, column: Floats) -> tuple[float, float]:
        """The column's ends once the codes there are set aside, each with its first place."""
        rest = column[~np.isnan(column)]
        while len(rest) and (code := next(filter(is_code, (float(rest.min()), float(rest.max()))), None)):
            self._codes[at].setdefault(code, int(places[np.argmax(column == code)]))
            rest = rest[rest != code]
        return (rest.min(), rest.max()) if len(rest) else (np.nan, np.nan)

    def sentinels(self, at: int) -> Iterator[tuple[float, int]]:
        """The codes that lie far from the column's other values, each with its first place."""
        low, high = float(self._low[at]), float(self._high[at])
        if not low <= high:  # The column has codes alone.
            lone = len(self._codes[at]) == 1 and self._rows > 10
            for code, place in self._codes[at].items():
                if code <= (-9 if lone else -99) or code >= 999:
                    yield code, place
            return
        for code, place in sorted(
            self._codes[at].items(), key=lambda item: max(low - item[0], item[0] - high)
        ):
            if self._is_far(code, low, high):
                yield code, place
            else:
                low, high = min(low, code), max(high, code)

    def _is_far(self, code: float, low: float, high: float) -> bool:
        gap, width = max(low - code, code - high), high - low
        if abs(code) >= 900:
            return code < 0 <= low or gap > (1 + 12 / self._rows) * (
                width if self._rows >= _LEAST_ROWS else abs(high)
            )
        # A short code is often a true value, the more so where few rows leave wide gaps.
        if code < 0 <= low and (code <= -90 or self._rows > 10):
            return code <= -9 or (code == -1 and low > 1 and gap > width / 4)
        if self._rows < 20 and (self._rows < _LEAST_ROWS or not width or abs(code) % 100 < 99):
            return False
        return abs(code) > 8 and gap > (1 + 12 / self._rows) * (4 if abs(code) < 10 else 1.5) * (width or 1)

    def is_counter(self, at: int, name: str) -> bool:
        """Whether the column only numbers the rows. Years and other steps of time are fair features."""
        if self._rows < _LEAST_ROWS or at not in self._rising or at not in self._whole:
            return False
        if _INDEX.fullmatch(fold(name)):
            return True
        first = int(self._first[at])
        if (
            at not in self._counting
            or _TIME.search(fold(name))
            or _REGRESSOR.fullmatch(name)
            or first in _YEARS
        ):
            return False
        return first in (0, 1) or self._rows >= 30

    def is_no_logarithm(self, at: int) -> bool:
        """Whether the column is never negative, and either huge or a count."""
        ends = [float(self._low[at]), float(self._high[at]), *self._codes[at]]
        low, high = np.fmin.reduce(ends), np.fmax.reduce(ends)
        return bool(low >= 0 and (high > _LARGEST_LOGARITHM or (at in self._whole and high > max(low, 2))))


# --- How one file spells the levels of a column.

_FEW_DATES = 3
# Among more words, such as the names of products, a number is no surprise.
_FEW_WORDS = 12
_WHOLE = re.compile(r"-?[0-9]+")


class Spellings:
    """For each level, the ways in which it is written, and where each first stands."""

    def __init__(self, notation: Notation) -> None:
        self._key = notation.key
        self._seen: dict[str, dict[str, int]] = {}

    def add(self, places: Integers, labels: Labels) -> None:
        if len(self._seen) > MAX_LEVELS:
            return
        for code, (level, cell) in enumerate(zip(labels.levels, labels.cells, strict=True)):
            if level is not None:
                forms = self._seen.setdefault(self._key(level), {})
                written = as_written(tidy(cell)) if isinstance(cell, str) else level
                if written not in forms:
                    forms[written] = int(places[np.argmax(labels.codes == code)])

    def _missing_code(self) -> str | None:
        """The one level that is not a word, if it is such as -9 or 999."""
        others = [key for key in self._seen if not key[:1].isalpha()]
        if len(others) == 1 and 2 < len(self._seen) <= _FEW_WORDS and _WHOLE.fullmatch(code := others[0]):
            return code if is_code(float(code)) else None
        return None

    def notes(self, grid: Grid, position: int) -> Iterator[Notice]:
        name = grid.names[position]
        if merged := next((forms for forms in self._seen.values() if len(forms) > 1), None):
            (first, above), (second, below) = sorted(merged.items(), key=lambda form: form[1])[:2]
            place = grid.at(below, position)
            problem = (
                f"is taken for the same level. If they differ, add --exact-levels {name}. "
                "If not, --recode to one spelling ends this warning."
            )
            yield Notice(
                f"the value is spelled otherwise than in {grid.unit} {above}, but {problem}",
                f"{second!r} is not {first!r}, as in {grid.unit} {above}, but {problem}",
                at=place,
            )
        if code := self._missing_code():
            place = grid.at(min(self._seen[code].values()), position)
            problem = (
                "stands among words, and looks like a code for a missing value, but is taken for a level. "
                f"To drop such rows, add --missing {name}="
            )
            yield Notice(f"the value {problem}VALUE.", f"{code} {problem}{code}.", at=place)
        dates = [min(forms.values()) for key, forms in self._seen.items() if is_date(key)]
        if (
            dates
            and any(key[0].isdigit() and not is_date(key) for key in self._seen)
            and len(dates) <= _FEW_DATES
        ):
            yield Notice(
                "the level is a date, and others are not. A spreadsheet may "
                "have made it of what was typed, such as 1-2. If so, put that back, or use --recode.",
                at=grid.at(min(dates), position),
            )


# --- Looking a table over for what would be fitted without complaint, and wrongly.

_RUNNING_COLUMNS = 4
_MOST_NAMED = 8
_NO_ANSWER = re.compile(
    r"\b(missing|unknown|refus(ed|al)|don.?t know|no (answer|response)|n/?a"
    r"|not (known|applicable|available|asked|answered|recorded|stated|measured|done))\b"
)


def _no_answers(grid: Grid, position: int) -> list[float]:
    labels = grid.value_labels(position)
    return [
        float(code) for code, label in labels.items() if is_number(code) and _NO_ANSWER.search(fold(label))
    ]


class Audit:
    """Is shown the chunks of the model's `numbers` and `levels`, and then gives its warnings.

    `share` is true if they have only some of the table's rows.
    """

    def __init__(
        self, grid: Grid, reader: Reader, numbers: Sequence[int], levels: Sequence[int], *, share: bool
    ) -> None:
        self._grid, self._reader, self._positions = grid, reader, numbers
        self._extent, self._running = Extent(len(numbers)), RunningSummaries(share=share)
        self._spellings = {position: Spellings(reader.notation(position)) for position in levels}
        self._found: dict[int, str] = {}
        # For each of the numbers, the codes that the file labels as no answer, and where one first stands.
        self._no_answers = {
            at: codes for at, position in enumerate(numbers) if (codes := _no_answers(grid, position))
        }
        self._unanswered: dict[int, tuple[float, int]] = {}
        self._rows = 0
        self._waiting: list[tuple[Integers, Floats]] = []

    def add(self, chunk: Chunk) -> None:
        places, numbers = chunk.places, chunk.numbers
        for spellings, labels in zip(self._spellings.values(), chunk.labels, strict=True):
            spellings.add(places, labels)
        if not self._positions:
            return
        self._extent.add(places, numbers)
        for at, codes in self._no_answers.items():
            for row in np.flatnonzero(np.isin(numbers[:, at], codes))[:1].tolist():
                self._unanswered.setdefault(at, (float(numbers[row, at]), int(places[row])))
        # The target comes last, or nearly. A table that ends within its head needs no running search.
        self._waiting.append((places, np.asfortranarray(numbers[:, -_RUNNING_COLUMNS:])))
        self._rows += len(places)
        while self._rows > HEAD_ROWS and self._waiting:
            places, numbers = self._waiting.pop(0)
            if len(self._found) < _MOST_NAMED:
                self._found |= {int(places[row]): name for row, name in self._running.add(numbers).items()}

    def notes(self, features: int, log_offset: int | None) -> Iterator[Notice]:
        """The first `features` of the numbers are features. `log_offset` is the position of such a column."""
        yield from self._summary_rows()
        yield from self._sentinels()
        yield from self._days()
        yield from self._counters(self._positions[:features])
        if log_offset is not None:
            yield from self._raw_offset(log_offset)
        for position, spellings in self._spellings.items():
            yield from spellings.notes(self._grid, position)

    def _summary_rows(self) -> Iterator[Notice]:
        if self._rows <= LEAST_GROUP and self._positions:
            return
        try:
            found = self._found | in_head(self._grid, self._positions, self._reader)
        except BadInput:  # A fault in another site's share, which that site names.
            return
        if len(found) == 1:
            ((place, name),) = found.items()
            yield Notice(
                f"looks like the {name} of other rows, and is read as data. If it is a summary, delete it.",
                at=self._grid.at(place).as_subject(),
            )
        elif found:
            places = [f"{self._grid.unit} {place} ({found[place]})" for place in sorted(found)[:_MOST_NAMED]]
            yield Notice(
                f"{self._grid.label}: {listing(places)} look like summaries of other rows, and are read as "
                "data. If they are, delete them and any others of their kind."
            )

    def _sentinels(self) -> Iterator[Notice]:
        for at, position in enumerate(self._positions):
            found = list(self._extent.sentinels(at))
            problem = "lies far from the column's other values, and looks like a code for a missing one"
            if at in self._unanswered:
                found = [*dict.fromkeys([self._unanswered[at], *found])]
                problem = "is a code whose label says that there is none, and is read as a number"
            if found:
                name, place = self._grid.names[position], self._grid.at(found[0][1], position)
                codes = ",".join(f"{name}={code:.7g}" for code, _ in found)
                yield Notice(
                    f"the value {problem}. To drop such rows, add --missing {name}=VALUE.",
                    f"{found[0][0]:.7g} {problem}. To drop such rows, add --missing {codes}.",
                    at=place,
                )

    def _days(self) -> Iterator[Notice]:
        for at, (value, row) in self._extent.days.items():
            place = self._grid.at(row, self._positions[at])
            problem = (
                "is far above the column's other values, and is how a spreadsheet counts a recent day. "
                "If what was typed there became a date, put the number back."
            )
            yield Notice(f"the value {problem}", f"{value:.0f} {problem}", at=place)

    def _counters(self, features: Sequence[int]) -> Iterator[Notice]:
        for at, position in enumerate(features):
            if self._extent.is_counter(at, name := self._grid.names[position]):
                yield Notice(
                    f"{self._grid.label}: column {name!r} seems only to number the rows, and is fitted as a "
                    "feature. Unless that is meant, leave it out with --exclude."
                )

    def _raw_offset(self, position: int) -> Iterator[Notice]:
        if self._extent.is_no_logarithm(self._positions.index(position)):
            yield Notice(
                f"{self._grid.label}: the offset {self._grid.names[position]!r} does not look like a "
                "logarithm. It is added on the log scale, so give the logarithm of the exposure."
            )
