import math

import networkx as nx
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from p2padmm.graphs import eigen, theory
from p2padmm.graphs.edges import Edges
from p2padmm.graphs.spec import build, generate
from p2padmm.settings import SolverOptions
from p2padmm.simulator.lockstep import iterates


def incidence(graph):
    """The paper's M₊ and M₋, with a column for each direction of each edge."""
    arcs = np.array([(i, j) for i, others in enumerate(graph.neighbours) for j in others])
    tails, heads = np.eye(len(graph))[:, arcs[:, 0]], np.eye(len(graph))[:, arcs[:, 1]]
    return tails + heads, tails - heads


def random_graph(random):
    agents = int(random.integers(2, 12))
    spec = random.choice(["line", "ring", "star", "complete", f"random:{random.uniform(2 / agents, 1)}"])
    return build(str(spec), agents, seed=int(random.integers(1000)))


def numerical_delta(spectrum, m_f, big_m_f, c):
    def loss(exponent):
        mu, s, t = 1 + math.exp(exponent), spectrum.s, spectrum.t
        return -min(math.exp(exponent) * t / (mu * s), m_f / (c * s / 4 + mu * big_m_f**2 / (c * t)))

    return -minimize_scalar(loss, bracket=(-60, 0, 60), method="golden", options={"xtol": 1e-13}).fun


@pytest.mark.parametrize("seed", range(10))
def test_the_spectrum_is_that_of_the_incidence_matrices(seed):
    graph = random_graph(np.random.default_rng(seed))
    plus, minus = (np.linalg.svd(matrix, compute_uv=False) for matrix in incidence(graph))
    spectrum = theory.spectrum(graph)
    assert (spectrum.s, spectrum.t) == pytest.approx((plus[0] ** 2, minus[len(graph) - 2] ** 2))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(30))
def test_theorem_1_holds_in_every_round_of_the_agents(seed):
    random = np.random.default_rng(seed)
    graph, dim = random_graph(random), int(random.integers(1, 5))
    # Nearly orthogonal matrices bring the bound close to the truth, and Gaussian ones leave it far off.
    shape = (len(graph), dim + 2, dim)
    matrices = np.linalg.qr(random.normal(size=shape)).Q + random.choice([0, 0.1, 2]) * random.normal(
        size=shape
    )
    matrices *= 10 ** random.uniform(-2, 2)
    targets = random.normal(size=shape[:2])
    curvatures = np.linalg.eigvalsh(matrices.mT @ matrices)
    m_f, big_m_f, spectrum = curvatures.min(), curvatures.max(), theory.spectrum(graph)
    c = theory.best_penalty(spectrum, m_f, big_m_f) * 10 ** random.uniform(-1.5, 1)
    delta = theory.contraction(spectrum, m_f, big_m_f, c)

    plus, minus = incidence(graph)
    best = np.linalg.lstsq(matrices.reshape(-1, dim), targets.ravel())[0]
    gradients = np.einsum("irk,ir->ik", matrices, matrices @ best - targets)
    best_beta = np.linalg.lstsq(minus, -gradients)[0]
    beta = np.zeros_like(best_beta)
    first = before = c * plus.shape[1] * (best @ best) + np.sum(best_beta**2) / c
    steps = iterates(
        graph, matrices, targets, SolverOptions(penalty=float(c), tolerance=1e-300, max_rounds=40)
    )
    assert len(steps) >= 20
    for x in steps:
        beta += c / 2 * minus.T @ x
        now = c * np.sum((plus.T @ x / 2 - best) ** 2) + np.sum((beta - best_beta) ** 2) / c
        assert now <= before / (1 + delta) + 1e-24 * first
        assert m_f * np.sum((x - best) ** 2) <= before + 1e-24 * first
        before = now


