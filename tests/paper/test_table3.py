import numpy as np
import pytest

from p2padmm.graphs import theory
from p2padmm.graphs.spec import generate
from p2padmm.models.synthetic import synthetic_problem
from p2padmm.paper import table3
from p2padmm.paper.samples import FULL, QUICK
from p2padmm.paper.table3 import FLOOR, MAX_ROUNDS, admm_errors, steady_rate


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "size"), [(0, FULL), (1, QUICK), (2, QUICK)])
def test_the_complete_graph_gives_the_papers_row(seed, size):
    (row,) = table3.scalar_row(1.0, seed, size.penalty_stride)["table"]
    assert [row["kappa_g"], row["c_t"], row["c_best"], row["rho_t_squared"]] == pytest.approx(
        [1.411, 0.006837, 0.002722, 0.7313], rel=3e-4
    )
    assert [row["rate_at_c_t"] ** 2, row["rate_at_c_best"] ** 2] == pytest.approx([0.535, 0.271], abs=1e-3)
    assert row["rate_at_c_fine"] <= row["rate_at_c_best"] < row["rate_at_c_t"] < row["rho_t"]


def test_the_formula_gives_the_papers_bounds_from_its_condition_numbers():
    found = [table3.published(ratio)["rho_t_squared_from_paper_kappa_g"] for ratio in table3.RATIOS]
    # The paper prints 0.9908 for the first, with a nine left out.
    assert found == pytest.approx([0.99908, 0.9806, 0.9295, 0.8526, 0.7313], abs=1e-4)


@pytest.mark.slow
def test_auto_needs_fewer_rounds_than_the_best_scalar():
    (auto,), (scalar,) = table3.auto_row(0.04, 0)["auto"], table3.scalar_row(0.04, 0, 20)["table"]
    assert 1 < auto["rounds_auto"] < scalar["rounds_at_c_best"]
    assert 0 < auto["rate_auto"] < scalar["rate_at_c_best"]


@pytest.mark.parametrize("spec", ["random:0.1", "bipartite:56:0.04", "star"])
def test_the_steady_rate_is_the_iterations_spectral_radius(spec):
    edges, problem = generate(spec, 60), synthetic_problem(60)
    c = theory.best_penalty(theory.spectrum(edges), 1, 1)
    (errors,) = admm_errors(edges, problem, [c])
    # With H_i = I and α eliminated, (I + 2cD)·x⁺ = (I + 2c(D + A))·x − c(D + A)·x⁻.
    signless, identity = np.diag(edges.degrees) + edges.dense(), np.eye(60)
    top = np.hstack([identity + 2 * c * signless, -c * signless]) / (1 + 2 * c * edges.degrees[:, None])
    moduli = np.sort(np.abs(np.linalg.eigvals(np.vstack([top, np.eye(60, 120)]))))
    assert len(errors) < MAX_ROUNDS
    assert np.log(steady_rate(errors)) == pytest.approx(np.log(moduli[-2]), rel=0.08)


@pytest.mark.parametrize(
    ("spec", "penalties"), [("complete", [0.014, 0.03, 0.07]), ("bipartite:196:0.0196", [1, 2, 5])]
)
def test_rounding_does_not_flatten_the_error_above_the_floor(spec, penalties):
    for seed in range(3):
        runs = admm_errors(generate(spec, 200, seed), synthetic_problem(200, seed=seed), penalties)
        assert max(errors[-1] for errors in runs) <= FLOOR
