"""Ways to one patient's values, tried under the policy that a new study begins with. None may be answered."""

import numpy as np
import pytest

from tests.policy.sites import NAMES, Sites, ward

pytestmark = pytest.mark.slow


def patients(seed):
    """Patient 7 alone has no bmi, and alone is both of stage IV and well."""
    rows = ward(seed).assign(id=lambda rows: rows.id + 60 * seed, hospital=NAMES[seed], one=1)
    late = (rows.id == 7) | (rows.sick == 1) & (rows.id % 4 == 0)
    return rows.assign(
        sick=rows.sick.where(rows.id != 7, 0),
        stage=np.where(late, "IV", "I"),
        late=1 * late,
        bmi=rows.days.where(rows.id != 7),
        name=[f"n{each}" for each in rows.id],
    ).assign(coded=lambda rows: rows.sick + 1)


@pytest.fixture
def sites(tmp_path):
    return Sites(tmp_path, {name: patients(seed) for seed, name in enumerate(NAMES)}, format=2)


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"formula": "sick ~ 0 + I((id < 20)*2^(id*(id < 20)))"}, "pending"),
        ({"formula": "I(age + (id == 7)*days/1000) ~ 1"}, "pending"),
        ({"formula": "age ~ poly(days, 20)"}, "pending"),
        ({"formula": "age ~ 1", "loss": "quantile"}, "pending"),
        ({"formula": "name ~ age", "loss": "logistic", "positive": "n7"}, "pending"),
        ({"formula": "age ~ 1", "weights": "id"}, "pending"),
        ({"formula": "age ~ 1", "subset": "id > 20"}, "pending"),
        ({"formula": "age ~ days", "l1": "cv", "folds": 7}, "pending"),
        ({"formula": "age ~ 1", "cluster": "hospital"}, "pending"),
        # The rest are usual by their wording.
        ({"formula": "age ~ bmi"}, "pending"),
        ({"formula": "age ~ one:log(bmi) - 1"}, "pending"),
        ({"formula": "Surv(days, sick) ~ age + strata(bmi)", "loss": "cox"}, "pending"),
        ({"target": "age", "features": "bmi"}, "pending"),
        ({"describe": "bmi", "by": "sick"}, "pending"),
        ({"formula": "age ~ factor(name)"}, "refused"),
        ({"describe": "age", "by": "name"}, "refused"),
        ({"formula": "age ~ factor(hospital)"}, "refused"),
        ({"formula": "age ~ factor(stage)*factor(sick)"}, "refused"),
        ({"formula": "age ~ factor(stage)*sick"}, "refused"),
        ({"formula": "age ~ late*sick"}, "refused"),
        ({"formula": "age ~ late*coded"}, "refused"),
    ],
)
def test_no_route_is_answered(sites, options, status):
    assert sites.rule("age ~ 1") == "converged"
    assert sites.ask(**options).status == status


def test_pairs_with_no_thin_cell_are(sites):
    assert sites.rule("age ~ sex*sick + factor(arm)*visits + late*days") == "converged"
