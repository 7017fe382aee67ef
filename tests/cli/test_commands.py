"""The commands' contract: one message, an exit code, and one JSON object however they end."""

import contextlib
import json
import os
import pty
import subprocess
from pathlib import Path

import pytest

import p2padmm
from p2padmm.cli.main import COMMANDS, main
from p2padmm.network.state import read_state
from p2padmm.results.result import from_keys
from tests.agents import timeless
from tests.support import COMMAND

SAMPLES = Path(__file__).parent / "samples"


@pytest.fixture(autouse=True)
def sites(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for number, name in enumerate(["north", "south"]):
        Path(f"{name}.csv").write_text(
            "dose,ward,y\n" + "".join(f"{i},{i % 3},{(i * i + number) % 7}\n" for i in range(12))
        )
    Path("west.csv").write_text(Path("south.csv").read_text().replace(",y\n", ",yy\n"))
    Path("apart.edges").write_text("a b\nc d\n")


def as_json(capsys, line):
    code = main([*line.split(), "--json"])
    return json.loads(capsys.readouterr().out), code


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("simulate nort.csv --target y", "Did you mean 'north.csv'?"),
        ("simulate north.csv --target y --features doze", "Did you mean 'dose'?"),
        ("run north.csv west.csv --target yy", "Site north: "),
        # Both sites lack it, and whichever finds out first stops the other.
        ("run north.csv south.csv --target yy", "th.csv has no column 'yy' for --target. Did you mean 'y'?"),
        ("simulate north.csv north.csv --target y", "is given 2 times"),
        ("simulate north.csv south.csv --target y --topology grid:2x2", "4"),
        ("simulate north.csv south.csv --target y --agents 3", "2 agents, but --agents is 3"),
        ("simulate --topology apart.edges", "a and b"),
        ("simulate --target y", "no data file was given"),
        ("simulate --agents 0", "1 or more"),
        ("simulate --penalty -1", "above 0"),
        ("simulate --penalty best", 'must be "auto" or "theory" or a number'),
        ("simulate --tolerance nan", "finite"),
        ("simulate --tolerence 1", "Did you mean '--tolerance'?"),
        ("simulate north.csv --target y --loss huber", "needs --huber-delta"),
        ("simulate north.csv --target y --dim 4", "--dim does not go with"),
        ("simulate --objective nowhere:make", "ModuleNotFoundError"),
        ("simulate --out north.csv", "north.csv"),
        ("simulate --latency 50", "Use `p2padmm run`"),
        ("run --kill 99@3", "no agent"),
        ("run --dashboard north.csv", "Put data files before it"),
        ("agent missing.toml a", "does not exist"),
        ("init", "needs data files"),
    ],
)
def test_bad_input_gets_one_message(capsys, line, words):
    result, code = as_json(capsys, line)
    assert (result["status"], code) == ("bad_input", 2)
    assert words in result["message"]


@pytest.mark.parametrize("data", ["north.csv south.csv", "north.csv --agents 3", "north.csv --split-by ward"])
def test_init_writes_a_job_that_fits_the_same_from_anywhere(capsys, data):
    options = f"{data} --target y --l2 0.1 --topology star"
    assert as_json(capsys, f"init {options} --out jobs/ours.toml")[1] == 0
    assert timeless(as_json(capsys, "simulate jobs/ours.toml")[0]) == timeless(
        as_json(capsys, f"simulate {options}")[0]
    )
    assert as_json(capsys, "simulate jobs/ours.toml --max-rounds 1")[1] == 3
    assert "exists already" in as_json(capsys, f"init {options} --out jobs/ours.toml")[0]["message"]


def test_a_failed_run_keeps_the_earlier_result(capsys):
    assert as_json(capsys, "simulate --out out")[1] == 0
    assert as_json(capsys, "simulate --out out --max-rounds 2")[1] == 3
    statuses = [
        json.loads(Path(folder, "result.json").read_text())["status"] for folder in ("out", "out/failed")
    ]
    assert statuses == ["converged", "round_limit"]


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(capsys, command):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert f"p2padmm {command}" in capsys.readouterr().out


@pytest.mark.slow
def test_a_terminal_gets_a_bar_and_names_stay_text():
    Path("odd.csv").write_text("[red]\x1b[2Jx,y\n1,2\n2,1\n3,5\n4,4\n")
    ours, theirs = pty.openpty()
    line = [*COMMAND, "run", "odd.csv", "--target", "y", "--latency", "30"]
    with subprocess.Popen(line, stdout=theirs, stderr=theirs, env=os.environ | {"TERM": "xterm"}):
        os.close(theirs)
        shown = b""
        with contextlib.suppress(OSError), open(ours, "rb", buffering=0) as screen:
            while more := screen.read(4096):
                shown += more
    assert "━" in shown.decode()
    assert rb"[red]\x1b[2Jx" in shown


def test_the_public_names():
    assert p2padmm.__all__ == [
        "Agent",
        "BadInput",
        "Network",
        "Objective",
        "Result",
        "connect",
        "from_cvxpy",
        "predict",
        "run",
        "run_agent",
        "simulate",
    ]
    assert all(getattr(p2padmm, name) for name in p2padmm.__all__)


def holds(now, then):
    """Whether all that was stored is there. Later releases may add keys, at any depth."""
    if isinstance(then, dict):
        return all(key in now and holds(now[key], value) for key, value in then.items())
    return now == then


def test_stored_formats_still_open():
    stored = json.loads((SAMPLES / "result-1.json").read_text())
    opened = from_keys(stored).to_dict()
    assert holds(opened, stored)
    expected = (
        stored["coefficients"]["intercept"]
        + 2 * stored["coefficients"]["dose"]
        + stored["coefficients"]["ward=1"]
    )
    assert p2padmm.predict(SAMPLES / "result-1.json", {"dose": [2], "ward": [1]}) == pytest.approx([expected])
    state = read_state((SAMPLES / "state-1.json").read_bytes())
    assert state.result.coefficients == stored["coefficients"]
