"""The audit log's lines."""

import gzip
import json
import os
import resource
import shutil
import signal
from pathlib import Path

import pytest

from p2padmm.base.errors import BadInput, Stop
from p2padmm.job.keys import KeyPair, new_keys
from p2padmm.node.audit import AuditLog, Entry
from p2padmm.results.result import Result
from p2padmm.session.steps import Program

SAMPLE = Path(__file__).with_name("audit-1.jsonl")
# ZeroMQ's published test pair.
KEYS = KeyPair(b"Yne@$w-vo<fVvi]a<NY6T1ed:M$fCG*[IaLV{hID", b"D:)Q[IlAW!ahhC2ac:9*A}h:p?([4%wOTJ%JR%cs")
DONE = Result(status="converged", message="", coefficients={"a": 1.0})


def log_at(path, site="braga", keys=KEYS):
    return AuditLog(path, site, keys)


def entry(path, asker="porto"):
    return Entry(log_at(path), asker, bytes(range(8)))


def answer(log, count=1):
    for _ in range(count):
        each = Entry(log, "porto", os.urandom(8))
        each.write("answered")
        each.close(DONE)


def lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def test_lines_are_written_as_in_the_sample_of_format_1(tmp_path):
    for line in lines(SAMPLE):
        each = entry(tmp_path / "log", line["asker"])
        each.request, each.sent = line["request"], line["sent"]
        each.write(line["outcome"], line["reason"])
        each.write("ended", reason="The first outcome stands.")
    for written, line in zip(lines(tmp_path / "log"), lines(SAMPLE), strict=True):
        assert (written | {"time": ""}).items() >= (line | {"time": ""}).items()
    assert os.name == "nt" or (tmp_path / "log").stat().st_mode & 0o077 == 0


def polling_program():
    """As under masks, its first step shows nothing."""
    made = []

    def steps():
        for step in ("poll", "sums", "more sums"):
            made.append(step)
            yield step

    return Program(steps(), lambda: 0, revealing=lambda: len(made) > 1)


def test_the_line_is_on_the_disk_before_the_first_sums_leave(tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append((tmp_path / "log").read_text()))
    steps = entry(tmp_path / "log").logged(polling_program()).steps
    assert (next(steps), synced) == ("poll", [])
    assert next(steps) == "sums" and json.loads(synced[0])["outcome"] == "answered"
    assert [*steps] == ["more sums"] and len(lines(tmp_path / "log")) == 1


def test_without_the_line_no_sums_leave(tmp_path):
    steps = entry(tmp_path).logged(polling_program()).steps
    assert next(steps) == "poll"
    with pytest.raises(Stop, match="audit log"):
        next(steps)


def test_no_text_can_add_a_line_or_steer_a_terminal(tmp_path):
    each, text = entry(tmp_path / "log"), 'y\n{"outcome": "refused"}\r\x1b[2J\x9b\x7f\u202e\u2028\udc80'
    each.request = {"target": text}
    each.write("failed", reason=text)
    written = (tmp_path / "log").read_bytes().decode("ascii")
    assert written[:-1].isprintable() and json.loads(written)["request"] == {"target": text}


def test_a_line_that_was_cut_short_does_not_spoil_the_next(tmp_path):
    (tmp_path / "log").write_text('{"format": 1, "ti')
    entry(tmp_path / "log").write("ended")
    assert json.loads((tmp_path / "log").read_text().splitlines()[1])["outcome"] == "ended"
    assert "cut short" in "".join(log_at(tmp_path / "log").check().warnings)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs Linux")
@pytest.mark.parametrize("place", ["/dev/full", "/dev/null", "pipe", ".", "nowhere/log"])
def test_where_a_line_would_not_last_the_site_refuses(tmp_path, place):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(Stop, match="another --audit") as refusal:
        entry(tmp_path / place).write("answered")
    assert refusal.value.status == "refused" and "/" not in refusal.value.public


def refusing_program(late):
    """Under masks its refusal is known a step before it leaves."""
    state = {"fault": None, "revealing": False}

    def steps():
        yield "keys"
        if late:
            state["revealing"] = True
            yield "sums"
        state["fault"] = Stop("refused", "refuses: 2 rows.", "refuses a level.", kind="breach").amend(
            site="braga"
        )
        yield "flag"
        return Result(status="refused", message="")

    return Program(steps(), lambda: 0, revealing=lambda: state["revealing"], fault=lambda: state["fault"])


def test_a_late_refusal_is_in_the_second_line_and_in_the_summary(tmp_path):
    each = entry(tmp_path / "log")
    assert [*each.logged(refusing_program(late=True)).steps] == ["keys", "sums", "flag"]
    each.close(Result(status="refused", message=""))
    first, second = lines(tmp_path / "log")
    assert (first["outcome"], second["outcome"], second["status"]) == ("answered", "refused", "refused")
    assert second["reason"] == "Site braga refuses a level."
    assert log_at(tmp_path / "log").check().outcomes == {"refused": 1}


