"""Bringing one site's names and codes to the study's: --rename, --recode, --exact-levels and --missing."""

import copy

from msgspec import structs

from p2padmm.base.text import fold
from p2padmm.data.grid import Grid
from p2padmm.data.layout import Expected
from p2padmm.data.notation import Notation
from p2padmm.data.roles import Header
from p2padmm.data.source import Columns, Source
from p2padmm.settings import Reading


def open_grid(source: Source, expected: Expected) -> Grid:
    """The source's table, under the study's names. An old name that it lacks is another site's."""
    return open_renamed(source, expected)[0]


def open_renamed(source: Source, expected: Expected) -> tuple[Grid, set[str]]:
    """The same, and the old names that it had, folded."""
    rename = {fold(old): new for old, new in source.reading.rename.items()}
    expected = structs.replace(expected, names=(*expected.names, *source.reading.rename))
    grid = source.open(expected)
    if isinstance(grid, Columns):
        wanted = [*expected.names, *_coded_columns(source.reading), *(source.where or ())[:1]]
        grid = grid.singling_out(
            [name for name in wanted if fold(name) not in map(fold, rename.values())], source.most_dense
        )
    if not rename:
        return grid, set()
    grid, met = copy.copy(grid), rename.keys() & map(fold, grid.names)
    object.__setattr__(grid, "names", tuple(rename.get(fold(name), name) for name in grid.names))
    return grid, met


def missing_codes(reading: Reading) -> dict[str, list[str]]:
    """The codes of --missing by column. Those for every column are under ""."""
    codes: dict[str, list[str]] = {"": []}
    for entry in reading.missing:
        column, _, code = entry.partition("=") if "=" in entry[1:] else ("", "", entry)
        codes.setdefault(column.strip(), []).append(code.strip())
    return codes


def _coded_columns(reading: Reading) -> dict[str, str]:
    """The columns that have a coding of their own, each with an option that names it."""
    return (
        dict.fromkeys(filter(None, missing_codes(reading)), "--missing")
        | dict.fromkeys(reading.recode, "--recode")
        | dict.fromkeys(reading.exact_levels, "--exact-levels")
    )


def _key(name: str, header: Header, reading: Reading) -> str:
    """A column's name in the study. An option may use the one in the file instead."""
    renamed = (new for old, new in reading.rename.items() if fold(old) == fold(name))
    return name if header.positions(name) else next(renamed, name)


def require_coded_columns(grid: Grid, reading: Reading, excluded: tuple[str, ...]) -> None:
    """Refuse a coding for a column that the table lacks, unless the model does without it."""
    for name, option in _coded_columns(reading).items():
        header = Header(grid.label, grid.names)
        if fold(name) not in map(fold, excluded):
            header.find(_key(name, header, reading), f"for {option}")


def notations(grid: Grid, reading: Reading, decimal: str) -> tuple[Notation, dict[int, Notation]]:
    """The table's notation, and that of each column which has its own."""
    codes, own = missing_codes(reading), {}
    if names := _coded_columns(reading):
        header = Header(grid.label, grid.names)
        found = {name: header.positions(_key(name, header, reading)) for name in names}
        for position in {position for positions in found.values() for position in positions}:
            its = [name for name in names if position in found[name]]
            own[position] = Notation(
                decimal,
                [code for name in ("", *its) for code in codes.get(name, ())],
                {old: new for name in its for old, new in reading.recode.get(name, {}).items()},
                exact=any(name in reading.exact_levels for name in its),
            )
    return Notation(decimal, codes[""]), own


def unclear_codes(reading: Reading) -> str | None:
    """A warning for `k=98,99`, in which 99 is a code for every column."""
    for before, entry in zip(reading.missing, reading.missing[1:], strict=False):
        if "=" in before[1:] and "=" not in entry[1:]:
            column = before.partition("=")[0]
            return (
                f"In --missing, {entry} follows {before} but applies to every column. For that column alone, "
                f"write {column}={entry}. To end this warning, put {entry} first."
            )
    return None
