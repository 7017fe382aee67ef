"""Tables and figures as plain descriptions. Findings make them, and nothing that draws one knows what it is about.

Text is as the user spelled it: whatever draws it escapes it. Every process loads this file, so it imports no numpy.
"""

import math
from collections.abc import Sequence
from typing import Any, Literal, Self, TypeAlias

from msgspec import Struct

Cell: TypeAlias = str | float | None

# Outside this range, fixed decimals would be unreadable.
_PLAIN = 1e-5, 1e7


class Column(Struct, frozen=True):
    """People read the `heading`, and numbers in the format `form`. CSV and data frames have the `key`, and every digit.

    The key is the heading unless it is given. None for either leaves the column out there.
    """

    heading: str | None
    values: Sequence[Cell]
    form: str | None = None
    key: str | None = ""

    @property
    def has_text(self) -> bool:
        return any(isinstance(value, str) for value in self.values)

    def text(self, row: int) -> str:
        value = self.values[row]
        if value is None or isinstance(value, str):
            return value or ""
        return format(value, self.form or ("," if isinstance(value, int) else ".6g"))


class Sketch(Struct, frozen=True):
    """A last column for the page, which draws each row's value, low and high beside a mark at 0."""

    heading: str
    rows: Sequence[tuple[float, float, float]]


class Tabulation(Struct, frozen=True):
    """A table for the terminal, the notebook, the report, NAME.csv under `--out`, and `to_frame(NAME)`.

    The first column names the rows. The report alone shows the `title` and the `subtitle`.
    """

    name: str
    title: str
    columns: Sequence[Column]
    subtitle: str = ""
    note: str = ""
    # The rows that people are shown, where there are too many to read. CSV and data frames have all.
    # With none listed, it is for those alone.
    listed: Sequence[int] | None = None
    sketch: Sketch | None = None
    csv: bool = True
    # Rounded for print, and in the report alone, where it stands in for an earlier table of its name.
    for_paper: bool = False

    @classmethod
    def from_rows(cls, name: str, title: str, table: Sequence[Sequence[Cell]], **rest: Any) -> Self:
        """From the header and then the rows."""
        columns = [Column(str(heading), values) for heading, *values in zip(*table, strict=True)]
        return cls(name, title, columns, **rest)

    @property
    def is_shown(self) -> bool:
        return self.listed != ()

    def shown(self) -> list[list[str]]:
        """The header and then the rows, as people read them."""
        columns = [column for column in self.columns if column.heading is not None]
        rows = range(len(columns[0].values)) if self.listed is None else self.listed
        header = [column.heading or "" for column in columns]
        return [header, *([column.text(row) for column in columns] for row in rows)]

    def data(self) -> list[tuple[str, Column]]:
        """The columns for programs, each with its name."""
        return [(each.key or each.heading or "", each) for each in self.columns if each.key is not None]


class Axis(Struct, frozen=True):
    """Without `limits` it spans the values, and without `ticks` it has round ones."""

    label: str
    log: bool = False
    limits: tuple[float, float] | None = None
    ticks: Sequence[float] = ()


class DataSeries(Struct, frozen=True):
    """One series of a plot. A point is left out if it is None, or has no place on a log scale.

    `steps` hold each y until the next x, and a `guide` is a dashed line to compare with, such as a diagonal.
    `low` and `high` make a band round a line or steps, and bars on points. One with a `label` is in the legend.
    """

    x: Sequence[float]
    y: Sequence[float | None]
    label: str = ""
    style: Literal["line", "steps", "points", "guide"] = "line"
    low: Sequence[float | None] = ()
    high: Sequence[float | None] = ()
    # What a pointer over each point shows.
    tips: Sequence[str] = ()
    # One under each of the x axis's `ticks`, as the numbers at risk stand under a survival curve.
    counts: Sequence[int | None] = ()


class Plot(Struct, frozen=True):
    """A figure with two axes, for the notebook, the report, and NAME.svg under `--out`."""

    name: str
    title: str
    x: Axis
    y: Axis
    series: Sequence[DataSeries]
    subtitle: str = ""
    counts_heading: str = ""
    svg: bool = True


class ForestRow(Struct, frozen=True):
    """An estimate, its 95% interval, and both as `text`. One that is `pooled` from the others is drawn as a diamond."""

    label: str
    value: float
    low: float
    high: float
    text: str
    pooled: bool = False


class Forest(Struct, frozen=True):
    """A forest plot of a `measure`, against 1 on a log scale if that is a ratio, and else against 0."""

    name: str
    title: str
    measure: str
    ratios: bool
    heading: str
    rows: Sequence[ForestRow]
    subtitle: str = ""
    svg: bool = True


Figure: TypeAlias = Plot | Forest


def with_interval(value: float, low: float, high: float, *, ratio: bool = False) -> str:
    """`1.52 (1.10 to 2.11)`: to the decimals that show two digits of the width, and one of a ratio's lower end."""
    finest = min(high - low, 10 * low) if ratio else high - low
    form = ".3g"
    if finest > _PLAIN[0] and max(-low, high) < _PLAIN[1]:
        form = f",.{max(2 if ratio else 0, 1 - math.floor(math.log10(finest)))}f"
    return f"{value:{form}} ({low:{form}} to {high:{form}})".replace("-", "−")


def p_in_print(p: float | None) -> str:
    if p is None:
        return ""
    return "<0.001" if p < 0.001 else f"{p:.{3 if p < 0.1 else 2}f}"
