"""Opening the rows that a fitted model is applied to. They need not have the target, or names."""

import os
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from p2padmm.base.compact import numbered
from p2padmm.base.errors import BadInput
from p2padmm.base.text import counted, fold, listing
from p2padmm.data.grid import Expected, Grid
from p2padmm.data.reader import open_grid
from p2padmm.data.source import Columns, Source, in_memory, origin_of
from p2padmm.formula.model import expand
from p2padmm.formula.specification import Specification
from p2padmm.formula.syntax import Name
from p2padmm.settings import ModelOptions, Reading


def open_new_rows(
    data: Any,
    reading: Reading,
    settings: ModelOptions,
    used: list[str],
    columns: tuple[str, ...],
    bulk: Sequence[str] = (),
) -> tuple[Source, Grid, list[str]]:
    """A path or a table in memory, opened, with a warning for anything that had to be assumed.

    `settings`, `used` and `bulk` are the fit's. `columns` is the user's names for data that has none.
    """
    if not isinstance(data, str | os.PathLike):
        source = Source(_in_memory(data, settings, [*used, *bulk], columns), reading)
        return source, open_grid(source, Expected(tuple(used))), []
    source, names = Source(origin_of(data), reading), (*used, *bulk[:1], *_targets(settings))
    try:
        expected = Expected(names, columns or settings.columns, header_wins=not columns, keep_empty=True)
        return source, open_grid(source, expected), []
    except BadInput as failure:
        if columns or not settings.columns or not _targets(settings):
            raise
        try:
            grid = open_grid(source, Expected(names, _without_target(settings), keep_empty=True))
        except BadInput:
            raise failure from None
    assumed = (
        f"{grid.label} has one column fewer than the fit's data, so {_targets(settings)[0]!r} is taken to be "
        "the one left out. If it is another, name the columns with --columns."
    )
    return source, grid, [assumed]


def _targets(settings: ModelOptions) -> list[str]:
    target = expand(settings.specification()).target
    return [node.name for node in target.walk() if isinstance(node, Name)] if target else []


def _without_target(settings: ModelOptions) -> tuple[str, ...]:
    return tuple(name for name in settings.columns if fold(name) not in map(fold, _targets(settings)))


def _array_names(array: Any, settings: ModelOptions, used: list[str]) -> tuple[str, ...]:
    """The columns of a bare array: as the fit's data had them, or else just those that the model uses."""
    width = array.shape[1]
    if not settings.columns and all(re.fullmatch(r"x[1-9]\d{0,8}", name) for name in used):
        last = max((int(name[1:]) for name in used), default=width)
        if width == last or (width > last and (settings.features or settings.exclude or settings.formula)):
            return ()
    if not settings.columns and set(used) == set(from_zero := numbered(0, width - 1)):
        return from_zero
    for names in (settings.columns, _without_target(settings), tuple(used)):
        if len(names) == width:
            return names
    raise BadInput(
        f"The array has {counted(width, 'column')}, but the model uses {listing(used)}. "
        "Pass those in that order, or a data frame that names them."
    )


def _in_memory(data: Any, settings: ModelOptions, used: list[str], columns: tuple[str, ...]) -> Columns:
    bare = isinstance(data, list) or (isinstance(data, np.ndarray) and not data.dtype.names)
    labels = getattr(data, "columns", ())
    if not bare and len(labels) and all(isinstance(label, int) for label in labels):
        bare = not set(used) <= set(map(str, labels))
    if hasattr(data, "tocsr"):
        data = data.reshape(1, -1) if len(data.shape) == 1 else data
        columns = columns or _array_names(data, settings, used)
    elif bare:
        data = data if isinstance(data, np.ndarray) else np.array(data, object)
        if data.ndim == 1:
            data = data[:, None] if len(used) == 1 else data[None, :]
        if data.ndim == 2:
            columns = columns or _array_names(data, settings, used)
    return in_memory(data, Specification(header=columns), own_names_win=True)
