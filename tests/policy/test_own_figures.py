"""Sites' own figures under masks. A total that changes when rows move between sites says something of the sites."""

import re

import numpy as np
import pandas as pd
import pytest

from p2padmm.session.masks.words import WordLayout
from p2padmm.settings.option import fields
from p2padmm.settings.request import declared, model_section
from p2padmm.study.program import prepared
from tests.policy.sites import NAMES, Sites, ward

ROWS = pd.concat(map(ward, range(3)), ignore_index=True).assign(family=lambda rows: rows.index // 6)
COX = {"formula": "Surv(days, sick) ~ age + y", "loss": "cox"}
LOGISTIC = {"formula": "sick ~ age + factor(arm)", "loss": "logistic"}
# tests/session/masks/test_features.py has more losses and formulas.
REQUESTS = {
    "regression": LOGISTIC | {"errors": "robust", "weights": "days"},
    "clusters": LOGISTIC | {"cluster": "family"},
    "folds": {"formula": "y ~ age + days", "l1": "cv", "folds": 4},
    "cox": COX,
    "test_terms": LOGISTIC | {"test_terms": True},
    "test_hazards": COX | {"test_hazards": True},
    "describe": {"describe": "y,arm", "categorical": "arm", "by": "sick"},
    "curves": {"curves": "Surv(days, sick) ~ sex", "times": "100,200,300"},
    "validate": LOGISTIC | {"validate": "folds", "folds": 4},
    "propensity": {"formula": "y ~ sick", "propensity": "sick ~ age"},
    "by_site": {"formula": "y ~ age", "by_site": True},
}
REQUESTS = {name: each for name, each in REQUESTS.items() if each.keys() <= fields(model_section()).keys()}


def opened(tmp_path, monkeypatch, ends, options, **rules):
    """The result, every total that any site opens, and what `check` says, when the rows are cut at these places."""
    tables = dict(
        zip(
            NAMES,
            (ROWS[start:end] for start, end in zip([0, *ends], [*ends, None], strict=True)),
            strict=True,
        )
    )
    sites, totals, original = (
        Sites(tmp_path, tables, format=2, approval="none", **rules),
        [],
        WordLayout.totals,
    )
    with monkeypatch.context() as patch:
        patch.setattr(WordLayout, "totals", lambda *given: totals.append(original(*given)) or totals[-1])
        result = sites.ask(**options)
    assert result.status in ("converged", "ok"), result.message
    study = sites.study(**options)
    analysis, table = prepared(study.setting, NAMES[0], study.site_inputs[0])
    parts = [(name, getattr(part, "high", part)) for each in totals for name, part in each.items()]
    return result, parts, " ".join(analysis.preview(table).reveals)


def changed(before, after):
    """The names of the totals that differ by more than rounding."""
    if [name for name, _ in before] != [name for name, _ in after]:
        return {"the steps"}
    pairs = zip(before, after, strict=True)
    return {
        name
        for (name, one), (_, other) in pairs
        if np.shape(one) != np.shape(other) or not np.allclose(one, other, rtol=1e-6, atol=1e-5)
    }


def test_every_analysis_is_tried():
    assert {kind.called() for kind in declared()} <= {option for each in REQUESTS.values() for option in each}


@pytest.mark.slow
@pytest.mark.parametrize("name", REQUESTS)
def test_whatever_depends_on_the_sites_is_told_by_check(tmp_path, monkeypatch, name):
    # Families move whole, and folds stay as they are, at the first. The second cuts through both.
    (_, before, reveals), *moves = (
        opened(tmp_path, monkeypatch, ends, REQUESTS[name], site_figures=True)
        for ends in ([60, 120], [36, 96], [39, 99])
    )
    whole, cut = (changed(before, after) for _, after, _ in moves)
    assert not whole or "own figures" in reveals, whole
    assert not cut or re.search("own figures|folds of its rows", reveals), cut
    if name in ("regression", "test_terms", "describe"):
        assert not cut


def test_cox_s_loss_at_zero_gives_the_sites_sizes_unless_a_policy_hides_it(tmp_path, monkeypatch):
    def start_values(**rules):
        found = [
            opened(tmp_path, monkeypatch, ends, COX | {"test_terms": True}, **rules)
            for ends in ([60, 120], [36, 102])
        ]
        return found[0][0], [
            next(total for name, total in parts if name == "start value") for _, parts, _ in found
        ]

    (shown, (one, other)), (hidden, both) = start_values(site_figures=True), start_values()
    assert (shown.null_deviance, abs(one - other) > 1) == (pytest.approx(2 * one), True)
    assert both == pytest.approx([ROWS.sick.sum() * np.log(len(ROWS))] * 2, rel=1e-14)
    assert {hidden.deviance, hidden.null_deviance, hidden.log_likelihood, hidden.aic, hidden.objective} == {
        None
    }
    assert hidden.coefficients == pytest.approx(shown.coefficients, rel=1e-9)
    assert hidden.standard_errors == pytest.approx(shown.standard_errors, rel=1e-7)
    for term, test in hidden.term_tests.items():
        assert (test.deviance, test.statistic) == (
            None,
            pytest.approx(shown.term_tests[term].statistic, rel=1e-8),
        )
