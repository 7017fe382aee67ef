"""The audit log's lines."""

import json
import os
from pathlib import Path

import pytest

from p2padmm.base.errors import Stop
from p2padmm.node.audit import Entry
from p2padmm.session.steps import Program

SAMPLE = Path(__file__).with_name("audit-1.jsonl")


def entry(path, asker="porto"):
    return Entry(path, "braga", asker, bytes(range(8)))


def lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def test_lines_are_written_as_in_the_sample_of_format_1(tmp_path):
    for line in lines(SAMPLE):
        each = entry(tmp_path / "log", line["asker"])
        each.request, each.sent = line["request"], line["sent"]
        each.write(line["outcome"], line["reason"])
        each.write("ended", reason="The first outcome stands.")
    assert [line | {"time": ""} for line in lines(tmp_path / "log")] == [
        line | {"time": ""} for line in lines(SAMPLE)
    ]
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


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs Linux")
@pytest.mark.parametrize("place", ["/dev/full", "/dev/null", "pipe", ".", "nowhere/log"])
def test_where_a_line_would_not_last_the_site_refuses(tmp_path, place):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(Stop, match="another --audit") as refusal:
        entry(tmp_path / place).write("answered")
    assert refusal.value.status == "refused" and "/" not in refusal.value.public
