"""A linear system that is a sum of the sites' own, each on the variables that it holds, solved in one pass of the tree.

This is multifrontal elimination. A site adds its children's parts to its own, eliminates the variables that no site
outside its subtree holds, and passes the Schur complement up. The answers come back down the same way. So a message
has only the variables that cross that link of the tree, and one that a single site holds never leaves it.

Where every site holds every variable, as under masks, it is one sum, and the root solves.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from msgspec import Struct

from p2padmm.base.arrays import Floats, Integers, nothing
from p2padmm.base.errors import PeerFault
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.session.sums import LARGEST, Packing, Sums

# The most variables in a dense matrix. Beyond this a pass would cost more than the rounds that it saves.
MOST_VARIABLES = 600

T = TypeVar("T")


class Equations(NamedTuple):
    """A site's part of matrix·answers = right. An equation is *unmet* if its first `right` sums to more than `allowed`.

    `names` are numbers that stand for the variables, and `holders` counts the sites that give a part for each.
    """

    names: Floats
    holders: Floats
    matrix: Floats
    right: Floats
    allowed: Floats


class Solved(NamedTuple):
    """This site's answers, with the same bits wherever a variable is held, and the totals of the sums that rode along.

    `decrement` is Newton's: the first right side times its answers, over all sites, if the matrix is symmetric.
    """

    answers: Floats
    unmet: float
    decrement: float
    total: Sums


class _Front(Struct, array_like=True):
    """What a subtree leaves to eliminate. `table` has a row for each name: its matrix row, its right sides, the part of
    its holders that is in the subtree, its first right side as it was given, and what that is allowed."""

    names: Floats
    table: Floats
    sums: Floats


class _Answers(Struct, array_like=True):
    answers: Floats
    sums: Floats


def eliminate(
    session: Session, own: Equations | None, sums: Sums, sides: int, *, alike: int | None
) -> Steps[Solved | None]:
    """None at every site, if any has no equations, or the system is too large or singular.

    There are so many `sides` on the right. `alike` is the number of variables, if all sites have the same, in order.
    """
    packing = Packing(sums | {"decrement": 0.0, "failures": float(own is None), "unmet": 0.0})
    table = np.zeros((alike or 0, (alike or 0) + sides + 3))
    if own:
        table = np.column_stack([own.matrix, own.right, 1 / own.holders, own.right[:, 0], own.allowed])
    front = _Front(own.names if own else np.arange(float(len(table))), table, packing.vector)
    if not np.abs(table).max(initial=0.0) < LARGEST:
        front.table, front.sums = np.zeros_like(table), _counted(front.sums, failures=1)
    found = yield from (_by_tree(session, front, sides) if alike is None else _by_sum(session, front, sides))
    total = packing.unpack(found.sums)
    if total["failures"]:
        return None
    if found.answers.size != len(table) * sides:
        raise PeerFault("a step of the wrong shape")
    return Solved(found.answers.reshape(-1, sides), total["unmet"], total["decrement"], total)


def _counted(sums: Floats, decrement: float = 0, failures: float = 0, unmet: float = 0) -> Floats:
    """These three are the last of the sums."""
    return np.append(sums[:-3], sums[-3:] + np.array([decrement, failures, unmet]))


def _reduced(front: _Front, sides: int) -> tuple[_Front, Integers, Floats]:
    """The Schur complement, the variables that were eliminated, and their rows of the table, solved for them."""
    size, table = len(front.names), front.table
    # The holders' parts add up to 1 but for rounding, and no network has a billion sites.
    complete = table[:, -3] > 1 - 1e-9
    done, rest = np.flatnonzero(complete), np.flatnonzero(~complete)
    kept = np.concatenate([rest, np.arange(size, size + sides)])
    pivots = table[np.ix_(done, done)]
    scale = 1 / np.sqrt(np.abs(pivots.diagonal()))[:, None]
    try:
        rows = scale * np.linalg.solve(pivots * scale * scale.T, scale * table[np.ix_(done, kept)])
    except np.linalg.LinAlgError:
        rows = np.full((len(done), len(kept)), np.nan)
    left = np.column_stack([table[np.ix_(rest, kept)] - table[np.ix_(rest, done)] @ rows, table[rest, -3:]])
    decrement = abs(float(table[done, size] @ rows[:, len(rest)]))
    if not np.abs(np.append(rows, left)).max(initial=decrement) < LARGEST:
        return _failed(front), done, rows
    unmet = float(np.sum(np.abs(table[done, -2]) > table[done, -1]))
    return (
        _Front(front.names[rest], left, _counted(front.sums, decrement, unmet=unmet)),
        done,
        rows.astype(np.float64),
    )


def _failed(front: _Front) -> _Front:
    return _Front(nothing(), nothing(), _counted(front.sums, failures=1))


def _by_sum(session: Session, own: _Front, sides: int) -> Steps[_Answers]:
    def choose(total: Sums) -> _Answers:
        front, _, rows = _reduced(_Front(own.names, total["table"], total["sums"]), sides)
        return _Answers(nothing() if front.sums[-2] else rows.ravel(), front.sums)

    return (yield from session.decide({"table": own.table, "sums": own.sums}, choose, _Answers))


def _by_tree(session: Session, own: _Front, sides: int) -> Steps[_Answers]:
    tree, neighbours = session.tree, session.neighbours
    level, parent, children = (
        tree.level[session.me],
        tree.parent[session.me],
        tree.children(session.graph, session.me),
    )

    def deal(parts: dict[int, _Front | _Answers], kind: type[T], senders: Sequence[int]) -> Steps[list[T]]:
        either: Any = kind | None
        heard: list[Any] = yield from session.exchange_each(
            [parts.get(j) for j in neighbours], either, not senders
        )
        if silent := [j for j in senders if heard[neighbours.index(j)] is None]:
            raise PeerFault("no part of a Newton step", silent[0])
        return [heard[neighbours.index(j)] for j in senders]

    fronts = [own]
    for turn in range(tree.depth, level, -1):
        fronts += yield from deal({}, _Front, children if turn == level + 1 else [])
    for child, front in zip(children, fronts[1:], strict=True):
        size = len(front.names)
        if len(front.table) != size * (size + sides + 3) or len(front.sums) != len(own.sums):
            raise PeerFault("a Newton step of the wrong shape", child)
    merged, places = _merged(fronts, sides)
    front, done, rows = _reduced(merged, sides) if not merged.sums[-2] else (_failed(merged), None, None)

    down = _Answers(nothing(), front.sums)
    if parent is not None:
        yield from deal({parent: _Front(front.names, front.table.ravel(), front.sums)}, _Front, [])
        for _ in range(2 * (level - 1)):  # The pass goes on to the root, and comes back.
            yield from deal({}, _Answers, [])
        (down,) = yield from deal({}, _Answers, [parent])
    if len(down.sums) != len(own.sums):
        raise PeerFault("a Newton step of the wrong shape")

    answers = [nothing()] * len(fronts)
    if not down.sums[-2]:
        if rows is None or done is None or len(down.answers) != len(front.names) * sides:
            raise PeerFault("a Newton step of the wrong shape")
        every, given = np.empty((len(merged.names), sides)), down.answers.reshape(-1, sides)
        every[np.setdiff1d(np.arange(len(every)), done)] = given
        every[done] = np.nan_to_num(rows[:, len(given) :] - rows[:, : len(given)] @ given)
        answers = [every[place].ravel() for place in places]
    parts = {child: _Answers(part, down.sums) for child, part in zip(children, answers[1:], strict=True)}
    for turn in range(level, tree.depth):
        yield from deal(dict(parts) if turn == level else {}, _Answers, [])
    return _Answers(answers[0], down.sums)


def _merged(fronts: list[_Front], sides: int) -> tuple[_Front, list[Integers]]:
    """Their sum, and where each one's variables lie in it."""
    names = np.unique(np.concatenate([front.names for front in fronts]))
    size, places = len(names), [np.searchsorted(names, front.names) for front in fronts]
    merged = _Front(names, nothing(), np.sum([front.sums for front in fronts], axis=0))
    if size > MOST_VARIABLES:
        return _failed(merged), places
    merged.table = np.zeros((size, size + sides + 3))
    for front, place in zip(fronts, places, strict=True):
        columns = np.concatenate([place, np.arange(size, size + sides + 3)])
        merged.table[np.ix_(place, columns)] += front.table.reshape(len(place), len(columns))
    return merged, places
