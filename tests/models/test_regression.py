"""Real columns against statsmodels, scikit-learn, scipy and NIST, however the rows are split."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.linear_model import ElasticNet, LogisticRegression, PoissonRegressor

import p2padmm
from tests.references import HEART, cut, optimum, rounds_to, vector
from tests.support import public

FAMILIES = {
    "squared": sm.families.Gaussian(),
    "logistic": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
}


def real_table(loss):
    if loss == "poisson":
        bike = pd.read_csv(public("bike/day.csv"))
        return bike[["yr", "workingday", "temp", "hum", "windspeed"]].to_numpy(), bike.cnt.to_numpy(float)
    wine = np.loadtxt(public("wine/winequality-red.csv"), delimiter=";", skiprows=1)
    return wine[:, :-1], (wine[:, -1] > 5) * 1.0 if loss == "logistic" else wine[:, -1]


def splits(rows, target):
    even = np.arange(1, 5) * len(target) // 5
    yield cut(rows, target, even)
    yield cut(rows, target, [1, 4, 40, len(target) - 9])
    for order in (np.argsort(target), np.argsort(rows[:, 0])):
        yield cut(rows[order], target[order], even)


@pytest.mark.slow
@pytest.mark.parametrize(("l1", "l2"), [(0, 0), (0.02, 0), (0, 0.02), (0.02, 0.02)])
@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson", "huber"])
def test_every_loss_and_regulariser_on_every_split(loss, l1, l2):
    rows, target = real_table(loss)
    delta = 0.5 if loss == "huber" else None
    expected = optimum(rows, target, loss, l1=l1, l2=l2, delta=delta)
    for data in splits(rows, target):
        result = p2padmm.simulate(data, loss=loss, l1=l1, l2=l2, huber_delta=delta)
        assert result.status == "converged"
        lone = {y[0] for _, y in data if loss == "logistic" and len(y) >= 5 and np.ptp(y) == 0}
        warned = [" events at site"] * len(lone) + ["over-dispersed"] * (loss == "poisson" and not (l1 or l2))
        assert all(words in warning for words, warning in zip(warned, result.warnings, strict=True))
        np.testing.assert_allclose(vector(result), expected, rtol=1e-6)
        assert bool(result.standard_errors) == (not (l1 or l2) and loss != "huber")


@pytest.mark.parametrize(
    ("loss", "l1", "l2", "reference"),
    [
        ("squared", 0.01, 0.03, ElasticNet(alpha=0.04, l1_ratio=0.25, tol=1e-14, max_iter=10**5)),
        ("logistic", 0, 0.01, LogisticRegression(C=1 / (0.01 * 1599), solver="newton-cholesky", tol=1e-12)),
        ("poisson", 0, 5, PoissonRegressor(alpha=5, solver="newton-cholesky", tol=1e-12)),
    ],
)
def test_regularisers_are_scaled_as_in_scikit_learn(loss, l1, l2, reference):
    rows, target = real_table(loss)
    reference.fit(rows, target)
    result = p2padmm.simulate((rows, target), loss=loss, l1=l1, l2=l2)
    np.testing.assert_allclose(
        vector(result), np.r_[reference.intercept_, reference.coef_.ravel()], rtol=1e-6
    )


@pytest.mark.parametrize("options", [{}, {"site_intercepts": True}, {"no_intercept": True}])
@pytest.mark.parametrize("loss", FAMILIES)
def test_inference_with_weights_an_offset_and_a_baseline(loss, options):
    draw = np.random.default_rng(1)
    table = pd.DataFrame(
        {"x": draw.normal(50, 9, 300), "g": draw.choice(list("abc"), 300), "site": np.arange(300) % 3}
    )
    table = table.assign(w=draw.uniform(0.2, 3, 300), o=draw.normal(size=300) / 2)
    eta = table.x / 50 - 1 + (table.g == "c") + table.o
    noise = {
        "squared": draw.normal(eta),
        "logistic": eta + draw.logistic(size=300) > 0,
        "poisson": draw.poisson(np.exp(eta)),
    }
    table["y"] = noise[loss] * 1.0
    design = pd.DataFrame({"x": table.x, "g=a": table.g == "a", "g=c": table.g == "c"})
    if options.get("site_intercepts"):
        design = design.assign(**{f"intercept={site}": table.site == site for site in range(3)})
    elif not options:
        design["intercept"] = 1
    model = sm.GLM(table.y, design.astype(float), FAMILIES[loss], offset=table.o, var_weights=table.w)
    expected = model.fit(tol=1e-13, use_t=loss == "squared")
    common = {
        "target": "y",
        "categorical": "g",
        "baseline": "g=b",
        "weights": "w",
        "offset": "o",
        "split_by": "site",
    }
    result = p2padmm.simulate(table, loss=loss, **common, **options)
    assert result.coefficients == pytest.approx(expected.params.to_dict(), rel=1e-8)
    assert result.standard_errors == pytest.approx(expected.bse.to_dict(), rel=1e-6)
    assert result.statistics == pytest.approx(expected.tvalues.to_dict(), rel=1e-6)
    assert result.p_values == pytest.approx(expected.pvalues.to_dict(), rel=1e-4, abs=0)
    np.testing.assert_allclose([result.intervals[name] for name in design], expected.conf_int(), rtol=1e-6)
    assert result.deviance == pytest.approx(expected.deviance, rel=1e-10)


@pytest.mark.parametrize("loss", ["logistic", "poisson", "huber", "squared"])
def test_algorithm_1_reaches_the_same_regularised_optimum(loss):
    draw = np.random.default_rng(2)
    rows = draw.normal(size=(90, 3))
    target = (rows[:, 0] + draw.normal(size=90) > 0) * 1.0
    delta = 0.3 if loss == "huber" else None
    result = p2padmm.simulate(
        (rows, target), agents=3, loss=loss, l1=0.04, l2=0.01, huber_delta=delta, penalty=4
    )
    np.testing.assert_allclose(
        vector(result), optimum(rows, target, loss, l1=0.04, l2=0.01, delta=delta), rtol=1e-7
    )


def nist(name):
    """The rows, the target, and the certified coefficients and standard errors."""
    path = public(f"nist/{name}.dat")
    certified = np.array(re.findall(r"^\s*B\d+\s+(\S+)\s+(\S+)", path.read_text(), re.MULTILINE), dtype=float)
    table = np.loadtxt(path, skiprows=60)
    rows = table[:, 1:] ** np.arange(1, len(certified)) if name in ("Wampler1", "Filip") else table[:, 1:]
    return rows, table[:, 0], *certified.T


@pytest.mark.parametrize("name", ["Norris", "NoInt1", "Longley", "Wampler1"])
def test_nist_to_nine_digits(name):
    rows, target, coefficients, errors = nist(name)
    result = p2padmm.simulate((rows, target), agents=3, no_intercept=name == "NoInt1")
    assert result.status == "converged"
    np.testing.assert_allclose(vector(result), coefficients, rtol=1e-10)
    np.testing.assert_allclose(list(result.standard_errors.values()), errors, rtol=1e-9, atol=1e-8)


def test_filip_is_too_nearly_collinear():
    assert p2padmm.simulate(nist("Filip")[:2], agents=3).status == "singular"


def hospitals():
    return sorted(public("heart").glob("processed.*.data"))


def test_the_hospitals_take_twenty_rounds():
    assert rounds_to(p2padmm.simulate(hospitals(), **HEART).trace.relative_error) <= 20


def test_bike_hires_by_month():
    features = {
        "features": "yr,workingday,temp,hum,windspeed,season,weathersit",
        "categorical": "season,weathersit",
    }
    result = p2padmm.simulate(
        public("bike/day.csv"), target="cnt", loss="poisson", split_by="mnth", **features
    )
    formula = "cnt ~ yr + workingday + temp + hum + windspeed + C(season) + C(weathersit)"
    expected = sm.formula.poisson(formula, pd.read_csv(public("bike/day.csv"))).fit(disp=0).params
    expected.index = [re.sub(r"C\((\w+)\)\[T\.(\d)\]", r"\1=\2", name).lower() for name in expected.index]
    assert result.coefficients == pytest.approx(expected.to_dict(), rel=1e-8)
    assert rounds_to(result.trace.relative_error) <= 50


def test_sites_that_lose_their_rows_are_named_and_still_relay():
    result = p2padmm.simulate(hospitals(), **HEART | {"features": None}, topology="line")
    assert result.status == "converged"
    assert [site.rows for site in result.sites] == [297, 1, 0, 1]
    assert (result.rows, result.rows_dropped) == (299, 621)
    assert [("ca" in line and "thal" in line) for line in result.warnings] == [True, False, True, True]
    assert "gives none" in result.warnings[1]


def test_a_file_that_changes_while_it_is_read_is_noticed(tmp_path, monkeypatch):
    def save(rows):
        table = np.random.default_rng(0).normal(size=(rows, 3))
        np.savetxt(tmp_path / "a.csv", table, delimiter=",", header="a,b,y", comments="")

    save(40)
    monkeypatch.setattr("p2padmm.simulator.record.Collector.reading", lambda *_: save(39))
    assert (
        "changed while it was being read"
        in p2padmm.simulate(tmp_path / "a.csv", target="y", agents=1).message
    )


def test_timestamps_and_an_optimum_at_zero():
    seconds = np.arange(60.0)
    target = 5e8 + 3 * seconds + np.random.default_rng(0).normal(size=60)
    result = p2padmm.simulate((1.7e9 + seconds[:, None], target))
    assert result.coefficients["x1"] == pytest.approx(np.polyfit(seconds, target - 5e8, 1)[0], rel=1e-10)
    for loss, flat in (("squared", np.zeros(8)), ("logistic", np.array([0.0, 1] * 4))):
        result = p2padmm.simulate((np.repeat([0.1, 0.2, 0.7, 1.3], 2)[:, None], flat), loss=loss)
        assert result.status == "converged"
        np.testing.assert_allclose(vector(result), 0, atol=1e-13)
