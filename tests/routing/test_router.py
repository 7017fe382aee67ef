"""Routers by themselves, with no fit above them, on the simulated network."""

import math
import os
import random
from functools import partial

import msgpack
import pytest

from p2padmm.graphs.graph import Graph
from p2padmm.routing import packets
from p2padmm.routing.mesh import Link, RouterConfig, dials_first, mesh_of
from p2padmm.routing.packets import MAX_FRAME_BYTES, PIECE_BYTES, Assembler
from p2padmm.routing.router import Router
from p2padmm.session import wire
from p2padmm.simulator.chaos import Cables, Conditions
from tests.links.worlds import mangled


def ring(size):
    return Graph.from_edges([f"m{i}" for i in range(size)], [(i, (i + 1) % size) for i in range(size)])


def datagram(content):
    return wire.head(wire.NO_RUN) + wire.body(0, "note", content)


class Member:
    def __init__(self, net, me):
        self.net, self.me, self.got, self.routes, self.warnings = net, me, [], [], []
        first = {j for j in net.mesh.neighbours[me] if dials_first(net.mesh, me, j)}
        self.router = Router(
            RouterConfig(net.mesh, me, 60, None, {}, first), self, net.random.randbytes, self.warnings.append
        )
        self.router.recipients.append(self)
        self.router.start(net.now)
        net.plug(me, self)
        net.after(0, self.tick)

    def tick(self):
        if self.net.running.get(self.me) is self:
            self.router.tick(self.net.now)
            self.net.after(self.router.beat / 2, self.tick)

    def send(self, peer, frame):
        self.net.frames.append(frame)
        self.net.carry(self.me, peer, frame)

    def dial(self, peer):
        self.net.dial(self.me, peer)

    def connected(self, peer):
        self.router.connected(peer, self.net.now)

    def receive(self, peer, frame):
        if self.net.running.get(self.me) is self:
            self.router.receive(peer, frame, self.net.now)

    def on_datagram(self, peer, data, now):
        self.got.append((peer, data))

    def on_route(self, peer, detoured, now):
        self.routes.append((peer, detoured, now))

    def on_piece(self, peer, now):
        pass


class Net(Cables):
    def __init__(self, mesh, seed=0, closed=()):
        super().__init__(seed, Conditions(delay=0.05))
        self.mesh, self.frames, self.closed = mesh, [], set(closed)
        self.members = [Member(self, me) for me in range(len(mesh))]

    def wait(self, seconds):
        self.run(self.now + seconds)

    def delivers(self, sender, receiver, content="a secret"):
        self.members[receiver].got.clear()
        self.members[sender].router.send(receiver, datagram(content))
        self.wait(1)
        return self.members[receiver].got == [(sender, datagram(content))]


def test_with_all_links_up_a_datagram_goes_as_it_is_and_only_beats_are_added():
    net = Net(mesh_of(ring(5), ["relay"], ["relay"]))
    net.members[0].router.want(1)
    net.wait(10)
    assert net.delivers(0, 1)
    assert {wire.parse(frame).kind for frame in net.frames if frame != datagram("a secret")} == {"beat"}


@pytest.mark.parametrize("fault", ["cut", "block"])
def test_a_dead_link_is_gone_round_in_seconds_and_used_again_when_it_returns(fault):
    net = Net(ring(8))
    router = net.members[0].router
    router.want(1)
    net.wait(5)
    getattr(net, fault)(0, 1, 100)
    net.wait(6)
    assert router.route(1) == [0, 7, 6, 5, 4, 3, 2, 1]
    assert net.delivers(0, 1) and net.delivers(1, 0)
    assert not any(b"a secret" in frame for frame in net.frames)
    net.wait(105)
    assert (router.route(1), net.members[0].routes[-1][:2]) == ([0, 1], (1, False))
    assert net.delivers(0, 1)


@pytest.mark.parametrize("closed", [0, 1])
def test_either_end_dials(closed):
    net = Net(ring(2), closed=[closed])
    net.wait(1.5)
    assert net.delivers(0, 1) and net.delivers(1, 0)


