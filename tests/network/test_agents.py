"""Agents started one by one, as on separate machines."""

import asyncio
import contextlib
import csv
import os
import resource
import signal
import socket
import time

import numpy as np
import pytest

import p2padmm
from p2padmm.job.read import read_job
from p2padmm.settings import NetworkOptions, SolverOptions
from tests.agents import timeless, until
from tests.deployment.study import free_ports, make_study
from tests.network.impostor import Proxy
from tests.references import algorithm_1

LONG = SolverOptions(penalty=1e5, max_rounds=3000)
GATE = """
import os, time
from p2padmm.solvers.subproblem import Argmin

solve = Argmin.argmin


def dawdle(*arguments):
    time.sleep(0 if os.path.exists({opened!r}) else 0.05)
    return solve(*arguments)


Argmin.argmin = dawdle
"""


def customised(folder):
    """An environment in which Python first runs the sitecustomize.py of this folder."""
    return os.environ | {
        "PYTHONPATH": os.pathsep.join([str(folder), *filter(None, [os.environ.get("PYTHONPATH")])])
    }


class Gate:
    """An agent started with `env` dawdles until `open`, so that a fault lands in mid-run on any machine."""

    def __init__(self, folder):
        self.env, self.open = customised(folder), (folder / "opened").touch
        (folder / "sitecustomize.py").write_text(GATE.format(opened=str(folder / "opened")))


def edited(study, old, new):
    path = study.path.with_name("edited.toml")
    assert old in study.path.read_text()
    path.write_text(study.path.read_text().replace(old, new))
    return path


def assert_undisturbed(study, agents):
    expected = timeless(p2padmm.simulate(study.path))
    assert [timeless(agent.result()) for agent in agents] == [expected] * len(agents)
    assert not (study.path.parent / ".p2padmm-state").exists()


def in_mid_run(agent):
    agent.says("round ")
    assert agent.process.poll() is None


@pytest.mark.slow
@pytest.mark.skipif(not socket.has_dualstack_ipv6(), reason="this platform has no IPv6")
def test_names_ipv6_and_no_address_in_any_order_with_an_observer(tmp_path, start):
    ports = free_ports(8)[5:]
    addresses = [f"localhost:{ports[0]}", None, f"[::1]:{ports[1]}", f"127.0.0.1:{ports[2]}"]
    study = make_study(
        tmp_path, list("abcd"), addresses=addresses, observer=True, solver=SolverOptions(penalty=8.0)
    )
    observer = start("observe", study.path, "--out", tmp_path / "seen")
    observer.says("listening")
    agents = [start("agent", study.path, "b")]
    agents[0].says(f"waiting for a at localhost:{ports[0]} and c at [::1]:{ports[1]}")
    agents += [
        start("agent", study.path, "d", "--bind", f"0.0.0.0:{ports[2]}"),
        *(start("agent", study.path, name) for name in "ca"),
    ]
    assert_undisturbed(study, agents)
    result = study.assert_pooled([observer.result(), *(agent.result() for agent in agents[1:])])[0]
    tables = [np.loadtxt(tmp_path / "data" / f"{name}.csv", delimiter=",", skiprows=1) for name in "abcd"]
    ring = np.roll(np.eye(4), 1, 0) + np.roll(np.eye(4), -1, 0)
    designs = [np.column_stack([np.ones(30), rows[:, :2]]) for rows in tables]
    gaps = algorithm_1(ring, designs, [rows[:, 2] for rows in tables], 8, result["rounds"]) - list(
        study.pooled.values()
    )
    expected = np.linalg.norm(gaps, axis=(1, 2)) / (2 * np.linalg.norm(list(study.pooled.values())))
    with open(tmp_path / "seen" / "trace.csv") as file:
        np.testing.assert_allclose(
            [float(row["relative_error"]) for row in csv.DictReader(file)], expected, atol=1e-12
        )


