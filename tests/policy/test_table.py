"""A new analysis does nothing about the policy, and is held to it all the same."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from p2padmm.analyses.analysis import TableAnalysis
from p2padmm.analyses.regression import build, regress
from p2padmm.policy.guard import Guard
from p2padmm.results.result import Result
from p2padmm.settings import ModelOptions
from p2padmm.simulator.lockstep import run_together
from p2padmm.study.assemble import study_from
from p2padmm.study.program import analyse, open_session
from p2padmm.table import Grouping, ModelColumns, PlainColumns, Table
from tests.cramped import cramp
from tests.policy.sites import NAMES, Sites, ward

POOLED = pd.concat(map(ward, range(3)))


class Throwaway(TableAnalysis):
    def reveals(self):
        return []

    def unused(self):
        return []


class Sums(Throwaway):
    """A column's sum in each group, with no thought for any rule."""

    name, by, cut = "y", None, None

    def columns(self):
        return PlainColumns((self.name,), "--sums", self.by, subset=self.model.subset)

    def run(self, session, table):
        rows = yield from table.columns(session, self.columns())
        if self.cut:
            halves = Grouping(
                "a half", "halves", "Move the cut.", 2, lambda part: self.cut(part.numbers[:, 0])
            )
            rows = yield from table.group_by(session, rows, halves)
        own = sum(np.bincount(part.group, part.numbers[:, 0], rows.groups) for part in rows)
        self.sums = (yield from session.total({"sums": own}))["sums"]
        self.groups = rows.layout.groups
        return Result(status="ok", message="")


class Reweighted(Throwaway):
    """A regression under weights that are made from the rows of another, which has only the older patients."""

    formula = "y ~ days"

    def columns(self):
        return ModelColumns(ModelOptions(formula="visits ~ sex", subset="age >= 40"))

    def run(self, session, table):
        first = yield from table.design(session, self.columns())
        table = table.with_column("made", first.read(), self.weight)
        options = ModelOptions(formula=self.formula, weights="made")
        rows = yield from table.design(session, ModelColumns(options))
        *_, result = yield from regress(session, (yield from build(session, rows, options)), self.solver)
        return result


def run(sites, kind, options=(), **attributes):
    """The first site's result and analysis, whether any sum left a site, and what its audit log would be told."""
    study = study_from(
        {name: sites.folder / f"{name}.csv" for name in NAMES},
        {"masked": True, "target": "y", **dict(options)},
        3,
    )
    setting, steps, analyses, passed = study.setting, [], [], []
    sessions = [open_session(setting, me, None) for me in range(3)]
    for session, source in zip(sessions, study.site_inputs, strict=True):
        name = session.name
        guard = Guard(policy=sites.policies[name], site=name, folder=sites.folder, passed=passed.append)
        analyses.append(kind(setting.model, setting.solver))
        vars(analyses[-1]).update(attributes)
        steps.append(analyse(session, analyses[-1], Table(name, source, guard, masked=True)))
    result = run_together(setting.graph, steps)[0]
    return result, analyses[0], any(session.revealing for session in sessions), passed


def test_it_gets_every_site_s_rows_under_the_same_codes(sites):
    sites.write("braga", ward(1)[::-1])
    result, analysis, _, _ = run(sites, Sums, by="arm")
    assert (result.status, result.rows, analysis.groups) == ("ok", 180, ("x", "y", "z"))
    np.testing.assert_allclose(analysis.sums, POOLED.groupby("arm").y.sum(), rtol=1e-12)


@pytest.mark.parametrize(
    ("rules", "options", "attributes", "rule"),
    [
        ({"columns": ("y",)}, {}, {"name": "age"}, "columns"),
        ({"columns": ("y",)}, {}, {"by": "arm"}, "columns"),
        ({"columns": ("y",)}, {"subset": "age > 40"}, {}, "columns"),
        ({"min_rows": 61}, {}, {}, "min_rows"),
        ({}, {}, {"by": "kind"}, "min_cell"),
        ({}, {"subset": "id != 7"}, {}, "min_cell"),
    ],
)
def test_it_is_refused_before_any_sum_leaves(tmp_path, rules, options, attributes, rule):
    result, _, revealed, _ = run(Sites(tmp_path, **rules), Sums, options, **attributes)
    assert (result.status, f"its rule {rule}:" in result.message, revealed) == ("refused", True, False)


def test_its_subsets_are_recorded_and_kept_apart(sites):
    assert run(sites, Sums, {"subset": "id < 30"})[0].status == "ok"
    assert sites.answered("faro") == ["id < 30"]
    assert run(sites, Sums, {"subset": "id < 31"})[0].status == "refused"


def test_groups_of_its_own_making_are_judged(sites):
    result, analysis, _, _ = run(sites, Sums, name="age", cut=lambda age: np.where(age < 35, -1, age >= 50))
    ages = POOLED.age
    assert [*analysis.sums] == [ages[(ages >= 35) & (ages < 50)].sum(), ages[ages >= 50].sum()]
    result, analysis, _, _ = run(sites, Sums, name="age", cut=lambda age: 1 * (age > 60))
    assert "min_cell: a half singles out too few rows. Move the cut." in result.message
    assert not hasattr(analysis, "sums")


@pytest.mark.parametrize("cramped", [False, True])
def test_a_column_that_it_adds_can_weigh_another_model(tmp_path, monkeypatch, cramped):
    if cramped:
        cramp(monkeypatch)
    sites = Sites(tmp_path, columns=("y", "days", "visits", "sex", "age"))
    result, _, _, passed = run(sites, Reweighted, weight=lambda block: 1 + block.target)
    older = POOLED[POOLED.age >= 40]
    expected = smf.wls("y ~ days", older, weights=1 + older.visits).fit()
    np.testing.assert_allclose([*result.coefficients.values()], expected.params, rtol=1e-8)
    assert (result.rows, result.rows_dropped) == (len(older), 180 - len(older))
    assert set(passed[-1].columns) == {"y", "days", "visits", "sex", "age"}


@pytest.mark.parametrize(
    ("attributes", "words"),
    [
        ({"weight": lambda block: 1 + 1e6 * (np.asarray(block.row_numbers) == 7)}, "min_rows: the weights"),
        (
            {"weight": lambda block: 1 + block.target, "formula": "y ~ factor(made)"},
            "min_cell: a level of 'made'",
        ),
    ],
)
def test_a_column_that_it_adds_is_judged_like_any_other(sites, attributes, words):
    result = run(sites, Reweighted, **attributes)[0]
    assert (result.status, words in result.message) == ("refused", True)
