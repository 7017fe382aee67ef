"""Stretches of rounds, each ended by a check, and what is done between them to go faster."""

import copy
import math

import numpy as np
from msgspec import Struct

from p2padmm.base.arrays import Floats
from p2padmm.base.errors import JointStop
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.session.sums import Packing, Sums
from p2padmm.solvers.prox import probes
from p2padmm.solvers.prox.acceleration import HORIZON, Anderson, Extrapolation, Penalties
from p2padmm.solvers.prox.iteration import NOISE_MARGIN, ProxRounds, Residuals, measure

# A check costs twice the tree's depth in exchanges. A stretch of rounds is a little longer, within these bounds.
_SHORTEST, _LONGEST = 5, 10
# Penalties under which an epoch divides the residual by this much are kept.
_GAINING = 2.0
# An epoch with no such gain after this many rounds gives each variable a penalty of its own, if sites hold at most
# so many on average. That costs a prox with a single weight several calls in each round, and some
# digits.
_STRUGGLE, _FEW = 150, 40
# So it ends once those are missed, after so many rounds, or if its own shortfall leads at so many checks in a row.
_MOST_REWEIGHTED, _MOST_SHORT = 2_000, 3
# A solver may err only now and then, so its error is remembered, fading by this factor at each check.
_FADING = 0.8
# A relative error this large may not shrink under weights a thousand times larger, and yet be cured by still larger ones.
_GARBLED = 0.01
_RELAXATION = 1.6
# Gaps and steps must be this far under the tolerance, since bad conditioning multiplies them.
_MARGIN = 1e-4


class OutOfRounds(Exception):
    """Raised at every agent in the same step."""


class _Check(Struct, array_like=True):
    figures: Floats
    fit: Extrapolation


