import signal
import subprocess
from functools import partial

import pytest

from p2padmm.base.errors import EXIT_CODES
from p2padmm.deployment.files import supervisor
from p2padmm.deployment.plan import RESTARTS
from tests.deployment.study import stand_in, started


def supervised(mode, script):
    return ["sh", "-c", supervisor(), "supervise.sh", mode, "sh", "-c", script]


def run(folder, mode, script):
    """The wrapper's exit code, and how often it started the script."""
    command = supervised(mode, f"echo >>starts; {script}")
    code = subprocess.call(command, cwd=folder, env=stand_in(folder, "sleep", ""), timeout=60)
    return code, len((folder / "starts").read_text())


@pytest.mark.parametrize("code", sorted(set(EXIT_CODES.values())))
@pytest.mark.parametrize("mode", ["restart", "pod", "report"])
def test_a_final_status_is_never_restarted(tmp_path, mode, code):
    assert run(tmp_path, mode, f"exit {code}") == (0 if mode == "report" else code, 1)


@pytest.mark.parametrize(("crash", "code"), [("exit 1", 1), ("kill -KILL $$", 137)])
def test_a_crash_is_reported_to_an_engine_that_restarts(tmp_path, crash, code):
    assert run(tmp_path, "report", crash) == (code, 1)


@pytest.mark.parametrize("mode", ["restart", "pod"])
def test_a_crash_is_restarted_until_a_final_status(tmp_path, mode):
    assert run(tmp_path, mode, "[ $(wc -l <starts) -ge 3 ] || kill -KILL $$; exit 5") == (5, 3)


def test_restarts_are_limited(tmp_path):
    assert run(tmp_path, "restart", "exit 1") == (1, RESTARTS + 1)


def test_a_closed_terminal_stops_nothing(tmp_path):
    assert run(tmp_path, "restart", "kill -HUP $PPID $$; exit 5") == (5, 1)


@pytest.mark.parametrize(
    ("mode", "number", "code"),
    [("restart", signal.SIGTERM, 130), ("report", signal.SIGTERM, 0), ("pod", signal.SIGINT, 130)],
)
def test_a_stop_reaches_the_agent_and_waits_for_it(tmp_path, mode, number, code):
    agent = "trap 'sleep 0.2; echo >told; exit 130' TERM; echo ready; while :; do sleep 0.05; done"
    # A shell cannot trap a signal that it inherits as ignored, as tests in the background do SIGINT.
    heeding = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with started(
        supervised(mode, agent), cwd=tmp_path, stdout=subprocess.PIPE, preexec_fn=heeding
    ) as wrapper:
        wrapper.stdout.readline()
        wrapper.send_signal(number)
        assert wrapper.wait(60) == code
        assert (tmp_path / "told").exists()
