"""Time and memory as the rows grow tenfold: two sites, each a CSV file of 50 columns in a temporary folder.

    python benchmarks/rows.py [--only LOSS|others...] [--rows N]

At 1,000,000 rows a site the files take 700 MB. Each case is one whole `p2padmm run`. Its memory is the peak
resident size of the larger agent, Python and the libraries included. Its error is the length of a Newton
step on the pooled rows, from its answer. The `others` are models that are no plain sum over rows, or that look at
them more than once; their own checks are trusted. Last, a logistic fit of N rows in all is timed beside scikit-learn's.
"""

import json
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
from harness import (
    HERE,
    Run,
    against,
    checked,
    command,
    for_rounds,
    in_turns,
    parser_for,
    product,
    spread,
    table,
    verdict,
    warm_up,
)
from memory import Sampler, peak
from pyarrow import csv
from scipy.special import expit

from p2padmm.base.arrays import Floats

COLUMNS = 50
FEATURES = [f"x{j}" for j in range(COLUMNS)]
# A run of Algorithm 1, since the automatic penalty needs too few rounds to time.
TIMED_ROUNDS = 20_000
# Each loss's target column, and its first two derivatives by the linear predictor. Huber's delta is 1.
LOSSES = {
    "squared": ("amount", lambda eta, y: (eta - y, np.ones_like(y))),
    "logistic": ("label", lambda eta, y: (expit(eta) - y, expit(eta) * expit(-eta))),
    "poisson": ("count", lambda eta, y: (np.exp(eta) - y, np.exp(eta))),
    "huber": ("amount", lambda eta, y: (np.clip(eta - y, -1, 1), np.abs(eta - y) <= 1)),
}

_ALL = ",".join(FEATURES)
OTHERS = {
    "cox": ["--loss", "cox", "--target", "label", "--time", "days", "--features", _ALL, "--method", "newton"],
    "quantile": ["--loss", "quantile", "--target", "amount", "--features", _ALL],
    "hinge": ["--loss", "hinge", "--target", "label", "--features", _ALL, "--l2", 0.01],
    "squared, --l1 cv": ["--target", "amount", "--features", _ALL, "--l1", "cv"],
    "squared, 3,000 levels": ["--formula", f"amount ~ factor(ward) + {' + '.join(FEATURES[:5])}"],
    "squared, splines": ["--formula", "amount ~ rcs(x0, 4) + poly(x1, 3)"],
}


def write_site(path: Path, rows: int, site: int, *, more: bool = False) -> dict[str, Floats]:
    """Returns the columns that it wrote. The sites' features differ in their means."""
    draw = np.random.default_rng(site)
    features = draw.normal(site / 4, size=(COLUMNS, rows)).round(3)
    signal = np.linspace(-0.2, 0.2, COLUMNS) @ features + 0.5
    columns = dict(zip(FEATURES, features, strict=True)) | {
        "amount": (signal + draw.standard_t(4, rows)).round(3),
        "label": 1.0 * (draw.random(rows) < expit(signal)),
        "count": 1.0 * draw.poisson(np.exp(signal)),
    }
    if more:
        columns |= {
            "days": (1000 * draw.exponential(np.exp(-signal))).round(3),
            "ward": draw.integers(0, 3000, rows),
        }
    csv.write_csv(pa.table(columns), path)
    return columns


def after_newton_step(sites: list[dict[str, Floats]], loss: str, point: Floats) -> Floats:
    target, derivatives = LOSSES[loss]
    gradient = hessian = 0
    for columns in sites:
        design = np.array([np.ones_like(columns[target]), *(columns[name] for name in FEATURES)])
        slope, curvature = derivatives(point @ design, columns[target])
        gradient += design @ slope
        hessian += (design * curvature) @ design.T
    return point - np.linalg.solve(hessian, gradient)


def fit(
    files: list[Path],
    sites: list[dict[str, Floats]],
    loss: str,
    *words: object,
    within: float = 1e-8,
    watch: Sampler | None = None,
) -> tuple[Run, float]:
    model = ["--loss", loss, "--target", LOSSES[loss][0], "--features", ",".join(FEATURES)]
    run = product(*files, *model, *(["--huber-delta", 1] if loss == "huber" else []), *words, watch=watch)
    return run, checked(
        f"p2padmm with {loss} loss", run.answer, after_newton_step(sites, loss, run.answer), within
    )


