"""Rounds and exchanges to `converged` on CVXPY problems, with Newton's polish and by the trial alone.

    small     control steps, quadratic and linear programs, prices and cones, at a tolerance of 1e-6 (1e-4 for control)
    public    the IEEE grids in areas, and the Maros–Meszaros programs cut four ways, at the default tolerance

A polish's passes are exchanges and not rounds, so the exchanges are the fair measure of it. The trial is cut at
1,000 rounds.
"""

import runpy
import statistics
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import cvxpy as cp
import numpy as np
import scipy.io

import p2padmm
from p2padmm.session.steps import Steps
from p2padmm.solvers.prox.iteration import Iteration
from p2padmm.solvers.prox.polish import Polish

EXAMPLES = Path(__file__).parents[1] / "docs" / "examples"
DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
# Each site's cost and constraints, from the shared variable and its own rows and target.
CONES: dict[str, Callable[..., Any]] = {
    "linear": lambda x, a, b: (a[0] @ x, [a @ x <= 1 + np.abs(b)]),
    "quadratic": lambda x, a, b: (cp.sum_squares(a @ x - 3 * b), [a[:4] @ x <= 1]),
    "deviations": lambda x, a, b: (cp.norm1(a @ x - b), []),
    "ball": lambda x, a, b: (cp.norm(a @ x - b), [cp.norm(x - 1) <= 1]),
    "logistic": lambda x, a, b: (cp.sum(cp.logistic(cp.multiply(-np.sign(b), a @ x))), [cp.abs(x) <= 3]),
}


def zones(seed: int, count: int = 6, horizon: int = 12) -> list[p2padmm.Objective]:
    """Heated zones in a line, each with a copy of its neighbours' plans."""
    sites = []
    for zone, now in enumerate(np.random.default_rng(seed).uniform(8, 22, count)):
        heat, own = cp.Variable(horizon, nonneg=True), cp.Variable(horizon + 1)
        copies = {
            f"zone {other}": cp.Variable(horizon) for other in (zone - 1, zone + 1) if 0 <= other < count
        }
        later = (
            own[:-1] + 0.1 * (5 - own[:-1]) + 0.15 * sum(other - own[:-1] for other in copies.values()) + heat
        )
        cost = cp.sum_squares(own[1:] - 20) + 0.5 * cp.sum(heat)
        problem = cp.Problem(cp.Minimize(cost), [own[0] == now, own[1:] == later, heat <= 4])
        sites.append(p2padmm.from_cvxpy(problem, shared={f"zone {zone}": own[:-1]} | copies))
    return sites


def on_a_cone(kind: str, seed: int) -> list[p2padmm.Objective]:
    draw, x = np.random.default_rng(seed), cp.Variable(5)
    parts = [CONES[kind](x, a, a.sum(axis=1) + draw.normal(size=10)) for a in draw.normal(size=(6, 10, 5))]
    return [p2padmm.from_cvxpy(cp.Problem(cp.Minimize(cost), some), shared={"x": x}) for cost, some in parts]


def program_in_parts(path: Path, count: int) -> list[cp.Problem]:
    """Problems in one variable, each with a part of the cost and of the rows, and all the bounds, which come last."""
    data = scipy.io.loadmat(path)
    rows, (low, high) = data["A"].astype(float).tocsr(), (data[end].ravel().astype(float) for end in "lu")
    x, own = cp.Variable(rows.shape[1]), rows.shape[0] - rows.shape[1]
    cost = cp.quad_form(x, cp.psd_wrap(data["P"].astype(float))) / 2 + data["q"].ravel().astype(float) @ x
    problems = []
    for part in np.array_split(np.arange(own), count):
        held = np.r_[part, own : rows.shape[0]]
        equal, others = held[low[held] == high[held]], held[low[held] < high[held]]
        above, below = others[low[others] > -1e19], others[high[others] < 1e19]
        constraints = [
            rows[equal] @ x == low[equal],
            rows[above] @ x >= low[above],
            rows[below] @ x <= high[below],
        ]
        problems.append(cp.Problem(cp.Minimize(cost / count), [each for each in constraints if each.size]))
    return problems


