"""Formulas and subsets in whole fits, against patsy, formulaic and statsmodels on the pooled rows."""

import json

import formulaic
import numpy as np
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import p2padmm
from p2padmm.data.source import Source, in_memory
from p2padmm.data.table import SiteTable
from p2padmm.settings import ModelOptions
from tests.formula.tables import fitted, patients, refusal
from tests.support import public

TABLE = patients()


def values(result):
    return np.array(list(result.coefficients.values()))


def least_squares(*columns, table=TABLE):
    return np.linalg.lstsq(np.column_stack([np.ones(len(table)), *columns]), table.y, rcond=None)[0]


@pytest.mark.parametrize(
    "right",
    [
        "age*sex + log(chol) + C(cp)",
        "C(cp)*C(ward)*z",
        "(age + C(cp) + C(ward))**2",
        "C(ward)/age",
        "age:C(cp) + sqrt(chol)",
        "C(cp) + C(ward) - 1",
        "0 + C(cp):C(ward)",
        "C(sex) + C(sex):C(cp) + exp(z):abs(z)",
        "I(age > 50)*z + I(z**2) + I(ward == 'east')",
        "C(cp) + z:cp",
    ],
)
def test_columns_are_those_of_patsy(right):
    names = {"log": np.log, "sqrt": np.sqrt, "exp": np.exp, "abs": np.abs}
    columns = patsy.dmatrix(right, {**TABLE, **names}, return_type="dataframe")
    reference, result = sm.OLS(TABLE.y, columns).fit(), fitted(f"y ~ {right}")
    # patsy orders the terms otherwise than R does.
    ours, theirs = np.argsort(values(result)), np.argsort(reference.params.to_numpy())
    assert values(result)[ours] == pytest.approx(reference.params.to_numpy()[theirs], rel=1e-7)
    errors = np.array(list(result.standard_errors.values()))
    assert errors[ours] == pytest.approx(reference.bse.to_numpy()[theirs], rel=1e-7)
    assert p2padmm.predict(result, TABLE) == pytest.approx(reference.fittedvalues.to_numpy(), abs=1e-7)


@pytest.mark.parametrize(
    ("right", "names"),
    [  # In the order of R's model.matrix, less what lm() finds aliased.
        ("age*sex + log(chol) + factor(cp)", "intercept age sex log(chol) cp=2 cp=3 age:sex"),
        ("age*factor(cp)", "intercept age cp=2 cp=3 age:cp=2 age:cp=3"),
        ("C(sex):C(cp)", "intercept sex=0:cp=1 sex=1:cp=1 sex=0:cp=2 sex=1:cp=2 sex=0:cp=3"),
        ("C(cp):age + C(cp):C(sex) + 0", "cp=1:age cp=2:age cp=3:age cp=1:sex=1 cp=2:sex=1 cp=3:sex=1"),
        (". - chol - ward - z + factor(cp)", "intercept age sex cp=2 cp=3"),
    ],
)
def test_coefficients_are_named_and_ordered(right, names):
    assert list(fitted(f"y ~ {right}").coefficients) == names.split()


def test_the_options_are_a_formula_of_main_effects():
    plain = fitted(
        None, target="y", features="ward,age", categorical="ward", offset="z", baseline="ward=west"
    )
    formula = fitted("y ~ factor(ward) + age + offset(z)", baseline="ward=west")
    assert (formula.coefficients, formula.model.terms) == (plain.coefficients, plain.model.terms)
    assert formula.exchanges == plain.exchanges


@pytest.mark.parametrize(
    "right", ["poly(age, 4)", "scale(chol) + I(scale(age)**2)", "poly(z, 2):poly(age, 2)"]
)
def test_transforms_learn_from_the_pooled_rows_and_predictions_repeat_them(right, tmp_path):
    columns, result = formulaic.model_matrix(right, TABLE), fitted(f"y ~ {right}", TABLE.sort_values("age"))
    reference = sm.OLS(TABLE.y, columns).fit()
    assert values(result) == pytest.approx(reference.params.to_numpy(), rel=1e-7)
    (tmp_path / "result.json").write_text(json.dumps(result.to_dict()))
    new = patients(7, seed=1).drop(columns="y")
    expected = columns.model_spec.get_model_matrix(new).to_numpy() @ reference.params.to_numpy()
    assert p2padmm.predict(tmp_path / "result.json", new) == pytest.approx(expected, rel=1e-7)


