"""Changes of members under seeded faults: loss, delay, reordering, restarts, rival proposals and stewards who decline."""

import contextlib
import heapq
import itertools
import os
import random

import pytest

from p2padmm.base.errors import BadInput, PeerFault
from p2padmm.job.amend import enrol
from p2padmm.job.keys import key_path, new_keys, read_keys
from p2padmm.job.read import read_job
from p2padmm.job.write import render_job
from p2padmm.joining.changes import Changes, Motion, Seat, base_of, seats_of
from p2padmm.joining.council import Council
from p2padmm.joining.messages import Claim, proof
from p2padmm.joining.proposal import Change, invite
from p2padmm.joining.reception import Register
from p2padmm.joining.shared import fingerprint
from p2padmm.session import wire
from p2padmm.settings import AgentEntry, Job
from tests.links.worlds import mangled

SEEDS = range(int(os.environ.get("P2PADMM_SEEDS", "8")))
NAMES = ["a", "b", "c", "d"]


class Study:
    """Each site has a folder, and hears another only while each has the other's key in its job."""

    def __init__(self, folder, seed=0, loss=0.0, delay=0.01):
        self.folder, self.random, self.loss, self.delay = folder, random.Random(seed), loss, delay
        self.now, self.events, self.order, self.councils, self.said = 0.0, [], itertools.count(), {}, []
        agents = {name: AgentEntry(address=f"{name}.example:7100", relay=True) for name in NAMES}
        (made := folder / "job.toml").write_text(render_job(Job(agents=agents)))
        enrol(made, [])
        for name in NAMES:
            (folder / name / "keys").mkdir(parents=True)
            self.job(name).write_text(made.read_text())
            (folder / "keys" / f"{name}.key").rename(folder / name / "keys" / f"{name}.key")
            self.start(name)
        self.seats = dict.fromkeys(NAMES, seats_of(read_job(made)))
        # What each steward has agreed to: the sites that may come, and those that may go.
        self.agreed = {name: set() for name in NAMES}

    def job(self, name):
        return self.folder / name / "job.toml"

    def start(self, name):
        def send(site, frame):
            if self.random.random() >= self.loss:
                self.at(self.random.expovariate(1 / self.delay), lambda: self.deliver(name, site, frame))

        self.councils[name] = Council(Changes(self.job(name), name), 1.0, 10.0, send, self.said.append)

    def deliver(self, sender, site, frame):
        if site in self.councils and sender in self.seats[site] and site in self.seats[sender]:
            self.councils[site].hear(sender, frame, self.now)

    def at(self, delay, event):
        heapq.heappush(self.events, (self.now + delay, next(self.order), event))

    def run(self, seconds):
        for _ in range(2 * seconds):
            until = self.now + 0.5
            while self.events and self.events[0][0] <= until:
                self.now, _, event = heapq.heappop(self.events)
                event()
            self.now = until
            for name, council in list(self.councils.items()):
                council.tick(self.now)
                seats = seats_of(council._job())
                assert seats.keys() ^ self.seats[name].keys() <= self.agreed[name], "a job changed unapproved"
                self.seats[name] = seats
                if council.has_left:
                    del self.councils[name]

    def propose(self, name, **change):
        invited = invite(self.job(name), name, Change(**change))
        self.agreed[name] |= {*change.get("add", ()), *change.get("remove", ())}
        return invited

    def claim(self, name, invitation):
        keys, guest = new_keys(), invitation.keys.public.decode()
        register = Register(self.job(name), name, read_keys(key_path(read_job(self.job(name)), name)))
        claim = Claim(keys.public.decode(), proof(keys, invitation.inviter.decode(), guest))
        return register.answer(guest, claim, 0)

    def waiting(self, name):
        return Changes(self.job(name), name).waiting()

    def decide(self, name, id=None, approve=True):
        def record(shown):
            members = shown.request["members"]
            self.agreed[name] |= {*members["add"], *members["remove"]} if approve else set()

        for each in [id] if id else [waiting.id for waiting in self.waiting(name)]:
            Changes(self.job(name), name).decide(each, approve=approve, note="Why?", record=record)

    def members(self, *names):
        """On which all of these agree."""
        assert len({fingerprint(read_job(self.job(name))) for name in names}) == 1
        return "".join(self.seats[names[0]])


