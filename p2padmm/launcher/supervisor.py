"""Starts a study's processes, tells them one another's ports, and collects how they ended."""

import contextlib
import math
import pickle
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from queue import Empty
from typing import Any

from p2padmm.base.errors import BadInput, Stop
from p2padmm.base.notices import Notice
from p2padmm.launcher.fork_server import FORK_SERVER, ForkServer
from p2padmm.launcher.line import ProcessLine
from p2padmm.launcher.tasks import Tasks
from p2padmm.links.endings import is_verdict
from p2padmm.network.config import OBSERVER
from p2padmm.network.observer import telling
from p2padmm.observer.snapshot import Progress, Snapshot
from p2padmm.results.result import Result, Seconds, Trace, add_inference, with_every_variable
from p2padmm.session.steps import with_notices

# The observer is waited for while it makes progress, and for this long when it makes none.
_OBSERVER_PATIENCE = 10.0
# A process that is silent on its pipe for twice the timeout, and this much more, is frozen. A loaded machine is slow.
_LEAST_PATIENCE = 10.0
# A process's exit waits this long for the end of its pipe, which a child of its own may hold open.
_LAST_WORDS = 1.0
# What a process has open beside its links: streams, pipes, its journal and ZeroMQ's own.
_FILES_BESIDE = 40


class Processes(ABC):
    """The launcher's connections to its processes, which are numbered as in the mesh, and to the `FORK_SERVER`."""

    def __init__(self, tasks: Tasks, fork_server: ForkServer, on_note: Callable[[str], None]) -> None:
        self._tasks, self._fork_server, self._on_note = tasks, fork_server, on_note
        self._graph, self._mesh, self._network = (
            tasks.study.setting.graph,
            tasks.mesh,
            tasks.study.job.network,
        )
        # The launcher and the observer have one for each agent, and an agent has two for each link that it dials.
        files = _FILES_BESIDE + max(len(self._graph), 2 * max(map(len, self._graph.neighbours)))
        if files > fork_server.most_files:
            raise BadInput(
                f"These {len(self._graph):,} agents need {files:,} open files in one process, and the limit is "
                f"{fork_server.most_files:,}. Raise `ulimit -n`, or use fewer agents or `simulate`."
            )
        self._connections: dict[Any, ProcessLine] = {}
        # When each exit was reported, until all that the process sent before it has been read.
        self._exits: dict[int, float] = {}
        self._ports: dict[int, int] = {}
        self._dead: set[int] = set()
        self._introduced = False
        self._notes: set[str] = set()

    def _send(self, member: Any, *message: Any) -> None:
        if line := self._connections.get(member):
            line.send(message)

    def _note(self, line: str) -> None:
        if line not in self._notes:
            self._notes.add(line)
            self._on_note(line)

    def _poll(self, seconds: float) -> None:
        """Wait so long at most for news, and take all that has come."""
        events = self._fork_server.events
        for _ in range(max(events.qsize(), 1)):
            try:
                line, event = events.get(timeout=seconds)
            except Empty:
                break
            self._take(line, event)
        self._check_clocks()

    def _take(self, line: ProcessLine, event: bytes | str) -> None:
        member = line.key
        if event == "opened":
            self._arrived(member, line)
        elif self._connections.get(member) is not line:
            line.close()  # It is of an earlier life.
        elif isinstance(event, str):
            self._connections.pop(member).close()
        elif member == FORK_SERVER:
            self._exits[pickle.loads(event)] = time.monotonic()
        else:
            self._hear(member, *pickle.loads(event))
        for member in list(self._exits):
            if member not in self._connections:
                del self._exits[member]
                self._exited(member)

    def _check_clocks(self) -> None:
        if self._fork_server.process.poll() is not None:
            raise Stop(
                "peer_lost",
                "The process that starts the agents died. Check this machine's memory and limits.",
            )
        patience = 2 * self._network.timeout + _LEAST_PATIENCE
        for member, line in list(self._connections.items()):
            if member in self._exits:
                if time.monotonic() > self._exits[member] + _LAST_WORDS:
                    line.close()
            elif member != FORK_SERVER and member not in self._dead and line.silent_for(patience):
                self._died(member)

    def _arrived(self, member: Any, line: ProcessLine) -> None:
        self._connections[member] = line
        if member == FORK_SERVER:
            self._send(FORK_SERVER, self._tasks.modules(), list(self._tasks.members))
        else:
            self._send(member, sys.path, self._tasks.pickled(member))

    @abstractmethod
    def _exited(self, member: int) -> None: ...

    def _died(self, member: int) -> None:
        """It has exited with no result, or is frozen."""
        self._dead.add(member)
        if member != OBSERVER and not self._introduced:
            raise Stop(
                "peer_lost",
                f"Agent {self._mesh.names[member]} died as it started. Check this machine's limits.",
            )
        if 0 <= member < len(self._graph):
            for other in self._graph.neighbours[member]:
                self._send(other, "died", member)

    def _hear(self, member: int, kind: str, value: Any) -> None:
        if kind == "result":  # It could not even start.
            raise Stop(value.status, value.message)
        if kind == "port":
            self._ports[member] = value
            self._introduce(member)
        elif kind == "note":
            self._note(value)
        elif kind == "struck":
            self._tasks.struck(value)
            lasting = "for good" if math.isinf(value.seconds) else f"for {value.seconds:g} s"
            when = f"at round {value.round:,}" if value.round else "from the start"
            self._note(f"rehearsal: {value.kind} {value.victim(self._mesh.names)} {when}, {lasting}")

    def _introduce(self, newcomer: int | None = None) -> None:
        """Once all have bound their ports, tell each its peers'. Later, only a restarted agent's is news."""
        neighbours, ports = self._mesh.neighbours, self._ports
        if not self._introduced and len(ports.keys() | self._dead) == len(self._tasks.members):
            self._introduced, told = True, list(range(len(self._mesh)))
        elif self._introduced and newcomer is not None:
            told = [newcomer]
            for other in neighbours[newcomer]:
                self._send(other, "ports", {newcomer: ports[newcomer]})
                if other in self._dead:
                    self._send(newcomer, "died", other)
        else:
            return
        for member in told:
            self._send(member, "ports", {j: ports[j] for j in (*neighbours[member], OBSERVER) if j in ports})


