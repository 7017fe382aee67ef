"""A node's part in one request: it judges it, logs it and fits."""

import asyncio
import hashlib
import time
from collections.abc import Callable

from msgspec import structs

from p2padmm.base.errors import BadInput, InternalError, Stop
from p2padmm.links.terms import Terms
from p2padmm.network.config import AgentConfig
from p2padmm.network.hooks import Hooks
from p2padmm.network.transport import Transport
from p2padmm.node.audit import Entry
from p2padmm.node.config import NodeConfig
from p2padmm.node.driver import NodeDriver, NoState
from p2padmm.node.messages import Objection, Turn
from p2padmm.node.request import Request, decode
from p2padmm.node.tracker import Tracker
from p2padmm.node.wording import reworded
from p2padmm.observer.news import Pulse
from p2padmm.results.result import Result
from p2padmm.study.assemble import setting_of


class SitePart(Hooks):
    """Await `run`. Then `result` is this site's own, and `objection` what the asker must be told beside the fit.

    The asker's own node has a `tracker`.
    """

    def __init__(
        self, config: NodeConfig, transport: Transport, asker: str, turn: Turn, warn: Callable[[str], None]
    ) -> None:
        self._config, self._transport, self._warn = config, transport, warn
        self.asker, self.turn = asker, turn
        self._entry = Entry(config.audit, config.name, asker, turn.id)
        self.tracker: Tracker | None = None
        self.driver: NodeDriver | None = None
        self.result = Result(status="interrupted", message="The request was withdrawn.")
        self.objection: Objection | None = None
        self.over = self._abandoned = False
        self._timers: list[asyncio.TimerHandle] = []

    async def run(self) -> None:
        try:
            request = self._admitted()
            if not self._abandoned:
                await self._fit(request)
        except Stop as stop:
            self._object(stop)
        except Exception as error:  # The node must outlive it.
            self._object(InternalError(f"Site {self._config.name}", error))
        try:
            self._entry.write("ended", reason=f"The request ended as {self.result.status}.")
        except Stop as stop:
            self._warn(stop.message)
        self.result.message, self.over = reworded(self.result.message), True

    def abandon(self) -> None:
        """The first interruption tells the neighbours, and the second does not wait for their reply."""
        self._abandoned = True
        if self.driver:
            self.driver.interrupt()
            self.driver.interrupt()

    def _admitted(self) -> Request:
        try:
            request = decode(self.turn.request)
        except BadInput as stop:
            raise BadInput(f"Site {self._config.name}: {stop.message}") from None
        self._entry.request = request.options()
        self._config.admit(self.asker, request)
        return request

    async def _fit(self, request: Request) -> None:
        config, job = self._config, self._config.job_for(request)
        masked, sent = job.solver.masked, self._entry.sent
        agent = AgentConfig(
            setting=setting_of(job, config.graph),
            network=job.network,
            terms=self._terms(),
            me=config.graph.names.index(config.name),
            site_input=config.source,
            state=NoState(),
            started=time.time(),
            guard=structs.replace(
                config.guard, masked=masked, passed=lambda passed: sent.update(passed._asdict())
            ),
            tag=self.turn.id,
        )
        sent.update(what="masked sums" if masked else "sums and iterates", to=agent.audience)
        self.tracker = Tracker(job, config.name) if self.asker == config.name else None
        self.driver = NodeDriver(
            agent, self._transport, self, self._entry.logged, self.tracker.reports if self.tracker else None
        )
        self._timers.append(asyncio.get_running_loop().call_later(config.max_seconds, self._overrun))
        try:
            result = await self.driver.run()
        finally:
            for timer in self._timers:
                timer.cancel()
        if not self.objection:
            self.result = structs.replace(result)

    def _terms(self) -> Terms:
        """The agenda has compared the sites and the topology. This shows that all were put the same request."""
        request = hashlib.sha256(self.turn.request).hexdigest()
        return {"request": request, "timeout": self._transport.config.terms["timeout"]}

    def _object(self, stop: Stop) -> None:
        self._entry.decline(stop)
        self.result = Result.of(stop)
        self.objection = "refused" if stop.status == "refused" else "bad_input", stop.public

    def _overrun(self) -> None:
        if self.driver and self.driver.participant and not self.driver.participant.result:
            limit = f"{self._config.max_seconds:g} s"
            self._object(
                self._config.refusal(f"the request has run for {limit}, which is its --max-seconds.")
            )
            self.abandon()

    # What the driver calls.

    def warn(self, line: str) -> None:
        self._warn(line)
        if self.tracker:
            self.tracker.notes.append(f"warning: {line}")

    def ended(self, result: Result) -> None:
        """Only the asker needs the result, so it waits no longer than a beat for the others to say that they have it."""
        if self.tracker and not self.over:
            self._timers.append(
                asyncio.get_running_loop().call_later(self._transport.router.beat, self.abandon)
            )

    def pulse(self, pulse: Pulse) -> None:
        if self.tracker:
            self.tracker.pulse(pulse, time.monotonic())
        if self._abandoned and self.driver:
            asyncio.get_running_loop().call_soon(self.driver.interrupt)
