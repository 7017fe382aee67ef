"""How one file spells the levels of a column."""

import re
from collections.abc import Iterator

import numpy as np

from p2padmm.base.arrays import Integers
from p2padmm.base.limits import MAX_LEVELS
from p2padmm.data.advice import is_date
from p2padmm.data.grid import Grid
from p2padmm.data.levels import as_written
from p2padmm.data.notation import Labels, Notation, tidy
from p2padmm.data.notes import Note
from p2padmm.data.suspects import is_code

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

    def notes(self, grid: Grid, position: int) -> Iterator[Note]:
        name = grid.names[position]
        if merged := next((forms for forms in self._seen.values() if len(forms) > 1), None):
            (first, above), (second, below) = sorted(merged.items(), key=lambda form: form[1])[:2]
            place = grid.at(below, position)
            problem = (
                f"is taken for the same level. If they differ, add --exact-levels {name}. "
                "If not, --recode to one spelling ends this warning."
            )
            yield Note(
                f"{place}: the value is spelled otherwise than in {grid.unit} {above}, but {problem}",
                f"{place}: {second!r} is not {first!r}, as in {grid.unit} {above}, but {problem}",
            )
        if code := self._missing_code():
            place = grid.at(min(self._seen[code].values()), position)
            problem = (
                "stands among words, and looks like a code for a missing value, but is taken for a level. "
                f"To drop such rows, add --missing {name}="
            )
            yield Note(f"{place}: the value {problem}VALUE.", f"{place}: {code} {problem}{code}.")
        dates = [min(forms.values()) for key, forms in self._seen.items() if is_date(key)]
        if (
            dates
            and any(key[0].isdigit() and not is_date(key) for key in self._seen)
            and len(dates) <= _FEW_DATES
        ):
            yield Note(
                f"{grid.at(min(dates), position)}: the level is a date, and others are not. A spreadsheet may "
                "have made it of what was typed, such as 1-2. If so, put that back, or use --recode."
            )
