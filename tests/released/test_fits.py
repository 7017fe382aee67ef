"""The answers of each release. Of the first also the iterates, in no more exchanges than it took."""

from functools import cache

import numpy as np
import pytest

from tests.released import cases, record

RELEASED = {name: then for each in record.RELEASES for name, then in record.sample("fits", each).items()}
# Two converged answers may differ by 2e-8, and the statistics magnify that.
TOLERANCE = 1e-6
# These stop on a gap in the objective, which bounds the coefficients only by its square root.
LOOSE = {"quantile": 1e-3, "hinge": 1e-3}
# These are keyed by the user's names, so a new key is another answer.
BY_NAME = {
    "coefficients", "standard_errors", "statistics", "p_values", "intervals", "ratios", "covariance", "prices",
    "local", "term_tests", "description", "counts",
}  # fmt: skip
fit = cache(cases.fit)


def each_fit(having):
    return pytest.mark.parametrize("name", [name for name, then in RELEASED.items() if having in then])


def assert_same(then, now, tolerance, path=("result",)):
    """Numbers are close, all else is equal, and a record may have gained keys."""
    if isinstance(then, dict) and then:
        if path[-1] in BY_NAME:
            assert list(now) == list(then), path
        for key, value in then.items():
            assert key in now, path
            assert_same(value, now[key], tolerance, (*path, key))
    elif isinstance(then, list) and then:
        assert len(now) == len(then), path
        for index, pair in enumerate(zip(then, now, strict=True)):
            assert_same(*pair, tolerance, (*path, index))
    elif isinstance(then, float):
        assert now == pytest.approx(then, rel=tolerance, abs=tolerance), path
    else:
        assert now == then, path


@each_fit("result")
def test_answers(name):
    if name == "cvxpy":
        pytest.importorskip("cvxpy")
    then, now = RELEASED[name]["result"], fit(name).to_dict()
    assert set(then) <= set(now)
    pinned = {key: value for key, value in then.items() if key not in record.FREE}
    if "penalty" not in cases.FITS[name]:
        del pinned["penalty"]  # The automatic one is a means, as the rounds are.
    if name == "cvxpy":
        pinned["error_checked"] = True  # 8598304 had only an estimate of the error here.
    if name.startswith("synthetic"):
        del pinned["model"]  # It has no columns. Its `features` were [] in 3f44d2d, and are now null.
    assert_same(pinned, now, LOOSE.get(name, TOLERANCE))


@each_fit("tables")
def test_tables_and_exit_codes(name):
    if name == "cvxpy":
        pytest.importorskip("cvxpy")
    then, now = RELEASED[name], fit(name)
    assert (now.exit_code, record.tables(now)) == (then["exit_code"], then["tables"])
    if "frame" in then:
        pytest.importorskip("pandas")
        assert set(then["frame"]) <= set(now.to_frame().columns)


@each_fit("relative_error")
def test_iterates(name):
    then, now = RELEASED[name], fit(name)
    # Those releases measured a run that fell short against its own last point.
    traced = cases.fit(name, reference=then["result"]["coefficients"]) if now.trace.estimated else now
    np.testing.assert_allclose(traced.trace.relative_error[:40], then["relative_error"], rtol=0, atol=1e-9)
    # The same iterates give the same answer to rounding, and not only to the tolerance.
    keys = ("coefficients", "standard_errors", "statistics", "deviance", "penalty", "rate_bound")
    assert_same({key: then["result"][key] for key in keys}, now.to_dict(), 1e-9)


@each_fit("relative_error")
def test_cost(name):
    then, now = RELEASED[name]["result"], fit(name)
    assert now.rounds <= then["rounds"]
    assert now.exchanges <= then["exchanges"]
