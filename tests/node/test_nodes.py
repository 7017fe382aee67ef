"""Three nodes as real processes, which all these tests share, and so must leave as they found them."""

import contextlib
import json
import os
import re
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zmq

import p2padmm
from p2padmm.job.keys import new_keys, read_keys
from p2padmm.job.read import read_job
from p2padmm.node import messages
from p2padmm.node.local import local_endpoint
from tests.agents import commands, timeless, until
from tests.node.nodes import ENDLESS, flags, nodes_in
from tests.support import cli, cli_json


@pytest.fixture(scope="module")
def nodes(tmp_path_factory):
    with nodes_in(tmp_path_factory.mktemp("study")) as nodes:
        yield nodes.start_all()


def assert_pooled(nodes, result):
    assert result.status == "converged", result.message
    assert result.coefficients == pytest.approx(nodes.study.pooled, rel=1e-7)


def own_socket(nodes, context, name, keys=None, before_connecting=lambda socket: None):
    own = read_keys(nodes.folder / name / "keys" / f"{name}.key")
    socket, keys = context.socket(zmq.DEALER), keys or own
    socket.linger, socket.curve_serverkey = 0, own.public
    socket.curve_publickey, socket.curve_secretkey = keys.public, keys.secret
    before_connecting(socket)
    socket.connect(local_endpoint(read_job(nodes.job(name)), own))
    return socket


def test_ask_gives_a_fits_whole_output_and_is_masked(nodes, tmp_path):
    result = cli_json("ask", nodes.job("braga"), "braga", "--target", "y", "--out", tmp_path)
    alone = p2padmm.simulate(nodes.study.path, masked=True).to_dict()
    assert result["masked"] and timeless(result) == timeless(alone)
    assert json.loads((tmp_path / "result.json").read_text()) == result
    assert len((tmp_path / "trace.csv").read_text().splitlines()) == 1 + result["rounds"]


def test_unmasked_it_is_admm_to_the_bit(nodes):
    result, alone = (
        nodes.fit("faro", target="y", unmasked=True, l2=0.1),
        p2padmm.simulate(nodes.study.path, l2=0.1),
    )
    assert result.method == "admm" and timeless(result) == timeless(alone)


def test_what_masks_refuse_is_told_in_the_words_of_ask(nodes):
    assert "Or ask with --unmasked" in nodes.fit("porto", target="y", site_intercepts=True).message


def test_with_no_model_it_shows_the_sites_and_logs_nothing(nodes):
    before = nodes.lines()
    shown = cli("ask", nodes.job("faro"), "faro")
    assert shown.returncode == 0 and re.search(r"^braga +up +[\d.]+ +a, b, y$", shown.stdout, re.MULTILINE)
    assert nodes.lines() == before


def test_requests_from_all_sites_at_once_are_served_in_one_order(nodes):
    before, asked = nodes.lines(), [(name, l2) for l2 in (0.1, 0.2, 0.3) for name in nodes.names]
    with ThreadPoolExecutor(len(asked)) as pool:
        results = list(pool.map(lambda each: nodes.fit(each[0], target="y", l2=each[1]), asked))
    assert [(each.status, each.model.settings.l2) for each in results] == [
        ("converged", l2) for _, l2 in asked
    ]
    logs = [
        [(line["asker"], line["request"]["l2"], line["id"]) for line in nodes.audit(name)[before[name] :]]
        for name in nodes.names
    ]
    assert logs[0] == logs[1] == logs[2]
    assert sorted(line[:2] for line in logs[0]) == sorted(asked)


@pytest.mark.parametrize("unmasked", [False, True])
def test_a_sites_fault_reaches_only_its_own_askers_and_a_mended_file_is_noticed(nodes, unmasked):
    rows = nodes.data("faro").read_text()
    nodes.data("faro").write_text(rows + "1,Zebedee,3\n1,2,3\n")
    try:
        theirs, own = (nodes.fit(name, target="y", unmasked=unmasked) for name in ("porto", "faro"))
    finally:
        nodes.data("faro").write_text(rows)
    assert (theirs.status, own.status) == ("bad_input", "bad_input")
    assert "Zebedee" in own.message and "Zebedee" in nodes.said("faro")
    assert "Zebedee" not in f"{theirs.to_dict()}{nodes.said('porto')}{[*map(nodes.audit, nodes.names)]}"
    assert ("faro" in theirs.message) == unmasked and theirs.message.endswith(" Then ask again.")
    assert nodes.audit("faro")[-2]["outcome"] == "failed"
    assert unmasked or (nodes.audit("braga")[-2]["outcome"], nodes.audit("braga")[-2]["sent"]) == (
        "ended",
        None,
    )
    assert_pooled(nodes, nodes.fit("porto", target="y"))


