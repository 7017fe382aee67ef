"""Rounds per second and time to round 1, for least squares on a ring of 8 with x in R³.

    python benchmarks/speed.py [--only PART...] [--rounds K] [--repeats N]

p2padmm always runs, as users run it: encrypted, recoverable and observed. The parts are what it is set against:

    pyzmq        Algorithm 1 as a bare blocking loop over TCP
    batch        that loop under Linux's SCHED_BATCH, which the launcher gives its agents
    mpi4py       the same over MPI's TCP transport
    disropt      DISROPT's ADMM over that transport; it has three exchanges to a round
    unprotected  p2padmm with neither encryption nor a recovery log
    released     p2padmm's last release, taken from this checkout's history
    imports      a Python that only imports numpy, zmq, networkx and pyarrow.csv

With `released`, the start of one `p2padmm agent` on a small CSV file is timed too.
Every answer is checked against numpy's. The cases take turns; a ratio is the median of each turn's own.
"""

import functools
import io
import json
import os
import shutil
import socket
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from harness import (
    HERE,
    ONE_THREAD,
    Run,
    against,
    checked,
    command,
    for_rounds,
    in_turns,
    paper_optimum,
    parser_for,
    peer,
    product,
    slow_penalty,
    spread,
    table,
    warm_up,
)

from p2padmm.models.synthetic import synthetic_problem

AGENTS = 8
PARTS = ("pyzmq", "batch", "mpi4py", "disropt", "unprotected", "released", "imports")
RELEASE = "8598304"
# DISROPT is given a penalty that suits it, so that it has the answer after few of its slow rounds.
DISROPT_ROUNDS, DISROPT_PENALTY = 80, 1.0
MPIRUN = (
    *("mpirun", "--oversubscribe", "--bind-to", "none", "-np", AGENTS),
    *("--mca", "oob_tcp_if_include", "lo", "--mca", "btl_tcp_if_include", "lo", "--mca", "btl", "tcp,self"),
    *("--mca", "pml", "ob1"),
    *(["--allow-run-as-root"] if os.geteuid() == 0 else []),
)
# The least ratio to reach, and the one to aim for.
RATE_TARGETS = {"disropt": (30, 50), "pyzmq": (0.5, 0.75), "unprotected": (0.8,), "released": (1,)}
STARTUP_TARGETS = {"disropt": (5, 10), "imports": (1 / 3,), "released": (1,)}


def ours(rounds: int, *words: str, env: dict[str, str] | None = None) -> Run:
    run = product("--agents", AGENTS, *for_rounds(rounds), *words, env=env)
    run.result["error"] = checked("p2padmm", run.answer, paper_optimum(AGENTS))
    return run


def unprotected(rounds: int) -> Run:
    with tempfile.TemporaryDirectory() as marks:
        path = os.pathsep.join(filter(None, [str(HERE / "unprotected"), os.environ.get("PYTHONPATH")]))
        run = ours(rounds, "--insecure", env=ONE_THREAD | {"PYTHONPATH": path, "UNPROTECTED_MARKS": marks})
        if len(list(Path(marks).iterdir())) != AGENTS:
            sys.exit("Some agents kept their recovery log. Bring benchmarks/unprotected up to date.")
    return run


@functools.cache
def released_source() -> Path:
    folder = HERE / ".peers" / RELEASE
    if not folder.exists():
        archive = subprocess.run(
            ["git", "archive", RELEASE], cwd=HERE.parent, capture_output=True, check=True
        )
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
    return folder


def released(rounds: int) -> Run:
    return ours(rounds, env={"PYTHONPATH": str(released_source())})


def by_hand(env: dict[str, str]) -> float:
    """Seconds to round 1, for a job with one site."""
    with tempfile.TemporaryDirectory() as folder, socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        job, data = Path(folder, "job.toml"), HERE.parent / "topologies" / "example" / "coast.csv"
        job.write_text(
            'format = 1\n[model]\ntarget = "heating_kwh"\ncategorical = ["kind"]\n[network]\ninsecure = true\n'
            f'[agents.coast]\naddress = "127.0.0.1:{free.getsockname()[1]}"\n'
        )
        free.close()
        return product(job, "coast", "--data", data, "--state", folder, name="agent", env=env).startup


