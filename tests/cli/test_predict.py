"""`p2padmm predict`, and the function behind it."""

import io
import json
import math

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

from p2padmm.base.errors import BadInput
from p2padmm.cli.main import main
from p2padmm.models.predict import predict
from p2padmm.results.model import Fit, Term
from p2padmm.results.result import Result
from p2padmm.settings import ModelOptions
from tests.support import cli

INTERCEPT, AGE, WARD = Term("intercept"), Term("age", "age"), Term("ward=4", "ward", "4")
NEW = "Ward,AGE\n4.0,10\nb,?\nB,20\n"


def fitted(terms=((INTERCEPT, -1.0), (AGE, 0.25), (WARD, 2.0)), status="converged", **settings):
    levels = {"ward": ("4", "b")} if any(term.level for term, _ in terms) else {}
    model = Fit(ModelOptions(target="y", **settings), tuple(term for term, _ in terms), levels)
    return Result(status=status, message="", coefficients={t.name: value for t, value in terms}, model=model)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs the command on a result and a text, and gives its exit code, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(result, text, *words):
        plain = result.to_dict() if isinstance(result, Result) else result
        (tmp_path / "result.json").write_text(json.dumps(plain), encoding="utf-16")
        (tmp_path / "new.csv").write_text(text)
        return main(["predict", "result.json", "new.csv", *words]), *capsys.readouterr()

    return run


def test_each_row_gets_a_line_in_order(command):
    code, out, err = command(fitted(), NEW + ",\nb,0\n")
    assert (code, out) == (0, "row,prediction\n1,3.5\n2,\n3,4.0\n4,\n5,-1.0\n")
    assert "No prediction for 2 of 5 rows" in err


def test_json_and_a_file(command, tmp_path):
    code, out, _ = command(fitted(), NEW.replace(",", ":"), "--json", "--out", "to/p.csv", "--separator", ":")
    printed = json.loads(out)
    assert (code, printed["predictions"], printed["rows_missing"]) == (0, [3.5, None, 4.0], 1)
    assert (tmp_path / "to/p.csv").read_text() == "row,prediction\n1,3.5\n2,\n3,4.0\n"


@pytest.mark.parametrize(
    ("text", "words", "warned"),
    [
        ("10,1,4\n", (), False),
        ("10,4\n", (), True),
        ("ward,age\n4,10\n", (), False),
        ("4,10\n", ("--columns", "ward,age"), False),
    ],
)
def test_a_file_with_no_header_takes_the_fit_s_columns(command, text, words, warned):
    _, out, err = command(fitted(columns=("age", "y", "ward")), text, *words)
    assert out == "row,prediction\n1,3.5\n" and ("one column fewer" in err) == warned


def test_a_fit_that_did_not_converge_is_warned_of(command):
    code, _, err = command(fitted(status="round_limit"), NEW)
    assert code == 0 and "`round_limit`" in err


BY_SITE = fitted(((Term("north", site="north"), 1.0), (Term("south", site="south"), 5.0), (AGE, 1.0)))


@pytest.mark.parametrize(
    ("result", "text", "words", "message"),
    [
        (fitted(), NEW + "c,1\n", (), "line 5, column 'Ward': 'c' is a level that the fit never saw"),
        (fitted(), "ward,ages\nb,1\n", (), "no column 'age' that the model uses. Did you mean 'ages'?"),
        (fitted(), NEW + "b,old\n", (), "line 5, column 'AGE'"),
        (fitted(loss="poisson"), NEW + "b,1e9\n", (), "line 5: the prediction is too large"),
        (fitted(), NEW, ("--out", "new.csv"), "would overwrite"),
        (BY_SITE, NEW, (), "--site one of north and south"),
        (BY_SITE, NEW, ("--site", "nort"), "Did you mean 'north'?"),
        (Result(status="singular", message=""), NEW, (), "no coefficients: its run ended `singular`"),
        (Result(status="converged", message="", coefficients={"x1": 1.0}), NEW, (), "no model"),
        (fitted().to_dict() | {"format": 2}, NEW, (), "needs a newer release of p2padmm: it has format 2"),
        (
            fitted().to_dict() | {"coefficients": {"age": 1}},
            NEW,
            (),
            "no coefficient for its term 'intercept'",
        ),
        (fitted().to_dict() | {"model": 3}, NEW, (), "is not a result"),
        ([1], NEW, (), "is not a result"),
    ],
)
def test_what_cannot_be_predicted_is_named(command, result, text, words, message):
    code, out, err = command(result, text, *words)
    assert (code, out) == (2, "") and message in err


