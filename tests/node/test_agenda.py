"""The agenda under seeded faults: loss, delay, reordering, cuts, restarts, stops, withdrawals and slow endings."""

import heapq
import itertools
import os
import random
from collections import Counter
from functools import partial

import pytest

from p2padmm.node.agenda import Agenda
from p2padmm.node.messages import pack, unpack

SEEDS = range(int(os.environ.get("P2PADMM_SEEDS", "150")))
BEAT, TIMEOUT, CALM = 1.0, 20.0, 30.0


class World:
    def __init__(self, seed, sites, *, loss=0.0, delay=0.01):
        self.random, self.loss, self.delay = random.Random(seed), loss, delay
        self.names = [f"s{number}" for number in range(sites)]
        self.now, self.events, self.order = 0.0, [], itertools.count()
        self.nodes, self.cut = {}, set()
        self.askers, self.answers, self.begun = {}, {}, {name: [] for name in self.names}
        self.sites, self.fitted, self.logged = {}, {}, Counter()

    def at(self, time, event):
        heapq.heappush(self.events, (time, next(self.order), event))

    def run(self, until):
        while self.events and self.events[0][0] <= until:
            self.now, _, event = heapq.heappop(self.events)
            event()
            # A site that restarted or lost touch may be in two for a while. It then takes one after the other.
            live = {name: self.sites[node.turn] for name, node in self.nodes.items() if node.asking}
            for one, other in itertools.combinations(live, 2):
                assert not (one in live[other] and other in live[one]), "two requests wait for each other"
        self.now = until

    def start(self, name):
        self.nodes[name] = Node(self, name)

    def stop(self, name, *, politely=False):
        if politely and name in self.nodes:
            self.nodes[name].agenda.leave(self.now)
        self.nodes.pop(name, None)

    def ask(self, name, wait, sites=None):
        request = self.random.randbytes(8)
        self.sites[request] = [site for site in self.names if site == name or site in (sites or self.names)]
        if node := self.nodes.get(name):
            self.askers[request] = node
            node.agenda.submit(request, name.encode() + request, wait, self.now, self.sites[request])
        return request

    def withdraw(self):
        if self.askers and (node := self.askers[request := self.random.choice(list(self.askers))]).alive:
            node.agenda.cancel(request, self.now)


class Node:
    """Its fit ends well once all its sites have begun it, and else at the timeout."""

    def __init__(self, world, name):
        self.world, self.name, self.turn, self.busy, self.asking = world, name, None, False, False
        self.agenda = Agenda(world.names, name, "study", world.random.randbytes(8), BEAT, TIMEOUT, self)
        world.at(world.now, self.tick)

    @property
    def alive(self):
        return self.world.nodes.get(self.name) is self

    def later(self, seconds, event):
        self.world.at(self.world.now + seconds, lambda: self.alive and event())

    def tick(self):
        self.agenda.tick(self.world.now)
        self.later(BEAT / 2, self.tick)

    def send(self, site, bulletin):
        world, data = self.world, pack(bulletin)
        if world.random.random() >= world.loss and not {self.name, site} & world.cut:
            world.at(
                world.now + world.random.expovariate(1 / world.delay),
                lambda: (
                    site in world.nodes and world.nodes[site].agenda.hear(self.name, unpack(data), world.now)
                ),
            )

    def begin(self, asker, turn):
        world = self.world
        assert not self.busy and turn.id not in world.begun[self.name]
        assert self.name in world.sites[turn.id]
        assert turn.request == asker.encode() + turn.id
        world.begun[self.name].append(turn.id)
        self.turn, self.busy, self.asking = turn.id, True, asker == self.name
        self.later(TIMEOUT, partial(self.end, turn.id))
        if all(name in world.nodes and world.nodes[name].turn == turn.id for name in world.sites[turn.id]):
            world.fitted[turn.id] = world.now
            for node in map(world.nodes.get, world.sites[turn.id]):
                node.later(world.random.uniform(0.1, 1.0), partial(node.end, turn.id))

    def abandon(self):
        self.later(0.01, partial(self.end, self.turn))

    def end(self, request):
        if self.turn and self.turn == request:
            self.turn, self.asking = None, False
            self.world.logged[request] += 1
            self.agenda.ended(None, self.world.now)
            self.later(self.world.random.choice([0, 0, 0, 3]), self.free)

    def free(self):
        self.busy = False
        self.agenda.freed(self.world.now)

    def answer(self, request, failure):
        assert request not in self.world.answers
        self.world.answers[request] = failure, self.world.logged[request], self.world.now


