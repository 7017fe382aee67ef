"""--validate, against predictions that statsmodels makes fold by fold, and scikit-learn's measures of them."""

import numpy as np
import pytest
import statsmodels.api as sm
from sklearn.linear_model import Lasso
from sklearn.metrics import roc_auc_score

import p2padmm
from tests.analyses.cohorts import at_sites, patients
from tests.cramped import cramp

TABLE = patients()
SITES = at_sites(TABLE)
TERMS = "age + x"


def parts_of(table, by, folds=5):
    return (
        table.hospital.to_numpy()
        if by == "sites"
        else table.groupby("hospital").cumcount().to_numpy() % folds
    )


def left_out(table, target, parts, family, columns=("age", "x"), weights=None):
    design, predictions = sm.add_constant(table[[*columns]].to_numpy(float)), np.zeros(len(table))
    weights = np.ones(len(table)) if weights is None else weights
    for part in set(parts):
        rest = parts != part
        fit = sm.GLM(table[target][rest], design[rest], family, var_weights=weights[rest]).fit(tol=1e-12)
        predictions[~rest] = fit.predict(design[~rest])
    return predictions


def validated(table, formula, by="folds", **options):
    options = {"folds": 5} | options if by == "folds" else options
    result = p2padmm.simulate(at_sites(table), formula=formula, validate=by, **options)
    assert result.validation, (result.message, result.warnings)
    return result.validation


@pytest.mark.parametrize(
    ("by", "options", "cramped"),
    [("folds", {}, False), ("sites", {"masked": True}, False), ("folds", {"weights": "weight"}, True)],
)
def test_risks(by, options, cramped, monkeypatch):
    if cramped:
        cramp(monkeypatch)
    found = validated(TABLE, f"ill ~ {TERMS}", by, loss="logistic", **options)
    weights = TABLE.weight.to_numpy() if cramped else np.ones(len(TABLE))
    risks = left_out(TABLE, "ill", parts_of(TABLE, by), sm.families.Binomial(), weights=weights)
    assert abs(found.auc - roc_auc_score(TABLE.ill, risks, sample_weight=weights)) < found.auc_error < 0.002
    assert found.brier == pytest.approx(np.average((TABLE.ill - risks) ** 2, weights=weights))
    odds = sm.add_constant(np.log(risks / (1 - risks)))
    line, bins = sm.GLM(TABLE.ill, odds, sm.families.Binomial(), var_weights=weights).fit(), found.calibration
    assert (bins.intercept, bins.slope) == pytest.approx(tuple(line.params), abs=1e-7)
    cuts = np.cumsum(bins.rows)[:-1]
    assert len(bins.rows) == 10 and max(bins.rows) < 46
    for rows, predicted, observed in zip(
        np.split(risks.argsort(), cuts), bins.predicted, bins.observed, strict=True
    ):
        means = np.average([risks[rows], TABLE.ill[rows]], axis=1, weights=weights[rows])
        assert (predicted, observed) == pytest.approx(tuple(means))
    assert np.trapezoid(found.roc.true_positives, found.roc.false_positives) == pytest.approx(
        found.auc, abs=0.01
    )


@pytest.mark.parametrize(
    ("rows", "columns"),
    [(120, ["x"]), (3000, ["x"]), (400, ["treated"]), (3000, ["treated", "high"]), (400, ["wild"])],
)
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_the_auc_is_within_its_target_whatever_the_predictions_are_like(rows, columns, seed):
    table = patients(rows, seed)
    table = table.assign(high=table.x > 0, wild=np.exp(2 * table.x))
    found = validated(table, f"ill ~ {' + '.join(columns)}", loss="logistic")
    risks = left_out(table, "ill", parts_of(table, "folds"), sm.families.Binomial(), columns)
    assert abs(found.auc - roc_auc_score(table.ill, risks.round(10))) < min(found.auc_error + 1e-4, 0.002)


