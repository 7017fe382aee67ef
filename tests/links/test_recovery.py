"""The links under simulated faults. A failing seed replays: python -m p2padmm.simulator.schedules --seed N."""

import contextlib
import random
from functools import partial

import msgpack
import pytest
from msgspec.structs import replace

from p2padmm.base.errors import PeerFault
from p2padmm.links.epoch import Stream
from p2padmm.network.state import FileJournal
from p2padmm.session import wire
from p2padmm.simulator.schedules import run_schedule
from tests.agents import timeless
from tests.links.worlds import endings, mangled, undisturbed, world_of


@pytest.mark.parametrize(
    "first", [0, *(pytest.param(first, marks=pytest.mark.slow) for first in range(100, 1000, 100))]
)
def test_a_thousand_schedules_end_right_or_honestly(first):
    reports = [run_schedule(seed) for seed in range(first, first + 100)]
    assert {report.seed: report.problem for report in reports if report.problem} == {}
    assert any(report.detoured for report in reports)
    assert {"converged", "peer_lost"} <= {status for report in reports for status in report.statuses}


@pytest.mark.parametrize("seed", [5126, 15448])
def test_missing_links_outlast_a_lost_hello_and_a_restart(seed):
    assert run_schedule(seed).problem == ""


def test_a_seed_replays():
    assert run_schedule(3) == run_schedule(3)


def test_any_order_of_delivery_gives_the_same_bits():
    for seed in range(8):
        world = world_of(seed, delay=0.5, agents=7, topology="random:0.5", kappa_f="gaussian")
        assert [timeless(result) for result in endings(world)] == [undisturbed(world)] * 7


@pytest.mark.parametrize("victims", [[0], [1], [0, 1]])
def test_a_crash_at_every_single_moment_changes_nothing(victims):
    calm = world_of()
    endings(calm)
    expected = [undisturbed(calm)] * 3
    for moment in range(1, calm.actions[victims[0]] + 1):
        world = world_of()
        world.triggers[victims[0], moment] = lambda world=world: [
            world.crash(victim, 1.0) for victim in victims
        ]
        assert [timeless(result) for result in endings(world)] == expected, moment


def test_a_long_replay_comes_in_batches_from_the_disk():
    world = world_of(penalty=1e4, max_rounds=1500, dim=20)
    world.triggers[1, 2500] = partial(world.crash, 1, 1.0)
    assert [timeless(result) for result in endings(world)] == [undisturbed(world)] * 3
    assert world.actions[1] > 3000


def test_data_that_changed_across_a_restart_stop_the_run():
    world = world_of(penalty=1.0)

    def swap():
        world.crash(0, 1.0)
        world.study = replace(
            world.study, site_inputs=(world.study.site_inputs[2], *world.study.site_inputs[1:])
        )

    world.triggers[0, 30] = swap
    for result in endings(world):
        assert (result.status, "Site 0 restarted, and its data changed" in result.message) == (
            "bad_input",
            True,
        )


