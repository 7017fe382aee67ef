"""What masks cost.

    python benchmarks/masks.py [--only PART...] [--repeats N]

    sums        one sum over 4 sites, beside MPyC's secure sum and a plain Flower round
    hospitals   the heart data's fit in processes, masked and by plain Newton; it needs ../shared/data
    sites       a logistic fit at 3, 30 and 200 sites, in the simulator
    columns     least squares on 1,000 columns at 4 sites, in the simulator

The sums are made by `p2padmm agent`s on a complete graph: encrypted, with each step's digest forced to the disk.
MPyC listens on every interface, so it runs in a network namespace of its own. Every answer is checked.
"""

import functools
import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from harness import (
    HERE,
    ONE_THREAD,
    against,
    checked,
    command,
    in_turns,
    parser_for,
    peer,
    product,
    spread,
    table,
    verdict,
    warm_up,
)
from rounds import DATA, HEART

import p2padmm
from p2padmm.job.amend import enrol
from p2padmm.job.write import render_job
from p2padmm.settings import AgentEntry, Job, NetworkOptions, SolverOptions

PARTS = ("sums", "hospitals", "sites", "columns")
SITES = 4
# How many times as fast as each a masked sum is to be, and how many times as slow as plain Newton a fit may be.
WANTED, MOST_SLOWDOWN = {"MPyC": 3, "Flower": 10}, 1.3
QUIET_FLOWER = {"FLWR_TELEMETRY_ENABLED": "0", "FLWR_DISABLE_UPDATE_CHECK": "1"}
NAMESPACE = ("unshare", "-rn", "sh", "-c", 'ip link set lo up && exec "$@"', "sh")


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def seconds_of(name: str, output: str, size: int, within: float) -> float:
    report = json.loads(next(line for line in output.splitlines() if line.startswith("{")))
    expected = sum(np.random.default_rng(site).normal(size=size) for site in range(SITES))
    checked(name, report["total"], expected, within)
    return report["seconds"]


def ours(size: int, sums: int) -> float:
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(SITES) as pool:
        path = Path(folder) / "job.toml"
        agents = {name: AgentEntry(data="job.toml", address=f"127.0.0.1:{free_port()}") for name in "abcd"}
        job = Job(
            solver=SolverOptions(masked=True), network=NetworkOptions(topology="complete"), agents=agents
        )
        path.write_text(render_job(job))
        enrol(path, [])
        words = sys.executable, HERE / "peers" / "sums_p2padmm.py", size, sums, path
        first, *_ = pool.map(lambda name: command(*words, name, env=ONE_THREAD), agents)
    return seconds_of("p2padmm", first.errors, size, 1e-15)


def mpyc(python: Path, size: int, sums: int) -> float:
    script = HERE / "peers" / "sums_mpyc.py"
    done = command(*NAMESPACE, python, script, size, sums, f"-M{SITES}", "--no-log", env=ONE_THREAD)
    return seconds_of("MPyC", done.output, size, 1e-8)


def flower(python: Path, size: int, sums: int) -> float:
    with tempfile.TemporaryDirectory() as home:
        env = ONE_THREAD | QUIET_FLOWER | {"FLWR_HOME": home}
        done = command(python, HERE / "peers" / "sums_flower.py", size, sums, free_port(), env=env)
    return seconds_of("Flower", done.output, size, 1e-14)


def sums(repeats: int) -> None:
    ways: dict[str, Callable[[int, int], float]] = {"p2padmm, masked": ours}
    if not (shutil.which("unshare") and subprocess.run([*NAMESPACE, "true"]).returncode == 0):
        print("Skipped: MPyC, since no network namespace can be made here.")
    elif python := peer("mpyc"):
        ways["MPyC"] = functools.partial(mpyc, python)
    if python := peer("flower"):
        ways["Flower"] = functools.partial(flower, python)
    for size, count in ((10, 200), (1_000, 40)):
        found = in_turns({name: functools.partial(way, size, count) for name, way in ways.items()}, repeats)
        rows = [(name, *spread(np.multiply(each, 1e3), ".2f"), "") for name, each in found.items()]
        masked = found.pop("p2padmm, masked")
        rows += [against(f"{name} / p2padmm", each, masked, WANTED[name]) for name, each in found.items()]
        table((f"ms for a sum of {size:,} numbers", "median", "range", "wanted"), *rows)


def hospitals(repeats: int) -> None:
    if not (files := sorted(DATA.glob("heart/processed.*"))):
        print(f"\nSkipped: the hospitals' files are not in {DATA / 'heart'}.")
        return
    warm_up()
    fit = functools.partial(product, *files, *(word for key in HEART for word in (f"--{key}", HEART[key])))
    runs = in_turns(
        {"masked": lambda: fit("--masked"), "Newton": lambda: fit("--method", "newton")}, 3 * repeats
    )
    checked("The masked fit", runs["masked"][0].answer, runs["Newton"][0].answer, 1e-10)
    seconds = {name: [run.whole for run in each] for name, each in runs.items()}
    ratios = np.divide(seconds["masked"], seconds["Newton"])
    table(
        ("heart data, whole command", "seconds", "range", "exchanges", "kB"),
        *(
            (
                name,
                *spread(seconds[name], ".2f"),
                run.result["exchanges"],
                f"{run.result['bytes_sent'] / 1e3:,.0f}",
            )
            for name, (run, *_) in runs.items()
        ),
    )
    met = verdict(np.median(ratios) <= MOST_SLOWDOWN)
    print(
        "masked / Newton: {} ({}).".format(*spread(ratios, ".2f")),
        f"At most {MOST_SLOWDOWN} is wanted: {met}",
    )


def cost(sites: int, rows: int, columns: int, **options: Any) -> tuple[object, ...]:
    """Plain Newton's figures for each site, beside the masked ones."""
    random = np.random.default_rng(0)
    x = random.normal(size=(sites, rows, columns))
    y = x.sum(axis=2) / columns**0.5 + random.logistic(size=(sites, rows))
    data = list(zip(x, (y > 0) * 1.0 if options else y, strict=True))
    figures, answers = [], []
    for way in ({"method": "newton"}, {"masked": True}):
        start = time.process_time()
        result = p2padmm.simulate(data, topology="tree", **options, **way)
        milliseconds = 1e3 * (time.process_time() - start) / sites
        figures.append((f"{milliseconds:,.0f}", result.exchanges, f"{result.bytes_sent / 1e3 / sites:,.0f}"))
        answers.append(np.array(list(result.coefficients.values())))
    checked("The masked fit", answers[1], answers[0], 1e-10)
    return f"{sites} sites, {columns:,} columns", *(f"{a} → {b}" for a, b in zip(*figures, strict=True))


def main() -> None:
    parser = parser_for(__doc__, PARTS)
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    os.environ.update(ONE_THREAD)
    if "sums" in args.only:
        sums(args.repeats)
    if "hospitals" in args.only:
        hospitals(args.repeats)
    cases = [(sites, 200, 10, {"loss": "logistic"}) for sites in (3, 30, 200) if "sites" in args.only]
    cases += [(SITES, 1_000, 1_000, {})] * ("columns" in args.only)
    if cases:
        cost(3, 200, 10, loss="logistic")  # The first fit loads the modules.
        heading = "plain → masked, on a tree", "CPU ms a site", "exchanges", "kB a site"
        table(heading, *(cost(*shape, **options) for *shape, options in cases))


if __name__ == "__main__":
    main()
