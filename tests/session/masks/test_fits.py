"""Masked fits give the unmasked answers, and refuse what masks cannot hide."""

import numpy as np
import pandas as pd
import pytest

import p2padmm
from p2padmm.base.notices import HIDDEN_WARNINGS
from tests.agents import timeless
from tests.models.test_regression import hospitals, nist
from tests.references import HEART, vector


def rows_for(loss, seed, size=5, count=240):
    random = np.random.default_rng(seed)
    plain = random.normal(size=(count, size))
    eta = plain @ random.normal(size=size) / size
    target = {
        "logistic": (random.random(count) < 1 / (1 + np.exp(-eta))) * 1.0,
        "poisson": random.poisson(np.exp(eta)) * 1.0,
        "gamma": random.gamma(3, np.exp(eta)),
    }.get(loss, eta + random.standard_t(3, count))
    return (plain + 10.0 ** random.integers(0, 7, size)) * 10.0 ** np.linspace(-15, 15, size), target


@pytest.mark.parametrize("size", [5, 40])
@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson", "gamma", "huber"])
def test_columns_of_any_scale_and_far_from_zero(loss, size):
    data, options = rows_for(loss, size, size, 600), {"loss": loss, "agents": 5, "topology": "line"}
    options |= {"huber_delta": 1.0} if loss == "huber" else {}
    masked = p2padmm.simulate(data, masked=True, **options)
    plain = p2padmm.simulate(data, method="newton", **options)
    assert (masked.status, masked.method, masked.masked, plain.masked) == ("converged", "newton", True, False)
    assert masked.coefficients == pytest.approx(plain.coefficients, rel=1e-10, abs=0)
    assert masked.standard_errors == pytest.approx(plain.standard_errors, rel=1e-10, abs=0)
    assert masked.rows == 600 and {(site.rows, site.rows_dropped) for site in masked.sites} == {(None, None)}


@pytest.mark.parametrize("name", ["Norris", "NoInt1", "Longley", "Wampler1"])
def test_nist_keeps_its_digits(name):
    rows, target, certified, _ = nist(name)

    def digits(**options):
        result = p2padmm.simulate((rows, target), agents=3, no_intercept=name == "NoInt1", **options)
        return min(15.0, -np.log10(np.abs(vector(result) / certified - 1).max() + 1e-300))

    assert digits(masked=True) >= digits() - 1


def test_the_hospitals_in_processes_give_the_simulator_s_bits():
    first, second = (p2padmm.simulate(hospitals(), masked=True, **HEART) for _ in range(2))
    assert timeless(first) == timeless(second) == timeless(p2padmm.run(hospitals(), masked=True, **HEART))
    assert first.coefficients == pytest.approx(p2padmm.simulate(hospitals(), **HEART).coefficients, rel=1e-10)
    assert (first.rows, round(first.deviance, 7)) == (827, 691.2401348)


def frames(count=3, rows=40):
    random = np.random.default_rng(0)
    return {name: pd.DataFrame(random.normal(size=(rows, 2)), columns=["x", "y"]) for name in "abcde"[:count]}


@pytest.mark.parametrize(
    ("count", "options", "named"),
    [
        (2, {}, "three sites"),
        (3, {"site_intercepts": True}, "--site-intercepts"),
        (3, {"method": "dgd"}, "--method dgd"),
        (3, {"method": "admm"}, "--method admm"),
        (3, {"penalty": 2.0}, "--penalty"),
        (3, {"on_loss": "continue"}, "--on-loss continue"),
    ],
)
def test_what_masks_cannot_hide_is_refused_by_name(count, options, named):
    fit = p2padmm.run if "on_loss" in options else p2padmm.simulate
    result = fit(frames(count), target="y", masked=True, **options)
    assert (result.status, result.exchanges) == ("bad_input", 0)
    assert named in result.message and "--masked" in result.message


@pytest.mark.parametrize("emptied", ["x", "w"])
def test_sites_without_rows_that_count_do_not_make_three(emptied):
    sites = {name: frame.assign(w=1.0) for name, frame in frames(4).items()}
    sites["a"][emptied] = np.nan if emptied == "x" else 0.0
    assert p2padmm.simulate(sites, target="y", weights="w", masked=True).status == "converged"
    sites["c"] = sites["a"].copy()
    result = p2padmm.simulate(sites, target="y", weights="w", masked=True)
    assert (result.status, result.rows) == ("bad_input", 0) and "three sites with rows" in result.message


@pytest.mark.parametrize("fit", [p2padmm.simulate, p2padmm.run])
def test_whoever_holds_all_files_reads_each_site_s_own_words(tmp_path, fit):
    sites = frames()
    sites["b"].loc[:30, "x"] = np.nan
    for name, frame in sites.items():
        frame.to_csv(tmp_path / f"{name}.csv", index=False)
    files = sorted(tmp_path.iterdir())
    plain, masked = p2padmm.simulate(files, target="y"), fit(files, target="y", masked=True)
    assert plain.warnings and masked.warnings == plain.warnings and HIDDEN_WARNINGS not in masked.warnings
    with open(files[2], "a") as file:
        file.write("1,soon\n")
    plain, masked = p2padmm.simulate(files, target="y"), fit(files, target="y", masked=True)
    assert (masked.status, masked.message) == ("bad_input", plain.message) and "soon" in masked.message
