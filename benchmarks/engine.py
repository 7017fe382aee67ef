"""The vectorised engine's speed: against tvopt on a ring of 200, and per edge as graphs grow.

    python benchmarks/engine.py [--tvopt PYTHON]

Without --tvopt, tvopt is installed into benchmarks/.peers/tvopt. Both run Algorithm 1 on the same problem,
and their iterates are compared. Times are CPU seconds on one thread, the median of three.
"""

import argparse
import json
import os
import statistics
import subprocess
import time
from pathlib import Path

import numpy as np
from harness import peer
from threadpoolctl import threadpool_limits

from p2padmm.graphs.spec import generate
from p2padmm.models.synthetic import synthetic_problem
from p2padmm.simulator.engine import AdmmEngine

PENALTY = 1.0
PEER_ROUNDS = 100

# tvopt's relaxed ADMM is Algorithm 1 at a relaxation of ½ and a penalty of 2c.
PEER = """
import json, sys, time
import numpy as np
from tvopt import costs, distributed_solvers, networks

job = json.load(sys.stdin)
pairs = zip(np.array(job["hessians"]), np.array(job["linear"]))
problem = {
    "f": costs.SeparableCost([costs.Quadratic(h, -b[:, None]) for h, b in pairs]),
    "network": networks.Network(networks.circle_graph(len(job["linear"]))),
}
seconds = []
for _ in range(3):
    start = time.process_time()
    x, _ = distributed_solvers.admm(problem, 2 * job["penalty"], 0.5, num_iter=job["rounds"])
    seconds.append((time.process_time() - start) / job["rounds"])
json.dump({"seconds": sorted(seconds)[1], "x": x[:, 0].T.tolist()}, sys.stdout)
"""


def seconds_per_round(engine: AdmmEngine, rounds: int) -> float:
    times = []
    for _ in range(3):
        start = time.process_time()
        for _ in range(rounds):
            engine.step()
        times.append((time.process_time() - start) / rounds)
    return statistics.median(times)


def against_tvopt(python: Path | str) -> None:
    problem = synthetic_problem(200, kappa_f=10)
    job = {
        "hessians": problem.hessians.tolist(),
        "linear": problem.linear.tolist(),
        "penalty": PENALTY,
        "rounds": PEER_ROUNDS,
    }
    one_thread = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    timed = json.loads(
        subprocess.check_output([python, "-c", PEER], input=json.dumps(job), text=True, env=one_thread)
    )
    engine = AdmmEngine(generate("ring", 200), problem.hessians, problem.linear, PENALTY)
    x = [engine.step() for _ in range(PEER_ROUNDS)][-1]
    ours, theirs = seconds_per_round(engine, 10_000), timed["seconds"]
    print(f"ring of 200: {1 / ours:,.0f} rounds/s; tvopt {1 / theirs:,.0f}; ratio {theirs / ours:,.0f}")
    print(
        f"largest difference between their iterates at round {PEER_ROUNDS}: {np.abs(x - timed['x']).max():.1e}"
    )


def scaling() -> None:
    print(f"\n{'topology':<10}{'agents':>9}{'edges':>11}{'ms/round':>10}{'ns/edge':>9}")
    for name, degree in (("ring", None), ("random", 6), ("random", 20)):
        for agents in (1_000, 10_000, 100_000):
            edges = generate(f"random:{degree / (agents - 1)}" if degree else name, agents)
            problem = synthetic_problem(agents, kappa_f=10)
            ms = 1e3 * seconds_per_round(
                AdmmEngine(edges, problem.hessians, problem.linear, PENALTY), 3_000_000 // agents
            )
            print(f"{name:<10}{agents:>9,}{edges.count:>11,}{ms:>10.3f}{1e6 * ms / edges.count:>9.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--tvopt", metavar="PYTHON", help="a Python that has tvopt installed")
    with threadpool_limits(1):
        if python := parser.parse_args().tvopt or peer("tvopt"):
            against_tvopt(python)
        scaling()


if __name__ == "__main__":
    main()
