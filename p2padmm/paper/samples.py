"""The graphs and problems that the studies draw. Several studies read the same sample."""

import math
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from p2padmm.graphs import theory
from p2padmm.graphs.advice import diameter_bounds, geometric_degree
from p2padmm.graphs.spec import generate
from p2padmm.models.synthetic import synthetic_problem
from p2padmm.paper import table3
from p2padmm.paper.table3 import AGENTS, RATIOS, admm_errors, steady_rate
from p2padmm.paper.tasks import Row, Tables, Task

THETAS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.75, 1.0)
IMBALANCES = (196, 180, 140, 0)
GRIDS = {50: "grid:2x5x5", 200: "grid:5x5x8", 500: "grid:5x10x10"}
_TRIALS_IN_A_TASK = 25


@dataclass(frozen=True)
class Size:
    """How many graphs are drawn, and how fine the sweeps are. A stride is in hundredths of a decade."""

    graphs_for_each_size: int
    graphs_for_each_imbalance: int
    graphs_for_each_ratio: int
    graphs_for_each_kappa_f: int
    kappa_f_points: int
    penalty_stride: int


FULL = Size(4_000, 1_000, 100, 10, 13, 5)
QUICK = Size(80, 50, 4, 5, 5, 20)


@dataclass(frozen=True)
class Trial:
    """One graph and one problem, both drawn from `seed`, run at θ·c_t for each θ. The last θ is 1."""

    topology: str
    agents: int
    seed: int
    kappa_f: float = 1.0
    thetas: tuple[float, ...] = (1.0,)


def theta_column(theta: float) -> str:
    return "rate" if theta == 1 else f"rate_at_theta_{theta:g}"


def measure(trial: Trial) -> Row:
    edges = generate(trial.topology, trial.agents, trial.seed)
    problem = synthetic_problem(trial.agents, kappa_f=trial.kappa_f, seed=trial.seed)
    spectrum, m_f = theory.spectrum(edges), 1 / trial.kappa_f
    c_t = theory.best_penalty(spectrum, m_f, 1)
    runs = admm_errors(edges, problem, [theta * c_t for theta in trial.thetas])
    return {
        "topology": trial.topology,
        "agents": trial.agents,
        "seed": trial.seed,
        "kappa_f": trial.kappa_f,
        "p": edges.count / math.comb(trial.agents, 2),
        "diameter": diameter_bounds(edges)[0] if trial.agents == AGENTS else None,
        "geometric_degree": geometric_degree(edges),
        "kappa_g": spectrum.kappa_g,
        "c_t": c_t,
        "rho_t": theory.rate_bound(spectrum, m_f, 1, c_t),
        "rounds": len(runs[-1]),
    } | {theta_column(theta): steady_rate(run) for theta, run in zip(trial.thetas, runs, strict=True)}


def measure_all(table: str, trials: tuple[Trial, ...]) -> Tables:
    return {table: [measure(trial) for trial in trials]}


def tasks_for(sample: str, size: Size, seed: int) -> list[Task]:
    """The work behind a sample. Its rows go to the table of the same name."""
    if sample == "table":
        return [Task(table3.scalar_row, (ratio, seed, size.penalty_stride)) for ratio in RATIOS]
    if sample == "auto":
        return [Task(table3.auto_row, (ratio, seed)) for ratio in RATIOS]
    trials = tuple(_SAMPLES[sample](size, np.random.default_rng([seed, zlib.crc32(sample.encode())])))
    starts = range(0, len(trials), _TRIALS_IN_A_TASK)
    return [Task(measure_all, (sample, trials[start : start + _TRIALS_IN_A_TASK])) for start in starts]


def _seed(random: np.random.Generator) -> int:
    return int(random.integers(10**9))


def _ratio(random: np.random.Generator, agents: int, most_edges: int) -> str:
    """A connectivity ratio, uniform from a tree's 2/L to that of `most_edges`."""
    return f"{random.integers(agents - 1, most_edges + 1) / math.comb(agents, 2):.7g}"


def _by_ratio(size: Size, random: np.random.Generator) -> Iterator[Trial]:
    for _ in range(size.graphs_for_each_ratio):
        yield from (Trial(f"random:{ratio:g}", AGENTS, _seed(random)) for ratio in RATIOS)


def _by_kappa_f(size: Size, random: np.random.Generator) -> Iterator[Trial]:
    """Each graph and signal is kept while κ_f varies."""
    for ratio in RATIOS * size.graphs_for_each_kappa_f:
        seed = _seed(random)
        for kappa_f in np.geomspace(1, 1e4, size.kappa_f_points).tolist():
            yield Trial(f"random:{ratio:g}", AGENTS, seed, kappa_f)


def _random(agents: int, size: Size, random: np.random.Generator) -> Iterator[Trial]:
    for _ in range(size.graphs_for_each_size):
        topology = f"random:{_ratio(random, agents, math.comb(agents, 2))}"
        yield Trial(topology, agents, _seed(random), thetas=THETAS if agents == AGENTS else (1.0,))


def _special(size: Size, random: np.random.Generator) -> Iterator[Trial]:
    for agents, grid in GRIDS.items():
        yield from (
            Trial(name, agents, _seed(random)) for name in ("line", "cycle", "star", "complete", grid)
        )


def _bipartite(size: Size, random: np.random.Generator) -> Iterator[Trial]:
    for imbalance in IMBALANCES * size.graphs_for_each_imbalance:
        ratio = _ratio(random, AGENTS, (AGENTS**2 - imbalance**2) // 4)
        yield Trial(f"bipartite:{imbalance}:{ratio}", AGENTS, _seed(random))


_SAMPLES: dict[str, Callable[[Size, np.random.Generator], Iterator[Trial]]] = {
    "ratios": _by_ratio,
    "objectives": _by_kappa_f,
    "special": _special,
    "bipartite": _bipartite,
    **{f"random-{agents}": partial(_random, agents) for agents in GRIDS},
}
