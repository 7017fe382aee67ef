"""--curves, against statsmodels on made-up patients, and against R's survfit and survdiff on the lung data."""

import numpy as np
import pytest
from statsmodels.duration.survfunc import SurvfuncRight, survdiff

import p2padmm
from tests.analyses.cohorts import at_sites, cgd, lung, patients
from tests.cramped import cramp

TABLE = patients()
SITES = at_sites(TABLE)
BY_STAGE = "Surv(days, died) ~ stage"


def assert_kaplan_meier(curve, rows):
    grid = np.array(curve.times)
    times = grid[grid.searchsorted(rows.days).clip(max=len(grid) - 1)]
    events = rows.died * (rows.days <= grid[-1])
    expected = SurvfuncRight(times, events)
    latest = expected.surv_times.searchsorted(grid, "right")
    survival, error = np.append(1, expected.surv_prob)[latest], np.append(0, expected.surv_prob_se)[latest]
    assert curve.survival == pytest.approx(survival, abs=1e-13)
    assert curve.at_risk == [(times >= each).sum() for each in grid]
    assert curve.events == [events[times == each].sum() for each in grid]
    for interval, value, its_error in zip(curve.intervals, survival, error, strict=True):
        ends = value and np.minimum(
            value * np.exp(1.959963984540054 * its_error / value * np.array([-1, 1])), 1
        )
        assert interval == (pytest.approx(tuple(ends), abs=1e-12) if value else None)


@pytest.mark.parametrize(
    ("options", "cramped"),
    [
        ({"times": [30, 90, 365, 500]}, False),
        ({"masked": True}, False),
        ({"times": range(10, 2000, 10)}, True),
    ],
)
def test_curves_and_the_log_rank_test(options, cramped, monkeypatch):
    if cramped:
        cramp(monkeypatch)
    result = p2padmm.simulate(SITES, curves=BY_STAGE, **options)
    assert (result.status, result.rows, result.warnings, [*result.curves]) == (
        "ok",
        400,
        [],
        ["I", "II", "III"],
    )
    for stage, rows in TABLE.groupby("stage"):
        assert_kaplan_meier(result.curves[stage], rows)
    statistic, p_value = survdiff(TABLE.days, TABLE.died, TABLE.stage, strata=TABLE.hospital)
    test = result.log_rank
    assert (test.statistic, test.df, test.p_value) == pytest.approx((statistic, 2, p_value), rel=1e-9)


@pytest.mark.parametrize("unit", [1, 1 / 365.25, 86_400])
@pytest.mark.slow
def test_the_grid_is_round_and_reaches_nearly_every_row(unit):
    table = TABLE.assign(days=TABLE.days * unit)
    result = p2padmm.simulate(at_sites(table), curves="Surv(days, died) ~ 1")
    times = result.curves["all"].times
    assert f"{times[0]:e}"[:8] in ("1.000000", "2.000000", "5.000000") and 20 <= len(times) <= 50
    assert np.diff(times) == pytest.approx(times[0])
    assert (table.days > times[-1]).sum() == result.curves["all"].beyond < 20
    assert result.log_rank is None


def test_groups_may_be_several_columns_expressions_or_the_sites():
    result = p2padmm.simulate(SITES, curves="Surv(days, died) ~ treated + I(age > 60)", times=[100, 200])
    assert_kaplan_meier(
        result.curves["treated=1, I(age > 60)=FALSE"], TABLE.query("treated == 1 and age <= 60")
    )
    result = p2padmm.simulate(SITES, curves="Surv(days, died) ~ site", times=[100, 200])
    assert_kaplan_meier(result.curves["c"], SITES["c"])
    assert result.log_rank is None and "no site has two" in result.warnings[0]


