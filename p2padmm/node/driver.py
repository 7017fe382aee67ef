"""The driver of a node's fits. Such a fit ends with its process, so nothing of it is kept for a restart."""

import asyncio
import os
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

from p2padmm.base.arrays import Floats
from p2padmm.graphs.graph import Graph
from p2padmm.links.control import NONCE_BYTES
from p2padmm.links.saved import SECRET_BYTES, SavedState
from p2padmm.network.config import AgentConfig
from p2padmm.network.driver import Driver
from p2padmm.network.hooks import Hooks
from p2padmm.network.journal import FileJournal
from p2padmm.network.state import StateFolder
from p2padmm.network.transport import Transport
from p2padmm.observer.news import Outline
from p2padmm.results.result import Result
from p2padmm.session.steps import Program
from p2padmm.settings import NetworkOptions


class NoState(StateFolder):
    """Each fit draws a new secret that is never stored, so no mask can be used twice."""

    def __init__(self) -> None:
        super().__init__(Path())

    def recall(self, job: str, data: str, network: NetworkOptions) -> SavedState:
        nonce, secret = os.urandom(NONCE_BYTES), os.urandom(SECRET_BYTES)
        return SavedState(job=job, nonce=nonce, secret=secret, data=data, begun=False)

    def journal(self, *, saved: bool = False) -> FileJournal:
        return FileJournal(None)

    def pin(self, key: bytes, digest: bytes) -> bytes:
        return digest

    def keep(self, state: SavedState) -> None:
        pass

    def touch(self) -> None:
        pass

    def clear(self) -> None:
        pass


class NodeDriver(Driver):
    """It runs `wrap(the program)`. `reports`, if given, gets the outline and the iterates."""

    def __init__(
        self,
        config: AgentConfig,
        transport: Transport,
        hooks: Hooks,
        wrap: Callable[[Program], Program],
        reports: deque[Outline | Floats | Result] | None,
    ) -> None:
        super().__init__(config, transport, hooks, alone=True)
        self._wrap, self._reports = wrap, reports
        # A solve cannot be stopped, so it may outlast a fit that was abandoned.
        self.idle = asyncio.Event()
        self.idle.set()

    def program(self, graph: Graph, me: int, lost: tuple[str, ...], secret: bytes) -> Program:
        program = super().program(graph, me, lost, secret)
        self.meter.reports = self._reports
        # No step is ever made twice, so none needs to be pinned.
        return self._wrap(program._replace(write_ahead=False))

    def work(self, task: Callable[[], Any], then: Callable[[Any, float], None]) -> None:
        def worked(value: Any, now: float) -> None:
            self.idle.set()
            then(value, now)

        self.idle.clear()
        super().work(task, worked)
