"""Requests that wait for a steward, at real nodes."""

import contextlib
import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from p2padmm.api.connection import Asker
from p2padmm.base.errors import Stop
from p2padmm.cli.main import main
from p2padmm.joining.changes import Changes
from p2padmm.node.absence import Standings
from p2padmm.node.audit import AuditLog
from p2padmm.node.steward import in_words
from p2padmm.policy.approval import MOST_WAITING, Approvals, Petition
from p2padmm.policy.request import Concern
from tests.agents import until
from tests.node.nodes import Nodes, nodes_in
from tests.support import cli

SAMPLES = Path(__file__).with_name("samples")


@pytest.fixture(scope="module")
def nodes(tmp_path_factory):
    """porto has a policy of format 1, braga lists its columns, and faro keeps its files in another folder."""
    with nodes_in(folder := tmp_path_factory.mktemp("study")) as nodes:
        (folder / "steward.toml").write_text("format = 2\nmasked = false")
        (folder / "listed.toml").write_text('format = 2\nmasked = false\ncolumns = ["y", "a", "b", "mg/dl"]')
        (folder / "log").mkdir()
        nodes.words = {
            "porto": [],
            "braga": ["--policy", folder / "listed.toml"],
            "faro": ["--policy", folder / "steward.toml", "--audit", folder / "log" / "audit.jsonl"],
        }
        for name, words in nodes.words.items():
            nodes.start(name, *words)
        yield nodes.when_up()


@pytest.fixture
def review(nodes, capsys):
    def review(name, *words, command="review", code=0):
        capsys.readouterr()
        assert main([command, str(nodes.job(name)), name, *words, "--json"]) == code
        printed = json.loads(capsys.readouterr().out)
        return printed.get("waiting", printed)

    yield review
    for name in ("braga", "faro"):
        for waiting in review(name):
            review(name, "--decline", waiting["id"])


def approve_all(review, *names):
    for name in names or ("braga", "faro"):
        for waiting in review(name):
            review(name, "--approve", waiting["id"])


@pytest.mark.parametrize("unmasked", [False, True])
def test_an_unusual_request_waits_until_each_has_approved_and_no_site_reads_a_row_for_it(
    nodes, review, unmasked
):
    options, before = {"formula": f"y ~ b + I(a^{2 + unmasked})", "unmasked": unmasked}, nodes.lines()
    result = nodes.fit("porto", **options, wait=0)
    assert (result.status, result.exit_code) == ("pending", 7) and "at braga and faro," in result.message
    assert nodes.lines() == before and review("porto") == []
    (waiting,) = review("braga")
    assert (waiting["asker"], waiting["request"]["formula"]) == ("porto", options["formula"])
    assert "I(a^" in waiting["why"] and waiting["reveals"] and set(waiting["columns"]) == {"y", "a", "b"}
    assert nodes.fit("braga", formula="y ~ a + b").status == "converged"

    approve_all(review, "braga")
    assert "at faro," in nodes.fit("porto", **options, wait=0).message and len(review("faro")) == 1
    approve_all(review, "faro")
    assert nodes.fit("porto", **options, wait=0).status == "converged"
    # The term is usual from now on, for any asker and in any model. Another is not.
    assert nodes.fit("faro", formula=options["formula"].replace("b + ", ""), wait=0).status == "converged"
    assert nodes.fit("faro", formula=f"y ~ b + I(a^{8 + unmasked})", wait=0).status == "pending"


@pytest.mark.slow
def test_an_ask_that_is_waiting_holds_up_no_other_and_goes_on_once_approved(nodes, review):
    with ThreadPoolExecutor() as pool:
        asked = pool.submit(nodes.fit, "braga", formula="y ~ I(a * b)")
        until(lambda: review("faro"))
        assert nodes.fit("braga", formula="y ~ a").status == "converged" and not asked.done()
        approve_all(review)
    assert asked.result().status == "converged"


