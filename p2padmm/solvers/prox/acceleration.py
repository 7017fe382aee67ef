"""Blocks of rounds, each ended by a check, and the two things that are done between them to go faster.

`Anderson` extrapolates the state, `Penalties` adapts the penalties, and `Blocks._accelerate` says when each acts. Both
steer by sums over the network alone, so that the two ends of a tie always do the same.
"""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from p2padmm.base.arrays import Finite, Floats, nothing
from p2padmm.base.errors import JointStop, PeerFault
from p2padmm.session.steps import Steps
from p2padmm.session.sums import Packing, Sums
from p2padmm.solvers.loop import Loop, Method
from p2padmm.solvers.prox.iteration import (
    COEFFICIENTS,
    DUAL,
    NOISE_MARGIN,
    PRIMAL,
    Iteration,
    ProxProbe,
    Residuals,
)

# No problem's own penalty is taken to lie beyond this, or under its inverse.
LARGEST_SCALE = 1e50


class Extrapolation(Struct, array_like=True):
    """The step is −Σ weights·(differences of states), and is `length` moves long. `left` of the move stays."""

    weights: Floats
    length: Finite
    left: Finite


class Anderson:
    """Anderson acceleration (type II) of a block of rounds, taken as one map of the state.

    With Δs and Δm the differences between successive blocks' end states and moves, it finds the γ that minimises
    ‖move − Δm·γ‖, and goes on from state − Δs·γ. The fit needs only inner products, which add over the sites.
    """

    _MEMORY = 40
    # Added to a Gram matrix with a unit diagonal, to keep it definite.
    _RIDGE = 1e-12
    # A trust region, in moves: its first radius, and how it widens when a step holds and narrows when one is undone.
    _FIRST_RADIUS, _WIDER, _NARROWER = 10.0, 3.0, 4.0
    # A step is undone if it multiplies the residual by more than this. Crossing a kink raises it a little.
    _SETBACK = 3.0
    # If the fit leaves more than this part of the move, the state drifts at a steady pace, as along an edge of a
    # linear program. No γ cancels that, so the step follows it for 1, 3, 7, … moves, up to the second figure.
    _DRIFT, _LONGEST_DRIFT = 0.9, 1e12

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        """The map has changed."""
        self._states: list[Floats] = []
        self._moves: list[Floats] = []
        self._grams = np.zeros((0, 0)), np.zeros((0, 0))
        self._radius = self._FIRST_RADIUS
        self.jumped()

    def jumped(self) -> None:
        """The state was moved from outside. What is known of the map still holds."""
        self._previous: tuple[Floats, Floats] | None = None
        # The residual before the last step, and that step's length.
        self._before: tuple[float, float] | None = None
        self._drift = 0.0

    def sums(self, iteration: Iteration, move: Floats) -> Sums:
        """Remember the block that has just made this move, and give this site's part of the new inner products."""
        self._latest = iteration.state, move
        if self._previous is None:
            return {}
        self._states = [*self._states, iteration.state - self._previous[0]][-self._MEMORY :]
        self._moves = [*self._moves, move - self._previous[1]][-self._MEMORY :]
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
        """At the root alone, which keeps the Gram matrices."""
        no_step = Extrapolation(nothing(), 0.0, 0.0)
        if "fit" not in total:
            return no_step
        states, moves = self._grams = (
            _bordered(self._grams[0], total["states"]),
            _bordered(self._grams[1], total["moves"]),
        )
        lengths = np.where(moves.diagonal() > 0, np.sqrt(moves.diagonal()), 1.0)
        gram = moves / lengths / lengths[:, None] + self._RIDGE * np.eye(len(moves))
        if not (total["move"] > 0 and np.isfinite(gram).all()):
            return no_step
        weights = np.linalg.solve(gram, total["fit"] / lengths) / lengths
        length = math.sqrt(abs(weights @ states @ weights) / total["move"])
        if length > self._radius:
            weights, length = weights * self._radius / length, self._radius
        left = math.sqrt(abs(1 + (weights @ moves - 2 * total["fit"]) @ weights / total["move"]))
        return Extrapolation(weights, length, left) if math.isfinite(length + left) else no_step

    def undo(self, iteration: Iteration, residual: float) -> bool:
        """Go back, if the last step did harm."""
        if not self._before:
            return False
        (before, length), self._before = self._before, None
        if self._previous and not residual <= self._SETBACK * before:
            iteration.state = self._previous[0]
            self._radius, self._drift = max(length / self._NARROWER, 1.0), self._drift // self._NARROWER
            return True
        self._radius = max(self._radius, self._WIDER * length)
        return False

    def step(self, iteration: Iteration, fit: Extrapolation, residual: float) -> None:
        state, move = self._previous = self._latest
        if not len(fit.weights):
            return
        if len(fit.weights) != len(self._states):
            raise PeerFault("a step of the wrong shape")
        self._drift = min(2 * self._drift + 1, self._LONGEST_DRIFT) if fit.left > self._DRIFT else 0.0
        # Term by term, since BLAS might round the two ends of a tie differently.
        for weight, states, moves in zip(fit.weights, self._states, self._moves, strict=True):
            state, move = state - weight * states, move - weight * moves
        iteration.state, self._before = state + self._drift * move, (residual, fit.length)


