"""Sharing one table out among several sites."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from msgspec import structs

from p2padmm.base.arrays import Integers
from p2padmm.base.errors import BadInput
from p2padmm.base.limits import MAX_SIMULATED_AGENTS
from p2padmm.base.notices import Notice
from p2padmm.base.text import fold
from p2padmm.data.decimal_mark import Mark
from p2padmm.data.definitions import in_file, open_grid, readers_of
from p2padmm.data.grid import Expected
from p2padmm.data.levels import ordered
from p2padmm.data.memory import loaded
from p2padmm.data.notation import Notation
from p2padmm.data.reader import Reader, block_bounds
from p2padmm.data.roles import Header, names_in
from p2padmm.data.source import Columns, Source
from p2padmm.data.table import SiteTable
from p2padmm.formula.specification import Specification


def _settled(source: Source, wanted: Specification) -> tuple[Source, tuple[Notice, ...]]:
    """The source with its decimal mark and its dates' order decided on all the rows.

    The specification is checked on the way. The shares of a table in memory never see it whole, so its
    warnings are found here too.
    """
    table = SiteTable(source, wanted)
    table.require_excluded()
    if not isinstance(source.origin, Columns):
        return replace(source, reading=structs.replace(source.reading, decimal=table.reader.decimal)), ()
    notes, readers = table.audit_whole(), [table.reader, *readers_of(table.grid)]
    decimal: Mark = "," if any(reader.decimal == "," for reader in readers) else "."
    forms = {each.grid.names[at]: column.form for each in readers for at, column in each.dates.items()}
    named = {fold(name) for name, form in source.reading.dates.items() if form}
    dates = source.reading.dates | {
        name: form for name, form in forms.items() if form and fold(name) not in named
    }
    return replace(source, reading=structs.replace(source.reading, decimal=decimal, dates=dates)), notes


def blocks(source: Source, wanted: Specification, n: int) -> list[Source]:
    """`n` consecutive blocks of the data rows, as `numpy.array_split` cuts them. No file is opened."""
    if n < 1:
        raise BadInput(f"--agents is {n}, but it must be 1 or more.")
    table = source.origin
    if not isinstance(table, Columns):
        return [replace(source, block=(block, n)) for block in range(1, n + 1)]
    settled, notes = _settled(source, wanted)
    bounds = (block_bounds(len(table), block, n) for block in range(1, n + 1))
    shares = (table.take(slice(*each), () if index else notes) for index, each in enumerate(bounds))
    return [Source(share, settled.reading, where=source.where) for share in shares]


def groups(source: Source, wanted: Specification, column: str) -> dict[str, Source]:
    """One source for each level of `column`, lowest first.

    Rows with no value there count as dropped at the first site, which warns of them.
    """
    settled, notes = _settled(replace(source, where=(column, "")), wanted)
    grid = open_grid(replace(source, where=(column, "")), Expected(names_in(wanted), wanted.header))
    position = Header(grid.label, grid.names).find(column, "for --split-by")
    column = grid.names[position]
    # Each level's number, in order of first sight. Missing values have 0.
    numbers: dict[str, int] = {"": 0}
    spellings: dict[str, str] = {}
    membership: list[Integers] = []
    reader = Reader(replace(settled, where=None), grid, (), [position], {})
    key_of = reader.notation(position).key
    for chunk in reader.chunks():
        codes, levels, *_ = chunk.labels[0]
        keys = [key_of(level or "") for level in levels]
        for key, level in zip(keys, levels, strict=True):
            numbers.setdefault(key, len(numbers))
            if level is not None:
                spellings.setdefault(key, level)
        if len(spellings) > MAX_SIMULATED_AGENTS:
            raise BadInput(
                f"Column {column!r} has more than {MAX_SIMULATED_AGENTS:,} values, one for each agent. "
                "Split by a column with fewer."
            )
        if isinstance(source.origin, Columns):
            membership.append(np.array([numbers[key] for key in keys])[codes])
    if not spellings:
        raise BadInput(f"{grid.label} has no value in column {column!r}. Choose another for --split-by.")
    names = ordered(spellings.values())
    if not isinstance(table := source.origin, Columns):
        return {name: replace(source, where=(column, name)) for name in names}

    member = np.concatenate(membership)
    member[member == 0] = numbers[key_of(names[0])]
    rows = np.split(np.argsort(member, kind="stable"), np.cumsum(np.bincount(member))[:-1])
    shares = {
        name: table.take(rows[numbers[key_of(name)]], notes if name == names[0] else ()) for name in names
    }
    return {name: Source(share, settled.reading, where=(column, name)) for name, share in shares.items()}


# Up to so many agents read a file that they share for themselves, as sites do, in bounded memory.
_FEW_READERS = 8
# It is read once for them all if it has no more cells than this for each, which is less than each would hold anyway.
_CELLS_EACH = 2**21


def read_once(sources: Sequence[Source], wanted: Specification) -> list[Source]:
    """The sources, with their rows in memory if they are many shares of one file, which each would else read whole."""
    first, count = sources[0], len(sources)
    in_blocks = [replace(first, block=(k, count), where=None) for k in range(1, count + 1)] == [*sources]
    by = first.where[0] if first.where and not first.block else None
    in_groups = by and all(
        each.where and replace(first, where=(by, each.where[1])) == each for each in sources
    )
    if count <= _FEW_READERS or isinstance(first.origin, Columns) or not (in_blocks or in_groups):
        return [*sources]
    # A fault is left for the site that has it in its share, which names it.
    with contextlib.suppress(BadInput):
        if found := _in_memory(first, wanted, count * _CELLS_EACH):
            whole, notices = found
            if by is None:
                shares = blocks(whole, wanted, count)
            else:
                levels = groups(whole, wanted, by)
                shares = [levels[each.where[1]] for each in sources if each.where and each.where[1] in levels]
            if len(shares) == count and isinstance(rows := shares[0].origin, Columns):
                rows = replace(rows, audited=(*notices, *(rows.audited or ())))
                return [replace(shares[0], origin=rows), *shares[1:]]
    return [*sources]


def _in_memory(share: Source, wanted: Specification, most_cells: int) -> tuple[Source, list[Notice]] | None:
    """The whole table of which this is a share, and the warnings of how its file was read."""
    table, version = SiteTable(replace(share, block=None), wanted), share.version()
    table.require_excluded()
    readers = [table.reader, *readers_of(table.grid)]
    grid = share.open(in_file(Expected(names_in(wanted), wanted.header), share.reading))
    texts = {at for reader in readers for at in reader.as_written}
    decimal = next((each.decimal for each in readers if each.decimal == ","), table.reader.decimal)
    rows = grid if isinstance(grid, Columns) else loaded(grid, texts, Notation(decimal), most_cells)
    if rows is None or share.version() != version:
        return None
    whole = Source(
        replace(rows, label=Notice(rows.label, path=share.path).public_words()),
        structs.replace(share.reading, decimal=decimal),
    )
    return whole, [structs.replace(each, path=share.path) for reader in readers for each in reader.notices]
