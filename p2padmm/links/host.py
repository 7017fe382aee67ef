"""What a node is given by its driver."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from p2padmm.links.control import Memento, Terms
from p2padmm.models.local import Site
from p2padmm.protocol.member import Listener, Setting
from p2padmm.result import Result
from p2padmm.settings import Network


class Host(Protocol):
    """What a driver does for a node."""

    @property
    def send(self) -> Callable[[int, bytes], None]:
        """`send(peer, frame)`. The frame may be lost."""

    def redial(self, peer: int) -> None: ...

    def work(self, task: Callable[[], Any], then: Callable[[Any, float], None]) -> None:
        """Run `task` while frames and ticks go on, and call `then(its value, now)` as they are called."""

    def keep(self, memento: Memento) -> None:
        """Store it where a restart will find it."""

    def open_site(self) -> Site: ...

    def listener(self, lost: tuple[str, ...]) -> Listener: ...

    def warn(self, line: str) -> None: ...

    def ended(self, result: Result, public: Result) -> None:
        """`public` is the result as others may see it. The node may have neighbours left to tell."""


@dataclass(frozen=True)
class Seat:
    """An agent's place in a job. `data` is a fingerprint of its data, and `folder` holds its journal."""

    setting: Setting
    network: Network
    terms: Terms
    me: int
    data: str
    folder: Path | None