@pytest.mark.slow
def test_a_declined_request_is_refused_with_the_note_until_the_steward_relents(nodes, review):
    options = {"formula": "y ~ I(a > 0)", "wait": 0}
    nodes.fit("porto", **options)
    (waiting,) = review("braga")
    assert review("braga", "--decline", waiting["id"], "--note", "Not in the protocol.") == []
    result = nodes.fit("porto", **options)
    assert (
        result.status == "refused" and "braga" in result.message and "Not in the protocol." in result.message
    )
    outcomes = [line["outcome"] for line in nodes.log("braga")[-4:]]
    assert outcomes == ["pending", "declined", "refused", "finished"] and review("braga") == []
    review("braga", "--approve", waiting["id"])
    approve_all(review, "faro")
    assert nodes.fit("porto", **options).status == "converged"
    assert "Nothing here has the id" in review("braga", "--approve", waiting["id"], code=2)["message"]


@pytest.mark.parametrize("unmasked", [False, True])
@pytest.mark.slow
def test_rows_that_differ_by_one_wait_and_no_site_sends_a_sum_meanwhile(nodes, review, unmasked):
    assert nodes.fit("porto", formula="y ~ a").status == "converged"
    rows, options = nodes.data("faro").read_text(), {"formula": "y ~ a", "unmasked": unmasked, "wait": 0}
    nodes.data("faro").write_text(rows + "0.5,0.5,3\n" * (1 + unmasked))
    try:
        before = nodes.lines()
        result = nodes.fit("porto", **options)
        assert result.status == "pending" and "faro" in result.message and "braga" not in result.message
        for name in ("porto", "braga"):
            assert "answered" not in [line["outcome"] for line in nodes.audit(name)[before[name] :]]
        assert "rows" in review("faro")[0]["why"] and review("braga") == []
        approve_all(review)
        assert nodes.fit("porto", **options).rows == 91 + unmasked
    finally:
        nodes.data("faro").write_text(rows)


@pytest.mark.slow
def test_a_plan_is_approved_once(nodes, review):
    plan = {"one": {"formula": "y ~ I(a + 1)"}, "two": {"formula": "y ~ a", "subset": "b > -99"}}
    asker = Asker(nodes.job("porto"), "porto", None)
    try:
        assert asker.approval(plan, 0, print).status == "pending"
        (waiting,) = review("faro")
        assert list(waiting["request"]["analyses"]) == ["one", "two"]
        approve_all(review)
        assert asker.approval(plan, 0, print) is None
    finally:
        asker.close()
    assert [nodes.fit("porto", **options, wait=0).status for options in plan.values()] == ["converged"] * 2


@pytest.mark.slow
def test_every_sites_log_is_whole_and_has_the_same_digest(nodes, review):
    nodes.fit("braga", formula="y ~ b")
    ends = [nodes.log("porto")[-1], nodes.log("braga")[-1]]
    assert len({(end["id"], end["status"], end["digest"]) for end in ends}) == 1 and ends[0]["digest"]
    for name in nodes.names:
        assert review(name, command="audit")["outcomes"]["answered"] >= 1
    log = nodes.folder / "log" / "audit.jsonl"
    log.write_text((text := log.read_text()).replace('"faro", "asker": "', '"faro", "asker": "x', 1))
    assert "line 1," in review("faro", command="audit", code=2)["message"]
    log.write_text(text)


@pytest.mark.slow
def test_what_waits_outlasts_a_restart_and_can_be_approved_with_the_node_down(nodes, review):
    options = {"formula": "y ~ I(a - b)"}
    assert (
        cli("ask", nodes.job("porto"), "porto", "--formula", options["formula"], "--wait", 0.3).returncode
        == 7
    )
    nodes.stop("braga", 9)
    shown = cli("review", nodes.job("braga"), "braga").stdout
    assert "from porto" in shown and "--formula 'y ~ I(a - b)'" in shown
    approve_all(review)
    nodes.start("braga", *nodes.words["braga"])
    assert nodes.fit("porto", **options).status == "converged"
    assert "ok: No line" in cli("audit", nodes.job("braga"), "braga").stdout


# The files alone.


def test_a_steward_is_not_asked_about_what_the_wording_rules_out(nodes, review):
    by_site = nodes.fit("braga", formula="y ~ a", by_site=True, wait=0)
    assert by_site.status == "refused" and "site_figures" in by_site.message
    weighted = nodes.fit("braga", formula="y ~ a", propensity="a ~ secret", wait=0)
    assert weighted.status == "refused" and "'secret'" in weighted.message
    assert review("braga") == []


