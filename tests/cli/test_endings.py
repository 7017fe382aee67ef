"""A terminal that closes, a result that cannot be saved or printed, and the last scrape."""

import contextlib
import json
import os
import re
import signal
import subprocess
import sys
import urllib.request

import pytest

import p2padmm
from p2padmm.report.server import Scrapers
from tests.agents import timeless, until
from tests.deployment.held import held_study
from tests.deployment.study import make_study, started
from tests.observer.runs import samples
from tests.support import COMMAND

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs terminals and /dev/full")


@contextlib.contextmanager
def on_terminal(*words, **options):
    """A command in the foreground of a terminal of its own, and the means to close that terminal."""
    import fcntl
    import termios

    window, terminal = os.openpty()
    options = {"stdout": terminal, "stderr": terminal, **options}
    command = [*COMMAND, *map(str, words)]
    with started(command, preexec_fn=lambda: fcntl.ioctl(2, termios.TIOCSCTTY), **options) as process:
        os.close(terminal)
        yield process, lambda: os.close(window)


def saved(folder):
    return timeless(json.loads((folder / "result.json").read_text()))


@pytest.mark.slow
def test_agents_and_the_observer_outlive_their_terminals(tmp_path):
    study, held = held_study(tmp_path, "abc", observer=True)
    with contextlib.ExitStack() as stack:
        windows = [
            stack.enter_context(on_terminal(*words, env=held.env, cwd=tmp_path, **options))
            for words, options in [
                (["observe", study.path, "--out", "observer"], {}),
                (["agent", study.path, "a", *held.option, "--out", "a"], {}),
                (["agent", study.path, "b", *held.option], {}),
                (["agent", study.path, "c", *held.option], {"stdout": subprocess.PIPE}),
            ]
        ]
        held.await_mid_run()
        windows[-1][0].stdout.close()  # As `tee` would, which dies with the terminal.
        for _, close in windows:
            close()
        held.release()
        assert [process.wait(90) for process, _ in windows] == [0] * 4
    folders = [tmp_path / "observer", tmp_path / "a", *tmp_path.glob("p2padmm-result-*")]
    assert [saved(folder) for folder in folders] == [held.undisturbed(study)] * 4


def test_run_outlives_its_terminal_though_the_objective_prints(tmp_path):
    study, held = held_study(tmp_path, "ab")
    with on_terminal("run", study.path, *held.option, env=held.env, cwd=tmp_path) as (process, close):
        held.await_mid_run()
        close()
        held.release()
        assert process.wait(90) == 0
    (folder,) = tmp_path.glob("p2padmm-result-*")
    assert saved(folder) == held.undisturbed(study)


def test_an_agent_that_cannot_save_prints_its_result_and_fails(tmp_path, start):
    study, out = make_study(tmp_path, ["a", "b"]), tmp_path / "out"
    agent = start("agent", study.path, "a", "--out", out, cwd=tmp_path)
    agent.says("waiting for b")
    agent.process.send_signal(signal.SIGHUP)
    agent.says("the run goes on")
    out.rmdir()
    out.touch()
    with open("/dev/full", "w") as full:
        other = subprocess.run([*COMMAND, "agent", study.path, "b"], stdout=full, stderr=subprocess.PIPE)
    assert (other.returncode, b"converged" in other.stderr) == (2, True)
    result = agent.result()
    assert (result["status"], result["exit"]) == ("converged", 2)
    assert "The result was NOT saved" in result["warnings"][-1]
    assert not list(tmp_path.glob("p2padmm-result-*"))


def test_in_python_an_unsaved_result_is_returned_with_a_code_that_is_not_0(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    assert p2padmm.simulate(agents=2, out=tmp_path).exit_code == 0
    monkeypatch.setattr(os, "fsync", full)
    result = p2padmm.simulate(agents=2, out=tmp_path)
    assert (result.status, result.exit_code) == ("converged", 2)
    assert "No space left" in result.warnings[-1]
    assert p2padmm.simulate(agents=2, penalty=1e-6, max_rounds=2, out=tmp_path).exit_code == 3


def test_a_reader_that_left_gives_141_after_the_result_is_saved(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    code = subprocess.call([*COMMAND, "simulate", "--agents", "2", "--out", tmp_path], stdout=writer)
    os.close(writer)
    assert (code, saved(tmp_path)["status"]) == (141, "converged")


def scraped_status(url):
    headers = {"X-Prometheus-Scrape-Timeout-Seconds": "10"}
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(urllib.request.Request(url + "metrics", headers=headers), timeout=60) as response:
        figures = samples(response.read().decode())
    return next(key[1] for key, value in figures.items() if key[0] == "p2padmm_status" and value)


@pytest.mark.slow
@pytest.mark.parametrize("command", ["run", "observe"])
def test_prometheus_gets_the_final_status_after_the_result_is_out(tmp_path, start, command):
    study, held = held_study(tmp_path, "ab", observer=True)
    words = [command, study.path, "--dashboard", 0, "--out", tmp_path / "out"]
    watcher = start(*words, *held.option * (command == "run"), env=held.env)
    url = until(lambda: re.search(r"dashboard: (\S+)\n", watcher.said))[1]
    for name in study.names * (command == "observe"):
        start("agent", study.path, name, *held.option, env=held.env)
    assert scraped_status(url) != "converged"
    held.release()
    watcher.says("for the last scrape")
    assert saved(tmp_path / "out")["status"] == scraped_status(url) == "converged"
    assert watcher.result()["exit"] == 0


def test_a_scraper_is_awaited_for_its_own_interval_and_no_longer():
    scrapers = Scrapers()
    assert scrapers.patience(0) == 0
    scrapers.note("curl", 0, scheduled=False, final=False)
    assert (scrapers.patience(0), scrapers.patience(6)) == (5, 0)
    scrapers.note("prometheus", 10, scheduled=True, final=False)
    assert scrapers.patience(10) == 65
    scrapers.note("prometheus", 25, scheduled=True, final=False)
    scrapers.note("curl", 30, scheduled=False, final=True)
    assert scrapers.patience(30) == 15
    scrapers.note("prometheus", 40, scheduled=True, final=True)
    assert scrapers.patience(40) == 0
