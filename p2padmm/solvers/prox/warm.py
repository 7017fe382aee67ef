"""The ties from one solve to the next: keeping them, shifting them, and making both ends agree on them again."""

import math
from typing import NamedTuple

import numpy as np

from p2padmm.base.arrays import Floats
from p2padmm.base.errors import PeerFault, Stop
from p2padmm.session import wire
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.solvers.loop import chained
from p2padmm.solvers.prox.acceleration import Penalties
from p2padmm.solvers.prox.iteration import Iteration

# Solves with no check keep a link's penalty within this factor of the scale. Without a bound it would fall for as long as
# no constraint binds, and be far too weak for the step at which one does. Infeasible steps would raise it likewise.
_WIDEST = 10.0
# The scales at which a site tries its prox, and the first penalty's part of the curvature that they show. A stiff penalty
# would drag the site towards the start, and build multipliers that take many solves to undo.
_SCALES, _WEAKER = 10.0 ** np.arange(-7, 8), 0.1
# Moves under this part of the state, in squares, are rounding, and say nothing of the penalty.
_STILL = 1e-20


class Memory(NamedTuple):
    """A site's part of a warm start: each tie's z and y, as the rows of `state`, and the penalties.

    A tie goes by what it binds, so a later problem keeps those that it still has. Both ends find a tie or neither
    does, provided that all sites start from the same earlier solve.
    """

    ties: list[tuple[str, float, bool]]
    state: Floats
    shape: Floats
    scale: float


def ties_of(iteration: Iteration) -> list[tuple[str, float, bool]]:
    """For each: its other end, its variable's key, and whether its copy is a second term's."""
    # A price may have a coefficient's name.
    keys = iteration.split.keys[iteration.local.variable[iteration.copy]] + iteration.priced
    second = iteration.copy >= len(iteration.split.start)
    return list(zip(iteration.consensus.ends, keys.tolist(), second.tolist(), strict=True))


def restore(iteration: Iteration, memory: Memory | None, shift: int) -> Floats:
    """Set the state of the ties that are remembered, `shift` entries on. Give their shapes, and NaN for the others.

    The two ends of a link have the same ties on it, so they shift alike.
    """
    shape = np.full(len(iteration.copy), np.nan)
    if not memory:
        return shape
    ties, split, state = ties_of(iteration), iteration.split, iteration.state.copy()
    place = {tie: j for j, tie in enumerate(memory.ties)}
    found = np.array([place.get(tie, -1) for tie in ties], np.int64)
    kept = found >= 0
    state[:, kept], shape[kept] = memory.state[:, found[kept]], memory.shape[found[kept]]
    if shift and split.later is not None:
        place = {tie: j for j, tie in enumerate(ties)}
        keys = split.keys[split.later[iteration.local.variable[iteration.copy]]] + iteration.priced
        later = [
            place.get((end, key, second), j)
            for j, ((end, _, second), key) in enumerate(zip(ties, keys.tolist(), strict=True))
        ]
        state = state[:, chained(np.array(later, np.int64), shift)]
    iteration.state = state
    return shape


def reconcile(
    session: Session, iteration: Iteration, shape: Floats, scale: float | None
) -> Steps[tuple[Floats, float | None]]:
    """Where the sites remember different solves, or none: the shapes and the scale, with the state set to match.

    ADMM converges from any state in which a tie's ends have the same z and penalty, and opposite y. So where both ends
    remember a tie they meet half way, and where one does the other takes its word.
    """
    if (common := (yield from _geometric_mean(session, scale))) is None:
        return shape, None
    shape = shape * np.where(iteration.priced, common / (scale or common), (scale or common) / common)
    ours = np.vstack([iteration.state, np.nan_to_num(shape)])
    links = [np.flatnonzero(iteration.consensus.link == j) for j in range(len(session.neighbours))]
    heard: list[Floats] = yield from session.exchange_each(
        [ours[:, link].ravel() for link in links], wire.Vector
    )
    state = iteration.state.copy()
    for peer, link, vector in zip(session.neighbours, links, heard, strict=True):
        if len(vector) != 3 * len(link) or (vector[2 * len(link) :] < 0).any():
            raise PeerFault("a warm start of the wrong shape", peer)
        mine, theirs = ours[:, link], vector.reshape(3, -1) * [[1], [-1], [1]]
        # An end that has forgotten the tie has 0 for its shape. If both have, they began it alike.
        mine, theirs = np.where(mine[2] > 0, mine, theirs), np.where(theirs[2] > 0, theirs, mine)
        state[:, link] = (mine[:2] + theirs[:2]) / 2
        shape[link] = np.where(mine[2] > 0, np.sqrt(mine[2] * theirs[2]), np.nan)
    iteration.state = state
    return shape, common


