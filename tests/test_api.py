"""The Python functions' names, and what they make of their arguments."""

import numpy as np
import pandas as pd
import pytest

import p2padmm
from tests.references import least_squares, vector

ROWS, TARGET = np.random.default_rng(0).normal(size=(40, 2)), np.arange(40.0)


def test_a_target_may_be_a_column():
    np.testing.assert_allclose(vector(p2padmm.simulate((ROWS, TARGET[:, None]))), least_squares(ROWS, TARGET))


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        ([], {}, "The data given are empty"),
        (None, {"agents": 2.5}, "must be a whole number"),
        (None, {"objective": len}, "module:factory"),
        (None, {"reference": ["a"]}, "reference must be"),
        (None, {"out": 3}, "out must be a path"),
        (None, {"min_rows": "few"}, "min_rows must be a whole number"),
        ((pd.DataFrame(ROWS), pd.Series(TARGET)[::-1]), {}, "different indexes"),
    ],
)
def test_a_bad_argument_is_a_result_and_no_exception(data, options, words):
    result = p2padmm.simulate(data, **options)
    assert (result.status, words in result.message) == ("bad_input", True), result.message
