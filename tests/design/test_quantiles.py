"""Pooled quantiles: their bounds hold, and the search never isolates a row."""

import numpy as np
import pytest

from p2padmm.design.quantiles import FEWEST_ROWS, Samples, pooled_quantiles, pooled_spreads

PROBABILITIES = (0.025, 0.25, 0.5, 0.75, 0.975)
SAMPLES = {
    "normal": lambda random, n: random.normal(size=n),
    "skewed": lambda random, n: random.lognormal(0, 3, n),
    "ages": lambda random, n: random.integers(30, 80, n).astype(float),
    "mostly zero": lambda random, n: random.exponential(size=n).round(1) * (random.random(n) < 0.4),
    "far from zero": lambda random, n: 1.7e9 + random.normal(size=n),
    "one outlier": lambda random, n: np.append(random.normal(size=n - 1), 1e7),
    "tiny": lambda random, n: -1e-30 * random.random(n),
    "constant": lambda _, n: np.full(n, 0.1),
    "constant and whole": lambda _, n: np.full(n, 7.0),
    "huge and whole": lambda random, n: 1e17 * random.random(n),
}


class Alone:
    """A session of one site."""

    def total(self, sums):
        yield from ()
        return sums


def finished(steps):
    with pytest.raises(StopIteration) as end:
        next(steps)
    return end.value.value


def quantiles(x):
    spreads = finished(pooled_spreads(Alone(), Samples.of(np.array_split(x, 3))))
    return finished(pooled_quantiles(Alone(), Samples.of(np.array_split(x, 3)), spreads, PROBABILITIES))[0]


@pytest.mark.parametrize("kind", SAMPLES)
@pytest.mark.parametrize("rows", [10, 37, 400, 5001])
def test_the_exact_quantile_is_within_the_bounds_and_a_few_rows(kind, rows):
    for seed in range(5):
        x = SAMPLES[kind](np.random.default_rng(seed), rows)
        for (value, low, high), exact in zip(quantiles(x), np.quantile(x, PROBABILITIES), strict=True):
            assert low <= exact <= high and low <= value <= high
            assert np.sum((x > min(value, exact)) & (x < max(value, exact))) <= FEWEST_ROWS


def test_values_that_many_rows_share_come_out_exactly():
    for kind in ("ages", "mostly zero"):
        x = SAMPLES[kind](np.random.default_rng(0), 5001)
        assert [each.value for each in quantiles(x)] == np.quantile(x, PROBABILITIES).tolist()


def test_no_interval_of_a_few_rows_is_ever_halved(monkeypatch):
    from p2padmm.design.quantiles import _Search

    x, halved, narrow = np.random.default_rng(0).normal(size=60), [], _Search.narrow

    def watched(search, count):
        halved.append(np.sum((x > search.low) & (x <= search.high)))
        narrow(search, count)

    monkeypatch.setattr(_Search, "narrow", watched)
    assert not np.isin([each.value for each in quantiles(x)], x).any()
    assert min(halved) > FEWEST_ROWS