@pytest.mark.parametrize(
    ("target", "loss", "family"),
    [("y", "squared", sm.families.Gaussian), ("visits", "poisson", sm.families.Poisson)],
)
@pytest.mark.parametrize("by", ["folds", "sites"])
@pytest.mark.slow
def test_the_error_of_a_number(target, loss, family, by):
    found = validated(TABLE, f"{target} ~ {TERMS}", by, loss=loss)
    errors = TABLE[target] - left_out(TABLE, target, parts_of(TABLE, by), family())
    assert (found.rmse, found.auc) == (pytest.approx(np.sqrt(np.mean(errors**2))), None)


def test_a_penalty_is_on_the_mean_loss_of_the_rows_that_are_left():
    parts, columns, errors = parts_of(TABLE, "folds"), TABLE[["age", "x"]], TABLE.y.to_numpy().copy()
    for part in range(5):
        fit = Lasso(0.3, tol=1e-12).fit(columns[parts != part], TABLE.y[parts != part])
        errors[parts == part] -= fit.predict(columns[parts == part])
    assert validated(TABLE, f"y ~ {TERMS}", l1=0.3).rmse == pytest.approx(np.sqrt(np.mean(errors**2)))


def test_a_clusters_rows_are_left_out_together():
    parts = TABLE.groupby("hospital").ward.transform(lambda wards: wards.factorize()[0] % 5).to_numpy()
    errors = TABLE.y - left_out(TABLE, "y", parts, sm.families.Gaussian())
    assert validated(TABLE, f"y ~ {TERMS}", cluster="ward").rmse == pytest.approx(np.sqrt(np.mean(errors**2)))


@pytest.mark.parametrize(
    ("by", "columns", "cramped"), [("folds", ["age", "x"], False), ("sites", ["treated"], True)]
)
@pytest.mark.slow
def test_concordance(by, columns, cramped, monkeypatch):
    if cramped:
        cramp(monkeypatch)
    found = validated(
        TABLE, f"Surv(start, days, died) ~ {' + '.join(columns)} + strata(stage)", by, loss="cox"
    )
    parts, strata, risks = (
        parts_of(TABLE, by),
        (TABLE.hospital + TABLE.stage).to_numpy(),
        np.zeros(len(TABLE)),
    )
    design, (start, days, died) = (
        TABLE[columns].to_numpy(float),
        TABLE[["start", "days", "died"]].to_numpy().T,
    )
    for part in set(parts):
        rest = parts != part
        model = sm.PHReg(days[rest], design[rest], died[rest], start[rest] + 0.5, strata[rest], ties="efron")
        risks[~rest] = (design - design.mean(axis=0))[~rest] @ model.fit().params
    later = (days > days[:, None]) | ((days == days[:, None]) & (died == 0))
    pairs = (died[:, None] == 1) & (strata == strata[:, None]) & (start < days[:, None]) & later
    assert found.concordance == pytest.approx(
        (np.sign(risks[:, None] - risks)[pairs].mean() + 1) / 2, abs=1e-9
    )


def test_a_separated_fold_is_named_and_the_fit_stands():
    table = TABLE.assign(ill=((TABLE.x > 0) ^ (TABLE.index == 2)).astype(int))
    result = p2padmm.simulate(at_sites(table), formula="ill ~ x", loss="logistic", validate="folds")
    assert (result.status, result.validation) == ("converged", None)
    assert "without the rows of fold 2. No finite optimum exists" in result.warnings[-1]


@pytest.mark.slow
def test_the_report_has_both_plots(tmp_path):
    result = p2padmm.simulate(SITES, formula="ill ~ x", loss="logistic", validate="sites", out=tmp_path)
    assert {"roc.svg", "calibration.svg", "validation.csv"} <= {path.name for path in tmp_path.iterdir()}
    assert "from binned ranks, and within about 0.00" in str(result)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"loss": "quantile"}, "--validate does not apply to --loss quantile"),
        ({"validate": "sites", "site_intercepts": True}, "a site that is left out has none"),
        ({"validate": "sites", "folds": 3}, "--folds divides the rows"),
        ({"validate": "sites", "agents": 1}, "takes from 2 to 100 sites"),
        ({"folds": 1}, "must be from 2 to 100"),
    ],
)
def test_what_cannot_be_validated_is_refused(options, words):
    result = p2padmm.simulate(TABLE, **{"formula": "y ~ x", "validate": "folds"} | options)
    assert (result.status, words in result.message) == ("bad_input", True), result.message
