"""`p2padmm run`, with real processes and sockets."""

import contextlib
import json
import os
import signal
import subprocess
import sys

import networkx as nx
import numpy as np
import psutil
import pytest

import p2padmm
from p2padmm.models.synthetic import synthetic_problem
from tests.agents import timeless, until
from tests.deployment.study import make_study
from tests.references import HEART, algorithm_1, distance, flags, least_squares, vector
from tests.support import ROOT, cli, cli_json, public

ENDLESS = ["--penalty", 1e9, "--max-rounds", 10**7, "--agents", 4]


def family(command):
    """The launcher's descendants once rounds are under way: the fork server, the observer, then the agents."""
    command.says("round ")
    return sorted(
        psutil.Process(command.process.pid).children(recursive=True),
        key=lambda each: (each.create_time(), each.pid),
    )


def alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def test_the_four_hospitals_give_the_pooled_table(tmp_path):
    files = sorted(public("heart").glob("processed.*.data"))
    done = cli("run", *files, *flags(HEART), "--out", tmp_path)
    result = json.loads((tmp_path / "result.json").read_text())
    # By statsmodels, on the pooled rows.
    assert result["coefficients"]["cp=4"] == pytest.approx(1.061108418, rel=1e-9)
    assert result["standard_errors"]["chol"] == pytest.approx(0.0009526456207, rel=1e-8)
    assert result["deviance"] == pytest.approx(691.2401348, rel=1e-9)
    assert all(
        words in done.stdout
        for words in ("-1.136966589", "odds ratio", "ρ̄_k", "processed.va: 137 rows used, 63 dropped")
    )
    assert timeless(result) == timeless(p2padmm.simulate(files, **HEART))
    assert len((tmp_path / "trace.csv").read_text().splitlines()) == 1 + result["rounds"]


@pytest.mark.slow
def test_white_wine_over_abilene():
    path = public("wine/winequality-white.csv")
    result = cli_json("run", path, "--target", "quality", "--topology", public("graphs/Abilene.graphml"))
    table = np.loadtxt(path, delimiter=";", skiprows=1)
    assert (result["status"], result["agents"]) == ("converged", 11)
    assert distance(vector(result), least_squares(table[:, :-1], table[:, -1])) < 1e-10


def test_algorithm_1_over_sockets_equals_numpy_and_the_simulator():
    graph, problem = nx.lollipop_graph(3, 2), synthetic_problem(5, 3, "gaussian")
    options = {"topology": graph, "kappa_f": "gaussian", "penalty": 0.9}
    result, simulated = p2padmm.run(**options), p2padmm.simulate(**options)
    assert timeless(result) == timeless(simulated)
    gaps = (
        algorithm_1(nx.to_numpy_array(graph), problem.matrices, problem.targets, 0.9, result.rounds)
        - problem.optimum
    )
    expected = np.linalg.norm(gaps, axis=(1, 2)) / np.linalg.norm(problem.optimum) / np.sqrt(5)
    for trace in (result.trace, simulated.trace):
        np.testing.assert_allclose(trace.relative_error, expected, atol=1e-13)


@pytest.mark.parametrize(
    "options", [{"agents": 1}, {"agents": 2, "insecure": True}, {"method": "dgd", "max_rounds": 50}]
)
def test_run_and_simulate_agree(options):
    assert timeless(p2padmm.run(**options)) == timeless(p2padmm.simulate(**options))


@pytest.mark.slow
def test_two_hundred_processes():
    result = cli_json("run", "--agents", 200, "--topology", "random:0.04")
    assert distance(vector(result), synthetic_problem(200).optimum) < 1e-12


def test_a_script_needs_no_main_guard_and_each_file_is_opened_by_one_process(tmp_path):
    make_study(tmp_path, list("abc"), keys=False)
    (tmp_path / "sitecustomize.py").write_text(
        "import os, sys\n"
        "sys.addaudithook(lambda event, args: event == 'open' and str(args[0]).endswith('.csv')"
        " and os.write(2, f'opened {args[0]} {os.getpid()}\\n'.encode()))\n"
    )
    script = (
        "import glob, os, p2padmm\nprint(p2padmm.run(glob.glob('data/*'), target='y').status, os.getpid())"
    )
    (tmp_path / "script.py").write_text(script)
    done = subprocess.run(
        [sys.executable, "script.py"],
        cwd=tmp_path,
        env={"PYTHONPATH": "."},
        capture_output=True,
        text=True,
        timeout=90,
    )
    status, launcher = done.stdout.split()
    opened = {tuple(line.split()[1:]) for line in done.stderr.splitlines()}
    assert status == "converged"
    assert (
        len(opened) == len({path for path, _ in opened}) == len({pid for _, pid in opened} - {launcher}) == 3
    )


