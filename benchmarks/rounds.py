"""How many rounds and exchanges a fit needs: on the named cases, on the paper's problem, and on a wide seeded suite.

    python benchmarks/rounds.py [--suite N] [--worst K]

Counts do not depend on the machine. The public data sets are read from ../shared/data.
"""

import argparse
import itertools
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from sklearn import datasets

import p2padmm
from p2padmm.graphs.spec import build
from p2padmm.models.synthetic import synthetic_problem
from p2padmm.simulator.engine import PenaltySweep

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
HEART_COLUMNS = "age,sex,cp,trestbps,chol,fbs,restecg,thalach,exang,oldpeak,slope,ca,thal,num"
HEART = {
    "loss": "logistic",
    "columns": HEART_COLUMNS,
    "target": "num",
    "positive": "1,2,3,4",
    "features": "age,sex,cp,trestbps,chol,thalach,exang,oldpeak",
    "categorical": "cp",
}
BIKE = {
    "loss": "poisson",
    "target": "cnt",
    "features": "yr,workingday,temp,hum,windspeed,season,weathersit",
    "categorical": "season,weathersit",
}
GRAPHS = [
    ("ring", 4),
    ("ring", 8),
    ("line", 7),
    ("star", 9),
    ("grid:4x4", 16),
    ("random:0.15", 24),
    ("tree", 30),
]


def rounds_to(result: p2padmm.Result, error: float = 1e-6) -> float:
    """The first round from which the trace stays within `error`."""
    assert result.trace is not None, result.message
    above = np.flatnonzero(result.trace.relative_error > error)
    first = above[-1] + 2 if above.size else 1
    return float(first) if first <= result.rounds else np.inf


def diameter(spec: str, agents: int | None) -> int:
    graph = build(spec, agents)
    return int(nx.diameter(nx.Graph(graph.edges())))


def named_cases() -> None:
    wine = [DATA / "wine" / "winequality-white.csv"]
    cases: list[tuple[str, list[Path], str, int | None, dict[str, Any]]] = [
        ("white wine, ring of 8", wine, "ring", 8, {"target": "quality", "agents": 8}),
        *(
            (
                f"white wine, {name}",
                wine,
                str(DATA / "graphs" / f"{name}.graphml"),
                None,
                {"target": "quality"},
            )
            for name in ("Abilene", "Geant2012", "Cogentco")
        ),
        ("heart data", sorted(DATA.glob("heart/processed.*")), "ring", 4, HEART),
        ("bike by month", [DATA / "bike" / "day.csv"], "ring", 12, {**BIKE, "split_by": "mnth"}),
    ]
    print(
        f"{'case':<24}{'diameter':>9}{'to 1e-6':>9}{'rounds':>8}{'exchanges':>11}{'kB':>8}{'Newton':>8}{'kB':>8}"
    )
    for name, data, spec, agents, options in cases:
        admm, newton = (
            p2padmm.simulate(data, topology=spec, method=method, **options) for method in ("admm", "newton")
        )
        print(
            f"{name:<24}{diameter(spec, agents):>9}{rounds_to(admm):>9.0f}{admm.rounds:>8}"
            f"{admm.exchanges:>11}{admm.bytes_sent / 1e3:>8.0f}{newton.exchanges:>8}{newton.bytes_sent / 1e3:>8.0f}"
        )


def best_scalar(spec: str, kappa_f: Any) -> int:
    """The fewest rounds to 1e-6 of Algorithm 1, over 81 penalties from 1e-4 to 1e4."""
    problem = synthetic_problem(200, 3, kappa_f)
    sweep = PenaltySweep(build(spec, 200), problem.hessians, problem.linear, np.logspace(-4, 4, 81))
    start = np.linalg.norm(problem.optimum) * np.sqrt(200)
    return next(
        k
        for k in itertools.count(1)
        if np.linalg.norm(sweep.step() - problem.optimum, axis=(0, 2)).min() <= 1e-6 * start
    )


def paper_cases() -> None:
    print(f"\n{'paper, 200 agents':<24}{'auto':>9}{'best c':>9}{'ratio':>8}")
    for kappa_f, p in itertools.product((1.0, "gaussian"), (0.01, 0.02, 0.04, 0.08, 1)):
        auto = rounds_to(p2padmm.simulate(agents=200, topology=f"random:{p}", kappa_f=kappa_f))
        tuned = best_scalar(f"random:{p}", kappa_f)
        print(f"{f'κ_f {kappa_f}, p {p}':<24}{auto:>9.0f}{tuned:>9}{auto / tuned:>8.2f}")