@pytest.mark.slow
def test_two_killed_neighbours_rejoin_and_a_late_observer_sees_every_round(tmp_path, start):
    study = make_study(
        tmp_path, list("abc"), observer=True, solver=LONG, network=NetworkOptions(topology="line")
    )
    gate = Gate(tmp_path)
    agents = [start("agent", study.path, name, env=gate.env) for name in "abc"]
    in_mid_run(agents[0])
    agents[0].kill()
    agents[1].kill()
    gate.open()
    observer = start("observe", study.path, "--out", tmp_path / "seen")
    observer.says("listening")
    agents[:2] = [start("agent", study.path, name) for name in "ab"]
    assert_undisturbed(study, [*agents, observer])
    assert len((tmp_path / "seen" / "trace.csv").read_text().splitlines()) == 1 + LONG.max_rounds


@pytest.mark.slow
def test_data_changed_across_a_restart_stop_the_run(tmp_path, start):
    study = make_study(tmp_path, list("ab"), solver=SolverOptions(penalty=1e9, max_rounds=10**7))
    agents = [start("agent", study.path, name) for name in "ab"]
    in_mid_run(agents[1])
    agents[1].kill()
    with open(tmp_path / "data" / "b.csv", "a") as file:
        file.write("1,2,3\n")
    for result in (start("agent", study.path, "b").result(), agents[0].result()):
        assert (result["exit"], "Site b restarted, and its data changed" in result["message"]) == (2, True)


@pytest.mark.parametrize("fault", ["forgotten", pytest.param("cut for 10 s", marks=pytest.mark.slow)])
def test_a_link_heals(tmp_path, start, fault):
    study = make_study(
        tmp_path, list("ab"), solver=LONG, network=NetworkOptions(timeout=8 if fault == "forgotten" else 30)
    )
    address = read_job(study.path).agents["a"].address
    with contextlib.closing(Proxy(int(address.split(":")[1]))) as proxy:
        gate, detour = Gate(tmp_path), edited(study, address, proxy.address)
        agents = [start("agent", study.path, "a", env=gate.env), start("agent", detour, "b")]
        in_mid_run(agents[0])
        if fault == "forgotten":
            proxy.forget()
        else:
            proxy.blocked = True
            proxy.cut()
            time.sleep(10)
            proxy.blocked = False
        gate.open()
        assert_undisturbed(study, agents)


@pytest.mark.slow
def test_every_agent_names_one_that_is_gone_for_good(tmp_path, start):
    network = NetworkOptions(topology="line", timeout=3)
    study = make_study(
        tmp_path, list("abcd"), solver=SolverOptions(penalty=1e9, max_rounds=10**7), network=network
    )
    agents = [start("agent", study.path, name) for name in "abcd"]
    in_mid_run(agents[0])
    agents[0].kill()
    for result in [agent.result() for agent in agents[1:]]:
        assert (result["exit"], result["missing_agents"], "Agent a fell silent" in result["message"]) == (
            4,
            ["a"],
            True,
        )


def test_a_neighbour_that_never_comes_is_named(tmp_path, start):
    study = make_study(tmp_path, list("ab"), network=NetworkOptions(start_timeout=1))
    result = start("agent", study.path, "a").result()
    assert (result["exit"], "Agent b did not come within 1 s" in result["message"]) == (4, True)


@pytest.mark.slow
def test_an_agent_that_runs_out_of_descriptors_says_so(tmp_path, start):
    names = [f"site{i:02}" for i in range(60)]
    study = make_study(tmp_path, names, network=NetworkOptions(topology="complete", start_timeout=1))
    agent = start(
        "agent",
        study.path,
        names[-1],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64)),
    )
    assert agent.result()["exit"] in (2, 4)
    assert "Raise `ulimit -n`" in agent.said


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_agent_tells_its_neighbours(tmp_path, start, number):
    study = make_study(
        tmp_path,
        list("ab"),
        solver=SolverOptions(penalty=1e9, max_rounds=10**7),
        network=NetworkOptions(timeout=600),
    )
    agents = [start("agent", study.path, name) for name in "ab"]
    in_mid_run(agents[0])
    agents[0].process.send_signal(number)
    assert [
        (agent.result()["exit"], "a was interrupted" in agent.result()["message"]) for agent in agents
    ] == [(130, True), (4, True)]


