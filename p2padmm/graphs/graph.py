"""The graph as agents see it, with no library behind it: names, neighbours and the spanning tree that sums follow."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from msgspec import Struct


@dataclass(frozen=True)
class Graph:
    """A simple undirected graph. Node i has `names[i]`, and `neighbours[i]` in ascending order.

    `warnings` tell the person what was doubtful in the file or the object that it came from. `arcs` are the
    directions that its links were given, if any. Only a user's method under --directed heeds them.
    """

    names: tuple[str, ...]
    neighbours: tuple[tuple[int, ...], ...]
    warnings: tuple[str, ...] = field(default=(), compare=False)
    arcs: frozenset[tuple[int, int]] | None = field(default=None, compare=False)

    @classmethod
    def from_edges(cls, names: Sequence[str], edges: Iterable[tuple[int, int]]) -> "Graph":
        """Parallel edges merge and self-loops drop."""
        adjacent: list[set[int]] = [set() for _ in names]
        for i, j in edges:
            if i != j:
                adjacent[i].add(int(j))
                adjacent[j].add(int(i))
        return cls(tuple(names), tuple(tuple(sorted(each)) for each in adjacent))

    def warning_of(self, lines: Iterable[str]) -> "Graph":
        return replace(self, warnings=(*self.warnings, *lines))

    def with_arcs(self, arcs: Iterable[tuple[int, int]]) -> "Graph":
        return replace(self, arcs=frozenset(arcs))

    def __len__(self) -> int:
        return len(self.names)

    def edges(self) -> Iterator[tuple[int, int]]:
        """Each edge once, as (i, j) with i < j, in ascending order."""
        return ((i, j) for i, adjacent in enumerate(self.neighbours) for j in adjacent if i < j)

    def distances(self, start: int) -> list[int]:
        """Hops from `start` to each node, or -1 where there is no path."""
        distance = [-1] * len(self)
        distance[start] = 0
        queue = [start]
        for i in queue:
            for j in self.neighbours[i]:
                if distance[j] < 0:
                    distance[j] = distance[i] + 1
                    queue.append(j)
        return distance

    def keeping(self, nodes: Sequence[int]) -> "Graph":
        """The subgraph on `nodes`, numbered in their order."""
        number = {old: new for new, old in enumerate(nodes)}
        edges = ((number[i], number[j]) for i, j in self.edges() if i in number and j in number)
        kept = Graph.from_edges([self.names[i] for i in nodes], edges)
        if self.arcs is None:
            return kept
        return kept.with_arcs((number[i], number[j]) for i, j in self.arcs if i in number and j in number)


# The spanning tree that every agent derives alike from the graph, and sums over.

# The exact search keeps L² bits. Only the simulator goes beyond this size.
_EXACT_CENTRE_NODES = 2_000


class Tree(Struct, frozen=True):
    """Breadth-first from the graph's centre. A node's parent is its lowest neighbour one level up."""

    root: int
    depth: int
    level: tuple[int, ...]
    parent: tuple[int | None, ...]

    def children(self, graph: Graph, node: int) -> tuple[int, ...]:
        return tuple(j for j in graph.neighbours[node] if self.parent[j] == node)


def _exact_centre(graph: Graph) -> int:
    """The lowest node of least eccentricity, found by growing every node's ball as a set of bits."""
    everyone = (1 << len(graph)) - 1
    balls = [1 << i for i in range(len(graph))]
    while everyone not in balls:
        grown = list(balls)
        for i, adjacent in enumerate(graph.neighbours):
            for j in adjacent:
                grown[i] |= balls[j]
        balls = grown
    return balls.index(everyone)


def _likely_centre(graph: Graph) -> int:
    """The node nearest to a few far corners, each of which is the farthest from the last guess."""
    farthest, guess = [0] * len(graph), 0
    for _ in range(6):
        around = graph.distances(guess)
        corner = graph.distances(around.index(max(around)))
        farthest = [max(pair) for pair in zip(farthest, corner, strict=True)]
        guess = farthest.index(min(farthest))
    return guess


def spanning_tree(graph: Graph) -> Tree:
    """The graph must be connected."""
    root = _exact_centre(graph) if len(graph) <= _EXACT_CENTRE_NODES else _likely_centre(graph)
    level = graph.distances(root)
    parent = tuple(
        next((j for j in adjacent if level[j] < level[i]), None)
        for i, adjacent in enumerate(graph.neighbours)
    )
    return Tree(root, max(level), tuple(level), parent)