def calm(sites, down=()):
    world = World(0, sites)
    for name in set(world.names) - set(down):
        world.start(name)
    world.run(1)
    return world


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_every_request_is_answered_once_in_one_order_and_the_study_recovers(seed):
    draw = random.Random(seed)
    world = World(
        seed, draw.randint(1, 5), loss=draw.choice([0, 0.1, 0.4]), delay=draw.choice([0.01, 0.1, 1])
    )
    for name in world.names:
        world.at(draw.uniform(0, 3), partial(world.start, name))
    for _ in range(draw.randint(4, 24)):
        name, time = draw.choice(world.names), draw.uniform(0, CALM - 6)
        kind, later = draw.choice(["ask"] * 5 + ["restart", "cut", "withdraw"]), time + draw.uniform(0, 6)
        if kind == "ask":
            sites = draw.choice([None, draw.sample(world.names, draw.randint(1, len(world.names)))])
            world.at(time, partial(world.ask, name, draw.choice([0, 2, 30]), sites))
        elif kind == "restart":
            world.at(time, partial(world.stop, name, politely=draw.random() < 0.3))
            world.at(later, partial(world.start, name))
        elif kind == "cut":
            world.at(time, partial(world.cut.add, name))
            world.at(later, partial(world.cut.discard, name))
        else:
            world.at(time, world.withdraw)
    world.run(CALM)
    world.loss, world.delay = 0, 0.01
    world.run(CALM + 6)
    last = [world.ask(name, 0) for name in world.names]
    while any(node.alive and request not in world.answers for request, node in world.askers.items()):
        assert world.now < CALM + 4 * TIMEOUT + 5 * len(world.askers), "a request hangs"
        world.run(world.now + 1)

    assert all(world.answers[request][:2] == (None, len(world.names)) for request in last)
    for begun in world.begun.values():
        times = [world.fitted[each] for each in begun if each in world.fitted]
        assert times == sorted(times)
    for request, (failure, _, _) in world.answers.items():
        if failure and "Nothing was sent" in failure.message:
            assert not any(request in begun for begun in world.begun.values())


def test_sites_take_turns_however_much_one_asks():
    world = calm(3)
    for name in ["s0"] * 6 + ["s1", "s2"] * 2:
        world.ask(name, 0)
    world.run(60)
    assert [failure for failure, _, _ in world.answers.values()] == [None] * 10
    assert [world.askers[request].name for request in world.begun["s1"]][:6] == ["s0", "s1", "s2"] * 2


@pytest.mark.parametrize("down", ["s0", "s2"])
def test_a_request_waits_for_a_node_that_is_down_and_no_longer_than_it_was_told(down):
    world = calm(3, [down])
    brief, patient = world.ask("s1", 3), world.ask("s1", 30)
    world.run(10)
    failure, _, when = world.answers[brief]
    assert (failure.status, failure.missing_agents) == ("peer_lost", [down]) and 4 <= when <= 4 + BEAT
    assert world.nodes["s1"].agenda.awaited(world.now) == f"waiting for {down} to come up"
    world.start(down)
    world.run(15)
    assert world.answers[patient][0] is None


@pytest.mark.parametrize("down", ["s0", "s3"])
def test_a_site_that_is_left_out_has_no_part_in_the_order_and_a_request_for_it_holds_up_none(down):
    world = calm(4, [down])
    rest = [name for name in world.names if name != down]
    stuck = world.ask("s1", 40)
    some = [world.ask(name, 0, rest) for name in rest * 2]
    world.run(35)
    assert [world.answers[request][0] for request in some] == [None] * 6 and stuck not in world.answers
    world.run(45)
    assert world.answers[stuck][0].missing_agents == [down]


def test_requests_with_no_site_in_common_run_side_by_side():
    world = calm(4)
    one, other = world.ask("s0", 0, ["s1"]), world.ask("s2", 0, ["s3"])
    world.run(5)
    assert abs(world.fitted[one] - world.fitted[other]) < 0.1


@pytest.mark.parametrize("victim", ["s0", "s2"])
def test_a_node_that_has_just_died_does_not_cost_the_request(victim):
    world = calm(3)
    world.stop(victim)
    request = world.ask("s1", 30)
    world.run(2)
    world.start(victim)
    world.run(8)
    assert world.answers[request][0] is None


def test_a_restart_in_mid_fit_is_named_at_once():
    world = calm(3)
    request = world.ask("s1", 0)
    while request not in world.fitted:
        world.run(world.now + 0.01)
    world.start("s0")
    world.run(world.now + 0.5)
    failure = world.answers[request][0]
    assert failure.missing_agents == ["s0"] and "restarted" in failure.message