def _bordered(matrix: Floats, row: Floats) -> Floats:
    """The Gram matrix with one more vector, and without those that have left the memory."""
    kept = len(row) - 1
    grown = np.empty((kept + 1, kept + 1))
    grown[:kept, :kept] = matrix[len(matrix) - kept :, len(matrix) - kept :]
    grown[kept], grown[:, kept] = row, row
    return grown


class Penalties:
    """The distance rule: penalties under which the primal and the dual variables travel equally far.

    ADMM's bound on the error has the constant w·‖z − z*‖² + ‖y − y*‖²/w, which is least at w = ‖y − y*‖/‖z − z*‖. The
    moves over an *epoch* of rounds stand in for those distances, and w goes half way there: w ← √(w·‖Δy‖/‖Δz‖).

    A tie's penalty is its first weight, times a `shape` of its own, times `scale` (for a price, divided by it).
    So `scale` follows the objective's units. Only square roots are taken, which every machine rounds alike.
    """

    # Epochs grow, so that the penalties change ever more seldom, and ADMM's convergence under fixed ones takes over.
    _FIRST_EPOCH, _GROWTH = 10.0, 1.25
    # A change empties Anderson's memory, so a small one is not worth making. One epoch is too little for a large one.
    _LEAST_CHANGE, _MOST_CHANGE = 2.0, 10.0
    # After more than `_STREAK` changes by `_LARGE` or more the same way, the scale is far off. Each further one is
    # then 4, 16, 64, … times larger, up to `_LEAP` times, so that any units are found in a few hundred rounds.
    _STREAK, _LARGE, _LEAP = 3, 5.0, 1e4
    # A tie that moves less than this part of the mean, in squares, keeps its penalty.
    _QUIET = 0.01
    # Bounds on a shape. A prox with a single weight loses as many digits as the second has when it stands in for several.
    _WIDEST, _WIDEST_REWEIGHTED = 1e12, 1e3

    def __init__(self, iteration: Iteration, scale: float, shape: Floats | None = None) -> None:
        self.iteration, self.scale = iteration, scale
        # The largest scale that can be of use, and the least that has been tried.
        self.ceiling, self.lowest = LARGEST_SCALE, scale
        self._widest = np.where(iteration.priced | (not iteration.split.isotropic), self._WIDEST, 1.0)
        self.shape = np.ones(len(iteration.copy)) if shape is None else self._bounded(shape)
        self._epoch, self._streak, self.reweighted = self._FIRST_EPOCH, 0, False
        self.rescale(1.0)
        self.begin_epoch(0)

    @property
    def rising(self) -> bool:
        return self._streak > 0

    @property
    def leaping(self) -> bool:
        """Whether the scale is still on its way, or has run into a bound."""
        return abs(self._streak) > 1 or self.scale in (LARGEST_SCALE, 1 / LARGEST_SCALE)

    def _bounded(self, shape: Floats) -> Floats:
        return np.clip(shape, 1 / self._widest, self._widest)

    def reshape_by(self, factors: Floats) -> None:
        self.shape = self._bounded(self.shape * factors)

    def reweight(self, on: bool) -> None:
        """Whether ties have penalties of their own even where a prox takes a single weight."""
        self._widest = np.where(self.iteration.priced, self._WIDEST, self._WIDEST_REWEIGHTED if on else 1.0)
        self.shape = self._bounded(self.shape)
        self._epoch, self.reweighted = self._FIRST_EPOCH, on

    def begin_epoch(self, done: int, rounds: float = 0.0) -> None:
        """From the present state, and for at least so many rounds. It ends at the first check from round `due` on."""
        self.epoch_start, self.due = self.iteration.state, done + max(rounds, self._epoch)

    def rescale(self, factor: float) -> None:
        iteration = self.iteration
        self.scale = min(max(self.scale * factor, 1 / LARGEST_SCALE), self.ceiling)
        self.lowest = min(self.lowest, self.scale)
        scales = np.where(iteration.priced, 1 / self.scale, self.scale)
        iteration.penalise(iteration.consensus.weights * self.shape * scales)

    def adapt(self, done: int, travelled: Floats, ties: float, reshape: bool) -> Steps[bool]:
        """End an epoch, in which the primal and dual parts `travelled` so far, squared. Say if anything changed."""
        primal, dual = travelled.tolist()
        if not primal + dual > 0:
            self.begin_epoch(done)
            return False
        factor = math.sqrt(math.sqrt(dual / primal)) if primal else math.inf
        factor = min(max(factor, 1 / self._MOST_CHANGE), self._MOST_CHANGE)
        way = (factor >= self._LEAST_CHANGE) - (factor <= 1 / self._LEAST_CHANGE)
        # Nearly parallel constraints ask for the same modest change at any scale, and only time resolves them.
        large = 0 if 1 / self._LARGE < factor < self._LARGE else way
        self._streak = self._streak + large if large * self._streak > 0 else large
        far_off = abs(self._streak) > self._STREAK
        if far_off:
            leap = min(float(4 ** min(abs(self._streak) - self._STREAK, 30)), self._LEAP)
            factor = factor * leap if way > 0 else factor / leap
        before = self.scale
        reshape = reshape and primal != 0 and dual != 0 and not far_off
        if reshape:
            yield from self._reshape(travelled / ties)
        if way or reshape:
            self.rescale(factor)
        if abs(self._streak) < 2:
            self._epoch *= self._GROWTH
        self.begin_epoch(done)
        if far_off:
            self.due = done + self._FIRST_EPOCH
        return self.scale != before or reshape

    def _reshape(self, mean: Floats) -> Steps[None]:
        """The same rule for each tie, against the network's `mean`. Both its ends hold all that it takes."""
        iteration = self.iteration
        means, multipliers = iteration.scaled(iteration.state - self.epoch_start) ** 2
        multipliers = yield from iteration.consensus.level(multipliers)
        of_means, of_multipliers = np.where(iteration.priced, mean[::-1, None], mean[:, None])
        ratio = (multipliers / of_multipliers + self._QUIET) / (means / of_means + self._QUIET)
        factors = np.clip(np.sqrt(np.sqrt(ratio)), 1 / self._MOST_CHANGE, self._MOST_CHANGE)
        self.reshape_by(factors)


