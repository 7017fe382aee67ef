"""When to believe that the rounds have found an optimum, or that there is none, where sites are black boxes.

Standing still proves little: a direction whose curvature is far below the penalty barely moves. So a point is
put on trial. The rounds are pushed away from it, one way and then the opposite way, and must come back both times.
A bound can block one of the two pushes, but not both. If they come to rest elsewhere, the optimum may be tied,
and then no site's prox, at any weight, may find a force beyond rounding.
"""

import copy
import math
from typing import Literal, NamedTuple

import numpy as np

from p2padmm.base.arrays import Floats
from p2padmm.base.errors import JointStop
from p2padmm.session.steps import Steps
from p2padmm.solvers.prox.acceleration import LARGEST_SCALE, Blocks
from p2padmm.solvers.prox.iteration import (
    COEFFICIENTS,
    DUAL,
    NEGLIGIBLE,
    NOISE_MARGIN,
    PRICES,
    PRIMAL,
    Iteration,
    ProxProbe,
    Residuals,
)

# Each variable is pushed by about this many tolerances of the whole point's length.
_PUSH = 3e3
# The penalties stay as they are for this many rounds after a push, whose moves say nothing of the problem's scale.
_PATIENCE = 100
# A force under this part of the forces that make it up is rounding.
_ROUNDING = 1e-12
# The factors by which the weights are lowered, or raised, to look for what the rounds' own would hide.
_FACTORS = tuple(float(f"1e{power}") for power in (2, 4, 6, 8, *range(11, 101, 4)))
# Pushes of these lengths, in units of the distance between two tied points, look for curvature between them.
_LENGTHS = (1.0, 10.0, 1e2, 1e3, 1e4, 1e5)
# At the edge of a flat region, resistance leaps to this many times rounding. Weak curvature creeps up to it.
_SUDDEN = 1e3
# Multipliers that were found under penalties this much too large hold nothing but rounding.
_STALE = 1e-8
# The constraints count as met once the gaps are this small a part of the iterates.
_MET = 1e-9

INFEASIBLE = (
    "The problem is infeasible: no point meets all the sites' constraints at once, however little the objective "
    "counts. Loosen a constraint."
)
UNBOUNDED = (
    "The problem is unbounded: the constraints can be met, and the objective falls for ever within them. "
    "Add a bound, or a term that grows."
)


class Optimum(NamedTuple):
    """The iteration at the optimum, the relative error there, what shows it, and whether other points are as good."""

    iteration: Iteration
    error: float
    evidence: Literal["return", "slopes", "zero", "conditions"] = "return"
    tied: bool = False


