"""Each limit, just within and just beyond, in a process whose memory and processor time are capped."""

import os
import subprocess
import sys

import pytest

pytest.importorskip("resource")

SCRIPT = """
import resource
resource.setrlimit(resource.RLIMIT_DATA, ({megabytes} << 20,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
import numpy as np, p2padmm
from scipy import sparse

def matrix(columns, rows=20_000):
    rng = np.random.default_rng(0)
    at = np.arange(30 * rows) // 30, rng.integers(columns, size=30 * rows)
    x = sparse.csr_array((rng.random(30 * rows), at), (rows, columns))
    return x, rng.normal(size=rows)

def levels(count, names="g"):
    return dict.fromkeys(names, np.arange(2 * count) % count) | dict(y=np.sin(np.arange(2 * count)))

for data, options in [{cases}]:
    print(p2padmm.simulate(data, agents=1, **options).message)
"""


def messages(cases, megabytes):
    script = SCRIPT.format(cases=", ".join(cases), megabytes=megabytes)
    one_thread = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True, env=one_thread
    )
    return done.stdout.splitlines()


@pytest.mark.slow
def test_what_is_beyond_a_limit_is_refused_before_the_memory_is_spent():
    by_levels = 'target="y", categorical='
    cases = {
        "(matrix(200_000), {})": "the limit is 2,000 columns with no penalty",
        '(matrix(200_000), dict(l1=1, method="admm"))': "the limit is 2,000 columns under --method admm",
        '(matrix(2_001), dict(l1=1, loss="quantile"))': "the limit is 2,000 columns under --loss quantile",
        "(matrix(1_000_001), dict(l1=1))": "the limit is 1,000,000 columns",
        "(matrix(10**12), dict(l1=1))": "the limit is 1,000,000 columns",
        '(matrix(200_000), dict(l1=1, formula="y ~ .^2"))': "too many to cross",
        f'(levels(20_001), dict({by_levels}"g"))': "more than 20,000 levels",
        f'(levels(20_000), dict({by_levels}"g", method="admm"))': "2,000 columns under --method admm",
        f'(levels(17_000, "abcdef"), dict({by_levels}"a,b,c,d,e,f"))': "100,000 columns with no penalty",
        '(levels(1_500, "ab"), dict(formula="y ~ factor(a):factor(b)", l2=1))': "the limit is 1,000,000 columns",
    }
    for message, words in zip(messages(cases, 500), cases.values(), strict=True):
        assert words in message


@pytest.mark.slow
def test_what_is_at_a_limit_is_fitted():
    cases = ["(matrix(1_000_000), dict(l1=2.5e-4))", '(levels(20_000), dict(target="y", categorical="g"))']
    assert [message[:37] for message in messages(cases, 900)] == ["Every agent holds the pooled optimum,"] * 2
