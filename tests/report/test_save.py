import csv
import errno
import json
import os

import numpy as np
import pytest

from p2padmm.base.errors import EXIT_CODES, BadInput
from p2padmm.report import save as saving
from p2padmm.report.save import prepare, save
from p2padmm.results.result import Trace
from p2padmm.settings import Job
from tests.observer.runs import ending, fitted, ring


def traced(result, rounds=3, estimated=False):
    errors = np.random.default_rng(0).random(rounds)
    result._attach(Trace(errors, errors ** (1 / np.arange(1, rounds + 1)), estimated))
    return result


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@pytest.mark.parametrize(("rounds", "estimated"), [(1, True), (70_000, False)])
def test_the_files_hold_the_result_and_every_round_to_the_bit(tmp_path, rounds, estimated):
    result = traced(ending(point=[1 / 3, 2, 3]), rounds, estimated)
    folder = tmp_path / "new" / "out"
    assert save(folder, result) == [f"Wrote result.json, trace.csv and report.html to {folder}."]
    assert sorted(contents(folder)) == ["report.html", "result.json", "trace.csv"]
    assert json.loads((folder / "result.json").read_text()) == result.to_dict()
    rows = list(csv.DictReader((folder / "trace.csv").read_text().splitlines()))
    assert [int(row["round"]) for row in rows] == list(range(1, rounds + 1))
    assert [float(row["relative_error"]) for row in rows] == result.trace.relative_error.tolist()
    assert [float(row["rate"]) for row in rows] == result.trace.rate.tolist()
    assert {row["estimated"] for row in rows} == {str(estimated).lower()}


@pytest.mark.parametrize("status", sorted(EXIT_CODES.keys() - {"converged"}))
def test_no_other_ending_replaces_a_converged_result(tmp_path, status):
    save(tmp_path, traced(ending(point=[1, 2, 3])))
    before = contents(tmp_path)
    lines = save(tmp_path, ending(status))
    assert contents(tmp_path) == before
    aside = tmp_path / ("description" if status == "ok" else "failed")
    assert sorted(contents(aside)) == ["report.html", "result.json"]
    assert json.loads((aside / "result.json").read_text())["status"] == status
    assert str(aside) in lines[0]


@pytest.mark.parametrize("earlier", [b"", b"[]", b"\xff", b'{"status": "round_limit"}'])
def test_a_failure_replaces_anything_else(tmp_path, earlier):
    (tmp_path / "result.json").write_bytes(earlier)
    save(tmp_path, ending("singular"))
    assert json.loads((tmp_path / "result.json").read_text())["status"] == "singular"
    assert not (tmp_path / "failed").exists()


def test_without_the_extra_one_line_says_how_to_get_it_and_nothing_stale_stays(tmp_path, monkeypatch):
    save(tmp_path, traced(ending(point=[1, 2, 3])))
    monkeypatch.setattr(saving, "plotly_script", lambda: None)
    _, advice = save(tmp_path, ending(point=[4, 5, 6]))
    assert 'pip install ".[plots]"' in advice
    assert list(contents(tmp_path)) == ["result.json"]


def fill_disk(monkeypatch, after):
    syncs = iter(range(after))

    def fsync(_):
        if next(syncs, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)


def test_a_disk_too_full_for_the_result_costs_the_earlier_run_nothing(tmp_path, monkeypatch):
    save(tmp_path, traced(ending(point=[1, 2, 3])))
    before = contents(tmp_path)
    fill_disk(monkeypatch, after=0)
    with pytest.raises(BadInput, match="No space left"):
        save(tmp_path, traced(ending(point=[4, 5, 6])))
    assert contents(tmp_path) == before


def test_a_disk_too_full_for_the_trace_still_has_the_result(tmp_path, monkeypatch):
    fill_disk(monkeypatch, after=1)
    result = traced(ending(point=[1, 2, 3]))
    (wrote,) = save(tmp_path, result)
    assert wrote.startswith("Wrote result.json to")
    assert "trace.csv cannot be written" in result.warnings[-1]
    assert list(contents(tmp_path)) == ["result.json"]


def test_the_report_of_a_huge_network_stays_small(tmp_path):
    graph = ring(20_000)
    save(tmp_path, fitted(graph, [1, 2, 3]), job=Job(), graph=graph)
    assert (tmp_path / "report.html").stat().st_size < 400_000


def test_a_folder_is_made_and_left_empty_before_the_run(tmp_path):
    prepare(tmp_path / "a" / "b")
    assert list((tmp_path / "a" / "b").iterdir()) == []


@pytest.mark.parametrize(
    ("out", "reason"), [("file", "is a file"), ("file/below", "cannot be written"), ("taken", "is a folder")]
)
def test_a_folder_that_cannot_be_used_is_refused_before_the_run(tmp_path, out, reason):
    (tmp_path / "file").touch()
    (tmp_path / "taken" / "result.json").mkdir(parents=True)
    with pytest.raises(BadInput, match=reason):
        prepare(tmp_path / out)
