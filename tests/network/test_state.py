"""A restart takes up its run. A rerun never takes up an old one's nonce or result."""

import contextlib
import os
import shutil
import time
from pathlib import Path

import pytest
from msgspec import structs

import p2padmm
from p2padmm.network.observer import telling
from p2padmm.network.state import StateFolder
from p2padmm.results.result import Result
from p2padmm.settings import NetworkOptions

FITTED = Result(status="converged", message="", coefficients={"x": 1.0})


@pytest.mark.parametrize(
    ("result", "age", "job", "data", "taken_up"),
    [
        (None, 55, "job", "rows", True),
        # The neighbours hold its steps, so that changed data are reported and not started afresh.
        (None, 55, "job", "other rows", True),
        (None, 80, "job", "rows", False),
        (None, 0, "other job", "rows", False),
        (FITTED, 700, "job", "rows", True),
        (FITTED, 800, "job", "rows", False),
        (FITTED, 0, "job", "other rows", False),
    ],
)
def test_which_state_is_taken_up(tmp_path, result, age, job, data, taken_up):
    state = StateFolder(tmp_path)
    kept = structs.replace(state.recall("job", "rows", NetworkOptions()), result=result, begun=True)
    state.keep(kept)
    os.utime(tmp_path / "state.json", (time.time() - age,) * 2)
    recalled = state.recall(job, data, NetworkOptions())
    assert (recalled.nonce == kept.nonce) == taken_up
    assert recalled.result == (result if taken_up else None)


def test_a_result_is_not_taken_up_where_the_data_cannot_be_compared(tmp_path):
    state = StateFolder(tmp_path)
    state.keep(structs.replace(state.recall("job", "", NetworkOptions()), result=FITTED))
    assert state.recall("job", "", NetworkOptions()).result is None


def test_an_agent_that_was_cut_off_is_outvoted_on_who_is_missing():
    results = [
        Result(status="peer_lost", message="", missing_agents=names) for names in (["b", "c"], ["a"], ["a"])
    ]
    assert telling(results).missing_agents == ["a"]


def test_a_run_that_has_not_begun_is_kept_until_the_start_timeout_for_the_same_data(tmp_path):
    state = StateFolder(tmp_path)
    for age, data, taken_up in [(3000, "rows", True), (5000, "rows", False), (0, "other rows", False)]:
        kept = state.recall("job", "rows", NetworkOptions())
        os.utime(tmp_path / "state.json", (time.time() - age,) * 2)
        recalled = state.recall("job", data, NetworkOptions())
        assert (recalled.nonce == kept.nonce, recalled.secret == kept.secret) == (taken_up, taken_up)


def test_pins_outlive_their_process_and_a_torn_write_but_not_their_nonce(tmp_path):
    def restarted(job):
        state = StateFolder(tmp_path)
        state.recall(job, "rows", NetworkOptions())
        return contextlib.closing(state)

    keys, first, other = [bytes([step]) * 16 for step in range(3)], b"a" * 32, b"b" * 32
    with restarted("job") as state:
        assert [state.pin(key, first) for key in keys[:2]] == [first] * 2
    os.truncate(tmp_path / "pins", 70)
    with restarted("job") as state:
        assert [state.pin(key, other) for key in keys] == [first, other, other]
    with restarted("job") as state:
        assert [state.pin(key, bytes(32)) for key in keys] == [first, other, other]
    with restarted("another job") as state:
        assert state.pin(keys[0], other) == other


def test_a_saved_journal_is_taken_up_as_far_as_it_is_whole(tmp_path):
    state = StateFolder(tmp_path)
    with contextlib.closing(state.journal()) as journal:
        for number in range(3000):
            journal.append([b"%d" % number], 30)
        journal.save()
    with contextlib.closing(state.journal(saved=True)) as journal:
        assert (len(journal), journal[0], journal[2999]) == (3000, [b"0"], [b"2999"])
    os.truncate(tmp_path / "steps", (tmp_path / "steps").stat().st_size - 1)
    with contextlib.closing(state.journal(saved=True)) as journal:
        assert 0 < len(journal) < 3000


def test_format_2_is_read(tmp_path):
    shutil.copyfile(Path(__file__).parent / "samples" / "state-2.json", tmp_path / "state.json")
    kept = StateFolder(tmp_path).recall("0123456789abcdef", "rows", NetworkOptions())
    assert (kept.result.warnings, kept.end.result.warnings, kept.end.made) == (["its own"], [], 7)


async def test_a_result_that_the_first_release_stored_is_printed_and_not_fitted_again(tmp_path, caplog):
    shutil.copyfile(Path(__file__).parent / "samples" / "state-1.json", tmp_path / "state.json")
    (tmp_path / "a.csv").write_bytes(b"x,y\n1,2\n2,3\n3,5\n4,4\n")
    (tmp_path / "job.toml").write_text(
        '[model]\ntarget = "y"\n[network]\ninsecure = true\n[agents.a]\ndata = "a.csv"\n'
    )
    result = await p2padmm.run_agent(tmp_path / "job.toml", "a", state=tmp_path)
    assert "comes from the state folder" in caplog.text
    assert result.coefficients == pytest.approx({"intercept": 1.5, "x": 0.8})
    assert result.p_values["x"] == pytest.approx(0.2)


@pytest.mark.parametrize("version", [1, 2])
def test_an_older_releases_unfinished_run_is_dropped_and_said_to_be(tmp_path, version):
    kept = StateFolder(tmp_path).recall("job", "rows", NetworkOptions())
    (tmp_path / "old").mkdir()
    state, said = StateFolder(tmp_path / "old"), []
    state.keep(structs.replace(kept, format=version))
    assert state.recall("job", "rows", NetworkOptions(), said.append).nonce != kept.nonce
    assert ["an older release" in line for line in said] == [True]