@pytest.mark.parametrize("seed", range(20))
def test_theorem_2_against_a_numerical_maximisation(seed):
    random = np.random.default_rng(seed)
    spectrum = theory.spectrum(random_graph(random))
    m_f = 10 ** random.uniform(-3, 3)
    big_m_f = m_f * 10 ** random.uniform(0, 2)
    c_t = theory.best_penalty(spectrum, m_f, big_m_f)
    for c in c_t * np.geomspace(1e-3, 1e3, 7):
        assert theory.contraction(spectrum, m_f, big_m_f, c) == pytest.approx(
            numerical_delta(spectrum, m_f, big_m_f, c), rel=1e-8
        )
    found = minimize_scalar(
        lambda log_c: -math.log(numerical_delta(spectrum, m_f, big_m_f, math.exp(log_c))),
        bounds=(math.log(m_f) - 6, math.log(m_f) + 12),
    )
    assert c_t == pytest.approx(math.exp(found.x), rel=1e-3)
    delta_t, mu = theory.contraction(spectrum, m_f, big_m_f, c_t), theory.best_mu(spectrum, m_f, big_m_f)
    assert delta_t == pytest.approx(math.exp(-found.fun), rel=1e-7)
    assert delta_t == pytest.approx((mu - 1) / (mu * spectrum.kappa_g**2))


def test_the_bound_survives_extreme_scales():
    spectrum = theory.Spectrum(8.0, 2e-9)
    for scale in (1e-200, 1, 1e200):
        c_t = theory.best_penalty(spectrum, scale, scale)
        assert theory.contraction(spectrum, scale, scale, c_t) == pytest.approx(2e-9 / 8, rel=1e-6, abs=0)
    assert [theory.rate_bound(spectrum, m_f, 1, c) for m_f, c in [(0, 1), (1, 1e-320), (1e-300, 1e300)]] == [
        1,
        1,
        1,
    ]


def test_the_promised_rounds_are_the_fewest_that_reach_the_tolerance():
    rounds = theory.promised_rounds(0.05, 1e-8)
    assert 1.05 ** (-rounds / 2) <= 1e-8 < 1.05 ** (-(rounds - 1) / 2)
    assert theory.promised_rounds(0, 1e-8) is None


@pytest.mark.parametrize(
    "graph",
    [
        nx.path_graph(300),
        nx.cycle_graph(301),
        nx.star_graph(300),
        nx.complete_graph(60),
        nx.lollipop_graph(40, 200),
        nx.barabasi_albert_graph(400, 2, seed=1),
        nx.random_regular_graph(16, 1100, seed=1),
        nx.complete_bipartite_graph(10, 900),
    ],
)
def test_sparse_solvers_equal_dense_ones(graph):
    edges = Edges.of(build(graph))
    adjacency = nx.to_numpy_array(graph)
    laplacian = np.diag(adjacency.sum(1)) - adjacency
    second = np.linalg.eigvalsh(laplacian)[1]
    assert eigen.signless_radius(edges) == pytest.approx(np.linalg.eigvalsh(abs(laplacian))[-1], rel=1e-7)
    assert eigen.fiedler_value(edges) == pytest.approx(second, rel=1e-7)
    vector = eigen.fiedler_vector(edges)
    assert vector @ laplacian @ vector / (vector @ vector) == pytest.approx(second, rel=1e-6)


@pytest.mark.parametrize(
    "sides",
    [
        (40, 50),
        *(pytest.param(each, marks=pytest.mark.slow) for each in [(50, 50, 40), (250, 400), (100_000,)]),
    ],
)
def test_large_grids_have_their_known_spectrum(sides):
    spectrum = theory.spectrum(generate("grid:" + "x".join(map(str, sides)), None))
    assert spectrum.s == pytest.approx(sum(8 * math.cos(math.pi / 2 / side) ** 2 for side in sides), rel=1e-7)
    assert spectrum.t == pytest.approx(8 * math.sin(math.pi / 2 / max(sides)) ** 2, rel=1e-6, abs=0)
