"""A node's part in one request: it judges it, logs it and fits."""

import asyncio
import hashlib
import time
from collections import deque
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from msgspec import structs

from p2padmm.base.errors import BadInput, InternalError, Stop
from p2padmm.data.cache import CachedSource
from p2padmm.data.reader import open_grid
from p2padmm.graphs.graph import Graph
from p2padmm.job.terms import Terms
from p2padmm.network.driver import Assignment, Driver, Hooks
from p2padmm.network.member import Member
from p2padmm.network.reporter import Reports
from p2padmm.node.audit import Entry
from p2padmm.node.messages import Answer, Objection, Request, Turn, Update, decode
from p2padmm.observer.news import Outline, Pulse
from p2padmm.observer.watch import Watch
from p2padmm.policy.file import Policy
from p2padmm.policy.guard import Guard
from p2padmm.policy.request import judge_asker, judge_naming
from p2padmm.results.result import Result
from p2padmm.session import wire
from p2padmm.session.steps import Program
from p2padmm.settings import Job
from p2padmm.study.assemble import setting_of


@dataclass(frozen=True)
class NodeConfig:
    """What a node is given. All of it is the site's own, and nothing in a request changes it."""

    job: Job
    graph: Graph
    name: str
    source: CachedSource
    guard: Guard
    audit: Path
    max_seconds: float

    @property
    def policy(self) -> Policy:
        assert self.guard.policy, "a node with no policy file has the defaults"
        return self.guard.policy

    def refusal(self, reason: str) -> Stop:
        return Stop("refused", f"Site {self.name} refuses: {reason}")

    def admit(self, asker: str, request: Request) -> None:
        """The rules that only a node has. The guard applies the others."""
        with self.guard.refusing():
            judge_asker(self.policy, asker)
            judge_naming(self.policy, self.source.expected.columns, request.model.columns)

    def columns(self) -> list[str]:
        """Those that the policy allows. It opens the file."""
        names = open_grid(self.source, self.source.expected).names
        return [name for name in names if name and self.policy.allows_column(name)]

    def columns_for(self, asker: str) -> list[str]:
        with self.guard.refusing():
            judge_asker(self.policy, asker)
            return self.columns()


class Tracker:
    """The progress and the trace of a fit, from the iterates of the asker's own node. No other site reports to it."""

    def __init__(self, job: Job, name: str) -> None:
        self._watch = Watch(Graph.from_edges([name], []), job)
        self.reports: Reports = deque()
        self.notes: list[str] = []
        self._rounds, self._step = 0, -1
        self._awaited: tuple[str, ...] = ()

    def pulse(self, pulse: Pulse, now: float) -> None:
        self._awaited, self._step = pulse.waiting_for if pulse.step == self._step else (), pulse.step
        self._watch.pulse(0, pulse, now)
        self._take()

    def _take(self) -> None:
        rows = []
        for _ in range(len(self.reports)):
            if isinstance(report := self.reports.popleft(), Outline):
                self._watch.outline(0, report)
            elif isinstance(report, np.ndarray):
                rows.append(report)
        if rows:
            self._watch.iterates(0, self._rounds + 1, np.array(rows))
            self._rounds += len(rows)

    def update(self, now: float) -> Update:
        notes, self.notes = self.notes, []
        progress = self._watch.progress(now)
        return Update(notes, progress=structs.replace(progress, waiting_for=self._awaited))

    def answer(self, result: Result) -> Answer:
        """The last use of this tracker."""
        self._take()
        trace = self._watch.finish(result)
        self._watch.close()
        if trace is None:
            return Answer(result)
        return Answer(result, (wire.raw(trace.relative_error), wire.raw(trace.rate), trace.estimated))


class SitePart(Hooks):
    """Await `run`. Then `result` is this site's own, and `objection` what the asker must be told beside the fit.

    The asker's own node has a `tracker`.
    """

    def __init__(self, config: NodeConfig, member: Member, asker: str, turn: Turn) -> None:
        self._config, self._member = config, member
        self.asker, self.turn = asker, turn
        self._entry = Entry(config.audit, config.name, asker, turn.id)
        self.tracker: Tracker | None = None
        self.driver: Driver | None = None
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
            self._member.warn(stop.message)
        self.over = True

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
        config, graph, sent = self._config, self._config.graph, self._entry.sent
        job = structs.replace(
            config.job, model=request.model, solver=request.solver, network=self._member.config.network
        )
        guard = structs.replace(config.guard, passed=lambda passed: sent.update(passed._asdict()))
        assignment = Assignment(setting_of(job, graph), config.source, guard, time.time())
        neighbours = [graph.names[j] for j in graph.neighbours[self._member.config.me]]
        sent.update(what="masked sums" if job.solver.masked else "sums and iterates", to=neighbours)
        if self.asker == config.name:
            self.tracker = Tracker(job, config.name)
            self.reports = self.tracker.reports
        self.driver = Driver(self._member, assignment, self, self.turn.id, self._terms())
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
        return {"request": request, "timeout": self._member.config.terms["timeout"]}

    def _object(self, stop: Stop) -> None:
        self._entry.decline(stop)
        self.result = Result.of(stop.amend(runner="node"))
        self.objection = "refused" if stop.status == "refused" else "bad_input", stop.public

    def _overrun(self) -> None:
        if self.driver and self.driver.participant and not self.driver.participant.result:
            limit = f"{self._config.max_seconds:g} s"
            self._object(
                self._config.refusal(f"the request has run for {limit}, which is its --max-seconds.")
            )
            self.abandon()

    # What the driver calls.

    def wrap(self, program: Program) -> Program:
        return self._entry.logged(program)

    def warned(self, line: str) -> None:
        if self.tracker:
            self.tracker.notes.append(f"warning: {line}")

    def ended(self, result: Result) -> None:
        """Only the asker needs the result, so it waits no longer than a beat for the others to say that they have it."""
        if self.tracker and not self.over:
            self._timers.append(asyncio.get_running_loop().call_later(self._member.router.beat, self.abandon))

    def pulse(self, pulse: Pulse) -> None:
        if self.tracker:
            self.tracker.pulse(pulse, time.monotonic())
        if self._abandoned and self.driver:
            asyncio.get_running_loop().call_soon(self.driver.interrupt)
