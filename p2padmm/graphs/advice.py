"""Advice for someone planning a network: its shape, what the theory says of it, and which new links would help most."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import Any, TypeAlias

import numpy as np

from p2padmm.base.arrays import Floats, Integers
from p2padmm.base.errors import BadInput
from p2padmm.base.text import counted
from p2padmm.graphs import theory
from p2padmm.graphs.edges import Edges
from p2padmm.graphs.graph import Graph
from p2padmm.graphs.theory import DENSE_AGENTS, spectrum

# A connected graph's shape: its diameter, degrees, balance and weak points.

_SEARCHES_AT_ONCE = 256
_SWEEPS = 24
# In machine words read: some ten seconds.
_SEARCH_BUDGET = 3e9


def geometric_degree(edges: Edges) -> float:
    """d_s = √(d_min·d_max)."""
    return math.sqrt(int(edges.degrees.min()) * int(edges.degrees.max()))


def imbalance(graph: Graph) -> int | None:
    """L_d, by how much the two groups of a bipartite graph differ in size. None for any other graph."""
    side = [hops % 2 for hops in graph.distances(0)]
    if any(side[i] == side[j] for i, j in graph.edges()):
        return None
    return abs(len(graph) - 2 * sum(side))


def weak_points(graph: Graph) -> tuple[list[int], list[tuple[int, int]]]:
    """The agents, and the links, whose loss alone would split the graph."""
    if len(graph) > 2 and 2 * min(map(len, graph.neighbours)) >= len(graph):
        return [], []  # Dirac's theorem: one cycle passes through every node.
    import networkx

    blocks = list(networkx.biconnected_components(networkx.Graph(graph.edges())))
    memberships = Counter(node for block in blocks for node in block)
    return (
        sorted(node for node, count in memberships.items() if count > 1),
        sorted((min(block), max(block)) for block in blocks if len(block) == 2),
    )


def diameter_bounds(edges: Edges) -> tuple[int, int]:
    """The least and the most that the diameter can be.

    They are equal unless the graph is very large and looks alike from every node, as a random one does:
    then only a search from each node would settle it.
    """
    if edges.count == edges.size * (edges.size - 1) // 2:
        return min(edges.count, 1), min(edges.count, 1)
    if np.all(edges.degrees == 2):
        return edges.size // 2, edges.size // 2
    adjacency = edges.sparse()
    least, ceilings = 0, np.full(edges.size, edges.size)
    if edges.size > _SEARCHES_AT_ONCE:
        least, ceilings = _sweep(adjacency)
    doubtful = np.flatnonzero(ceilings > least)
    if len(doubtful) / 64 * adjacency.nnz * least > _SEARCH_BUDGET:
        return least, int(ceilings.max())
    for start in range(0, len(doubtful), _SEARCHES_AT_ONCE):
        least = max(least, _farthest(adjacency, doubtful[start : start + _SEARCHES_AT_ONCE]))
    return least, least


def _sweep(adjacency: Any) -> tuple[int, Integers]:
    """The longest path found by a few searches, and a ceiling on each node's eccentricity.

    Searches start in turn from the rim, which finds long paths, and from the centre, which lowers ceilings.
    """
    from scipy.sparse.csgraph import shortest_path

    size = adjacency.shape[0]
    floors, ceilings = np.zeros(size, np.int64), np.full(size, size)
    for turn in range(_SWEEPS):
        source = np.where(floors < ceilings, floors, size).argmin() if turn % 2 else ceilings.argmax()
        hops = shortest_path(adjacency, unweighted=True, indices=source).astype(np.int64)
        floors = np.maximum(floors, np.maximum(hops, hops.max() - hops))
        ceilings = np.minimum(ceilings, hops.max() + hops)
        if ceilings.max() <= floors.max():
            break
    return int(floors.max()), ceilings


def _farthest(adjacency: Any, sources: Integers) -> int:
    """The largest eccentricity among `sources`. Their searches run side by side, one to a bit."""
    place = np.arange(len(sources), dtype=np.uint64)
    reached = np.zeros(((len(sources) + 63) // 64, adjacency.shape[0]), np.uint64)
    reached[place // 64, sources] = np.uint64(1) << place % 64
    hops = 0
    while np.any(reached != reached[:, :1]):
        reached |= np.bitwise_or.reduceat(reached.take(adjacency.indices, 1), adjacency.indptr[:-1], 1)
        hops += 1
    return hops


# Which new links lower κ_G most.
#
# A link raises λ_2, which helps, and λ_max, which hurts. So the best link can still make κ_G worse: on a
# ring or a star no single one lowers it.

Link: TypeAlias = tuple[int, int]

# Matrix entries that one search may hold or visit.
_BUDGET = 16_000_000
_MOST_PASSES = 3


def is_exhaustive(edges: Edges, count: int) -> bool:
    """Whether `suggest_links` tries every choice, so that its answer is the best there is."""
    absent = _absent(edges)
    if count == 1:
        return edges.size <= DENSE_AGENTS and absent * edges.size <= _BUDGET
    return min(count, absent - count) < 30 and math.comb(absent, count) * edges.size**2 <= _BUDGET


def suggest_links(edges: Edges, count: int) -> list[Link]:
    """`count` new links with the lowest κ_G that was found."""
    absent = _absent(edges)
    if not 0 <= count <= absent:
        raise BadInput(
            f"--suggest is {count}, but this topology has room for {counted(absent, 'more link')}. "
            f"The nearest possible value is {min(max(count, 0), absent)}."
        )
    if count > 1 and is_exhaustive(edges, count):
        return _best_set(edges, count)
    if edges.size > DENSE_AGENTS:
        return _one_by_one(edges, count, _widest_gap)
    if count < 2:
        return _one_by_one(edges, count, _best_link)
    # Where λ_3 is close to λ_2 no one link gains much, and the boldest is a better first step than the best.
    found = [_one_by_one(edges, count, choose) for choose in (_best_link, _widest_gap)]
    if count * edges.size**3 <= 4 * _BUDGET:
        found = [_exchanged(edges, links) for links in found]
    return min(found, key=lambda links: spectrum(edges.adding(links)).kappa_g)


def _one_by_one(edges: Edges, count: int, choose: Callable[[Edges], Link]) -> list[Link]:
    links: list[Link] = []
    for _ in range(count):
        links.append(choose(edges.adding(links)))
    return links


def _absent(edges: Edges) -> int:
    return edges.size * (edges.size - 1) // 2 - edges.count


def _best_set(edges: Edges, count: int) -> list[Link]:
    adjacency = edges.dense()
    pairs = np.argwhere(np.triu(adjacency == 0, 1))
    choices = pairs[np.array(list(combinations(range(len(pairs)), count)))]
    graphs = np.repeat(adjacency[None], len(choices), axis=0)
    each, tails, heads = np.arange(len(choices))[:, None], choices[..., 0], choices[..., 1]
    graphs[each, tails, heads] = graphs[each, heads, tails] = 1
    degrees = graphs.sum(axis=2)[:, None] * np.eye(edges.size)
    ratios = np.linalg.eigvalsh(degrees + graphs)[:, -1] / np.linalg.eigvalsh(degrees - graphs)[:, 1]
    return [(i, j) for i, j in choices[np.argmin(ratios.round(9))].tolist()]


def _exchanged(edges: Edges, links: list[Link]) -> list[Link]:
    """Choose each link again with the others in place, until none changes: early choices were blind."""
    kappa_g = spectrum(edges.adding(links)).kappa_g
    for _ in range(_MOST_PASSES):
        before = links
        for place in range(len(links)):
            others = links[:place] + links[place + 1 :]
            trial = [*others[:place], _best_link(edges.adding(others)), *others[place:]]
            if (lower := spectrum(edges.adding(trial)).kappa_g) < kappa_g * (1 - 1e-9):
                links, kappa_g = trial, lower
        if links == before:
            break
    return links


def _best_link(edges: Edges) -> Link:
    """Bisect every candidate's new λ_2 and λ_max together, dropping each once it cannot win."""
    adjacency, degrees = edges.dense(), np.diag(edges.degrees)
    low, low_vectors = np.linalg.eigh(degrees - adjacency)
    high, high_vectors = np.linalg.eigh(degrees + adjacency)
    tails, heads = np.nonzero(np.triu(adjacency == 0, 1))
    # To first order a link adds the square of its ends' gap in the Fiedler vector to λ_2.
    gaps = np.abs(low_vectors[tails, 1] - low_vectors[heads, 1])
    alive = np.sort(np.argsort(-gaps, kind="stable")[: _BUDGET // edges.size])
    low_weights = (low_vectors[tails[alive]] - low_vectors[heads[alive]]) ** 2
    high_weights = (high_vectors[tails[alive]] + high_vectors[heads[alive]]) ** 2
    # The new eigenvalues interlace the old ones, and no link adds more than 2.
    second = np.tile([low[1], low[2]], (len(alive), 1))
    largest = np.tile([high[-1], high[-1] + 2], (len(alive), 1))
    for _ in range(34):
        _bisect(second, low, low_weights)
        _bisect(largest, high, high_weights)
        hopeful = largest[:, 0] / second[:, 1] <= (largest[:, 1] / second[:, 0]).min() * (1 + 1e-9)
        if not hopeful.all():
            alive, second, largest, low_weights, high_weights = (
                array[hopeful] for array in (alive, second, largest, low_weights, high_weights)
            )
    return int(tails[alive[0]]), int(heads[alive[0]])


def _bisect(brackets: Floats, eigenvalues: Floats, weights: Floats) -> None:
    """Halve each bracket round the root of the secular equation, 1 + Σ_k w_k/(λ_k − λ) = 0."""
    middles = brackets.mean(axis=1)
    distinct, which = np.unique(middles, return_inverse=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        poles = 1 / (eigenvalues - distinct[:, None])
        past_root = 1 + np.einsum("ck,ck->c", weights, poles[which]) > 0
    brackets[np.arange(len(brackets)), past_root.astype(int)] = middles


def _widest_gap(edges: Edges) -> Link:
    """The unlinked pair that lies farthest apart in the Fiedler vector."""
    from p2padmm.graphs.eigen import fiedler_vector

    vector, adjacency = fiedler_vector(edges), edges.sparse()
    widest, link = -1.0, (0, 0)
    for node in np.argsort(vector).tolist():
        if vector.max() - vector[node] <= widest:
            break
        gaps = vector - vector[node]
        gaps[[node, *adjacency.indices[adjacency.indptr[node] : adjacency.indptr[node + 1]]]] = -1
        if gaps[other := int(gaps.argmax())] > widest:
            widest, link = gaps[other], (min(node, other), max(node, other))
    return link


# The advice, which puts these together with the theory.


@dataclass(frozen=True)
class Suggestion:
    """New links, and the figures with all of them in place. `gain` is the share by which κ_G falls."""

    links: list[tuple[str, str]]
    kappa_g: float
    gain: float
    rho_t: float
    rounds: int | None
    exhaustive: bool


@dataclass(frozen=True)
class Advice:
    """The figures for objectives with M_f = 1 and m_f = 1/κ_f. For another M_f, multiply c by it.

    `diameter` is a lower bound where `diameter_at_most` exceeds it. `rounds` are those in which the
    bound at c_t promises `tolerance`. `delta`, `rho` and `rounds_at_penalty` hold at `penalty`.
    """

    agents: int
    edges: int
    connectivity_ratio: float
    min_degree: int
    max_degree: int
    geometric_degree: float
    diameter: int
    diameter_at_most: int
    imbalance: int | None
    kappa_g: float
    kappa_f: float
    mu: float
    c_t: float
    delta_t: float
    rho_t: float
    tolerance: float
    rounds: int | None
    penalty: float
    delta: float
    rho: float
    rounds_at_penalty: int | None
    cut_agents: list[str]
    cut_links: list[tuple[str, str]]
    suggestion: Suggestion | None


def advise(
    graph: Graph,
    *,
    kappa_f: float = 1.0,
    penalty: float | None = None,
    tolerance: float = 1e-8,
    suggest: int = 0,
) -> Advice:
    """Measure a connected graph. `penalty` defaults to c_t, and `suggest` asks for that many new links."""
    _check(kappa_f, penalty, tolerance)
    edges = Edges.of(graph)
    links = suggest_links(edges, suggest)
    spectrum, m_f = theory.spectrum(edges), 1 / kappa_f
    c_t = theory.best_penalty(spectrum, m_f, 1)
    delta_t, delta = (theory.contraction(spectrum, m_f, 1, c) for c in (c_t, penalty or c_t))
    diameter, diameter_at_most = diameter_bounds(edges)
    cut_agents, cut_links = weak_points(graph)
    suggestion = None
    if links:
        after = theory.spectrum(edges.adding(links))
        c_after = theory.best_penalty(after, m_f, 1)
        suggestion = Suggestion(
            links=[(graph.names[i], graph.names[j]) for i, j in links],
            kappa_g=after.kappa_g,
            gain=1 - after.kappa_g / spectrum.kappa_g,
            rho_t=theory.rate_bound(after, m_f, 1, c_after),
            rounds=theory.promised_rounds(theory.contraction(after, m_f, 1, c_after), tolerance),
            exhaustive=is_exhaustive(edges, suggest),
        )
    return Advice(
        agents=edges.size,
        edges=edges.count,
        connectivity_ratio=edges.count / math.comb(edges.size, 2) if edges.count else 1.0,
        min_degree=int(edges.degrees.min()),
        max_degree=int(edges.degrees.max()),
        geometric_degree=geometric_degree(edges),
        diameter=diameter,
        diameter_at_most=diameter_at_most,
        imbalance=imbalance(graph),
        kappa_g=spectrum.kappa_g,
        kappa_f=kappa_f,
        mu=theory.best_mu(spectrum, m_f, 1),
        c_t=c_t,
        delta_t=delta_t,
        rho_t=theory.rate_bound(spectrum, m_f, 1, c_t),
        tolerance=tolerance,
        rounds=theory.promised_rounds(delta_t, tolerance),
        penalty=penalty or c_t,
        delta=delta,
        rho=theory.rate_bound(spectrum, m_f, 1, penalty or c_t),
        rounds_at_penalty=theory.promised_rounds(delta, tolerance),
        cut_agents=[graph.names[node] for node in cut_agents],
        cut_links=[(graph.names[i], graph.names[j]) for i, j in cut_links],
        suggestion=suggestion,
    )


def _check(kappa_f: float, penalty: float | None, tolerance: float) -> None:
    if not 1 <= kappa_f < math.inf:
        nearest = " The nearest possible value is 1." if kappa_f < 1 else ""
        raise BadInput(f"--kappa-f is {kappa_f:g}, but a condition number is finite and 1 or more.{nearest}")
    if penalty is not None and not 0 < penalty < math.inf:
        raise BadInput(f"--penalty is {penalty:g}, but it must be a finite number above 0.")
    if not 0 < tolerance < 1:
        raise BadInput(f"--tolerance is {tolerance:g}, but it must lie between 0 and 1.")
