"""Wide models among the other features: processes, tables, the report, masks and policies."""

import json

import numpy as np
import pytest
from scipy import sparse

import p2padmm
from p2padmm.design.matrix import extreme_rows
from tests.models.wide.problems import dense, vector, words
from tests.models.wide.test_sparse import saved
from tests.policy.sites import NAMES, Sites, ward
from tests.support import cli


@pytest.mark.slow
def test_processes_give_the_simulators_bits_through_a_crash_and_a_result_that_predicts(tmp_path):
    x, y = words(300, 120_000)
    paths, out = saved(tmp_path, x, y, sites=2), tmp_path / "out"
    printed = cli("run", *paths, "--l1", 0.01, "--out", out, "--kill", "site1@2:0.1").stdout
    result, simulated = json.loads((out / "result.json").read_text()), p2padmm.simulate(paths, l1=0.01)
    assert result["coefficients"] == simulated.coefficients
    assert f"not listed: {np.count_nonzero(vector(simulated) == 0):,} zeros" in printed
    assert len(printed) < 10_000
    expected = vector(simulated)[0] + x[:150, : x.indices.max() + 1] @ vector(simulated)[1:]
    assert p2padmm.predict(out, paths[0]) == pytest.approx(expected)


def test_a_table_lists_the_largest_coefficients_and_counts_the_rest():
    result = p2padmm.simulate(words(200, 900, loss="logistic"), loss="logistic", l2=0.1, agents=1)
    sizes = {name: abs(value) for name, value in result.coefficients.items() if name != "intercept"}
    listed = [line.split()[0] for line in str(result).split("\n\n")[0].splitlines()[1:]]
    assert listed == ["intercept", *sorted(sizes, key=sizes.get, reverse=True)[:200]]
    zeros = [*sizes.values()].count(0)
    assert f"not listed: {700 - zeros} smaller coefficients and {zeros} zeros" in str(result)


def test_masks_keep_the_digits_of_columns_that_are_faint_beside_others():
    x, y = dense(500, 205, used=3)
    scales = np.resize([1e-15, 1.0, 1e15], 205)
    result = p2padmm.simulate((sparse.csr_array(x * scales), y), masked=True, agents=3)
    expected = np.linalg.lstsq(np.c_[np.ones(500), x], y)[0]
    assert vector(result) * np.r_[1, scales] == pytest.approx(expected, abs=1e-9)


def test_a_policy_judges_each_fold(tmp_path):
    sites = Sites(tmp_path)
    assert sites.rule("y ~ days", l1="cv", folds=3) == "converged"
    assert sites.rule("y ~ days", l1="cv", folds=10) == "min_rows"
    assert sites.rule("y ~ I(id < 4)", l1=0.1) == "converged"
    assert sites.rule("y ~ I(id < 4)", l1="cv", folds=3) == "min_cell"
    assert not sites.revealed


def test_masks_need_every_site_in_every_fold():
    result = p2padmm.simulate([dense(rows, 3, used=1) for rows in (40, 40, 4)], l1="cv", folds=5, masked=True)
    assert result.status == "bad_input" and "Use fewer --folds" in result.message


@pytest.mark.parametrize(
    ("rules", "rows", "rule"),
    [
        ({}, 60, "max_terms_per_row"),
        ({"max_terms_per_row": 10.0}, 3, "converged"),
        ({"max_terms_per_row": 10.0}, 2, "min_cell"),
        ({"max_terms_per_row": 10.0, "columns": ("y", "x1")}, 60, "columns"),
    ],
)
def test_a_policy_judges_a_sparse_files_columns(tmp_path, rules, rows, rule):
    sites = Sites(tmp_path, **rules)
    for seed, name in enumerate(NAMES):
        x = np.random.default_rng(seed).normal(size=(60, 210))
        x[rows:, 77] = 0
        saved(tmp_path, x, ward(seed)["y"].to_numpy(), sites=1)[0].replace(tmp_path / f"{name}.csv")
    assert sites.rule(l1=0.3) == rule


@pytest.mark.parametrize("rows", [1, 4, 30])
def test_a_sparse_columns_extremes_count_its_zeros(rows):
    rng = np.random.default_rng(rows)
    x = rng.normal(size=(rows, 50)) * (rng.random((rows, 50)) < np.linspace(0, 1, 50))
    ordered = np.sort(x, axis=0)
    assert np.array_equal(
        extreme_rows(sparse.csc_array(x), 3), ordered if rows < 7 else ordered[[0, 1, 2, -3, -2, -1]]
    )
