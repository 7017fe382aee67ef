"""No request can take a node down: it is refused by its size, or its work is killed, and the next one is served."""

import contextlib
import shutil
import signal
import sqlite3
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from p2padmm.base.errors import Stop
from p2padmm.node.sandbox import Sandbox
from tests.agents import until
from tests.deployment.study import started
from tests.node.nodes import JOB, nodes_in
from tests.support import COMMAND

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")]

# Its first row never comes, so reading it is one call into SQLite that never returns.
ENDLESS_VIEW = """CREATE VIEW t AS WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n)
SELECT i AS a, i AS b, i AS c, i AS y FROM n WHERE i < 0"""


def children(nodes, name):
    tasks = Path(f"/proc/{nodes.processes[name].pid}/task").iterdir()
    return [int(child) for task in tasks for child in (task / "children").read_text().split()]


def state(process):
    with contextlib.suppress(OSError):
        return Path(f"/proc/{process}/stat").read_text().rpartition(") ")[2][0]


@pytest.fixture
def nodes(tmp_path):
    with nodes_in(tmp_path) as nodes:
        for seed, name in enumerate(nodes.names):
            rows = np.random.default_rng(seed).normal(size=(3000, 4))
            np.savetxt(nodes.data(name), rows, delimiter=",", header="a,b,c,y", comments="")
        yield nodes


def test_a_request_is_refused_by_its_size_or_by_the_memory_that_it_takes(nodes):
    nodes.start_all("--max-memory", 250)
    first = nodes.fit("porto", formula="y ~ a")
    workers = children(nodes, "braga")
    huge = nodes.fit("porto", formula="y ~ poly(a,20):poly(b,20):poly(c,20):poly(y,20)", l2=1)
    assert (huge.status, "160,000 columns" in huge.message, huge.exchanges) == ("refused", True, 0)
    assert children(nodes, "braga") == workers
    large = nodes.fit("porto", formula="y ~ poly(a,20):poly(b,20):poly(c,20)", l2=1)
    assert (large.status, "250 MB, which is its --max-memory" in large.message) == ("refused", True)
    assert nodes.fit("braga", formula="y ~ a").coefficients == first.coefficients


def test_work_stops_at_the_limit_at_a_withdrawal_and_with_its_node(nodes, tmp_path):
    nodes.start_all("--max-seconds", 8)
    first = nodes.fit("porto", formula="y ~ a")
    shutil.move(nodes.data("faro"), tmp_path / "kept.csv")
    with contextlib.closing(sqlite3.connect(nodes.data("faro"))) as connection:
        connection.execute(ENDLESS_VIEW)

    @contextlib.contextmanager
    def stuck():
        """Gives the asker, while faro's process is in the endless call. That process must then go."""
        command = [*COMMAND, "ask", JOB, "porto", "--formula", "y ~ a"]
        with started(
            command, cwd=tmp_path / "porto", stdout=subprocess.PIPE, stderr=subprocess.STDOUT
        ) as asker:
            until(lambda: any(map(has_open, children(nodes, "faro"))))
            (worker,) = filter(has_open, children(nodes, "faro"))
            yield asker
            until(lambda: state(worker) in (None, "Z"))

    def has_open(process):
        with contextlib.suppress(OSError):
            return nodes.data("faro") in [each.readlink() for each in Path(f"/proc/{process}/fd").iterdir()]

    with stuck() as asker:
        assert b"--max-seconds" in asker.communicate(timeout=60)[0]
    with stuck() as asker:
        asker.send_signal(signal.SIGINT)
    assert nodes.said("faro").count("--max-seconds") == 1
    with stuck():
        nodes.stop("faro", signal.SIGKILL)
    shutil.move(tmp_path / "kept.csv", nodes.data("faro"))
    nodes.start("faro")
    assert nodes.fit("braga", formula="y ~ a").coefficients == first.coefficients


def test_a_site_that_gives_no_rows_is_told_of_under_masks(tmp_path):
    with nodes_in(tmp_path, ["porto", "braga", "faro", "evora"]) as nodes:
        nodes.data("faro").write_text(nodes.data("faro").read_text().splitlines()[0] + "\n")
        result = nodes.start_all().fit("porto", target="y")
    assert (result.status, result.masked) == ("converged", True)
    assert [line for line in result.warnings if "gave no rows" in line and "faro" not in line]


def echo(source, word):
    time.sleep(0.02)
    return word


@pytest.fixture
def sandbox(monkeypatch):
    monkeypatch.setattr(threading, "active_count", lambda: 2)  # So that the tests' own process is not forked.
    sandbox = Sandbox(None, None, "porto")
    yield sandbox
    sandbox._process.kill()


def test_two_threads_that_call_at_once_each_get_their_own_answer(sandbox):
    """As when the members change, and the node that is replaced still reads rows for a request that waits."""
    with ThreadPoolExecutor(2) as threads:
        assert [*threads.map(partial(sandbox.call, 60, echo), "abcdefgh")] == [*"abcdefgh"]


def test_a_process_that_cannot_be_started_is_a_refusal_and_is_tried_again(sandbox, monkeypatch):
    def fail(*_):
        raise BlockingIOError

    sandbox._process.kill()
    sandbox._process.join()
    with monkeypatch.context() as patch, pytest.raises(Stop, match="runs out of memory"):
        patch.setattr("multiprocessing.util.spawnv_passfds", fail)
        sandbox.call(60, echo, "a")
    assert sandbox.call(60, echo, "b") == "b"