def sharing_all(problems: list[cp.Problem]) -> list[p2padmm.Objective]:
    return [p2padmm.from_cvxpy(each, shared={"x": each.variables()[0]}) for each in problems]


def traced(sites: list[p2padmm.Objective], **options: Any) -> tuple[p2padmm.Result, Any]:
    """The result, and all sites' variables, prices included, after each round."""
    iterates, plain = defaultdict(list), Iteration.round

    def noted(iteration: Iteration, relaxation: float) -> Steps[None]:
        yield from plain(iteration, relaxation)
        iterates[id(iteration)].append(iteration.last.x)

    with mock.patch.object(Iteration, "round", noted):
        result = p2padmm.simulate(sites, **options)
    by_site = sorted(iterates.values(), key=lambda rounds: rounds[0].tobytes())
    return result, np.hstack(by_site)


def compare(sites: list[p2padmm.Objective], **options: Any) -> list[int]:
    """ADMM's own rounds to the true tolerance; rounds and exchanges to `converged` by the trial, and by the polish."""
    polished, rounds = traced(sites, **options)
    with mock.patch.object(Polish, "check", lambda _: (yield from ())):
        alone, iterates = traced(sites, max_rounds=1_000, **options)
    assert polished.status == "converged"
    errors = np.linalg.norm(iterates - rounds[-1], axis=1) / np.linalg.norm(rounds[-1])
    reached = int(np.append(errors <= options["tolerance"], True).argmax()) + 1
    return [reached, alone.rounds, alone.exchanges, polished.rounds, polished.exchanges]


def main() -> None:
    from harness import parser_for, table, verdict

    options = parser_for(__doc__, ["small", "public"]).parse_args()
    if "small" in options.only:
        vehicle = runpy.run_path(str(EXAMPLES / "charging.py"))["make"]
        found = {"control step": [compare(zones(seed), topology="line", tolerance=1e-4) for seed in range(3)]}
        fleets = ([vehicle(f"{seed} {k}", None) for k in range(6)] for seed in range(3))
        found["charging"] = [compare(fleet, tolerance=1e-6) for fleet in fleets]
        found |= {
            kind: [compare(on_a_cone(kind, seed), tolerance=1e-6) for seed in range(3)] for kind in CONES
        }
        found["all"] = every = [case for cases in found.values() for case in cases]
        table(
            ("medians", "ADMM to the tolerance", "trial: rounds", "exchanges", "polish: rounds", "exchanges"),
            *((name, *(int(each) for each in np.median(cases, axis=0))) for name, cases in found.items()),
        )
        most = max(case[4] for case in found["control step"])
        print(f"\nA control step takes at most {most} exchanges, target 120: {verdict(most <= 120)}")
        excess = statistics.median(case[3] - 1.5 * case[0] - 20 for case in every)
        print(f"Median rounds within 1.5 times those to the tolerance, plus 20: {verdict(excess <= 0)}")
    if "public" in options.only:
        flow, runs = runpy.run_path(str(EXAMPLES / "power_flow.py")), {}
        for buses, areas in ((30, 3), (118, 3), (118, 6), *((300, areas) for areas in range(3, 9))):
            grid = flow["read_matpower"](DATA / "ieee" / f"pglib_opf_case{buses}_ieee.m")
            sites, links = flow["network"](grid, areas)
            runs[f"{buses} buses, {areas} areas"] = p2padmm.simulate(sites, topology=links)
        for path in sorted((DATA / "qp").glob("*.mat")):
            runs[path.stem] = p2padmm.simulate(sharing_all(program_in_parts(path, 4)))
        table(
            ("", "status", "rounds", "exchanges", "objective"),
            *(
                (name, run.status, run.rounds, run.exchanges, f"{run.objective:.10g}")
                for name, run in runs.items()
            ),
        )


if __name__ == "__main__":
    main()
