"""What is done between rounds to go faster."""

import math

import numpy as np
from msgspec import Struct

from p2padmm.base.arrays import Finite, Floats, nothing
from p2padmm.base.errors import PeerFault
from p2padmm.session.steps import Steps
from p2padmm.session.sums import Sums
from p2padmm.solvers.prox.iteration import ProxRounds

# --- Anderson acceleration of a stretch of rounds, taken as one map of the state.
#
# It fits the last few stretches' moves by least squares, and steps to where they would cancel. The fit needs only
# inner products, summed over the sites, so every tie's ends take the same step.

_MEMORY = 40
# Added to a Gram matrix with a unit diagonal, to keep it definite.
_RIDGE = 1e-12
# A step may at first be this many moves long. That widens while steps succeed, and narrows when one is undone.
_FIRST_REACH, _WIDER, _NARROWER = 10.0, 3.0, 4.0
# A step is undone if it multiplies the residual by more than this. Crossing a kink raises it a little.
_SETBACK = 3.0
# If the fit leaves this part of the move, the rounds drift at a steady pace, and the step follows them.
_DRIFT = 0.9
_LONGEST_DRIFT = 1e12


class Extrapolation(Struct, array_like=True):
    """The step is −Σ weights·(differences of states), and is `length` moves long. `left` of the move stays."""

    weights: Floats
    length: Finite
    left: Finite


def _bordered(matrix: Floats, row: Floats) -> Floats:
    """The Gram matrix with one more vector, and without those that have left the memory."""
    kept = len(row) - 1
    grown = np.empty((kept + 1, kept + 1))
    grown[:kept, :kept] = matrix[len(matrix) - kept :, len(matrix) - kept :]
    grown[kept], grown[:, kept] = row, row
    return grown


class Anderson:
    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        """The map has changed."""
        self._states: list[Floats] = []
        self._moves: list[Floats] = []
        self._grams = np.zeros((0, 0)), np.zeros((0, 0))
        self._reach = _FIRST_REACH
        self.jumped()

    def jumped(self) -> None:
        """The state was moved from outside. What is known of the map still holds."""
        self._previous: tuple[Floats, Floats] | None = None
        self._before: tuple[float, float] | None = None
        self._drift = 0.0

    def sums(self, iteration: ProxRounds, move: Floats) -> Sums:
        """Remember the stretch that has just made this move."""
        self._latest = iteration.state, move
        if self._previous is None:
            return {}
        self._states = [*self._states, iteration.state - self._previous[0]][-_MEMORY:]
        self._moves = [*self._moves, move - self._previous[1]][-_MEMORY:]
        states, moves = (
            np.array([iteration.scaled(each).ravel() for each in kept])
            for kept in (self._states, self._moves)
        )
        own = iteration.scaled(move).ravel()
        return {
            "states": states @ states[-1],
            "moves": moves @ moves[-1],
            "fit": moves @ own,
            "move": own @ own,
        }

    def fit(self, total: Sums) -> Extrapolation:
        """At the root alone."""
        if "fit" not in total:
            return Extrapolation(nothing(), 0.0, 0.0)
        states, moves = self._grams = (
            _bordered(self._grams[0], total["states"]),
            _bordered(self._grams[1], total["moves"]),
        )
        lengths = np.where(moves.diagonal() > 0, np.sqrt(moves.diagonal()), 1.0)
        gram = moves / lengths / lengths[:, None] + _RIDGE * np.eye(len(moves))
        if not (total["move"] > 0 and np.isfinite(gram).all()):
            return Extrapolation(nothing(), 0.0, 0.0)
        weights = np.linalg.solve(gram, total["fit"] / lengths) / lengths
        length = math.sqrt(abs(weights @ states @ weights) / total["move"])
        if length > self._reach:
            weights, length = weights * self._reach / length, self._reach
        left = math.sqrt(abs(1 + (weights @ moves - 2 * total["fit"]) @ weights / total["move"]))
        return (
            Extrapolation(weights, length, left)
            if math.isfinite(length + left)
            else Extrapolation(nothing(), 0.0, 0.0)
        )

    def undo(self, iteration: ProxRounds, residual: float) -> bool:
        """Go back, if the last step did harm."""
        before, self._before = self._before, None
        if before and self._previous and not residual <= _SETBACK * before[0]:
            iteration.state = self._previous[0]
            self._reach, self._drift = max(before[1] / _NARROWER, 1.0), self._drift // _NARROWER
            return True
        if before:
            self._reach = max(self._reach, _WIDER * before[1])
        return False

    def step(self, iteration: ProxRounds, fit: Extrapolation, residual: float) -> None:
        state, move = self._previous = self._latest
        if not len(fit.weights):
            return
        if len(fit.weights) != len(self._states):
            raise PeerFault("a step of the wrong shape")
        self._drift = min(2 * self._drift + 1, _LONGEST_DRIFT) if fit.left > _DRIFT else 0.0
        # Term by term, since BLAS might round the two ends of a tie differently.
        for weight, states, moves in zip(fit.weights, self._states, self._moves, strict=True):
            state, move = state - weight * states, move - weight * moves
        iteration.state, self._before = state + self._drift * move, (residual, fit.length)