class Supervisor(Processes):
    """One run. The `OBSERVER` has a connection beside the members'."""

    def __init__(
        self,
        tasks: Tasks,
        fork_server: ForkServer,
        on_progress: Callable[[Progress], None],
        on_note: Callable[[str], None],
    ) -> None:
        super().__init__(tasks, fork_server, on_note)
        self._on_progress = on_progress
        self._results: dict[int, Result] = {}
        self._notices: dict[int, list[Notice]] = {}
        # The endings so far when the first agent gave up and left. Later ones may merely blame that agent.
        self._causes: list[Result] = []
        # When each agent that was killed in rehearsal is due back, and those of them that have exited.
        self._restarts: dict[int, float] = {}
        self._down: set[int] = set()
        self._reached = 0
        self._serving = tasks.dashboard is not None
        # What the observer saw: the trace, the report's figures and its warnings.
        self._seen: tuple[Trace | None, Snapshot, list[str]] | None = None

    def run(self) -> tuple[Result, Snapshot | None]:
        self._tasks.clear_states()
        try:
            while self._waiting():
                self._poll()
            result = self._verdict()
        except Stop as stop:
            result = Result.of(stop, agents=len(self._graph))
        except KeyboardInterrupt:
            message = "Interrupted. Every agent was stopped."
            result = Result(
                status="interrupted", message=message, agents=len(self._graph), rounds=self._reached
            )
        with contextlib.suppress(KeyboardInterrupt, Stop):
            self._ask_observer(result)
            add_inference(result)
            self._await_observer()
        trace, snapshot, warnings = self._seen or (None, None, [])
        result._attach(trace)
        result.warnings += warnings
        result.warnings += [
            f"--{fault.kind} never struck {fault.victim(self._mesh.names)}: the run ended before round {fault.round:,}."
            for fault in self._tasks.faults
        ]
        timed = [each.seconds for each in self._results.values() if each.rounds] or [result.seconds]
        first, last = max(each.startup for each in timed), max(each.startup + each.rounds for each in timed)
        if self._tasks.rehearsed:
            first = min(each.startup for each in timed)  # A restarted agent's first round comes late.
        result.seconds = Seconds(first, last - first, time.time() - self._tasks.started)
        return result, snapshot

    def await_dashboard(self) -> None:
        """After `run`, let open pages and scrapers of /metrics take the ending."""
        with contextlib.suppress(KeyboardInterrupt, Stop):
            while self._serving and self._seen and OBSERVER not in self._dead:
                self._poll()

    def _waiting(self) -> bool:
        """For every agent, but for a minority that the others gave up on: those may never answer."""
        pending = len(self._graph) - len(self._results.keys() | self._dead_agents)
        if not pending or not self._results or 2 * pending > len(self._graph):
            return bool(pending)
        results = self._results.values()
        missing = (
            set(telling(results).missing_agents) if any(each.missing_agents for each in results) else set()
        )
        return len(missing) < pending or any(
            name not in missing
            for i, name in enumerate(self._graph.names)
            if i not in self._results and i not in self._dead
        )

    @property
    def _dead_agents(self) -> set[int]:
        return {member for member in self._dead if 0 <= member < len(self._graph)}

    def _verdict(self) -> Result:
        if not self._results:
            names = [self._graph.names[i] for i in sorted(self._dead_agents)]
            message = f"Every agent died, {names[0]} among them. Check this machine's memory and logs."
            return Result(status="peer_lost", message=message, agents=len(names), missing_agents=names)
        results = [self._results[i] for i in sorted(self._results)]
        result = with_every_variable(telling(results), results)
        if result.status == "peer_lost" and self._causes and self._network.on_loss == "stop":
            return telling(self._causes)
        # Whoever runs all the agents holds every site's files, and may read what each kept from the others.
        alike = [
            i
            for i in sorted(self._notices.keys() & self._results)
            if self._results[i].status == result.status
        ]
        return with_notices(result, [notice for i in alike for notice in self._notices[i]])

    def _poll(self, seconds: float = 0.25) -> None:
        super()._poll(0.05 if self._restarts else seconds)
        now = time.monotonic()
        for member in [member for member in self._down if self._restarts[member] <= now]:
            self._down.remove(member)
            del self._restarts[member]
            self._send(FORK_SERVER, [], [member])

    def _exited(self, member: int) -> None:
        if member in self._restarts:
            self._down.add(member)
            self._send(OBSERVER, "died", member)
        elif member not in self._results:
            self._died(member)
        elif not is_verdict(self._results[member]):
            # It may have left before it met them, and they would wait for it until the start timeout.
            self._causes = self._causes or list(self._results.values())
            for other in self._graph.neighbours[member]:
                self._send(other, "died", member)

    def _died(self, member: int) -> None:
        super()._died(member)
        if member == OBSERVER:
            if not self._seen:
                self._note("The observer died. The run goes on, with no trace.")
            self._introduce()
        elif member < len(self._graph):
            self._send(OBSERVER, "died", member)

    def _hear(self, member: int, kind: str, value: Any) -> None:
        if kind == "progress":
            self._reached = value.round
            self._on_progress(value)
        elif kind == "result" and member in self._ports:
            if member < len(self._graph):
                self._results[member] = value
        elif kind == "notices":
            self._notices[member] = value
        elif kind == "seen":
            self._seen = value
        elif kind == "closed":
            self._serving = False
        else:
            super()._hear(member, kind, value)
            if kind == "struck" and value.kind == "kill" and math.isfinite(value.seconds):
                self._restarts[member] = time.monotonic() + value.seconds

    def _ask_observer(self, result: Result) -> None:
        names = self._graph.names
        reported = [
            i
            for i, own in self._results.items()
            if names[i] not in result.missing_agents and not own.internal_error
        ]
        self._send(OBSERVER, "finish", (result, reported, _OBSERVER_PATIENCE))

    def _await_observer(self) -> None:
        asked = time.monotonic()
        while not self._seen and OBSERVER in self._connections and OBSERVER in self._ports:
            if time.monotonic() > max(asked, self._connections[OBSERVER].heard) + _OBSERVER_PATIENCE:
                self._note("The observer does not answer, so there is no trace.")
                return
            self._poll()