def test_any_member_can_be_reached_even_after_it_restarts():
    net = Net(ring(6))
    net.members[0].router.want(3)
    net.wait(3)
    assert net.delivers(0, 3) and net.delivers(3, 0)
    net.unplug(3)
    net.members[3] = Member(net, 3)
    net.wait(5)
    assert net.delivers(0, 3)


@pytest.mark.parametrize("fault", ["dies", "swallows"])
def test_of_two_relays_one_may_fail(fault):
    net = Net(mesh_of(ring(4), ["r", "s"], ["r", "s"]), closed=range(4))
    router = net.members[0].router
    router.want(1)
    net.wait(3)
    relay = router.route(1)[1]
    if fault == "dies":
        net.unplug(relay)
    else:
        net.members[relay].router.detours.follow = lambda *_: None
    net.wait(15)
    assert relay not in router.route(1)
    assert net.delivers(0, 1)


def test_looking_for_a_dead_member_stays_cheap():
    net = Net(ring(30))
    net.members[0].router.want(1)
    net.unplug(1)
    net.wait(60)
    searching = [frame for frame in net.frames if wire.parse(frame).kind != "beat"]
    assert 0 < len(searching) < 60 * 30 * 6
    assert net.members[0].router.route(1) is None


@pytest.mark.parametrize("detoured", [False, True])
def test_a_long_datagram_goes_in_pieces(detoured):
    net = Net(ring(3))
    net.cut(0, 1, math.inf if detoured else 0)
    net.members[0].router.want(1)
    net.wait(3)
    assert net.delivers(0, 1, os.urandom(5 * PIECE_BYTES))
    assert PIECE_BYTES < max(map(len, net.frames)) < MAX_FRAME_BYTES


def test_a_flood_of_pieces_holds_one_message_at_most():
    assembler = Assembler()
    for number in range(3000):
        assert assembler.add(packets.Piece(b"%d" % (number // 1000), number % 1000, 1024, b"x")) is None
    assert len(assembler._parts) == 1000


def test_no_mangled_packet_crashes_a_router_or_passes_for_a_datagram():
    kinds = set()
    for seed in range(25):
        net, draw = Net(ring(5), seed), random.Random(seed)
        carry, long = net.carry, draw.randbytes(PIECE_BYTES)

        def corrupt(sender, receiver, frame, carry=carry, draw=draw):
            *envelope, payload = msgpack.unpackb(frame)
            if frame.startswith(packets.HEAD) and draw.random() < (0.1 if envelope[3] == "beat" else 0.4):
                kinds.add(envelope[3])
                carry(sender, receiver, msgpack.packb([*envelope, mangled(payload, draw)]))
            carry(sender, receiver, frame)

        net.carry = corrupt
        net.cut(0, 1, math.inf)
        net.after(9, partial(net.cut, 2, 3, 5))
        for _ in range(10):
            net.members[0].router.send(1, datagram(long))
            net.members[3].router.send(4, datagram(long))
            net.wait(2)
        assert set(net.members[1].got) == {(0, datagram(long))}, seed
        assert any(member.warnings for member in net.members)
    assert kinds == {"beat", "piece", "sealed", "blocked"}


def test_a_member_forwards_only_what_came_the_way_that_it_says():
    net = Net(ring(4))
    net.wait(2)
    for path in (["m2", "m1", "m0"], ["m0", "m1", "m0", "m1"], ["m0", "m1", "stranger"]):
        net.frames.clear()
        net.members[1].receive(0, packets.pack(packets.Sealed(path, b"", b"", 0, b"")))
        assert (net.frames, "a path that is not" in net.members[1].warnings.pop()) == ([], True)


def test_a_connection_that_is_busy_with_slow_pieces_is_left_alone_in_the_end():
    link, dials = Link(beat=1, timeout=60, opened_at=0), []
    for now in range(600):
        # A new connection is heard at once, and after that a piece arrives every 20 s.
        if dials and (now - dials[-1]) % 20 == 1:
            link.heard_at = now
        if link.dial_due(now, first=True):
            dials.append(now)
    assert 2 < len(dials) < 7 and dials[-1] < 60
