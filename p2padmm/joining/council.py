"""How members agree on a change. Messages and time go in, and messages and a rewritten job come out.

1. The proposer sends its `Motion` to every member that stays, once a beat. Each answers with its steward's `Vote`.
2. Once all have approved, and every invited site has given its key, the proposer carries the motion.
3. Whoever has carried a motion passes it on to each member until that has too. So a site that was down catches up.

All that matters is on the disk before it is said, so any message may be lost, and any node may restart.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import Literal, TypeAlias

from msgspec import Struct, structs

from p2padmm.base.arrays import Count
from p2padmm.base.errors import BadInput, PeerFault
from p2padmm.base.files import Watched
from p2padmm.base.text import listing, printable
from p2padmm.job.read import read_job
from p2padmm.joining.changes import (
    Changes,
    Motion,
    Text,
    base_of,
    changed_job,
    changes_nothing,
    rekeyed,
    voters,
)
from p2padmm.network.member import Member
from p2padmm.policy.approval import MAX_NOTE, note_words
from p2padmm.session import wire

VoteState: TypeAlias = Literal["waiting", "approved", "declined", "over"]


class Vote(Struct, frozen=True):
    """`over` says that the sender has carried the motion, or has taken note that it was dropped."""

    proposer: Text
    serial: Count
    state: VoteState
    note: Text = ""


_FRAMES = wire.Vocabulary[Motion | Vote](b"members.", (Motion, Vote))


class Council:
    """Call `tick` twice in each beat. `send(site, frame)` may lose the frame. Methods raise `BadInput` for a fault in
    this site's files. `has_left` turns true at a site whose own removal the others have carried."""

    def __init__(
        self,
        changes: Changes,
        beat: float,
        timeout: float,
        send: Callable[[str, bytes], None],
        say: Callable[[str], None],
    ) -> None:
        self._changes, self._file, self._me = changes, changes.file, changes.site
        self._beat, self._timeout, self._send, self._say = beat, timeout, send, say
        self._job = Watched(changes.job_file, read_job)
        # The members that need hear no more of a motion, by its name.
        self._over = defaultdict[tuple[str, int], set[str]](set)
        self._sent_at, self._sent = -math.inf, self._file.read()
        self._leaving_since = math.inf
        self.has_left = False

    def suspended(self) -> list[str]:
        """The members whose keys another has proposed to replace. Such a key may be in the wrong hands."""
        motions = [each.motion for each in self._file.read().heard.values() if each.note is None]
        if not motions:
            return []  # With no look at the job, since a slip in that file must stop no request.
        job = self._job()
        return [
            site for each in motions if each.base == base_of(job, each.seats) for site in rekeyed(job, each)
        ]

    def tick(self, now: float) -> None:
        self._carry_if_agreed()
        record = self._file.read()
        if record is not self._sent or now >= self._sent_at + 0.9 * self._beat:
            self._sent_at, self._sent = now, record
            if own := record.own:
                self._tell(own, voters(self._job(), own))
            if record.carried:
                self._tell(record.carried, list(self._job().sites))
        self._changes.apply()
        if (carried := record.carried) and not carried.seats.get(self._me, True):
            # It may be the others' only relay. Those that have carried no longer hear it, so their word may be lost.
            over, self._leaving_since = self._over[carried.name], min(self._leaving_since, now)
            waited = now > self._leaving_since + self._timeout
            self.has_left = over.issuperset(voters(self._job(), carried)) or (waited and bool(over))

    def _tell(self, motion: Motion, sites: list[str]) -> None:
        for site in sites:
            if site != self._me and site not in self._over[motion.name]:
                self._send(site, _FRAMES.pack(motion))

    def _carry_if_agreed(self) -> None:
        record = self._file.read()
        if (own := record.open) and not own.keyless() and not record.unapproved(self._job(), own):
            with self._file.changed() as stored:
                if stored.own == own:
                    stored.carry(own)
                    stored.own = None

    def hear(self, site: str, data: bytes, now: float) -> None:
        """Raises `PeerFault` for a frame that is malformed."""
        message = _FRAMES.unpack(data)
        if isinstance(message, Vote):
            self._count(site, message)
        elif message.proposer == site or message.state == "carried":
            state, note = self._consider(message)
            self._send(site, _FRAMES.pack(Vote(*message.name, state, note[:MAX_NOTE])))
        self.tick(now)

    # As a voter.

    def _consider(self, motion: Motion) -> tuple[VoteState, str]:
        job, record, proposer = self._job(), self._file.read(), motion.proposer
        known = record.heard.get(proposer)
        if (
            proposer == self._me
            or proposer not in job.sites
            or motion.serial <= record.settled.get(proposer, -1)
        ):
            return "over", ""
        if known and (motion.serial < known.motion.serial or _is_behind(motion, known.motion)):
            return "waiting", ""
        if self._me not in voters(job, motion):
            if motion.state == "carried":
                self._say(
                    f"warning: The others say that they have taken this site's key out of the study, as {proposer} proposed."
                )
            return "over", ""
        if motion.state == "dropped" or changes_nothing(job, motion.seats):
            with self._file.changed() as stored:
                stored.settle(motion)
            return "over", ""
        if motion.base != base_of(job, motion.seats):
            return "waiting", ""  # One of the two has yet to hear of an earlier change.
        if not known or known.motion != motion:
            try:
                changed_job(job, motion.seats)
            except BadInput as fault:
                return (
                    "declined",
                    f"the job that it would make cannot be used. {fault.amend(path=str(job.path)).public}",
                )
            with self._file.changed() as stored:
                known = stored.take(motion)
                if known.approved and motion.state == "carried":
                    stored.carry(motion)
                    return "over", ""
            if known.undecided:
                self._say(
                    f"{proposer}'s change of members {motion.id} waits for approval: see `p2padmm review`"
                )
        if known.note is not None:
            return "declined", known.note
        return "approved" if known.approved else "waiting", ""

    # As a proposer.

    def _count(self, site: str, vote: Vote) -> None:
        record = self._file.read()
        own, named = record.open, (vote.proposer, vote.serial)
        if vote.state == "over" and named in [each.name for each in (record.own, record.carried) if each]:
            self._over[named].add(site)
        if not own or named != own.name or site not in voters(self._job(), own):
            return
        if vote.state == "declined":
            with self._file.changed() as stored:
                if stored.own == own:
                    stored.own = structs.replace(own, state="dropped")
            self._say(
                printable(f"warning: {site} has declined the change of members.{note_words(vote.note)}")
            )
        elif vote.state != "waiting" and site not in record.approvals:
            with self._file.changed() as stored:
                if stored.own == own:
                    stored.approvals.append(site)
            lacking = stored.unapproved(self._job(), own)
            self._say(
                f"{site} has approved the change of members{f'; waiting for {listing(lacking)}' if lacking else ''}"
            )


