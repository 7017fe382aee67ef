"""What builds on a regression: a throw-away extension that uses every hook, beside --test-terms."""

import numpy as np
import pytest
from msgspec import structs

import p2padmm
from p2padmm.analyses import regression
from p2padmm.analyses.analysis import Extension
from p2padmm.base.errors import JointStop
from p2padmm.fit import fit
from p2padmm.settings import ModelOptions
from p2padmm.settings.request import asked_for
from p2padmm.table import ModelColumns, folds

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(120, 3))
TABLE = {"a": X[:, 0], "b": X[:, 1], "c": X[:, 2], "y": X @ [0.1, 2.0, -0.1] + RANDOM.normal(size=120)}


@pytest.fixture
def extend(monkeypatch):
    return lambda kind: monkeypatch.setattr(regression, "asked_for", lambda model: [kind, *asked_for(model)])


@pytest.mark.parametrize("masked", [False, True])
def test_one_fit_may_choose_the_next_and_start_another(extend, masked):
    costs = []

    class Strongest(Extension):
        def before(self, session, table, model):
            every = ModelOptions(target="y")
            rows = yield from table.design(session, ModelColumns(every))
            built = yield from regression.build(session, rows, every)
            *_, first = yield from regression.regress(session, built, self.solver, aside=True)
            assert session.rounds == 0
            sizes = {name: abs(first.coefficients[name]) for name in "abc"}
            return table, structs.replace(model, features=(max(sizes, key=sizes.get),))

        def after(self, session, fitted):
            for start in (None, fitted.solution):
                before = session.exchanges
                again = yield from fit(session, fitted.model, self.solver, start=start, aside=True)
                assert again.coefficients == pytest.approx(fitted.solution.coefficients)
                costs.append((start is None, session.exchanges - before))

    options = {"target": "y", "loss": "huber", "huber_delta": 0.5, "masked": masked}
    expected = p2padmm.simulate(TABLE, features=["b"], **options)
    extend(Strongest)
    result = p2padmm.simulate(TABLE, **options)
    assert (result.coefficients, result.rounds) == (expected.coefficients, expected.rounds), result.message
    assert max(cost for cold, cost in costs if not cold) < min(cost for cold, cost in costs if cold)


def test_extensions_combine_in_one_result(extend):
    class Remark(Extension):
        def after(self, session, fitted):
            total = yield from session.total({"sites": 1})
            fitted.result.warnings.append(f"{total['sites']:g} sites")

    extend(Remark)
    result = p2padmm.simulate(TABLE, target="y", test_terms=True)
    assert (result.warnings, [*result.term_tests]) == (["4 sites"], ["a", "b", "c"])


def test_a_model_that_is_not_admitted_is_never_solved(extend):
    class Choosy(Extension):
        def admit(self, model):
            raise JointStop("bad_input", f"{model.coordinates.size} coefficients are too many.")

    extend(Choosy)
    result = p2padmm.simulate(TABLE, target="y")
    assert (result.message, result.rounds, result.rows) == ("4 coefficients are too many.", 0, 120)


def test_a_sites_rules_judge_its_groupings(extend):
    class Folded(Extension):
        def groupings(self):
            return [folds(10, "--folded")]

    assert p2padmm.simulate(TABLE, target="y", min_rows=5).status == "converged"
    extend(Folded)
    assert "fold of --folded" in p2padmm.simulate(TABLE, target="y", min_rows=5).message