# --- The distance rule: penalties under which the primal and the dual variables travel equally far.

# No problem's own scale is taken to lie beyond this, or under its inverse.
HORIZON = 1e50
# Epochs grow, so that the penalties change ever more seldom.
_FIRST_EPOCH, _GROWTH = 10.0, 1.25
# A change empties Anderson's memory, so a small one is not worth making.
_LEAST_CHANGE, _MOST_CHANGE = 2.0, 10.0
# After this many large changes the same way, the scale is far off, and changes gather pace up to the second figure.
_STREAK, _LEAP = 3, 1e4
_URGENT = 5.0
# A tie that moves less than this part of the mean, in squares, keeps its penalty.
_QUIET = 0.01
_WIDEST_SHAPE = 1e12
# A prox with a single weight loses as many digits as this has when it stands in for several.
_WIDEST_REWEIGHTED = 1e3


class Penalties:
    """A tie's penalty is its first weight, times a `shape` of its own, times `scale` (for a price, divided by it).

    So `scale` follows the objective's units. Only square roots are taken, which every machine rounds alike.
    """

    def __init__(self, iteration: ProxRounds, scale: float) -> None:
        self._iteration, self.scale = iteration, scale
        # The largest scale that can be of use, and the least that has been tried.
        self.ceiling, self.lowest = HORIZON, scale
        self._shape = np.ones(len(iteration.copy))
        self._widest = np.where(iteration.priced | (not iteration.split.isotropic), _WIDEST_SHAPE, 1.0)
        self._epoch, self._streak, self.reweighted = _FIRST_EPOCH, 0, False
        self.rescale(1.0)
        self.wait(0, _FIRST_EPOCH)

    @property
    def rising(self) -> bool:
        return self._streak > 0

    @property
    def leaping(self) -> bool:
        return abs(self._streak) > 1 or self.scale in (HORIZON, 1 / HORIZON)

    def reweight(self, on: bool) -> None:
        """Whether ties have penalties of their own even where a prox takes a single weight."""
        self._widest = np.where(self._iteration.priced, _WIDEST_SHAPE, _WIDEST_REWEIGHTED if on else 1.0)
        self._shape = np.clip(self._shape, 1 / self._widest, self._widest)
        self._epoch, self.reweighted = _FIRST_EPOCH, on

    def wait(self, done: int, rounds: float = 0.0) -> None:
        """Begin an epoch of at least so many rounds."""
        self.mark, self.due = self._iteration.state, done + max(rounds, self._epoch)

    def rescale(self, factor: float) -> None:
        iteration = self._iteration
        self.scale = min(max(self.scale * factor, 1 / HORIZON), self.ceiling)
        self.lowest = min(self.lowest, self.scale)
        scales = np.where(iteration.priced, 1 / self.scale, self.scale)
        iteration.penalise(iteration.consensus.weights * self._shape * scales)

    def adapt(self, done: int, travelled: Floats, ties: float, reshape: bool) -> Steps[bool]:
        """End an epoch, in which the primal and dual parts `travelled` so far, squared. Say if anything changed."""
        primal, dual = travelled.tolist()
        if not primal + dual > 0:
            self.wait(done)
            return False
        factor = math.sqrt(math.sqrt(dual / primal)) if primal else math.inf
        factor = min(max(factor, 1 / _MOST_CHANGE), _MOST_CHANGE)
        way = (factor >= _LEAST_CHANGE) - (factor <= 1 / _LEAST_CHANGE)
        # Nearly parallel constraints ask for the same modest change at any scale, and only time resolves them.
        urgent = way if not 1 / _URGENT < factor < _URGENT else 0
        self._streak = self._streak + urgent if urgent * self._streak > 0 else urgent
        if abs(self._streak) > _STREAK:
            leap = min(float(2 ** min(2 * (abs(self._streak) - _STREAK), 60)), _LEAP)
            factor = factor * leap if way > 0 else factor / leap
        before, shape = self.scale, self._shape
        if reshape and primal and dual and abs(self._streak) <= _STREAK:
            yield from self._reshape(travelled / ties)
        if way or shape is not self._shape:
            self.rescale(factor)
        self._epoch *= _GROWTH if abs(self._streak) < 2 else 1.0
        self.wait(done)
        if abs(self._streak) > _STREAK:
            self.due = done + _FIRST_EPOCH
        return self.scale != before or shape is not self._shape

    def _reshape(self, mean: Floats) -> Steps[None]:
        """The same rule for each tie, against the network's mean. Both its ends hold all that it takes."""
        iteration = self._iteration
        means, multipliers = iteration.scaled(iteration.state - self.mark) ** 2
        multipliers = yield from iteration.consensus.level(multipliers)
        of_means, of_multipliers = np.where(iteration.priced, mean[::-1, None], mean[:, None])
        ratio = (multipliers / of_multipliers + _QUIET) / (means / of_means + _QUIET)
        factors = np.clip(np.sqrt(np.sqrt(ratio)), 1 / _MOST_CHANGE, _MOST_CHANGE)
        self._shape = np.clip(self._shape * factors, 1 / self._widest, self._widest)