@pytest.mark.parametrize("victim", range(3))
def test_a_masked_agent_that_restarts_without_its_state_is_the_one_named(victim):
    calm = world_of(masked=True)
    endings(calm)
    for moment in (calm.actions[victim] * tenths // 10 for tenths in range(4, 8)):
        world = world_of(masked=True)
        world.triggers[victim, moment] = lambda w=world: (
            w.crash(victim, 1.0),
            w.after(0.5, w.disks[victim].clear),
        )
        said = {result.message.partition(", as seen")[0] for result in endings(world)}
        assert said == {f"Site {victim} restarted without its state folder"}, moment


def test_a_run_that_lost_a_site_says_so_however_it_ends():
    world = world_of(agents=5, topology="ring", on_loss="continue", penalty=30.0, max_rounds=40)
    world.triggers[2, 40] = partial(world.crash, 2, None)
    for result in endings(world):
        assert (result.status, result.missing_agents) == ("round_limit", ["2"])
        assert result.message.startswith(
            "The run lost 2, and went on with the other sites' data alone. Not converged"
        )


def test_a_latecomer_is_refused_and_a_minority_does_not_go_on():
    world = world_of(agents=5, topology="ring", on_loss="continue", penalty=30.0, delay=0.1)
    world.triggers[2, 40] = partial(world.crash, 2, 14.0)
    found = endings(world)
    assert [result.status for result in found] == ["partial", "partial", "peer_lost", "partial", "partial"]
    assert "a latecomer cannot rejoin" in found[2].message
    world = world_of(agents=5, on_loss="continue", penalty=1.0)
    world.triggers[2, 40] = partial(world.crash, 2, None)
    assert [(result.status, result.missing_agents) for result in endings(world)] == [("peer_lost", ["2"])] * 4


def test_what_neighbours_are_told_has_no_cell_values(tmp_path):
    for name in "ab":
        (tmp_path / f"{name}.csv").write_text(f"x,y\n1,2\n{'Mrs Secret' if name == 'b' else 5},3\n4,4\n")
    told, own = endings(world_of(data=sorted(tmp_path.iterdir()), target="y", agents=2))
    assert "Mrs Secret" in own.message
    assert "Secret" not in told.message
    assert (told.status, told.message.startswith("Site b: "), "line 3" in told.message) == (
        "bad_input",
        True,
        True,
    )


@pytest.mark.slow
def test_no_mangled_frame_crashes_an_agent_or_passes_for_converged():
    expected = None
    for seed in range(300):
        draw, world = random.Random(seed), world_of(seed)
        expected = expected or undisturbed(world)["coefficients"]
        countdown, carry = [draw.randrange(90)], world.carry

        def corrupt(sender, receiver, frame, countdown=countdown, carry=carry, draw=draw, seed=seed):
            countdown[0] -= 1
            if countdown[0] == -1:
                *envelope, payload = msgpack.unpackb(frame)
                frame = msgpack.packb(
                    [*envelope, mangled(payload, draw)] if seed % 5 else mangled([*envelope, payload], draw)
                )
            carry(sender, receiver, frame)

        world.carry = corrupt
        for result in endings(world):
            assert "internal error" not in result.message, seed
            assert result.status != "converged" or result.coefficients == pytest.approx(expected), seed


def test_the_decoder_takes_any_bytes():
    draw, sample = random.Random(0), wire.head(wire.NO_RUN) + wire.body(7, "up", {"a": [1.5, b"12345678"]})
    parsed = 0
    for _ in range(20_000):
        data = bytearray(sample[: draw.randint(20, 60)] if draw.random() < 0.8 else draw.randbytes(30))
        data[draw.randrange(len(data))] = draw.randrange(256)
        with contextlib.suppress(PeerFault):
            parsed += isinstance(wire.parse(bytes(data)).step, int)
    assert 0 < parsed < 20_000
    for bomb in (b"\xdd\xff\xff\xff\xff", b"\x91" * 10**5, b"\xc6\xff\xff\xff\xff", bytes(64 * 2**20 + 1)):
        with pytest.raises(PeerFault):
            wire.parse(bomb)


@pytest.mark.parametrize("size", [20, 2**20])
def test_a_flood_cannot_fill_the_inbox(size):
    stream, data = Stream(), bytes(size)
    for step in range(5000):
        stream.accept(wire.Frame(1, b"", step, "x", None), data)
    assert 2 < len(stream.inbox) <= min(400, 16 * 2**20 // size)


def test_one_long_message_fills_the_inbox():
    stream, data = Stream(), bytes(12 * 2**20)
    taken = [stream.accept(wire.Frame(1, b"", step, "x", None), data) for step in range(2)]
    assert taken == [True, False]


def test_the_journal_keeps_little_in_memory_and_gives_everything_back(tmp_path):
    with contextlib.closing(FileJournal(tmp_path)) as journal:
        for number in range(50_000):
            journal.append(b"%d" % number, 30)
        assert len(journal._recent) < 1500
        assert [journal[number] for number in (0, 49_999, 1008, 25_000)] == [
            b"0",
            b"49999",
            b"1008",
            b"25000",
        ]
