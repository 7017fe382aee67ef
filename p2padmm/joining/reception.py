"""Admitting invited sites at a member's open port, beside its links."""

import hmac
import time
from collections.abc import Callable
from pathlib import Path

from msgspec import structs

from p2padmm.base.errors import BadInput, PeerFault
from p2padmm.base.files import Watched, alone_with
from p2padmm.base.text import listing
from p2padmm.job.address import Address, parse_address
from p2padmm.job.amend import amended_text, rewrite
from p2padmm.job.keys import KeyPair
from p2padmm.job.names import members
from p2padmm.job.read import check_distinct, read_job
from p2padmm.job.write import render_job
from p2padmm.joining import messages
from p2padmm.joining.changes import Changes, Motion, changed_job
from p2padmm.joining.invitation import Stub, book_at, book_path
from p2padmm.joining.messages import MAX_CALL_BYTES, Claim, JoinCall, Reply, proof
from p2padmm.joining.shared import fingerprint, shared_job
from p2padmm.network.member import Member
from p2padmm.settings import Job


class Register:
    """The inviter's answer to a guest. All that it knows is in files, so a restart loses nothing.

    Its methods raise `BadInput` for a fault in this site's files, and `PeerFault` for one in a claim."""

    def __init__(self, path: Path, name: str, keys: KeyPair) -> None:
        self._keys, self._record = keys, Changes(path, name).file
        self.job = Watched(path, read_job)
        self._guests = Watched(book_path(path), self._by_guest)

    def _by_guest(self, path: Path) -> dict[str, tuple[str, Stub]]:
        anywhere = Address("", 0)  # A guest's key does not depend on it.
        return {
            stub.invitation(self._keys, anywhere).keys.public.decode(): (site, stub)
            for site, stub in book_at(path).read().invitations.items()
        }

    def knows(self, guest: str) -> bool:
        """A used or expired invitation is known too, so that its holder can be told."""
        return guest in self._guests()

    def answer(self, guest: str, claim: Claim | None, now: float) -> Reply:
        reply = self._standing(guest, claim, now)
        if not claim or reply.state not in ("open", "joined") or not self._changes(reply.site, claim):
            return reply
        with alone_with(self.job.path):
            self._forget()  # `invite` may have had the lock.
            if (reply := self._standing(guest, claim, now)).state in ("open", "joined"):
                if objection := self._enter(reply.site, claim):
                    return Reply("declined", reply.site, reason=objection)
                self._forget()
        return self._standing(guest, claim, now)

    def _job_for(self, site: str) -> Job:
        """A site that is being added is shown the job that it will make. No other is, before all have approved."""
        job, motion = self.job(), self._motion_for(site)
        return changed_job(job, motion.seats) if motion and site not in members(job) else job

    def _motion_for(self, site: str) -> Motion | None:
        record = self._record.read()
        underway = record.open, None if record.applied else record.carried
        return next((motion for motion in underway if motion and motion.seats.get(site)), None)

    def _forget(self) -> None:
        self.job.forget()
        self._guests.forget()

    def _standing(self, guest: str, claim: Claim | None, now: float) -> Reply:
        if claim and not hmac.compare_digest(claim.proof, proof(self._keys, claim.key, guest)):
            raise PeerFault("a claim to a key that the guest does not hold")
        guests = self._guests()
        site, stub = guests.get(guest, ("", None))
        job = self._job_for(site)
        sites = job.sites
        if not stub or site not in sites:
            return Reply(
                "declined",
                site,
                reason="the invitation has been withdrawn, or a member declined it. Ask for a new one.",
            )
        holder = sites[site].key or stub.used_by
        if holder and not (claim and claim.key == holder):
            return Reply("used", site)
        if not sites[site].key and stub.expires <= now:
            return Reply("expired", site)
        invited = {name for name, each in guests.values() if each.expires > now}
        lapsed = [name for name, entry in sites.items() if not entry.key and name not in invited]
        unapproved = []
        if (motion := self._motion_for(site)) and site not in members(self.job()):
            unapproved = self._record.read().unapproved(self.job(), motion) or [motion.proposer]
        return Reply(
            "joined" if sites[site].key else "open", site, render_job(shared_job(job)), lapsed, unapproved
        )

    def _changes(self, site: str, claim: Claim) -> dict[str, str]:
        entry, changes = members(self._job_for(site))[site], {"key": claim.key}
        if claim.address:
            try:
                address = parse_address(claim.address)
            except BadInput:
                raise PeerFault("a malformed message (an address that is none)") from None
            if address.is_wildcard:
                raise PeerFault("a malformed message (an address that nobody can dial)")
            changes["address"] = str(address)
        return {setting: value for setting, value in changes.items() if value != getattr(entry, setting)}

    def _enter(self, site: str, claim: Claim) -> str | None:
        """Write the site in, or say why not. The book goes first, so that a crash leaves the invitation spent."""
        job, changes = self._job_for(site), self._changes(site, claim)
        if "address" in changes and all(entry.key for entry in job.sites.values()):
            return "all sites have joined, so an address can no longer change. Leave out --address."
        if objection := _clash(job, site, changes):
            return objection
        text = amended_text(job, self.job.path, {site: changes}) if site in members(self.job()) else None
        with book_at(self._guests.path).changed() as book:
            book.invitations[site] = structs.replace(book.invitations[site], used_by=claim.key)
        if self._motion_for(site):
            with self._record.changed() as record:
                if (own := record.own) and (seat := own.seats.get(site)):
                    record.own = structs.replace(
                        own, seats=own.seats | {site: structs.replace(seat, **changes)}
                    )
        if text:
            rewrite(self.job.path, text)
        return None


