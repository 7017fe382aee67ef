"""Algorithm 1 on a ring with nothing around it: no set-up, stopping test, time-out, encryption or recovery."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np


def iterate(
    job: dict[str, Any], me: int, exchange: Callable[[int, np.ndarray], np.ndarray]
) -> tuple[float, float, list[float]]:
    """The times of the first round and the last, and x. `exchange(step, x)` gives the neighbours' sum."""
    c, linear = job["penalty"], np.array(job["linear"][me])
    inverse = np.linalg.inv(np.array(job["hessians"][me]) + 4 * c * np.eye(len(linear)))
    # `held` is (b − α)/c and `pull` is 2x + Σx_j, which leaves the fewest operations in a round.
    solve, held, pull = (c * inverse).dot, linear / c, np.zeros_like(linear)
    for step in range(job["rounds"]):
        x = solve(held + pull)
        around, twice = exchange(step, x), x + x
        held += around - twice
        pull = around + twice
        if not step:
            first = time.time()
    return first, time.time(), x.tolist()