def test_no_refusal_leaves_unlogged_and_the_gap_is_logged_later(tmp_path):
    log = log_at(tmp_path / "later" / "log")
    steps = Entry(log, "porto", bytes(8)).logged(refusing_program(late=False)).steps
    assert next(steps) == "keys"
    with pytest.raises(Stop, match="audit log"):
        next(steps)
    with pytest.raises(Stop, match="audit log"):
        log.require_writable()
    (tmp_path / "later").mkdir()
    log.require_writable()
    assert [line["outcome"] for line in lines(log.path)] == ["resumed"]


def test_a_full_disk_leaves_no_half_line(tmp_path):
    answer(log := log_at(tmp_path / "log"))
    before, limits = log.path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) + 50, limits[1]))
    try:
        with pytest.raises(Stop, match="audit log"):
            answer(log)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert log.path.read_bytes() == before
    answer(log)
    assert (log.check().requests, log.check().warnings) == (2, [])


def forged(line):
    return json.dumps({"format": 1, "site": "braga", "outcome": "refused"})


@pytest.mark.parametrize(
    ("change", "place"),
    [
        (lambda rows: [*rows[:2], rows[2].replace("porto", "evora"), *rows[3:]], 3),
        (lambda rows: [*rows[:2], rows[2].replace("braga", "evora"), *rows[3:]], 4),
        (lambda rows: [*rows[:2], rows[2][:40], *rows[3:]], 3),
        (lambda rows: [*rows[:2], rows[2] + " ", *rows[3:]], 3),
        (lambda rows: [*rows[:2], rows[2].split(', "number"')[0] + "}", *rows[3:]], 3),
        (lambda rows: rows[:2] + rows[3:], 3),
        (lambda rows: rows[1:], 1),
        (lambda rows: rows[2:], 1),
        (lambda rows: rows[:-1], 6),
        (lambda rows: [], 1),
        (lambda rows: [rows[0], rows[2], rows[1], *rows[3:]], 2),
        (lambda rows: [*rows, rows[-1]], 7),
        (lambda rows: [*rows, forged(rows[0])], 7),
        (lambda rows: [forged(rows[0]), *rows], 1),
        (lambda rows: [*rows[:3], "", *rows[3:]], 4),
        (lambda rows: [*rows, "nothing happened"], 7),
    ],
)
def test_every_alteration_is_found_at_its_line_and_stays_found(tmp_path, change, place):
    answer(log := log_at(tmp_path / "log"), 3)
    assert (log.check().lines, log.check().outcomes) == (6, {"answered": 3})
    rows = change(log.path.read_text().splitlines())
    log.path.write_text("".join(f"{row}\n" for row in rows))
    with pytest.raises(BadInput, match=f"altered: .*log, line {place},"):
        log.check()
    answer(log := log_at(log.path))
    if rows:  # An empty log looks like one that was rotated.
        with pytest.raises(BadInput, match="altered"):
            log.check()
    else:
        assert "first 6 lines" in log.check().warnings[0]


def test_a_log_that_was_written_anew_under_another_key_is_found(tmp_path):
    answer(log_at(tmp_path / "log", keys=new_keys()), 2)
    with pytest.raises(BadInput, match="another key"):
        log_at(tmp_path / "log").check()
    answer(log_at(tmp_path / "log"))
    assert "signed by another key" in log_at(tmp_path / "log").check().warnings[0]


def test_the_chain_goes_on_across_rotations_and_restarts(tmp_path):
    path = tmp_path / "audit.jsonl"
    answer(log := log_at(path), 2)
    (tmp_path / "audit.jsonl.2.gz").write_bytes(gzip.compress(path.read_bytes()))
    path.write_bytes(b"")
    answer(log)
    middle = path.rename(tmp_path / "audit.jsonl.1")
    assert log.check().requests == 3
    answer(log_at(path))
    shutil.copy(path, tmp_path / "audit.jsonl.bak")
    assert (log.check().requests, len(log.check().files), log.check().warnings) == (4, 3, [])
    away = middle.rename(tmp_path / "elsewhere")
    with pytest.raises(BadInput, match="line 1, should be number 5"):
        log.check()
    assert log.check([away]).requests == 4


def test_a_log_of_format_1_goes_on_and_is_sealed(tmp_path):
    path = Path(shutil.copy(SAMPLE, tmp_path / "log"))
    assert (log_at(path).check().requests, log_at(path).check().last) == (2, None)
    answer(log_at(path))
    assert log_at(path).check().outcomes == {"answered": 2, "failed": 1}
    path.write_text(path.read_text().replace("y ~ a", "y ~ b"))
    with pytest.raises(BadInput, match="line 1, or one after it up to line 3"):
        log_at(path).check()


def test_the_sample_of_format_2_is_whole_and_goes_on(tmp_path):
    log = log_at(Path(shutil.copy(SAMPLE.with_name("audit-2.jsonl"), tmp_path / "log")))
    answer(log)
    assert (log.check().outcomes, log.check().decisions) == ({"answered": 2}, {"pending": 1, "approved": 1})


def test_sites_and_processes_that_share_a_log_each_keep_their_chain(tmp_path):
    logs = [log_at(tmp_path / "log"), log_at(tmp_path / "log", "faro", new_keys()), log_at(tmp_path / "log")]
    for log in logs * 2:
        answer(log)
    assert [log.check().requests for log in logs] == [4, 2, 4]