def from_the_future(place, key, value):
    stored = fitted().to_dict()
    model = stored["model"]
    {"top": stored, "model": model, "settings": model["settings"], "term": model["terms"][1]}[place][key] = (
        value
    )
    return stored


@pytest.mark.parametrize(
    ("place", "key", "value", "named"),
    [
        ("model", "knots", [1, 2], "model.knots"),
        ("settings", "link", "probit", "model.settings.link"),
        ("term", "power_of", 2, "model.terms.power_of"),
        ("settings", "loss", "unheard of", "the loss 'unheard of'"),
    ],
)
def test_what_a_newer_release_put_into_the_model_asks_for_that_release(command, place, key, value, named):
    code, out, err = command(from_the_future(place, key, value), NEW)
    assert (code, out) == (2, "")
    assert f"needs a newer release of p2padmm: it has {named}," in err


@pytest.mark.parametrize("place", ["model", "settings", "term"])
@pytest.mark.parametrize("empty", [None, False, [], {}, ""])
def test_an_unknown_key_that_holds_nothing_changes_nothing(command, place, empty):
    assert command(from_the_future(place, "novelty", empty), NEW) == command(fitted(), NEW)


def test_a_key_outside_the_model_changes_nothing(command):
    assert command(from_the_future("top", "novelty", 1), NEW) == command(fitted(), NEW)


def test_python_takes_the_commands_reading_options(command):
    assert "--site has no effect" in command(fitted(), NEW, "--site", "north")[2]
    np.testing.assert_array_equal(predict(fitted(), "new.csv", missing=[10]), [math.nan, math.nan, 4])
    with pytest.raises(BadInput, match="does not take --l2"):
        predict(fitted(), "new.csv", l2=1)


def test_the_response_scale_the_offset_and_the_site():
    frame = pd.DataFrame({"age": [-4000, 2, 4000], "ward": [4, "b", "b"], "log time": [0, 1, -2000]})
    assert predict(fitted(loss="logistic"), frame) == pytest.approx(expit([-999, -0.5, 999]), rel=1e-14)
    assert predict(fitted(loss="poisson", offset="log time"), frame) == pytest.approx([0, math.exp(0.5), 0])
    assert predict(BY_SITE, frame, site="South").tolist() == [-3995, 7, 4005]
    assert predict(fitted(((INTERCEPT, 2.0),)), frame).tolist() == [2, 2, 2]


def test_a_zero_coefficient_does_not_hide_a_missing_value():
    assert np.isnan(predict(fitted(((INTERCEPT, 1.0), (AGE, 0.0))), [np.nan, 1])).tolist() == [True, False]


def test_a_bare_array_has_the_fit_s_columns():
    numbered = ((Term("x3", "x3"), 1.0), (Term("x1", "x1"), 10.0))
    assert predict(fitted(numbered, features=("x3", "x1")), np.array([[1, 2, 3]])).tolist() == [13]
    assert predict(fitted(), [[10, 4], [20, "b"]]).tolist() == [3.5, 4]
    assert predict(fitted(columns=("ward", "id", "age", "y")), np.array([4, 0, 10])).tolist() == [3.5]
    for result in (fitted(), fitted(((Term("x1", "x1"), 1.0),))):
        with pytest.raises(BadInput, match="has 3 columns"):
            predict(result, np.ones((2, 3)))


def test_a_fit_s_predictions_are_those_of_statsmodels(tmp_path):
    draw = np.random.default_rng(4)
    frame = pd.DataFrame({"x": draw.normal(size=90), "g": draw.choice(list("abc"), 90), "t": draw.random(90)})
    frame["y"] = draw.poisson(np.exp(1 + frame.x / 2 + frame.t))
    frame.to_csv(tmp_path / "old.csv")
    frame.drop(columns="y").to_parquet(tmp_path / "new.parquet")
    options = (
        "--target",
        "y",
        "--loss",
        "poisson",
        "--categorical",
        "g",
        "--offset",
        "t",
        "--baseline",
        "g=b",
    )
    (tmp_path / "result.json").write_text(cli("simulate", tmp_path / "old.csv", *options, "--json").stdout)
    printed = cli("predict", tmp_path / "result.json", tmp_path / "new.parquet").stdout
    reference = smf.glm("y ~ x + g", frame, family=sm.families.Poisson(), offset=frame.t).fit().fittedvalues
    assert pd.read_csv(io.StringIO(printed)).prediction.tolist() == pytest.approx(
        reference.tolist(), rel=1e-6
    )
