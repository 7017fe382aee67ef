"""What watching costs: the round rate of a ring of 8 with a browser on its dashboard, and the observer alone.

    python benchmarks/dashboard.py [--rounds K] [--repeats N]

Each case is a whole `p2padmm run`, timed from its first round to its last. The cases take turns, and each is
compared with the plain run of its own turn; the figure is the median of those ratios. The browser is headless
Chromium on the same cores as the agents. It needs the `test` extra, chromium and chromedriver.
"""

import argparse
import socket
import statistics
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from p2padmm.observer import view
from p2padmm.observer.watch import Watch
from p2padmm.settings import Job
from tests.observer import chromium
from tests.observer.launched import Launched
from tests.observer.runs import ending, feed, pulse_all, ring
from tests.support import cli_json


def plain(words, page):
    return cli_json("run", *words, "--quiet", timeout=600)


def open_page(words, page):
    with Launched(*words) as run:
        page.open(run.url)
        result = run.result()
    assert page.last_round() > 0
    page.open("about:blank")
    return result


def stalled_page(words, page):
    with Launched(*words) as run, socket.create_connection(("127.0.0.1", run.port)) as reader:
        reader.sendall(b"GET /events HTTP/1.1\r\nHost: localhost\r\n\r\n")
        return run.result()


def frozen_observer(words, page):
    with Launched(*words) as run:
        run.freeze_observer()
        return run.result()


def round_rates(rounds, repeats):
    words = ["--agents", 8, "--topology", "ring", "--penalty", 1e-4, "--max-rounds", rounds]
    rates = {case: [] for case in (plain, open_page, stalled_page, frozen_observer)}
    with chromium.start() as browser:
        open_page([*words[:-1], rounds // 4], chromium.Page(browser))  # The browser's own start is not timed.
        for _ in range(repeats):
            for case, seen in rates.items():
                result = case(words, chromium.Page(browser))
                seen.append(result["rounds"] / result["seconds"]["rounds"])
    print(f"ring of 8, {rounds:,} rounds{'rounds/s':>12}{'of plain':>10}  range")
    for case, seen in rates.items():
        ratios = np.divide(seen, rates[plain])
        print(
            f"{case.__name__.replace('_', ' '):<24}{statistics.median(seen):>12,.0f}"
            f"{np.median(ratios):>10.2f}  {ratios.min():.2f} to {ratios.max():.2f}"
        )


def observer_alone(agents=200, batch=100):
    print(f"\n{agents} agents: rounds   peak MB   ms an event   kB an event   s for the trace")
    rows = np.random.default_rng(0).normal(size=(batch, 3))
    for rounds in (1_000, 100_000):
        tracemalloc.start()
        watch = feed(Watch(ring(agents), Job()), np.zeros((0, agents, 3)))
        for first_round in range(1, rounds, batch):
            for agent in range(agents):
                watch.iterates(agent, first_round, rows)
        pulse_all(watch, 0, round=rounds)
        watch.snapshot(0)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        start = time.process_time()
        event = view.encode(view.state(watch.snapshot(0)))
        encoded = time.process_time()
        watch.finish(ending(point=[1, 1, 1]))
        traced = time.process_time()
        watch.close()
        print(
            f"{rounds:>18,}{peak / 1e6:>10.1f}{1e3 * (encoded - start):>14.1f}"
            f"{len(event) / 1e3:>14.0f}{traced - encoded:>18.1f}"
        )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--rounds", type=int, default=20_000, metavar="K")
    parser.add_argument("--repeats", type=int, default=5, metavar="N")
    args = parser.parse_args()
    round_rates(args.rounds, args.repeats)
    observer_alone()


if __name__ == "__main__":
    main()
