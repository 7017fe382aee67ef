"""The convergence theory of Shi, Ling, Yuan, Wu and Yin (2014): Theorems 1 and 2.

Every agent's objective has curvature between `m_f` and `big_m_f` (M_f), and `penalty` is c.
"""

import math
from dataclasses import dataclass

import numpy as np

from p2padmm.graphs.edges import Edges
from p2padmm.graphs.graph import Graph

DENSE_AGENTS = 1_000


@dataclass(frozen=True)
class Spectrum:
    """s = 2·λ_max(D + A) and t = 2·λ_2(D − A): the paper's σ²_max(M₊) and σ̃²_min(M₋)."""

    s: float
    t: float

    @property
    def kappa_g(self) -> float:
        """κ_G, the condition number of the network."""
        return math.sqrt(self.s / self.t)


def spectrum(graph: Graph | Edges) -> Spectrum:
    """Of a connected graph. A lone agent has none; it gets a single link's, whose κ_G is 1."""
    edges = Edges.of(graph)
    if edges.size == 1:
        return Spectrum(4.0, 4.0)
    if edges.size > DENSE_AGENTS:
        from p2padmm.graphs.eigen import fiedler_value, signless_radius

        return Spectrum(2 * signless_radius(edges), 2 * fiedler_value(edges))
    matrix = edges.dense()
    np.fill_diagonal(matrix, edges.degrees)
    largest = np.linalg.eigvalsh(matrix)[-1]
    np.fill_diagonal(matrix, -edges.degrees)
    return Spectrum(2 * float(largest), -2 * float(np.linalg.eigvalsh(matrix)[-2]))


def best_mu(spectrum: Spectrum, m_f: float, big_m_f: float) -> float:
    """μ of Theorem 2, as ((r + √(r² + 4))/2)² with r = κ_G/κ_f. The paper's form cancels for large r."""
    ratio = spectrum.kappa_g * m_f / big_m_f
    return ((ratio + math.hypot(ratio, 2)) / 2) ** 2


def best_penalty(spectrum: Spectrum, m_f: float, big_m_f: float) -> float:
    """c_t = 2·√μ·M_f/√(s·t), the penalty with the largest δ."""
    return 2 * big_m_f * math.sqrt(best_mu(spectrum, m_f, big_m_f) / (spectrum.s * spectrum.t))


def contraction(spectrum: Spectrum, m_f: float, big_m_f: float, penalty: float) -> float:
    """δ of Theorem 1: the largest, over μ > 1, of min{(μ − 1)·t/(μ·s), m_f/(c·s/4 + μ·M_f²/(c·t))}.

    The first term rises with μ and the second falls, so they meet at the best μ. With g = t/s that is
    μ = g/(g − δ), and putting it into the second leaves a·δ² − (m_f + g·a + g·b)·δ + g·m_f = 0, where
    a = c·s/4 and b = M_f²/(c·t). δ is the smaller root, taken in the form that does not cancel.
    """
    if m_f <= 0:
        return 0.0
    g = spectrum.t / spectrum.s
    # Both are g·a and g·b in units of m_f, so that no scale of the data overflows.
    ga = penalty / m_f * spectrum.t / 4
    gb = big_m_f / m_f * (big_m_f / penalty) / spectrum.s
    root = math.hypot(1 - ga, math.sqrt(gb) * math.sqrt(2 + 2 * ga + gb))
    return 0.0 if math.isinf(ga + gb) else 2 * g / (1 + ga + gb + root)


def rate_bound(spectrum: Spectrum, m_f: float, big_m_f: float, penalty: float) -> float:
    """1/√(1 + δ), which bounds the steady rate ρ̄. At c_t it is ρ_t."""
    return 1 / math.sqrt(1 + contraction(spectrum, m_f, big_m_f, penalty))


def promised_rounds(delta: float, tolerance: float) -> int | None:
    """The rounds in which Theorem 1 shrinks ‖u − u*‖_G by the factor `tolerance`. None if it never does."""
    rounds = -2 * math.log(tolerance) / math.log1p(delta) if delta > 0 else math.inf
    return max(0, math.ceil(rounds)) if math.isfinite(rounds) else None