@pytest.fixture(autouse=True)
def no_waiting_for_the_disk(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_no_job_changes_unapproved_and_all_end_with_one(tmp_path, seed):
    draw = random.Random(seed)
    study = Study(tmp_path, seed, draw.choice([0, 0.2, 0.5]), draw.choice([0.01, 0.3, 2]))
    change = draw.choice([{"remove": ["d"]}, {"add": ["e"]}, {"add": ["e"], "remove": ["d"]}])
    invitations = study.propose("a", **change).invitations
    if draw.random() < 0.4:
        study.propose("b", remove=["d"], address=["b=moved.example:7100"])

    def act():
        name, kind = draw.choice(NAMES), draw.random()
        if kind < 0.5:
            with contextlib.suppress(BadInput):  # It stands behind the rival.
                study.decide(name, approve=draw.random() < 0.93)
        elif kind < 0.7 and invitations:
            study.claim("a", invitations.pop("e"))
        elif study.councils.pop(name, None):
            study.at(draw.uniform(0, 6), lambda: study.start(name))

    for _ in range(16):
        study.at(draw.uniform(0, 16), act)
    study.run(24)
    study.loss, study.delay = 0, 0.01
    # Whatever is still open is declined. After that, a change that all approve must go through.
    for approve in (False, True):
        study.run(4)
        if approve and "d" in study.seats["a"]:
            study.propose("a", remove=["d"])
            study.run(1)
        for name in "abc":
            study.decide(name, approve=approve)
            if not approve and (own := Changes(study.job(name), name).file.read().own):
                study.decide(name, own.id, approve=False)
    if (
        "e" not in study.seats["a"] or "d" not in study.seats["a"]
    ):  # Else e, which has no node here, has a say.
        study.run(4)
        assert "d" not in study.members("a", "b", "c")
    study.members("a", "b", "c")


def test_it_takes_every_approval_and_a_site_that_was_down_catches_up_from_any_member(tmp_path):
    study = Study(tmp_path)
    study.propose("a", remove=["d"])
    study.run(1)
    assert study.waiting("d") == [] and "a proposes to remove d." in study.waiting("b")[0].why
    study.decide("c")
    study.run(2)
    del study.councils["c"]
    assert study.members(*NAMES) == "abcd"
    study.decide("b")
    study.run(2)
    assert (study.members("a", "b"), study.members("c")) == ("abc", "abcd")
    del study.councils["a"]
    study.start("c")
    study.run(2)
    assert study.members("a", "b", "c") == "abc"


def test_a_steward_sees_the_fingerprint_that_the_job_then_has(tmp_path):
    study = Study(tmp_path)
    invitation = study.propose("a", add=["e"]).invitations["e"]
    study.run(1)
    assert study.waiting("b")[0].request["fingerprint"] is None
    study.decide("d")
    assert study.claim("a", invitation).unapproved == ["b", "c", "d"]
    study.run(2)
    (shown,) = {study.waiting(name)[0].request["fingerprint"] for name in "bc"}
    for name in "bc":
        study.decide(name)
    study.run(2)
    assert study.members(*NAMES) == "abcde" and fingerprint(read_job(study.job("d"))) == shown


def test_one_decline_ends_it_everywhere_and_spends_the_invitation(tmp_path):
    study = Study(tmp_path)
    invitation = study.propose("a", add=["e"]).invitations["e"]
    study.run(1)
    study.decide("b", approve=False)
    study.run(3)
    assert study.waiting("c") == [] and study.claim("a", invitation).state == "declined"
    assert any("b has declined" in line and "Why?" in line for line in study.said)


def test_a_site_that_was_added_and_never_joined_is_removed_again(tmp_path):
    study = Study(tmp_path)
    study.propose("a", add=["e"])
    study.run(1)
    assert study.propose("a", remove=["e"]).motion is None
    study.run(2)
    assert study.waiting("b") == [] and study.members(*NAMES) == "abcd"


def test_a_site_stands_behind_one_change_at_a_time(tmp_path):
    study = Study(tmp_path)
    study.propose("a", remove=["b"])
    study.propose("b", remove=["a"])
    study.run(1)
    with pytest.raises(BadInput, match="stands behind another"):
        study.decide("c")
    with pytest.raises(BadInput, match="stands behind another"):
        study.propose("c", remove=["d"])


def test_a_key_that_is_to_be_replaced_is_suspended_wherever_that_is_heard(tmp_path):
    study = Study(tmp_path)
    invitation = study.propose("a", renew=["d"]).invitations["d"]
    study.run(1)
    assert study.seats["a"]["d"].key is None and study.councils["b"].suspended() == ["d"]
    study.claim("a", invitation)
    study.run(1)
    for name in "bc":
        study.decide(name)
    study.run(2)
    assert study.members("a", "b", "c") == "abcd" and study.seats["b"]["d"] != study.seats["d"]["d"]
    assert study.councils["b"].suspended() == []


def test_no_word_of_a_member_changes_a_job_by_itself(tmp_path):
    study, draw = Study(tmp_path), random.Random(0)
    job = read_job(study.job("b"))
    before, seats = study.job("b").read_bytes(), {"e": Seat(new_keys().public.decode()), "d": None}
    carried = Motion("a", 5, base_of(job, seats), seats, "carried")
    payloads = [wire.plain(carried), *(mangled(wire.plain(carried), draw) for _ in range(150))]
    for name in ("../e", "observer", "B", "e\x1b[2J"):
        payloads.append(wire.plain(Motion("a", 6, base_of(job, {}), {name: seats["e"]})))
    for payload in payloads:
        with contextlib.suppress(PeerFault):
            study.councils["b"].hear("a", wire.head(b"members.") + wire.body(0, "motion", payload), 0.0)
    assert study.job("b").read_bytes() == before
    assert all(each.why.isprintable() for each in study.waiting("b"))


@pytest.mark.parametrize("gone", ["b", "d"])
def test_a_job_that_its_site_has_edited_keeps_the_edits(tmp_path, gone):
    study, path = Study(tmp_path), tmp_path / "c" / "job.toml"
    text = path.read_text().replace("[agents.c]\n", '[agents.c]\ndata = "ours.csv"  # from the registry\n')
    path.write_bytes(f'{text}[observer]\naddress = "ops.example:7099"\n'.replace("\n", "\r\n").encode())
    invitation = study.propose("a", add=["São Brás=sb.example:1"], remove=[gone]).invitations["São Brás"]
    study.claim("a", invitation)
    study.run(1)
    for name in {"b", "c", "d"} - {gone}:
        study.decide(name)
    study.agreed = {name: {"São Brás", gone} for name in NAMES}
    study.run(2)
    assert study.members("a", "c") == "abcdSão Brás".replace(gone, "")
    assert b'data = "ours.csv"  # from the registry\r\n' in path.read_bytes() and read_job(path).observer


def test_a_slip_in_the_job_file_stops_no_request(tmp_path):
    """A node asks at each request who is suspended."""
    study = Study(tmp_path)
    study.job("b").write_text("[agents")
    assert study.councils["b"].suspended() == []


@pytest.mark.parametrize("site", ["d", "e"])
def test_a_site_cannot_both_go_and_get_a_new_key(tmp_path, site):
    study = Study(tmp_path)
    motion = study.propose("a", add=["e"]).motion
    with pytest.raises(BadInput, match=f"--remove and --renew both name {site}"):
        study.propose("a", remove=[site], renew=[site])
    assert Changes(study.job("a"), "a").file.read().open == motion