def problems(draw: np.random.Generator) -> Iterator[tuple[str, pd.DataFrame, dict[str, Any]]]:
    """Tables whose target is `y`, each with a model."""
    red = pd.read_csv(DATA / "wine" / "winequality-red.csv", sep=";").rename(columns={"quality": "y"})
    bike = pd.read_csv(DATA / "bike" / "day.csv").rename(columns={"cnt": "y"})
    diabetes = datasets.load_diabetes(as_frame=True, scaled=False).frame.rename(columns={"target": "y"})
    cancer = datasets.load_breast_cancer(as_frame=True).frame.rename(columns={"target": "y"})
    skewed = pd.DataFrame(draw.lognormal(size=(600, 5)) * 10.0 ** draw.uniform(-3, 3, 5)).add_prefix("x")
    signal = (skewed / skewed.std()) @ draw.normal(size=5) / 2
    bike_columns = {key: BIKE[key] for key in ("features", "categorical")}
    yield "squared", red, {}
    yield "squared", bike, bike_columns
    yield "squared, L1", diabetes, {"l1": 1.0}
    yield "huber", diabetes, {"loss": "huber", "huber_delta": 30}
    yield "huber", red, {"loss": "huber", "huber_delta": 0.1, "l2": 1e-4}
    yield "huber", skewed.assign(y=signal + draw.standard_cauchy(600)), {"loss": "huber", "huber_delta": 1}
    yield "logistic", red.assign(y=red.y > 5), {"loss": "logistic"}
    yield (
        "logistic",
        skewed.assign(y=signal + draw.logistic(size=600) > signal.median()),
        {"loss": "logistic"},
    )
    yield "logistic, L2", cancer, {"loss": "logistic", "l2": 10 ** draw.uniform(-5, -1)}
    yield "logistic, L1", cancer, {"loss": "logistic", "l1": 10 ** draw.uniform(-3, -1)}
    yield "poisson", bike, {"loss": "poisson", **bike_columns}
    yield "poisson", skewed.assign(y=draw.poisson(np.exp(signal.clip(-5, 5)))), {"loss": "poisson"}


def shared_out(table: pd.DataFrame, agents: int, how: str, draw: np.random.Generator) -> list[pd.DataFrame]:
    """Uneven splits include sites with one or two rows. Sorting makes columns constant at a site."""
    if how in ("by target", "by feature"):
        table = table.sort_values("y" if how == "by target" else table.columns[2])
    cuts = np.linspace(0, len(table), agents + 1).astype(int)
    if how == "uneven":
        sizes = 1 + draw.multinomial(len(table) - agents, draw.dirichlet(np.full(agents, 0.3)))
        cuts = np.concatenate(([0], sizes.cumsum()))
    return [table.iloc[start:stop] for start, stop in itertools.pairwise(cuts)]


def suite(passes: int, worst: int) -> None:
    ratios, cases = defaultdict(list), []
    for seed in range(passes):
        draw = np.random.default_rng(seed)
        for (kind, table, model), how in itertools.product(
            problems(draw), ("in order", "uneven", "by target", "by feature")
        ):
            spec, agents = GRAPHS[draw.integers(len(GRAPHS))]
            result = p2padmm.simulate(
                shared_out(table, agents, how, draw), target="y", topology=spec, **model
            )
            assert result.status == "converged", (seed, kind, how, spec, result.message)
            ratios[kind].append(rounds_to(result) / diameter(spec, agents))
            cases.append(
                (ratios[kind][-1], f"seed {seed}: {kind} {model}, {how}, {spec}, {result.rounds} rounds")
            )
    print(
        f"\nRounds to 1e-6, in diameters. A stalled case was finished by Newton steps.\n{'model':<14}", end=""
    )
    print(f"{'cases':>6}{'median':>8}{'90%':>7}{'worst':>7}{'stalled':>9}")
    for kind, found in ratios.items():
        finite = [ratio for ratio in found if ratio < np.inf]
        middle, high, top = np.quantile(finite, [0.5, 0.9, 1])
        print(f"{kind:<14}{len(found):>6}{middle:>8.1f}{high:>7.1f}{top:>7.1f}{len(found) - len(finite):>9}")
    for ratio, case in sorted(cases, reverse=True)[:worst]:
        print(f"{ratio:6.1f}  {case}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--suite", type=int, default=8, metavar="N", help="passes of 48 cases")
    parser.add_argument("--worst", type=int, default=0, metavar="K", help="list the K worst cases")
    args = parser.parse_args()
    named_cases()
    paper_cases()
    suite(args.suite, args.worst)