def test_late_entry():
    table = TABLE.assign(days=np.ceil(TABLE.days / 50) * 50, start=TABLE.start // 50 * 50)
    result = p2padmm.simulate(
        at_sites(table), curves="Surv(start, days, died) ~ treated", times=range(50, 950, 50)
    )
    rows = table[table.treated == 1]
    at_risk = [((rows.start < t) & (rows.days >= t)).sum() for t in range(50, 950, 50)]
    assert result.curves["1"].at_risk == at_risk
    gap = variance = 0.0
    for _, own in table.groupby("hospital"):
        for time, events in own[own.died == 1].groupby("days"):
            present = own[(own.start < time) & (own.days >= time)]
            n, d, share = len(present), len(events), present.treated.mean()
            gap += events.treated.sum() - d * share
            variance += d * (n - d) / max(n - 1, 1) * share * (1 - share)
    assert result.log_rank.statistic == pytest.approx(gap**2 / variance)
    coarse = p2padmm.simulate(at_sites(table), curves="Surv(start, days, died) ~ treated", times=[400, 900])
    assert (result.warnings, "in which their rows enter" in coarse.warnings[0]) == ([], True)


def test_a_median_is_the_middle_of_a_stretch_at_one_half_and_survival_may_end():
    table = {"t": [1, 2, 5, 8], "d": [1, 1, 1, 1]}
    curve = p2padmm.simulate(table, agents=1, curves="Surv(t, d) ~ 1", times=range(1, 10)).curves["all"]
    assert (curve.median, curve.median_interval) == (3.5, (1, None))
    assert (curve.survival[-1], curve.intervals[-1], curve.at_risk[-1]) == (0, None, 0)


@pytest.mark.slow
def test_the_lung_data_give_what_r_does():
    result = p2padmm.simulate(lung(), curves="Surv(time, status) ~ sex", times=range(90, 721, 90))
    women = result.curves["2"]
    assert women.at_risk == [90, 84, 71, 49, 33, 22, 16, 11]
    assert (women.survival[-1], *women.intervals[-1]) == pytest.approx(
        (0.236480238808, 0.135528639541, 0.412627940015)
    )
    assert [(each.median, *each.median_interval) for each in result.curves.values()] == [
        (360, 270, 360),
        (450, 360, 720),
    ]
    assert result.log_rank.statistic == pytest.approx(8.52446736332)
    assert p2padmm.simulate(
        lung(), curves="Surv(time, status) ~ ph.ecog"
    ).log_rank.statistic == pytest.approx(26.6198412145)
    assert p2padmm.simulate(cgd(), curves="Surv(tstart, tstop, status) ~ treat").status == "ok"


@pytest.mark.slow
def test_the_figure_has_the_numbers_at_risk(tmp_path):
    result = p2padmm.simulate(SITES, curves=BY_STAGE, times=range(50, 701, 50), out=tmp_path)
    (plot,) = (figure for part in result.findings for figure in part.figures(result))
    assert plot.x.ticks == [0, 100, 200, 300, 400, 500, 600, 700]
    assert plot.series[0].counts == [((TABLE.stage == "I") & (TABLE.days > t)).sum() for t in plot.x.ticks]
    assert "Number at risk" in (tmp_path / "curves.svg").read_text(encoding="utf-8")
    assert len(result.to_frame("curves")) == 3 * 14


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"curves": "died ~ stage"}, "--curves takes Surv(time, event)"),
        ({"curves": "Surv(days, died) ~ stage*treated"}, "joined by +"),
        ({"curves": "Surv(days, died) ~ log(age)"}, "Put it in factor() or cut()"),
        ({"curves": "Surv(days, died) ~ stag"}, "--curves"),
        ({"curves": "Surv(days, died) ~ ward"}, "24 groups at most"),
        ({"curves": "Surv(days, died == 7) ~ stage"}, "No row has an event. Check the column of events."),
        ({"curves": BY_STAGE, "times": "1,inf"}, "--times takes finite numbers"),
        ({"curves": BY_STAGE, "describe": "age"}, "separate analyses"),
        ({"times": [1], "target": "y"}, "--times is the grid of --curves"),
    ],
)
def test_what_cannot_be_drawn_is_refused(options, words):
    result = p2padmm.simulate(SITES, **options)
    assert (result.status, words in result.message) == ("bad_input", True), result.message


def test_the_result_says_which_code_is_the_event():
    sites = at_sites(TABLE.assign(died=2 - TABLE.died))
    result = p2padmm.simulate(sites, curves=BY_STAGE)
    assert result.event == "2 in died is taken as the event"
    assert result.message.endswith("If 1 is the event, add --positive 1.")
    mended = p2padmm.simulate(sites, curves=BY_STAGE, positive=["1"])
    assert "1 in died is taken as the event" in str(mended)
    assert_kaplan_meier(mended.curves["I"], TABLE[TABLE.stage == "I"])


def test_a_factor_keeps_the_files_order():
    order = ["III", "I", "II"]
    sites = at_sites(TABLE.assign(stage=TABLE.stage.astype("category").cat.reorder_categories(order)))
    for baseline, expected in [({}, order), ({"stage": "II"}, ["II", "III", "I"])]:
        result = p2padmm.simulate(sites, curves=BY_STAGE, baseline=baseline)
        assert ([*result.curves], result.warnings) == (expected, [])
        for stage, rows in TABLE.groupby("stage"):
            assert_kaplan_meier(result.curves[stage], rows)
