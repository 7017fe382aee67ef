"""Wide models: the bytes of a lasso, the cost of levels, and sparse files beside scikit-learn on the pooled rows."""

import argparse
import json
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from harness import HERE, checked, command, product, table, verdict, warm_up
from memory import Sampler, peak
from scipy import sparse
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import Lasso

import p2padmm

MOST_BYTES = {1_500: 1e6, 5_000: 2e6}
MOST_MEMORY, MOST_TIMES = 500e6, 3.0
TURNS = 3


def lasso_bytes() -> None:
    """Four sites of 200 rows, and 20 columns that matter."""
    lines = [("columns", "--l1", "in use", "exchanges", "MB sent", "masked", "goal")]
    for columns, goal in MOST_BYTES.items():
        rng = np.random.default_rng(0)
        x = rng.normal(size=(800, columns))
        y = x[:, :20] @ rng.normal(size=20) + rng.normal(size=800)
        for l1 in (0.1, 0.06):
            plain, masked = (p2padmm.simulate((x, y), l1=l1, masked=each) for each in (False, True))
            theirs = Lasso(l1, tol=1e-12).fit(x, y)
            checked("the lasso", [*plain.coefficients.values()], np.r_[theirs.intercept_, theirs.coef_])
            sent = [f"{each.bytes_sent / 1e6:.2f}" for each in (plain, masked)]
            used = np.count_nonzero(theirs.coef_)
            lines.append((columns, l1, used, plain.exchanges, *sent, verdict(plain.bytes_sent < goal)))
    table(*lines)


def levels(rows: int = 100_000) -> None:
    lines = [(f"levels in {rows:,} rows", "CPU s, no penalty", "CPU s, --l2")]
    for count in (100, 200, 1_000, 2_000, 10_000, 20_000):
        rng, seconds = np.random.default_rng(0), []
        g, x = rng.permutation(rows) % count, rng.normal(size=rows)
        data = {"g": g, "x": x, "y": rng.normal(size=count)[g] + x + rng.normal(size=rows)}
        for l2 in (0.0, 1e-4):
            start = time.process_time()
            result = p2padmm.simulate(data, target="y", categorical="g", l2=l2, agents=2)
            seconds.append(f"{time.process_time() - start:.2f}")
            if result.status != "converged":
                sys.exit(result.message)
        lines.append((count, *seconds))
    table(*lines)


def texts(folder: Path, rows: int, columns: int, each: int) -> dict[str, list[Path]]:
    """Two sites' files for each kind of target. A few columns are common, and most are rare."""
    rng = np.random.default_rng(0)
    at = np.repeat(np.arange(rows), each), columns * rng.random(rows * each) ** 3
    x = sparse.csr_array(
        ((rng.random(rows * each) + 0.2).round(4), tuple(map(np.int32, at))), (rows, columns)
    )
    y = x[:, :200] @ rng.normal(size=200) + rng.normal(size=rows) / 2
    files = {}
    for kind, target in {"numbers": y, "classes": np.sign(y - np.median(y))}.items():
        files[kind] = [folder / f"{kind}{site}.svm" for site in range(2)]
        for site, path in enumerate(files[kind]):
            dump_svmlight_file(x[site::2], target[site::2], str(path), zero_based=False)
    return files


def beside_pooling(rows: int, columns: int, each: int) -> None:
    """Both are timed from the command to its exit, in turns."""
    lines = [
        (f"{rows:,} × {columns:,}", "rounds", "MB sent", "peak MB", "s", "scikit-learn s", "ratio", "goal")
    ]
    cases = {
        "lasso": ("numbers", "squared", "--l1", 2e-4),
        "ridge": ("numbers", "squared", "--l2", 1e-3),
        "logistic": ("classes", "logistic", "--l2", 1e-4),
    }
    with tempfile.TemporaryDirectory() as folder:
        files = texts(Path(folder), rows, columns, each)
        for name, (kind, loss, option, strength) in cases.items():
            sampler = Sampler(2, peak, every=0.05)
            ours = product(*files[kind], "--loss", loss, option, strength, watch=sampler)
            pooled = partial(
                command, sys.executable, HERE / "peers" / "pooled_wide.py", name, strength, *files[kind]
            )
            checked(name, ours.answer, np.array(json.loads(pooled().output)))
            fit = partial(product, *files[kind], "--loss", loss, option, strength)
            turns = np.array([(fit().whole, pooled().seconds) for _ in range(TURNS)])
            most, ratio = max(max(sizes) for _, sizes in sampler.samples), np.median(np.divide(*turns.T))
            sizes = (f"{each / 1e6:,.0f}" for each in (ours.result["bytes_sent"], most))
            times = (f"{each:.1f}" for each in (*np.median(turns, axis=0), ratio))
            met = verdict(most < MOST_MEMORY and ratio <= MOST_TIMES)
            lines.append((name, ours.result["rounds"], *sizes, *times, met))
    table(*lines)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=20_000)
    parser.add_argument("--columns", type=int, default=200_000)
    parser.add_argument("--each", type=int, default=30, help="non-zeros in a row")
    options = parser.parse_args()
    warm_up()
    beside_pooling(options.rows, options.columns, options.each)
    lasso_bytes()
    levels()
