"""Reading a table whole, for the tests of this folder."""

from types import SimpleNamespace

import numpy as np
import pytest

from p2padmm.base.errors import BadInput
from p2padmm.data.formats import text as delimited
from p2padmm.data.source import Source, in_memory
from p2padmm.data.table import SiteTable
from p2padmm.settings import ModelOptions, Reading


def choose_engine(monkeypatch, name, size=2**16):
    monkeypatch.setattr(delimited, "is_large", lambda path: name == "arrow")
    monkeypatch.setattr(delimited, "_FEW_CHARACTERS", 0)
    monkeypatch.setattr(delimited, "_SHORTEST_RUN", size)
    monkeypatch.setattr(delimited, "_LONGEST_RUN", size)


def whole(source, model):
    """The table after one pass, with `values`: each used column as a list, under its name in lower case."""
    table = SiteTable(source, model.specification())
    values = {
        name.lower(): [] for name in (*table.features, *table.numeric, *table.categorical, table.target)
    }
    for batch in table.batches(model.family()):
        assert len(batch.target) and batch.numbers.flags.c_contiguous
        assert (batch.numbers.dtype, batch.codes.dtype, batch.target.dtype) == (float, np.int64, float)
        for name, column in zip(table.numeric, batch.numbers.T, strict=True):
            values[name.lower()] += column.tolist()
        for name, column in zip(table.categorical, batch.codes.T, strict=True):
            values[name.lower()] += [table.levels[name][code] for code in column]
        values[table.target.lower()] += batch.target.tolist()
    notes = {notice.public_words(): notice.own_words() for notice in table.notices}
    return SimpleNamespace(**vars(table), values=values, notes=list(notes), private_notes=notes)


def read(data, *, block=None, where=None, **options):
    """Read a path or a table in memory. The options are those of the model and of the reading."""
    reading = Reading(**{name: options.pop(name) for name in Reading.__struct_fields__ if name in options})
    model = ModelOptions(**{"target": "y"} | options)
    origin = data if hasattr(data, "read_bytes") else in_memory(data, model.specification())
    return whole(Source(origin, reading, block, where), model)


def refusal(data, **options):
    with pytest.raises(BadInput) as caught:
        read(data, **options)
    return caught.value
