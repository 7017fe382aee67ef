"""A round of ADMM, and its residuals."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from p2padmm.base.arrays import Floats, Integers
from p2padmm.base.errors import PeerFault
from p2padmm.models.split import Split
from p2padmm.session import wire
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.session.sums import Sums
from p2padmm.solvers.loop import refuse_divergence
from p2padmm.solvers.prox.local import Terms

# --- The averaging step, between neighbours or over all sites.
#
# A *tie* binds one of a site's copies of a variable to other copies of it. The step gives each tie the mean of the
# copies that it binds.


class Consensus(ABC):
    """`copy` is each tie's copy, and `weights` their first penalties. The first `shared` ties leave the site."""

    copy: Integers
    weights: Floats
    shared: int

    @abstractmethod
    def average(self, x: Floats, offset: Floats | None = None) -> Steps[tuple[Floats, Floats]]:
        """Each tie's mean, and how far its copy is above that. The offsets of the ties add up to 0."""

    @abstractmethod
    def level(self, squares: Floats) -> Steps[Floats]:
        """Squares of the ties' multipliers, made the same at all ends of a tie."""

    @abstractmethod
    def agree(self, variables: Floats) -> Steps[Floats]:
        """Values close to these, with the same bits wherever a variable is held."""


class Neighbours(Consensus):
    """A tie for each variable on each link. Both ends compute the same mean and opposite gaps, to the bit.

    Two terms' copies are tied within the site. A copy is tied to itself, which damps it, if it has no other
    tie or needs more weight to equal the rest of its term.
    """

    def __init__(self, session: Session, split: Split, terms: Terms) -> None:
        self._session, self._routes, self._size = session, split.routes, len(split.start)
        self._quick = terms.quick
        links = split.routes.links if split.routes else [np.arange(self._size) for _ in session.neighbours]
        outer = np.concatenate([np.zeros(0, np.int64), *links])
        weight = np.bincount(outer, minlength=len(terms.variable)).astype(np.float64)
        inner = np.concatenate(terms.copies) if len(terms.copies) > 1 else outer[:0]
        inner_weight = np.full(len(inner), weight.max(initial=1.0))
        weight[inner] += inner_weight
        wanted = np.maximum(weight, 1.0)
        if split.isotropic:
            for own in terms.copies:
                wanted[own] = np.where(
                    split.priced[terms.variable[own]], wanted[own], wanted[own].max(initial=1)
                )
        damped = np.flatnonzero(wanted > weight)
        self.copy, self.shared = np.concatenate([outer, inner, damped]), len(outer)
        self.weights = np.concatenate([np.ones(len(outer)), inner_weight, (wanted - weight)[damped]])
        self._partner = np.concatenate([np.roll(inner, len(inner) // 2), damped])

    def _exchange(self, x: Floats) -> Steps[Floats]:
        session = self._session
        refuse_divergence(x, session.rounds)
        if not self._routes:
            return (yield from session.exchange(x[: self._size]))[0].ravel()
        own = [x[link] for link in self._routes.links]
        theirs: list[Floats] = yield from session.exchange_each(own, wire.Vector, self._quick)
        for peer, sent, heard in zip(session.neighbours, own, theirs, strict=True):
            if len(sent) != len(heard):
                raise PeerFault("an iterate of the wrong shape", peer)
        return np.concatenate([x[:0], *theirs])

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
        neighbour = np.repeat(np.arange(len(routes.links)), [len(link) for link in routes.links])
        taken = neighbour == routes.source[outer]
        for _ in range(routes.hops):
            variables[outer[taken]] = (yield from self._exchange(variables))[taken]
        return variables


class ThroughTotals(Consensus):
    """One tie for each copy, to all the others. Nothing leaves the site but inside a sum over all sites."""

    def __init__(self, session: Session, split: Split, terms: Terms, copies: float) -> None:
        self._session, self._variable, self._size = session, terms.variable, len(split.start)
        self.copy, self.weights = np.arange(len(terms.variable)), np.ones(len(terms.variable))
        self.shared, self._copies = self._size, copies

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


def consensus_for(session: Session, split: Split, terms: Terms) -> Steps[Consensus]:
    if not session.masked:
        return Neighbours(session, split, terms)
    copies = (yield from session.total({"copies": len(terms.copies)}))["copies"]
    return ThroughTotals(session, split, terms, copies)


# --- A round of ADMM, which is Douglas–Rachford splitting between the sites' functions and their agreement.
#
# Each tie has a mean z, a multiplier y and a penalty w. With sums over the ties of each copy:
#
#     x = prox of the site's terms at Σ(w·z − y)/Σw, with weights Σw
#     z += α·(mean of x − z),    y += α·w·(x − mean of x)
#
# Between neighbours, with α = 1 and w = 2c, this is the paper's Algorithm 1.


class Solve(NamedTuple):
    """x = prox(centre, weights), on the copies."""

    x: Floats
    centre: Floats
    weights: Floats


class ProxRounds:
    """`state` has the rows z and y. No array is changed in place, so a shallow copy is a snapshot."""

    def __init__(self, split: Split, terms: Terms, consensus: Consensus, start: Floats) -> None:
        self.split, self.terms, self.consensus = split, terms, consensus
        self.copy, self.copies = consensus.copy, len(terms.variable)
        self.priced = split.priced[terms.variable[self.copy]]
        # Weighted by this, a sum over the ties counts each copy once.
        self.share = 1 / np.bincount(self.copy, minlength=self.copies)[self.copy]
        # ±(0.5 to 1.5) for each copy, the same wherever its variable is held.
        keys = split.keys[terms.variable]
        self.pattern = np.where(keys < 0.5, 2 * keys - 1.5, 2 * keys - 0.5)
        self.state = np.array([start, np.zeros(len(start))])
        self.gap = self.step = np.zeros(len(start))
        self.penalise(consensus.weights)
        self.last = Solve(split.start[terms.variable], split.start[terms.variable], self._weights)

    def penalise(self, penalties: Floats) -> None:
        self.penalties, self._roots = penalties, np.sqrt(penalties)
        self._weights = self.by_copy(penalties)

    def probed(self) -> Solve:
        """The last solve, restated under weights that every term takes as they are."""
        x, centre, weights = self.last
        direct = self.terms.direct(weights)
        return Solve(x, x + weights / direct * (centre - x), direct)

    def by_copy(self, values: Floats) -> Floats:
        return np.bincount(self.copy, values, self.copies).astype(np.float64, copy=False)

    def round(self, relaxation: float) -> Steps[None]:
        (z, y), penalties = self.state, self.penalties
        centre = self.by_copy(penalties * z - y) / self._weights
        self.last = Solve(self.terms.prox(centre, self._weights, self.last.x), centre, self._weights)
        mean, self.gap = yield from self.consensus.average(self.last.x, y / penalties)
        self.step = mean - z
        self.state = self.state + relaxation * np.array([self.step, penalties * self.gap])

    def scaled(self, state: Floats) -> Floats:
        """A state or a move, in the metric in which a round never lengthens a difference."""
        return np.array([state[0] * self._roots, state[1] / self._roots])

    def primal_and_dual(self, state: Floats) -> Floats:
        """`scaled`, as the problem's primal and dual parts. A price is dual, and its tie's multiplier primal."""
        scaled = self.scaled(state)
        return np.where(self.priced, scaled[::-1], scaled)

    def by_kind(self, values: Floats) -> Floats:
        """Their sums over this site's coefficients and over its prices, with each copy counted once."""
        return np.bincount(self.priced, self.share * values, 2).astype(np.float64, copy=False)

    def residual(self, *, own: bool) -> Floats:
        """The last round's steps, and the site's `own` gaps, relative to the shared variables."""
        shared = slice(self.consensus.shared)
        moved = np.sum(own * self.gap[shared] ** 2 + self.step[shared] ** 2)
        return np.array([np.sqrt(moved / (moved + np.sum(self.state[0, shared] ** 2))) if moved else 0.0])


# --- What a check adds up. All of it is scalars, so that a check's size does not depend on the problem's.

# A kind of variable under this part of the whole state is 0 to rounding, and is measured against that part.
NEGLIGIBLE = 1e-12
# Residuals up to this many times a prox's own error are put down to it.
NOISE_MARGIN = 30.0
# A steady drift counts as endless once nothing within this many times the iterates' size could stop it.
_ENDLESS = 1e8


def measure(iteration: ProxRounds, mark: Floats, home: Floats) -> Sums:
    """This site's part of the `Residuals`, but for the noise."""
    z, penalties = iteration.state[0], iteration.penalties
    state = iteration.primal_and_dual(iteration.state)
    drift = iteration.primal_and_dual(np.array([iteration.step, penalties * iteration.gap]))
    short = iteration.terms.shortfall()[iteration.copy] ** 2
    return {
        "short": float(penalties @ short),
        "count": iteration.by_kind(np.ones(len(z))),
        "size": iteration.by_kind(z**2),
        "gap": iteration.by_kind(iteration.gap**2),
        "step": iteration.by_kind(iteration.step**2 + short),
        "away": iteration.by_kind((iteration.last.x - home)[iteration.copy] ** 2),
        "weight": iteration.by_kind(penalties),
        "energy": iteration.by_kind(penalties * z**2),
        "state": np.sum(state**2, axis=1),
        "drift": np.sum(drift**2, axis=1),
        "onward": np.sum(state * drift, axis=1),
        "travelled": np.sum(iteration.primal_and_dual(iteration.state - mark) ** 2, axis=1),
        "ties": np.array([len(z), np.sum(iteration.priced)]),
    }


@dataclass(frozen=True)
class Residuals:
    """Sums of squares over the network. The first two groups of fields are pairs."""

    # For coefficients and for prices, in their own units. `away` is from the point on trial.
    count: Floats
    size: Floats
    gap: Floats
    step: Floats
    away: Floats
    weight: Floats
    energy: Floats
    # The error of the sites' proxes, now and under far larger penalties. 0 unless it was measured.
    noise: Floats
    stiff_noise: Floats
    # Primal and dual, in the metric: the state, a round's move, their product, and the epoch's move.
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
    def residual(self) -> float:
        """In the metric, where rounds never raise it."""
        return math.sqrt(self.drift[0] + self.drift[1])

    @property
    def scale(self) -> Floats:
        """The length that each kind's errors are relative to."""
        whole = self.state[0] + self.state[1]
        vanishing = (self.energy <= NEGLIGIBLE * NEGLIGIBLE * whole) & (self.count > 0)
        if vanishing.any() and (~vanishing & (self.count > 0)).any():
            floor = (
                NEGLIGIBLE / self.tolerance * np.sqrt(whole * self.count / np.maximum(self.weight, 1e-300))
            )
            return np.where(vanishing, floor, np.sqrt(self.size))
        return np.sqrt(self.size)

    def relative(self, squares: Floats) -> float:
        """The larger of the two kinds' lengths, each against its own scale."""
        return float(np.where(squares > 0, np.sqrt(squares) / self.scale, squares).max())

    @property
    def unrest(self) -> float:
        return self.relative(self.gap + self.step)

    @property
    def only_noise(self) -> bool:
        return bool((self.gap + self.step <= NOISE_MARGIN * NOISE_MARGIN * self.noise).all())

    def settled(self, precision: float) -> bool:
        """Whether the rounds stand still, to this relative precision or as nearly as the proxes allow."""
        allowed = precision * self.scale + NOISE_MARGIN * np.sqrt(self.noise)
        exact_enough = self.relative(self.gap + self.step + self.noise) <= self.tolerance / 4
        return exact_enough and not self.apart and bool((np.sqrt(self.step) <= allowed).all())

    def endless(self, part: int) -> bool:
        """Whether the primal (0) or the dual (1) part drifts in a direction that nothing within reach opposes."""
        reach = math.sqrt(self.state[1 - part]) + math.sqrt(self.drift[part])
        steady = self.drift[part] > 1e-22 * self.state[1 - part]
        # The state has moved on from the subgradients that the round found, by less than the drift.
        return bool(
            steady
            and self.onward[part] - self.drift[part] > _ENDLESS * reach * math.sqrt(self.drift[1 - part])
        )
