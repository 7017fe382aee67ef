"""Guests and an inviter, on real sockets."""

import dataclasses
import random
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from p2padmm.base.errors import BadInput, Stop
from p2padmm.job.keys import new_keys, read_keys
from p2padmm.job.read import read_job
from p2padmm.joining import messages
from p2padmm.joining.invitation import book_path
from p2padmm.joining.messages import Claim, JoinCall, Reply, proof
from p2padmm.joining.shared import fingerprint
from p2padmm.network.probe import Prober
from tests.agents import until
from tests.joining.hosts import Inviter


@pytest.fixture
def porto(tmp_path):
    with Inviter(tmp_path).up() as inviter:
        yield inviter


@pytest.fixture
def no_wait_for_a_new_key(monkeypatch):
    monkeypatch.setattr("p2padmm.joining.guest._REKEYING_SECONDS", 0)


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def later(monkeypatch, days):
    now = time.time
    monkeypatch.setattr(time, "time", lambda: now() + days * 86_400)


def test_all_end_with_one_job_and_keep_their_secrets(porto):
    jobs = porto.join_all()
    assert {job.path.read_bytes() for job in jobs.values()} == {porto.job.read_bytes()}
    assert porto.said[-1] == f"job fingerprint: {fingerprint(jobs['faro'])}"
    kept = b"".join(files(porto.job.parent).values())
    for number, (name, invitation) in enumerate(porto.invitations.items(), 1):
        keys = read_keys(porto.folder / name / "keys" / f"{name}.key")
        assert keys.public == porto.member.config.peers[number].key != invitation.keys.public
        secrets = (
            keys.secret,
            invitation.keys.secret,
            invitation.secret.hex().encode(),
            invitation.line().encode(),
        )
        assert not any(secret in kept for secret in secrets)
    assert book_path(porto.job).stat().st_mode & 0o777 == 0o600
    assert porto.invite() == {}


def test_it_serves_once_but_its_own_site_may_come_back(porto, monkeypatch):
    porto.enter("braga")
    assert not (porto.folder / "braga" / "job.toml").exists()
    with pytest.raises(BadInput, match="already been used"):
        porto.guest("braga", "elsewhere").join()
    assert not (porto.folder / "elsewhere").exists()
    porto.enter("faro")
    later(monkeypatch, 100)
    assert porto.guest("braga").join()[1].agents == read_job(porto.job).agents


def test_of_two_who_race_with_one_invitation_one_gets_in(tmp_path):
    with Inviter(tmp_path, "braga").up() as porto, ThreadPoolExecutor(4) as pool:
        tries = [pool.submit(porto.guest("braga", f"place{i}").join) for i in range(4)]
        (winner,) = [each.result()[1] for each in tries if not each.exception()]
    assert all("already been used" in str(each.exception()) for each in tries if each.exception())
    assert winner.agents == read_job(porto.job).agents


def test_a_public_key_is_not_enough_to_come_back(porto):
    porto.enter("braga")
    guest, braga = porto.guest("braga"), read_job(porto.job).agents["braga"].key
    evidence = proof(new_keys(), guest.invitation.inviter.decode(), guest.invitation.keys.public.decode())
    reply = guest.call(Claim(braga, evidence, "127.0.0.1:9"))
    assert (reply.state, reply.job, read_job(porto.job).agents["braga"].address) == ("declined", "", None)


def test_an_expired_one_is_refused_at_either_end(porto, monkeypatch):
    porto.enter("faro")
    later(monkeypatch, 15)
    stretched = dataclasses.replace(porto.invitations["braga"], expires=2**32 - 1)
    for guest in (porto.guest("braga"), porto.guest("braga", invitation=stretched)):
        with pytest.raises(BadInput, match="expired"):
            guest.join()
    with pytest.raises(Stop, match="faro has joined, but the invitation has expired for braga"):
        porto.guest("faro").join()
    assert porto.guest("braga", invitation=porto.invite()["braga"]).join()[0] == "braga"


def test_a_guest_outlasts_a_node_that_still_answers_with_its_old_key(porto, monkeypatch):
    call = porto.guest("braga").call
    replies = iter([*[SimpleNamespace(outcome="wrong_key")] * 10, messages.pack(Reply("open"))])
    monkeypatch.setattr(Prober, "call", lambda *_: next(replies))
    monkeypatch.setattr(call, "pause", lambda: None)
    assert call(None).state == "open"


@pytest.mark.usefixtures("no_wait_for_a_new_key")
def test_inviting_again_repeats_unless_told_to_renew(porto):
    assert porto.invite() == porto.invitations
    porto.enter("braga", "thief")
    renewed = porto.invite("braga")
    assert renewed["faro"] == porto.invitations["faro"]
    with pytest.raises(BadInput, match="does not know this invitation"):
        porto.guest("braga", "thief").join()
    porto.invitations = renewed
    own = porto.join_all()["faro"].agents["braga"].key.encode()
    assert own == read_keys(porto.folder / "braga/keys/braga.key").public == porto.member.config.peers[1].key


def test_coming_back_takes_a_new_key_and_keeps_the_sites_edits(porto):
    path, said = porto.join_all()["faro"].path, []
    path.write_text(path.read_text().replace("[agents.faro]\n", '[agents.faro]\ndata = "mine.csv"  # ours\n'))
    porto.enter("braga", "new", invitation=porto.invite("braga")["braga"])
    job = porto.guest("faro", say=said.append).join()[1]
    assert (job.agents["faro"].data, fingerprint(job)) == ("mine.csv", fingerprint(read_job(porto.job)))
    assert "new key or address for braga" in said[-1]


