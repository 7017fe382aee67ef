"""Closed or full streams, and a low limit on open files."""

import os
import subprocess

import pytest

from tests.support import COMMAND


def in_shell(line):
    """The line has "$@" for the command."""
    done = subprocess.run(["sh", "-c", line, "sh", *COMMAND], capture_output=True, text=True, timeout=90)
    assert "Traceback" not in done.stderr, done.stderr
    assert "Exception ignored" not in done.stderr, done.stderr
    return done


@pytest.mark.slow
@pytest.mark.parametrize(("closed", "shown"), [("<&- >&-", False), ("2>&-", True)])
def test_a_closed_stream_does_not_stop_a_run(closed, shown):
    done = in_shell(f'"$@" run --agents 2 {closed}')
    assert (done.returncode, "converged" in done.stdout) == (0, shown)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="no /dev/full")
def test_a_full_disk_under_either_stream_loses_no_result():
    done = in_shell('"$@" simulate >/dev/full')
    assert (done.returncode, "converged" in done.stderr, "No space left" in done.stderr) == (2, True, True)
    done = in_shell('"$@" run --agents 2 2>/dev/full')
    assert (done.returncode, "converged" in done.stdout) == (0, True)


@pytest.mark.slow
def test_more_agents_than_open_files_are_refused():
    done = in_shell('ulimit -n 64; "$@" run --agents 80')
    assert (done.returncode, "Raise `ulimit -n`" in done.stderr) == (2, True)
    assert in_shell('ulimit -n 64; "$@" run --agents 12 --topology complete').returncode == 0
