"""`Network`: one solve after another on this machine."""

import contextlib
import gc
import multiprocessing
import os
import queue
import signal
import threading

import cvxpy as cp
import numpy as np
import psutil
import pytest

import p2padmm
from p2padmm.launcher.line import ProcessLine
from p2padmm.launcher.pool import Pool
from tests.agents import until
from tests.control.rooms import EXAMPLE, Building
from tests.support import ROOT

BOTH = [False, pytest.param(True, marks=pytest.mark.slow)]


def closed_loop(building, control, steps):
    temperatures, cost = EXAMPLE["FIRST_TEMPERATURES"], 0.0
    for draught in np.random.default_rng(1).normal(0, 0.3, (steps, len(temperatures))):
        building.measure(temperatures)
        heats = control()[:, 0]
        temperatures = EXAMPLE["warmed"](temperatures, heats) + draught
        cost += np.sum((temperatures - EXAMPLE["WANTED"]) ** 2) + EXAMPLE["FUEL"] * heats.sum()
    return cost


@pytest.mark.slow
def test_ten_rounds_a_step_control_the_rooms_nearly_as_one_controller_does():
    building, results = Building(EXAMPLE["FIRST_TEMPERATURES"]), []
    with p2padmm.Network(building.sites, topology="line") as network:

        def control():
            results.append(network.solve(rounds=10, shift=1))
            return building.heats(results[-1])

        assert closed_loop(building, control, 15) < 1.001 * closed_loop(building, building.pooled, 15)
    assert {(each.status, each.rounds, each.exchanges, each.exit_code) for each in results[1:]} == {
        ("budget", 10, 10, 0)
    }
    assert 0 < results[-1].residual < results[0].residual and results[-1].bytes_sent > 0


@pytest.mark.parametrize("processes", BOTH)
@pytest.mark.parametrize("masked", BOTH)
def test_each_checked_solve_is_the_pooled_plan_and_compiles_nothing(monkeypatch, processes, masked):
    building = Building()
    with p2padmm.Network(building.sites, topology="line", processes=processes, masked=masked) as network:
        building.assert_pooled(first := network.solve())
        for temperatures in ([14.0, 19.0, 11.0], [16.0, 19.5, 14.0]):
            building.measure(temperatures)
            with monkeypatch.context() as patch:
                patch.setattr("cvxpy.reductions.chain.Chain.apply", None)
                assert network.solve(rounds=3, shift=1).rounds == 3
                result = network.solve()
            building.assert_pooled(result)
            assert result.warnings == []
        assert network.solve().exchanges < first.exchanges


def quadratic(centre, **keywords):
    return p2padmm.Objective(
        len(centre),
        value=lambda x: (x - centre) @ (x - centre),
        gradient=lambda x: 2 * (x - centre),
        **keywords,
    )


def by_prox(centre, **keywords):
    return p2padmm.Objective(len(centre), prox=lambda v, rho: (2 * centre + rho * v) / (2 + rho), **keywords)


CENTRES = np.random.default_rng(0).normal(size=(4, 5))


@pytest.mark.parametrize("kind", [quadratic, by_prox])
def test_two_budgets_of_algorithm_1_are_one_of_both_their_rounds(kind):
    def after(*budgets):
        with p2padmm.Network(list(map(kind, CENTRES)), topology="line", penalty=0.7) as network:
            return [network.solve(rounds=rounds) for rounds in budgets][-1]

    assert after(3, 4).coefficients == pytest.approx(after(7).coefficients, abs=1e-12)
    assert after(3, 4).residual == pytest.approx(after(7).residual)


@pytest.mark.parametrize("options", [{}, {"penalty": 0.7}])
@pytest.mark.parametrize("kind", [quadratic, by_prox])
def test_a_shifted_optimum_of_shifted_data_stays_where_it_is(kind, options):
    later = CENTRES[:, [2, 3, 4, 4, 4]]
    with p2padmm.Network(
        dict(zip("abcd", map(kind, CENTRES), strict=True)), topology="line", **options
    ) as network:
        assert network.solve().status == "converged"
        rounds = (
            6 if kind is quadratic and not options else 1
        )  # A sweep of the tree, which keeps no multipliers.
        result = network.solve(rounds=rounds, shift=2, data=dict(zip("abcd", map(kind, later), strict=True)))
    np.testing.assert_allclose(list(result.coefficients.values()), later.mean(axis=0), atol=1e-6)


