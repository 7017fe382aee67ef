"""count = "study": the rules on rows, tested over all sites before any sum opens."""

import numpy as np
import pandas as pd
import pytest

import p2padmm
from p2padmm.policy.file import Policy
from p2padmm.policy.rules import RowCount
from p2padmm.policy.together import thin_together
from p2padmm.session.masks.adding import Adder
from p2padmm.session.masks.residues import PRIME
from p2padmm.simulator.lockstep import run_together
from p2padmm.study.program import open_session
from tests.policy.sites import NAMES, Sites, ward

STUDY = {"format": 2, "approval": "none"}
POOLED = pd.concat([ward(seed).assign(id=lambda rows, k=seed: rows.id + 60 * k) for seed in range(3)])


def split(table, sizes):
    ends = np.cumsum(sizes)
    return {f"s{k}": table[end - size : end] for k, (size, end) in enumerate(zip(sizes, ends, strict=True))}


@pytest.fixture
def sites(tmp_path):
    return Sites(tmp_path, split(POOLED, [60, 60, 59, 1]), **STUDY)


def together(sites, counts):
    setting = sites.study(target="y").setting
    sessions = [open_session(setting, me, None) for me in range(len(counts))]
    return run_together(setting.graph, [*map(thin_together, sessions, counts)])


def test_the_verdicts_are_those_of_the_totals(sites):
    draw = np.random.default_rng(0)
    rows = draw.integers(0, 3, (4, 40, 3)) * (draw.random((4, 40, 3)) < 0.6)
    leasts = draw.integers(0, 6, 40)

    def counts(own):
        named = ({"abc"[j]: int(n) for j, n in enumerate(cells) if n} for cells in own)
        return [
            RowCount("rule", "", by_name if k % 2 else cells.tolist(), int(leasts[k]), str(k))
            for k, (cells, by_name) in enumerate(zip(own, named, strict=True))
        ]

    total = rows.sum(axis=0)
    expected = np.flatnonzero(((total > 0) & (total < leasts[:, None])).any(axis=1)).tolist()
    assert 5 < len(expected) < 35
    for found in together(sites, [*map(counts, rows)]):
        assert [int(count.tag) for count in found] == expected


def test_a_large_threshold_errs_only_towards_refusing(sites):
    def is_thin(rows):
        return together(sites, [[RowCount("rule", "", [rows // 4], 50_000)]] * 4)[0] is not None

    assert [is_thin(rows) for rows in (4, 49_996, 50_200)] == [True, True, False]


def test_no_site_sees_a_count_or_which_cell_is_thin(sites, monkeypatch):
    """The root opens the blinded totals and the scrambled ones. Both look random, but for one zero."""
    totals, residues = [], Adder.residues

    def recording(self, own, public):
        opened, heard = yield from residues(self, own, public)
        return lambda: totals.append(opened()) or totals[-1], heard

    monkeypatch.setattr(Adder, "residues", recording)
    places = set()
    for _ in range(6):
        together(sites, [[RowCount("rule", "", [k == 1, 5, 7, 0, 9], 3)] for k in range(4)])
        blinded, scrambled = totals[-2:]
        (zero,) = np.flatnonzero(scrambled == 0)
        others = np.concatenate([blinded, np.delete(scrambled, zero)])
        assert np.minimum(others, PRIME - others).min() > 2**30
        places.add(zero)
    assert len(places) > 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"formula": "y ~ factor(kind) + I(age == 61)*scale(days)"},
        {"formula": "I(age == 61) ~ days", "loss": "logistic"},
        {"formula": "y ~ days", "subset": "age != 61"},
        {"formula": "kind ~ days", "loss": "multinomial"},
        {"formula": "y ~ days", "weights": "age", "cluster": "id", "offset": "sex"},
        {"formula": "y ~ days + age", "l1": "cv", "folds": 2},
    ],
)
def test_what_is_thin_at_each_site_and_not_in_all_is_answered(tmp_path, options):
    tables = split(POOLED, [60, 60, 58, 2])
    result = Sites(tmp_path, tables, **STUDY).ask(**options)
    expected = p2padmm.simulate(tables, masked=True, **options)
    assert result.status == "converged", result.message
    assert result.coefficients == pytest.approx(expected.coefficients, rel=1e-12)
    assert Sites(tmp_path, tables).ask(**options).status == "refused"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ I(id == 7)", {}, "min_cell: a level of 'id'"),
        ("y ~ I(id %in% c(7, 70))", {}, "min_cell: a level of 'id'"),
        ("y ~ I(5 + 3*(id == 7))", {}, "min_cell: a term made of 'id'"),
        ("y ~ I(1*(id == 179))", {}, "min_cell: a term made of 'id'"),
        ("y ~ I(age + 1e9*(id == 7))", {}, "min_cell: a term made of 'age' and 'id'"),
        ("y ~ scale(1*(id == 7))", {}, "min_cell: a term made of 'id'"),
        ("y ~ I(scale(id) > 1.69)", {}, "min_cell: a level of 'id'"),
        ("y ~ I(id < 8)*I(id > 6)", {}, "min_cell: a cell of the interaction"),
        ("I(id == 7) ~ age", {"loss": "logistic"}, "min_cell: the target"),
        ("y ~ 1", {"subset": "id != 7"}, "min_cell: the subset differs by too few rows from all rows"),
        (
            "y ~ 1",
            {"subset": "id %in% c(1, 2, 3, 61, 62, 63, 121, 122, 123)"},
            "min_rows: the sites have too few",
        ),
        ("y ~ 1", {"subset": "id <= 60 | id == 179"}, "min_cell: all but one of the sites"),
        ("y ~ poly(days, 5)", {"subset": "age < 32"}, "max_terms_per_row"),
        ("y ~ 1", {"loss": "quantile", "quantile": 0.99}, "min_cell: too few rows lie beyond"),
        ("visits ~ offset(id*(id < 9))", {"loss": "poisson"}, "min_rows: the offset"),
        ("y ~ days + age", {"l1": "cv", "folds": 70}, "a fold of --l1 cv"),
    ],
)
def test_what_is_thin_in_all_is_refused_before_any_sum_opens(sites, monkeypatch, formula, options, words):
    if "scale(id)" not in formula:
        monkeypatch.setattr(Adder, "sums", pytest.fail)
    result = sites.ask(formula, **options)
    assert (result.status, words in result.message) == ("refused", True), result.message
    assert not any(name in result.message for name in sites.policies)