class ProxRun:
    """At most `limit` rounds. They are the fit's own if `counted`, and else part of a check.

    Unless `accelerated`, they are Algorithm 1. `figures` describe the last round, and `best` is the iteration
    at the check with the least residual.
    """

    figures: Residuals

    def __init__(
        self,
        session: Session,
        iteration: ProxRounds,
        scale: float,
        tolerance: float,
        limit: int,
        *,
        accelerated: bool = True,
        counted: bool = True,
    ) -> None:
        self.session, self.iteration, self.tolerance, self.limit = session, iteration, tolerance, limit
        self.accelerated, self._counted = accelerated, counted
        self.penalties, self.anderson = Penalties(iteration, scale), Anderson()
        self.done, self.precision, self.steady = 0, _MARGIN * tolerance, False
        self.home, self.error = iteration.last.x, np.zeros(iteration.copies)
        self.best: tuple[ProxRounds, Residuals, float] | None = None
        self._fit: Extrapolation | None = None
        # The proxes' relative error, if that was all that still moved when it was last measured.
        self.floor, self._reweighted_at, self._short = 0.0, 0, 0
        self._own_error: Floats | float = 0.0
        self._earlier: float | None = None
        self._typical, self._listening = np.zeros(2), False

    def typical(self) -> Floats:
        """For each copy, the root mean square of its kind."""
        iteration = self.iteration
        typical: Floats = self._typical[iteration.split.priced[iteration.terms.variable].astype(np.intp)]
        return typical

    def advance(self) -> Steps[Residuals]:
        if self.done == self.limit:
            raise OutOfRounds
        if self._fit and self.accelerated:
            yield from self._speed_up(self._fit)
        iteration, session = self.iteration, self.session
        start = iteration.state
        depth = 1 if session.masked else session.tree.depth
        rounds = max(min(max(2 * depth + 2, _SHORTEST), _LONGEST), depth)
        for _ in range(
            min(rounds if self.accelerated else max(rounds, self.done // 20), self.limit - self.done)
        ):
            yield from iteration.round(_RELAXATION if self.accelerated else 1.0)
            self.done += 1
            if self._counted:
                session.rounds += 1
                session.listener.iterated(session.rounds, self._observed)
        yield from self._check(iteration.state - start)
        self._keep_best()
        return self.figures

    def _observed(self) -> Floats:
        iteration = self.iteration
        if not iteration.split.observable:
            return iteration.residual(own=not self.session.masked)
        if self.session.masked:
            return iteration.split.coefficients(iteration.state[0, : iteration.consensus.shared])
        return iteration.split.coefficients(iteration.terms.answer(iteration.last.x))

    def _check(self, move: Floats) -> Steps[None]:
        own = measure(self.iteration, self.penalties.mark, self.home) | (yield from self._listen())
        packing = Packing(own)

        def choose(total: Sums) -> _Check:
            return _Check(Packing({name: total[name] for name in own}).vector, self.anderson.fit(total))

        history = self.anderson.sums(self.iteration, move) if self.accelerated else {}
        check = yield from self.session.decide(own | history, choose, _Check)
        self.figures = figures = Residuals(**packing.unpack(check.figures), tolerance=self.tolerance)
        if not math.isfinite(figures.residual + figures.state.sum()):
            raise JointStop(
                "round_limit", "The iterates overflowed. Check that every site's function is convex."
            )
        self._fit, self._typical = check.fit, figures.scale / np.sqrt(np.maximum(figures.count, 1.0))
        if figures.noise.any():
            self.floor = figures.relative(figures.noise) if figures.only_noise else 0.0
        self._listening = figures.unrest <= self.tolerance
        if not self._listening:
            self._own_error = 0.0

    def _stalled(self) -> bool:
        """Whether an epoch ends with no gain, under penalties that are not rising anyway."""
        if self.done < self.penalties.due or self.penalties.rising:
            return False
        return not self._earlier or self.figures.residual >= self._earlier / _GAINING

    def _listen(self) -> Steps[Sums]:
        """The proxes' own error, and the gaps that it does not explain: near the end, and where the rounds stall."""
        iteration = self.iteration
        if not (self.accelerated and (self._listening or self._stalled())):
            return {"noise": np.zeros(2), "stiff_noise": np.zeros(2), "apart": 1.0}
        shortfall = np.abs(iteration.terms.shortfall()) * self._listening
        measured, stiff = probes.noise(iteration, self.typical())
        # A shortfall is an error in the centre, which can dwarf x. So it excuses no gap beyond x's own tolerance.
        excusable = np.minimum(shortfall, self.tolerance / NOISE_MARGIN * np.abs(iteration.last.x))
        errors = np.maximum(measured, [shortfall, excusable])
        if self._listening:
            errors = self._own_error = np.maximum(errors, _FADING * self._own_error)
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
        figures, scale = self.figures, self.penalties.scale
        if self.best:
            # Its residual, as the present penalties would weigh it.
            _, then, its_scale = self.best
            if then.drift[0] * its_scale / scale + then.drift[1] * scale / its_scale < figures.drift.sum():
                return
        self.best = copy.copy(self.iteration), figures, scale

    def _speed_up(self, fit: Extrapolation) -> Steps[None]:
        figures, penalties = self.figures, self.penalties
        if self.anderson.undo(self.iteration, figures.residual):
            return
        noise = figures.relative(figures.noise)
        self._earlier = self._earlier or figures.residual
        # A prox loses digits when its weights are far below its own slopes.
        stiff = min(NOISE_MARGIN * figures.relative(figures.stiff_noise), _GARBLED)
        curable = noise > max(self.tolerance / 100, stiff)
        blurred = figures.only_noise and noise > self.tolerance / 100
        self._short = self._short + 1 if figures.short > figures.drift.sum() else 0
        spent = self._short == _MOST_SHORT or self.done >= self._reweighted_at + _MOST_REWEIGHTED
        if penalties.reweighted and (blurred or spent):
            penalties.reweight(False)
            self.rescale(1.0)
            return
        if figures.only_noise and curable and not self.steady:
            self.rescale(100.0 if figures.relative(figures.noise * [1, 0]) == noise else 0.01)
            return
        if figures.only_noise and not figures.apart:
            penalties.wait(self.done)
        elif self.done >= penalties.due and not self.steady:
            if figures.residual < self._earlier / _GAINING:
                self._earlier = figures.residual
                penalties.wait(self.done)
                self.anderson.step(self.iteration, fit, figures.residual)
                return
            self._earlier = figures.residual
            if self.iteration.split.isotropic and not self._reweighted_at and self._struggling():
                penalties.reweight(True)
                self._reweighted_at = self.done
            reshape = not self.iteration.split.isotropic or penalties.reweighted or figures.ties[1] > 0
            if (yield from penalties.adapt(self.done, figures.travelled, figures.ties[0], reshape)):
                self.anderson.forget()
                self._earlier = None
                return
        self.anderson.step(self.iteration, fit, figures.residual)

    def _struggling(self) -> bool:
        """Whether the variables' units may be what holds the rounds back, and they are few enough to find out."""
        few = self.figures.count[0] <= _FEW * len(self.session.graph)
        return bool(few and self.done >= _STRUGGLE and not self.penalties.leaping)

    def rescale(self, factor: float) -> None:
        self.penalties.rescale(factor)
        self.penalties.wait(self.done)
        self.anderson.forget()
        self._fit, self._earlier, self._own_error = None, None, 0.0

    def jump(self, state: Floats, patience: int) -> None:
        """Go on from this state, and keep the penalties for at least so many rounds."""
        self.iteration.state, self._fit, self._earlier = state, None, None
        self.penalties.wait(self.done, patience)
        self.anderson.jumped()

    def drifts(self, part: int) -> bool:
        """Whether the primal (0) or dual (1) variables run off, under penalties that no slope could withstand."""
        return self.penalties.scale == (1 / HORIZON, HORIZON)[part] and self.figures.endless(part)