@pytest.mark.parametrize("unmasked", [False, True])
def test_a_site_that_cannot_write_its_log_refuses(nodes, unmasked):
    log = nodes.folder / "faro" / "audit.jsonl"
    log.rename(log.with_suffix(".1"))
    log.mkdir()
    try:
        result = nodes.fit("porto", target="y", unmasked=unmasked)
    finally:
        log.rmdir()
        log.with_suffix(".1").rename(log)
    assert (result.status, result.exit_code, result.coefficients) == ("refused", 6, {})
    assert "audit log" in result.message and "audit.jsonl" not in result.message
    assert_pooled(nodes, nodes.fit("porto", target="y"))


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_an_asker_that_leaves_frees_every_node(nodes, how):
    with commands() as start:
        ask = start("ask", nodes.job("braga"), "braga", *flags(ENDLESS))
        ask.says("round ")
        ask.process.send_signal(how)
        assert how == signal.SIGKILL or (ask.result()["status"], ask.result()["exit"]) == ("interrupted", 130)
    assert_pooled(nodes, nodes.fit("faro", target="y"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("victim", "how"), [("porto", signal.SIGKILL), ("braga", signal.SIGKILL), ("faro", signal.SIGTERM)]
)
def test_a_request_runs_again_when_a_node_restarts_in_mid_fit(nodes, victim, how):
    """It takes a second or so, and ends at its limit of rounds."""
    with ThreadPoolExecutor() as pool:
        before = nodes.lines()
        asked = pool.submit(nodes.fit, "braga", **ENDLESS | {"max_rounds": 5000})
        nodes.until_answering(before)
        assert nodes.stop(victim, how) == (0 if how == signal.SIGTERM else -how)
        nodes.start(victim)
    assert (asked.result().status, asked.result().rounds) == ("round_limit", 5000)
    for name in nodes.names:
        first, second = nodes.audit(name)[before[name] :]
        assert first["request"] == second["request"] and first["id"] != second["id"]


@pytest.mark.slow
def test_with_no_wait_a_lost_node_ends_the_request(nodes):
    with ThreadPoolExecutor() as pool:
        before = nodes.lines()
        asked = pool.submit(nodes.fit, "braga", **ENDLESS, wait=0)
        nodes.until_answering(before)
        nodes.stop("faro")
        lost = asked.result()
    nodes.start("faro")
    assert (lost.status, lost.missing_agents) == ("peer_lost", ["faro"])
    assert "Ask again" in lost.message and "loss" not in lost.message
    assert_pooled(nodes, nodes.fit("faro", target="y"))


def refusals(socket):
    return socket.get_monitor_socket(zmq.EVENT_HANDSHAKE_FAILED_AUTH)


def test_only_the_sites_own_key_may_ask(nodes):
    before, request = nodes.lines(), b'{"format":1,"model":{"target":"y"},"solver":{"masked":true}}'
    neighbours = read_keys(nodes.folder / "porto" / "keys" / "porto.key")
    with zmq.Context() as context:
        for keys in (neighbours, new_keys()):
            # A refusal comes once, so the monitor must be there first.
            with own_socket(nodes, context, "braga", keys, refusals) as socket:
                monitor = refusals(socket)
                with contextlib.suppress(zmq.Again):
                    socket.send(messages.pack(messages.Ask(request, 0)), zmq.NOBLOCK)
                assert monitor.poll(30_000) and not socket.poll(0)
                monitor.close(0)
    assert nodes.lines() == before
    with pytest.raises(p2padmm.BadInput, match="does not belong"):
        p2padmm.connect(nodes.job("braga"), "braga", key=nodes.folder / "porto" / "keys" / "porto.key")


def test_a_node_outlives_what_is_no_request(nodes):
    asks = [
        messages.Ask(b'{"format":1,"model":{"objective":"os:system"},"solver":{}}', 0),
        messages.Ask(b"\xff", 0),
    ]
    with zmq.Context() as context, own_socket(nodes, context, "braga") as socket:
        for frame in (
            b"",
            os.urandom(99),
            messages.pack(messages.Inquiry(bytes(8))),
            *map(messages.pack, asks),
        ):
            socket.send(frame)
            assert socket.poll(30_000) and messages.unpack(socket.recv()).result.status == "bad_input"
    assert_pooled(nodes, nodes.fit("braga", target="y"))


def test_a_second_node_of_one_site_is_refused(nodes):
    done = cli("node", nodes.job("faro"), "faro", "--data", nodes.data("faro"))
    assert done.returncode == 2 and "seems to run here already" in done.stderr


@pytest.mark.slow
@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="needs /proc")
def test_memory_descriptors_and_disk_stay_flat(nodes):
    count, draw = int(os.environ.get("P2PADMM_REQUESTS", "100")), np.random.default_rng(0)

    def ask(times):
        for number in range(times):
            options = {"target": "nothing" if number % 5 == 4 else "y", "unmasked": number % 2 == 1}
            result = study.fit(l2=draw.uniform(), **options)
            assert result.status == ("bad_input" if number % 5 == 4 else "converged"), result.message

    with nodes.connect("braga") as study:
        ask(20)
        lines, before = nodes.lines(), [nodes.usage(name) for name in nodes.names]
        ask(count)
    for name, (resident, descriptors, threads) in zip(nodes.names, before, strict=True):
        until(lambda: nodes.usage(name)[1] <= descriptors and nodes.usage(name)[2] <= threads)  # noqa: B023
        assert nodes.usage(name)[0] < resident + 4096
        assert len(nodes.audit(name)) == lines[name] + count
        files = {path.name for path in (nodes.folder / name).rglob("*")}
        kept = {"audit.jsonl", f".audit.jsonl.{name}.head", f"sites-{name}.json"}
        assert files == {"study.toml", "data.csv", "keys", f"{name}.key", *kept}
