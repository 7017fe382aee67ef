"""Which requests are usual, by their wording."""

import pytest

from p2padmm.policy.file import Policy
from p2padmm.policy.usual import concerns
from p2padmm.settings import Job
from p2padmm.settings.option import fields


def keys(formula=None, approval="unusual", header=(), **options):
    job = Job().updated({"formula": formula, "masked": True, **options})
    return [each.key for each in concerns(Policy(format=2, approval=approval), job.model, job.solver, header)]


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ 1", {}),
        ("log(y) ~ sqrt(a) + scale(b)*factor(c) + (a + b + `d e`)^2 - 1", {"errors": "robust"}),
        ("y ~ .^2 - id", {"loss": "poisson", "test_terms": True}),
        ("Surv(start, days, died) ~ a + strata(g, h)", {"loss": "cox"}),
        (None, {"target": "y", "features": "a,b", "categorical": "b", "baseline": "b=x", "loss": "logistic"}),
        (None, {"describe": ["age", "weight (kg)", "fixed acidity", "log(a)"], "by": "arm"}),
    ],
)
def test_columns_their_pairs_and_a_smooth_loss_are_usual(formula, options):
    assert keys(formula, **options) == []


@pytest.mark.parametrize(
    ("formula", "options", "expected"),
    [
        ("y ~ a + I(b*2)", {}, ["term I(b * 2)"]),
        ("y + 1 ~ a", {}, ["term y + 1"]),
        ("y ~ log(a, 2):b", {}, ["term log(a, 2)"]),
        ("y ~ log(sqrt(a))", {}, ["term log(sqrt(a))"]),
        ("y ~ scale(a, 61)", {}, ["term scale(a, 61)"]),
        ("y ~ factor(a > 1)", {}, ["term factor(a > 1)"]),
        ("y ~ (a > 1)", {}, ["term a > 1"]),
        ("y ~ poly(a, 2) + offset(b)", {}, ["term poly(a, 2)", "term offset(b)"]),
        ("y ~ c*b*a", {}, ["term a:b:c"]),
        ("y ~ .^3", {}, ["term .^3"]),
        ("Surv(days, id == 7) ~ a", {"loss": "cox"}, ["term Surv(days, id == 7)"]),
        ("y ~ a", {"subset": "a>1"}, ["subset a > 1"]),
        ("y ~ a", {"loss": "logistic", "positive": "Smith"}, ['option positive ["Smith"] of y']),
        ("y ~ a", {"loss": "quantile", "quantile": 0.9}, ['option loss "quantile"', "option quantile 0.9"]),
        ("y ~ a", {"l1": "cv", "folds": 7}, ['option l1 "cv"', "option folds 7"]),
        (None, {"describe": ["a", "I(a > 50)"], "by": "id == 7"}, ["term I(a > 50)", "term id == 7"]),
    ],
)
def test_each_free_choice_is_approved_as_it_is_worded(formula, options, expected):
    assert keys(formula, **options) == expected


def test_an_option_that_nobody_has_listed_is_unusual():
    from msgspec import defstruct

    job = Job()
    later = defstruct("Later", [("novel", bool, False)], bases=(type(job.model),), kw_only=True)
    later.changed = lambda self: {"novel": self.novel}
    assert "novel" not in fields(type(job.model))
    [concern] = concerns(Policy(format=2, approval="unusual"), later(novel=True), job.solver)
    assert (concern.key, concern.why) == ("option novel true", "It uses --novel.")


def test_only_the_site_s_own_names_for_its_columns_are_usual():
    assert keys("y ~ a", columns="A,y", header=("a", "y")) == []
    assert keys("y ~ a", columns="a,y") == ['option columns ["a", "y"]']


def test_a_policy_may_have_all_requests_approved_or_none():
    assert keys("y ~ I(a)", "none") == []
    assert len({*keys("y ~ a", "all"), *keys("y ~ a", "all"), *keys("y ~ b", "all")}) == 2


def test_where_all_is_approved_a_request_of_fewer_sites_is_a_new_one():
    job, policy = Job().updated({"formula": "y ~ a"}), Policy(format=2, approval="all")
    [of_all], [of_some] = (concerns(policy, job.model, job.solver, (), sites) for sites in (None, ["a", "b"]))
    assert of_all.key != of_some.key