def theirs(launcher: Sequence[object], script: str, rounds: int, penalty: float) -> Run:
    problem = synthetic_problem(AGENTS)
    job = {
        "hessians": problem.hessians.tolist(),
        "linear": problem.linear.tolist(),
        "penalty": penalty,
        "rounds": rounds,
    }
    done = command(*launcher, HERE / "peers" / script, json.dumps(job), env=ONE_THREAD)
    firsts, lasts, answers = zip(*json.loads(done.output.splitlines()[-1]), strict=True)
    result = {"rounds": rounds, "error": checked(script, answers, paper_optimum(AGENTS))}
    return Run(done.launched, max(firsts) - done.launched, max(lasts) - max(firsts), done.seconds, result)


def imports() -> float:
    return command(sys.executable, "-c", "import numpy, zmq, networkx, pyarrow.csv").seconds


def mpi_launcher() -> Sequence[object] | None:
    if not shutil.which("mpirun"):
        print(
            "Skipped: DISROPT and mpi4py need Open MPI. On Debian: apt-get install openmpi-bin libopenmpi-dev"
        )
        return None
    python = peer("disropt")
    return python and (*MPIRUN, python)


def cases_for(parts: list[str], rounds: int) -> dict[str, Callable[[], Any]]:
    penalty = slow_penalty(rounds)
    cases = {
        "p2padmm": functools.partial(ours, rounds),
        "unprotected": functools.partial(unprotected, rounds),
        "released": functools.partial(released, rounds),
        "pyzmq": functools.partial(theirs, [sys.executable], "pyzmq_ring.py", rounds, penalty),
        "imports": imports,
    }
    if shutil.which("chrt"):
        cases["batch"] = functools.partial(
            theirs, ["chrt", "-b", 0, sys.executable], "pyzmq_ring.py", rounds, penalty
        )
    if {"mpi4py", "disropt"} & set(parts) and (mpi := mpi_launcher()):
        cases["mpi4py"] = functools.partial(theirs, mpi, "mpi4py_ring.py", rounds, penalty)
        cases["disropt"] = functools.partial(theirs, mpi, "disropt_ring.py", DISROPT_ROUNDS, DISROPT_PENALTY)
    return {name: case for name, case in cases.items() if name in ("p2padmm", *parts)}


def report(runs: dict[str, list[Any]]) -> None:
    floor = runs.pop("imports", None)
    rates = {name: [run.rate for run in each] for name, each in runs.items()}
    starts = {name: [run.startup for run in each] for name, each in runs.items()}
    rows = [("ring of 8", "rounds", "rounds/s", "range", "s to round 1", "range", "error")]
    for name, each in runs.items():
        rounds, error = each[0].result["rounds"], np.max([run.result["error"] for run in each])
        rows.append(
            (name, f"{rounds:,}", *spread(rates[name], ",.0f"), *spread(starts[name], ".2f"), f"{error:.0e}")
        )
    if floor:
        starts["imports"] = floor
        rows.append(("imports", "", "", "", *spread(floor, ".2f"), ""))
    table(*rows)

    rate, start = rates.pop("p2padmm"), starts.pop("p2padmm")
    table(
        ("p2padmm", "ratio", "range", "at least"),
        *(
            against(f"round rate over {name}", rate, rates[name], *RATE_TARGETS.get(name, ()))
            for name in rates
        ),
        *(
            against(f"sooner to round 1 than {name}", starts[name], start, *STARTUP_TARGETS.get(name, ()))
            for name in ("disropt", "released", "imports")
            if name in starts
        ),
    )


def main() -> None:
    parser = parser_for(__doc__, PARTS)
    parser.add_argument("--rounds", type=int, default=5000, metavar="K", help="200 or more (default: 5000)")
    parser.add_argument("--repeats", type=int, default=11, metavar="N", help="(default: 11)")
    args = parser.parse_args()
    if args.rounds < 200 or args.repeats < 1:
        parser.error("an answer that can be checked takes 200 rounds, and one repeat")
    cases = cases_for(args.only, args.rounds)
    warm_up()
    report(in_turns(cases, args.repeats))
    if "released" in args.only:
        sources = {"p2padmm": {}, "released": {"PYTHONPATH": str(released_source())}}
        starts = in_turns(
            {name: functools.partial(by_hand, env) for name, env in sources.items()}, args.repeats
        )
        table(
            ("one agent, by hand", "", "range", "at least"),
            *((f"{name}: s to round 1", *spread(each, ".2f"), "") for name, each in starts.items()),
            against("sooner than released", starts["released"], starts["p2padmm"], 1),
        )


if __name__ == "__main__":
    main()
