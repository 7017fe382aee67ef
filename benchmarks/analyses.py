"""What each analysis costs over 3 masked sites of made-up patients: its exchanges, its time and an agent's peak memory.

A site has 10 columns of numbers, and a ward for every 20 rows.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
from harness import command, parser_for, table, verdict
from memory import Sampler, peak
from pyarrow import csv
from scipy.special import expit

SITES = 3
MOST_MB = 300
TERMS = " + ".join(["treated", *(f"x{j}" for j in range(10))])
LOGISTIC = "--loss", "logistic", "--formula"
COX = "--loss", "cox", "--formula", f"Surv(days, died) ~ {TERMS}"
CASES = {
    "logistic fit alone": (*LOGISTIC, f"ill ~ {TERMS}"),
    "Cox fit alone": COX,
    "curves": ("--curves", "Surv(days, died) ~ treated"),
    "test of hazards": (*COX, "--test-hazards"),
    "linear mixed": ("--formula", f"y ~ {TERMS} + (1 | ward)"),
    "logistic mixed": (*LOGISTIC, f"ill ~ {TERMS} + (1 | ward)"),
    "logistic by folds": (*LOGISTIC, f"ill ~ {TERMS}", "--validate", "folds"),
    "Cox by sites": (*COX, "--validate", "sites"),
    "propensity": (*COX, "--propensity", "treated ~ x0 + x1 + x2"),
    "by site": (*LOGISTIC, f"ill ~ {TERMS}", "--by-site"),
}


def write_site(path: Path, rows: int, site: int) -> None:
    draw = np.random.default_rng(site)
    x, ward = draw.normal(size=(10, rows)).round(3), draw.integers(rows // 20, size=rows)
    treated = draw.binomial(1, expit(0.5 * x[0]))
    risk = np.linspace(-0.3, 0.3, 10) @ x - 0.4 * treated
    mixed = risk + 0.5 * draw.normal(size=rows // 20)[ward]
    columns = {f"x{j}": each for j, each in enumerate(x)} | {
        "treated": treated,
        "ward": site * rows + ward,
        "y": (mixed + draw.normal(size=rows)).round(3),
        "ill": draw.binomial(1, expit(mixed)),
        "days": (1 + draw.exponential(400 * np.exp(-risk))).round(2),
        "died": draw.binomial(1, 0.6, rows),
    }
    csv.write_csv(pa.table(columns), path)


def measure(rows: int, names: list[str]) -> None:
    lines = [(f"{rows:,} rows a site", "exchanges", "kB sent", "s in all", "peak MB", f"at most {MOST_MB}")]
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"{site}.csv") for site in range(SITES)]
        for site, path in enumerate(files):
            write_site(path, rows, site)
        for name in names:
            sampler = Sampler(SITES, peak, every=0.05)
            words = "run", *files, *CASES[name], "--masked", "--json"
            done = command(sys.executable, "-m", "p2padmm", *words, watch=sampler)
            result, most = json.loads(done.output), max(max(sizes) for _, sizes in sampler.samples) / 1e6
            counts = result["exchanges"], f"{result['bytes_sent'] / 1e3:,.0f}"
            lines.append((name, *counts, f"{done.seconds:.1f}", f"{most:,.0f}", verdict(most <= MOST_MB)))
    table(*lines)


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[100_000, 1_000_000], metavar="N")
    parser.add_argument("--only", nargs="+", choices=CASES, default=[*CASES], metavar="NAME")
    args = parser.parse_args()
    for rows in args.rows:
        measure(rows, args.only)


if __name__ == "__main__":
    main()
