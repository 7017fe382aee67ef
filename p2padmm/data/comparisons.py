"""Noticing that a formula or a subset compares a column with a value that the table codes otherwise."""

from collections.abc import Iterable, Iterator

import numpy as np

from p2padmm.base.text import fold, listing
from p2padmm.data.frame import RowFrame
from p2padmm.data.levels import are_alike
from p2padmm.data.notation import MISSING, is_number
from p2padmm.formula.model import Formula

# A column with more levels, or fewer rows for each, may name people. Nothing is said of what it holds.
_MOST_LEVELS = 200
_ROWS_FOR_A_LEVEL = 3
# Fewer rows often hold just two values by chance.
_TELLING_ROWS = 10


class _TextColumn:
    def __init__(self, name: str, told: bool) -> None:
        self.name, self.texts, self._told = name, list[str](), told
        self._levels: dict[str, str] = {}
        self._keys: dict[str, str] = {}
        self._rows, self._all_numbers = 0, True

    def add(self, frame: RowFrame) -> None:
        found = frame.levels(self.name)
        present = [name for code in np.unique(found.codes) if (name := found.names[code]) is not None]
        self._all_numbers &= all(map(is_number, present))
        self._rows += len(frame)
        self._keys = {text: found.key(text) for text in self.texts}
        if len(self._levels) <= _MOST_LEVELS:
            self._levels |= {found.key(level): level for level in present}

    @property
    def unmet(self) -> list[str]:
        if len(self._levels) > min(_MOST_LEVELS, self._rows // (_ROWS_FOR_A_LEVEL if self._told else 1)):
            return []
        # A comparison with a word for a missing value does leave out the rows that have it.
        texts = (text for text in self.texts if fold(text) not in MISSING)
        return [text for text in texts if self._keys.get(text) not in self._levels]

    def warning(self, *, whole: bool) -> str | None:
        """Only where this table alone shows the fault. It may well lack a level that other sites have."""
        if self._levels and self._all_numbers and not any(map(is_number, self.texts)):
            return (
                f"column {self.name!r} is compared with text, but holds only numbers here. Compare it with a "
                f"number, or name its codes with --recode {self.name}:1=TEXT."
            )
        others = [level for key, level in self._levels.items() if key not in self._keys.values()]
        binary = len(self._levels) == len(others) == 2 and whole
        if doubtful := [t for t in self.unmet if binary or any(are_alike(t, level) for level in others)]:
            return (
                f"no row has {listing([*map(repr, doubtful)])} in column {self.name!r}. If it is written "
                f"otherwise here, correct the comparison, or add --recode {self.name}:OLD=NEW."
            )
        return None


class Comparisons:
    """Is shown a pass's frames, before any row is left out. `numbers` are columns to watch for two codes.

    The rows are `whole` if they are all of a study's table, and `told` if other sites hear the warnings.
    """

    def __init__(self, formula: Formula, numbers: Iterable[str] = (), *, whole: bool, told: bool) -> None:
        self._texts: dict[str, _TextColumn] = {}
        for column, texts in formula.text_tests:
            self._texts.setdefault(fold(column.name), _TextColumn(column.name, told)).texts += texts
        self._numbers = {name: set[float]() for name in numbers}
        self._rows, self._whole = 0, whole

    def add(self, frame: RowFrame) -> None:
        self._rows += len(frame)
        for column in self._texts.values():
            column.add(frame)
        for name, seen in self._numbers.items():
            if len(seen) <= 2:
                values = frame.numbers(name)
                seen.update(np.unique(values[values == values])[:3].tolist())

    def warnings(self, label: str) -> Iterator[str]:
        for column in self._texts.values():
            if warning := column.warning(whole=self._whole):
                yield f"{label}: {warning}"

    def sought(self) -> Iterator[tuple[str, bool]]:
        """For each text, the warning should no site have it, and whether this one has."""
        for column in self._texts.values():
            unmet, warned = column.unmet, column.warning(whole=self._whole)
            for text in column.texts:
                if not (warned and text in unmet):
                    yield (
                        f"Column {column.name!r} is compared with {text!r}, which no site has. Check its spelling.",
                        text not in unmet,
                    )

    def indicators(self) -> Iterator[tuple[str, int]]:
        """The columns that hold just 0 and 1, or 1 and 2, each with the lower."""
        for name, seen in self._numbers.items():
            if self._rows >= _TELLING_ROWS and seen in ({0, 1}, {1, 2}):
                yield name, int(min(seen))
