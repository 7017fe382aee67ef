"""The rule against differencing, and its record."""

import multiprocessing
import shutil
from pathlib import Path

import numpy as np
import pytest

from p2padmm.data.source import Source
from p2padmm.data.table import SiteTable
from p2padmm.policy import subsets as record
from p2padmm.policy.file import Policy
from p2padmm.policy.guard import Guard
from p2padmm.policy.request import Breach
from p2padmm.policy.subsets import SubsetClaim
from p2padmm.settings import ModelOptions
from tests.policy.sites import NAMES, ward

MODEL = "y ~ sex"
LIMITS = Guard(policy=Policy()).limits


def rules(sites, *subsets, **options):
    return [sites.rule(MODEL, subset=subset, **options) for subset in subsets]


def claim(folder, subset):
    model = ModelOptions(formula=MODEL, subset=subset)
    table = SiteTable(Source(folder / "porto.csv"), model.specification())
    judged = SubsetClaim(folder / "porto.subsets.json", table, model.subset, pytest.fail)
    for count in judged.counts(LIMITS):
        if count.is_thin:
            raise count.breach()
    return judged


def answers(folder, subset):
    try:
        claim(folder, subset).enter(LIMITS)
    except Breach:
        return False
    return True


def test_it_must_keep_its_distance_from_all_rows(sites):
    assert rules(sites, "age != 61", "id >= 2", "id >= 3", "id >= 0") == ["min_cell"] * 2 + ["converged"] * 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "near",
    [
        "id >= 31",
        "id > 27",
        "id >= 30 | age == 61",
        "age >= 45",
        "id >= 29 & id != 59",
        "id < 29",
        "id <= 30",
    ],
)
def test_and_from_one_that_was_answered_however_it_is_worded(sites, near):
    assert (
        rules(sites, "id >= 30", near, "id > 29.5", "id < 30", "id >= 33")
        == ["converged", "min_cell"] + ["converged"] * 3
    )
    assert sites.answered("faro") == ["id >= 30", "id < 30", "id >= 33"]


def test_rows_count_before_incomplete_ones_are_dropped(sites):
    for seed, name in enumerate(NAMES):
        sites.write(
            name, ward(seed).assign(y=lambda t: t.y.mask(t.id == 30), sick=lambda t: t.sick.mask(t.id == 9))
        )
    assert rules(sites, "id >= 30", "id >= 31", "id == 30") == ["converged", "min_cell", "min_cell"]
    assert rules(sites, "sick == 1", "sick == 0") == ["converged"] * 2


def test_the_record_holds_when_the_file_is_reordered_or_changed(sites):
    assert rules(sites, "id >= 30") == ["converged"]
    for seed, name in enumerate(NAMES):
        sites.write(name, ward(seed + 5, 61).sample(frac=1, random_state=0).iloc[:, ::-1].assign(new=1))
    assert rules(sites, "id >= 31", "id >= 30") == ["min_cell", "converged"]
    sites.write("porto", ward(0).drop(columns="id"))
    assert rules(sites, "age > 35") == ["converged"]
    assert "1 subset in porto.subsets.json no longer" in "".join(sites.warnings)


def test_naming_the_columns_anew_does_not_get_round_it(sites):
    for seed, name in enumerate(NAMES):
        sites.write(name, ward(seed)[["id", "days", "sex", "y"]], header=False)
    assert rules(sites, "id >= 30", columns="id,days,sex,y") == ["converged"]
    assert rules(sites, "days >= 31", columns="days,id,sex,y") == ["min_cell"]


def test_a_subset_that_any_site_refused_is_not_held_against_the_next(sites):
    sites.policies["faro"] = Policy(min_rows=31)
    assert rules(sites, "id >= 30", "id >= 29") == ["min_rows", "converged"]
    assert [sites.answered(name) for name in NAMES] == [["id >= 29"]] * 3


@pytest.mark.slow
def test_it_agrees_with_sets_of_rows(sites):
    draw, table, answered = np.random.default_rng(0), ward(0), [set(), set(range(60))]
    verdicts = []
    for _ in range(120):
        low, high = draw.integers(0, 20), draw.integers(30, 61)
        subset = f"(id >= {low}) & (age < {high + 2})" if low % 2 else f"(id < {high}) | (id == {low})"
        rows = set(table.query(subset).id)
        verdicts.append(not any(len(rows ^ other) in (1, 2, 58, 59) for other in answered))
        assert answers(sites.folder, subset) == verdicts[-1], subset
        answered += [rows] * verdicts[-1]
    assert 20 < sum(verdicts) < 100


@pytest.mark.slow
def test_a_large_table_is_compared_in_all_its_parts(sites):
    sites.write("porto", ward(0, 100_000)[["id", "sex", "y"]])
    table = SiteTable(Source(sites.folder / "porto.csv"), ModelOptions(formula=MODEL).specification())
    assert len([*table.frames()]) > 1
    asked = [
        "sex == 1",
        "sex == 1 | id == 99998",
        "sex == 1 | id > 99993",
        "sex == 1 | id == 0 | id == 99998",
    ]
    assert [answers(sites.folder, subset) for subset in asked] == [True, False, True, False]


def test_what_was_answered_since_it_was_judged_counts(sites):
    first, second = claim(sites.folder, "id >= 30"), claim(sites.folder, "id >= 31")
    first.enter(LIMITS)
    with pytest.raises(Breach, match="has answered"):
        second.enter(LIMITS)


@pytest.mark.slow
def test_processes_that_share_a_record_lose_nothing(sites):
    asked = [f"id >= {low + step}" for low in range(5, 55, 5) for step in range(3)]
    with multiprocessing.get_context("spawn").Pool(3) as pool:
        verdicts = pool.starmap(answers, [(sites.folder, subset) for subset in asked], chunksize=1)
    assert sorted(sites.answered("porto")) == sorted(np.array(asked)[verdicts])
    assert np.reshape(verdicts, (10, 3)).sum(axis=1).tolist() == [1] * 10


@pytest.mark.parametrize("fault", ["damaged", "Upgrade", "full", "cannot be changed"])
def test_a_record_that_cannot_be_kept_refuses_subsets_alone(sites, monkeypatch, fault):
    path = sites.record("braga")
    if fault == "cannot be changed":
        path.with_name(f".{path.name}.lock").mkdir()
    elif fault == "full":
        record.subset_record(path).write([record.Subset("id > 50" + " " * 40)])
        monkeypatch.setattr(record, "MAX_RECORD_BYTES", path.stat().st_size)
    else:
        path.write_text('{"format": 2}' if fault == "Upgrade" else '{"format": 1, "subs')
    result = sites.ask(MODEL, subset="id >= 30")
    assert (result.status, sites.revealed, sites.answered("faro")) == ("refused", False, [])
    assert "refuses: it cannot keep its record" in result.message and str(sites.folder) not in result.message
    assert fault in sites.own[1].message
    assert sites.rule(MODEL) == "converged"


def test_the_first_format_still_opens(sites):
    shutil.copy(Path(__file__).parent / "samples" / "subsets-format-1.json", sites.record("porto"))
    assert record.subset_record(sites.record("porto")).read()[1] == record.Subset("n < 10", (("n", 0),))
    assert rules(sites, "id >= 31") == ["min_cell"]
