"""Every kind of model and inference under masks: the unmasked answer, and nothing that tells the sites apart."""

import numpy as np
import pandas as pd
import pytest

import p2padmm
from p2padmm.session.masks.words import WordLayout
from tests.session.masks.curious import patients, record

LOGISTIC = {"target": "ill", "loss": "logistic", "features": "age,dose,ward", "categorical": "ward"}
COX = {"loss": "cox", "target": "ill", "time": "days", "features": "age,dose"}
# What these open is a function of the pooled rows.
POOLED = {
    "squared": LOGISTIC | {"loss": "squared"},
    "logistic": LOGISTIC,
    "lasso": LOGISTIC | {"l1": 0.01},
    "poisson": LOGISTIC | {"loss": "poisson", "errors": "scaled"},
    "negbin": LOGISTIC | {"loss": "negbin", "target": "days"},
    "multinomial": {"loss": "multinomial", "target": "ward", "features": "age,dose"},
    "robust errors and tests": LOGISTIC | {"errors": "robust", "test_terms": True},
    "formula": {"formula": "days ~ rcs(age, 3) + poly(dose, 2) + ill:factor(ward)", "subset": "age > 45"},
    "common baseline": COX | {"common_baseline": True},
}
# These depend on which rows share a site.
BY_SITE = {"cox": COX | {"strata": "ward"}, "clusters": LOGISTIC | {"cluster": "days"}}


def four_sites():
    random = np.random.default_rng(0)
    frames = (patients(k, 70 + 9 * k, ["north", "south"] + ["isolation"] * (k == 3)) for k in range(4))
    return {
        name: frame.assign(days=1.0 + random.negative_binomial(2, 0.2, len(frame)))
        for name, frame in zip("abcd", frames, strict=True)
    }