def measure(rows: int, losses: list[str]) -> tuple[dict[str, float], dict[str, int], float | None]:
    """Each loss's seconds and peak bytes, and the seconds of a round of squared loss."""
    seconds, peaks, a_round = {}, {}, None
    lines = [(f"{rows:,} rows a site", "rounds", "s to round 1", "s in all", "peak MB", "error")]
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, name) for name in ("north.csv", "south.csv")]
        sites = [write_site(path, rows, site) for site, path in enumerate(files)]
        for loss in losses:
            sampler = Sampler(len(files), peak, every=0.02)
            run, error = fit(files, sites, loss, watch=sampler)
            seconds[loss], peaks[loss] = run.whole, max(max(sizes) for _, sizes in sampler.samples)
            times = f"{run.startup:.1f}", f"{run.whole:.1f}"
            lines.append((loss, run.result["rounds"], *times, f"{peaks[loss] / 1e6:,.0f}", f"{error:.0e}"))
        if "squared" in losses:
            run, _ = fit(files, sites, "squared", *for_rounds(TIMED_ROUNDS, 2 * rows), within=1e-6)
            a_round = 1 / run.rate
    table(*lines)
    return seconds, peaks, a_round


def others(rows: int) -> None:
    lines = [(f"{rows:,} rows a site", "rounds", "s in all", "peak MB", "at most")]
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, name) for name in ("north.csv", "south.csv")]
        for site, path in enumerate(files):
            write_site(path, rows, site, more=True)
        for name, words in OTHERS.items():
            sampler = Sampler(len(files), peak, every=0.02)
            run = product(*files, *words, watch=sampler, exits=(0,))
            most = max(max(sizes) for _, sizes in sampler.samples) / 1e6
            lines.append(
                (
                    name,
                    run.result["rounds"],
                    f"{run.whole:.1f}",
                    f"{most:,.0f}",
                    f"300: {verdict(most <= 300)}",
                )
            )
    table(*lines)


def beside_pooling(rows: int) -> None:
    """Two sites that share these rows, against one process that reads both files and fits them."""
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, name) for name in ("north.csv", "south.csv")]
        sites = [write_site(path, rows // 2, site) for site, path in enumerate(files)]

        def pooled(engine: str) -> float:
            done = command(sys.executable, HERE / "peers" / "pooled_fit.py", engine, *files)
            answer = np.array(json.loads(done.output))
            checked("scikit-learn", answer, after_newton_step(sites, "logistic", answer))
            return done.seconds

        cases = {
            f"scikit-learn, after pandas' {each} reader": partial(pooled, each) for each in ("c", "pyarrow")
        }
        seconds = in_turns({"p2padmm": lambda: fit(files, sites, "logistic")[0].whole, **cases}, 5)
    table(
        (f"logistic, {rows:,} rows in all", "seconds", "range"),
        *((name, *spread(each, ".1f")) for name, each in seconds.items()),
    )
    ours = seconds.pop("p2padmm")
    table(
        ("p2padmm", "ratio", "range", "at least"),
        *(against(f"sooner than {name}", each, ours, 1.5) for name, each in seconds.items()),
    )


def at_most(name: str, ratio: float, most: float) -> tuple[str, str, str]:
    return name, f"{ratio:.2f}", f"{most:g}: {verdict(ratio <= most)}"


def main() -> None:
    parser = parser_for(__doc__, (*LOSSES, "others"))
    parser.add_argument(
        "--rows", type=int, default=1_000_000, metavar="N", help="the larger size (default: 1000000)"
    )
    args = parser.parse_args()
    warm_up()
    if "others" in args.only:
        args.only.remove("others")
        others(args.rows // 10)
        others(args.rows)
    if not args.only:
        return
    few_seconds, _, few_round = measure(args.rows // 10, args.only)
    seconds, peaks, a_round = measure(args.rows, args.only)
    lines = [("ten times the rows", "ratio", "at most")]
    for loss in args.only:
        lines.append(at_most(f"{loss}: time", seconds[loss] / few_seconds[loss], 10))
        lines.append(at_most(f"{loss}: peak MB", peaks[loss] / 1e6, 300))
    if a_round and few_round:
        # It should stay as it was, and a quarter is allowed for noise.
        lines.append(at_most(f"squared: a round ({1e6 * a_round:,.0f} µs)", a_round / few_round, 1.25))
    table(*lines)
    if "logistic" in args.only:
        beside_pooling(args.rows)


if __name__ == "__main__":
    main()
