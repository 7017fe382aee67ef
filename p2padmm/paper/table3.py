"""Errors and rates by the paper's definitions, and its Table III."""

from collections.abc import Sequence

import numpy as np

from p2padmm.base.arrays import Floats
from p2padmm.graphs import theory
from p2padmm.graphs.edges import Edges
from p2padmm.graphs.spec import generate
from p2padmm.models.synthetic import Synthetic, synthetic_problem
from p2padmm.paper.tasks import Row, Tables
from p2padmm.settings import SolverOptions
from p2padmm.simulator.engine import DgdEngine, PenaltySweep
from p2padmm.simulator.lockstep import iterates

# Errors and rates of runs on the paper's problem, by the paper's definitions.

MAX_ROUNDS = 4_000
# The paper stops at 1e-15, where rounding has already flattened the error and would bias ρ̄.
FLOOR = 1e-13


def relative_errors(iterates: Floats, optimum: Floats) -> Floats:
    """‖x − x*‖/‖x⁰ − x*‖ over all agents, for each of several x: `iterates` is (L, several, n)."""
    gaps = iterates - optimum
    squares: Floats = np.einsum("ick,ick->c", gaps, gaps)
    return np.sqrt(squares / (len(iterates) * (optimum @ optimum)))


def admm_errors(edges: Edges, problem: Synthetic, penalties: Sequence[float] | Floats) -> list[Floats]:
    """For each penalty, Algorithm 1's relative error in every round until it reaches the floor."""
    engine = PenaltySweep(edges, problem.hessians, problem.linear, penalties)
    errors = np.empty((MAX_ROUNDS, len(penalties)))
    rounds = np.full(len(penalties), MAX_ROUNDS)
    running = np.arange(len(penalties))
    for done in range(MAX_ROUNDS):
        errors[done, running] = latest = relative_errors(engine.step(), problem.optimum)
        if (ended := latest <= FLOOR).any():
            rounds[running[ended]] = done + 1
            if ended.all():
                break
            running = running[~ended]
            engine.keep(np.flatnonzero(~ended).tolist())
    return [errors[:last, column] for column, last in enumerate(rounds)]


def dgd_errors(edges: Edges, problem: Synthetic) -> Floats:
    engine = DgdEngine(edges, problem.hessians, problem.linear)
    return relative_errors(np.stack([engine.step() for _ in range(MAX_ROUNDS)], axis=1), problem.optimum)


def steady_rate(errors: Floats) -> float:
    """ρ̄: the running geometric mean ρ̄_k at the last round."""
    return float(errors[-1] ** (1 / len(errors)))


def rounds_to(errors: Floats, level: float) -> int | None:
    """The first round whose error is within `level`."""
    within = np.flatnonzero(errors <= level)
    return int(within[0]) + 1 if len(within) else None


# Table III: one random graph for each connectivity ratio, at c_t, at the best c, and with `auto`.

AGENTS = 200
RATES = ("rate_at_c_t", "rate_at_c_best", "rho_t")

# As printed by Shi, Ling, Yuan, Wu and Yin. Their three rate columns are the squares of the rates.
PUBLISHED_COLUMNS = (
    "kappa_g",
    "c_t",
    "rate_at_c_t_squared",
    "c_best",
    "rate_at_c_best_squared",
    "rho_t_squared",
)
PUBLISHED = {
    0.01: (33.00, 123.8, 0.9960, 3.110, 0.9189, 0.9908),
    0.02: (7.032, 3.477, 0.9314, 0.5510, 0.7014, 0.9806),
    0.04: (3.500, 0.6714, 0.8358, 0.1687, 0.5624, 0.9295),
    0.08: (2.221, 0.1677, 0.7088, 0.05303, 0.4297, 0.8526),
    1.0: (1.411, 0.006837, 0.5348, 0.002722, 0.2714, 0.7313),
}
RATIOS = tuple(PUBLISHED)
# Each c* in the paper is c_t·10^(−j/10) for a whole j, so that is the grid on which it was sought.
_PAPER_STRIDE = 10


