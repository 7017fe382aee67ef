"""Each scenario is a ring s0, s1, s2, s3 whose agents pulse four times a second."""

import numpy as np
import pytest

from p2padmm.observer.news import Outline, Pulse
from p2padmm.observer.watch import Watch
from p2padmm.settings import Job, NetworkOptions
from tests.observer.runs import NAMES, ending, ring


@pytest.fixture
def watch():
    return Watch(ring(4), Job(network=NetworkOptions(timeout=20)))


def states(watch, now):
    return [agent.state for agent in watch.snapshot(now).agents]


def move(watch, start, end, loads=(0.1,) * 4, beat=0.25):
    """Rounds go by, and at any moment each agent happens to be waiting for the next."""
    for now in np.arange(start, end + 1e-9, beat):
        for agent, load in enumerate(loads):
            step = int(100 * now)
            pulse = Pulse(
                phase="rounds",
                round=step,
                step=step,
                waiting_for=(f"s{(agent + 1) % 4}",),
                computing_seconds=load * now,
                bytes_sent=step,
            )
            watch.pulse(agent, pulse, now)


def stand(watch, start, end, phase="rounds", **waits):
    """Nothing moves. The agents that are left out send nothing."""
    for now in np.arange(start, end + 1e-9, 0.25):
        for name, awaited in waits.items():
            pulse = Pulse(phase=phase, step=9999, waiting_for=tuple(awaited.split()), bytes_sent=9999)
            watch.pulse(int(name[1]), pulse, now)


def test_the_waits_of_lockstep_blame_nobody(watch):
    assert states(watch, 0) == ["unseen"] * 4
    move(watch, 0, 10)
    assert states(watch, 10) == ["running"] * 4
    assert (watch.progress(10).seen, watch.progress(10).waiting_for) == (4, ())


def test_an_agent_that_never_came_is_named(watch):
    stand(watch, 0, 2, "connecting", s0="s3", s1="s0 s2", s2="s3")
    assert states(watch, 2) == ["running", "running", "running", "unseen"]
    assert watch.progress(2).waiting_for == ("s3",)
    assert watch.snapshot(2).phase == "connecting"


def test_a_long_computation_is_named_and_not_those_who_wait_behind_it(watch):
    move(watch, 0, 5)
    stand(watch, 5, 7, s0="s1 s3", s1="s2", s2="", s3="s2")
    assert states(watch, 7) == ["running", "running", "slow", "running"]
    assert watch.progress(7).waiting_for == ("s2",)


def test_an_agent_that_is_slow_in_every_round_is_named(watch):
    move(watch, 0, 5, loads=(0.05, 0.9, 0.05, 0.1))
    assert states(watch, 5) == ["running", "slow", "running", "running"]
    assert watch.progress(5).waiting_for == ("s1",)


def test_agents_that_are_equally_busy_are_not_slow(watch):
    move(watch, 0, 5, loads=(0.8, 0.9, 0.85, 0.95))
    assert watch.progress(5).waiting_for == ()


def test_a_blocked_link_is_named_and_its_agents_are_not_slow(watch):
    stand(watch, 0, 4, s0="s1", s1="s2", s2="s1", s3="s2")
    assert (watch.progress(4).blocked_links, states(watch, 4)) == ((("s1", "s2"),), ["running"] * 4)
    assert watch.progress(30).blocked_links == ()
    assert watch.progress(4).waiting_for == ("s1", "s2")


@pytest.mark.parametrize("latency", [1, 2.5, 8])
def test_links_that_are_all_slow_blame_nobody(watch, latency):
    for now in np.arange(0, 40, 0.25):
        for agent in range(4):
            neighbours = (f"s{(agent - 1) % 4}", f"s{(agent + 1) % 4}")
            watch.pulse(agent, Pulse(phase="rounds", step=int(now / latency), waiting_for=neighbours), now)
        assert now < latency or watch.progress(now).waiting_for == ()


def test_silence_is_suspect_long_before_it_is_loss(watch):
    move(watch, 0, 5)
    for now, state, awaited in [(6.5, "running", ()), (8, "silent", ("s2",)), (26, "lost", ("s2",))]:
        stand(watch, now - 1, now, s0="s1 s3", s1="s2", s3="s2")
        assert states(watch, now) == ["running", "running", state, "running"]
        assert watch.progress(now).waiting_for == awaited
    move(watch, 200, 201)
    assert states(watch, 201) == ["running"] * 4


def test_the_slow_pulse_of_a_large_network_is_not_silence(watch):
    move(watch, 0, 10, beat=2)
    assert states(watch, 13) == ["running"] * 4


def test_a_restart_revives_an_agent_and_its_counts_go_on(watch):
    watch.pulse(1, Pulse(phase="rounds", round=50, bytes_sent=900, computing_seconds=2, reconnections=1), 0)
    watch.lose(1)
    assert states(watch, 0)[1] == "lost"
    watch.pulse(1, Pulse(phase="rounds", round=3, bytes_sent=100, computing_seconds=0.5), 1)
    snapshot = watch.snapshot(1)
    agent = snapshot.agents[1]
    assert (agent.state, agent.bytes_sent, agent.computing_seconds, agent.reconnections) == (
        "running",
        1000,
        2.5,
        1,
    )
    assert snapshot.progress.round == 50


def test_an_agent_that_was_left_behind_stays_lost(watch):
    watch.outline(0, Outline(coefficients=NAMES, lost=("s2",)))
    move(watch, 0, 1)
    assert states(watch, 1) == ["running", "running", "lost", "running"]


def test_an_agent_that_is_done_may_leave(watch):
    watch.pulse(0, Pulse(phase="done"), 0)
    watch.lose(0)
    assert states(watch, 1000)[0] == "done"


@pytest.mark.parametrize(
    ("result", "expected"),
    [
        (ending(point=[1, 2, 3], rows=40), ["done", "done", "done", "done"]),
        (ending("peer_lost", missing_agents=["s3"]), ["done", "silent", "silent", "lost"]),
        (ending("interrupted"), ["done", "lost", "silent", "unseen"]),
    ],
)
def test_the_result_has_the_last_word(watch, result, expected):
    stand(watch, 0, 1, s1="", s2="")
    stand(watch, 0, 1, "done", s0="")
    watch.lose(1)
    watch.finish(result)
    assert states(watch, 1000) == expected
