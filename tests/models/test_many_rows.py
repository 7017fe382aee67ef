"""Rows that are set aside on the disk give what they give in memory, where other tests hold it to references."""

import os

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csc_array
from statsmodels.duration.hazard_regression import PHReg

import p2padmm
from p2padmm.data.spool import Buckets, Series, Spool, regrouped
from p2padmm.design.encoding import Block
from p2padmm.families import family_named
from p2padmm.models.risk_sets import Timeline
from p2padmm.models.row_loss import LeastSquares, RowLoss
from tests.cramped import BUDGETS, cramp
from tests.references import distance, vector

SEEDS = range(int(os.environ.get("P2PADMM_SEEDS", 8)))


def both(monkeypatch, table, **options):
    """In memory, and then cramped."""
    expected = p2padmm.simulate(table, agents=2, **options)
    cramp(monkeypatch)
    found = p2padmm.simulate(table, agents=2, **options)
    assert found.status == expected.status, found.message
    return expected, found


def counts(loss="poisson", rows=600):
    draw = np.random.default_rng(0)
    table = pd.DataFrame(
        {"a": draw.normal(size=rows), "g": draw.choice(list("pqr"), rows), "w": draw.random(rows)}
    )
    y = draw.negative_binomial(2, 1 / (1 + np.exp(table.a / 2)))
    return table.assign(y={"logistic": y > 1, "multinomial": y.clip(0, 2), "gamma": y + 0.5}.get(loss, y) * 1)


@pytest.mark.parametrize(
    "loss", ["squared", "logistic", "poisson", "huber", "gamma", "negbin", "multinomial"]
)
def test_a_regression(loss, tmp_path, monkeypatch):
    options = {"target": "y", "categorical": "g", "weights": "w", "loss": loss}
    options |= {"huber_delta": 1} if loss == "huber" else {"errors": "robust"}
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    expected, found = both(monkeypatch, counts(loss), **options)
    assert found.status == "converged"
    assert distance(vector(found), vector(expected)) < 1e-9
    assert found.standard_errors == pytest.approx(expected.standard_errors, rel=1e-7)
    assert not list(tmp_path.iterdir())
    monkeypatch.setenv("TMPDIR", str(tmp_path / "gone"))
    assert "name another folder in TMPDIR" in p2padmm.simulate(counts(loss), **options).message


@pytest.mark.parametrize("stored", [np.asarray, csc_array])
def test_least_squares_is_the_loss_of_its_rows(stored):
    draw, family = np.random.default_rng(0), family_named("squared")()
    z, y, w, x = draw.normal(size=(90, 3)), draw.normal(size=90), draw.random(90), draw.normal(size=3)
    blocks = [Block(z[at], y[at], w[at], np.zeros(30), {}, at) for at in np.split(np.arange(90), 3)]
    by_gram = LeastSquares(family, z.T * w @ z, -(w * y) @ z, w @ y**2 / 2, blocks.__iter__)
    by_rows = RowLoss(
        family, Spool(0, (each._replace(design=stored(each.design)) for each in blocks)), 3, 1, 1
    )
    for loss in (by_gram, by_rows, by_gram.condensed(4, 1, 1)):
        assert loss.value(x) == pytest.approx(w @ (z @ x - y) ** 2 / 2, rel=1e-12)
        assert loss.gradient(x) == pytest.approx(w * (z @ x - y) @ z, rel=1e-12)
        assert loss.hessian(x) == pytest.approx(z.T * w @ z, rel=1e-11)


def test_transforms_that_are_learned(monkeypatch):
    expected, found = both(monkeypatch, counts(), formula="y ~ rcs(a, 4) + poly(w, 3) + scale(a*w)")
    assert found.coefficients == pytest.approx(expected.coefficients, rel=1e-8)


