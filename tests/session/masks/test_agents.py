"""Masked agents in processes of their own: what a neighbour, a relay and the observer receive, and restarts."""

import numpy as np
import pytest

import p2padmm
from p2padmm.base.notices import HIDDEN_WARNINGS
from p2padmm.job.amend import enrol
from p2padmm.session import wire
from p2padmm.settings import NetworkOptions, SolverOptions
from tests.agents import timeless
from tests.deployment.study import free_ports, make_study
from tests.network.test_agents import customised
from tests.support import cli_json

# Writes down each frame that the process decodes or forwards. It may also die, or compute otherwise.
TAP = """
import os
from p2padmm.routing.router import Router
from p2padmm.session import wire
from p2padmm.session.masks import adding, words

log = open(os.environ["TAP"], "ab", buffering=0)
parse, receive, streams, encode = wire.parse, Router.receive, adding.Pads.streams, words.wide_words


def noted(data):
    log.write(len(data).to_bytes(4) + bytes(data))
    return data


wire.parse = lambda data: parse(noted(data))
Router.receive = lambda router, peer, frame, now: receive(router, peer, noted(frame), now)
if "DIES" in os.environ:
    adding.Pads.streams = lambda own, *given: os._exit(9) if own._sums == 3 else streams(own, *given)
if "DRIFTS" in os.environ:
    words.wide_words = lambda values, *form: encode(values * (1 + 2**-52), *form)
"""


def tapped(folder, name, **more):
    if not (folder / "sitecustomize.py").exists():
        (folder / "sitecustomize.py").write_text(TAP)
    return customised(folder) | {"TAP": str(folder / f"{name}.tap")} | more


def frames(folder, name):
    data, found = (folder / f"{name}.tap").read_bytes(), []
    while data:
        size = int.from_bytes(data[:4])
        found.append(data[4 : 4 + size])
        data = data[4 + size :]
    return found


def holds(data, value):
    """Whether the bytes hold this float, to ten digits, at any offset and in either byte order."""
    views = (np.frombuffer(data, f"{end}f8", (len(data) - k) // 8, k) for k in range(8) for end in "<>")
    with np.errstate(all="ignore"):
        return any(np.isclose(view, value, rtol=1e-10, atol=0).any() for view in views)


@pytest.mark.parametrize("masked", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_what_a_neighbour_a_relay_and_the_observer_receive(tmp_path, start, masked):
    """The same search finds c's sums, rows and warning in the run without masks."""
    solver = SolverOptions(masked=masked, method="newton")
    study = make_study(tmp_path, list("abc"), addresses=[None] * 3, observer=True, keys=False, solver=solver)
    with open(study.path, "a") as job:
        job.write(f'\n[agents.hub]\nrelay = "only"\naddress = "127.0.0.1:{free_ports(6)[5]}"\n')
    enrol(study.path, [])
    own = np.loadtxt(tmp_path / "data" / "c.csv", delimiter=",", skiprows=1)
    with open(tmp_path / "data" / "c.csv", "a") as file:
        file.write("1,,3\n" * 40)
    observer = start("observe", study.path, env=tapped(tmp_path, "observer"))
    observer.says("listening")
    hub, *agents = (start("agent", study.path, name, env=tapped(tmp_path, name)) for name in ("hub", *"abc"))
    results = study.assert_pooled([agent.result() for agent in agents])
    watched, _ = observer.result(), hub.result()

    received = {name: b"".join(frames(tmp_path, name)) for name in ("a", "hub", "observer")}
    assert len(received["hub"]) > results[0]["bytes_sent"] / 2
    assert holds(received["a"], own[:, 0] @ own[:, 2]) != masked
    assert not any(holds(received[name], own[:, 0] @ own[:, 2]) for name in ("hub", "observer"))
    assert [b"c.csv" in each for each in received.values()] == [not masked, False, not masked]
    pulses = [
        each.payload["pulse"]
        for each in map(wire.parse, frames(tmp_path, "observer"))
        if each.kind == "pulse"
    ]
    assert any(pulse["rows"] or pulse["computing_seconds"] for pulse in pulses) != masked
    assert any("c.csv" in line for line in results[2]["warnings"])
    if masked:
        assert watched["warnings"] == results[0]["warnings"] == results[1]["warnings"] == [HIDDEN_WARNINGS]
        ends = [each.payload for each in map(wire.parse, frames(tmp_path, "a")) if each.kind == "end"]
        assert len({repr(end | {"result": timeless(end["result"])}) for end in ends if end["result"]}) == 1


@pytest.mark.slow
@pytest.mark.parametrize("drifts", [False, True])
def test_a_restart_gives_the_same_bits_or_sends_nothing_new(tmp_path, start, drifts):
    network = NetworkOptions(topology="star", timeout=120, insecure=drifts)
    study = make_study(
        tmp_path, list("abc"), keys=not drifts, solver=SolverOptions(masked=True), network=network
    )
    agents = [start("agent", study.path, name, env=tapped(tmp_path, name)) for name in "ab"]
    assert start("agent", study.path, "c", env=tapped(tmp_path, "c", DIES="")).process.wait(60) == 9
    agents.append(
        start("agent", study.path, "c", env=tapped(tmp_path, "c", **{"DRIFTS": ""} if drifts else {}))
    )
    results = [timeless(agent.result()) for agent in agents]
    if drifts:
        assert all(
            each["status"] == "bad_input" and "Site c restarted" in each["message"] for each in results
        )
    else:
        assert results == [timeless(p2padmm.simulate(study.path))] * 3
    forms = {}
    for data in frames(tmp_path, "a"):
        if (frame := wire.parse(data)).kind == "up":
            forms.setdefault((frame.run, frame.step), set()).add(data)
    assert len(forms) >= 8 and {len(each) for each in forms.values()} == {1}


@pytest.mark.parametrize("masked", [True, False])
def test_check_says_what_leaves_under_the_job_s_method(tmp_path, masked):
    study = make_study(tmp_path, list("abc"), solver=SolverOptions(masked=masked))
    said = str(cli_json("check", study.path, "a"))
    assert ("only within a total" in said, "--method newton" in said, "its iterates" not in said) == (
        masked,
    ) * 3
