"""What a site can learn by calling its prox outside the rounds.

If x = prox(v, ρ), then ρ·(v − x) is a true subgradient at x. And if g is a subgradient at x, then
prox(x + g/ρ, ρ) = x for every ρ. So any move under another ρ shows a force that the rounds have not balanced.
"""

import numpy as np

from p2padmm.base.arrays import Floats
from p2padmm.base.errors import BadInput
from p2padmm.solvers.prox.acceleration import HORIZON
from p2padmm.solvers.prox.iteration import NOISE_MARGIN, ProxRounds

_ULPS = 1e-15
# A force under this part of the forces that make it up is rounding.
ROUNDING = 1e-12
# The factors by which the weights are lowered, or raised, to look for what the rounds' own would hide.
_RUNGS = tuple(float(f"1e{power}") for power in (2, 4, 6, 8, *range(11, 101, 4)))
# A solver may fail under weights this far from the rounds', where its own matrices are singular to rounding.
_EXCUSED = 1e-12
_STIFFER = 1e3


def lower_rungs(scale: float) -> list[float]:
    """From penalties of this scale down to the horizon."""
    return [1 / rung for rung in _RUNGS if scale / rung > 1e-4 / HORIZON]


def all_rungs(scale: float) -> list[float]:
    return [1.0, *lower_rungs(scale), *(rung for rung in _RUNGS[::2] if scale * rung < 1e8 * HORIZON)]


def _displacement(iteration: ProxRounds, x: Floats, slope: Floats, factor: float) -> Floats:
    """How far the prox moves x, under the rounds' weights times `factor`. 0 if `slope` is a subgradient there."""
    weights = factor * iteration.terms.direct(iteration.last.weights)
    return iteration.terms.prox(x + slope / weights, weights, x) - x


def noise(iteration: ProxRounds, typical: Floats) -> tuple[Floats, Floats]:
    """Each copy's error, from solves that should give the same x but round differently.

    The second is the error that would be left under far larger weights.
    """
    x, centre, weights = iteration.probed()
    sizes = np.abs(centre) + iteration.by_copy(np.abs(iteration.state[1])) / weights + typical
    slope, dither = weights * (centre - x), weights * _ULPS * sizes * iteration.pattern
    # Coarse rounding can repeat itself exactly under like weights, but not under stiff ones.
    solves = (slope + dither, 1.1), (slope - dither, 0.9), (slope, _STIFFER), (slope, 1.1 * _STIFFER)
    moves = np.array([_displacement(iteration, x, *each) for each in solves])
    return np.abs(moves).max(axis=0), np.abs(moves[2] - moves[3])


def _force_error(iteration: ProxRounds, x: Floats, slope: Floats, factor: float) -> Floats:
    """The rounding in the force that a prox shows on this rung, from solves that should repeat its answer."""
    weights = factor * iteration.terms.direct(iteration.last.weights)
    try:
        moved = _displacement(iteration, x, slope, factor)
        again = [
            _displacement(iteration, x + moved, slope - weights * moved, factor * f)
            for f in (0.7, 1.1, _STIFFER, max(1 / factor, 1.3))
        ]
    except BadInput:
        return np.zeros(len(x))
    error: Floats = weights * np.abs(again).max(axis=0)
    return error


def unbalanced(
    iteration: ProxRounds, x: Floats, slope: Floats, near: Floats, rounding: float, rungs: list[float]
) -> Floats:
    """Marks the first rung on which the prox moves a copy further than `near`, by more than rounding can explain."""
    found = np.zeros(len(rungs))
    for number, factor in enumerate(rungs):
        try:
            moved = np.abs(_displacement(iteration, x, slope, factor))
        except BadInput:
            found[number] = _EXCUSED < factor < 1 / _EXCUSED
            continue
        excess = np.where(
            moved > near,
            factor * iteration.terms.direct(iteration.last.weights) * moved - rounding * np.abs(slope),
            0.0,
        )
        if (excess > 0).any():
            errors = [_force_error(iteration, x, slope, factor * lower) for lower in (1.0, 0.3, 0.01)]
            found[number] = (excess > NOISE_MARGIN * np.max(errors, axis=0)).any()
        if found[number]:
            break
    return found


def slopes(iteration: ProxRounds, error: Floats) -> Floats:
    """The subgradients that the multipliers claim, which add up to 0. One that the prox's `error` explains is 0."""
    slope = -iteration.by_copy(iteration.state[1])
    lost = np.abs(slope) <= NOISE_MARGIN * iteration.last.weights * error
    return np.where(lost, 0.0, slope)


def resistance(iteration: ProxRounds, way: Floats, lengths: Floats) -> Floats:
    """For each length, how hard the terms push back, along `way`, when x is moved by that many times `way`."""
    x, centre, weights = iteration.probed()
    return np.array(
        [
            (weights * way) @ _displacement(iteration, x + length * way, weights * (centre - x), 1.0)
            for length in lengths
        ]
    )
