"""The rules, as a careless or a curious member meets them."""

import re
from collections import Counter

import numpy as np
import pytest

from p2padmm.policy.file import Policy
from p2padmm.policy.rules import Extremes
from tests.cramped import cramp
from tests.policy.sites import NAMES, Sites, ward
from tests.support import public

LOGISTIC, POISSON, COX = ({"loss": loss} for loss in ("logistic", "poisson", "cox"))


@pytest.mark.parametrize(
    ("formula", "options", "rule"),
    [
        ("y ~ I(age == 61)", {}, "min_cell"),
        ("y ~ I(age != 61)", {}, "min_cell"),
        ("y ~ I(5 + 2*(id < 2))", {}, "min_cell"),
        ("y ~ I((id == 7) - (id == 8))", {}, "min_cell"),
        ("y ~ I(age + 1e6*(id == 7))", {}, "min_cell"),
        ("y ~ I(1/(id - 7.00001))", {}, "min_cell"),
        ("y ~ exp(-20*(id - 7)^2)", {}, "min_cell"),
        ("y ~ scale(age*(id == 7))", {}, "min_cell"),
        ("y ~ kind", {"categorical": ["kind"]}, "min_cell"),
        ("y ~ factor(kind)", {"baseline": {"kind": "c"}}, "min_cell"),
        ("y ~ factor(id)", {}, "min_cell"),
        ("y ~ cut(age, c(0, 45, 60, 99))", {}, "min_cell"),
        ("y ~ factor(arm):I(id < 6)", {}, "min_cell"),
        ("y ~ sex:I(1*(id < 4))", {}, "min_cell"),
        ("y ~ I(0*age):factor(kind)", {}, "min_cell"),
        ("I(y*(id == 7)) ~ sex", {}, "min_cell"),
        ("I(id > 1) ~ sex", LOGISTIC, "min_cell"),
        ("age ~ sex", {**LOGISTIC, "positive": ["61"]}, "min_cell"),
        ("kind ~ sex", {"loss": "multinomial"}, "min_cell"),
        ("Surv(days, id < 2) ~ sex", COX, "min_cell"),
        ("Surv(1 + (id == 7), sick) ~ sex", COX, "min_cell"),
        ("Surv(days, sick) ~ sex + strata(kind)", COX, "min_cell"),
        ("Surv(days, sick) ~ sex", {**COX, "cluster": "kind"}, "min_cell"),
        ("y ~ sex + offset(1e6*I(id == 7))", {}, "min_cell"),
        ("y ~ sex + offset(1e3*(id < 5) + age)", {}, "min_rows"),
        ("visits ~ sex + offset(log(days) + 20*(id == 7))", POISSON, "min_rows"),
        ("visits ~ sex + offset(id)", POISSON, "min_rows"),
        ("sick ~ sex + offset(40*(id - 7))", LOGISTIC, "min_rows"),
        ("days ~ sex + offset(age/50 - 20*(id == 7))", {"loss": "gamma"}, "min_rows"),
        ("age ~ 1", {"loss": "quantile", "quantile": 0.999}, "min_cell"),
        ("cbind(0*sick, 0*sick) ~ factor(id)", LOGISTIC, "min_cell"),
        ("cbind(sick*(id > 9), 1*(id > 9)) ~ factor(kind)", LOGISTIC, "min_cell"),
        ("cbind(sick, 1 + 1000*(id < 4)) ~ sex", LOGISTIC, "min_rows"),
        ("cbind(sick*(id != 7), (1 - sick)*(id != 7)) ~ sex", LOGISTIC, "min_cell"),
        (None, {"describe": "y", "by": "kind"}, "min_cell"),
        (None, {"describe": "kind", "categorical": "kind"}, "min_cell"),
        (None, {"describe": "y", "subset": "id != 7"}, "min_cell"),
        (None, {"describe": "y", "subset": "id < 9"}, "min_rows"),
        ("y ~ sex", {"subset": "id < 9"}, "min_rows"),
        ("y ~ sex + age + days", {"subset": "id < 12"}, "max_terms_per_row"),
        ("arm ~ sex + age", {"subset": "id < 18", "loss": "multinomial"}, "max_terms_per_row"),
    ],
)
def test_it_is_refused_before_any_sum_leaves(sites, formula, options, rule, monkeypatch):
    assert (sites.rule(formula, **options), sites.revealed) == (rule, False)
    cramp(monkeypatch)
    assert (sites.rule(formula, **options), sites.revealed) == (rule, False)
    for result in (sites.ask(formula, **options), *sites.own):
        assert not re.search(rf"\d|{'|'.join(NAMES)}|=c|'c'", result.message), result.message


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ I(id < 3)", {}),
        ("y ~ sex", {"loss": "quantile", "quantile": 0.95}),
        ("sick ~ y", {"loss": "hinge", "l2": 0.1}),
        ("y ~ factor(arm)*sex + rcs(age, 3) + poly(days, 3)", {}),
        ("y ~ sex + age", {"subset": "id < 10"}),
        ("y ~ sex", {"weights": "days"}),
        ("Surv(days, sick) ~ sex", {**COX, "cluster": "id"}),
        ("y ~ sex + offset(days)", {}),
        ("visits ~ sex + offset(log(days))", POISSON),
        ("sick ~ sex + offset(2*y)", LOGISTIC),
        ("cbind(visits, days) ~ sex", LOGISTIC),
        ("arm ~ sex", {"loss": "multinomial"}),
        ("Surv(days, sick) ~ age + strata(arm)", COX),
    ],
)
def test_an_ordinary_model_is_answered_as_with_no_policy(sites, formula, options):
    guarded = sites.ask(formula, **options)
    sites.policies = dict.fromkeys(NAMES)
    assert (guarded.status, guarded.coefficients) == ("converged", sites.ask(formula, **options).coefficients)