def test_a_description(monkeypatch):
    table = counts().assign(a=lambda rows: rows.a.mask(rows.w < 0.1), h=lambda rows: rows.y.clip(0, 3))
    expected, found = both(monkeypatch, table, describe="a,y,h", categorical="h", by="g")
    for result in (expected, found):
        for column in ("a", "y"):
            for level, figures in result.description[column]["by"].items():
                values = table[column][table.g == level]
                assert [figures.pop("mean"), figures.pop("sd")] == pytest.approx(
                    [values.mean(), values.std()]
                )
                assert figures["count"] == values.count()
    assert found.description["h"] == expected.description["h"]
    assert found.description["a"]["quartiles"] == pytest.approx(expected.description["a"]["quartiles"])


@pytest.mark.parametrize(
    ("loss", "masked"), [("squared", False), pytest.param("logistic", True, marks=pytest.mark.slow)]
)
def test_cross_validation(loss, masked, monkeypatch):
    options = {"formula": "y ~ a + factor(g) + offset(w/2)", "weights": "w", "l1": "cv", "folds": 3}
    table, agents = counts(loss, 450), 3
    expected = p2padmm.simulate(table, agents=agents, loss=loss, masked=masked, **options)
    cramp(monkeypatch)
    found = p2padmm.simulate(table, agents=agents, loss=loss, masked=masked, **options)
    assert [each.deviance for each in found.path] == pytest.approx([each.deviance for each in expected.path])
    assert (len(found.path), found.coefficients) == (100, pytest.approx(expected.coefficients))


