"""A node's part in one request: it judges it, logs it and fits."""

import asyncio
import hashlib
import math
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from msgspec import structs

from p2padmm.base.errors import BadInput, InternalError, Stop, refusal
from p2padmm.base.limits import MAX_REQUESTED_COLUMNS
from p2padmm.base.text import listing, now
from p2padmm.data.cache import CachedSource
from p2padmm.data.definitions import open_grid
from p2padmm.formula.model import expand
from p2padmm.formula.specification import Specification
from p2padmm.graphs.graph import Graph
from p2padmm.job.terms import Terms
from p2padmm.network.driver import Assignment, Driver, Hooks
from p2padmm.network.member import Member
from p2padmm.network.reporter import Reports
from p2padmm.node.absence import Standings, graph_of
from p2padmm.node.audit import Entry
from p2padmm.node.messages import Answer, Objection, Request, Turn, Update, decode, objection_to
from p2padmm.node.sandbox import Sandbox
from p2padmm.node.steward import Steward
from p2padmm.observer.news import Outline, Pulse
from p2padmm.observer.watch import Watch
from p2padmm.policy.approval import Petition, digest
from p2padmm.policy.file import Policy
from p2padmm.policy.guard import Guard
from p2padmm.policy.request import Concern, judge_asker, judge_naming
from p2padmm.policy.usual import concerns
from p2padmm.results.result import Result
from p2padmm.session import wire
from p2padmm.session.steps import Program
from p2padmm.settings import Job
from p2padmm.study.assemble import setting_of
from p2padmm.study.program import Setting, table_analysis
from p2padmm.table import ModelColumns, PlainColumns, Table


@dataclass(frozen=True)
class NodeConfig:
    """What a node is given. All of it is the site's own, and nothing in a request changes it."""

    job: Job
    graph: Graph
    name: str
    source: CachedSource
    guard: Guard
    steward: Steward
    standings: Standings
    max_seconds: float
    # Where requests are worked on, and where the rows are read for one that waits for approval.
    sandbox: Sandbox
    waiting_room: Sandbox | None
    # The members whose keys are being replaced.
    suspended: Callable[[], Sequence[str]] = tuple

    @property
    def policy(self) -> Policy:
        assert self.guard.policy, "a node with no policy file has the defaults"
        return self.guard.policy

    @property
    def approves(self) -> bool:
        return self.policy.approval != "none"

    def job_for(self, request: Request) -> Job:
        return structs.replace(self.job, model=request.model, solver=request.solver)

    def setting(self, request: Request) -> Setting:
        job = self.job_for(request).updated({"on_loss": "stop"})
        return setting_of(job, graph_of(self.graph, request.sites))

    def petition(self, asker: str, requests: Mapping[str, Request]) -> Petition:
        """The requests as a steward is shown them."""
        columns: dict[str, None] = {}
        for request in requests.values() if self.approves else ():
            for wanted in _wanted(request):
                columns |= dict.fromkeys(self._table(request).named(wanted))
                if (specification := wanted.specification()).features is None and expand(
                    specification
                ).has_dot:
                    columns["(all other columns that the policy allows)"] = None
        return Petition(asker, {name: request.options() for name, request in requests.items()}, list(columns))

    def admit(self, petition: Petition, requests: Mapping[str, Request]) -> None:
        """The rules that only a node has, none of which reads a row. The guard applies the others.

        A steward is not asked about what would be refused for its wording in any case.
        """
        found: list[Concern] = []
        for request in requests.values():
            for wanted in _wanted(request):
                self._admit_size(wanted.specification())
            self._admit_sites(petition.asker, request.sites or self.graph.names)
            with self.guard.refusing():
                judge_asker(self.policy, petition.asker)
                judge_naming(self.policy, self.source.expected.columns, request.model.columns)
                for wanted in _wanted(request) if self.approves else ():
                    self._table(request).judge_wording(wanted)
            header = self.source.expected.columns
            found += concerns(self.policy, request.model, request.solver, header, request.sites)
        if "" not in requests:
            why = f"It is a plan of {len(requests):,} analyses, which are approved together."
            found.insert(0, Concern(f"plan {digest(petition.requests)}", why, ""))
        if self.approves:
            self.steward.approvals.require(petition, found)

    def _table(self, request: Request) -> Table:
        """For judging its wording. No row is read here."""
        return Table(self.name, self.source, self.guard, masked=request.solver.masked)

    def _admit_size(self, wanted: Specification) -> None:
        """The columns of bases multiply in an interaction, and unlike those of levels they are dense."""
        formula = expand(wanted, (".",))
        columns = sum(math.prod(len(variable.parts) for variable in term) for term in formula.terms)
        if columns > MAX_REQUESTED_COLUMNS:
            raise refusal(
                self.name,
                f"the formula makes at least {columns:,} columns, and a node computes {MAX_REQUESTED_COLUMNS:,} at "
                "most. Cross fewer bases, or lower their degrees.",
            )

    def _admit_sites(self, asker: str, sites: Sequence[str]) -> None:
        if suspended := [site for site in self.suspended() if site in (asker, *sites)]:
            raise refusal(
                self.name, f"the key of {listing(suspended)} is being replaced. Ask again once that is done."
            )
        if asker not in sites:
            raise refusal(self.name, f"--sites leaves out {asker}, which asks. Add it.")
        self.standings.require_dispensable(site for site in self.graph.names if site not in sites)

    def columns(self) -> list[str]:
        """Those that the policy allows. It opens the file."""
        names = open_grid(replace(self.source, cache=None), self.source.expected).names
        return [name for name in names if name and self.policy.allows_column(name)]

    def columns_for(self, asker: str) -> list[str]:
        with self.guard.refusing():
            judge_asker(self.policy, asker)
            return self.columns()


