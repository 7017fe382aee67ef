"""`Agent`: one solve after another over real sockets, with deadlines, restarts and calls that differ."""

import asyncio
import contextlib
import random

import numpy as np
import pytest

import p2padmm
from p2padmm.network.switchboard import Switchboard
from p2padmm.session.masks.secrets import Secrets
from tests.control.rooms import EXAMPLE, Building, job_of


class Rooms:
    """Agents on one loop, which can be closed and opened again."""

    def __init__(self, folder, count=3, **options):
        self.building = Building([12.0, 21.0, 8.0, 16.0][:count])
        self.names, self._options, self.agents = list(self.building.sites), options, {}
        self._job = job_of(folder, self.names)

    async def open(self, name):
        agent = p2padmm.Agent(self._job, name, data=self.building.sites[name], **self._options)
        self.agents[name] = await agent.__aenter__()

    async def close(self, name):
        await self.agents.pop(name).__aexit__()

    async def __aenter__(self):
        for name in self.names:
            await self.open(name)
        return self

    async def __aexit__(self, *_):
        await asyncio.gather(*map(self.close, list(self.agents)))

    async def solve(self, without=(), **call):
        solves = (self.agents[name].solve(**call) for name in self.names if name not in without)
        return await asyncio.wait_for(asyncio.gather(*solves), 50)

    async def assert_recovers(self, seed=0):
        self.building.measure(np.random.default_rng(seed).uniform(8, 22, len(self.names)))
        self.building.assert_pooled(*await self.solve())


async def test_agents_give_the_bits_of_a_network_and_a_late_one_joins_the_next_solve(tmp_path):
    calls = [{}, {"rounds": 10, "shift": 1}, {"shift": 1}]
    async with Rooms(tmp_path) as rooms:
        with p2padmm.Network(rooms.building.sites, topology="line") as network:
            for hour, call in enumerate(calls):
                rooms.building.measure([12.0 + hour, 21.0 - hour, 8.0 + 3 * hour])
                results, expected = await rooms.solve(**call), network.solve(**call)
                assert {(each.status, each.exchanges) for each in results} == {
                    (expected.status, expected.exchanges)
                }
                assert rooms.building.heats(*results).tolist() == rooms.building.heats(expected).tolist()

        rooms.building.measure([19.0, 19.0, 19.0])
        results = await rooms.solve(without=["room-2"], rounds=10, shift=1, seconds=1)
        assert [(each.status, each.missing_agents) for each in results] == [("budget", ["room-2"])] * 2
        # Each has at least solved its own problem with the new measurement.
        assert [next(iter(each.local.values()))["temperature"][0] for each in results] == pytest.approx(
            [19, 19]
        )
        await rooms.assert_recovers()


@pytest.mark.slow
async def test_calls_that_differ_or_are_wrong_fail_at_every_site_and_only_once(tmp_path):
    async with Rooms(tmp_path) as rooms:
        for odd, words in [
            ({"rounds": 6}, "calls of solve() differ: rounds="),
            ({"rounds": 5, "data": 7}, ""),
        ]:
            calls = [odd, {"rounds": 5}, {"rounds": 5}]
            results = await asyncio.gather(
                *(each.solve(**call) for each, call in zip(rooms.agents.values(), calls, strict=True))
            )
            assert {(each.status, words in each.message) for each in results} == {("bad_input", True)}
        await rooms.assert_recovers()


@pytest.mark.slow
@pytest.mark.parametrize("victim", ["room-0", "room-1"])
async def test_a_restarted_site_takes_its_start_from_its_neighbours(tmp_path, victim):
    async with Rooms(tmp_path) as rooms:
        await rooms.solve()
        await rooms.close(victim)
        for _ in range(2):
            results = await rooms.solve(without=[victim], rounds=1, seconds=0.2)
            assert {(each.status, *each.missing_agents) for each in results} == {("budget", victim)}
        await rooms.open(victim)
        results = await rooms.solve(rounds=1)
        np.testing.assert_allclose(rooms.building.heats(*results), rooms.building.pooled(), atol=1e-4)


@pytest.mark.slow
async def test_with_no_deadline_a_site_that_is_gone_is_lost_and_a_cancelled_call_frees_the_others(tmp_path):
    async with Rooms(tmp_path, timeout=3) as rooms:
        await rooms.solve()
        results = await rooms.solve(without=["room-2"])
        assert {(each.status, *each.missing_agents) for each in results} == {("peer_lost", "room-2")}
        assert results[0].message.endswith("Solve again.")
        await asyncio.sleep(3)
        await rooms.assert_recovers()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(rooms.agents["room-0"].solve(), 0.2)
        await rooms.assert_recovers(1)


@pytest.mark.slow
async def test_no_mask_serves_twice(tmp_path, monkeypatch):
    seeds = []
    monkeypatch.setattr(
        "p2padmm.network.driver.Secrets", lambda seed, *rest: seeds.append(seed) or Secrets(seed, *rest)
    )
    async with Rooms(tmp_path, masked=True) as rooms:
        await rooms.solve(rounds=2)
        await rooms.solve(without=["room-1"], seconds=0.2)
        await rooms.assert_recovers()
    assert len(set(seeds)) == len(seeds) >= 8


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
async def test_seeded_faults_never_mix_two_solves(tmp_path, monkeypatch, seed):
    """Frames are lost, sites skip their turn, run out of time in mid-solve, and restart in mid-solve."""
    draw, send, loss = random.Random(seed), Switchboard.send, 0.0
    monkeypatch.setattr(Switchboard, "send", lambda *given: draw.random() < loss or send(*given))
    async with Rooms(tmp_path, 4, timeout=8) as rooms:
        await rooms.solve()
        for step in range(6):
            rooms.building.measure([draw.uniform(8, 22) for _ in rooms.names])
            victim, fault = draw.choice(rooms.names), draw.choice(["lossy", "absent", "short", "restart"])
            loss = 0.05 if fault == "lossy" else 0.0
            without = [victim] if fault in ("absent", "restart") else []
            call = {
                "rounds": draw.choice([None, 10]),
                "seconds": draw.uniform(0.005, 0.05) if fault == "short" else 0.4,
            }
            solving = asyncio.ensure_future(rooms.solve(without, **call))
            if fault == "restart":
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(rooms.agents[victim].solve(**call), draw.uniform(0.002, 0.03))
                await rooms.close(victim)
                await rooms.open(victim)
            assert {each.status for each in await solving} <= {"budget", "converged"}, (step, fault)
            loss = 0.0
            await rooms.assert_recovers(step)


@pytest.mark.slow
async def test_the_example_runs_a_room_at_each_site(tmp_path):
    job = job_of(tmp_path, names := [f"room-{k}" for k in range(6)])
    reached = await asyncio.gather(*(EXAMPLE["control_one"](job, name, 8) for name in names))
    assert reached == pytest.approx([EXAMPLE["WANTED"]] * 6, abs=0.1)