def test_a_spline_is_natural_and_has_harrell_s_knots_and_basis():
    result = fitted("y ~ rcs(chol, 4)")
    knots = result.model.learned["rcs(chol, 4)"]
    ranks = np.searchsorted(np.sort(TABLE.chol), knots)
    assert ranks == pytest.approx(np.array([0.05, 0.35, 0.65, 0.95]) * len(TABLE), abs=5)
    natural = patsy.cr(TABLE.chol, knots=knots[1:-1], lower_bound=knots[0], upper_bound=knots[-1])
    assert p2padmm.predict(result, TABLE) == pytest.approx(
        sm.OLS(TABLE.y, natural).fit().fittedvalues, rel=1e-7
    )

    cubes = [np.maximum(TABLE.age - knot, 0) ** 3 for knot in (40, 50, 70)]
    bend = (cubes[0] - cubes[1] * 30 / 20 + cubes[2] * 10 / 20) / 30**2
    assert values(fitted("y ~ rcs(age, c(40, 50, 70))")) == pytest.approx(
        least_squares(TABLE.age, bend), rel=1e-7
    )


def test_cut_makes_intervals_in_their_order():
    result = fitted("y ~ cut(age, c(-Inf, 5e1, 60, Inf), right = FALSE)")
    assert [name.rpartition("=")[2] for name in result.coefficients] == ["intercept", "[50,60)", "[60,Inf)"]
    assert values(result) == pytest.approx(least_squares(TABLE.age.between(50, 59), TABLE.age >= 60))
    named = fitted("y ~ cut(age, c(30, 50, 80), c('young', 'old'), TRUE)", baseline="age=old")
    assert values(named) == pytest.approx(least_squares(TABLE.age <= 50))
    thirds = fitted("y ~ cut(chol, 3)").model.learned["cut(chol, 3)"]
    assert np.searchsorted(np.sort(TABLE.chol), thirds) == pytest.approx([133, 267], abs=5)
    assert "has no interval where age is 30" in refusal("y ~ cut(age, c(30, 50, 80))")


def test_successes_and_failures_and_an_offset_match_statsmodels():
    table = TABLE.assign(s=(TABLE.z > 0) + TABLE.sex + (TABLE.age % 3 == 0), f=TABLE.cp - 1)
    used = table[table.s + table.f > 0]
    reference = smf.glm(
        "s + f ~ age*z", used, family=sm.families.Binomial(), offset=np.log(used.chol) / 9
    ).fit()
    result = fitted("cbind(s, f) ~ age*z + offset(log(chol)/9)", table, loss="logistic")
    assert values(result) == pytest.approx(reference.params.to_numpy(), rel=1e-7)
    assert list(result.standard_errors.values()) == pytest.approx(reference.bse.to_numpy(), rel=1e-6)
    assert "cbind() does not apply to --loss squared. Use --loss logistic" in refusal(
        "cbind(s, f) ~ z", table
    )
    assert "'sex': 1 is not a count from 0" in refusal("cbind(sex, -sex/2) ~ z", loss="logistic")


def test_the_target_may_be_an_expression():
    reference = smf.logit("I(1 * (y > 3)) ~ z", TABLE).fit(disp=0).params.to_numpy()
    assert values(fitted("y > 3 ~ z", loss="logistic")) == pytest.approx(reference, rel=1e-7)


@pytest.mark.parametrize(
    ("subset", "query"),
    [
        ("age >= 50 & sex == 1", "age >= 50 and sex == 1"),
        ("!(age < 40 | ward == 'EAST ')", "not (age < 40 or ward == 'east')"),
        ("ward %in% c('east', 'west') & cp %in% c(1, 3)", "ward != 'north' and cp != 2"),
        ("z > 0 & log(z) > -1", f"z > {np.exp(-1)}"),
    ],
)
def test_a_subset_is_the_fit_of_its_rows(subset, query):
    result, rows = fitted("y ~ z + factor(cp)", subset=subset), TABLE.query(query)
    assert values(result) == pytest.approx(
        smf.ols("y ~ z + C(cp)", rows).fit().params.to_numpy()[np.r_[0, -1, 1 : rows.cp.nunique()]]
    )
    assert (result.rows, result.rows_dropped) == (len(rows), 0)


def test_the_table_knows_the_rows_selected_and_the_number_of_each():
    nan = np.nan
    columns = {"a": [1, 1, nan, 0, nan, 1], "b": [0, 0, 0, 0, 1, 0], "y": [5, nan, 7, 8, 9, 10]}
    model = ModelOptions(formula="y ~ 1", subset="a == 1 | b == 1")
    table = SiteTable(Source(in_memory(columns, model.specification())), model.specification())
    (batch,) = table.batches(model.family())
    assert (table.selected, batch.row_numbers.tolist()) == (4, [0, 4, 5])
    assert (table.total, table.rows, table.dropped) == (6, 3, 2)


