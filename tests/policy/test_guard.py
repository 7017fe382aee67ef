"""What a site refuses to reveal, or warns of."""

import numpy as np
import pytest

import p2padmm
from p2padmm.base.errors import BadInput
from p2padmm.data.source import Source, in_memory
from p2padmm.policy.guard import Guard
from p2padmm.settings import ModelOptions
from p2padmm.table import ModelColumns, Table

ROWS = np.arange(60.0)


def warnings_for(table, **model):
    model, said = ModelOptions(target="y", **model), []
    source = Source(in_memory(table | {"y": ROWS}, model.specification()))
    Table("here", source, Guard(0, said.append)).preview(ModelColumns(model))
    return said


def test_ids_are_refused_even_with_two_visits_each():
    with pytest.raises(BadInput, match="'who' are unique"):
        warnings_for({"who": ROWS // 2}, categorical=("who",))
    assert warnings_for({"who": ROWS // 10}, categorical=("who",)) == []


def test_a_rare_level_is_warned_of():
    [warning] = warnings_for({"ward": np.minimum(ROWS, 1)}, categorical=("ward",))
    assert "ward has only one or two rows" in warning


def test_weights_that_single_a_row_out_count_as_one_row():
    table = {"x": ROWS**2, "w": np.where(ROWS == 7, 1e9, 1.0)}
    assert "only 1 complete row" in warnings_for(table, weights="w")[0]
    result = p2padmm.simulate(table | {"y": ROWS}, target="y", weights="w", agents=1, min_rows=5)
    assert (result.status, "--min-rows asks for 5" in result.message) == ("bad_input", True)


def test_others_are_told_a_file_s_name_but_not_its_folder_or_cells(tmp_path):
    path = tmp_path / "ward.csv"
    path.write_text("x,y\n1,2\n2,3\nsecret,4\n3,1\n")
    with pytest.raises(BadInput) as refusal:
        Table("here", Source(path)).preview(ModelColumns(ModelOptions(target="y")))
    assert all(words in refusal.value.message for words in (str(path), "secret"))
    assert "ward.csv" in refusal.value.public
    assert not any(words in refusal.value.public for words in (str(tmp_path), "secret"))