@pytest.mark.parametrize("name", POOLED | BY_SITE)
def test_it_gives_the_unmasked_answer(name):
    options = (POOLED | BY_SITE)[name]
    masked, plain = (p2padmm.simulate(four_sites(), **options, masked=each) for each in (True, False))
    assert masked.status == plain.status == "converged"
    assert masked.coefficients == pytest.approx(plain.coefficients, rel=1e-10)
    # These are taken at the last check, which is within the tolerance of the optimum.
    assert masked.standard_errors == pytest.approx(plain.standard_errors, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", POOLED)
def test_moving_rows_between_two_sites_changes_only_rounding(monkeypatch, name):
    def seen_by_root(sites):
        opened, totals = [], WordLayout.totals
        with monkeypatch.context() as patch:
            patch.setattr(WordLayout, "totals", lambda *given: opened.append(totals(*given)) or opened[-1])
            seen = record(patch, sites, topology="star", masked=True, **POOLED[name])
        return seen, [(name, getattr(part, "high", part)) for each in opened for name, part in each.items()]

    sites = four_sites()
    both = pd.concat([sites["c"], sites["d"]]).sample(frac=1, random_state=0)
    before, totals = seen_by_root(sites)
    after, moved = seen_by_root(sites | {"c": both[:170], "d": both[170:]})
    assert [name for name, _ in totals] == [name for name, _ in moved]
    # `gained` and `lost` are taken along the last step, whose direction is short of digits near the optimum.
    for (part, total), (_, other) in zip(totals, moved, strict=True):
        digits = 1e-6 if part in ("gained", "lost", "events") else 1e-11
        np.testing.assert_allclose(other, total, rtol=digits, atol=10 * digits, err_msg=part)
    assert before.sizes() == after.sizes()
    one, other = before.public[0], after.public[0]
    assert (one.warnings, one.sites, one.model.levels) == (other.warnings, other.sites, other.model.levels)


def test_a_description_is_the_unmasked_one_wherever_the_rows_lie(monkeypatch):
    sites, options = four_sites(), {"describe": "age,ward", "categorical": "ward", "by": "ill"}
    both = pd.concat([sites["c"], sites["d"]])
    before, after = (
        record(monkeypatch, each, masked=True, **options)
        for each in (sites, sites | {"c": both[:20], "d": both[20:]})
    )
    plain, masked = p2padmm.simulate(sites, **options).description, before.results[0].description
    assert masked["ward"] == plain["ward"] and masked["age"]["quartiles"] == plain["age"]["quartiles"]
    assert masked["age"]["sd"] == pytest.approx(plain["age"]["sd"], rel=1e-14)
    assert before.sizes() == after.sizes() and not any(before.observed)


def test_cox_needs_three_sites_with_events():
    sites = four_sites()
    sites["a"]["ill"] = sites["b"]["ill"] = 0.0
    assert "three sites" in p2padmm.simulate(sites, **COX, masked=True).message
    assert p2padmm.simulate(sites, **COX, common_baseline=True, masked=True).status == "converged"


def test_bare_codes_take_their_labels_before_any_sum_opens(monkeypatch, tmp_path):
    """Else the first totals would have a row for each code, which the sites without labels alone fill."""
    pyreadstat, sites = pytest.importorskip("pyreadstat"), four_sites()
    codes = {"north": 1.0, "south": 2.0, "isolation": 3.0}
    files = {name: tmp_path / f"{name}.sav" for name in sites}
    for name, frame in sites.items():
        labels = {"ward": {code: ward for ward, code in codes.items()}} if name != "a" else None
        pyreadstat.write_sav(
            frame.assign(ward=frame.ward.map(codes)), files[name], variable_value_labels=labels
        )
    opened, totals = [], WordLayout.totals
    monkeypatch.setattr(WordLayout, "totals", lambda *given: opened.append(totals(*given)) or opened[-1])
    masked = p2padmm.simulate(files, **LOGISTIC, masked=True)
    assert sum("products" in each for each in opened) == 1
    assert masked.coefficients == pytest.approx(p2padmm.simulate(sites, **LOGISTIC).coefficients, rel=1e-10)


@pytest.mark.parametrize(
    "options", [{"loss": "quantile", "target": "days", "l1": 0.05}, {"loss": "hinge", "l2": 0.01}]
)
def test_a_loss_with_a_kink_runs_by_admm_on_totals(monkeypatch, options):
    seen = record(monkeypatch, four_sites(), masked=True, **LOGISTIC | options)
    result, plain = seen.results[0], p2padmm.simulate(four_sites(), **LOGISTIC | options)
    assert (result.status, result.method) == ("converged", "admm")
    assert result.objective == pytest.approx(plain.objective, rel=2e-8)
    assert {frame.kind for *_, frame in seen.frames} <= {"up", "down", "all"}
    assert all(each == seen.observed[0] for each in seen.observed)


def distances(points):
    """Each site's distance from its own point, by its prox alone."""

    def site(point):
        def prox(v, rho):
            gap = np.linalg.norm(v - point)
            return point + (v - point) * max(0.0, 1 - 1 / (rho * gap)) if gap else point

        return p2padmm.Objective(2, prox=prox)

    return [site(point) for point in points]


@pytest.mark.parametrize("topology", ["line", "complete"])
def test_admm_on_totals_shows_no_site_s_iterate(monkeypatch, topology):
    points = np.array([[0.0, 0.0], [4.0, 0.0], [5.0, 3.0], [0.0, 2.0]])
    seen = record(monkeypatch, distances(points), topology=topology, masked=True)
    result = seen.results[0]
    assert (result.status, result.method) == ("converged", "admm")
    # The median of a convex quadrilateral is where its diagonals cross.
    assert list(result.coefficients.values()) == pytest.approx([20 / 11, 12 / 11], rel=1e-7)
    assert {frame.kind for *_, frame in seen.frames} <= {"up", "down", "all"}
    assert len(seen.observed[0]) == result.rounds and all(each == seen.observed[0] for each in seen.observed)
