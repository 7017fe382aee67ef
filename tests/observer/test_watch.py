import errno
import math
import pickle
import subprocess
import sys

import numpy as np
import pytest

from p2padmm.base.errors import PeerFault
from p2padmm.observer.iterates import IterateFile
from p2padmm.observer.news import Outline
from p2padmm.observer.watch import Watch
from p2padmm.settings import Job, SolverOptions
from tests.observer.runs import NAMES, averaging, ending, feed, pulse_all, ring, true_errors, watching
from tests.support import in_fresh_process, with_peak

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

ITERATES, OPTIMUM = averaging(ring(5), 40)


def geometric(rounds, shrink, agents=3):
    """Iterates whose relative error is exactly shrink^k."""
    path = OPTIMUM * (1 - shrink ** np.arange(1.0, rounds + 1))[:, None]
    return np.repeat(path[:, None], agents, axis=1)


def test_the_trace_is_the_definition():
    trace = watching(ITERATES).finish(ending(point=OPTIMUM))
    expected = true_errors(ITERATES, OPTIMUM)
    assert not trace.estimated
    np.testing.assert_allclose(trace.relative_error, expected, rtol=1e-13)
    np.testing.assert_allclose(
        trace.rate, [error ** (1 / k) for k, error in enumerate(expected, 1)], rtol=1e-13
    )


@pytest.mark.parametrize("status", ["converged", "interrupted"])
@pytest.mark.parametrize("seed", range(5))
def test_any_batching_skew_and_repeat_gives_the_same_bits(seed, status):
    iterates, optimum = averaging(ring(4), 1500, penalty=30)
    random = np.random.default_rng(seed)
    watch, sent = feed(Watch(ring(4), Job()), iterates[:0]), [0] * 4
    while min(sent) < len(iterates):
        agent = random.choice(4, p=[0.6, 0.2, 0.1, 0.1])
        if random.random() < 0.02:
            sent[agent] = 0
            watch.outline(agent, Outline(coefficients=NAMES))
        batch = iterates[sent[agent] : sent[agent] + random.choice([1, 2, 50, 700]), agent]
        watch.iterates(agent, sent[agent] + 1, batch)
        sent[agent] += len(batch)
    whole = watching(iterates)
    np.testing.assert_allclose(watch.snapshot(0).history.errors, whole.snapshot(0).history.errors, rtol=1e-9)
    result = ending(status, optimum if status == "converged" else ())
    assert watch.finish(result).relative_error.tobytes() == whole.finish(result).relative_error.tobytes()


def test_only_rounds_that_every_agent_delivered_count():
    watch = feed(Watch(ring(5), Job()), ITERATES[:, :4])
    assert watch.progress(0).error is None
    watch.outline(4, Outline(coefficients=NAMES))
    watch.iterates(4, 1, ITERATES[:7, 4])
    assert watch.progress(0).round == 7
    trace = watch.finish(ending(point=OPTIMUM))
    np.testing.assert_allclose(trace.relative_error, true_errors(ITERATES[:7], OPTIMUM))


@pytest.mark.parametrize("reporting", [0, 4])
def test_there_is_no_trace_without_one_whole_round(reporting):
    assert feed(Watch(ring(5), Job()), ITERATES[:, :reporting]).finish(ending(point=OPTIMUM)) is None


@pytest.mark.parametrize(
    "reference",
    [list(OPTIMUM), {"DOSE ": OPTIMUM[2], "(Intercept)": OPTIMUM[0], "Age": OPTIMUM[1]}],
    ids=["in order", "by name"],
)
def test_a_reference_gives_true_figures_live_and_after_a_failure(reference):
    watch = watching(ITERATES, reference)
    expected = true_errors(ITERATES, OPTIMUM)
    progress = watch.progress(0)
    assert not progress.estimated
    assert (progress.error, progress.rate) == pytest.approx(
        (expected[-1], expected[-1] ** (1 / 40)), rel=1e-9
    )
    trace = watch.finish(ending("round_limit", [9, 9, 9]))
    assert not trace.estimated
    np.testing.assert_allclose(trace.relative_error, expected)
    assert watch.warnings == []