def scalar_row(ratio: float, seed: int, stride: int) -> Tables:
    """The row's columns for a scalar c, with the sweep behind c* and the runs' traces.

    `c_best` is the best c on the paper's grid, and `c_fine` the best on one ten times as fine.
    """
    edges, problem = _case(ratio, seed)
    spectrum = theory.spectrum(edges)
    c_t = theory.best_penalty(spectrum, 1, 1)
    sweep = _sweep(edges, problem, c_t, stride)
    c_best = _penalty(c_t, min((step for step in sweep if step % _PAPER_STRIDE == 0), key=sweep.__getitem__))
    by_penalty = {_penalty(c_t, step): rate for step, rate in sorted(sweep.items())}
    at_c_t, at_c_best = admm_errors(edges, problem, [c_t, c_best])
    row: Row = {
        "p": ratio,
        "kappa_g": spectrum.kappa_g,
        "c_t": c_t,
        "rate_at_c_t": steady_rate(at_c_t),
        "c_best": c_best,
        "rate_at_c_best": steady_rate(at_c_best),
        "rho_t": theory.rate_bound(spectrum, 1, 1, c_t),
        "c_fine": min(by_penalty, key=by_penalty.__getitem__),
        "rate_at_c_fine": min(by_penalty.values()),
        "rounds_at_c_t": rounds_to(at_c_t, 1e-6),
        "rounds_at_c_best": rounds_to(at_c_best, 1e-6),
    }
    runs = {"c_t": at_c_t, "c_best": at_c_best, "dgd": dgd_errors(edges, problem)}
    return {
        "table": [row | {f"{name}_squared": row[name] ** 2 for name in RATES}],
        "sweep": [
            {"p": ratio, "c": c, "rate": rate, "bound": theory.rate_bound(spectrum, 1, 1, c)}
            for c, rate in by_penalty.items()
        ],
        "traces": [
            {"p": ratio, "run": run, "round": k, "relative_error": error, "rate": error ** (1 / k)}
            for run, errors in runs.items()
            for k, error in enumerate(errors.tolist(), 1)
        ],
    }


def auto_row(ratio: float, seed: int) -> Tables:
    """The default penalty, measured on the agents' own program.

    It ends least squares after finitely many rounds, so it has no steady rate. `rate_auto` is the rate
    that would reach the floor in as many rounds as it does, or ρ̄_k at its last round if it stops above.
    """
    edges, problem = _case(ratio, seed)
    solver = SolverOptions(penalty="auto", tolerance=FLOOR, max_rounds=MAX_ROUNDS)
    steps = iterates(edges.graph(), problem.matrices, problem.targets, solver)
    errors = np.maximum(relative_errors(steps.swapaxes(0, 1), problem.optimum), FLOOR)
    rate = steady_rate(errors[: rounds_to(errors, FLOOR)])
    return {
        "auto": [{"rate_auto": rate, "rate_auto_squared": rate**2, "rounds_auto": rounds_to(errors, 1e-6)}]
    }


def published(ratio: float) -> Row:
    """The paper's row, and the ρ_t² that the formula gives for its κ_G."""
    row = {f"paper_{name}": value for name, value in zip(PUBLISHED_COLUMNS, PUBLISHED[ratio], strict=True)}
    spectrum = theory.Spectrum(row["paper_kappa_g"] ** 2, 1)
    bound = theory.rate_bound(spectrum, 1, 1, theory.best_penalty(spectrum, 1, 1))
    return row | {"rho_t_squared_from_paper_kappa_g": bound**2}


def _case(ratio: float, seed: int) -> tuple[Edges, Synthetic]:
    return generate(f"random:{ratio}", AGENTS, seed), synthetic_problem(AGENTS, seed=seed)


def _penalty(c_t: float, step: int) -> float:
    return float(c_t * 10 ** (step / 100))


def _sweep(edges: Edges, problem: Synthetic, c_t: float, stride: int) -> dict[int, float]:
    """ρ̄ by step, in hundredths of a decade from c_t: every `stride` steps, then each one near the best."""
    found: dict[int, float] = {}

    def visit(steps: range) -> None:
        runs = admm_errors(edges, problem, [_penalty(c_t, step) for step in steps])
        found.update(zip(steps, map(steady_rate, runs), strict=True))

    visit(range(-300, 101, stride))
    best = min(found, key=found.__getitem__)
    visit(range(best - _PAPER_STRIDE, best + _PAPER_STRIDE + 1))
    return found