def test_a_constant_column_and_a_site_with_no_rows_pass(sites):
    sites.write("braga", ward(1).assign(sex=0, sick=0))
    sites.policies["evora"] = Policy()
    sites.write("evora", ward(3).assign(sex=None))
    assert sites.rule("sick ~ sex", **LOGISTIC) == "converged"


def test_a_description_counts_the_rows_that_have_each_column(sites):
    rare = {"seldom": lambda t: t.y.where(t.id < 4), "flag": lambda t: 1 * (t.id == 7)}
    for seed, name in enumerate(NAMES):
        sites.write(name, ward(seed).assign(**rare))
    asked = [("y,age", "arm"), ("seldom", None), ("seldom", "sex"), ("flag", None)]
    assert [sites.rule(describe=columns, by=by) for columns, by in asked] == [
        "ok",
        "ok",
        "min_cell",
        "min_cell",
    ]


def test_rows_of_weight_0_hide_nothing(sites):
    for seed, name in enumerate(NAMES):
        sites.write(name, ward(seed).assign(w=lambda t: 1 * ~t.id.between(1, 5)))
    assert sites.rule("y ~ I(1*(id < 6))", weights="w") == "min_cell"
    assert sites.rule("y ~ sex", weights="w") == "converged"


def test_a_thin_interaction_is_told_how_to_coarsen(sites):
    assert re.search(
        r"interaction of 'arm' and 'id'.*cut\(\)", sites.ask("y ~ factor(arm)*I(id < 6)").message
    )


@pytest.mark.parametrize("formula", ["y ~ I(scale(age) > 1.8)", "y ~ scale(y*(scale(age) > 1.8))"])
def test_what_pooled_figures_make_is_judged_too(sites, formula):
    assert sites.rule(formula) == "min_cell"


def test_a_refusal_on_rows_names_the_site_only_without_masks(tmp_path):
    sites = Sites(tmp_path, masked=False)
    sites.policies["faro"] = Policy(masked=False, min_cell=21)
    assert sites.ask("y ~ factor(arm)").message.startswith("A site refuses, by its rule min_cell")
    assert [result.message.split()[0] for result in sites.own] == ["A", "A", "This"]
    assert sites.ask("y ~ factor(arm)", masked=False).message.startswith(
        "Site faro refuses, by its rule min_cell"
    )