def test_both_ends_say_how_their_jobs_differ(tmp_path, start):
    study = make_study(tmp_path, list("ab"), solver=SolverOptions(tolerance=1e-5))
    agents = [start("agent", study.path, "a"), start("agent", edited(study, "1e-05", "0.001"), "b")]
    for result in [agent.result() for agent in agents]:
        assert result["exit"] == 2
        assert all(words in result["message"] for words in ("tolerance is", "1e-05 at a", "0.001 at b"))


@pytest.mark.slow
def test_a_port_in_use_and_a_link_with_no_address(tmp_path, start):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        study = make_study(tmp_path, list("ab"), addresses=[f"127.0.0.1:{taken.getsockname()[1]}", None])
        assert "Address already in use" in start("agent", study.path, "a").result()["message"]
    study = make_study(tmp_path / "dark", list("ab"), addresses=[None, None])
    for command in ("agent", "check"):
        assert "neither has an address" in start(command, study.path, "a").result()["message"]


def test_a_result_kept_before_a_crash_is_printed_after_it(tmp_path, start):
    study = make_study(tmp_path, ["a"])
    state = tmp_path / "state"
    (tmp_path / "sitecustomize.py").write_text(
        "import os, p2padmm.network.driver as d\nd.Driver.ended = lambda *_: os._exit(9)\n"
    )
    crashed = start("agent", study.path, "a", "--state", state, env=customised(tmp_path))
    assert crashed.process.wait(60) == 9
    assert (state / "state.json").stat().st_mode & 0o077 == 0
    restarted = start("agent", study.path, "a", "--state", state)
    study.assert_pooled([restarted.result()])
    assert "comes from the state folder" in restarted.said
    assert not state.exists()


SLOW_TO_FINISH = """
import time
from p2padmm.api.outcome import Outcome
from p2padmm.models.table_model import TableModel

keep, infer = Outcome.keep, TableModel.infer
Outcome.keep = lambda outcome: time.sleep(8) or keep(outcome)
TableModel.infer = lambda *arguments: time.sleep(1) or infer(*arguments)
"""


@pytest.mark.slow
def test_the_last_agent_answers_its_neighbours_while_it_saves_and_then_leaves(tmp_path, start):
    study = make_study(tmp_path, list("abc"), network=NetworkOptions(topology="line", timeout=600))
    (tmp_path / "sitecustomize.py").write_text(SLOW_TO_FINISH)
    slow = start("agent", study.path, "c", env=customised(tmp_path))
    others = [start("agent", study.path, name).result for name in "ab"]
    results = [result() for result in others]
    assert slow.process.poll() is None
    study.assert_pooled([*results, slow.result()])


@pytest.mark.slow
async def test_embedded_agents_outlast_a_local_solve_longer_than_the_timeout(tmp_path):
    study = make_study(
        tmp_path, list("ab"), network=NetworkOptions(timeout=2), solver=SolverOptions(penalty=0.5)
    )
    calls = []

    def prox(centre, v, rho):
        calls.append(centre)
        time.sleep(4 if calls.count(centre) == 3 and centre == 1 else 0)
        return (centre + rho * v) / (1 + rho)

    objectives = [
        p2padmm.Objective(1, prox=lambda v, rho, centre=centre: prox(centre, v, rho)) for centre in (1, 5)
    ]
    results = await asyncio.gather(
        *(p2padmm.run_agent(study.path, name, data=each) for name, each in zip("ab", objectives, strict=True))
    )
    assert [result.coefficients for result in results] == [pytest.approx({"x1": 3})] * 2


async def test_a_cancelled_agent_frees_its_port_and_state(tmp_path):
    study = make_study(tmp_path, list("ab"))
    waiting = asyncio.ensure_future(p2padmm.run_agent(study.path, "a"))
    await asyncio.to_thread(until, (tmp_path / ".p2padmm-state" / "a" / "state.json").exists)
    waiting.cancel()
    with pytest.raises(asyncio.CancelledError):
        await waiting
    assert not (tmp_path / ".p2padmm-state").exists()
    results = await asyncio.gather(*(p2padmm.run_agent(study.path, name) for name in "ab"))
    study.assert_pooled([result.to_dict() for result in results])