def _geometric_mean(session: Session, own: float | None) -> Steps[float | None]:
    """Over the sites that have a value."""
    sums = {"logs": math.log(own or 1.0), "sites": float(own is not None)}
    mean = yield from session.decide(
        sums, lambda total: math.exp(total["logs"] / total["sites"]) if total["sites"] > 0.5 else 0.0, float
    )
    return mean or None


def first_scale(session: Session, iteration: Iteration) -> Steps[float | None]:
    """A scale for a first solve whose rounds are too few to find one.

    Under a weight s, a function of curvature h keeps the part h/(h + s) of its optimum's distance from the centre. So from
    one scale to the next, s·‖move‖² is largest near h. A site for which it is largest at an end of the range has no say.
    """
    local, centre, weights = iteration.local, iteration.last.x, iteration.last.weights
    priced, answers = iteration.split.priced[local.variable], []
    try:
        for scale in _SCALES:
            scaled = weights * np.where(priced, 1 / scale, scale)
            move = local.prox(centre, scaled, centre) - centre
            # A price's slope is its part of the constraint.
            answers.append(np.where(priced, scaled * move, move))
    except Stop:  # The rounds will show whether that is a fault of the problem's.
        answers = []
    between = np.sqrt(_SCALES[1:] * _SCALES[:-1])
    moves = between * np.sum(np.diff(answers, axis=0) ** 2, axis=1) if answers else np.zeros(1)
    curvature = None
    if 0 < moves.argmax() < len(moves) - 1:
        curvature = float(np.exp(np.average(np.log(between), weights=moves)))
    mean = yield from _geometric_mean(session, curvature)
    return mean and _WEAKER * mean


def adapt_unchecked(session: Session, penalties: Penalties, done: int) -> Steps[None]:
    """The distance rule of `Penalties`, with a whole solve for its epoch, so that solves with no check tune themselves.

    Each link has its own, for each kind of variable. Both ends hold the same moves of its ties, and add them up in one
    order, so that takes no message. A prox with a single weight needs one penalty for all, and masks have no links:
    those take a sum over the network.
    """
    iteration = penalties.iteration
    if iteration.consensus.hidden or iteration.split.isotropic:
        travelled = np.sum(iteration.primal_and_dual(iteration.state - penalties.epoch_start) ** 2, axis=1)
        total = yield from session.total({"travelled": travelled})
        yield from penalties.adapt(done, total["travelled"], 1.0, reshape=False)
        return
    shared = slice(iteration.consensus.shared)
    group = 2 * iteration.consensus.link + iteration.priced[shared]
    means, multipliers = (
        np.bincount(group, row[shared] ** 2)
        for row in iteration.scaled(iteration.state - penalties.epoch_start)
    )
    size = np.bincount(group, np.sum(iteration.scaled(iteration.state)[:, shared] ** 2, axis=0))
    factor = np.where(means + multipliers > _STILL * size, np.sqrt(np.sqrt(multipliers / means)), 1.0)
    # A tie that a checked solve has put beyond the bound may stay there.
    factors, shape = np.ones(len(iteration.copy)), penalties.shape[shared]
    factors[shared] = np.clip(
        factor[group], np.minimum(1 / (_WIDEST * shape), 1), np.maximum(_WIDEST / shape, 1)
    )
    penalties.reshape_by(factors)
