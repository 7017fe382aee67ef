"""A round of ADMM, which is Douglas–Rachford splitting between the sites' functions and their agreement.

A *tie* is one consensus constraint: it binds a site's copy of a variable to other copies of it. Each tie has a
mean z, a multiplier y and a penalty w. With sums over the ties of each copy, a round is

    x = prox of the site's terms at Σ(w·z − y)/Σw, with weights Σw
    z += α·(mean of x − z),    y += α·w·(x − mean of x)

Between neighbours, with α = 1 and w = 2c, this is the paper's Algorithm 1. `solvers/admm.py` is its twin for
smooth sites, and has no ties: they are what partial variables, prices and a penalty for each variable need. Tests
hold both to the same reference.

Variables are of two *kinds*, coefficients and prices. A price is a dual variable of the user's problem, so its
ties have the roles of primal and dual swapped.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from p2padmm.base.arrays import Floats, Integers
from p2padmm.base.errors import PeerFault, Stop
from p2padmm.models.split import Split
from p2padmm.session import wire
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.session.sums import Sums
from p2padmm.solvers.loop import refuse_divergence
from p2padmm.solvers.prox.local import LocalProx

# The places in a pair of figures, for the two kinds of variable, and for the two parts of the state.
COEFFICIENTS, PRICES = 0, 1
PRIMAL, DUAL = 0, 1

# A kind of variable under this part of the whole state is 0 to rounding, and is measured against that part.
NEGLIGIBLE = 1e-12
# Residuals up to this many times a prox's own error are put down to it.
NOISE_MARGIN = 30.0
# Weights this many times the rounds' own count as stiff: a prox under them barely moves its centre.
STIFF = 1e3
# A few units in the last place.
_ULPS = 1e-15
# A steady drift counts as endless once nothing within this many times the iterates' size could stop it.
_ENDLESS = 1e8
# A drift under 1e-11 of the state, and so under this in squares, may be rounding.
_LEAST_DRIFT = 1e-22


class Consensus(ABC):
    """The averaging step, which gives each tie the mean of the copies that it binds.

    `copy` is each tie's copy, and `weights` their first penalties. The first `shared` ties leave the site.
    `ends` names what each tie binds its copy to, so that a later solve can find the tie again.
    """

    copy: Integers
    weights: Floats
    shared: int
    ends: list[str]
    # For each shared tie between neighbours, the place among them of the one at its other end.
    link: Integers
    # For each variable, how many sites hold it.
    holders: Floats
    # Whether a site's own iterate stays hidden, and how many rounds a sum over all sites takes as long as, one way.
    hidden: bool
    depth: int

    @abstractmethod
    def average(self, x: Floats, offset: Floats | None = None) -> Steps[tuple[Floats, Floats]]:
        """Each tie's mean, and how far its copy is above that. The offsets of the ties add up to 0."""

    @abstractmethod
    def level(self, squares: Floats) -> Steps[Floats]:
        """Squares of the ties' multipliers, made the same at all ends of a tie."""

    @abstractmethod
    def agree(self, variables: Floats) -> Steps[Floats]:
        """Values close to these, with the same bits wherever a variable is held."""

    @abstractmethod
    def spread(self, forces: Floats) -> Steps[Floats]:
        """Multipliers for the ties, which add up to these `forces` at each site if those add up to 0 over the sites."""


