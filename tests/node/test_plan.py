"""`ask --plan`."""

import json
from pathlib import Path

import pytest

import p2padmm
from p2padmm.api.plan import read_plan
from p2padmm.cli.main import main
from tests.node.nodes import nodes_in

PLAN = Path(__file__).parent / "samples" / "plan-format-1.toml"


@pytest.fixture(scope="module")
def nodes(tmp_path_factory):
    with nodes_in(folder := tmp_path_factory.mktemp("study")) as nodes:
        (folder / "steward.toml").write_text("format = 2")
        yield nodes.start_all("--policy", folder / "steward.toml")


@pytest.fixture
def command(nodes, capsys):
    def command(command, name, *words):
        capsys.readouterr()
        code = main([command, str(nodes.job(name)), name, *map(str, words), "--json"])
        return code, json.loads(capsys.readouterr().out)

    return command


@pytest.mark.slow
def test_a_plan_is_approved_once_and_run_into_one_report(nodes, command, tmp_path):
    plan, out = PLAN, tmp_path / "paper"
    code, waiting = command("ask", "porto", "--plan", plan, "--wait", 0, "--out", out)
    assert (code, waiting["status"], waiting["results"]) == (7, "pending", {})
    for name in nodes.names:
        assert nodes.audit(name) == []
        (shown,) = command("review", name)[1]["waiting"]
        assert list(shown["request"]["analyses"]) == ["Table 1", "main", "older"]
        command("review", name, "--approve", shown["id"])

    code, answered = command("ask", "porto", "--plan", plan, "--out", out)
    results = answered["results"]
    assert (code, answered["status"]) == (0, "ok")
    assert {name: each["status"] for name, each in results.items()} == {
        "Table 1": "ok",
        "main": "converged",
        "older": "converged",
    }
    alone = p2padmm.simulate([*map(nodes.data, nodes.names)], formula="y ~ a", subset="b > -0.5")
    assert results["older"]["coefficients"] == pytest.approx(alone.coefficients)
    for each in results.values():
        request = each["request"]
        assert (request["sites"], request["release"]) == (nodes.names, p2padmm.__version__)
        first, last = (line for line in nodes.log("faro") if line["id"] == request["id"])
        assert (first["request"], last["digest"], first["time"][:4]) == (
            request["options"],
            request["digest"],
            request["time"][:4],
        )
    assert json.loads((out / "result.json").read_text()) == answered
    assert sorted(str(path.relative_to(out).as_posix()) for path in out.rglob("*.[hc]*")) == [
        "Table_1/description.csv",
        "main/trace.csv",
        "older/trace.csv",
        "report.html",
    ]
    assert all(each["request"]["id"] in (out / "report.html").read_text("utf-8") for each in results.values())
    assert len(p2padmm.predict(out / "main", {"a": [1.0], "b": [2.0]})) == 1

    again = nodes.fit("porto", plan=plan, wait=5)
    assert again.results["main"].coefficients == results["main"]["coefficients"]
    assert '[Table 1] describe = ["a", "b"]' in str(again)
    assert all(command("review", name)[1]["waiting"] == [] for name in nodes.names)


@pytest.mark.slow
def test_an_analysis_that_fails_does_not_stop_the_rest_and_a_slip_stops_all(nodes, command, tmp_path):
    (plan := tmp_path / "plan.toml").write_text(
        '[analyses.x]\nformula = "y ~ a + scale(a)"\n[analyses.z]\nformula = "y ~ b"'
    )
    assert nodes.fit("braga", plan=plan, wait=0).status == "pending"
    for name in nodes.names:
        for shown in command("review", name)[1]["waiting"]:
            command("review", name, "--approve", shown["id"])
    result = nodes.fit("braga", plan=plan)
    assert [each.status for each in result.results.values()] == ["singular", "converged"]
    assert (result.status, result.exit_code) == ("singular", 3)
    before = nodes.lines()
    plan.write_text('[analyses.z]\nformula = "y ~ b"\n[analyses.x]\nformula = "y ~ ("')
    assert nodes.fit("braga", plan=plan).message.startswith("The plan's analysis x:")
    assert nodes.lines() == before


def test_format_1_opens():
    assert read_plan(PLAN, {}) == {
        "Table 1": {"describe": ("a", "b")},
        "main": {"formula": "y ~ a + I(b^2)", "test_terms": True},
        "older": {"formula": "y ~ a", "subset": "b > -0.5"},
    }


def test_the_command_gives_what_an_analysis_does_not_say(tmp_path):
    (plan := tmp_path / "plan.toml").write_text(
        '\ufeff[analyses.a]\ntarget = "y"\n[analyses.b]\nunmasked = false', "utf-8"
    )
    assert read_plan(plan, {"unmasked": True, "wait": 3}) == {
        "a": {"unmasked": True, "target": "y"},
        "b": {"unmasked": False},
    }
    with pytest.raises(p2padmm.BadInput, match="Put --loss there"):
        read_plan(plan, {"loss": "cox"})


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("format = 1", "has no analyses"),
        ("format = 2", "Upgrade"),
        ("format = true", "Write `format = 1`"),
        ('[analysis.a]\ntarget = "y"', "Did you mean 'analyses'"),
        ('[[analyses]]\ntarget = "y"', "single brackets"),
        ('[analyses]\ntarget = "y"', "must be a section"),
        ("[analyses.a]", "is empty"),
        ("[analyses.a]\ntest-terms = true", "Did you mean 'test_terms'"),
        ('[analyses.a]\nloss = "logit"', r"\[analyses.a\]: loss is"),
        ('[analyses.a]\nout = "x"', "as --out"),
        ('[analyses.a]\nplan = "plan.toml"', "as --plan"),
        ('[analyses.a]\npolicy = "x"', "no option of a request"),
        ('[analyses.a]\nmethod = "mine.py:f"', "never names code"),
        ('[analyses.""]\ntarget = "y"', "cannot name"),
        ('[analyses.NUL]\ntarget = "y"', "cannot name"),
        ('[analyses."a b"]\ntarget = "y"\n[analyses."A/b"]\ntarget = "y"', "too alike"),
        ("[analyses.a]\nformula = y ~ x", "double quotes"),
    ],
)
def test_a_slip_in_a_plan_is_named(tmp_path, text, said):
    (plan := tmp_path / "plan.toml").write_text(text)
    with pytest.raises(p2padmm.BadInput, match=said):
        read_plan(plan, {})
