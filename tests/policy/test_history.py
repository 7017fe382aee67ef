"""Rows that differ by a few from an earlier answer's wait for approval, whatever the cause."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.cramped import cramp
from tests.policy.sites import Sites, ward

PORTO = ward(0).assign(
    bmi=lambda rows: rows.days.where(rows.id != 7),
    chol=lambda rows: rows.days.where(rows.id > 2),
    w=lambda rows: 1 + (rows.id % 2),
    v=lambda rows: 1 + (rows.id % 2) + (rows.id == 8),
)


@pytest.fixture
def sites(tmp_path):
    others = {
        name: ward(seed).assign(bmi=lambda rows: rows.days, chol=lambda rows: rows.days, w=1, v=1)
        for seed, name in ((1, "braga"), (2, "faro"))
    }
    return Sites(tmp_path, {"porto": PORTO, **others}, format=2)


def test_a_missing_value_waits_until_those_rows_are_approved(sites):
    assert [sites.rule(each) for each in ("age ~ 1", "age ~ chol", "age ~ bmi")] == [
        *["converged"] * 2,
        "pending",
    ]
    assert (sites.revealed, [each.why for each in sites.waiting]) == (
        False,
        ["Its rows at this site differ by 1 patient from those of an earlier answer."],
    )
    sites.approved.add(sites.waiting[0].key)
    assert [sites.rule(each) for each in ("age ~ bmi", "y ~ bmi + sex", "y ~ sex")] == ["converged"] * 3


def test_a_request_that_was_not_answered_leaves_no_trace(sites):
    assert sites.rule("age ~ bmi + factor(id)") != "converged"
    assert sites.rule("age ~ 1") == "converged"


def test_weights_that_differ_in_one_row_wait(sites):
    sites.approved.update(['option weights "w"', 'option weights "v"'])
    assert [sites.rule("age ~ 1", weights=each) for each in "wv"] == ["converged", "pending"]


def test_a_first_table_with_one_missing_value_waits(sites):
    assert [sites.rule(describe=each, by="sick") for each in ("chol", "bmi")] == ["ok", "pending"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("edit", "status"),
    [
        (lambda rows: rows.sample(frac=1, random_state=0), "converged"),
        (lambda rows: rows.assign(visits=rows.visits + (rows.id == 9)), "converged"),
        (lambda rows: pd.concat([rows, rows[10:20]]), "converged"),
        (lambda rows: pd.concat([rows, rows[10:11]]), "pending"),
        (lambda rows: rows[rows.id != 30].sample(frac=1, random_state=0), "pending"),
        (lambda rows: rows.assign(age=rows.age + rows.id.isin([9, 40])), "pending"),
        (lambda rows: rows.assign(sex=np.where(rows.id.isin([10, 21]), 1 - rows.sex, rows.sex)), "pending"),
    ],
)
def test_a_file_that_changes_in_a_few_rows_waits(sites, edit, status):
    assert sites.rule("age ~ chol + sex") == "converged"
    sites.write("porto", edit(PORTO))
    assert sites.rule("age ~ chol + factor(sex)") == status


def test_the_blocks_in_which_rows_are_read_change_nothing(sites, monkeypatch):
    sites.rule("age ~ chol")
    before = (sites.folder / "porto.rows.json").read_bytes()
    cramp(monkeypatch)
    assert (sites.rule("age ~ chol"), (sites.folder / "porto.rows.json").read_bytes()) == (
        "converged",
        before,
    )


def test_a_plan_is_shown_how_its_own_analyses_differ_and_then_none_waits(sites):
    plan = [{"formula": "age ~ 1"}, {"formula": "I(age + 0*bmi) ~ 1"}, {"formula": "y ~ factor(nowhere)"}]
    shown = {each.why for each in sites.approve_plan(*plan)}
    assert shown == {
        "It computes I(age + 0 * bmi).",
        "Its rows at this site differ by 1 patient from those of an earlier answer.",
    }
    assert not [*sites.folder.glob("*.json")]
    assert [sites.rule(**each) for each in plan] == ["converged", "converged", "bad_input"]


def test_a_history_that_cannot_be_read_refuses_and_says_so(sites):
    (sites.folder / "faro.rows.json").write_text('{"format": 1, "sketches": [["", "AAAA"]]}')
    result = sites.ask("age ~ 1")
    assert (result.status, sites.revealed) == ("refused", False)
    assert "refuses: it cannot keep its record of answered rows" in result.message


def test_without_approval_no_history_is_kept(tmp_path):
    assert Sites(tmp_path, format=2, approval="none").rule("age ~ 1") == "converged"
    assert not [*tmp_path.glob("*.json")]


def test_the_first_format_still_opens(sites):
    shutil.copy(Path(__file__).parent / "samples" / "rows-format-1.json", sites.folder / "porto.rows.json")
    assert sites.rule("age ~ bmi") == "pending"
