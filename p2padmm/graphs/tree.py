"""The spanning tree that every agent derives alike from the graph, and sums over."""

from msgspec import Struct

from p2padmm.graphs.graph import Graph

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
