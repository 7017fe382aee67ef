"""The arithmetic of convergence: distances, ρ̄_k, and an estimate of the error while x* is unknown.

Nothing here raises or warns when a run diverges: what is too large for a float is `inf`.
"""

import math

import numpy as np

from p2padmm.base.arrays import Floats, Integers
from p2padmm.results.result import Trace

_EPSILON = float(np.finfo(np.float64).eps)
_PER_DOUBLING = 256

# The rounds that are plotted: each one up to 512, then 256 for every doubling. The set is fixed in advance,
# so a live figure needs the same memory however long the run is and however far apart the agents report.
SAMPLED_ROUNDS: Integers = np.concatenate(
    [
        np.arange(1, _PER_DOUBLING, dtype=np.int64),
        *(np.arange(_PER_DOUBLING, 2 * _PER_DOUBLING, dtype=np.int64) << shift for shift in range(23)),
    ]
)


def samples_until(last_round: int) -> int:
    """How many of `SAMPLED_ROUNDS` are `last_round` or earlier."""
    return int(SAMPLED_ROUNDS.searchsorted(last_round, side="right"))


@np.errstate(all="ignore")
def distances(rows: Floats, origins: Floats | float) -> Floats:
    """‖row − origin‖ for each row."""
    differences = rows - origins
    lengths: Floats = np.sqrt(np.square(differences).sum(axis=1))
    extreme = ~((lengths > 1e-140) & (lengths < 1e140))
    if extreme.any():
        # Their squares leave the range of a float. `hypot` is slower and has no such limit.
        careful = np.hypot.reduce(differences[extreme], axis=1, initial=0.0)
        lengths[extreme] = np.where(np.isnan(careful), np.inf, careful)
    return lengths


@np.errstate(all="ignore")
def stack(totals: Floats, lengths: Floats) -> None:
    """Extend, in place, the norms of stacked vectors by one more agent's part."""
    np.hypot(totals, lengths, out=totals)


@np.errstate(all="ignore")
def relative_errors(errors: Floats, optimum: Floats, agents: int) -> Floats:
    """‖x^k − x*‖ / ‖x⁰ − x*‖ with x⁰ = 0. Where x* is 0 as well, it is an agent's distance, in the mean square."""
    return errors / (math.sqrt(agents) * (math.hypot(*optimum) or 1.0))


@np.errstate(all="ignore")
def average_rates(rounds: Integers, errors: Floats) -> Floats:
    """ρ̄_k = (relative error in round k)^(1/k)."""
    return errors ** (1.0 / rounds)


@np.errstate(all="ignore")
def recent_shrink(rounds: Integers, lengths: Floats) -> Floats:
    """For each round, the factor by which the lengths shrank per round over the last third of the run.

    Round 1 is a jump from 0 that says nothing of the pace, so the first two rounds give 1.
    """
    earlier = np.maximum(rounds.searchsorted(rounds * 2 // 3, side="right") - 1, 0)
    shrink = (lengths / lengths[earlier]) ** (1.0 / (rounds - rounds[earlier]))
    return np.where((rounds <= 2) | np.isnan(shrink), 1.0, shrink)


@np.errstate(all="ignore")
def lasting_shrink(rounds: Integers, lengths: Floats) -> float:
    """The last `recent_shrink`, between the largest lengths of two spans of rounds in place of two single rounds.

    Accelerated rounds move in jumps, and one jump is no sign that a run has stopped gaining.
    """
    earlier = int(max(rounds.searchsorted(rounds[-1] * 2 // 3, side="right") - 1, 0))
    span = min(earlier, len(rounds) - earlier) // 2 + 1
    if rounds[-1] <= 2:
        return 1.0
    ratio = lengths[-span:].max() / lengths[earlier + 1 - span : earlier + 1].max()
    shrink = ratio ** (1.0 / (rounds[-span] - rounds[earlier + 1 - span]))
    return 1.0 if np.isnan(shrink) else float(shrink)


@np.errstate(all="ignore")
def estimated_errors(rounds: Integers, steps: Floats, sizes: Floats) -> Floats:
    """The relative error in each round, from the steps ‖x^k − x^(k−1)‖ and the sizes ‖x^k‖.

    Steps that shrink by q a round have step·q/(1 − q) left to go. Where they do not shrink, the run is taken
    to need as many rounds again.
    """
    shrink = recent_shrink(rounds, steps)
    steps_left = np.where(shrink < 1, np.minimum(shrink / (1 - shrink), 100 * rounds), rounds)
    rounding_only = steps <= 16 * _EPSILON * sizes
    left = steps * np.where(rounding_only, 1.0, steps_left)
    # A slow mode shows only once the faster ones have died, but it was part of the error all along.
    errors = np.maximum.accumulate(np.nan_to_num(left / (sizes + left), nan=1.0)[::-1])[::-1]
    return np.where(np.isfinite(sizes), np.maximum(errors, _EPSILON), np.inf)


def trace_of(
    lengths: Floats, steps: Floats, optimum: Floats | None, agents: int, *, estimated: bool
) -> Trace:
    """From every round's ‖x^k − x*‖. Where there is no x*, from its ‖x^k‖ and its `steps`."""
    rounds = np.arange(1, len(lengths) + 1, dtype=np.int64)
    if optimum is None:
        errors = estimated_errors(rounds, np.append(lengths[0], steps[1:]), lengths)
    else:
        errors = relative_errors(lengths, optimum, agents)
    return Trace(errors, average_rates(rounds, errors), estimated)


def rounds_to_reach(tolerance: float, error: float, shrink: float) -> float:
    """How many rounds take the error to the tolerance, if each shrinks it by this factor."""
    if error <= tolerance:
        return 0.0
    return (math.log(tolerance) - math.log(error)) / math.log(shrink) if 0 < shrink < 1 else math.inf