class OutOfRounds(Exception):
    """Raised at every agent in the same step."""


class _Best(NamedTuple):
    """An iteration at a check, with its residuals and the penalties' scale then."""

    iteration: Iteration
    residuals: Residuals
    scale: float


class _Check(Struct, array_like=True):
    residuals: Floats
    fit: Extrapolation


class Blocks(Method):
    """The method, but for its verdicts. A block is `prepare`, the loop's rounds up to `check_at`, and `measure`.

    Unless `accelerated`, they are Algorithm 1. `residuals` describe the last round, and `best` is the check with the
    least residual.
    """

    # Over-relaxation, which gains most between 1.5 and 1.8.
    _RELAXATION = 1.6
    # A check costs twice the tree's depth in exchanges. A block is a little longer, within these bounds.
    _SHORTEST, _LONGEST = 5, 10
    # Gaps and steps must be this far under the tolerance, since bad conditioning multiplies them.
    _MARGIN = 1e-4
    # Penalties under which an epoch divides the residual by this much are kept.
    _GAIN = 2.0
    # A solver may err only now and then, so its error is remembered, fading by this factor at each check.
    _FADING = 0.8

    residuals: Residuals

    def __init__(
        self, loop: Loop, names: Sequence[str], penalties: Penalties, tolerance: float, *, accelerated: bool
    ) -> None:
        super().__init__(loop, names)
        self.session, self.penalties, self.tolerance = loop.session, penalties, tolerance
        self.iteration = iteration = penalties.iteration
        self.accelerated, self.penalty = accelerated, None if accelerated else penalties.scale / 2
        self.start = iteration.state
        self.best: _Best | None = None
        # The least relative residual that halved the one before it, and its round.
        self.record, self.record_at = math.inf, 0
        # The trial sets these: how still the rounds must stand, the point on trial, and whether penalties may change.
        self.precision, self.candidate, self.frozen = self._MARGIN * tolerance, iteration.last.x, False
        # Each copy's error from the proxes, and their relative error if that was all that moved when last measured.
        self.error, self.noise_floor = np.zeros(iteration.copies), 0.0
        self._own_error: Floats | float = 0.0
        self._typical, self._near_end = np.zeros(2), False
        self._anderson = Anderson()
        self._fit: Extrapolation | None = None
        # The residual that this epoch has to beat.
        self._reference: float | None = None
        # The round at which reweighting began, and at how many checks in a row its shortfall has led.
        self._reweighted_at = self._shortfalls = 0

    def round(self) -> Steps[None]:
        return self.iteration.round(self._RELAXATION if self.accelerated else 1.0)

    def coefficients(self) -> Floats:
        return self.iteration.observed()

    def advance(self) -> Steps[Residuals]:
        """One whole block."""
        yield from self.prepare()
        yield from self.loop.rounds(self)
        return (yield from self.measure())

    def prepare(self) -> Steps[None]:
        if self.loop.spent:
            raise OutOfRounds
        if self._fit and self.accelerated:
            yield from self._accelerate(self._fit)
        depth = self.iteration.consensus.depth
        rounds = max(min(max(2 * depth + 2, self._SHORTEST), self._LONGEST), depth)
        if not self.accelerated:  # Nothing steers by its checks, so they thin out.
            rounds = max(rounds, self.loop.done // 20)
        self._block_start, self.check_at = self.iteration.state, self.loop.done + rounds

    def measure(self) -> Steps[Residuals]:
        """The check: one sum, for the residuals and for Anderson's fit."""
        iteration = self.iteration
        own = iteration.sums(self.penalties.epoch_start, self.candidate) | (yield from self._noise())
        packing = Packing(own)

        def choose(total: Sums) -> _Check:
            return _Check(Packing({name: total[name] for name in own}).vector, self._anderson.fit(total))

        history = (
            self._anderson.sums(iteration, iteration.state - self._block_start) if self.accelerated else {}
        )
        check = yield from self.session.decide(own | history, choose, _Check)
        self.residuals = residuals = Residuals(**packing.unpack(check.residuals), tolerance=self.tolerance)
        if not math.isfinite(residuals.norm + residuals.state.sum()):
            raise JointStop(
                "round_limit", "The iterates overflowed. Check that every site's function is convex."
            )
        self._fit, self._typical = check.fit, residuals.scale / np.sqrt(np.maximum(residuals.count, 1.0))
        if residuals.noise.any():
            self.noise_floor = residuals.relative(residuals.noise) if residuals.only_noise else 0.0
        self._near_end = residuals.relative_norm <= self.tolerance
        if not self._near_end:
            self._own_error = 0.0
        if residuals.relative_norm < self.record / 2:
            self.record, self.record_at = residuals.relative_norm, self.loop.done
        self._keep_best()
        return residuals

    def typical(self) -> Floats:
        """For each copy, the root mean square of its kind."""
        iteration = self.iteration
        typical: Floats = self._typical[iteration.split.priced[iteration.local.variable].astype(np.intp)]
        return typical

    def _stalled(self) -> bool:
        """Whether an epoch ends with no gain, under penalties that are not rising anyway."""
        if self.loop.done < self.penalties.due or self.penalties.rising:
            return False
        return not self._reference or self.residuals.norm >= self._reference / self._GAIN

    def _noise(self) -> Steps[Sums]:
        """The proxes' own error, and the gaps that it does not explain.

        That costs four solves and an exchange, so it is measured only near the end, and where the rounds stall.
        """
        iteration = self.iteration
        if not (self.accelerated and (self._near_end or self._stalled())):
            return {"noise": np.zeros(2), "stiff_noise": np.zeros(2), "apart": 1.0}
        shortfall = np.abs(iteration.local.shortfall()) * self._near_end
        measured, stiff = ProxProbe(iteration).noise(self.typical())
        # A shortfall is an error in the centre, which can dwarf x. So it excuses no gap beyond x's own tolerance.
        excusable = np.minimum(shortfall, self.tolerance / NOISE_MARGIN * np.abs(iteration.last.x))
        errors = np.maximum(measured, [shortfall, excusable])
        if self._near_end:
            errors = self._own_error = np.maximum(errors, self._FADING * self._own_error)
        own, stiff = errors[0], np.maximum(stiff, shortfall)
        error, _ = yield from iteration.consensus.average(errors[1])
        self.error = iteration.by_copy(iteration.share * error)
        # A variable in small units can disagree wholly, and yet by next to nothing beside the others.
        allowed = self.precision * np.abs(iteration.state[0]) + NOISE_MARGIN * error
        return {
            "noise": iteration.by_kind(own[iteration.copy] ** 2),
            "stiff_noise": iteration.by_kind(stiff[iteration.copy] ** 2),
            "apart": float(np.sum(np.abs(iteration.gap) > allowed)),
        }

    def _keep_best(self) -> None:
        scale = self.penalties.scale
        if best := self.best:
            # Its residual, as the present penalties would weigh it.
            drift = best.residuals.drift
            weighed = drift[PRIMAL] * best.scale / scale + drift[DUAL] * scale / best.scale
            if weighed < self.residuals.drift.sum():
                return
        self.best = _Best(copy.copy(self.iteration), self.residuals, scale)

    def _accelerate(self, fit: Extrapolation) -> Steps[None]:
        """Between two blocks, do the first of these that applies:

        1. Undo the last Anderson step, if it did harm.
        2. Go back to one penalty for all variables, if a penalty for each costs more than it brings.
        3. Stiffen the penalties, if the proxes' rounding is all that moves and that would cure it.
        4. Adapt the penalties, if an epoch has ended with too little gain.
        5. Take an Anderson step.

        2 to 4 change the map that Anderson has learnt, so it starts afresh after them and takes no step.
        """
        residual = self.residuals.norm
        if self._anderson.undo(self.iteration, residual):
            return
        reference = self._reference = self._reference or residual
        if self._reweighting_is_spent():
            self.penalties.reweight(False)
            self.rescale(1.0)
        elif factor := self._cure_for_noise():
            self.rescale(factor)
        elif (yield from self._end_epoch(reference)):
            self._anderson.forget()
            self._reference = None
        else:
            self._anderson.step(self.iteration, fit, residual)

    def _noise_matters(self) -> bool:
        """Whether the rounds have reached the proxes' error, and that is over a hundredth of the tolerance."""
        residuals = self.residuals
        return residuals.only_noise and residuals.relative(residuals.noise) > self.tolerance / 100

    def _reweighting_is_due(self) -> bool:
        """Whether the variables' units may be what holds back a prox that takes a single weight.

        Standing in for several costs it a Jacobian, of one call for each variable. So it is tried once, after 150
        rounds under a scale that has settled, and only where sites hold at most 40 variables on average.
        """
        if not self.iteration.split.isotropic or self._reweighted_at or self.penalties.leaping:
            return False
        return bool(
            self.loop.done >= 150 and self.residuals.count[COEFFICIENTS] <= 40 * len(self.session.graph)
        )

    def _reweighting_is_spent(self) -> bool:
        """Whether the digits that it costs are missed, its shortfall has led at 3 checks in a row, or it has had
        2,000 rounds. What is left to do is then done better by exact solves."""
        residuals = self.residuals
        self._shortfalls = self._shortfalls + 1 if residuals.short > residuals.drift.sum() else 0
        return self.penalties.reweighted and (
            self._noise_matters() or self._shortfalls == 3 or self.loop.done >= self._reweighted_at + 2_000
        )

    def _cure_for_noise(self) -> float | None:
        """The factor for the scale, if stiffer weights would lower the proxes' error.

        A prox works on x + slope/weight, so it loses digits when its weights are far below its slopes. The error under
        stiff weights tells that from a solver that is simply rough. But an error over 1% may not shrink under
        those, and yet be cured by still stiffer ones. A price's penalty stiffens as the scale falls.
        """
        residuals = self.residuals
        noise = residuals.relative(residuals.noise)
        incurable = min(NOISE_MARGIN * residuals.relative(residuals.stiff_noise), 0.01)
        if self.frozen or not (self._noise_matters() and noise > incurable):
            return None
        return 100.0 if residuals.relative(residuals.noise, COEFFICIENTS) == noise else 0.01

    def _end_epoch(self, reference: float) -> Steps[bool]:
        """If an epoch is over, keep the penalties where it gained enough, and else adapt them. Say if they changed."""
        residuals, penalties, done = self.residuals, self.penalties, self.loop.done
        if residuals.only_noise and not residuals.apart:  # Moves that are noise say nothing of the distances.
            penalties.begin_epoch(done)
            return False
        if done < penalties.due or self.frozen:
            return False
        self._reference = residuals.norm
        if residuals.norm < reference / self._GAIN:
            penalties.begin_epoch(done)
            return False
        if self._reweighting_is_due():
            penalties.reweight(True)
            self._reweighted_at = done
        ties, priced_ties = residuals.ties.tolist()
        reshape = not self.iteration.split.isotropic or penalties.reweighted or priced_ties > 0
        return (yield from penalties.adapt(done, residuals.travelled, ties, reshape))

    def rescale(self, factor: float) -> None:
        self.penalties.rescale(factor)
        self.penalties.begin_epoch(self.loop.done)
        self._anderson.forget()
        self._fit, self._reference, self._own_error = None, None, 0.0

    def jump(self, state: Floats, patience: int = 0) -> None:
        """Go on from this state, and keep the penalties for at least so many rounds."""
        self.iteration.state, self._fit, self._reference = state, None, None
        self.penalties.begin_epoch(self.loop.done, patience)
        self._anderson.jumped()

    def runs_off(self, part: int) -> bool:
        """Whether the `PRIMAL` or `DUAL` variables drift for ever, though the distance rule has reached its bound."""
        bound = LARGEST_SCALE if part == DUAL else 1 / LARGEST_SCALE
        return self.penalties.scale == bound and self.residuals.endless(part)