def test_a_logarithm_of_zero_is_named_and_its_value_stays_at_the_site(tmp_path):
    path = tmp_path / "ward.csv"
    TABLE.assign(chol=TABLE.chol.where(TABLE.index != 5, -0.125)).to_csv(path, index=False)
    model = ModelOptions(formula="y ~ I(log(chol) > 5)")
    with pytest.raises(
        p2padmm.BadInput, match=r"line 7: log\(chol\) has no finite value where chol is -0.125"
    ) as caught:
        list(SiteTable(Source(path), model.specification()).batches(model.family()))
    assert "0.125" not in caught.value.public and str(tmp_path) not in caught.value.public
    assert fitted("y ~ log(chol)", path, subset="chol > 0").rows == len(TABLE) - 1
    with pytest.raises(p2padmm.BadInput, match="line 7"):
        p2padmm.predict(fitted("y ~ log(chol)"), path)


def test_a_prediction_needs_only_the_columns_in_the_terms_and_names_an_unseen_level():
    result = fitted("log(chol) ~ z:factor(ward)", subset="sex == 1")
    predicted = p2padmm.predict(result, {"z": [1.0, np.nan, 2.0], "ward": ["West", "east", None]})
    assert predicted[0] == pytest.approx(
        result.coefficients["intercept"] + result.coefficients["z:ward=west"]
    )
    assert np.isnan(predicted[1:]).all()
    with pytest.raises(p2padmm.BadInput, match="'south' is a level that the fit never saw"):
        p2padmm.predict(result, {"z": [1.0], "ward": ["south"]})


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ agee", {}, "no column 'agee' for --formula. Did you mean 'age'?"),
        ("y ~ . - wardd", {}, "Did you mean 'ward'?"),
        ("y ~ ward", {}, "Put the column in factor()"),
        ("y ~ z", {"subset": "ward == 1"}, "a text in quotes"),
        (
            "y ~ z",
            {"subset": "ward == east"},
            "no column 'east' for --subset (a text, unlike a column, goes in",
        ),
        ("y ~ z", {"subset": "age > 200"}, "selects no row at any site"),
        ("y ~ scale(z)", {"subset": "age > 200"}, "selects no row at any site"),
        ("y ~ z", {"target": "y"}, "Leave out --target"),
        ("y ~ z", {"exclude": "z"}, "both --formula and --exclude"),
        ("y ~ z - 1", {"site_intercepts": True}, "contradicts"),
        ("y ~ poly(cp, 3)", {}, "4 different values of cp"),
        ("y ~ scale(cp)", {"subset": "cp == 2"}, "the same value in every row"),
        ("y ~ rcs(sex, 3)", {}, "two knots fall on it"),
        ("y ~ factor(z):factor(chol)", {}, "limit is 100,000"),
    ],
)
def test_what_cannot_be_fitted_is_refused(formula, options, words):
    assert words in refusal(formula, **options)


def test_an_empty_cell_of_an_interaction_is_named():
    result = p2padmm.simulate(TABLE, formula="y ~ C(cp)*C(ward)", subset="cp != 3 | ward != 'west'")
    assert result.status == "singular" and "cp=3:ward=west" in result.message and "merge" in result.message


def test_sites_may_order_and_spell_their_columns_otherwise():
    first, second = TABLE[["y", "age", "cp"]][:200], TABLE[["cp", "y", "age"]][200:].rename(columns=str.upper)
    result = p2padmm.simulate([first, second], formula="y ~ .^2", categorical="cp")
    assert result.coefficients == pytest.approx(fitted("y ~ age*factor(cp)").coefficients)


def test_masks_change_nothing():
    formula = "y ~ poly(age, 2)*factor(ward) + rcs(chol, 3) + cut(z, 3) + scale(cp)"
    masked, plain = (fitted(formula, subset="sex == 1", masked=each) for each in (True, False))
    assert masked.coefficients == pytest.approx(plain.coefficients, rel=1e-7)


@pytest.mark.parametrize("more", ["", " - 1"])
def test_a_survival_formula_matches_r(more):
    formula = f"Surv(time, status == 2) ~ age*sex + factor(ph.ecog) + strata(inst){more}"
    result = fitted(formula, public("survival/lung.csv"), loss="cox", subset="ph.ecog < 3", agents=1)
    coxph = [0.0505848007, 1.4317594829, 0.4678720358, 1.2461219067, -0.0313239931]
    assert values(result) == pytest.approx(coxph, rel=1e-7)


def test_a_site_of_bare_codes_warns_of_a_comparison_with_text():
    worded = TABLE.assign(sex=np.where(TABLE.sex, "male", "female"))
    (warning,) = p2padmm.simulate([worded, TABLE], formula="y ~ z", subset="sex != 'male'").warnings
    assert warning.startswith("Site 1") and "'sex' is compared with text, but holds only numbers" in warning
