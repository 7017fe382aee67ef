"""Windows' own Python and wheels, under Wine. See docs/architecture.md for how to run these."""

import json
import os
import shutil
import sqlite3
import subprocess
from pathlib import Path

import pytest

import p2padmm
from p2padmm.settings import NetworkOptions, SolverOptions
from tests.agents import until
from tests.deployment.study import make_study, started
from tests.node.nodes import JOB, nodes_in
from tests.support import ROOT

PYTHON = os.environ.get("P2PADMM_WINDOWS_PYTHON", "")
COMMAND = ("-m", "p2padmm")
ENV = {name: value for name, value in os.environ.items() if name != "PYTHONIOENCODING"} | {
    "PYTHONPATH": f"Z:{ROOT}"
}
EXAMPLE = ROOT / "topologies" / "example"
MODEL = ("--formula", "heating_kwh ~ floor_m2 + factor(kind)")

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not PYTHON, reason="P2PADMM_WINDOWS_PYTHON is not set")]


def in_background(folder, *words):
    """Wine 8 can give Python a pipe as its output, but not a file."""
    pipe = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    return started([PYTHON, *map(str, words)], cwd=folder, env=ENV, **pipe)


def python(folder, *words):
    """What it printed, which must be UTF-8. Wine's own processes may hold the pipe open long after."""
    with in_background(folder, *words) as process, process.stdout:
        process.wait(200)
        os.set_blocking(process.stdout.fileno(), False)
        text = (process.stdout.read() or b"").decode()
    assert "Traceback" not in text, text
    return text


def windows(folder, *words):
    return python(folder, *COMMAND, *words)


def test_the_readmes_masked_fit_with_a_pattern_that_no_shell_expanded(tmp_path):
    shutil.copytree(EXAMPLE, tmp_path / "my sites")
    printed = windows(
        tmp_path, "run", "my sites\\*.csv", *MODEL, "--masked", "--out", "out", "--state", "state"
    )
    expected = p2padmm.simulate(sorted(EXAMPLE.glob("*.csv")), formula=MODEL[1])
    saved = json.loads((tmp_path / "out" / "result.json").read_text())
    assert (saved["agents"], saved["coefficients"]) == (4, pytest.approx(expected.coefficients, rel=1e-8))
    assert "rate ρ̄_k" in printed
    assert [*(tmp_path / "state").rglob("*")] == []


def test_a_killed_agent_comes_back_to_the_same_bits(tmp_path):
    words = ("--agents", 3, "--penalty", 1, "--quiet")
    windows(tmp_path, "simulate", *words, "--out", "calm")
    printed = windows(tmp_path, "run", *words, "--kill", "1@5:0.5", "--out", "killed")
    calm, killed = (json.loads((tmp_path / name / "result.json").read_text()) for name in ("calm", "killed"))
    assert "never struck" not in printed
    assert (killed["status"], killed["coefficients"]) == ("converged", calm["coefficients"])


def test_a_study_of_windows_and_linux_nodes(tmp_path):
    with nodes_in(tmp_path) as nodes:
        nodes.start("porto"), nodes.start("braga")
        with in_background(tmp_path / "faro", *COMMAND, "node", JOB, "faro", "--data", "data.csv"):
            from_linux = nodes.fit("porto", target="y", subset="a > -9")
            windows(tmp_path / "faro", "ask", JOB, "faro", "--target", "y", "--out", "out")
        from_windows = json.loads((tmp_path / "faro" / "out" / "result.json").read_text())
        for found in (from_linux.coefficients, from_windows["coefficients"]):
            assert found == pytest.approx(nodes.study.pooled, rel=1e-7)
    assert [*tmp_path.rglob("*.lock")] == []


EMBEDDED = """
import asyncio, sys, p2padmm

async def main():
    results = await asyncio.gather(*(p2padmm.run_agent("study.toml", name) for name in "abc"))
    print(type(asyncio.get_running_loop()).__name__, *(result.status for result in results))

asyncio.run(main())
"""


def test_masked_agents_run_on_the_default_loop_and_leave_no_file(tmp_path):
    make_study(tmp_path, list("abc"), solver=SolverOptions(masked=True))
    assert python(tmp_path, "-c", EMBEDDED).split() == ["ProactorEventLoop", *["converged"] * 3]
    assert not (tmp_path / ".p2padmm-state").exists()


def test_two_agents_cannot_share_a_state_folder(tmp_path):
    make_study(tmp_path, list("abc"), network=NetworkOptions(start_timeout=200))
    with in_background(tmp_path, *COMMAND, "agent", "study.toml", "a", "--state", "both"):
        until((tmp_path / "both" / "state.json").exists, 120)
        assert "holds the state folder" in windows(tmp_path, "agent", "study.toml", "b", "--state", "both")


DESKTOP = r"""
import queue, subprocess, sys
from multiprocessing import Pipe
from p2padmm.base.text import command_line
from p2padmm.launcher.line import ProcessLine

words = ["my job.toml", "kind:a b=c&d,(e)=f", 'say "no"', "it's"]
echo = command_line(sys.executable, "-c", "import sys; print(sys.argv[1:])", *words)
print(subprocess.run(echo, shell=True, capture_output=True, text=True).stdout.strip() == str(words))

pipes = [Pipe(duplex=False) for _ in range(100)]
events = queue.SimpleQueue()
lines = [ProcessLine(key, end, events) for key, (end, _) in enumerate(pipes)]
pipes[80][1].send(None)
heard = [events.get(timeout=60) for _ in range(101)]
print([line.key for line, event in heard if event != "opened"] == [80])

fit = [sys.executable, "-m", "p2padmm", "simulate", sys.argv[1], "--target", "y", "--quiet", "--out", "out"]
sys.stdout.flush()
subprocess.call(fit)
with open("out/trace.csv"):
    subprocess.call(fit)
"""


def test_pasted_commands_many_pipes_a_network_share_and_a_file_that_is_open(tmp_path):
    share = Path(PYTHON).parent / "prefix" / "dosdevices" / "unc" / f"host{os.getpid()}"
    share.mkdir(parents=True)
    try:
        (share / "exports").symlink_to(tmp_path)
        with sqlite3.connect(tmp_path / "site.db") as database:
            database.execute("create table rows (x real, y real)")
            database.executemany("insert into rows values (?, ?)", [(x, 2 * x + x % 3) for x in range(40)])
        printed = python(tmp_path, "-c", DESKTOP, f"\\\\{share.name}\\exports\\site.db")
    finally:
        shutil.rmtree(share)
    assert printed.split()[:2] == ["True", "True"], printed
    assert "40 rows at 4 agents" in printed, printed
    assert "Close it in Excel" in printed, printed
