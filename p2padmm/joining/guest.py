"""`join`: from an invitation to this site's key and the study's job."""

import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from msgspec import structs

from p2padmm.base.errors import BadInput, PeerFault, Stop
from p2padmm.base.files import alone_with, write_atomically
from p2padmm.base.text import listing
from p2padmm.job.amend import rewrite
from p2padmm.job.keys import KeyPair, key_path, new_keys, read_keys, write_keys
from p2padmm.job.names import name_problem
from p2padmm.job.read import job_from_text, read_job
from p2padmm.job.write import render_job
from p2padmm.joining import messages
from p2padmm.joining.changes import (
    Changes,
    Motion,
    Seats,
    base_of,
    changed_job,
    changed_text,
    seats_of,
)
from p2padmm.joining.invitation import Invitation, spelled_time
from p2padmm.joining.messages import Claim, JoinCall, Reply, proof
from p2padmm.joining.shared import fingerprint, require_shareable, shared_job
from p2padmm.network.probe import Prober
from p2padmm.network.proxy import Proxy
from p2padmm.settings import Job
from p2padmm.study.assemble import job_graph

# One call may cross a proxy, and the inviter writes its job before it answers.
_CALL_SECONDS = 10.0
# Calls thin out, since the other sites may take days to join.
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 2.0
# A node that stops during a handshake looks, once, like one with the wrong key.
_REFUSALS = 3
# One whose own key was just replaced answers with the old one for a few beats, while it leaves its links.
_REKEYING_SECONDS = 6.0


class Caller:
    """A guest's calls to the inviter's node, which may be out of reach for `wait` seconds on end. It blocks."""

    def __init__(
        self, invitation: Invitation, proxy: Proxy | None, wait: float, say: Callable[[str], None]
    ) -> None:
        self._invitation, self._wait, self._say = invitation, wait, say
        self._prober = Prober("guest", invitation.keys, {}, min(_CALL_SECONDS, max(wait, 1.0)), proxy)
        self.node = f"The inviter's node at {invitation.address}"
        self._pause = _FIRST_PAUSE

    def pause(self) -> None:
        time.sleep(self._pause)
        self._pause = min(1.25 * self._pause, _LONGEST_PAUSE)

    def __call__(self, claim: Claim | None) -> Reply:
        address, request = self._invitation.address, messages.pack(JoinCall(claim))
        began, refusals, told = time.monotonic(), 0, False
        while not isinstance(
            found := self._prober.call("the inviter", address, self._invitation.inviter, request), bytes
        ):
            refusals = refusals + 1 if found.outcome in ("wrong_key", "different_job") else 0
            waited = time.monotonic() - began
            if refusals >= _REFUSALS and waited >= min(self._wait, _REKEYING_SECONDS):
                raise BadInput(
                    f"What answers at {address} does not know this invitation. It has been replaced, or is another "
                    "study's, or that is not the inviter's node. Ask the inviter for a new one."
                )
            if found.outcome == "proxy":
                raise BadInput(f"{self.node} is out of reach: {found.detail}")
            if not refusals:
                cause = "nothing listens there." if found.outcome == "closed_port" else found.detail
                trouble = f"{self.node} is out of reach: {cause}"
                if waited >= self._wait:
                    raise Stop(
                        "peer_lost", f"{trouble} Once `p2padmm node` runs there, give this command again."
                    )
                if not told:
                    self._say(f"{trouble} Still trying, for {self._wait:g} s.")
                    told = True
            self.pause()
        try:
            return messages.unpack(found, Reply)
        except PeerFault as fault:
            raise BadInput(
                f"{self.node} sent {fault.reason}. Install the same release at every site."
            ) from None


