"""When to believe that the rounds have found an optimum, or that there is none.

Standing still proves little: a direction whose curvature is far below the penalty barely moves. So a point is
put on trial. The rounds are pushed away from it, one way and then the opposite way, and must come back both times.
A bound can block one of the two pushes, but not both. If they come to rest elsewhere, the optimum may be tied,
and then no site's prox, at any weight, may find a force beyond rounding.
"""

import copy
import math
from typing import NamedTuple

import numpy as np

from p2padmm.base.arrays import Floats
from p2padmm.base.errors import JointStop
from p2padmm.session.steps import Steps
from p2padmm.solvers.prox import probes
from p2padmm.solvers.prox.acceleration import HORIZON
from p2padmm.solvers.prox.iteration import NEGLIGIBLE, NOISE_MARGIN, ProxRounds, Residuals
from p2padmm.solvers.prox.run import ProxRun

# Each variable is pushed by about this many tolerances of the whole point's length.
_PUSH = 3e3
# The penalties stay as they are for this many rounds after a push.
_PATIENCE = 100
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
    """The iteration at the optimum, the relative error there, and whether other points are as good."""

    iteration: ProxRounds
    error: float
    tied: bool = False
    at_zero: bool = False


class EvidenceSearch:
    def __init__(self, run: ProxRun) -> None:
        self._run, self._start = run, run.iteration.state
        self._largest, self._zero_due = 0.0, 0

    def optimum(self) -> Steps[Optimum]:
        """Raises `OutOfRounds`, or a `JointStop` where there is no optimum."""
        run = self._run
        while True:
            figures = yield from self._advance()
            found = None
            if self._near_zero(figures):
                found = yield from self._zero()
            elif figures.settled(run.precision) and figures.scale.any():
                found = yield from self._trial(figures)
            if found:
                return found

    def _advance(self) -> Steps[Residuals]:
        run = self._run
        figures = yield from run.advance()
        if run.drifts(1):
            raise JointStop("no_optimum", INFEASIBLE)
        if run.drifts(0):
            raise JointStop("no_optimum", UNBOUNDED if (yield from self._feasible()) else INFEASIBLE)
        return figures

    def _feasible(self) -> Steps[bool]:
        """Start again with no regard for the objective, since a way to run off does not show that any point exists."""
        run = self._run
        run.jump(self._start * np.array([[1.0], [0.0]]), 0)
        run.penalties.ceiling = HORIZON
        run.rescale(HORIZON * HORIZON * 2)
        run.steady = True
        while True:
            figures = yield from run.advance()
            if run.drifts(1) or figures.drift[1] <= _MET * _MET * figures.state[0]:
                return not run.drifts(1)

    def _trial(self, figures: Residuals) -> Steps[Optimum | None]:
        run, iteration = self._run, self._run.iteration
        home, error = copy.copy(iteration), figures.unrest
        run.home = home.last.x
        length = _PUSH * run.tolerance * figures.scale / math.sqrt(len(run.session.graph))
        push = length[iteration.priced.astype(np.intp)] * iteration.pattern[iteration.copy]
        for sign in (1, -1):
            run.jump(home.state + np.array([sign * push, 0 * push]), _PATIENCE)
            while True:
                figures = yield from self._advance()
                away = figures.relative(figures.away)
                if max(away, figures.unrest) <= run.tolerance / 4:
                    error = max(error, away)
                    break
                if figures.settled(run.precision):
                    if not run.precision:
                        return Optimum(home, error, tied=True) if (yield from self._tied(figures)) else None
                    run.precision = 0.0
                elif self._near_zero(figures):
                    return (yield from self._zero())
        return Optimum(home, error)

    def _tied(self, figures: Residuals) -> Steps[bool]:
        """Whether this point is optimal to rounding, and the way to the one on trial is flat.

        If not, the penalties are lowered to where the rounds can see what is left.
        """
        run, iteration = self._run, self._run.iteration
        x, _, weights = iteration.probed()
        rounding = max(probes.ROUNDING, NOISE_MARGIN * figures.relative(figures.noise))
        slope = probes.slopes(iteration, run.error)
        rungs = probes.lower_rungs(run.penalties.scale if figures.count[0] else 1 / run.penalties.scale)
        way, away = run.home - x, figures.relative(figures.away)
        lengths = np.array([length for length in _LENGTHS if length == 1 or length * away <= 3])
        own = {
            "forces": probes.unbalanced(
                iteration, x, slope, run.tolerance / 4 * run.typical(), rounding, rungs
            ),
            "ahead": probes.resistance(iteration, way, lengths),
            "behind": probes.resistance(iteration, way, -lengths),
            "way": weights @ way**2,
            "size": weights @ x**2,
        }
        total = yield from run.session.total(own)
        if total["forces"].any():
            self._lower(rungs[int(np.flatnonzero(total["forces"])[0])])
            return False
        unseen = (
            rounding
            / 10
            * math.sqrt(total["way"])
            * (math.sqrt(total["size"]) + lengths * math.sqrt(total["way"]))
        )
        level = bool(abs(total["ahead"][0]) <= unseen[0])
        return level and all(_flat(total[side], unseen) for side in ("ahead", "behind"))

    def _lower(self, factor: float) -> None:
        """For the kind of variable that did not come back. A price's penalty falls as the scale rises."""
        run, figures, penalties = self._run, self._run.figures, self._run.penalties
        if factor < _STALE:
            run.jump(run.iteration.state * np.array([[1.0], [0.0]]), 0)
        if figures.relative(figures.away * [0, 1]) > figures.relative(figures.away * [1, 0]):
            run.rescale(1 / max(factor, _STALE))
            return
        run.rescale(max(factor, min(_STALE, penalties.lowest / penalties.scale)))
        if factor < _STALE * _STALE:
            # The constraints have been met, so the penalties need never rise that far again.
            penalties.ceiling = penalties.scale / _STALE

    def _near_zero(self, figures: Residuals) -> bool:
        """Whether the point and the residual are both nothing beside the multipliers, or beside earlier points."""
        run, size = self._run, float(figures.size.sum())
        self._largest = max(self._largest, size)
        small = NEGLIGIBLE * NEGLIGIBLE
        if run.done < self._zero_due:
            return False
        beside_multipliers = figures.energy.sum() + figures.drift.sum() <= small * figures.state.sum()
        return bool(beside_multipliers or size + figures.gap.sum() <= small * self._largest)

    def _zero(self) -> Steps[Optimum | None]:
        """No error is small beside 0. So 0 is the answer only if the sites' slopes there add up to rounding."""
        run, iteration = self._run, copy.copy(self._run.iteration)
        zero, rungs = np.zeros(iteration.copies), probes.all_rungs(run.penalties.scale)
        slope = probes.slopes(iteration, zero)
        faint = np.abs(slope) <= probes.ROUNDING * np.abs(slope).max(initial=0.0)
        guesses = {"slopes": slope, "some": np.where(faint, 0.0, slope), "none": zero}
        total = yield from run.session.total(
            {
                name: probes.unbalanced(iteration, zero, guess, zero, 10 * probes.ROUNDING, rungs)
                for name, guess in guesses.items()
            }
        )
        for name, guess in guesses.items():
            if not total[name].any():
                weights = iteration.last.weights
                iteration.last = iteration.last._replace(x=zero, centre=guess / weights)
                return Optimum(iteration, 0.0, at_zero=True)
        self._zero_due = run.done + max(2 * 10, run.done // 4)
        if not run.figures.size.any() and not run.figures.residual:
            run.rescale(rungs[int(np.flatnonzero(total["slopes"])[0])])
        return None


def _flat(resistance: Floats, unseen: Floats) -> bool:
    """Whether there is none as far as the pushes went, or none up to an edge."""
    felt = np.flatnonzero(np.abs(resistance) > unseen)
    return not len(felt) or bool(abs(resistance[felt[0]]) > _SUDDEN * unseen[felt[0]])