@pytest.mark.slow
def test_rehearsed_faults_change_no_bit():
    job = ["--agents", 5, "--penalty", "theory", "--timeout", 8]
    faults = [
        "--kill",
        "1@9:0.2",
        "--kill",
        "2@9:0",
        "--kill",
        "1@30:0",
        "--pause",
        "4@40:0.3",
        "--cut",
        "0@50:0.3",
        "--latency",
        1,
    ]
    assert timeless(cli_json("run", *job, *faults)) == timeless(cli_json("simulate", *job))


@pytest.mark.slow
def test_survivors_finish_on_their_own_data(tmp_path):
    result = cli_json("run", "--agents", 6, "--kill", "2@3", "--on-loss", "continue", "--out", tmp_path)
    problem, kept = synthetic_problem(6), [0, 1, 3, 4, 5]
    expected = np.linalg.lstsq(problem.matrices[kept].reshape(-1, 3), problem.targets[kept].ravel())[0]
    assert (result["status"], result["missing_agents"], result["agents"]) == ("partial", ["2"], 5)
    assert distance(vector(result), expected) < 1e-12
    assert len((tmp_path / "trace.csv").read_text().splitlines()) == 1 + result["rounds"]


@pytest.mark.parametrize("fault", ["--pause", "--cut"])
@pytest.mark.slow
def test_an_agent_that_never_answers_again_is_named(fault):
    result = cli_json("run", *ENDLESS, "--timeout", 2, fault, "3@5")
    assert (result["status"], result["missing_agents"]) == ("peer_lost", ["3"])


@pytest.mark.slow
def test_a_timeout_too_short_to_meet_in_still_ends():
    result = cli_json("run", "--timeout", 0.01, "--penalty", "theory", timeout=90)
    assert result["status"] in ("peer_lost", "converged")
    assert "died" not in result["message"]


@pytest.mark.slow
def test_a_killed_observer_changes_nothing_but_the_trace(start):
    job = ["--agents", 3, "--penalty", 1e4, "--max-rounds", 2000]
    command = start("run", *job, "--latency", 1)
    family(command)[1].kill()
    assert timeless(command.result()) == timeless(cli_json("simulate", *job))
    assert "The observer died" in command.said


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["ctrl-c", "launcher killed", "agent killed", "fork server killed"])
def test_no_process_is_left_behind(start, ending):
    command = start("run", *ENDLESS)
    processes = family(command)
    if ending == "ctrl-c":
        command.process.send_signal(signal.SIGINT)
        assert command.result()["exit"] == 130
    elif ending == "launcher killed":
        command.kill()
    else:
        processes[-1 if ending == "agent killed" else 0].kill()
        assert command.result()["exit"] == 4
        assert ending != "agent killed" or "Agent 3 died" in command.result()["message"]
    until(lambda: not any(map(alive, processes)))


@pytest.mark.parametrize(
    "broken",
    ["network.member.Member.update", "network.driver.Driver.program", "launcher.tasks.Tasks.modules"],
)
@pytest.mark.slow
def test_a_bug_outside_the_program_is_named_and_hangs_nothing(tmp_path, broken):
    module, owner, method = broken.rsplit(".", 2)
    (tmp_path / "sitecustomize.py").write_text(
        f"from p2padmm.{module} import {owner} as owner\n"
        f"usual = owner.{method}\n"
        f"owner.{method} = lambda self, *rest: 1 / 0 if {method != 'update'} or rest[1].address else usual(self, *rest)\n"
    )
    done = subprocess.run(
        [sys.executable, "-m", "p2padmm", "run", "--agents", "3", "--json"],
        env={**os.environ, "PYTHONPATH": f"{tmp_path}{os.pathsep}{ROOT}", "P2PADMM_DEBUG": ""},
        capture_output=True,
        text=True,
        timeout=60,
    )
    result = json.loads(done.stdout)
    assert (done.returncode, result["internal_error"], "Traceback" in done.stderr) == (2, True, False)
    assert "internal error, ZeroDivisionError" in result["message"]
