from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from p2padmm.base.errors import BadInput
from p2padmm.job.read import settings_from
from p2padmm.settings import ModelOptions, NetworkOptions, SolverOptions


def test_python_values_become_plain_settings():
    values = {
        "target": np.str_("y"),
        "features": pd.Index(["a", "b"]),
        "positive": np.array([1, 2]),
        "l1": np.float32(0.5),
        "no_intercept": np.True_,
        "baseline": {"cp": np.int64(4)},
        "weights": None,
    }
    model = settings_from(ModelOptions, values, "run()")
    assert model == ModelOptions(
        target="y", features=("a", "b"), positive=("1", "2"), l1=0.5, no_intercept=True, baseline={"cp": "4"}
    )
    assert (type(model.target), type(model.l1)) == (str, float)
    assert settings_from(NetworkOptions, {"topology": Path("g.gml")}, "run()").topology == "g.gml"


def test_a_set_has_the_same_order_in_every_process():
    assert settings_from(ModelOptions, {"features": set("dcbae")}, "run()").features == tuple("abcde")


def test_a_message_begins_with_the_caller():
    with pytest.raises(BadInput, match=r"^run\(\): max_rounds is 0"):
        settings_from(SolverOptions, {"max_rounds": 0}, "run()")


def test_an_array_where_a_column_name_belongs_is_refused():
    with pytest.raises(BadInput, match="one piece of text"):
        settings_from(ModelOptions, {"weights": np.ones(1000)}, "run()")