def _wanted(request: Request) -> list[ModelColumns | PlainColumns]:
    return table_analysis(request.model, request.solver).all_columns()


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
        self.asker, self.turn, self.time = asker, turn, now()
        self._entry = Entry(config.steward.log, asker, turn.id)
        self.tracker: Tracker | None = None
        self.driver: Driver | None = None
        self.result = Result(status="interrupted", message="The request was withdrawn.")
        self.objection: Objection | None = None
        self.over = self._abandoned = False
        self._timers: list[asyncio.TimerHandle] = []

    async def run(self) -> None:
        try:
            request, petition = self._admitted()
            if not self._abandoned:
                await self._fit(request, petition)
        except Stop as stop:
            self._object(stop)
        except Exception as error:  # The node must outlive it.
            self._object(InternalError(f"Site {self._config.name}", error))
        try:
            self._entry.close(self.result)
        except Stop as stop:
            self._member.warn(stop.message)
        self.over = True

    def abandon(self) -> None:
        """The first interruption tells the neighbours, and the second does not wait for their reply."""
        self._abandoned = True
        if self.driver and not self.over:
            self._config.sandbox.stop()
        if self.driver:
            self.driver.interrupt()
            self.driver.interrupt()

    def _admitted(self) -> tuple[Request, Petition]:
        config = self._config
        config.steward.log.require_writable()
        try:
            request = decode(self.turn.request)
            self._entry.request = request.options()
            petition = config.petition(self.asker, {"": request})
            config.admit(petition, {"": request})
            if config.name not in config.setting(request).graph.names:
                raise BadInput("It was put a request that leaves it out.")
        except BadInput as stop:
            raise stop.amend(site=config.name) from None
        return request, petition

    async def _fit(self, request: Request, petition: Petition) -> None:
        config, sent = self._config, self._entry.sent
        job = structs.replace(config.job_for(request), network=self._member.config.network)
        guard = structs.replace(
            config.guard,
            passed=lambda passed: sent.update(passed._asdict()),
            approve=partial(config.steward.approvals.require, petition) if config.approves else None,
        )
        assignment = Assignment(config.setting(request), config.source, guard, time.time())
        graph = assignment.setting.graph
        neighbours = [graph.names[j] for j in graph.neighbours[graph.names.index(config.name)]]
        sent.update(what="masked sums" if job.solver.masked else "sums and iterates", to=neighbours)
        self._entry.on_answer = partial(config.standings.answering, graph.names)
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
            config.sandbox.stop()
            self._member.worker.submit(config.sandbox.forget, lambda _: None)
        if not self.objection:
            self.result = structs.replace(result)

    def _terms(self) -> Terms:
        """The agenda has compared the sites and the topology. This shows that all were put the same request."""
        request = hashlib.sha256(self.turn.request).hexdigest()
        return {"request": request, "timeout": self._member.config.terms["timeout"]}

    def _object(self, stop: Stop) -> None:
        try:
            self._entry.decline(stop)
        except Stop as unlogged:
            stop = unlogged
        self.objection, self.result = objection_to(stop), Result.of(stop)

    def _overrun(self) -> None:
        if self.driver and self.driver.participant and not self.driver.participant.result:
            limit = f"{self._config.max_seconds:g} s"
            reason = f"the request has run for {limit}, which is its --max-seconds."
            self._object(refusal(self._config.name, reason))
            self.abandon()

    # What the driver calls.

    def program(self, *parts: Any) -> Program:
        return self._config.sandbox.program(self.tracker is not None, *parts)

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