def test_a_site_that_only_relays_a_vector_shifts_it_too_and_prices_with_it():
    wanted = [cp.Parameter(4, value=np.array([1.0, 2, 3, 4]) * k) for k in (1, 3)]

    def end(target):
        x, bought = cp.Variable(4), cp.Variable(4, name="bought")
        problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target) + cp.sum_squares(bought)))
        return p2padmm.from_cvxpy(problem, shared={"x": x}, balance={"power": bought - target})

    other = cp.Variable()
    relay = p2padmm.from_cvxpy(cp.Problem(cp.Minimize(cp.square(other - 1))), shared={"other": other})
    with p2padmm.Network({"a": end(wanted[0]), "b": relay, "c": end(wanted[1])}, topology="line") as network:
        before = network.solve()
        for each in wanted:
            each.value = each.value[[1, 2, 3, 3]]
        after = network.solve(rounds=1, shift=1)
    assert after.residual < 1e-6
    for name, found in (("x", "coefficients"), ("power", "prices")):
        old, new = ([getattr(each, found)[f"{name}[{j}]"] for j in range(4)] for each in (before, after))
        assert new == pytest.approx([*old[1:], old[-1]], abs=1e-6)


def bounded(low, high, target):
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.square(x - target)), [x >= low, x <= high])
    return p2padmm.from_cvxpy(problem, shared={"x": x})


@pytest.mark.parametrize("processes", BOTH)
@pytest.mark.parametrize("impossible", [pytest.param(7.0, marks=pytest.mark.slow), 11.0])
def test_an_infeasible_step_does_not_poison_the_next(impossible, processes):
    low = cp.Parameter(value=0.0)
    sites = [bounded(low, 10, 1), bounded(-5, 5, 2), bounded(-5, 5, 6)]
    with p2padmm.Network(sites, topology="line", processes=processes) as network:
        first = network.solve()
        low.value = impossible
        assert network.solve().status == "no_optimum"
        low.value = 4.0
        result = network.solve()
    assert (result.status, result.coefficients["x"]) == ("converged", pytest.approx(4))
    assert result.rounds <= first.rounds + 10


def test_parameters_in_the_matrices_and_outside_dpp_are_read_too():
    slope, x = cp.Parameter(value=1.0), cp.Variable()
    costs = cp.square(slope * x - 4), cp.square(x - slope * slope)
    sites = [p2padmm.from_cvxpy(cp.Problem(cp.Minimize(cost)), shared={"x": x}) for cost in costs]
    with p2padmm.Network(sites) as network:
        for slope.value in (1.0, 2.0, -0.5):
            s = slope.value
            assert network.solve().coefficients["x"] == pytest.approx((4 * s + s * s) / (s * s + 1), abs=1e-6)
        slope.value = None
        assert "no value" in network.solve().message


def test_new_data_may_have_other_variables():
    with p2padmm.Network({"a": bounded(0, 9, 1), "b": bounded(0, 9, 3), "c": bounded(0, 9, 8)}) as network:
        assert network.solve().coefficients == pytest.approx({"x": 4})
        y = cp.Variable()
        other = p2padmm.from_cvxpy(
            cp.Problem(cp.Minimize(cp.square(y - 8)), [y >= 0, y <= 9]), shared={"y": y}
        )
        assert network.solve(data={"c": other}).coefficients == pytest.approx({"x": 2, "y": 8})