@pytest.mark.parametrize(
    "options",
    [
        {"loss": "poisson", "errors": "robust"},
        {"loss": "negbin", "l2": 0.01},
        {"loss": "huber", "huber_delta": 1, "l1": 0.002},
        pytest.param({"l1": "cv", "folds": 2}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_a_column_of_many_levels(options, monkeypatch):
    if "l2" in options:  # Several parts, all in memory.
        monkeypatch.delitem(BUDGETS, "HELD_BYTES")
    levels = 210 if "errors" in options else 520
    table = counts(rows=3 * levels).assign(
        g=lambda rows: rows.index % levels, y=lambda rows: rows.y + (rows.index < levels)
    )
    table["y"] *= 1 + 3 * (table.g < 5)
    expected, found = both(monkeypatch, table, formula="y ~ a + factor(g) + offset(w)", **options)
    assert found.status == "converged"
    assert distance(vector(found), vector(expected)) < 1e-7
    assert found.standard_errors == pytest.approx(expected.standard_errors, rel=1e-6)
    assert [found.deviance, found.null_deviance] == pytest.approx([expected.deviance, expected.null_deviance])


def follow_up(seed, rows=900):
    draw = np.random.default_rng(seed)
    table = pd.DataFrame(
        {"a": draw.normal(size=rows), "b": draw.integers(0, 2, rows), "w": 0.5 + draw.random(rows)}
    )
    table["entry"] = (draw.exponential(40, rows) * (draw.random(rows) < 0.7)).round()
    length = draw.exponential(60 * np.exp(-table.a - table.b / 2))
    table["time"] = (table.entry + length.clip(max=90) + 1).round(seed % 3)
    table["stratum"] = draw.choice(3 + 10 * (seed % 5 == 4), rows)
    return table.assign(event=1 * ((length < 90) & (draw.random(rows) < 0.8)), ward=np.arange(rows) // 5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_hazards_over_many_windows(seed, monkeypatch):
    monkeypatch.setattr("p2padmm.models.partial_likelihood._FEW_BLOCKS", 1)
    times = "entry, time, event" if seed % 2 else "time, event"
    options = {"formula": f"Surv({times}) ~ a + b{' + strata(stratum)' * (seed // 2 % 2)}", "loss": "cox"}
    options |= [{"errors": "robust"}, {"cluster": "ward"}, {"errors": "robust", "common_baseline": True}][
        seed % 3
    ]
    expected, found = both(monkeypatch, follow_up(seed), weights="w", method="newton", **options)
    assert found.status == "converged"
    assert found.coefficients == pytest.approx(expected.coefficients, rel=1e-10)
    assert found.standard_errors == pytest.approx(expected.standard_errors, rel=1e-9)
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, rel=1e-12)


def test_hazards_over_many_windows_are_those_of_statsmodels(monkeypatch):
    cramp(monkeypatch)
    timelines, lay_out = [], Timeline.of
    monkeypatch.setattr(Timeline, "of", lambda *given: timelines.append(lay_out(*given)) or timelines[-1])
    table = follow_up(1)
    found = p2padmm.simulate(
        table, agents=1, formula="Surv(entry, time, event) ~ a + b + strata(stratum)", loss="cox"
    )
    # statsmodels has a row at risk at its entry, too.
    theirs = PHReg(
        table.time,
        table[["a", "b"]],
        table.event,
        entry=table.entry + 1e-6,
        strata=table.stratum,
        ties="efron",
    ).fit()
    assert (len(timelines[0].windows) > 20, timelines[0].blocks.on_disk) == (True, True)
    assert vector(found) == pytest.approx(theirs.params, rel=1e-7)
    assert [*found.standard_errors.values()] == pytest.approx(theirs.bse, rel=1e-7)


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.slow
def test_hazards_that_run_off_are_found_across_windows(late, monkeypatch):
    table = follow_up(1).assign(b=lambda rows: 1 * ((rows.event == 0) & (rows.index % 2 == 0)))
    formula = f"Surv({'entry, ' * late}time, event) ~ a + b"
    _, found = both(monkeypatch, table, formula=formula, loss="cox")
    assert (found.status, "b can run off" in found.message) == ("no_optimum", True)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_kinked_loss_with_few_rows_held(seed, monkeypatch):
    draw, loss = np.random.default_rng(seed), ["quantile", "hinge"][seed % 2]
    x = draw.normal(size=(400, 2)).round(0 if seed % 3 == 0 else 6)
    y = (x @ draw.normal(size=2) * (seed % 5 > 0) + draw.standard_t(3, 400)).round(0 if seed % 4 < 2 else 6)
    options = {"loss": loss, "l1": 0.02 * (seed // 2 % 2), "l2": 0.01 * (seed % 2), "max_rounds": 2000}
    table = x, 1.0 * (y > 0) if loss == "hinge" else y
    expected = p2padmm.simulate(table, agents=2, **options)
    cramp(monkeypatch)
    for name, value in {"_FEW": 10, "_ROWS": 0, "_ROWS_EACH": 2}.items():
        monkeypatch.setattr(f"p2padmm.models.active_set.{name}", value)
    found = p2padmm.simulate(table, agents=2, **options)
    assert found.status == expected.status == "converged"
    assert (
        abs(found.objective / expected.objective - 1)
        <= max(found.error_estimate, expected.error_estimate) + 1e-12
    )


@pytest.mark.parametrize("seed", range(20))
def test_a_series_has_the_median_of_numpy(seed):
    draw = np.random.default_rng(seed)
    values = (draw.standard_cauchy(draw.integers(1, 60)) * 10.0 ** draw.integers(-3, 4)).round(seed % 4)
    assert Series.kept(np.array_split(values, 4)).median() == np.median(values)


def test_buckets_give_each_row_back_once(monkeypatch):
    cramp(monkeypatch)
    draw, buckets = np.random.default_rng(0), Buckets()
    keys, rows = draw.integers(0, 9, 2_000) * 2, draw.normal(size=(2_000, 3))
    for part in np.array_split(np.arange(2_000), 23):
        buckets.add(keys[part], rows[part])
    for key in range(20):
        pieces = [*regrouped(buckets.rows_in(key), 50)]
        assert np.concatenate([rows[:0], *pieces]).tolist() == rows[keys == key].tolist()
        assert {len(piece) for piece in pieces[:-1]} <= {50}
