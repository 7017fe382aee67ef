"""What a real agent does with strangers, impostors and bad messages."""

import asyncio
import contextlib
import subprocess
import sys

import msgpack
import numpy as np
import pytest

from p2padmm.job.address import Address
from p2padmm.job.keys import new_keys
from p2padmm.network.switchboard import Switchboard
from p2padmm.settings import NetworkOptions, SolverOptions
from tests.deployment.study import make_study
from tests.network.impostor import Impostor
from tests.references import algorithm_1
from tests.support import cli


def doubles(values):
    return np.asarray(values, "<f8").tobytes()


def join(other, rows):
    """Set-up as the leaf of a two-agent line. The columns are y, a and b."""
    other.announce()
    other.greet()
    ones_first = np.column_stack([np.ones(len(rows)), rows])
    products = (ones_first.T @ ones_first)[np.triu_indices(4)]
    tally = {
        "labels": {"header": {"rows\na\nb": [{"kind": "rows", "features": ["a", "b"]}, [1]]}},
        "sums": {"rows": len(rows), "rows weighed": len(rows)},
        "products": {
            "keys": ["1", "y", "x a", "x b"],
            "high": doubles(products),
            "low": doubles(0 * products),
        },
    }
    other.exchange("up", [tally, 0])
    other.exchange("down", None)
    other.exchange("up", [{"labels": {"curvature": {"b": [{"site": "b"}, [1]]}}}, 0])
    (penalty, _), _, _ = other.exchange("down", None)
    return penalty


@pytest.fixture
def pair(tmp_path, start):
    """The real agent a, with the test in the place of b."""
    study = make_study(tmp_path, ["a", "b"], solver=SolverOptions(penalty=5.0))
    agent = start("agent", study.path, "a")
    tables = [
        np.loadtxt(tmp_path / "data" / f"{name}.csv", delimiter=",", skiprows=1)[:, [2, 0, 1]]
        for name in "ab"
    ]
    with contextlib.closing(Impostor(study.path, "a", "b", "b")) as other:
        yield agent, other, tables


def test_an_agent_written_from_the_docs_sees_algorithm_1_round_by_round(pair):
    agent, other, tables = pair
    designs = [np.column_stack([np.ones(len(rows)), rows[:, 1:]]) for rows in tables]
    history = algorithm_1(1 - np.eye(2), designs, [rows[:, 0] for rows in tables], join(other, tables[1]), 25)
    for theirs, ours in history:
        # Neither a message of another run nor garbage reaches the arithmetic.
        other.send("x", doubles(ours + 1), step=other.step, run=b"earlier!")
        other.socket.send(b"\xc1 not msgpack")
        other.socket.send_multipart([b"in", b"parts"])
        np.testing.assert_allclose(np.frombuffer(other.exchange("x", doubles(ours))), theirs, atol=1e-12)
    piece = {"message": b"", "index": 0, "count": 1025, "data": b""}
    other.socket.send(msgpack.packb([3, b"", 0, "piece", piece]))
    agent.says("a message over the limit of 64 MiB from b")
    assert agent.said.count("not msgpack") == agent.said.count("several parts") == 1


@pytest.mark.slow
@pytest.mark.parametrize(("iterate", "words"), [([1, np.nan, 1], "a NaN"), ([1, 1], "the wrong shape")])
def test_a_bad_iterate_ends_the_run_and_names_its_sender(pair, iterate, words):
    agent, other, tables = pair
    join(other, tables[1])
    other.exchange("x", doubles(iterate))
    result = agent.result()
    assert (result["status"], result["missing_agents"]) == ("peer_lost", ["b"])
    assert words in result["message"]


@pytest.mark.slow
@pytest.mark.parametrize("made", [None, 0, 1])
def test_a_result_that_no_steps_bear_out_is_no_success(pair, made):
    agent, other, _ = pair
    other.announce()
    other.greet()
    other.receive("up")
    other.send("end", {"result": {"status": "converged", "message": "All is well."}, "made": made})
    if made:
        other.send("up", None)
    result = agent.result()
    assert (result["status"], result["missing_agents"]) == ("peer_lost", ["b"])


