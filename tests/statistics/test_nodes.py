"""The models through a study's standing nodes, and through a crash."""

import shutil
import subprocess
import sys

import pytest

import p2padmm
from tests.node.nodes import nodes_in
from tests.support import ROOT

pytestmark = pytest.mark.slow

SITES = ["alder", "birch", "cedar"]
SURVIVAL = {
    "loss": "cox",
    "formula": "Surv(days, died) ~ age + factor(surgery) + strata(stage)",
    "errors": "robust",
}
MODELS = [
    SURVIVAL,
    {"loss": "negbin", "formula": "days ~ age"},
    {"loss": "multinomial", "formula": "stage ~ age + died", "test_terms": True},
]
KEYS = ["status", "coefficients", "standard_errors", "covariance", "ratios", "term_tests", "theta", "aic"]


@pytest.fixture
def files(tmp_path):
    subprocess.run([sys.executable, ROOT / "docs" / "tutorial" / "hospitals.py"], cwd=tmp_path, check=True)
    return [tmp_path / f"{name}.csv" for name in SITES]


def figures(result):
    assert result.status == "converged", result.message
    return {key: getattr(result, key) for key in KEYS}


def test_nodes_give_what_a_simulation_does_but_keep_their_event_times(files, tmp_path):
    with nodes_in(tmp_path, SITES) as nodes:
        for name, path in zip(SITES, files, strict=True):
            shutil.copy(path, nodes.data(name))
        nodes.start_all()
        for model in MODELS:
            assert figures(nodes.fit("birch", **model)) == figures(
                p2padmm.simulate(files, masked=True, **model)
            )
        assert nodes.fit("birch", common_baseline=True, **SURVIVAL).status == "refused"


def test_an_agent_that_crashes_under_a_common_baseline_changes_no_bit(files):
    model = SURVIVAL | {"common_baseline": True, "test_terms": True, "masked": True}
    assert figures(p2padmm.run(files, kill="birch@2:0", **model)) == figures(p2padmm.simulate(files, **model))