class PushTrial:
    """Its methods raise `OutOfRounds`, or a `JointStop` where there is no optimum."""

    def __init__(self, run: Blocks) -> None:
        self._run, self._largest, self._zero_due = run, 0.0, 0

    def check(self) -> Steps[Optimum | None]:
        """After a block has been measured. If it stands still, the trial's own blocks follow."""
        residuals = self._run.residuals
        yield from self._require_optimum()
        near_zero = self._near_zero(residuals)
        if not (near_zero or (residuals.settled(self._run.precision) and residuals.scale.any())):
            return None
        self._run.session.listener.checking(self._run.loop.traced)
        optimum = yield from self._zero() if near_zero else self._push_both_ways(residuals)
        if not optimum:
            self._run.session.listener.checking(False)
        return optimum

    def _require_optimum(self) -> Steps[None]:
        if self._run.runs_off(DUAL):
            raise JointStop("no_optimum", INFEASIBLE)
        if self._run.runs_off(PRIMAL):
            raise JointStop("no_optimum", UNBOUNDED if (yield from self._feasible()) else INFEASIBLE)

    def _feasible(self) -> Steps[bool]:
        """Start again with no regard for the objective, since a way to run off does not show that any point exists."""
        run = self._run
        run.jump(_without_multipliers(run.start))
        run.penalties.ceiling = LARGEST_SCALE
        run.rescale(math.inf)
        run.frozen = True
        while True:
            residuals = yield from run.advance()
            if run.runs_off(DUAL):
                return False
            # Where 0 itself is feasible no gap is small beside the iterates, but all are far under any problem's units.
            if residuals.drift[DUAL] <= max(_MET * _MET * residuals.state[PRIMAL], 1e-60 * LARGEST_SCALE):
                return True

    def _push_both_ways(self, residuals: Residuals) -> Steps[Optimum | None]:
        run, iteration = self._run, self._run.iteration
        candidate, error = copy.copy(iteration), residuals.relative_norm
        run.candidate = candidate.last.x
        length = _PUSH * run.tolerance * residuals.scale / math.sqrt(len(run.session.graph))
        push = length[iteration.priced.astype(np.intp)] * iteration.pattern[iteration.copy]
        for sign in (1, -1):
            run.jump(candidate.state + np.array([sign * push, 0 * push]), _PATIENCE)
            while True:
                residuals = yield from run.advance()
                yield from self._require_optimum()
                away = residuals.relative(residuals.away)
                if max(away, residuals.relative_norm) <= run.tolerance / 4:
                    error = max(error, away)
                    break
                if residuals.settled(run.precision):
                    if not run.precision:
                        tied = yield from self._tied(residuals)
                        return Optimum(candidate, error, "slopes", tied=True) if tied else None
                    # At rest elsewhere. Go on down to the proxes' own error, where a tie can be told from a slope.
                    run.precision = 0.0
                elif self._near_zero(residuals):
                    return (yield from self._zero())
        return Optimum(candidate, error)

    def _tied(self, residuals: Residuals) -> Steps[bool]:
        """Whether this point is optimal to rounding, and the way to the one on trial is flat.

        If a force is left, the penalties are lowered to where the rounds can see it.
        """
        run, probe = self._run, ProxProbe(self._run.iteration)
        rounding = max(_ROUNDING, NOISE_MARGIN * residuals.relative(residuals.noise))
        slope, near = _claimed_slopes(run.iteration, run.error), run.tolerance / 4 * run.typical()
        scale = run.penalties.scale
        factors = _lower_factors(scale if residuals.count[COEFFICIENTS] else 1 / scale)
        way, away = run.candidate - probe.x, residuals.relative(residuals.away)
        # No push goes far beyond the point's own length.
        lengths = np.array([length for length in _LENGTHS if length == 1 or length * away <= 3])
        own = {
            "forces": probe.unbalanced(probe.x, slope, near, rounding, factors),
            "ahead": probe.resistance(way, lengths),
            "behind": probe.resistance(way, -lengths),
            "way": probe.weights @ way**2,
            "size": probe.weights @ probe.x**2,
        }
        total = yield from run.session.total(own)
        if total["forces"].any():
            self._soften(factors[int(np.flatnonzero(total["forces"])[0])])
            return False
        # The resistance that rounding in the pushed point would show, by Cauchy and Schwarz.
        distance = math.sqrt(total["way"])
        unseen = rounding / 10 * distance * (math.sqrt(total["size"]) + lengths * distance)
        level = bool(abs(total["ahead"][0]) <= unseen[0])
        return level and all(_flat(total[side], unseen) for side in ("ahead", "behind"))

    def _soften(self, factor: float) -> None:
        """Lower the penalties of the kind of variable that did not come back. A price's fall as the scale rises."""
        run, residuals, penalties = self._run, self._run.residuals, self._run.penalties
        if factor < _STALE:
            run.jump(_without_multipliers(run.iteration.state))
        if residuals.relative(residuals.away, PRICES) > residuals.relative(residuals.away, COEFFICIENTS):
            run.rescale(1 / max(factor, _STALE))
            return
        # In one go by `_STALE` at most, or else back to the least scale that has been tried.
        run.rescale(max(factor, min(_STALE, penalties.lowest / penalties.scale)))
        if factor < _STALE * _STALE:
            # The constraints have been met, so the penalties need never rise that far again.
            penalties.ceiling = penalties.scale / _STALE

    def _near_zero(self, residuals: Residuals) -> bool:
        """Whether the point and the residual are both nothing beside the multipliers, or beside earlier points."""
        size, small = float(residuals.size.sum()), NEGLIGIBLE * NEGLIGIBLE
        self._largest = max(self._largest, size)
        if self._run.loop.done < self._zero_due:
            return False
        beside_multipliers = residuals.energy.sum() + residuals.drift.sum() <= small * residuals.state.sum()
        return bool(beside_multipliers or size + residuals.gap.sum() <= small * self._largest)

    def _zero(self) -> Steps[Optimum | None]:
        """No error is small beside 0. So 0 is the answer only if the sites' slopes there add up to rounding."""
        run, iteration = self._run, copy.copy(self._run.iteration)
        probe, zero, factors = (
            ProxProbe(iteration),
            np.zeros(iteration.copies),
            _all_factors(run.penalties.scale),
        )
        slope = _claimed_slopes(iteration, zero)
        # A multiplier whose limit is 0 never quite gets there, so some or all of them are also tried as 0.
        faint = np.abs(slope) <= _ROUNDING * np.abs(slope).max(initial=0.0)
        guesses = {"slopes": slope, "some": np.where(faint, 0.0, slope), "none": zero}
        total = yield from run.session.total(
            {
                name: probe.unbalanced(zero, guess, zero, 10 * _ROUNDING, factors)
                for name, guess in guesses.items()
            }
        )
        for name, guess in guesses.items():
            if not total[name].any():
                iteration.last = iteration.last._replace(x=zero, centre=guess / iteration.last.weights)
                return Optimum(iteration, 0.0, "zero")
        # The probes are dear, so they are tried ever more seldom.
        self._zero_due = run.loop.done + max(20, run.loop.done // 4)
        if (
            not run.residuals.size.any() and not run.residuals.norm
        ):  # Nothing has moved under these penalties.
            run.rescale(factors[int(np.flatnonzero(total["slopes"])[0])])
        return None


def _without_multipliers(state: Floats) -> Floats:
    return np.array([state[0], np.zeros_like(state[1])])


def _claimed_slopes(iteration: Iteration, error: Floats) -> Floats:
    """The subgradients that the multipliers claim, which add up to 0. One that the prox's `error` explains is 0."""
    slope = -iteration.by_copy(iteration.state[1])
    lost = np.abs(slope) <= NOISE_MARGIN * iteration.last.weights * error
    return np.where(lost, 0.0, slope)


def _lower_factors(scale: float) -> list[float]:
    """Those that take penalties of this scale down to the least of any problem, and a little beyond."""
    return [1 / factor for factor in _FACTORS if scale / factor > 1e-4 / LARGEST_SCALE]


def _all_factors(scale: float) -> list[float]:
    higher = [factor for factor in _FACTORS[::2] if scale * factor < 1e8 * LARGEST_SCALE]
    return [1.0, *_lower_factors(scale), *higher]


def _flat(resistance: Floats, unseen: Floats) -> bool:
    """Whether there is none as far as the pushes went, or none up to an edge."""
    felt = np.flatnonzero(np.abs(resistance) > unseen)
    return not len(felt) or bool(abs(resistance[felt[0]]) > _SUDDEN * unseen[felt[0]])
