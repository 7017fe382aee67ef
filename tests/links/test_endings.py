"""How runs begin and end: waiting, private results, the fallback, and what a restart may send."""

import math
from functools import partial

import pytest

from p2padmm.links.control import Wave
from p2padmm.links.participant import TRANSITIONS, Event, State
from p2padmm.simulator.faults import AuditedWorld, own_part
from tests.agents import timeless
from tests.links.worlds import endings, undisturbed, world_of


def test_every_state_can_be_reached_and_interrupted():
    assert {state for row in TRANSITIONS.values() for _, state in row.values()} == set(State)
    assert {event for row in TRANSITIONS.values() for event in row} == set(Event)
    assert [state for state in State if Event.INTERRUPTED not in TRANSITIONS[state]] == [State.CLOSED]


@pytest.mark.parametrize("last", range(6))
def test_a_wave_is_complete_only_once_it_has_begun_everywhere(last):
    neighbours = [[j for j in (i - 1, i + 1) if 0 <= j < 6] for i in range(6)]
    waves = [Wave(each) for each in neighbours]

    def spread(agents):
        for i in list(agents) * 20:
            waves[i].advance(neighbours[i], max(i, 5 - i))
            for j in neighbours[i]:
                waves[j].hear(i, waves[i].radius)
        return [wave.complete for wave in waves]

    assert not any(spread(set(range(6)) - {last}))
    assert all(spread(range(6)))


@pytest.mark.slow
@pytest.mark.parametrize("victims", [[0], [0, 1], [1, 2]])
def test_each_agent_ends_with_its_own_result_whenever_its_neighbours_crash(victims):
    calm = world_of(kind=AuditedWorld)
    endings(calm)
    for moment in range(calm.actions[victims[0]] - 25, calm.actions[victims[0]] + 1):
        world = world_of(kind=AuditedWorld)
        world.triggers[victims[0], moment] = lambda world=world: [world.crash(each, 1.0) for each in victims]
        assert [result.warnings for result in endings(world)] == [[own_part(i)] for i in range(3)], moment
        assert world.breaches == []


def test_an_agent_whose_last_step_cannot_be_had_takes_the_public_result_and_says_so():
    world = world_of(kind=AuditedWorld)
    expected, carry = undisturbed(world), world.carry

    def lose_the_last_step(sender, receiver, frame):
        last = b"\xc4\x08" in frame[:4] and frame[12] == expected["exchanges"] - 1
        if not (last and (sender, receiver) == (0, 1)):
            carry(sender, receiver, frame)

    world.carry = lose_the_last_step
    world.after(3, partial(world.crash, 0, None))
    middle, far = endings(world)
    assert (middle.coefficients, far.warnings) == (expected["coefficients"], [own_part(2)])
    assert ["took a neighbour's result" in warning for warning in middle.warnings] == [True]


@pytest.mark.slow
@pytest.mark.parametrize("write_ahead", [True, False])
def test_writing_ahead_is_what_keeps_a_restart_from_sending_other_bytes(write_ahead):
    breaches = []
    for moment in range(10, 40):
        world = world_of(moment, kind=AuditedWorld)
        world.write_ahead = write_ahead
        world.triggers[1, moment] = lambda w=world: (w.crash(0, 1.0), w.crash(1, 1.0), w.tampered.add(1))
        endings(world)
        breaches += world.breaches
    assert bool(breaches) != write_ahead


@pytest.mark.parametrize("victim", range(4))
@pytest.mark.parametrize("back_after", [15, 22])
def test_a_site_that_crashes_while_all_wait_has_until_the_start_timeout(victim, back_after):
    world = world_of(agents=5, late={4: 20})
    world.after(4, partial(world.crash, victim, back_after))
    assert [timeless(result) for result in endings(world)] == [undisturbed(world)] * 5


def test_once_all_have_come_the_timeout_holds_even_while_a_site_reads_its_data():
    world = world_of()
    world.after(0, lambda: setattr(world.processes[0], "work", lambda *_: None))
    world.after(8, partial(world.crash, 2, None))
    assert {"Agent 2 fell silent for 10 s" in result.message for result in endings(world)} == {True}


def test_a_result_that_cannot_be_stored_is_an_internal_error_and_no_hang():
    world = world_of()
    world.after(0, lambda: setattr(world.processes[1], "keep", lambda state: state.result and 1 / 0))
    assert endings(world)[1].internal_error


def test_a_blocked_link_costs_no_site_its_place():
    world = world_of(agents=5, topology="ring", on_loss="continue")
    world.triggers[2, 30] = partial(world.cut, 2, 3, math.inf)
    expected = undisturbed(world) | {"missing_links": [["2", "3"]]}
    assert [timeless(result) for result in endings(world)] == [expected] * 5


@pytest.mark.parametrize("topology", ["line", "ring"])
def test_a_link_that_fails_on_every_long_message_is_gone_round_or_named(topology):
    world = world_of(topology=topology, dim=40, timeout=20)
    carry, choked = world.carry, set()

    def choke(sender, receiver, frame):
        """As with a wrong MTU, all that follows a long frame on its connection waits behind it for ever."""
        way = sender, world._connections.get(frozenset((sender, receiver)))
        if {sender, receiver} == {0, 1} and len(frame) > 1500:
            choked.add(way)
        if way not in choked:
            carry(sender, receiver, frame)

    world.carry = choke
    for result in endings(world):
        if topology == "line":
            assert (result.status, "is too large for their link" in result.message) == ("peer_lost", True)
        else:
            assert result.coefficients == undisturbed(world)["coefficients"]