@pytest.mark.parametrize(
    "options", [{}, {"masked": True}, {"method": "newton"}, {"penalty": 30.0}, {"l1": 1e-9}]
)
def test_sensors_refit_as_rows_arrive(options):
    draw = np.random.default_rng(0)
    x = draw.normal(size=(3, 60, 2))
    y = x @ [2, -1] + draw.normal(size=(3, 60))

    def tables(rows):
        return {name: (x[k, :rows], y[k, :rows]) for k, name in enumerate("abc")}

    with p2padmm.Network(tables(20), **options) as network:
        for rows in (20, 40, 60):
            assert network.solve(rounds=2, data=tables(rows)).status == "budget"
            result = network.solve()
            design = np.c_[np.ones(3 * rows), x[:, :rows].reshape(-1, 2)]
            expected = np.linalg.lstsq(design, y[:, :rows].ravel())[0]
            assert (result.status, result.rows) == ("converged", 3 * rows)
            np.testing.assert_allclose(list(result.coefficients.values()), expected, atol=1e-6)
        assert "table" in network.solve(shift=1).message


@pytest.mark.parametrize(
    ("call", "words"),
    [
        ({"rounds": 0}, "1 or more"),
        ({"rounds": 2.5}, "whole number"),
        ({"shift": -1}, "0 or more"),
        ({"seconds": 0}, "above 0"),
        ({"seconds": float("nan")}, "above 0"),
        ({"data": {"nobody": None}}, "no site"),
        ({"data": [1]}, "must map sites"),
    ],
)
def test_a_bad_call_is_a_result_and_changes_nothing(call, words):
    with p2padmm.Network(list(map(quadratic, CENTRES))) as network:
        result = network.solve(**call)
        assert (result.status, words in result.message) == ("bad_input", True)
        assert network.solve().status == "converged"
    assert "closed" in network.solve().message


def test_rounds_are_not_passed_over_in_silence():
    with p2padmm.Network([{"x": row} for row in CENTRES], describe="x") as network:
        assert "rounds= has no effect" in network.solve(rounds=2).warnings[-1]


def test_a_method_may_end_its_rounds_before_it_calls_a_cvxpy_sites_prox():
    def site(centre):
        x, own = cp.Variable(), cp.Variable(name="own")
        problem = cp.Problem(cp.Minimize((x - centre) ** 2 + (own - x) ** 2))
        return p2padmm.from_cvxpy(problem, shared={"x": x})

    def proximal(site):
        x = site.start
        while True:
            yield x, x
            x = site.prox(x, 2.0)

    with p2padmm.Network({"a": site(2), "b": site(4)}, method=proximal) as network:
        first, second = network.solve(rounds=1), network.solve(rounds=2)
    assert (first.status, first.coefficients, first.local) == ("budget", {"x": 0.0}, {})
    assert second.local == {"a": {"own": pytest.approx(1)}, "b": {"own": pytest.approx(2)}}


def test_a_deadline_may_be_further_off_than_a_thread_can_wait():
    with p2padmm.Network(Building().sites, topology="line") as network:
        assert network.solve(rounds=2, seconds=1e300).rounds == 2


@pytest.mark.slow
def test_a_process_that_dies_just_before_it_is_ready_is_started_again(monkeypatch):
    hear, cut_off = Pool._hear, []

    def hang_up_on_the_first_to_be_ready(pool, member, kind, value):
        if kind == "solved" and not cut_off:
            cut_off.append(member)
            pool._connections.pop(member).close()  # Its process then exits.
        else:
            hear(pool, member, kind, value)

    monkeypatch.setattr(Pool, "_hear", hang_up_on_the_first_to_be_ready)
    with p2padmm.Network(Building().sites, topology="line", processes=True) as network:
        assert cut_off and network.solve().status == "converged"


def freezing_within_a_message(centre, flag):
    """Once `flag` exists, its process sends the start of a long message to the launcher, and freezes."""

    def prox(v, rho):
        if flag.exists():
            (pipe,) = (each for each in gc.get_objects() if type(each).__name__ == "_Pipe")
            os.write(pipe._connection.fileno(), (10**6).to_bytes(4, "big") + b"half")
            flag.unlink()
            os.kill(os.getpid(), signal.SIGSTOP)
        return (2 * centre + rho * v) / (2 + rho)

    return p2padmm.Objective(5, prox=prox)


