"""The families of topologies, each connected by construction.

Every site builds the graph for itself, so a seed must give the same graph on every machine. The random
families therefore use PCG64's raw bits, which NumPy keeps stable, and none of its samplers.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from p2padmm.base.arrays import Integers
from p2padmm.base.errors import BadInput
from p2padmm.base.text import counted
from p2padmm.graphs.edges import Edges

MAX_EDGES = 5_000_000


def line(agents: int) -> Edges:
    return Edges(agents, np.arange(agents - 1), np.arange(1, agents))


def ring(agents: int) -> Edges:
    return line(agents).adding([(0, agents - 1)] if agents > 2 else [])


def star(agents: int) -> Edges:
    """Node 0 is the hub."""
    return Edges(agents, np.zeros(agents - 1, np.int64), np.arange(1, agents))


def tree(agents: int) -> Edges:
    """A balanced binary tree, numbered level by level."""
    return Edges(agents, np.arange(agents - 1) // 2, np.arange(1, agents))


def complete(agents: int) -> Edges:
    _require_room(f"complete on {agents:,} agents", _pairs(agents))
    return Edges(agents, *np.triu_indices(agents, 1))


def grid(sides: Sequence[int]) -> Edges:
    """A lattice in any number of dimensions, with the last coordinate running fastest."""
    nodes = np.arange(math.prod(sides)).reshape([side for side in sides if side > 1] or [1])
    tails = [np.delete(nodes, -1, axis).ravel() for axis in range(nodes.ndim)]
    heads = [np.delete(nodes, 0, axis).ravel() for axis in range(nodes.ndim)]
    return Edges(nodes.size, np.concatenate(tails), np.concatenate(heads))


def random(agents: int, ratio: float, seed: int) -> Edges:
    """A uniform spanning tree, then uniform edges until `ratio` (the paper's p) of all pairs are joined."""
    count = _edge_count("random:", agents, ratio, _pairs(agents))
    bits = np.random.PCG64(seed)
    one, other = _spanning_tree(agents, bits, lambda node, draw: (node + 1 + draw % (agents - 1)) % agents)
    # Pair (i, j) with i < j has the code j·(j − 1)/2 + i.
    firsts = np.arange(agents) * np.arange(-1, agents - 1) // 2
    codes = _extend(firsts[np.maximum(one, other)] + np.minimum(one, other), count, _pairs(agents), bits)
    heads = np.repeat(np.arange(agents), np.diff(np.searchsorted(codes, firsts), append=count))
    return Edges(agents, codes - firsts[heads], heads)


def bipartite(agents: int, imbalance: int, ratio: float, seed: int) -> Edges:
    """As `random`, with edges only between two groups whose sizes differ by `imbalance` (L_d).

    The smaller group comes first. As in the paper, `ratio` is a share of all pairs of agents.
    """
    _require_imbalance(agents, imbalance)
    few, many = (agents - imbalance) // 2, (agents + imbalance) // 2
    count = _edge_count(f"bipartite:{imbalance}:", agents, ratio, few * many)
    bits = np.random.PCG64(seed)
    one, other = _spanning_tree(
        agents, bits, lambda node, draw: few + draw % many if node < few else draw % few
    )
    codes = _extend(np.minimum(one, other) * many + np.maximum(one, other) - few, count, few * many, bits)
    return Edges(agents, codes // many, few + codes % many)


def _pairs(agents: int) -> int:
    return agents * (agents - 1) // 2


def _require_room(what: str, count: int) -> None:
    if count > MAX_EDGES:
        raise BadInput(
            f"The topology {what} has {count:,} edges, and the limit is {MAX_EDGES:,}. "
            "Use fewer agents or a sparser topology."
        )


def _require_imbalance(agents: int, imbalance: int) -> None:
    least, most = agents % 2, max(agents - 2, agents % 2)
    if not least <= imbalance <= most:
        reason = f"it must be from {least} to {most}"
        nearest = f"value is {min(max(imbalance, least), most)}"
    elif (agents - imbalance) % 2:
        reason = f"it must be {'odd' if least else 'even'}, as their number is"
        nearest = f"values are {imbalance - 1} and {imbalance + 1}"
    else:
        return
    raise BadInput(
        f"No two groups of {counted(agents, 'agent')} in all have the imbalance {imbalance}: {reason}. "
        f"The nearest possible {nearest}."
    )


def _edge_count(prefix: str, agents: int, ratio: float, most: int) -> int:
    pairs = _pairs(agents)

    def edges_at(share: float) -> int:
        return math.floor(share * pairs + 0.5)

    def nearest(count: int) -> str:
        spellings = (f"{count / pairs if pairs else 1:.{digits}g}" for digits in range(3, 18))
        exact = next(each for each in spellings if edges_at(float(each)) == count)
        return f"The nearest possible value is {prefix}{exact}."

    asked = f"{prefix}{ratio:g}"
    if not 0 <= ratio <= 1:
        raise BadInput(
            f"In {asked}, P is the share of all pairs that are linked, so it lies between 0 and 1. "
            + nearest(most if ratio > 1 else agents - 1)
        )
    count = edges_at(ratio)
    gives = f"{asked} gives {counted(count, 'edge')}"
    if count < agents - 1:
        raise BadInput(
            f"{gives}, but it takes {agents - 1:,} to connect {agents:,} agents. {nearest(agents - 1)}"
        )
    if count > most:
        raise BadInput(f"{gives}, but only {most:,} fit between its two groups. {nearest(most)}")
    _require_room(f"{asked} on {agents:,} agents", count)
    return count


def _draws(bits: "np.random.PCG64") -> Iterator[int]:
    while True:
        yield from bits.random_raw(256).tolist()


def _spanning_tree(
    agents: int, bits: "np.random.PCG64", hop: Callable[[int, int], int]
) -> tuple[Integers, Integers]:
    """Wilson's loop-erased walks. `hop(node, draw)` is a uniform choice among the node's possible links."""
    draws = _draws(bits)
    parent = [0] * agents
    joined = [True] + [False] * (agents - 1)
    for start in range(1, agents):
        node = start
        while not joined[node]:
            parent[node] = hop(node, next(draws))
            node = parent[node]
        node = start
        while not joined[node]:
            joined[node] = True
            node = parent[node]
    return np.arange(1, agents), np.array(parent[1:], np.int64)


def _extend(codes: Integers, count: int, population: int, bits: "np.random.PCG64") -> Integers:
    """`codes` and a uniform choice of other numbers below `population`: `count` in all, ascending."""
    if count == len(codes):
        return np.sort(codes)
    if population <= 16 * count:
        # The lowest keys win. Their low bits are the codes themselves, so that no two can tie.
        width = population.bit_length()
        keys = (bits.random_raw(population) >> width | 1) << width | np.arange(population, dtype=np.uint64)
        keys[codes] = codes
        return np.flatnonzero(keys <= np.partition(keys, count - 1)[count - 1])
    while len(codes) < count:
        codes = np.union1d(codes, (bits.random_raw(count - len(codes)) % population).astype(np.int64))
    return codes
