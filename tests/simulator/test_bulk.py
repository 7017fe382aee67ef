import numpy as np
import pytest

import p2padmm
from tests.references import vector


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"l2": 0.1},
        {"l1": 0.05},
        {"loss": "logistic"},
        {"loss": "logistic", "method": "newton"},
        {"penalty": 2.0},
        {"penalty": 2.0, "l1": 0.05},
        {"method": "dgd", "max_rounds": 40, "l2": 0.1},
    ],
)
def test_the_engine_for_large_networks_follows_the_agents(options, monkeypatch):
    draw = np.random.default_rng(0)
    rows = draw.normal(size=(90, 2)) / 3 + 0.2
    data = rows, (rows[:, 0] + draw.normal(size=90) / 3 > 0) * 1.0
    expected = p2padmm.simulate(data, agents=15, topology="random:0.2", **options)
    monkeypatch.setattr("p2padmm.simulator.simulate.MAX_PROCESSES", 0)
    found = p2padmm.simulate(data, agents=15, topology="random:0.2", **options)
    assert (found.status, found.rounds, found.exchanges) == (
        expected.status,
        expected.rounds,
        expected.exchanges,
    )
    np.testing.assert_allclose(vector(found), vector(expected), rtol=1e-9)
    np.testing.assert_allclose(
        found.trace.relative_error, expected.trace.relative_error, rtol=1e-6, atol=1e-11
    )
    assert found.bytes_sent == pytest.approx(expected.bytes_sent, rel=0.1)


@pytest.mark.slow
def test_thousands_of_agents():
    result = p2padmm.simulate(topology="grid:50x50", kappa_f="gaussian")
    assert (result.status, result.agents) == ("converged", 2500)
    assert result.rounds <= 2 * 52 + 1
    assert result.trace.relative_error[-1] < 1e-10
