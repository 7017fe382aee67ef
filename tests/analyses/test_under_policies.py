"""Each analysis among sites with policies: what is merged, what is refused, and that the rest is as without them."""

import numpy as np
import pytest

import p2padmm
from p2padmm.data.source import Source, in_memory
from p2padmm.graphs.spec import build, seat
from p2padmm.policy.file import Policy
from p2padmm.policy.guard import Guard
from p2padmm.settings import Job
from p2padmm.simulator.lockstep import run_together
from p2padmm.study.assemble import setting_of
from p2padmm.study.program import open_session, program_on
from tests.analyses.cohorts import at_sites, patients
from tests.analyses.test_curves import assert_kaplan_meier

TABLE = patients()
SITES = at_sites(TABLE)
CURVES = {"curves": "Surv(days, died) ~ treated", "times": range(5, 900, 5)}
STUDY = {"format": 2, "count": "study"}


@pytest.fixture
def answer(tmp_path):
    def answer(policy, **options):
        job, graph = Job().updated({"masked": True} | options), seat(build("complete", 4), [*SITES])
        setting, programs = setting_of(job, graph), []
        for me, (site, rows) in enumerate(SITES.items()):
            # The last site has no policy.
            guard = Guard(policy=Policy(**policy) if me < 3 else None, site=site, folder=tmp_path)
            source = Source(in_memory(rows, job.model.specification()))
            programs.append(program_on(open_session(setting, me, None), setting, source, guard).steps)
        return run_together(graph, programs)[0]

    return answer


@pytest.mark.parametrize("policy", [{}, STUDY, STUDY | {"min_cell": 20}], ids=str)
def test_intervals_with_too_few_events_are_merged(answer, policy):
    result, least = answer(policy, **CURVES), policy.get("min_cell", 3)
    assert (result.status, "merged intervals with too few events" in result.warnings[-1]) == ("ok", True)
    for level, rows in TABLE.groupby("treated"):
        assert_kaplan_meier(curve := result.curves[str(level)], rows)
        assert min(curve.events) >= least and curve.times[-1] == 895 and len(curve.times) > 20 / least
    if not policy:
        for site in "abc":
            days = SITES[site].days[SITES[site].died == 1]
            assert np.bincount(np.searchsorted(curve.times, days))[: len(curve.times)].min() >= 3


def test_a_grid_with_events_enough_stays_as_it_is(answer):
    result = answer({}, **CURVES | {"times": [100, 300, 900]})
    assert (result.curves["0"].times, result.warnings) == ([100, 300, 900], [])


@pytest.mark.slow
def test_bins_of_risk_are_merged_and_the_auc_stays(answer):
    options = {"formula": "x + y > 1.5 ~ x", "loss": "logistic", "validate": "folds", "folds": 3}
    found, free = answer(STUDY, **options).validation, p2padmm.simulate(SITES, **options).validation
    events = np.multiply(found.calibration.rows, found.calibration.observed).round()
    assert min(*events, *(found.calibration.rows - events)) >= 3 and 2 < len(events) < 10
    assert found.auc == pytest.approx(free.auc, abs=0.002)


@pytest.mark.parametrize(
    "options",
    [
        {"formula": "y ~ x", "by_site": True},
        {"formula": "y ~ x", "validate": "sites"},
        {"formula": "y ~ x + site"},
        {"formula": "y ~ x + (1 | site)"},
        {"formula": "y ~ x", "subset": "site != 'a'"},
        {"describe": "age", "by": "site"},
        {"curves": "Surv(days, died) ~ site"},
    ],
    ids=str,
)
@pytest.mark.slow
def test_a_sites_own_figures_need_its_consent(answer, options):
    for policy in ({}, STUDY):
        refused = answer(policy, **options)
        assert (refused.status, "site_figures" in refused.message) == ("refused", True), refused.message
    allowed = answer(STUDY | {"site_figures": True, "columns": ("x", "y", "age", "days", "died")}, **options)
    assert allowed.status in ("ok", "converged"), allowed.message


@pytest.mark.parametrize(
    "options",
    [
        {"formula": "Surv(days, died) ~ x + strata(site)", "loss": "cox", "test_hazards": True},
        {"formula": "ill ~ x + (1 | site:ward)", "loss": "logistic"},
        {"formula": "y ~ treated", "propensity": "treated ~ age"},
    ],
    ids=str,
)
@pytest.mark.slow
def test_the_rest_is_answered_as_with_no_policy(answer, options):
    result = answer(STUDY, **options)
    assert result.coefficients == pytest.approx(p2padmm.simulate(SITES, **options).coefficients), (
        result.message
    )


def test_the_columns_of_a_propensity_must_be_allowed_too(answer):
    result = answer({"columns": ("y", "treated")}, formula="y ~ treated", propensity="treated ~ age")
    assert (result.status, "does not allow 'age'" in result.message) == ("refused", True)