class Neighbours(Consensus):
    """A tie for each variable on each link. Both ends compute the same mean and opposite gaps, to the bit.

    Two terms' copies are tied within the site. A copy is tied to itself, which damps it, if it has no other
    tie, or if its prox takes a single weight and it needs more to equal the rest of its term.
    """

    def __init__(self, session: Session, split: Split, local: LocalProx) -> None:
        self._session, self._routes, self._size = session, split.routes, len(split.start)
        self._quick, self.hidden, self.depth = local.quick, False, session.tree.depth
        links = split.routes.links if split.routes else [np.arange(self._size) for _ in session.neighbours]
        self.holders = (
            split.routes.holders if split.routes else np.full(self._size, float(len(session.graph)))
        )
        outer = np.concatenate([np.zeros(0, np.int64), *links])
        weight = np.bincount(outer, minlength=len(local.variable)).astype(np.float64)
        inner = np.concatenate(local.copies) if len(local.copies) > 1 else outer[:0]
        inner_weight = np.full(len(inner), weight.max(initial=1.0))
        weight[inner] += inner_weight
        wanted = np.maximum(weight, 1.0)
        if split.isotropic:
            for own in local.copies:
                priced = split.priced[local.variable[own]]
                wanted[own] = np.where(priced, wanted[own], wanted[own].max(initial=1))
        damped = np.flatnonzero(wanted > weight)
        self.copy, self.shared = np.concatenate([outer, inner, damped]), len(outer)
        self.weights = np.concatenate([np.ones(len(outer)), inner_weight, (wanted - weight)[damped]])
        self._partner = np.concatenate([np.roll(inner, len(inner) // 2), damped])
        self.link = np.repeat(np.arange(len(links)), [len(link) for link in links])
        self.ends = [f"site {session.graph.names[session.neighbours[j]]}" for j in self.link]
        self.ends += ["term"] * len(inner) + ["itself"] * len(damped)

    def _exchange(self, x: Floats) -> Steps[Floats]:
        """The neighbours' values, in the order of the shared ties."""
        session = self._session
        refuse_divergence(x, session.rounds)
        if self._routes:
            return (yield from self._deal([x[link] for link in self._routes.links]))
        rows, _ = yield from session.exchange(x[: self._size], self._quick)
        return rows.ravel()

    def _deal(self, own: list[Floats]) -> Steps[Floats]:
        session = self._session
        theirs: list[Floats] = yield from session.exchange_each(own, wire.Vector, self._quick)
        for peer, sent, heard in zip(session.neighbours, own, theirs, strict=True):
            if len(sent) != len(heard):
                raise PeerFault("an iterate of the wrong shape", peer)
        return np.concatenate([np.zeros(0), *theirs])

    def average(self, x: Floats, offset: Floats | None = None) -> Steps[tuple[Floats, Floats]]:
        own, other = x[self.copy], np.concatenate([(yield from self._exchange(x)), x[self._partner]])
        return (own + other) / 2, (own - other) / 2

    def level(self, squares: Floats) -> Steps[Floats]:
        yield from ()
        return squares

    def agree(self, variables: Floats) -> Steps[Floats]:
        """The root's, or else those of the first site that names each."""
        if not (routes := self._routes):
            agreed: Floats = yield from self._session.broadcast(lambda: variables, wire.Vector)
            if agreed.shape != variables.shape:
                raise PeerFault("a solution of the wrong shape")
            return agreed
        outer, variables = self.copy[: self.shared], variables.copy()
        taken = self.link == routes.source[outer]
        for _ in range(routes.hops):
            variables[outer[taken]] = (yield from self._exchange(variables))[taken]
        return variables

    def spread(self, forces: Floats) -> Steps[Floats]:
        """The routes' sources form a tree for each variable. A tie of it carries the forces of all that lies beyond."""
        assert self._routes
        outer, multipliers = self.copy[: self.shared], np.zeros(len(self.copy))
        inward, heard = self.link == self._routes.source[outer], np.zeros(self.shared)
        for _ in range(self._routes.hops):
            sent = np.where(inward, (forces + np.bincount(outer, heard, self._size))[outer], 0.0)
            heard = yield from self._deal([sent[self.link == j] for j in range(len(self._routes.links))])
            multipliers[: self.shared] = sent - heard
        return multipliers


class ThroughTotals(Consensus):
    """One tie for each copy, to all the others. Nothing leaves the site but inside a sum over all sites."""

    def __init__(self, session: Session, split: Split, local: LocalProx, copies: float) -> None:
        self._session, self._variable, self._size = session, local.variable, len(split.start)
        self.copy, self.weights = np.arange(len(local.variable)), np.ones(len(local.variable))
        self.shared, self._copies = self._size, copies
        self.ends, self.hidden, self.depth = ["all"] * len(self.copy), True, 1
        self.holders = np.full(self._size, float(len(session.graph)))

    def _mean(self, values: Floats) -> Steps[Floats]:
        own = np.bincount(self._variable, values, self._size)
        mean: Floats = (yield from self._session.total({"iterates": own}))["iterates"] / self._copies
        return np.take(mean, self._variable)

    def average(self, x: Floats, offset: Floats | None = None) -> Steps[tuple[Floats, Floats]]:
        # Rounding would let the multipliers' sum stray from 0. Adding them in brings it back.
        mean = yield from self._mean(x if offset is None else x + offset)
        return mean, x - mean

    def level(self, squares: Floats) -> Steps[Floats]:
        level: Floats = yield from self._mean(squares)
        return level

    def agree(self, variables: Floats) -> Steps[Floats]:
        """The mean."""
        mean: Floats = yield from self._mean(variables[self._variable])
        return mean[: self._size]

    def spread(self, forces: Floats) -> Steps[Floats]:
        yield from ()
        return forces


def consensus_for(session: Session, split: Split, local: LocalProx) -> Steps[Consensus]:
    if not session.masked:
        return Neighbours(session, split, local)
    copies = (yield from session.total({"copies": len(local.copies)}))["copies"]
    return ThroughTotals(session, split, local, copies)


class Solve(NamedTuple):
    """x = prox(centre, weights), on the copies."""

    x: Floats
    centre: Floats
    weights: Floats


class Iteration:
    """One site's ties. `state` has the rows z and y. No array is changed in place, so a shallow copy is a snapshot.

    `gap` is the last round's primal residual, x − mean, and `step` its dual one, mean − z, before relaxation.
    """

    def __init__(self, split: Split, local: LocalProx, consensus: Consensus, means: Floats) -> None:
        self.split, self.local, self.consensus = split, local, consensus
        self.copy, self.copies = consensus.copy, len(local.variable)
        self.priced = split.priced[local.variable[self.copy]]
        # Weighted by this, a sum over the ties counts each copy once.
        self.share = 1 / np.bincount(self.copy, minlength=self.copies)[self.copy]
        # A direction that looks random: ±(0.5 to 1.5) for each copy, the same wherever its variable is held.
        keys = split.keys[local.variable]
        self.pattern = np.where(keys < 0.5, 2 * keys - 1.5, 2 * keys - 0.5)
        self.state = np.array([means, np.zeros(len(means))])
        self.gap = self.step = np.zeros(len(means))
        self.penalise(consensus.weights)
        self.last = Solve(split.start[local.variable], split.start[local.variable], self._weights)

    def penalise(self, penalties: Floats) -> None:
        self.penalties, self._roots = penalties, np.sqrt(penalties)
        self._weights = self.by_copy(penalties)

    def round(self, relaxation: float) -> Steps[None]:
        (z, y), penalties = self.state, self.penalties
        centre = self.by_copy(penalties * z - y) / self._weights
        self.last = Solve(self.local.prox(centre, self._weights, self.last.x), centre, self._weights)
        mean, self.gap = yield from self.consensus.average(self.last.x, y / penalties)
        self.step = mean - z
        self.state = self.state + relaxation * np.array([self.step, penalties * self.gap])

    def by_copy(self, values: Floats) -> Floats:
        """Their sums over the ties of each copy."""
        return np.bincount(self.copy, values, self.copies).astype(np.float64, copy=False)

    def by_kind(self, values: Floats) -> Floats:
        """Their sums over this site's coefficients and over its prices, with each copy counted once."""
        return np.bincount(self.priced, self.share * values, 2).astype(np.float64, copy=False)

    def scaled(self, state: Floats) -> Floats:
        """(√w·z, y/√w): a state or a move, in the *metric* in which a round never lengthens a difference."""
        return np.array([state[0] * self._roots, state[1] / self._roots])

    def primal_and_dual(self, state: Floats) -> Floats:
        """`scaled`, as the problem's primal and dual parts. A price is dual, and its tie's multiplier primal."""
        scaled = self.scaled(state)
        return np.where(self.priced, scaled[::-1], scaled)

    def observed(self) -> Floats:
        """What the trace follows: the coefficients, or the relative residual where sites hold different ones.

        If the site's own iterate is hidden, both are of the common means alone.
        """
        shared, hidden = slice(self.consensus.shared), self.consensus.hidden
        if self.split.observable:
            return self.split.coefficients(
                self.state[0, shared] if hidden else self.local.answer(self.last.x)
            )
        moved = np.sum(self.step[shared] ** 2 + (0.0 if hidden else self.gap[shared] ** 2))
        return np.array([np.sqrt(moved / (moved + np.sum(self.state[0, shared] ** 2))) if moved else 0.0])

    def violation(self) -> float:
        """This site's part of a bound on the squared length by which the last round broke the constraints between sites.

        For a coefficient that is its copies' gaps. The parts of a balance or a limit add up to Σw·step over all ties
        of its price, and by Cauchy and Schwarz that sum's square is at most its holders' count times their squares.
        """
        variable = self.local.variable[self.copy]
        unbalanced = np.bincount(variable, self.priced * self.penalties * self.step, len(self.split.start))
        return float(self.by_kind(self.gap**2)[COEFFICIENTS] + self.consensus.holders @ unbalanced**2)

    def sums(self, epoch_start: Floats, candidate: Floats) -> Sums:
        """This site's part of the `Residuals`, but for the noise."""
        z, penalties = self.state[0], self.penalties
        state = self.primal_and_dual(self.state)
        drift = self.primal_and_dual(np.array([self.step, penalties * self.gap]))
        short = self.local.shortfall()[self.copy] ** 2
        return {
            "short": float(penalties @ short),
            "count": self.by_kind(np.ones(len(z))),
            "size": self.by_kind(z**2),
            "gap": self.by_kind(self.gap**2),
            "step": self.by_kind(self.step**2 + short),
            "away": self.by_kind((self.last.x - candidate)[self.copy] ** 2),
            "weight": self.by_kind(penalties),
            "energy": self.by_kind(penalties * z**2),
            "state": np.sum(state**2, axis=1),
            "drift": np.sum(drift**2, axis=1),
            "onward": np.sum(state * drift, axis=1),
            "travelled": np.sum(self.primal_and_dual(self.state - epoch_start) ** 2, axis=1),
            "ties": np.array([len(z), np.sum(self.priced)]),
        }


class ProxProbe:
    """What a site can learn by calling its prox outside the rounds, near an iteration's last solve.

    If x = prox(v, ρ), then ρ·(v − x) is a true subgradient at x. And if g is a subgradient at x, then
    prox(x + g/ρ, ρ) = x for every ρ. So a move under another ρ shows the prox's own error, or else that g is none.
    """

    # A solver may fail under weights this far from the rounds', where its own matrices are singular to rounding.
    _EXCUSED = 1e-12

    def __init__(self, iteration: Iteration) -> None:
        self._iteration, (x, centre, weights) = iteration, iteration.last
        # The last solve, restated under weights that every term takes as they are.
        self.x, self.weights = x, iteration.local.native(weights)
        self._centre = x + weights / self.weights * (centre - x)
        self._slope = self.weights * (self._centre - x)

    def _move(self, x: Floats, slope: Floats, factor: float) -> Floats:
        """How far the prox moves x, under the weights times `factor`. 0 if `slope` is a subgradient there."""
        weights = factor * self.weights
        return self._iteration.local.prox(x + slope / weights, weights, x) - x

    def noise(self, typical: Floats) -> tuple[Floats, Floats]:
        """Each copy's error, from solves that should give the same x but round differently.

        The second is the error that would be left under stiff weights.
        """
        iteration, slope, weights = self._iteration, self._slope, self.weights
        sizes = np.abs(self._centre) + iteration.by_copy(np.abs(iteration.state[1])) / weights + typical
        dither = weights * _ULPS * sizes * iteration.pattern
        # Coarse rounding can repeat itself exactly under like weights, but not under stiff ones.
        solves = (slope + dither, 1.1), (slope - dither, 0.9), (slope, STIFF), (slope, 1.1 * STIFF)
        moves = np.array([self._move(self.x, *each) for each in solves])
        return np.abs(moves).max(axis=0), np.abs(moves[2] - moves[3])

    def unbalanced(
        self, x: Floats, slope: Floats, near: Floats, rounding: float, factors: list[float]
    ) -> Floats:
        """Marks the first of the weights' `factors` under which `slope` proves to be no subgradient at x.

        That takes a move beyond `near`, by a force (weight times move) that is more than the part `rounding`
        of the slope, and more than the prox's own error explains.
        """
        found = np.zeros(len(factors))
        for number, factor in enumerate(factors):
            try:
                moved = np.abs(self._move(x, slope, factor))
            except Stop:
                found[number] = self._EXCUSED < factor < 1 / self._EXCUSED
                continue
            excess = np.where(moved > near, factor * self.weights * moved - rounding * np.abs(slope), 0.0)
            if (excess > 0).any():
                errors = [self._force_error(x, slope, factor * lower) for lower in (1.0, 0.3, 0.01)]
                found[number] = (excess > NOISE_MARGIN * np.max(errors, axis=0)).any()
            if found[number]:
                break
        return found

    def _force_error(self, x: Floats, slope: Floats, factor: float) -> Floats:
        """The rounding in the force that the prox shows under this factor, from solves that should repeat its answer."""
        weights = factor * self.weights
        try:
            moved = self._move(x, slope, factor)
            again = [
                self._move(x + moved, slope - weights * moved, factor * other)
                for other in (0.7, 1.1, STIFF, max(1 / factor, 1.3))
            ]
        except Stop:
            return np.zeros(len(x))
        error: Floats = weights * np.abs(again).max(axis=0)
        return error

    def resistance(self, way: Floats, lengths: Floats) -> Floats:
        """For each length, how hard the terms push back, along `way`, when x is moved by that many times `way`."""
        return np.array(
            [(self.weights * way) @ self._move(self.x + length * way, self._slope, 1.0) for length in lengths]
        )


@dataclass(frozen=True)
class Residuals:
    """What a check adds up: sums of squares over the network. They are scalars, so its size is not the problem's."""

    # Pairs, for coefficients and for prices, in their own units: how many copies there are, and their z, gaps,
    # steps, distances from the point on trial, Σw and Σw·z².
    count: Floats
    size: Floats
    gap: Floats
    step: Floats
    away: Floats
    weight: Floats
    energy: Floats
    # The same, for the error of the sites' proxes, as it is and under stiff weights. 0 unless it was measured.
    noise: Floats
    stiff_noise: Floats
    # Pairs, primal and dual, in the metric: the state, a round's move, their inner product, and the epoch's move.
    state: Floats
    drift: Floats
    onward: Floats
    travelled: Floats
    # How many ties there are, and how many of them are of prices.
    ties: Floats
    # How many ties have a gap that is large for their own variable. Not 0 unless the noise was measured.
    apart: float
    # How far reweighted proxes fell short, in the metric. It counts in `step` too.
    short: float
    tolerance: float

    @property
    def norm(self) -> float:
        """The length of a round's move in the metric, which rounds under fixed penalties never raise."""
        return math.sqrt(self.drift[PRIMAL] + self.drift[DUAL])

    @property
    def scale(self) -> Floats:
        """The length that each kind's errors are relative to: its own, unless that is negligible beside the other's."""
        whole = self.state[PRIMAL] + self.state[DUAL]
        vanishing = (self.energy <= NEGLIGIBLE * NEGLIGIBLE * whole) & (self.count > 0)
        if vanishing.any() and (~vanishing & (self.count > 0)).any():
            # The whole state's length, in this kind's units by way of its mean penalty.
            length = np.sqrt(whole * self.count / np.maximum(self.weight, 1e-300))
            return np.where(vanishing, NEGLIGIBLE / self.tolerance * length, np.sqrt(self.size))
        return np.sqrt(self.size)

    def relative(self, squares: Floats, kind: int | None = None) -> float:
        """A kind's length against its own scale, or else the larger of the two."""
        ratios = np.where(squares > 0, np.sqrt(squares) / self.scale, squares)
        return float(ratios.max() if kind is None else ratios[kind])

    @property
    def relative_norm(self) -> float:
        """Of the gaps and the steps together."""
        return self.relative(self.gap + self.step)

    @property
    def only_noise(self) -> bool:
        """Whether the proxes' own error explains all that still moves."""
        return bool((self.gap + self.step <= NOISE_MARGIN * NOISE_MARGIN * self.noise).all())

    def settled(self, precision: float) -> bool:
        """Whether the rounds stand still, to this relative precision or as nearly as the proxes allow."""
        allowed = precision * self.scale + NOISE_MARGIN * np.sqrt(self.noise)
        exact_enough = self.relative(self.gap + self.step + self.noise) <= self.tolerance / 4
        return exact_enough and not self.apart and bool((np.sqrt(self.step) <= allowed).all())

    def endless(self, part: int) -> bool:
        """Whether the `PRIMAL` or the `DUAL` part drifts in a direction that nothing within reach opposes.

        The drift is then nearly a certificate, in Farkas's sense, that the other part has no feasible point: it
        gains ⟨state, drift⟩, and a point at distance r could cost it only r times the other part's drift.
        """
        other = 1 - part
        reach = math.sqrt(self.state[other]) + math.sqrt(self.drift[part])
        steady = self.drift[part] > _LEAST_DRIFT * self.state[other]
        # The state has moved on from the subgradients that the round found, by less than the drift.
        gain = self.onward[part] - self.drift[part]
        return bool(steady and gain > _ENDLESS * reach * math.sqrt(self.drift[other]))