@pytest.mark.parametrize(
    ("reference", "reason"),
    [
        ([1.0, 2.0], "2 numbers for 3 coefficients"),
        ({"intercept": 1.0, "age": 1.0}, "no value for dose"),
        (dict.fromkeys([*NAMES, "sex"], 1.0), "names sex"),
    ],
)
def test_a_reference_of_another_model_is_ignored_with_a_warning(reference, reason):
    watch = watching(ITERATES, reference)
    (warning,) = watch.warnings
    assert reason in warning
    assert watch.progress(0).estimated
    trace = watch.finish(ending(point=OPTIMUM))
    np.testing.assert_allclose(trace.relative_error, true_errors(ITERATES, OPTIMUM))


def test_a_run_that_fell_short_is_never_measured_against_its_own_last_point():
    iterates, optimum = averaging(ring(5), 200, penalty=50)
    expected, result = true_errors(iterates, optimum), ending("round_limit", iterates[-1].mean(axis=0))
    trace = watching(iterates).finish(result)
    assert trace.estimated
    assert trace.relative_error[-1] == pytest.approx(expected[-1], rel=0.25)
    result.best_point = list(optimum)
    np.testing.assert_allclose(watching(iterates).finish(result).relative_error, expected)


@pytest.mark.parametrize(("penalty", "rounds"), [(0.01, 2000), (5, 200), (100, 3000)])
def test_the_estimate_comes_near_the_true_error(penalty, rounds):
    iterates, optimum = averaging(ring(12), rounds, penalty)
    watch = watching(iterates)
    expected = true_errors(iterates, optimum)
    progress = watch.progress(0)
    assert progress.estimated
    assert progress.error == pytest.approx(expected[-1], rel=0.25)
    trace = watch.finish(ending("peer_lost"))
    assert trace.estimated
    np.testing.assert_allclose(trace.relative_error[rounds // 2 :], expected[rounds // 2 :], rtol=0.3)


def test_in_hindsight_the_estimate_is_never_far_too_low():
    iterates, optimum = averaging(ring(12), 3000, penalty=1e-3)
    trace = watching(iterates).finish(ending("interrupted"))
    assert (trace.relative_error > true_errors(iterates, optimum) / 5).all()


def test_survivors_start_a_new_trace_against_their_own_optimum():
    watch = watching(ITERATES, list(OPTIMUM))
    later, optimum = averaging(ring(4), 25)
    for agent in range(4):
        watch.outline(agent, Outline(coefficients=NAMES, lost=("s4",)))
        # Those that have not heard of the loss yet still send the old epoch's rounds.
        for behind in range(agent + 1, 5):
            watch.iterates(behind, 1, ITERATES[:, behind])
        watch.iterates(agent, 1, later[:, agent])
    watch.outline(4, Outline(coefficients=NAMES))
    assert watch.progress(0).round == 25
    trace = watch.finish(ending("partial", optimum, missing_agents=["s4"]))
    assert not trace.estimated
    np.testing.assert_allclose(trace.relative_error, true_errors(later, optimum))
    assert "went on without s4" in watch.warnings[0]


def test_iterates_from_before_a_loss_are_not_held_to_the_survivors_optimum():
    assert watching(ITERATES).finish(ending("partial", OPTIMUM + 1, missing_agents=["s4"])).estimated


@pytest.mark.parametrize(
    ("first_round", "shape"), [(41, (2, 2)), (41, (2, 4)), (41, (3,)), (41, (1, 3, 1)), (0, (50, 3))]
)
def test_malformed_iterates_are_a_peers_fault(first_round, shape):
    with pytest.raises(PeerFault) as fault:
        watching(ITERATES).iterates(2, first_round, np.ones(shape))
    assert fault.value.peer == 2


@pytest.mark.parametrize("names", [(), ("intercept", "age"), ("intercept", "dose", "age")])
def test_an_outline_of_another_model_is_a_peers_fault(names):
    with pytest.raises(PeerFault):
        watching(ITERATES).outline(1, Outline(coefficients=names))


def test_a_gap_cuts_the_trace_short_and_says_so():
    watch = watching(ITERATES[:10])
    for agent in range(5):
        watch.iterates(agent, 12, ITERATES[11:, agent])
    assert len(watch.finish(ending(point=OPTIMUM)).rate) == 10
    assert len(watch.warnings) == 1


def test_a_full_disk_cuts_the_trace_short_but_not_the_live_figures(monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    watch = watching(ITERATES[:10])
    monkeypatch.setattr(IterateFile, "append", full)
    feed(watch, ITERATES)
    assert watch.progress(0).round == 40
    trace = watch.finish(ending(point=OPTIMUM))
    np.testing.assert_allclose(trace.relative_error, true_errors(ITERATES[:10], OPTIMUM))
    assert "No space left" in watch.warnings[0]


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_units_do_not_matter(scale):
    trace = watching(ITERATES * scale).finish(ending(point=OPTIMUM * scale))
    np.testing.assert_allclose(trace.relative_error[:20], true_errors(ITERATES, OPTIMUM)[:20], rtol=1e-6)


@pytest.mark.parametrize("reference", [None, [1.0, 1.0, 1.0]])
@pytest.mark.parametrize("last", [1e308, math.inf, math.nan])
def test_a_diverging_run_neither_raises_nor_warns(reference, last):
    growth = np.append((-1e5) ** np.arange(60.0), [last, -last, last])
    watch = watching(growth[:, None, None] * np.ones((1, 3, 3)), reference)
    pulse_all(watch, 0, round=1)
    pulse_all(watch, 1, round=63)
    progress = watch.snapshot(1).progress
    assert progress.outlook == "not_falling"
    assert progress.fraction == 63 / 10_000
    assert not np.isnan(watch.finish(ending("interrupted")).rate).any()


def test_an_optimum_of_zero_gives_absolute_errors():
    trace = watching(np.array([[[3.0, 4, 0]] * 4, [[0.0, 0, 0]] * 4])).finish(ending(point=[0, 0, 0]))
    assert trace.relative_error.tolist() == [5, 0]


@pytest.mark.parametrize("reference", [None, list(OPTIMUM)])
@pytest.mark.parametrize(
    ("limit", "outlook", "last_round"), [(10_000, "converging", 1833), (500, "too_slow", 500)]
)
def test_the_time_left_follows_from_the_rate_and_the_pace(reference, limit, outlook, last_round):
    assert math.ceil(math.log(1e-8) / math.log(0.99)) == 1833
    watch = watching(geometric(300, 0.99), reference, Job(solver=SolverOptions(max_rounds=limit)))
    for second in range(1, 7):
        pulse_all(watch, second, round=50 * second, step=50 * second)
    progress = watch.progress(6.1)
    assert (progress.outlook, progress.rounds_per_second) == (outlook, 50)
    assert progress.seconds_left == pytest.approx((last_round - 300) / 50, rel=1e-3)
    assert progress.fraction == pytest.approx(300 / last_round, rel=1e-3)
    stalled = watch.progress(30)
    assert (stalled.rounds_per_second, stalled.seconds_left) == (0, None)


def watch_a_long_run():
    """One agent is 400,000 rounds ahead of the other, as when the observer comes late."""
    watch = feed(Watch(ring(2), Job()), np.zeros((0, 2, 3)))
    batch = np.random.default_rng(0).normal(size=(1000, 3))

    def deliver():
        for agent in range(2):
            for first_round in range(1, 400_000, 1000):
                watch.iterates(agent, first_round, batch)

    _, peak = with_peak(deliver)
    live = watch.snapshot(0).history.rounds
    traced = len(watch.finish(ending(point=[1, 1, 1])).rate)
    return peak, live, traced, watch.snapshot(0).history.rounds[-1]


def test_memory_and_history_do_not_grow_with_the_rounds():
    peak, rounds, traced, last_round = in_fresh_process(watch_a_long_run)
    assert peak < 300_000
    assert len(rounds) < 3000
    assert rounds[:512] == tuple(range(1, 513))
    assert rounds[-1] > 0.995 * 400_000
    assert traced == last_round == 400_000


def test_what_crosses_processes_can_be_pickled():
    watch = watching(ITERATES)
    pulse_all(watch, 0, round=40)
    live = watch.snapshot(0)
    watch.finish(ending(point=OPTIMUM))
    watch.close()
    for value in (live, live.progress, watch.snapshot(1), watch.progress(1)):
        assert pickle.loads(pickle.dumps(value)) == value


def test_watching_and_saving_import_no_heavy_library():
    program = (
        "import sys, p2padmm.observer.watch, p2padmm.report.save, p2padmm.report.dashboard;"
        "p2padmm.report.view.plotly_script();"
        "print(*{'aiohttp', 'plotly', 'networkx', 'scipy', 'zmq', 'prometheus_client'} & {*sys.modules})"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == ""