@pytest.mark.usefixtures("no_wait_for_a_new_key")
def test_it_pins_the_inviters_key(porto):
    invitation = dataclasses.replace(porto.invitations["braga"], inviter=new_keys().public)
    with pytest.raises(BadInput, match="not the inviter's node"):
        porto.guest("braga", invitation=invitation).join()


def test_the_node_may_start_late_and_restart(tmp_path):
    porto, said = Inviter(tmp_path), []
    with pytest.raises(Stop, match="nothing listens") as stop:
        porto.guest("braga", wait=0).join()
    assert stop.value.status == "peer_lost"
    with ThreadPoolExecutor(1) as pool:
        braga = pool.submit(porto.guest("braga", say=said.append, wait=20).join)
        until(lambda: said)
        with porto.up():
            until(lambda: "waiting for faro" in said[-1])
        with porto.up():
            assert porto.guest("faro").join()[1].agents == braga.result()[1].agents


def test_another_studys_files_are_left_alone(porto, tmp_path):
    other = Inviter(tmp_path / "other")
    before = files(other.folder)
    with pytest.raises(BadInput, match="not this study's job"):
        porto.guest("braga", "other/porto").join()
    assert files(other.folder) == before
    with other.up():
        other.enter("braga", "../braga")
    key = files(tmp_path / "braga")
    porto.join_all()
    assert key.items() <= files(tmp_path / "braga").items()


def test_an_address_reaches_every_site(porto):
    with pytest.raises(BadInput, match="another site has that address"):
        porto.enter("braga", address=f"localhost:{porto.port}")
    porto.enter("braga", address="127.0.0.1:7101")
    assert porto.guest("faro").join()[1].agents["braga"].address == "127.0.0.1:7101"
    with pytest.raises(BadInput, match="can no longer change"):
        porto.enter("braga", address="127.0.0.1:7102")


def test_an_inviter_that_cannot_write_says_so_and_spends_nothing(porto):
    (lock := porto.job.with_name(".job.toml.lock")).mkdir()
    with pytest.raises(BadInput, match="cannot read or change its own job") as refusal:
        porto.enter("braga")
    assert str(porto.job.parent) not in refusal.value.message
    lock.rmdir()
    assert len(porto.join_all()) == 2


def tampered(porto, change):
    """braga, whose inviter sends what `change` makes of each reply."""
    guest = porto.guest("braga")

    def call(claim):
        reply = guest.call(claim)
        return Reply(reply.state, *change(reply.site, reply.job))

    call.node = "It"
    return dataclasses.replace(guest, call=call)


def test_a_job_that_is_sent_names_nothing_of_the_guests(porto):
    porto.enter("faro")
    own = '[agents.braga]\ndata = "../private.csv"\nbind = "*:22"\nreading = { sheet = "Payroll" }\n'
    observer = '[observer]\naddress = "127.0.0.1:9"\n'
    guest = tampered(porto, lambda site, job: (site, job.replace("[agents.braga]\n", own) + observer))
    assert guest.join()[1].path.read_bytes() == porto.job.read_bytes()


@pytest.mark.parametrize(
    "change",
    [
        lambda site, job: ("../../braga", job),
        lambda site, job: ("lisboa", job),
        lambda site, job: (site, job.replace('topology = "star"', 'topology = "../private.edges"')),
        lambda site, job: (site, job.replace('topology = "star"', 'topology = "\\u0000"')),
        lambda site, job: (site, job.replace('topology = "star"', 'topology = "grid:9x9"')),
        lambda site, job: (site, job.replace("# insecure = false", "insecure = true")),
        lambda site, job: (site, job.replace("[agents.braga]", '[agents.braga]\ndata = "postgresql://db/x"')),
        lambda site, job: (site, job.replace("\nkey = ", "\n# key = ")),
        lambda site, job: (site, "x = " + "[" * 10**4),
    ],
)
def test_a_job_that_will_not_do_leaves_no_trace(porto, change):
    with pytest.raises(BadInput, match="sent a job that cannot be used"):
        tampered(porto, change).join()
    assert [path.name for path in porto.folder.iterdir()] == ["porto"]


def test_a_guest_learns_nothing_and_changes_nothing_by_malformed_calls(porto):
    invitation, before, draw = porto.invitations["braga"], files(porto.folder), random.Random(0)
    guest, keys = invitation.keys.public.decode(), new_keys()
    evidence = proof(keys, invitation.inviter.decode(), guest)
    claims = [Claim(key, evidence) for key in ("0" * 40, "#" * 40, "é" * 40, "")]
    claims += [Claim(keys.public.decode(), evidence, address) for address in ("*:1", "a b:1", "x" * 2000)]
    frames = [messages.pack(JoinCall(claim)) for claim in claims]
    prober = Prober("guest", invitation.keys, {}, 30)
    for frame in frames:
        reply = prober.call("porto", invitation.address, invitation.inviter, frame)
        assert messages.unpack(reply, Reply).state == "declined"
    assert prober("porto", invitation.address, invitation.inviter).outcome == "silent"
    for _ in range(2000):
        frame, replies = bytearray(draw.choice(frames[:4])), []
        for _ in range(draw.randint(1, 4)):
            at = draw.randrange(len(frame))
            frame[at : at + draw.randint(0, 3)] = draw.randbytes(draw.randint(0, 3))
        porto.member.board.on_call(guest, bytes(frame), replies.append)
        assert messages.unpack(*replies, Reply).state in ("declined", "open")
    assert files(porto.folder) == before
    assert len(porto.join_all()) == 2