def _is_behind(motion: Motion, known: Motion) -> bool:
    """Whether it is an earlier form of the same motion, which was overtaken on its way."""
    if motion.serial != known.serial or motion.state == "dropped":
        return False
    return len(motion.keyless()) > len(known.keyless()) or (known.state, motion.state) == ("carried", "open")


class Delegate:
    """The council's seat on a member's links, whether or not that member has a node of its own."""

    def __init__(self, changes: Changes, member: Member, say: Callable[[str], None]) -> None:
        self._member, self._names = member, member.config.mesh.names
        self.council = Council(changes, member.router.beat, member.config.network.timeout, self._send, say)
        member.router.recipients.append(self)

    def tick(self, now: float) -> None:
        try:
            self.council.tick(now)
        except BadInput as stop:
            self._member.warn(f"A change of members cannot go on. {stop.message}")

    def _send(self, site: str, frame: bytes) -> None:
        if site in self._names:
            self._member.router.send(self._names.index(site), frame)

    def on_datagram(self, peer: int, data: bytes, now: float) -> None:
        if data.startswith(_FRAMES.head):
            try:
                self.council.hear(self._names[peer], data, now)
            except PeerFault as fault:
                self._member.warn(f"Ignored {fault.reason} from {self._names[peer]}.")
            except BadInput as stop:
                self._member.warn(f"A change of members cannot go on. {stop.message}")

    def on_route(self, peer: int, detoured: bool, now: float) -> None:
        """All is sent again within a beat."""

    def on_piece(self, peer: int, now: float) -> None:
        """Nothing here times out."""
