"""The processes of a `Network`, which stay up and are sent one call after another."""

import contextlib
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from msgspec import structs

from p2padmm.base.errors import BadInput, Stop
from p2padmm.base.notices import Notice
from p2padmm.data.source import Source
from p2padmm.launcher.child import Order
from p2padmm.launcher.fork_server import FORK_SERVER, ForkServer
from p2padmm.launcher.supervisor import Processes
from p2padmm.launcher.tasks import Tasks
from p2padmm.network.observer import telling
from p2padmm.results.result import Result
from p2padmm.session.steps import with_notices
from p2padmm.solvers.warm import SolveCall
from p2padmm.study.assemble import Study
from p2padmm.study.program import SiteInput

# The sites' time ends this part sooner than the caller's, and at most so many seconds, for their results to come in.
_SOONER, _MOST_SOONER = 0.15, 0.1


class Pool(Processes):
    """A process that has died is started again by the next solve. One that has not answered is sent no further call."""

    def __init__(self, study: Study, options: Mapping[str, Any], on_note: Callable[[str], None]) -> None:
        """It returns once all are up, or raises `BadInput`."""
        self._order, self._sites = Order(0, SolveCall(), 0.0), range(len(study.site_inputs))
        # Each site's input for this solve, as it is and pickled, and what its process holds.
        self._inputs: dict[int, tuple[SiteInput, bytes]] = {}
        self._held: dict[int, bytes] = {}
        # The sites that are free for a call, the results of this one, and each site's last that had an iterate.
        self._idle: set[int] = set()
        self._answers: dict[int, tuple[Result, Sequence[Notice]]] = {}
        self._latest: dict[int, Result] = {}
        self._gone: set[int] = set()
        self._solving = False
        with contextlib.ExitStack() as on_failure:
            fork_server = on_failure.enter_context(contextlib.closing(ForkServer()))
            super().__init__(Tasks(study, options, time.time(), None), fork_server, on_note)
            try:
                while set(self._sites) - self._idle - self._dead:
                    self._poll(0.25)
            except Stop as stop:
                raise BadInput(stop.message) from None
            on_failure.pop_all()

    def solve(
        self, inputs: Sequence[SiteInput], call: SolveCall, started: float
    ) -> tuple[Result, list[Result]]:
        """The result that speaks for all, and each site's."""
        for site, each in enumerate(inputs):
            # An objective is pickled each time, since what its functions refer to may have changed.
            if not (isinstance(each, Source) and site in self._inputs and self._inputs[site][0] is each):
                self._inputs[site] = each, self._tasks.pickled_with(each, site, each)
        self._poll(0)
        self._restart()
        sooner = call.seconds and call.seconds - min(_SOONER * call.seconds, _MOST_SOONER)
        self._order = Order(self._order.serial + 1, structs.replace(call, seconds=sooner), started)
        self._answers = {}
        for site in list(self._idle):
            self._call(site)
        self._solving = True
        try:
            while self._awaited() and (left := call.time_left(time.time() - started)) > 0:
                self._poll(min(left, 0.25))
        finally:
            self._solving = False
        return self._verdict(call)

    def _restart(self) -> None:
        if self._gone:
            self._send(FORK_SERVER, [], sorted(self._gone))
            self._dead, self._gone = self._dead - self._gone, set()

    def _call(self, site: int) -> None:
        pickled = self._inputs[site][1]
        order = structs.replace(self._order, site_input=None if self._held.get(site) == pickled else pickled)
        self._held[site] = pickled
        self._idle.remove(site)
        self._send(site, "solve", order)

    def _awaited(self) -> bool:
        """Every site but the dead, and those that another has found missing."""
        missing = {name for result, _ in self._answers.values() for name in result.missing_agents}
        pending = (site for site in self._sites if site not in self._answers and site not in self._dead)
        return any(self._graph.names[site] not in missing for site in pending)

    def _verdict(self, call: SolveCall) -> tuple[Result, list[Result]]:
        names = self._graph.names
        results = [self._answers[site][0] for site in sorted(self._answers)]
        silent = [site for site in self._sites if site not in self._answers]
        if not results:
            results = [Result(status="budget" if call.seconds else "peer_lost", message="No site answered.")]
        # With a deadline some may have finished, and others not.
        cut = [
            each for each in results if each.status == "budget" and (each.missing_agents or not call.rounds)
        ]
        speaking = structs.replace(telling(cut or results))
        alike = (notices for result, notices in self._answers.values() if result.status == speaking.status)
        speaking = with_notices(speaking, [notice for notices in alike for notice in notices])
        if speaking.status != "budget":
            return speaking, results
        missing = {*(names[site] for site in silent), *(name for each in cut for name in each.missing_agents)}
        speaking.missing_agents = [name for name in names if name in missing]
        stale = [self._latest[site] for site in silent if site in self._latest]
        return speaking, [structs.replace(each, status="budget") for each in (*stale, *results)]

    def _hear(self, member: int, kind: str, value: Any) -> None:
        if kind != "solved":
            super()._hear(member, kind, value)
            return
        serial, result, notices = value
        self._dead.discard(member)
        self._idle.add(member)
        if result and result.findings:
            self._latest[member] = result
        if serial == self._order.serial and result:
            self._answers[member] = result, notices
        elif self._solving:
            self._call(member)  # It is new, or was still in an earlier solve.

    def _exited(self, member: int) -> None:
        self._gone.add(member)
        self._idle.discard(member)
        self._held.pop(member, None)
        self._died(member)

    def close(self) -> None:
        self._fork_server.close()
