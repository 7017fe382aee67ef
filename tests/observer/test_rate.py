"""ρ̄_k is one figure, in the result, the trace and the page, and it is the true one however a run ends."""

import json
import re

import numpy as np
import pytest
from scipy.optimize import lsq_linear

import p2padmm
from p2padmm.observer.news import Outline
from p2padmm.observer.watch import Watch
from p2padmm.session.steps import Listener
from p2padmm.settings import Job
from p2padmm.simulator.record import Record
from tests.observer.runs import pulse_all, ring
from tests.support import ROOT

DRAW = np.random.default_rng(0)
X = DRAW.normal(size=(240, 3)) + np.repeat(DRAW.normal(size=(4, 3)), 60, axis=0)
SIGNAL = X @ [0.5, -0.3, 0.2] + 0.3
TARGETS = {
    "squared": SIGNAL + DRAW.normal(size=240),
    "huber": SIGNAL + DRAW.standard_t(3, size=240),
    "logistic": 1.0 * (SIGNAL + DRAW.logistic(size=240) > 0),
    "gamma": DRAW.gamma(2, np.exp(SIGNAL) / 2),
}
SLOW = {"penalty": 2000, "max_rounds": 60}


def assert_true_rate(sites, optimum, status, close, **options):
    """`close` bounds the last error's ratio to the true one. The rate is the kth root of that."""
    result, measured = (p2padmm.simulate(sites, reference=each, **options) for each in (None, optimum))
    assert result.status == status, result.message
    assert result.trace.estimated == (status != "converged")
    true = max(measured.trace.relative_error[-1], 1e-12)
    assert 1 / close < max(result.trace.relative_error[-1], 1e-12) / true < close
    for each in (result, measured):
        error = each.trace.relative_error[-1]
        assert each.rate**each.rounds == pytest.approx(error, rel=2e-3, abs=1e-13)


@pytest.mark.parametrize("loss", TARGETS)
@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({}, "converged"),
        ({"max_rounds": 2}, "round_limit"),
        (SLOW, "round_limit"),
        ({"method": "dgd", "max_rounds": 40}, "round_limit"),
        ({"method": "newton", "tolerance": 1e-4}, "converged"),
        ({"masked": True, "tolerance": 1e-4}, "converged"),
    ],
    ids=["admm", "cut", "slow", "dgd", "newton", "masked"],
)
def test_a_smooth_fit(loss, options, status):
    sites = [(X[k : k + 60], TARGETS[loss][k : k + 60]) for k in range(0, 240, 60)]
    model = {"loss": loss, "huber_delta": 1.0} if loss == "huber" else {"loss": loss}
    optimum = p2padmm.simulate(sites, **model, method="newton", tolerance=1e-13).coefficients
    if (loss, options.get("method")) == ("gamma", "dgd"):
        diverged = p2padmm.simulate(sites, **model, **options)
        assert ("diverged" in diverged.message, diverged.rate) == (True, None)
        return
    assert_true_rate(sites, optimum, status, 1.1, **model, **options)


def boxed(a, b):
    def prox(v, rho):
        return lsq_linear(
            np.vstack([a, rho**0.5 * np.eye(3)]), np.r_[b, rho**0.5 * v], (-1, 0.4), "bvls", 1e-15
        ).x

    return p2padmm.Objective(3, prox=prox)


@pytest.mark.parametrize(
    ("options", "status"),
    [({"tolerance": 1e-5}, "converged"), ({"penalty": 30}, "converged"), (SLOW, "round_limit")],
    ids=["auto", "scalar", "slow"],
)
def test_a_problem_with_constraints(options, status):
    y = TARGETS["squared"]
    sites = [boxed(X[k : k + 60], y[k : k + 60]) for k in range(0, 240, 60)]
    assert_true_rate(sites, lsq_linear(X, y, (-1, 0.4), "bvls", 1e-15).x, status, 1.3, **options)


@pytest.mark.parametrize("perform", [p2padmm.simulate, pytest.param(p2padmm.run, marks=pytest.mark.slow)])
def test_a_slow_runs_files_agree(perform, tmp_path):
    job = ROOT / "topologies" / "example.toml"
    result = perform(job, penalty=0.5, max_rounds=100, out=tmp_path)
    _, error, rate, _ = (tmp_path / "trace.csv").read_text().splitlines()[-1].split(",")
    page = re.search(r'<script id="run"[^>]*>(.*?)</script>', (tmp_path / "report.html").read_text("utf-8"))
    shown = json.loads(page[1])["state"]["progress"]
    true = p2padmm.simulate(job, penalty=0.5, max_rounds=100, reference=p2padmm.simulate(job).coefficients)
    assert [result.rate, float(rate), shown["rate"]] == pytest.approx([true.trace.rate[-1]] * 3, rel=1e-6)
    assert float(error) == pytest.approx(true.trace.relative_error[-1], rel=1e-6)


def test_a_healthy_run_is_never_called_not_converging(monkeypatch):
    watch, outlooks, checking = Watch(ring(4), Job()), [], [False]

    def add(record, iterates):
        done = len(outlooks) + 1
        for agent, x in enumerate(iterates):
            watch.outline(agent, Outline(coefficients=record.names))
            watch.iterates(agent, done, x[None])
        pulse_all(watch, done / 10, round=done, checking=checking[-1])
        outlooks.append(watch.progress(done / 10).outlook)

    monkeypatch.setattr(Record, "add", add)
    monkeypatch.setattr(Listener, "checking", lambda _, begun: checking.append(begun))
    sites = [boxed(X[k : k + 60], TARGETS["squared"][k : k + 60]) for k in range(0, 240, 60)]
    assert p2padmm.simulate(sites).status == "converged"
    assert {"converging"} <= set(outlooks) <= {None, "converging", "checking"}
