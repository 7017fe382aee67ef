"""The verbs that agents share, run for all agents in one process."""

from fractions import Fraction

import numpy as np
import pytest

from p2padmm.base.arrays import Precise
from p2padmm.base.errors import BadInput, JointStop, PeerFault
from p2padmm.data.source import Source, in_memory
from p2padmm.design.moments import Moments
from p2padmm.graphs.graph import spanning_tree
from p2padmm.graphs.spec import build
from p2padmm.session.session import Session
from p2padmm.session.sums import Packing
from p2padmm.session.tally import Products, Tally, held_by
from p2padmm.settings import ModelOptions, SolverOptions
from p2padmm.simulator.lockstep import run_together
from p2padmm.study.program import analyse, table_analysis
from p2padmm.table import Table
from tests.references import least_squares, optimum, vector


def everywhere(program, spec="random:0.4", agents=7):
    graph = build(spec, agents)
    return run_together(graph, [program(Session(graph, spanning_tree(graph), i)) for i in range(agents)])


@pytest.mark.parametrize(("spec", "agents"), [("ring", 1), ("line", 6), ("star", 5), ("random:0.4", 9)])
def test_a_total_reaches_every_agent(spec, agents):
    def program(session):
        return (yield from session.total({"one": 1, "matrix": np.full((2, 3), session.me)}))

    for total in everywhere(program, spec, agents):
        assert total["one"] == agents
        assert np.array_equal(total["matrix"], np.full((2, 3), sum(range(agents))))


def test_precise_sums_survive_cancellation():
    parts = [1e20, 1.0, -1e20, 2.0**-20, 3.0, 1e15, -1e15]

    def program(session):
        return (yield from session.total({"sum": Precise.of(np.array([parts[session.me]]))}))

    assert everywhere(program)[0]["sum"].high == [4 + 2.0**-20]


def test_an_overflow_at_one_site_spoils_that_sum_alone():
    def program(session):
        return (yield from session.total({"wild": [1.0, np.inf if session.me == 3 else 1.0], "tame": 2.0}))

    for total in everywhere(program):
        assert (np.isnan(total["wild"]).all(), total["tame"]) == (True, 14)


def test_sums_of_another_shape_are_the_senders_fault():
    with pytest.raises(PeerFault, match="wrong shape") as fault:
        everywhere(lambda session: session.total({"x": np.ones(2 + (session.me == 2))}), "line", 3)
    assert fault.value.peer == 2
    with pytest.raises(PeerFault):
        Packing({"x": 1.0}).unpack(np.ones(5))


def test_a_union_keeps_the_first_holders_spelling():
    def program(session):
        own = {"even" if session.me % 2 == 0 else "odd": f"as {session.me} has it"}
        return (yield from session.union(held_by(session.me, {"kinds": own})))

    for labels in everywhere(program):
        found = {key: (label.value, label.holders) for key, label in labels["kinds"].items()}
        assert found == {"even": ("as 0 has it", [0, 2, 4, 6]), "odd": ("as 1 has it", [1, 3, 5])}


def test_a_choice_is_made_once_and_its_refusal_reaches_all():
    made = []

    def refuse(total):
        made.append(total["n"])
        raise BadInput("Too many.")

    def program(session):
        with pytest.raises(JointStop, match="Too many"):
            yield from session.decide({"n": 1}, refuse, int)
        return (yield from session.broadcast(lambda: len(made), int))

    assert (everywhere(program), made) == ([1] * 7, [7])


@pytest.mark.parametrize("centre", [0, 1e6, 1e12])
def test_pooled_products_give_the_scatter_of_columns_far_from_zero(centre):
    rows = np.random.default_rng(0).normal(size=(7, 5, 3)) + centre
    rows[..., 2] = 0.1 + centre

    def program(session):
        own = Products.of(["1", "a", "b", "c"], Moments.of(rows[session.me].copy(), None).products())
        return (yield from session.pool(Tally({}, products=own), lambda pooled: pooled.products, Products))

    found = Moments.from_products(everywhere(program)[0].matrix(["1", "a", "b", "c"]), sites=7).scatter
    exact = np.array([[Fraction(value) for value in row] for row in rows.reshape(-1, 3)])
    exact -= exact.sum(axis=0) / len(exact)
    np.testing.assert_allclose(found, (exact.T @ exact).astype(float), rtol=1e-13 if centre < 1e9 else 1e-6)
    assert not found[2].any()


def test_one_connection_serves_fit_after_fit_and_each_returns_at_every_agent():
    draw = np.random.default_rng(0)
    rows = draw.normal(size=(140, 2))
    target = (rows @ [1, -1] + draw.logistic(size=140) > 0) * 1.0
    asked = [
        (rows, ModelOptions(), SolverOptions()),
        (rows[:, [0, 0]], ModelOptions(), SolverOptions()),
        (rows, ModelOptions(loss="logistic"), SolverOptions(method="newton")),
        (rows, ModelOptions(), SolverOptions(penalty=10.0)),
        (rows, ModelOptions(), SolverOptions()),
    ]

    def program(session):
        results, own = [], slice(20 * session.me, 20 * session.me + 20)
        for features, model, solver in asked:
            source = Source(in_memory((features[own], target[own]), model.specification()))
            site, analysis = Table(session.name, source), table_analysis(model, solver)
            results.append((yield from analyse(session, analysis, site)))
        return results

    first, *others = everywhere(program)
    assert all(results == first for results in others)
    assert [result.status for result in first] == ["converged", "singular", *["converged"] * 3]
    np.testing.assert_allclose(vector(first[0]), least_squares(rows, target), rtol=1e-10)
    np.testing.assert_allclose(vector(first[2]), optimum(rows, target, "logistic"), rtol=1e-9)
    np.testing.assert_allclose(vector(first[3]), least_squares(rows, target), rtol=1e-8)
    assert (first[4].rounds, first[4].exchanges, first[4].coefficients) == (
        first[0].rounds,
        first[0].exchanges,
        first[0].coefficients,
    )
