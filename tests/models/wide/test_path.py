import numpy as np
import pytest
from sklearn.linear_model import ElasticNet, LassoCV, LogisticRegression
from sklearn.metrics import log_loss

import p2padmm
from tests.models.wide.problems import dense, distance, of, vector, words


def splits(rows, sites, folds):
    fold = np.concatenate([np.arange(len(block)) % folds for block in np.array_split(range(rows), sites)])
    return [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(folds)]


def column(result, key):
    return np.array([point[key] for point in result.to_dict()["path"]])


@pytest.mark.parametrize("masked", [False, True])
def test_a_narrow_path_is_that_of_lasso_cv(masked):
    x, y = dense(203, 20, used=5)
    x = x * np.logspace(-1, 1, 20) + 3
    result = p2padmm.simulate((x, y), l1="cv", masked=masked)
    theirs = LassoCV(cv=splits(203, 4, 10), tol=1e-13, max_iter=10**5).fit(x, y)
    assert column(result, "l1") == pytest.approx(theirs.alphas_, rel=1e-10)
    assert column(result, "deviance") == pytest.approx(theirs.mse_path_.mean(axis=1), rel=1e-7)
    assert column(result, "error") == pytest.approx(theirs.mse_path_.std(axis=1, ddof=1) / 10**0.5, rel=1e-6)
    assert result.l1 == pytest.approx(theirs.alpha_)
    assert distance(vector(result), of(theirs)) < 1e-8
    assert column(result, "nonzero")[column(result, "deviance").argmin()] == np.count_nonzero(theirs.coef_)
    assert result.coefficients == p2padmm.simulate((x, y), l1=result.l1, masked=masked).coefficients
    assert result.exchanges < 700


def test_a_wide_path_ends_once_the_curve_has_risen():
    x, y = words(400, 2_000)
    result = p2padmm.simulate((x, y), l1="cv", folds=3, agents=2)
    theirs = LassoCV(alphas=column(result, "l1"), cv=splits(400, 2, 3), tol=1e-12, max_iter=10**5).fit(x, y)
    assert 10 <= len(result.path) - 1 - column(result, "deviance").argmin() <= 25
    assert column(result, "deviance") == pytest.approx(theirs.mse_path_.mean(axis=1), rel=1e-6)
    assert distance(vector(result), of(theirs)) < 1e-7


def test_an_elastic_net_with_weights_and_dropped_rows():
    x, y = dense(90, 6, used=2)
    weights, y[[3, 50]] = np.arange(90) % 4 + 0.0, np.nan
    result = p2padmm.simulate((np.c_[x, weights], y), weights="x7", l1="cv", l2=0.1, folds=3, agents=2)
    for point in result.path[::20]:
        net, errors = ElasticNet(point.l1 + 0.1, l1_ratio=point.l1 / (point.l1 + 0.1), tol=1e-13), []
        for fitted, held in ([rows[~np.isnan(y[rows])] for rows in each] for each in splits(90, 2, 3)):
            net.fit(x[fitted], y[fitted], weights[fitted])
            errors.append(np.average((net.predict(x[held]) - y[held]) ** 2, weights=weights[held]))
        assert point.deviance == pytest.approx(np.mean(errors), rel=1e-7)


def test_a_logistic_path():
    x, y = dense(150, 8, used=2)
    y = y > 0
    result = p2padmm.simulate((x, y), loss="logistic", l1="cv", folds=3, agents=2)
    for point in result.path[5::20]:
        model = LogisticRegression(
            C=1 / (100 * point.l1), l1_ratio=1, solver="saga", tol=1e-11, max_iter=10**5
        )
        losses = [log_loss(y[b], model.fit(x[a], y[a]).predict_proba(x[b])) for a, b in splits(150, 2, 3)]
        assert point.deviance == pytest.approx(2 * np.mean(losses), rel=1e-5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"folds": 5}, "--folds divides the rows for --l1 cv"),
        ({"l1": "cv", "folds": 1}, "from 2 to 100"),
        ({"l1": "cv", "loss": "multinomial"}, "--l1 cv does not apply to --loss multinomial"),
        ({"l1": "cv", "folds": 11}, "some fold has no row"),
    ],
)
def test_what_cannot_be_cross_validated(options, words):
    result = p2padmm.simulate(dense(40, 3, used=1), **options)
    assert result.status == "bad_input" and words in result.message
