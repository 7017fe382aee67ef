"""What watching costs: the round rate of a ring of 8 with a browser on its dashboard, and the observer alone.

    python benchmarks/dashboard.py [--seconds S] [--repeats N]

In one long `p2padmm run`, the cases take turns of S seconds. Each is compared with the unwatched spell of its
own turn, and the figure is the median of those ratios. The browser is headless Chromium, on the same cores as
the agents. It needs the `test` extra, chromium and chromedriver.
"""

import argparse
import socket
import sys
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from p2padmm.observer.watch import Watch
from p2padmm.report import view
from p2padmm.settings import Job
from tests.observer.runs import ending, feed, pulse_all, ring
from tests.report import chromium
from tests.report.launched import Launched


def unwatched(run: Launched, page: chromium.Page, seconds: float) -> float:
    return round_rate(run, lambda: time.sleep(seconds))


def open_page(run: Launched, page: chromium.Page, seconds: float) -> float:
    page.open(run.url)
    before = page.until(page.last_round)
    rate = unwatched(run, page, seconds)
    assert page.last_round() > before
    page.open("about:blank")
    return rate


def stalled_page(run: Launched, page: chromium.Page, seconds: float) -> float:
    with socket.create_connection(("127.0.0.1", run.port)) as reader:
        reader.sendall(b"GET /events HTTP/1.1\r\nHost: localhost\r\n\r\n")
        return unwatched(run, page, seconds)


def frozen_observer(run: Launched, page: chromium.Page, seconds: float) -> float:
    observer = run.observer()

    def freeze() -> None:
        observer.suspend()
        time.sleep(seconds)
        observer.resume()
        time.sleep(0.5)  # It reads the reports that have queued up.

    return round_rate(run, freeze)


def round_rate(run: Launched, meanwhile: Callable[[], None]) -> float:
    time.sleep(1)
    first, start = run.metrics()["p2padmm_round",], time.monotonic()
    meanwhile()
    return (run.metrics()["p2padmm_round",] - first) / (time.monotonic() - start)


def round_rates(seconds: float, repeats: int) -> None:
    rates = {case: [] for case in (unwatched, open_page, stalled_page, frozen_observer)}
    endless = ["--agents", 8, "--topology", "ring", "--penalty", 1e-6, "--max-rounds", 10**9]
    with chromium.start() as browser, Launched(*endless) as run:
        page = chromium.Page(browser)
        open_page(run, page, seconds)  # The browser's start and the agents' are not timed.
        for _ in range(repeats):
            for case, seen in rates.items():
                seen.append(case(run, page, seconds))
    print(f"{'ring of 8':<18}{'rounds/s':>10}{'ratio':>8}  range")
    for case, seen in rates.items():
        ratios = np.divide(seen, rates[unwatched])
        print(
            f"{case.__name__.replace('_', ' '):<18}{np.median(seen):>10,.0f}"
            f"{np.median(ratios):>8.2f}  {ratios.min():.2f} to {ratios.max():.2f}"
        )


def observer_alone(agents: int = 200, batch: int = 100) -> None:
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


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seconds", type=float, default=3, metavar="S")
    parser.add_argument("--repeats", type=int, default=25, metavar="N")
    args = parser.parse_args()
    round_rates(args.seconds, args.repeats)
    observer_alone()


if __name__ == "__main__":
    main()
