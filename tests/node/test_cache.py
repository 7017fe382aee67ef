"""A node reads its file once, for all models, until the file changes."""

import contextlib
import os
import sqlite3
import time
from pathlib import Path

import pytest

from p2padmm.base.errors import BadInput
from p2padmm.data import budget, cache
from p2padmm.data.cache import CachedSource
from p2padmm.data.source import Source
from p2padmm.data.table import SiteTable
from p2padmm.settings import ModelOptions
from tests.data.formats.writers import WRITERS, patients, written

MODELS = [
    ModelOptions(target="y", features=("dose",)),
    ModelOptions(target="dose", categorical=("ward",)),
    ModelOptions(formula="y ~ factor(dose) + factor(ward)", subset="y > 0"),
]
PLAIN = ModelOptions(target="y")


@pytest.fixture(autouse=True)
def a_minute_later(monkeypatch):
    """A file that was written a moment ago is not kept."""
    monkeypatch.setattr(cache.time, "time_ns", lambda: int((time.time() + 60) * 1e9))


@pytest.fixture
def openings(monkeypatch):
    opened, original = [], Path.open
    monkeypatch.setattr(
        Path, "open", lambda path, *more, **named: opened.append(path) or original(path, *more, **named)
    )
    return opened


def rows(source, model=PLAIN):
    table = SiteTable(source, model.specification())
    found = [
        [*numbers, *codes, target]
        for batch in table.batches(model.family())
        for numbers, codes, target in zip(batch.numbers, batch.codes, batch.target, strict=True)
    ]
    return found, table.levels, [notice.own_words() for notice in table.notices]


@pytest.mark.slow
@pytest.mark.parametrize("kind", WRITERS)
def test_no_later_model_opens_the_file_and_each_gets_the_rows_that_it_would_have_read(
    kind, tmp_path, monkeypatch, openings
):
    monkeypatch.setattr(budget, "BLOCK_CELLS", 64)
    monkeypatch.setattr(budget, "LEAST_ROWS", 1)
    path = written(kind, patients(), tmp_path)
    expected, source = [rows(Source(path), model) for model in MODELS], CachedSource(path)
    assert rows(source, MODELS[0]) == expected[0] and path in openings
    openings.clear()
    assert [rows(source, model) for model in MODELS * 2] == expected * 2
    assert path not in openings


def test_warnings_are_given_again_for_the_models_that_they_concern(tmp_path):
    lines = "".join(f"{number % 7},{number % 5},{number % 3}\n" for number in range(40))
    (path := tmp_path / "a.csv").write_text(f"x,z,y\n{lines}-999,1,1\n")
    source, without = CachedSource(path), ModelOptions(target="y", features=("z",))
    assert ["missing" in "".join(rows(source, model)[2]) for model in (PLAIN, without) * 2] == [
        True,
        False,
    ] * 2


def test_a_change_is_noticed_though_size_and_time_are_put_back(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("x,y\n1,2\n")
    source, status = CachedSource(path), path.stat()
    assert rows(source)[0] == [[1, 2]]
    while path.stat().st_ctime_ns == status.st_ctime_ns:
        path.write_text("x,y\n1,3\n")
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert rows(source)[0] == [[1, 3]]
    path.unlink()
    with pytest.raises(BadInput, match="does not exist"):
        rows(source)


def test_rows_in_sqlites_log_are_noticed(tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / "a.db", isolation_level=None)) as database:
        database.executescript("PRAGMA journal_mode=WAL; CREATE TABLE t (x, y); INSERT INTO t VALUES (1, 2);")
        source = CachedSource(tmp_path / "a.db")
        assert rows(source)[0] == [[1, 2]]
        database.execute("INSERT INTO t VALUES (3, 4)")
        assert rows(source)[0] == [[1, 2], [3, 4]]


@pytest.mark.parametrize("limit", ["MOST_CELLS", "MOST_BYTES", "_TICK_NS"])
def test_a_file_that_is_large_or_just_written_is_read_again(tmp_path, monkeypatch, openings, limit):
    monkeypatch.setattr(cache, limit, 10**12 if limit == "_TICK_NS" else 3)
    (path := tmp_path / "a.csv").write_text("x,y\n1,2\n3,4\n")
    source = CachedSource(path)
    rows(source)
    openings.clear()
    assert rows(source)[0] == [[1, 2], [3, 4]] and path in openings


def test_a_model_cannot_have_a_row_taken_for_the_header(tmp_path):
    (path := tmp_path / "a.csv").write_text("name,town,y\nAna,Porto,high\nRui,Faro,low\nEva,Faro,low\n")
    model = ModelOptions(
        target="high", features=("Ana",), categorical=("Ana",), positive=("low",), loss="logistic"
    )
    with pytest.raises(BadInput, match="has no column") as refusal:
        rows(CachedSource(path), model)
    assert "Porto" not in refusal.value.message