@pytest.mark.slow
def test_a_deadline_holds_while_a_process_is_frozen_within_a_message(tmp_path):
    flag = tmp_path / "freeze"
    sites = {
        "a": by_prox(CENTRES[0]),
        "b": by_prox(CENTRES[1]),
        "c": freezing_within_a_message(CENTRES[2], flag),
    }
    with p2padmm.Network(sites, topology="line", processes=True) as network:
        assert network.solve().status == "converged"
        flag.touch()
        result = network.solve(seconds=2)
    assert (result.status, "c" in result.missing_agents, flag.exists()) == ("budget", True, False)


@pytest.mark.slow
def test_all_that_die_between_solves_are_back_for_the_next():
    with p2padmm.Network(list(map(by_prox, CENTRES)), processes=True) as network:
        assert network.solve().status == "converged"
        fork_server = network._sites._fork_server
        for process in psutil.Process(fork_server.process.pid).children()[:2]:
            process.kill()
        until(lambda: fork_server.events.qsize() >= 4, 30)  # Each has a closed pipe and an exit.
        result = network.solve()
    assert (result.status, result.missing_agents) == ("converged", [])


def test_long_and_short_messages_to_a_process_that_is_not_reading_arrive_whole_and_in_order():
    near, far = multiprocessing.Pipe()
    messages = [bytes(2**21), "died", bytes(2**20), "ports"]
    with far, contextlib.closing(ProcessLine(0, near, queue.SimpleQueue())) as line:
        for message in messages:
            line.send(message)
        assert [far.recv() for _ in messages] == messages


def test_a_deadline_holds_while_a_sites_own_code_hangs():
    free = threading.Event()
    free.set()
    hanging = p2padmm.Objective(5, prox=lambda v, rho: free.wait() and (2 * CENTRES[2] + rho * v) / (2 + rho))
    sites = {"a": by_prox(CENTRES[0]), "b": by_prox(CENTRES[1]), "c": hanging}
    with p2padmm.Network(sites, topology="line") as network:
        first = network.solve()
        free.clear()
        for _ in range(2):
            result = network.solve(seconds=0.2)
            assert (result.status, result.missing_agents) == ("budget", ["c"])
            assert result.coefficients == pytest.approx(first.coefficients, abs=1e-6)
        free.set()
        assert network.solve().coefficients == pytest.approx(first.coefficients, abs=1e-7)


def test_nothing_is_left_of_old_solves():
    with p2padmm.Network(list(map(by_prox, CENTRES))) as network:

        def objects(solves):
            for _ in range(solves):
                network.solve(rounds=1, shift=1)
            gc.collect()
            return len(gc.get_objects())

        assert objects(5) + 20 > objects(60)


@pytest.mark.slow
def test_processes_that_freeze_or_die_are_named_and_come_back():
    draw, building = np.random.default_rng(0), Building([12.0, 21.0, 8.0, 16.0])
    with p2padmm.Network(building.sites, topology="line", processes=True) as network:
        building.assert_pooled(network.solve())
        server = psutil.Process(network._sites._fork_server.process.pid)
        for fault in (signal.SIGSTOP, signal.SIGKILL) * 2:
            building.measure(draw.uniform(8, 22, 4))
            victim = draw.choice([each.pid for each in server.children()])
            os.kill(victim, fault)
            result = network.solve(rounds=10, shift=1, seconds=1.5)
            assert (result.status, len(result.local)) == ("budget", 4)
            if fault == signal.SIGSTOP:
                assert len(result.missing_agents) == 1
                os.kill(victim, signal.SIGCONT)
            building.measure(draw.uniform(8, 22, 4))
            building.assert_pooled(network.solve())


@pytest.mark.slow
def test_the_tutorial_and_the_example_run():
    names = {}
    exec((ROOT / "docs" / "control.md").read_text().split("```python\n")[1].split("```")[0], names)
    assert names["result"].status == "converged"
    assert EXAMPLE["control_all"](8) == pytest.approx([EXAMPLE["WANTED"]] * 6, abs=0.1)
