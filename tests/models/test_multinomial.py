"""Multinomial regression against R's multinom and statsmodels' MNLogit."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import p2padmm
from p2padmm.base.errors import BadInput
from p2padmm.data.source import Source, in_memory
from p2padmm.policy.guard import Guard
from p2padmm.settings import ModelOptions
from p2padmm.table import ModelColumns, Table
from tests.models.studies import WAYS, assert_close, by, converged, table
from tests.references import vector
from tests.support import cli


@pytest.mark.parametrize("way", WAYS, ids=str)
def test_housing(way):
    model = {"target": "Sat", "weights": "Freq", "categorical": "Infl,Type,Cont", "loss": "multinomial"}
    baseline = {"Sat": "Low", "Infl": "Low", "Type": "Tower", "Cont": "Low"}
    result = converged(
        by(table("housing/housing.csv"), "Sat"), baseline=baseline, test_terms=True, **model, **way
    )
    names = ["Medium: intercept", "High: Infl=High", "High: Type=Terrace"]
    assert_close([result.coefficients[name] for name in names], [-0.4192287364, 1.6126310695, -1.4123276801])
    assert_close([result.standard_errors[name] for name in names], [0.1729345334, 0.1671317099, 0.2001494385])
    assert_close(
        [result.log_likelihood, result.aic, result.null_deviance], [-1735.041933, 3498.0838663, 3648.877621]
    )
    assert_close(
        [test.deviance for test in result.term_tests.values()], [3579.2013217, 3532.3107885, 3486.1435986]
    )
    assert [test.df for test in result.term_tests.values()] == [4, 6, 2]


@pytest.fixture
def rows():
    draw = np.random.default_rng(1)
    x = draw.normal(size=(150, 2))
    classes = (x @ [[0, 1, -1], [0, 1, 1]] + draw.gumbel(size=(150, 3))).argmax(axis=1)
    return pd.DataFrame(
        {"a": 100 + 3 * x[:, 0], "b": x[:, 1], "y": np.array(["=low", "mid", "top"])[classes]}
    ).assign(id=np.arange(150) // 3)


def reference(rows, **options):
    return sm.MNLogit(rows.y, sm.add_constant(rows[["a", "b"]])).fit(disp=0, tol=1e-13, **options)


def test_robust_and_clustered_errors(rows):
    sites, model = by(rows, rows.id % 4), {"formula": "y ~ a + b", "loss": "multinomial"}
    expected = reference(rows)
    scores, bread = (
        expected.model.score_obs(expected.params.to_numpy().T.ravel()),
        expected.cov_params().to_numpy(),
    )
    for options, units in (({"errors": "robust"}, rows.index), ({"cluster": "id"}, rows.id)):
        sums = pd.DataFrame(scores).groupby(units).sum().to_numpy()
        assert_close(
            converged(sites, **model, **options).standard_errors,
            np.sqrt(np.diag(bread @ sums.T @ sums @ bread)),
        )


def test_a_scalar_penalty_and_site_intercepts(rows):
    rows["a"], rows["site"] = rows.a / 3 - 33, rows.id % 2
    result = converged(
        by(rows, "site"), formula="y ~ a + b", loss="multinomial", site_intercepts=True, penalty=3
    )
    design = pd.concat([pd.get_dummies(rows.site) * 1.0, rows[["a", "b"]]], axis=1)
    assert_close(
        vector(result), sm.MNLogit(rows.y, design).fit(disp=0, tol=1e-13).params.to_numpy().T.ravel()
    )


def test_predict_gives_each_class_its_probability(rows, tmp_path):
    result = converged(by(rows, rows.id % 4), formula="y ~ a + b", loss="multinomial", out=tmp_path)
    assert result.model.classes == ("=low", "mid", "top")
    assert_close(p2padmm.predict(result, rows), reference(rows).predict())
    (tmp_path / "new.csv").write_text("a,b\n100,0\n,1\n")
    header, first, second = cli("predict", tmp_path, tmp_path / "new.csv").stdout.splitlines()
    assert (header, second) == ("row,'=low,mid,top", "2,,,")
    printed = json.loads(cli("predict", tmp_path, tmp_path / "new.csv", "--json").stdout)
    assert (printed["classes"], printed["rows_missing"]) == (["=low", "mid", "top"], 1)
    assert printed["predictions"] == [[*map(float, first.split(",")[1:])], None]


def test_one_class_and_too_many_are_refused(rows):
    for target, words in ((1, "one class"), (np.arange(150), "with --recode")):
        wide = rows.assign(y=target).join(
            pd.DataFrame(np.random.default_rng(0).normal(size=(150, 12))).add_prefix("c")
        )
        result = p2padmm.simulate([wide], target="y", loss="multinomial")
        assert result.status == "bad_input"
        assert words in result.message


def test_a_site_does_not_send_measurements_as_classes(rows):
    model = ModelOptions(formula="a ~ b", loss="multinomial")
    table = Table("north", Source(in_memory(rows, model.specification())), Guard(warn=print))
    with pytest.raises(BadInput, match="column 'a' are unique"):
        table.preview(ModelColumns(model))