@pytest.mark.parametrize(
    ("formula", "options", "rule"),
    [
        ("y ~ sex", {"masked": False}, "masked"),
        ("Surv(days, sick) ~ sex", {**COX, "common_baseline": True}, "event_times"),
        ("y ~ age", {}, "columns"),
        (None, {"describe": "y", "by": "arm"}, "columns"),
        (None, {"describe": "y", "masked": False}, "masked"),
        ("y ~ sex + offset(log(AGE))", {}, "columns"),
        ("y ~ sex", {"subset": "age > 40"}, "columns"),
        ("y ~ sex", {"weights": "age"}, "columns"),
        ("Surv(days, sick) ~ sex", {**COX, "cluster": "arm"}, "columns"),
        ("y ~ .", {"exclude": ["arm", "kind"]}, "columns"),
        (None, {"target": "y", "categorical": ["sex"], "exclude": ["arm", "kind", "id", "age"]}, "columns"),
    ],
)
def test_a_refusal_that_needs_no_row_names_the_site(sites, formula, options, rule):
    sites.policies = dict.fromkeys(NAMES) | {"braga": Policy(columns=("Y", "sex", "days", "sick"))}
    assert sites.ask(formula, **options).message.startswith(f"Site braga refuses, by its rule {rule}:")


def test_a_withheld_column_looks_like_one_that_is_not_there(tmp_path):
    sites = Sites(tmp_path, columns=("y", "sex", "days", "sick"), event_times=True)
    assert sites.ask("y ~ age").message.replace("age", "agg") == sites.ask("y ~ agg").message
    assert "visits" not in sites.ask("y ~ .").message
    assert sites.rule("y ~ .", exclude=["id", "age", "arm", "kind", "visits"]) == "converged"
    assert sites.rule("Surv(days, sick) ~ sex", **COX, common_baseline=True) == "converged"


def test_neither_a_fault_nor_a_warning_picks_a_row_out(tmp_path):
    sites = Sites(tmp_path, masked=False)
    result = sites.ask("y ~ I(1/(age - 61))", masked=False)
    assert (result.status, "line" in result.message) == ("bad_input", False)
    present, absent = (sites.ask("age ~ sex", **LOGISTIC, positive=["40", "41", age]) for age in ("61", "62"))
    assert not any("ever is" in warning for warning in present.warnings + absent.warnings)


def test_the_extremes_find_what_counting_finds():
    draw = np.random.default_rng(0)
    for _ in range(300):
        fewest = int(draw.integers(0, 6))
        rows = int(draw.integers(2 * fewest + 1, 30))
        columns = np.where(draw.random((rows, 8)) < draw.random(8) / 2, draw.integers(-2, 3, (rows, 8)), 1.0)
        extremes = Extremes(fewest, 8)
        for block in np.split(columns, np.sort(draw.integers(0, rows, 3))):
            extremes.add(block)
        others = [rows - max(Counter(column).values()) for column in columns.T]
        assert extremes.standing_out()[0].tolist() == [min(count, max(fewest, 1)) for count in others]
        assert (extremes.other_than(1).clip(max=fewest) == (columns != 1).sum(axis=0).clip(max=fewest)).all()


def test_the_four_hospitals_pass_the_default_policy(sites):
    files = sorted(public("heart").glob("*.data"))
    sites.policies = {f"hospital{number}": Policy() for number in range(len(files))}
    for name, file in zip(sites.policies, files, strict=True):
        (sites.folder / f"{name}.csv").write_bytes(file.read_bytes())
    columns = "age,sex,cp,trestbps,chol,fbs,restecg,thalach,exang,oldpeak,slope,ca,thal,num"
    terms = "age + sex + factor(cp) + trestbps + chol + thalach + exang + oldpeak"
    for target, options in (("I(num > 0)", {}), ("num", {"positive": "1,2,3,4"})):
        result = sites.ask(f"{target} ~ {terms}", columns=columns, **LOGISTIC, **options)
        assert (result.rows, result.deviance) == (827, pytest.approx(691.2401348))
    assert sites.rule("I(num > 0) ~ .", columns=columns, **LOGISTIC) == "min_rows"
