"""Which nodes are up, and what each last said."""

import math
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from p2padmm.node.messages import Notice
from p2padmm.routing.link import DOWN_AFTER

# Of a node's earlier processes, whose notices may still be on their way.
_BOOTS_KEPT = 4


@dataclass
class _Heard:
    notice: Notice | None = None
    at: float = -math.inf
    former_boots: deque[bytes] = field(default_factory=lambda: deque(maxlen=_BOOTS_KEPT))


class Attendance:
    """A node is down after `silence` seconds without a notice, and lost to a fit after `timeout`."""

    def __init__(self, others: Iterable[str], study: str, beat: float, timeout: float) -> None:
        self.joined: Callable[[str], bool] = lambda name: True
        self._heard = {name: _Heard() for name in others}
        self._study, self._beat, self._timeout = study, beat, timeout
        self.silence = (DOWN_AFTER + 1) * beat
        self._ticked_at = math.inf

    def hear(self, name: str, notice: Notice, now: float) -> bool:
        """Says whether the notice comes from a process that is new to this node."""
        heard = self._heard[name]
        last = heard.notice
        if last and last.boot == notice.boot and last.serial > notice.serial:
            return False
        if last and last.boot != notice.boot:
            # Boots have no order. The one that keeps talking is the live one.
            if notice.boot in heard.former_boots and now - heard.at < self.silence:
                return False
            heard.former_boots.append(last.boot)
        heard.notice, heard.at = notice, now
        return not last or last.boot != notice.boot

    def arriving(self, name: str, now: float) -> None:
        """A long message is on its way, and holds up this node's notices."""
        self._heard[name].at = now

    def tick(self, now: float) -> None:
        """Time in which this process did not run says nothing of the others."""
        asleep, self._ticked_at = max(0.0, now - self._ticked_at - 2 * self._beat), now
        for heard in self._heard.values():
            heard.at = min(now, heard.at + asleep)

    def notices(self) -> dict[str, Notice]:
        """The latest of each node that runs this study, however old."""
        latest = ((name, heard.notice) for name, heard in self._heard.items())
        return {name: notice for name, notice in latest if notice and notice.study == self._study}

    def absent(self, now: float) -> dict[str, str]:
        """The nodes that cannot take a request now, each with what follows its name in a sentence."""
        absent = {}
        for name, heard in self._heard.items():
            if not heard.notice or heard.notice.leaving or now - heard.at > self.silence:
                absent[name] = "is not up" if self.joined(name) else "has not joined the study yet"
            elif heard.notice.study != self._study:
                absent[name] = "runs a job with other sites or another topology"
        return absent

    def loss(self, name: str, boot: bytes | None, now: float) -> str | None:
        """What has become of the process that had this boot, if it is gone."""
        heard = self._heard[name]
        if not heard.notice or heard.notice.boot != boot:
            return "restarted"
        if heard.notice.leaving:
            return "was stopped"
        return f"fell silent for {self._timeout:g} s" if now - heard.at > self._timeout else None