def test_a_steward_is_shown_every_column_and_the_word_site_needs_no_place_in_the_list(nodes, review):
    for options, columns in [
        ({"formula": "y ~ a", "propensity": "a ~ b"}, {"y", "a", "b"}),
        ({"formula": "Surv(a, y) ~ I(b^7) + strata(site)", "loss": "cox"}, {"y", "a", "b", "site"}),
        ({"describe": ["mg/dl"], "subset": "a > 7"}, {"mg/dl", "a"}),
    ]:
        assert nodes.fit("porto", **options, wait=0).status == "pending"
        assert set(review("braga")[-1]["columns"]) == columns


def test_one_command_decides_on_requests_that_wait_for_the_same_term(nodes, review):
    options = {"formula": "y ~ I(b^5)", "wait": 0}
    assert [nodes.fit(asker, **options).status for asker in nodes.names] == ["pending"] * 3
    ids = {each["asker"]: each["id"] for each in review("braga")}
    assert (
        review("braga", "--approve", ids["porto"], "--approve", ids["braga"], "--decline", ids["faro"]) == []
    )
    assert nodes.fit("faro", **options).status == "refused"


def test_the_samples_of_each_format_open(tmp_path):
    shutil.copytree(SAMPLES, tmp_path, dirs_exist_ok=True)
    approvals, standings = Approvals(tmp_path, "braga"), Standings(tmp_path, "braga")
    assert [each.asker for each in approvals.waiting()] == ["porto"] and put(
        approvals, "faro", "no"
    ) == "refused"
    approvals.require(Petition("faro", {"": {"formula": "yes"}}, []), [Concern("yes", "", "")])
    assert "could go on" in standings.advice("abcd", ["d"], masked=True)
    assert "cannot" in standings.advice("abcd", ["c"], masked=True)
    assert Changes(tmp_path / "job.toml", "braga").file.read().supported().seats == {"faro": None}


def put(approvals, asker, term, *more):
    with pytest.raises(Stop) as stop:
        concerns = [Concern(each, f"It has {each}.", "") for each in (term, *more)]
        approvals.require(Petition(asker, {"": {"formula": term}}, []), concerns)
    return stop.value.status


def test_each_asker_may_have_only_so_many_waiting(tmp_path):
    approvals = Approvals(tmp_path, "braga")
    statuses = [put(approvals, "porto", f"t{number}") for number in range(MOST_WAITING + 1)]
    assert statuses == ["pending"] * MOST_WAITING + ["refused"]
    assert put(approvals, "porto", "t0") == put(approvals, "faro", "t0") == "pending"
    approvals.decide(approvals.waiting()[0].id, approve=True, note="", record=print)
    assert len(approvals.waiting()) == MOST_WAITING - 1


def test_an_id_does_not_approve_more_than_was_shown(tmp_path):
    approvals = Approvals(tmp_path, "braga")
    put(approvals, "porto", "term")
    (shown,) = approvals.waiting()
    put(approvals, "porto", "term", "rows")
    assert approvals.decide(shown.id, approve=True, note="", record=print) is None
    assert approvals.waiting()[0].why == "It has term. It has rows."


@pytest.mark.slow
def test_nothing_is_approved_unless_the_log_has_it(nodes, review, monkeypatch):
    nodes.fit("porto", formula="y ~ I(a / 7)", wait=0)
    (waiting,) = review("braga")

    def full(*_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(AuditLog, "_append", full)
        log = str(nodes.folder / "braga" / "audit.jsonl")
        assert "audit log" in review("braga", "--approve", waiting["id"], "--audit", log, code=6)["message"]
    assert review("braga") == [waiting]


def test_a_steward_is_told_what_a_formula_is_for():
    assert in_words({"formula": "y ~ I(a^2)", "masked": True}) == [
        "A linear regression: how “y” depends on “I(a^2)”."
    ]


def test_to_approve_what_an_earlier_approval_cleared_is_no_error(tmp_path, capsys):
    job = Nodes(tmp_path, contextlib.ExitStack()).job("braga")
    approvals = Approvals(job.parent, "braga")
    for asker in ("porto", "faro", "braga"):
        put(approvals, asker, "term")
    first, second, third = (each.id for each in approvals.waiting())
    command = ["review", str(job), "braga", "--audit", str(job.parent / "audit.jsonl")]
    assert main([*command, "--approve", first, "--approve", second]) == 0
    assert main([*command, "--approve", third]) == 0
    assert capsys.readouterr().out.count("An earlier approval had already cleared it.") == 2
    assert main([*command, "--decline", third]) == 2