FLOODED = """
import subprocess, sys, time, zmq
from p2padmm.network.sockets import open_socket

context = zmq.Context()
if len(sys.argv) > 1:
    sender = open_socket(context, zmq.DEALER, 1)
    sender.connect(sys.argv[1])
    for _ in range(128):
        sender.send(bytes(2**16))
    time.sleep(60)
reader = open_socket(context, zmq.ROUTER, 1)
reader.bind("tcp://127.0.0.1:*")
sender = subprocess.Popen([sys.executable, __file__, reader.last_endpoint])
assert reader.poll(30_000)
time.sleep(0.3)
sender.kill()
time.sleep(3)
"""


@pytest.mark.slow
def test_a_peer_that_dies_with_its_frames_unread_does_not_abort_the_process(tmp_path):
    (tmp_path / "flooded.py").write_text(FLOODED)
    assert subprocess.run([sys.executable, tmp_path / "flooded.py"], timeout=60).returncode == 0


def test_another_protocol_version_is_named(pair):
    agent, other, _ = pair
    other.send("hello", None, version=1)
    assert "b runs p2padmm 0.1.0 (protocol version 1), but a runs p2padmm 0.3.0" in agent.result()["message"]


@pytest.mark.slow
def test_the_sender_is_whoever_holds_the_key(tmp_path, start):
    study = make_study(tmp_path, list("abcd"), network=NetworkOptions(topology="line"))
    agent = start("agent", study.path, "b")
    with contextlib.ExitStack() as stack:
        for holder in (None, "d"):
            outsider = stack.enter_context(contextlib.closing(Impostor(study.path, "b", holder, "a")))
            outsider.send("hello", None, version=1)
        agent.says("its key is no neighbour's")
        liar = stack.enter_context(contextlib.closing(Impostor(study.path, "b", "c", "a")))
        liar.socket.send(b"\xc1")
        agent.says("(not msgpack) from c")
        others = [start("agent", study.path, name) for name in "acd"]
        study.assert_pooled([each.result() for each in (agent, *others)])


@pytest.mark.slow
def test_a_job_without_keys_must_say_insecure(tmp_path):
    study = make_study(tmp_path, ["a"], keys=False)
    refused = cli("agent", study.path, "a")
    assert (refused.returncode, "p2padmm keygen" in refused.stderr) == (2, True)
    assert cli("agent", study.path, "a", "--insecure").returncode == 0


@pytest.mark.slow
def test_a_site_protects_itself(tmp_path):
    job = tmp_path / "job.toml"
    job.write_text(
        'format = 1\n[model]\ntarget = "y"\ncategorical = ["who"]\n[network]\ninsecure = true\n[agents.a]\n'
    )
    (tmp_path / "ids.csv").write_text("who,y\n" + "".join(f"patient{i},{i}\n" for i in range(40)))
    (tmp_path / "few.csv").write_text("who,y\n" + "".join(f"{i % 2},{i}\n" for i in range(6)))
    refused = cli("agent", job, "a", "--data", tmp_path / "ids.csv")
    assert (refused.returncode, "'who' are unique" in refused.stderr) == (2, True)
    warned = cli("agent", job, "a", "--data", tmp_path / "few.csv")
    assert (warned.returncode, "only 6 complete rows" in warned.stderr) == (0, True)
    assert cli("agent", job, "a", "--data", tmp_path / "few.csv", "--min-rows", 7).returncode == 2


@pytest.mark.parametrize(("size", "cut_off"), [(2**18 + 1, True), (2**18, False)])
async def test_a_stranger_cannot_announce_a_large_frame(size, cut_off):
    board = Switchboard("a", new_keys(), 60, print)
    reader, writer = await asyncio.open_connection("127.0.0.1", board.listen(Address("127.0.0.1", 0)))
    greeting = b"\xff" + bytes(8) + b"\x7f\x03\x01" + b"CURVE".ljust(52, b"\0")
    writer.write(greeting + b"\x06" + size.to_bytes(8, "big"))
    closed, _ = await asyncio.wait([asyncio.ensure_future(reader.read())], timeout=30 if cut_off else 0.2)
    writer.close()
    await board.close()
    assert bool(closed) == cut_off
