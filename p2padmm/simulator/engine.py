"""All agents' rounds as array operations, for quadratic objectives f_i(x) = ½xᵀH_i·x − b_iᵀx.

A round costs one product with the adjacency matrix, so it grows linearly with the edges. `hessians` is
(L, n, n) and `linear` is (L, n). Every agent starts from x = 0.

These are twins of `solvers/admm.py` and `solvers/dgd.py`, kept for speed: the paper's experiments take millions of
rounds of 200 agents. tests/simulator/test_engine.py holds them equal, round by round.
"""

from collections.abc import Callable, Sequence

import numpy as np

from p2padmm.base.arrays import Floats
from p2padmm.graphs.edges import Edges
from p2padmm.graphs.graph import Graph


def _neighbour_sums(edges: Edges, weights: Floats | float = 1.0) -> Callable[[Floats], Floats]:
    """x ↦ A·x, by whichever of a dense and a sparse matrix is faster."""
    dense = edges.size <= 40 or edges.count > edges.size**2 / 16
    matrix = edges.dense(weights) if dense else edges.sparse(weights)
    product: Callable[[Floats], Floats] = matrix.__matmul__
    return product


class PenaltySweep:
    """Algorithm 1 for several penalties at once. Iterates have the shape (L, penalties, n)."""

    def __init__(
        self, graph: Graph | Edges, hessians: Floats, linear: Floats, penalties: Sequence[float] | Floats
    ) -> None:
        edges = Edges.of(graph)
        agents, dim = linear.shape
        shape = (agents, len(penalties), dim)
        self._sums = _neighbour_sums(edges)
        self._penalty = np.broadcast_to(np.asarray(penalties, float)[:, None], shape).copy()
        self._weight = 2 * self._penalty * edges.degrees[:, None, None]
        diagonal = np.einsum("ijj->ij", hessians)
        # Orthogonal U_i leave nothing but rounding off the diagonal, and then a solve is a division.
        scale = np.sqrt(diagonal[:, :, None] * diagonal[:, None, :])
        self._diagonal = bool(np.all(np.abs(hessians * (1 - np.eye(dim))) <= 4e-15 * scale))
        if self._diagonal:
            self._inverse = 1 / (diagonal[:, None] + self._weight)
        else:
            self._inverse = np.linalg.inv(hessians[:, None] + self._weight[..., None] * np.eye(dim))
        self._degrees = np.broadcast_to(edges.degrees[:, None, None], shape).astype(float)
        # b_i − α_i, and the right-hand side of the next solve.
        self._pull = np.broadcast_to(linear[:, None], shape).astype(float)
        self._right = self._pull.copy()

    def step(self) -> Floats:
        if self._diagonal:
            x: Floats = self._inverse * self._right
        else:
            x = np.einsum("icjk,ick->icj", self._inverse, self._right)
        # Measured from one agent's x, rounding dies away with the disagreement and cannot pile up in α.
        apart = x - x[0]
        push = self._degrees * apart
        push -= self._sums(apart.reshape(len(x), -1)).reshape(x.shape)
        push *= self._penalty
        self._pull -= push
        np.multiply(self._weight, x, out=self._right)
        self._right += self._pull
        self._right -= push
        return x

    def keep(self, wanted: Sequence[int]) -> None:
        """Go on with these of the penalties alone."""
        self._penalty, self._weight, self._inverse, self._degrees, self._pull, self._right = (
            array.take(wanted, axis=1)
            for array in (self._penalty, self._weight, self._inverse, self._degrees, self._pull, self._right)
        )


class AdmmEngine:
    """Algorithm 1 with the penalty c."""

    def __init__(self, graph: Graph | Edges, hessians: Floats, linear: Floats, penalty: float) -> None:
        self._sweep = PenaltySweep(graph, hessians, linear, [penalty])

    def step(self) -> Floats:
        """The next round's x, of shape (L, n)."""
        return self._sweep.step()[:, 0]


class DgdEngine:
    """Distributed gradient descent: x_i ← Σ_j w_ij·x_j − k^(−1/3)·∇f_i(x_i), with Metropolis weights."""

    def __init__(self, graph: Graph | Edges, hessians: Floats, linear: Floats) -> None:
        edges = Edges.of(graph)
        self._sums = _neighbour_sums(
            edges, 1 / (1 + np.maximum(edges.degrees[edges.tails], edges.degrees[edges.heads]))
        )
        self._own_weight = 1 - self._sums(np.ones((edges.size, 1)))
        self._hessians, self._linear = hessians, linear
        self._x: Floats = np.zeros(linear.shape)
        self._round = 0

    def step(self) -> Floats:
        """The next round's x, of shape (L, n). If the method diverges, x overflows with no warning."""
        self._round += 1
        with np.errstate(over="ignore", invalid="ignore"):
            gradient = np.einsum("ijk,ik->ij", self._hessians, self._x) - self._linear
            self._x = self._own_weight * self._x + self._sums(self._x) - self._round ** (-1 / 3) * gradient
        return np.asarray(self._x)