def _clash(job: Job, site: str, changes: dict[str, str]) -> str | None:
    sites = job.sites
    remedies = {
        "key": "another site has that key. Move this site's key file away, and join again.",
        "address": "another site has that address. Give --address one of this site's own.",
    }
    for setting, value in changes.items():
        entry = structs.replace(sites[site], **{setting: value})
        try:
            check_distinct(structs.replace(job, agents=sites | {site: entry}, relays={}))
        except BadInput:
            return remedies[setting]
    return None


class Reception:
    """It takes the calls of guests, and passes on all others. It keeps nothing for a guest or a connection.

    `say` takes a line for the site's own output.
    """

    def __init__(self, job_file: Path, member: Member, say: Callable[[str], None]) -> None:
        assert member.config.keys
        self._member, self._say = member, say
        self._register = Register(job_file, member.config.name, member.config.keys)
        self._others = member.board.on_call
        member.board.on_call, member.board.is_guest = self._on_call, self._is_guest
        self._report()

    def _report(self) -> None:
        job = self._register.job()
        if awaited := [name for name, entry in job.sites.items() if not entry.key]:
            self._say(f"yet to join: {listing(awaited)}")
        else:
            self._say(f"job fingerprint: {fingerprint(job)}")

    def _is_guest(self, key: str) -> bool:
        try:
            return self._register.knows(key)
        except BadInput as stop:
            self._member.warn(stop.message)
            return False

    def _is_member(self, key: str) -> bool:
        config = self._member.config
        return key.encode() in (
            config.keys and config.keys.public,
            *(peer.key for peer in config.peers.values()),
        )

    def _on_call(self, key: str, frame: bytes, reply: Callable[[bytes], None]) -> None:
        if self._is_guest(key):
            reply(messages.pack(self._answer(key, frame)))
        elif self._is_member(key):  # A guest's connection may outlast its invitation.
            self._others(key, frame, reply)

    def _answer(self, guest: str, frame: bytes) -> Reply:
        try:
            if len(frame) > MAX_CALL_BYTES:
                raise PeerFault("a message that is too long")
            reply = self._register.answer(guest, messages.unpack(frame, JoinCall).claim, time.time())
            if reply.state == "joined":
                self._take_keys()
        except PeerFault as fault:
            return Reply(
                "declined", reason=f"it was sent {fault.reason}. Install the same release at every site."
            )
        except (BadInput, OSError) as error:
            self._member.warn(f"A site cannot join: {error}")
            return Reply("declined", reason="it cannot read or change its own job. Tell whoever runs it.")
        if reply.state == "expired":
            self._member.warn(
                f"The invitation for {reply.site} has expired. `p2padmm invite` makes a new one."
            )
        return reply

    def _take_keys(self) -> None:
        job = self._register.job()
        sites = job.sites
        for number, peer in list(self._member.config.peers.items()):
            if (entry := sites.get(peer.name)) and entry.key:
                address = parse_address(entry.address) if entry.address else None
                joined = structs.replace(peer, key=entry.key.encode(), address=address)
                if joined != peer:
                    self._member.update(number, joined)
                    self._say(f"{peer.name} has joined")
                    self._report()
