"""Time to the same error as DISROPT at its best step size, on a ring of processes.

    constrained  a quadratic program in 5 shared variables, with 4 inequalities at each site
    coupled      the same with private variables, and 3 limits on their sum; the error is that of the prices

The error to reach is 1e-6, or else the least that DISROPT reaches in its rounds; p2padmm always runs to `converged`.
Both are given the problem in their own modelling language.
Time runs from the end of round 1, and then from the command.
"""

import functools
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
from harness import HERE, ONE_THREAD, command, parser_for, product, table, verdict
from speed import AGENTS, mpi_launcher

import p2padmm
from p2padmm.base.arrays import Floats

ERROR, TARGET = 1e-6, 20
# Step sizes, and the powers of the round by which they fall.
STEPS = {
    "constrained": [(10.0, 0.0), (30.0, 0.0), (100.0, 0.0)],
    "coupled": [(0.1, 0.0), (1.0, 0.6), (3.0, 0.6), (3.0, 1.0), (10.0, 1.0)],
}


def data_of(kind: str, site: int) -> dict[str, Floats]:
    draw = np.random.default_rng(site)
    factor = draw.normal(size=(8, 5))
    data = {"hessian": factor.T @ factor, "linear": draw.normal(-8, 5, 5)}
    data |= {"rows": draw.normal(size=(4, 5)), "levels": draw.uniform(0.5, 2, 4)}
    return data | {"use": draw.uniform(0, 1, (3, 5)), "allowance": np.ones(3)} if kind == "coupled" else data


def parts(kind: str, site: int, x: cp.Variable) -> tuple[Any, Any, Any]:
    """The site's cost, its constraint, and its part of the limits."""
    data = data_of(kind, site)
    cost = cp.quad_form(x, data["hessian"]) / 2 + data["linear"] @ x
    return (
        cost,
        data["rows"] @ x <= data["levels"],
        data["use"] @ x - data["allowance"] if "use" in data else None,
    )


def make(kind: str, name: str, _: Path | None) -> p2padmm.Objective:
    cost, constraint, excess = parts(kind, int(name), x := cp.Variable(5))
    names = {"shared": {"x": x}} if excess is None else {"limit": {"use": excess}}
    return p2padmm.from_cvxpy(cp.Problem(cp.Minimize(cost), [constraint]), **names)


constrained, coupled = (functools.partial(make, kind) for kind in STEPS)


def optimum_of(kind: str) -> Floats:
    x = cp.Variable(5)
    costs, constraints, excesses = zip(
        *(parts(kind, site, cp.Variable(5) if kind == "coupled" else x) for site in range(AGENTS)),
        strict=True,
    )
    limits = [sum(excesses) <= 0] if kind == "coupled" else []
    cp.Problem(cp.Minimize(sum(costs)), [*constraints, *limits]).solve(
        cp.CLARABEL, tol_gap_rel=1e-12, tol_gap_abs=1e-12
    )
    return np.array(limits[0].dual_value if limits else x.value)


def theirs(
    launcher: Sequence[object], kind: str, rounds: int, optimum: Floats
) -> tuple[float, str, int, float, float]:
    """The error to reach. For the step that reaches it soonest: its name, the rounds, and the two times."""
    sites = [{name: part.tolist() for name, part in data_of(kind, site).items()} for site in range(AGENTS)]
    job = {"sites": sites, "steps": STEPS[kind], "rounds": rounds}
    done = command(*launcher, HERE / "peers" / "disropt_constrained.py", json.dumps(job), env=ONE_THREAD)
    logs = json.loads(done.output.splitlines()[-1])
    times = np.max([[[at for at, _ in log] for log in agent] for agent in logs], axis=0)
    # The agents' mean is far nearer than any one of them, and so the kinder measure.
    means = np.mean([[[x for _, x in log] for log in agent] for agent in logs], axis=0)
    errors = np.linalg.norm(means - optimum, axis=-1) / np.linalg.norm(optimum)
    # An error counts once it stays that low.
    errors = np.maximum.accumulate(errors[:, ::-1], axis=1)[:, ::-1]
    error = max(ERROR, float(errors.min()))
    taken = np.where(errors <= error, times - times[:, :1], np.inf)
    step, at = np.unravel_index(taken.argmin(), taken.shape)
    size, decay = STEPS[kind][step]
    name = f"{size:g}" + f"/k^{decay:g}" * bool(decay)
    return error, name, int(at) + 1, taken[step, at], times[0, 0] - done.launched + taken[step, at]


def ours(kind: str, error: float, optimum: Floats) -> tuple[int, float, float]:
    """The rounds and the two times of a run to `converged`. Its last round follows the polish, so they include that."""
    run = product("--objective", f"{__file__}:{kind}", "--agents", AGENTS, "--topology", "ring")
    found = list((run.result["prices"] or run.result["coefficients"]).values())
    if run.result["status"] != "converged" or np.linalg.norm(found - optimum) > error * np.linalg.norm(
        optimum
    ):
        raise SystemExit("The processes did not reach the pooled optimum.")
    return run.result["rounds"], run.iterating, run.startup + run.iterating


def main() -> None:
    parser = parser_for(__doc__, list(STEPS))
    parser.add_argument("--rounds", type=int, default=300, help="DISROPT's rounds at each step size")
    options = parser.parse_args()
    if not (launcher := mpi_launcher()):
        return
    rows: list[Sequence[object]] = []
    for kind in options.only:
        optimum = optimum_of(kind)
        error, step, their_rounds, their_time, their_whole = theirs(launcher, kind, options.rounds, optimum)
        rounds, time, whole = ours(kind, error, optimum)
        ratio = their_time / time
        rows += [
            (
                f"{kind}, to {error:.1e}: DISROPT at {step}",
                their_rounds,
                f"{their_time:.3f}",
                f"{their_whole:.2f}",
                "",
            ),
            (
                "    p2padmm",
                rounds,
                f"{time:.3f}",
                f"{whole:.2f}",
                f"{ratio:.1f}, target {TARGET}: {verdict(ratio >= TARGET)}",
            ),
        ]
    table(("", "rounds", "seconds", "from the command", "times sooner"), *rows)


if __name__ == "__main__":
    main()
