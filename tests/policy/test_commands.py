"""--policy on `agent`, `check`, `run_agent` and `node`."""

import asyncio
import json

import pytest

import p2padmm
from p2padmm.cli.main import main
from p2padmm.settings import Reading
from tests.deployment.study import make_study
from tests.node.nodes import JOB, nodes_in
from tests.policy.sites import NAMES
from tests.support import cli


def policy(folder, text):
    (folder / "rules.toml").write_text(text)
    return folder / "rules.toml"


@pytest.mark.parametrize("masked", [False, True])
async def test_one_agents_policy_ends_the_fit_for_all(tmp_path, masked):
    job, rules = make_study(tmp_path, NAMES).path, policy(tmp_path, "masked = false")

    async def endings(subset):
        options = {"masked": masked, "subset": subset}
        fits = (
            p2padmm.run_agent(job, name, policy=rules if name == "faro" else None, **options)
            for name in NAMES
        )
        return await asyncio.gather(*fits)

    rows = sorted(float(line.split(",")[0]) for line in (tmp_path / "data/faro.csv").read_text().split()[1:])
    assert {result.status for result in await endings(f"a > {rows[4]}")} == {"converged"}
    results = await endings(f"a > {rows[5]}")
    assert {(result.status, result.exit_code) for result in results} == {("refused", 6)}
    assert all("min_cell" in result.message and ("faro" in result.message) != masked for result in results)


@pytest.mark.parametrize(
    ("text", "words", "code", "said"),
    [
        ("", "--masked --subset a>-99", 0, "min_cell = 3"),
        ("", "", 6, "its rule masked"),
        ("min_rows = 31", "--masked --min-rows 5", 6, "its rule min_rows"),
        ("", "--masked --min-rows 31", 6, "its rule min_rows"),
        ('askers = ["prto"]', "", 2, "Did you mean 'porto'"),
        ("", "--objective own:make", 2, "--policy does not apply"),
    ],
)
def test_check_says_what_the_policy_would_do(tmp_path, capsys, text, words, code, said):
    job, rules = make_study(tmp_path, NAMES).path, policy(tmp_path, text)
    ended = main(["check", str(job), "porto", "--policy", str(rules), "--json", *words.split()])
    report = json.loads(capsys.readouterr().out)
    assert (0 if report["status"] == "peer_lost" else ended, said in json.dumps(report)) == (code, True), (
        report
    )
    assert not list(tmp_path.glob("*.subsets.json"))


def test_a_job_cannot_rename_a_withheld_column_to_an_allowed_one(tmp_path, capsys):
    job = make_study(tmp_path, NAMES, reading=Reading(rename={"b": "dose"})).path
    words = [
        "check",
        str(job),
        "porto",
        "--masked",
        "--policy",
        str(policy(tmp_path, 'columns = ["a", "dose", "y"]')),
    ]
    assert main(words) == 2
    assert "The job renames 'b'" in capsys.readouterr().err
    main([*words, "--rename", "b=dose"])
    assert "30 complete rows" in capsys.readouterr().out


def test_a_job_cannot_define_an_allowed_column_from_a_withheld_one(tmp_path, capsys):
    reading = Reading(rename={"b": "c"}, define={"dose": "2 * c"})
    job = make_study(tmp_path, NAMES, reading=reading).path
    words = [
        "check",
        str(job),
        "porto",
        "--masked",
        "--policy",
        str(policy(tmp_path, 'columns = ["a", "dose", "y"]')),
    ]
    for own, said in (([], "The job defines 'dose'"), (["--define", "dose=c"], "The job renames 'b'")):
        assert main([*words, *own]) == 2
        assert said in capsys.readouterr().err
    own = ["--define", "dose=c", "--rename", "b=c"]
    main([*words, *own, "--features", "a,dose"])
    assert "30 complete rows" in capsys.readouterr().out
    for asked in (["--features", "c"], ["--describe", "a,log(c)"], ["--describe", "a", "--by", "c > 0"]):
        assert main([*words, *own, *asked]) == 6
        assert "does not allow 'c'" in "".join(capsys.readouterr())
    assert main(["ask", str(job), "porto", "--define", "a=c"]) == 2
    assert "--define" in capsys.readouterr().err


@pytest.mark.slow
def test_nodes_apply_it_log_it_and_remember_subsets(tmp_path):
    rules = policy(tmp_path, 'columns = ["a", "y"]\naskers = ["porto", "faro"]')
    (none := tmp_path / "none.toml").write_text("min_rows = 0\nmin_cell = 0\nmax_terms_per_row = inf")
    with nodes_in(tmp_path) as nodes:
        for name in NAMES:
            nodes.start(name, "--policy", rules if name == "faro" else none)
        with nodes.when_up().connect("porto") as study:
            assert study.sites()["faro"] == ["a", "y"]
        for asker, options, rule in [
            ("braga", {}, "askers"),
            ("porto", {"columns": "b,a,y"}, "columns"),
            ("porto", {"subset": "b > -99"}, "columns"),
        ]:
            result = nodes.fit(asker, formula="y ~ a", **options)
            assert (result.status, f"Site faro refuses, by its rule {rule}" in result.message) == (
                "refused",
                True,
            ), result.message
            assert (nodes.audit("faro")[-1]["outcome"], nodes.audit("faro")[-1]["sent"]) == ("refused", None)
        rows = sorted(float(line.split(",")[0]) for line in nodes.data("faro").read_text().split()[1:])
        assert nodes.fit("porto", formula="y ~ a", subset=f"a > {rows[4]}").status == "converged"
        assert nodes.audit("faro")[-1]["sent"].items() >= {"rows": 25, "terms": 2}.items()
        nodes.stop("faro")
        nodes.start("faro", "--policy", rules)
        nodes.when_up()
        done = cli(
            "ask", JOB, "porto", "--formula", "y ~ a", "--subset", f"a > {rows[5]}", cwd=tmp_path / "porto"
        )
        assert (done.returncode, "min_cell" in done.stderr, "faro" in done.stderr) == (6, True, False)
        assert nodes.audit("faro")[-1]["outcome"] == "refused"
