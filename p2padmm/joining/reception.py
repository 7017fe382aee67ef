"""Admitting invited sites at a member's open port, beside its links."""

import time
from collections.abc import Callable
from pathlib import Path

from msgspec import structs

from p2padmm.base.errors import BadInput, PeerFault
from p2padmm.base.text import listing
from p2padmm.job.address import parse_address
from p2padmm.joining import messages
from p2padmm.joining.messages import MAX_CALL_BYTES, JoinCall, Reply
from p2padmm.joining.register import Register
from p2padmm.joining.shared import fingerprint
from p2padmm.network.transport import Transport


class Reception:
    """It takes the calls of guests, and passes on all others. It keeps nothing for a guest or a connection.

    `say` takes a line for the site's own output.
    """

    def __init__(self, job_file: Path, transport: Transport, say: Callable[[str], None]) -> None:
        assert transport.config.keys
        self._transport, self._say = transport, say
        self._register = Register(job_file, transport.config.keys)
        self._others = transport.board.on_call
        transport.board.on_call, transport.board.is_guest = self._on_call, self._is_guest
        self._report()

    def _warn(self, line: str) -> None:
        self._transport.router.recipient.warn(line)

    def _report(self) -> None:
        job = self._register.job()
        if awaited := [name for name, entry in (job.agents | job.relays).items() if not entry.key]:
            self._say(f"yet to join: {listing(awaited)}")
        else:
            self._say(f"job fingerprint: {fingerprint(job)}")

    def _is_guest(self, key: str) -> bool:
        try:
            return self._register.knows(key)
        except BadInput as stop:
            self._warn(stop.message)
            return False

    def _is_member(self, key: str) -> bool:
        config = self._transport.config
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
            self._warn(f"A site cannot join: {error}")
            return Reply("declined", reason="it cannot read or change its own job. Tell whoever runs it.")
        if reply.state == "expired":
            self._warn(f"The invitation for {reply.site} has expired. `p2padmm invite` makes a new one.")
        return reply

    def _take_keys(self) -> None:
        job = self._register.job()
        sites = job.agents | job.relays
        for number, peer in list(self._transport.config.peers.items()):
            if (entry := sites.get(peer.name)) and entry.key:
                address = parse_address(entry.address) if entry.address else None
                joined = structs.replace(peer, key=entry.key.encode(), address=address)
                if joined != peer:
                    self._transport.update(number, joined)
                    self._say(f"{peer.name} has joined")
                    self._report()