def test_the_strictest_site_s_thresholds_hold_and_a_site_of_format_1_counts_alone(tmp_path):
    sites = Sites(tmp_path, **STUDY)
    assert sites.rule("y ~ factor(kind)") == "converged"
    sites.policies["faro"] = Policy.of(STUDY | {"min_cell": 7})
    assert sites.rule("y ~ factor(kind)") == "min_cell"
    sites.policies["faro"] = None
    assert sites.rule("y ~ factor(kind)") == "converged"
    sites.policies["faro"] = Policy()
    assert sites.rule("y ~ factor(kind)") == "min_cell"


def test_without_masks_each_site_counts_alone(tmp_path):
    assert Sites(tmp_path, **STUDY, masked=False).rule("y ~ factor(kind)", masked=False) == "min_cell"


def test_subsets_are_kept_apart_over_all_sites(sites):
    asked = ["id >= 59", "id >= 62", "id >= 59", "id >= 63", "id >= 58"]
    assert [sites.rule("y ~ 1", subset=each) for each in asked] == [*["converged"] * 3, *["min_cell"] * 2]
    assert sites.answered("s3") == asked[:2]


def test_a_first_table_withholds_what_is_thin(tmp_path):
    table = POOLED.assign(stage=np.where(POOLED.id == 7, "IV", POOLED.arm), rare=5.0 * (POOLED.id == 70))
    table = table.assign(town=np.where(table.id < 5, table.id, 5))
    sites = Sites(tmp_path, split(table, [60, 60, 59, 1]), **STUDY, min_cell=7)
    result = sites.ask(describe="age,stage,kind,rare", categorical="stage,kind")
    found = result.description
    assert found["age"]["mean"] == pytest.approx(table.age.mean())
    assert (found["stage"]["counts"]["IV"], found["kind"]["counts"]["c"]) == (None, None)
    assert [*found["stage"]["counts"].values()].count(None) == 2
    assert (found["rare"]["count"], found["rare"]["mean"], found["rare"]["quartiles"]) == (180, None, None)
    assert "fewer than 7 rows" in result.message
    groups = sites.ask(describe="stage", categorical="stage", by="sex").description["stage"]["by"]
    assert [each["counts"]["IV"] for each in groups.values()] == [None, None]
    assert sites.ask(describe="age", by="stage").description["age"]["by"]["IV"]["mean"] is None
    # The agent that adds the counts would see a whole column of thin groups.
    assert [sites.rule(describe="sick", categorical="sick", by=each) for each in ("town", "id")] == [
        "min_cell"
    ] * 2


def test_a_cluster_that_is_a_whole_site_needs_its_leave(tmp_path):
    tables = {name: ward(seed).assign(hospital=name) for seed, name in enumerate(NAMES)}
    options = {"formula": "y ~ 1", "cluster": "hospital"}
    assert Sites(tmp_path, tables, **STUDY).rule(**options) == "site_figures"
    assert Sites(tmp_path, tables, **STUDY, site_figures=True).rule(**options) == "converged"
    assert Sites(tmp_path, tables).rule(**options) == "converged"


@pytest.mark.parametrize(
    "options", [{"formula": "y ~ factor(hospital)"}, {"describe": "y", "by": "hospital"}]
)
def test_so_does_a_level_that_is_one_whole_site(tmp_path, options):
    def rule(*levels, **rules):
        tables = {name: ward(seed).assign(hospital=levels[seed]) for seed, name in enumerate(NAMES)}
        return Sites(tmp_path, tables, **STUDY, **rules).rule(**options).replace("converged", "ok")

    assert rule("a", "a", "b") == "site_figures"
    assert rule("a", "a", "b", site_figures=True) == rule("a", ["a", "b"] * 30, "b") == "ok"
