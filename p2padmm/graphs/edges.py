"""A graph as an array of edges, the form in which it is generated and computed with."""

from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
from msgspec import Struct

from p2padmm.base.arrays import Floats, Integers
from p2padmm.graphs.graph import Graph


class Edges(Struct, frozen=True, eq=False, dict=True):
    """A simple graph on the nodes 0 to `size` − 1. Edge e joins `tails[e]` and `heads[e]`."""

    size: int
    tails: Integers
    heads: Integers

    @classmethod
    def of(cls, graph: "Graph | Edges") -> "Edges":
        if isinstance(graph, Edges):
            return graph
        tails = np.repeat(np.arange(len(graph)), [len(each) for each in graph.neighbours])
        heads = np.fromiter(chain.from_iterable(graph.neighbours), np.int64, len(tails))
        once = tails < heads
        return cls(len(graph), tails[once], heads[once])

    @property
    def count(self) -> int:
        return len(self.tails)

    @cached_property
    def degrees(self) -> Integers:
        return np.bincount(self.tails, minlength=self.size) + np.bincount(self.heads, minlength=self.size)

    def adding(self, links: list[tuple[int, int]]) -> "Edges":
        tails, heads = np.array(links, np.int64).reshape(-1, 2).T
        return Edges(self.size, np.concatenate([self.tails, tails]), np.concatenate([self.heads, heads]))

    def graph(self) -> Graph:
        """With its nodes named "0", "1", ..."""
        names = [str(i) for i in range(self.size)]
        return Graph.from_edges(names, zip(self.tails.tolist(), self.heads.tolist(), strict=True))

    def dense(self, weights: Floats | float = 1.0) -> Floats:
        """The adjacency matrix A."""
        matrix = np.zeros((self.size, self.size))
        matrix[self.tails, self.heads] = matrix[self.heads, self.tails] = weights
        return matrix

    def sparse(self, weights: Floats | float = 1.0) -> Any:
        """A as a SciPy array in compressed rows."""
        from scipy.sparse import csr_array

        rows = np.concatenate([self.tails, self.heads], dtype=np.int32)
        columns = np.concatenate([self.heads, self.tails], dtype=np.int32)
        values = np.tile(np.broadcast_to(weights, self.count), 2)
        return csr_array((values, (rows, columns)), shape=(self.size, self.size))