@dataclass(frozen=True)
class Guest:
    """`path` is where the job goes, with the key in `keys/` beside it. `address` is where others may dial this site."""

    invitation: Invitation
    path: Path
    address: str | None
    call: Caller
    say: Callable[[str], None]

    def join(self) -> tuple[str, Job]:
        """This site's name, and the job as it stands here once all have joined."""
        self._job_here()
        # A site that has joined may come back for the job at any time, so only the inviter can tell.
        if self.invitation.expires <= time.time() and not any(self.path.parent.glob("keys/*.key")):
            raise self._expired()
        reply = self.call(None)
        name, keys = reply.site, self._own_keys(reply)
        evidence = proof(keys, self.invitation.inviter.decode(), self.invitation.keys.public.decode())
        claim, shown = Claim(keys.public.decode(), evidence, self.address), None
        while True:
            job = self._received(reply := self.call(claim), name, claim)
            if not (awaited := [site for site, entry in job.sites.items() if not entry.key]):
                if not reply.unapproved:
                    return name, self._keep(job, name)
                awaited = [
                    f"approval at {listing(reply.unapproved)}, of the job fingerprint {fingerprint(job)}"
                ]
            if reply.lapsed:
                raise Stop(
                    "peer_lost",
                    f"{name} has joined, but the invitation has expired for {listing(reply.lapsed)}. Once the inviter "
                    "has sent a new one, give this command again here.",
                )
            if awaited != shown:
                self.say(f"joined as {name}; waiting for {listing(shown := awaited)}")
            self.call.pause()

    def _expired(self) -> BadInput:
        when = spelled_time(self.invitation.expires)
        return BadInput(
            f"The invitation expired at {when}. Ask the inviter for a new one, from `p2padmm invite`."
        )

    def _refusal(self, reply: Reply) -> BadInput:
        if reply.state == "expired":
            return self._expired()
        if reply.state == "used":
            return BadInput(
                f"The invitation for {reply.site} has already been used. If that was at this site, join again from "
                "the same folder. If not, tell the inviter at once: `p2padmm invite --renew` shuts out whoever used it."
            )
        return BadInput(f"{self.call.node} declines: {reply.reason}")

    def _own_keys(self, reply: Reply) -> KeyPair:
        """The key is on the disk before the inviter hears of it, and is made only for an invitation that is open."""
        if reply.state not in ("open", "used"):
            raise self._refusal(reply)
        if name_problem(reply.site):
            raise self._unusable("this site's name cannot be a file's.")
        path = key_path(Job(path=self.path), reply.site)
        if reply.state == "open":
            self._require_same_study(self._received(reply, reply.site, None), reply.site)
            path.parent.parent.mkdir(parents=True, exist_ok=True)
            with alone_with(self.path):
                if not os.path.lexists(path):
                    write_keys(path, new_keys())
        elif not os.path.lexists(path):
            raise self._refusal(reply)
        return read_keys(path)

    def _unusable(self, cause: str) -> BadInput:
        return BadInput(f"{self.call.node} sent a job that cannot be used: {cause} Tell the inviter.")

    def _received(self, reply: Reply, name: str, claim: Claim | None) -> Job:
        """The inviter's job is data from another organisation. Only what all sites share is taken from it."""
        if reply.state != ("joined" if claim else "open"):
            raise self._refusal(reply)
        try:
            job = structs.replace(shared_job(job_from_text(reply.job, Path("its job"))), path=self.path)
            require_shareable(job)
            job_graph(job)
        except BadInput as stop:
            raise self._unusable(stop.message) from None
        sites = job.sites
        if not self._has_inviter(job) or name not in sites:
            raise self._unusable("it lacks the inviter or this site.")
        if claim and (sites[name].key != claim.key or claim.address not in (None, sites[name].address)):
            raise self._unusable("it has another key or address for this site.")
        return job

    def _has_inviter(self, job: Job) -> bool:
        return any(entry.key == self.invitation.inviter.decode() for entry in job.sites.values())

    def _occupied(self) -> BadInput:
        return BadInput(
            f"{self.path} exists already, and is not this study's job. Join from another folder, or pass --out."
        )

    def _job_here(self) -> Job | None:
        try:
            return read_job(self.path) if os.path.lexists(self.path) else None
        except BadInput:
            raise self._occupied() from None

    def _require_same_study(self, job: Job, name: str) -> Job | None:
        """The job that is at `path` already. It has the inviter's key, or else this site's and another member's name."""
        if here := self._job_here():
            ours, theirs = seats_of(here), seats_of(job)
            has_own_key = name in ours and ours[name].key and ours[name].key == theirs[name].key
            if not (self._has_inviter(here) or has_own_key) or len(ours.keys() & theirs.keys()) < 2:
                raise self._occupied()
        return here

    def _keep(self, job: Job, name: str) -> Job:
        """A job that is here already takes the members, and keeps whatever else this site has put in."""
        with alone_with(self.path):
            if not (here := self._require_same_study(job, name)):
                write_atomically(self.path, render_job(job))
                return read_job(self.path)
            ours, theirs = seats_of(here), seats_of(job)
            seats: Seats = {
                site: theirs.get(site) for site in ours | theirs if ours.get(site) != theirs.get(site)
            }
            # A site that comes back under a new key has no say in the job that it left.
            is_member = name in ours and ours[name].key == theirs[name].key
            if is_member and seats and (ours.keys() != theirs.keys() or not self._has_inviter(here)):
                self._put_to_steward(here, job, name, seats)
                return changed_job(here, seats)
            if seats:
                rewrite(self.path, changed_text(here, self.path, seats))
                self.say(f"warning: {self.path} has a new key or address for {listing(list(seats))}.")
            return read_job(self.path)

    def _put_to_steward(self, here: Job, job: Job, name: str, seats: Seats) -> None:
        """Other members, or an inviter whose key is new here: anyone could have sent such a line."""
        inviter = next(
            site for site, entry in job.sites.items() if entry.key == self.invitation.inviter.decode()
        )
        # It has no serial of its proposer's, and must outrank none.
        motion = Motion(inviter, 0, base_of(here, seats), seats, "carried")
        changed_job(here, seats)
        with Changes(self.path, name).file.changed() as record:
            record.take(motion)
