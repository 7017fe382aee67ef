"""A member that stays up until it is stopped. As it stands it only forwards, and a site's node adds the rest."""

import asyncio
import time
from collections.abc import Callable

from p2padmm.network.diagnosis import Diagnosis
from p2padmm.network.hooks import Warner
from p2padmm.network.transport import Transport
from p2padmm.routing.ports import Recipient

# A warning is given once in this time, and only so many are.
_WARNING_SECONDS = 3600.0


class Member(Recipient):
    """Make it inside the running loop, and await `run`. `say` takes a line for the site's own output."""

    def __init__(self, transport: Transport, say: Callable[[str], None]) -> None:
        self.transport, self.say, self.loop = transport, say, asyncio.get_running_loop()
        self._stopped = asyncio.Event()
        self._renew_warnings()

    def _renew_warnings(self) -> None:
        self._warn, self._renewed_at = Warner(lambda line: self.say(f"warning: {line}")), time.monotonic()

    def warn(self, line: str) -> None:
        if time.monotonic() > self._renewed_at + _WARNING_SECONDS:
            self._renew_warnings()
        self._warn(line)

    def stop(self) -> None:
        self._stopped.set()

    async def run(self) -> None:
        """The transport must be listening, and is left open."""
        self.transport.router.recipient = self
        self.transport.start()
        self.begun()
        # A link that cannot work now is warned of. The other end may yet be mended, so the member stays.
        diagnosis = self.loop.create_task(Diagnosis(self.transport).watch(lambda peer, why: None))
        stopped = self.loop.create_task(self._stopped.wait())
        try:
            while not stopped.done():
                self.tick(time.monotonic())
                await asyncio.wait([stopped], timeout=self.transport.router.beat / 2)
        finally:
            diagnosis.cancel()
            stopped.cancel()

    def begun(self) -> None:
        """The transport has started."""

    def tick(self, now: float) -> None:
        """Twice in each beat."""

    async def close(self) -> None:
        """Call this last, whether or not it ran."""
