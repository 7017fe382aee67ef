"""Algorithm 1 written as a user's method, against the built-in one: rounds per second on a ring of 8.

python benchmarks/own_method.py [--rounds K] [--repeats N]
"""

import argparse
import os
import statistics
from collections.abc import Generator
from typing import Any


def algorithm_1(site: Any) -> Generator[Any, Any, None]:
    c, degree = float(os.environ["PENALTY"]), len(site.neighbours)
    x, alpha, rho = site.start, 0 * site.start, 2 * c * degree
    others = degree * x
    while True:
        x = site.prox((c * (degree * x + others) - alpha) / rho, rho)
        heard = yield x, x
        others = sum(heard.values())
        alpha = alpha + c * (degree * x - others)


def main() -> None:
    from harness import ONE_THREAD, checked, paper_optimum, product, slow_penalty

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=10_000)
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args()
    penalty = slow_penalty(args.rounds)

    def rate(name: str, *words: object) -> float:
        limits = "--agents", 8, "--tolerance", 1e-300, "--max-rounds", args.rounds
        run = product(*limits, *words, name=name, env=ONE_THREAD | {"PENALTY": str(penalty)})
        checked(name, run.answer, paper_optimum(8))
        return run.rate

    for name in ("run", "simulate"):
        ratios = [
            rate(name, "--method", f"{__file__}:algorithm_1") / rate(name, "--penalty", penalty)
            for _ in range(args.repeats)
        ]
        low, high = min(ratios), max(ratios)
        print(
            f"{name}: {statistics.median(ratios):.2f} of the built-in rate ({low:.2f} to {high:.2f}); target 0.8"
        )


if __name__ == "__main__":
    main()
