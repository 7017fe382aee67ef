"""How the cost of a run grows: with processes, with columns, with latency, and with rounds.

    python benchmarks/scaling.py [--only PART...] [--rounds K]

    processes  8, 64 and 200 agents on the paper's problem, by Algorithm 1
    columns    3, 100 and 1,000 columns on a ring of 8, with the automatic penalty
    latency    the heart data, with and without 50 ms on every message; it needs ../shared/data
    memory     an agent's resident memory over 100,000 rounds

Each case is one whole `p2padmm run`, and its answer is checked against numpy's or statsmodels'.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from harness import checked, for_rounds, paper_optimum, parser_for, product, table, verdict, warm_up
from memory import Sampler, proportional, resident
from rounds import DATA, HEART

from p2padmm.graphs.spec import build

PARTS = ("processes", "columns", "latency", "memory")
MOST_MB_OF_200 = 30
LATENCY_MS = 50


def processes() -> None:
    rows = [
        (
            "topology",
            "agents",
            "links",
            "s to round 1",
            "rounds",
            "rounds/s",
            "µs a message",
            "MB each",
            "s in all",
        )
    ]
    # A ring of 8 is given a poor penalty, so that it has enough rounds to time.
    for agents, spec, penalty in (
        (8, "ring", 0.01),
        (64, "random:0.04", "theory"),
        (200, "random:0.04", "theory"),
    ):
        words = "--agents", agents, "--topology", spec, "--penalty", penalty
        # Reading proportional sizes takes much of a core, so it has a run of its own.
        sampler = Sampler(agents, proportional, every=agents / 50)
        product(*words, watch=sampler)
        run = product(*words)
        checked(f"p2padmm with {agents} agents", run.answer, paper_optimum(agents), 1e-8)
        links = sum(map(len, build(spec, agents).neighbours)) // 2
        megabytes = max(np.mean(sizes) for _, sizes in sampler.samples) / 1e6
        rows.append(
            (
                *(spec, agents, links, f"{run.startup:.2f}", f"{run.result['rounds']:,}", f"{run.rate:,.0f}"),
                *(f"{1e6 / run.rate / (2 * links):.0f}", f"{megabytes:.1f}", f"{run.whole:.1f}"),
            )
        )
    table(*rows)
    print(
        f"Proportional set size, at most {MOST_MB_OF_200} MB each of 200: {verdict(megabytes <= MOST_MB_OF_200)}"
    )


def columns() -> None:
    rows = [
        ("columns", "rounds", "exchanges", "s to round 1", "ms a round", "s in all", "MB sent", "in matrices")
    ]
    for dim in (3, 100, 1000):
        run = product("--agents", 8, "--dim", dim, "--kappa-f", 10)
        checked(f"p2padmm with {dim} columns", run.answer, paper_optimum(8, dim, 10), 1e-8)
        rounds, exchanges, sent = (run.result[key] for key in ("rounds", "exchanges", "bytes_sent"))
        rows.append(
            (
                *(
                    f"{dim:,}",
                    rounds,
                    exchanges,
                    f"{run.startup:.2f}",
                    f"{1e3 / run.rate:.1f}",
                    f"{run.whole:.1f}",
                ),
                *(f"{sent / 1e6:.2f}", f"{sent / 8 / (4 * dim * (dim + 1)):,.1f}"),
            )
        )
    table(*rows)
    print("The last column is what an agent sends, in units of one symmetric float64 matrix.")


def pooled_hospitals(files: list[Path]) -> pd.Series:
    names = HEART["columns"].split(",")
    patients = pd.concat([pd.read_csv(file, names=names, na_values="?") for file in files], ignore_index=True)
    formula = "ill ~ age + sex + C(cp) + trestbps + chol + thalach + exang + oldpeak"
    fit = smf.logit(formula, patients.assign(ill=1 * (patients.num > 0))).fit(disp=False, tol=1e-12)
    levels = {f"C(cp)[T.{level}.0]": f"cp={level}" for level in (2, 3, 4)}
    return fit.params.rename({"Intercept": "intercept", **levels})


def latency() -> None:
    if not (files := sorted(DATA.glob("heart/processed.*"))):
        print(f"\nSkipped: the hospitals' files are not in {DATA / 'heart'}.")
        return
    expected = pooled_hospitals(files)
    options = [word for name, value in HEART.items() for word in (f"--{name}", value)]
    rows, seconds = [("heart data", "rounds", "exchanges", "s to round 1", "s in all")], []
    for delay in (0, LATENCY_MS):
        run = product(*files, *options, "--latency", delay)
        checked("p2padmm", run.answer, expected[list(run.result["coefficients"])].to_numpy(), 1e-8)
        rounds, exchanges = run.result["rounds"], run.result["exchanges"]
        rows.append((f"{delay} ms one way", rounds, exchanges, f"{run.startup:.2f}", f"{run.whole:.2f}"))
        seconds.append(run.whole)
    table(*rows)
    print(
        f"The time added is {1e3 * (seconds[1] - seconds[0]) / exchanges / LATENCY_MS:.2f} × exchanges × latency."
    )


def memory(rounds: int) -> None:
    sampler = Sampler(4, resident, every=0.1)
    run = product("--agents", 4, *for_rounds(rounds), watch=sampler)
    checked("p2padmm", run.answer, paper_optimum(4))
    fifths = [part.max() / 1e6 for part in np.array_split(sampler.during_rounds(run), 5)]
    table(
        (f"{run.result['rounds']:,} rounds, ring of 4", *(f"to {20 * fifth}%" for fifth in range(1, 6))),
        ("largest agent, resident MB", *(f"{size:.1f}" for size in fifths)),
    )
    growth = fifths[-1] - fifths[0]
    print(f"Growth after the first fifth: {growth:.2f} MB. Flat, to within 1 MB: {verdict(growth <= 1)}")


def main() -> None:
    parser = parser_for(__doc__, PARTS)
    parser.add_argument(
        "--rounds", type=int, default=100_000, metavar="K", help="for memory (default: 100000)"
    )
    args = parser.parse_args()
    warm_up()
    for part, measure in zip(PARTS, (processes, columns, latency, lambda: memory(args.rounds)), strict=True):
        if part in args.only:
            measure()


if __name__ == "__main__":
    main()
