"""What --describe finds, and how it is set out as a paper's first table."""

import math
import re
from collections.abc import Iterator
from typing import TypedDict

from p2padmm.results.exhibits import Tabulation
from p2padmm.results.result import Findings, Result

WITHHELD = "*"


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
