"""Findings in their envelope: as keys and attributes, on the wire, in files, and as tables."""

import copy
import csv
import math
import pickle
import re
from collections import Counter
from xml.etree import ElementTree

import msgspec
import pytest

from p2padmm import BadInput, Result
from p2padmm.base.errors import PeerFault
from p2padmm.network.state import read_state
from p2padmm.report.save import save
from p2padmm.results import result as results
from p2padmm.results.drawing import drawn
from p2padmm.results.estimates import Estimates
from p2padmm.results.exhibits import Axis, DataSeries, Forest, ForestRow, Plot
from p2padmm.results.result import add_inference, from_keys, is_sound
from p2padmm.session import wire
from tests.results.survival import MadeUpCurves, curves, declare
from tests.support import ROOT


@pytest.fixture(autouse=True)
def declared(monkeypatch):
    declare(monkeypatch)


def test_each_key_has_one_home_and_is_empty_elsewhere():
    keys = [key for kind in results.kinds() for key in kind.__struct_fields__]
    assert [key for key, homes in Counter([*keys, *Result.__struct_fields__]).items() if homes > 1] == []
    assert len({kind.__name__ for kind in results.kinds()}) == len([*results.kinds()])
    failed = Result(status="bad_input", message="")
    assert not any(getattr(failed, key) for key in keys)
    assert failed.to_dict().keys() == curves().to_dict().keys() <= set(dir(Result))
    assert (failed.to_dict()["alive"], curves().to_dict()["coefficients"]) == ({}, {})
    assert not hasattr(failed, "coefficient")


def test_a_key_can_be_given_and_set():
    result = Result(status="converged", message="", coefficients={"x": 1.0})
    result.deviance = 0.0
    assert (result.part(Estimates).coefficients, result.to_dict()["deviance"]) == ({"x": 1.0}, 0)
    assert from_keys(result.to_dict()) == result
    with pytest.raises(TypeError, match="coefficient"):
        Result(status="ok", message="", coefficient={})


@pytest.mark.parametrize(
    "passed",
    [
        copy.deepcopy,
        lambda result: pickle.loads(pickle.dumps(result)),
        lambda result: wire.typed(wire.plain(result), Result),
        lambda result: msgspec.json.decode(msgspec.json.encode(result), type=Result),
    ],
)
def test_findings_survive_a_journey(passed):
    result = curves()
    result.part(Estimates).packed_covariance = b"\xff" * 8
    assert passed(result) == result


@pytest.mark.parametrize(
    "findings", [[3], [{}], [{"type": "Result"}], [{"type": "MadeUpCurves", "alive": 1}]]
)
def test_malformed_findings_are_a_peers_fault(findings):
    with pytest.raises(PeerFault, match="malformed"):
        wire.typed({"status": "ok", "message": "", "findings": findings}, Result)


@pytest.mark.parametrize(
    "findings",
    [
        [],
        [MadeUpCurves()],
        [MadeUpCurves({"a": [1.0]})],
        curves().findings * 2,
        [Estimates({"x": math.nan})],
        [Estimates({"x": 1.0}, {"z": 1.0})],
        [Estimates({"x": 1.0}, intervals={"z": (0, 1)})],
    ],
)
def test_findings_say_whether_they_hang_together(findings):
    assert is_sound(curves())
    assert not is_sound(Result(status="ok", message="", findings=findings))


def test_completing_a_result_leaves_the_copy_that_is_passed_on():
    result = Result(status="converged", message="", coefficients={"x": 1.0}, packed_covariance=bytes(8))
    passed_on = msgspec.structs.replace(result)
    add_inference(result)
    assert (result.covariance, passed_on.covariance) == ({"x": {"x": 0.0}}, {})


def test_one_table_serves_the_terminal_the_notebook_and_data_frames():
    result = curves()
    assert str(result).splitlines() == [
        "day    =<b>a</b>     b",
        "0           1.00  1.00",
        "1,000       0.67  0.50",
        "2,000       0.25  0.00",
        "By arm.",
        "",
        "180 rows at 3 agents, 7 deaths",
        "ok: Done.",
    ]
    assert "<th>=&lt;b&gt;a&lt;/b&gt;</th>" in result._repr_html_()
    assert result.to_frame().loc[1000, "=<b>a</b>"] == result.to_frame("alive").iloc[1, 0] == 2 / 3
    with pytest.raises(BadInput, match="It has alive"):
        result.to_frame("dead")
    assert Result(status="bad_input", message="").to_frame().empty


def test_a_table_is_saved_with_every_digit_and_goes_with_its_result(tmp_path):
    (tmp_path / "description.csv").write_text("the user's own")
    save(tmp_path, curves())
    header, _, row, _ = csv.reader((tmp_path / "alive.csv").read_text("utf-8-sig").splitlines())
    assert (header, [*map(float, row)]) == (["day", "'=<b>a</b>", "b"], [1000, 2 / 3, 0.5])
    assert "=<b>a</b>" in ElementTree.parse(tmp_path / "curves.svg").getroot().itertext()
    save(tmp_path, Result(status="converged", message="", coefficients={"x": 1.0}))
    assert [path.name for path in tmp_path.glob("*.[cs][sv][vg]")] == ["description.csv"]


@pytest.mark.parametrize("version", [2, 3])
def test_a_stored_state_has_its_findings(version):
    state = read_state((ROOT / "tests" / "network" / "samples" / f"state-{version}.json").read_bytes())
    assert state.result.findings == state.end.result.findings == [Estimates({"x": 1.5})]
    assert (state.result.warnings, state.end.result.warnings, len(state.nonce)) == (["its own"], [], 16)


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize(
    "values",
    [[], [0.0], [3.0, 3.0], [1.0, 1 + 1e-15], [-1e308, 1e308], [1e-320, 1e299], [math.nan, math.inf, 2.0]],
)
def test_any_values_can_be_drawn(values, log):
    series = DataSeries(values, values, "a", low=values, high=values)
    rows = [ForestRow("a", value, min(values), max(values), "") for value in values]
    for figure in (Plot("", "", Axis("", log), Axis("", log), [series]), Forest("", "", "", log, "", rows)):
        text = drawn(figure, 300).text
        assert int(ElementTree.fromstring(text).get("width")) <= 300
        assert not re.search(r"\b(nan|inf)\b", text)
