"""The observer's view of a run. It is told what the agents send, and has no socket or clock of its own."""

import math
from collections import deque

import numpy as np

from p2padmm.base.arrays import Floats
from p2padmm.base.errors import PeerFault
from p2padmm.base.text import fold, listing
from p2padmm.graphs.graph import Graph
from p2padmm.models.split import RESIDUAL
from p2padmm.observer import rates
from p2padmm.observer.iterates import EpochTrace
from p2padmm.observer.news import Outline, Pulse
from p2padmm.observer.reference import Reference, best_optimum, in_order, mismatch
from p2padmm.observer.roster import Roster
from p2padmm.observer.snapshot import History, Outlook, Progress, Snapshot, finished
from p2padmm.results.result import Result, Trace
from p2padmm.settings import Job

_WINDOW = 5.0  # Seconds over which the pace is averaged, unless rounds are slower than that.
_SPACING = 0.1
# The error may well rise in the first rounds of a healthy run, while its penalties settle.
_ROUNDS_TO_JUDGE = 60


class Pace:
    """The furthest round that any agent has reached, and when it reached the last few."""

    def __init__(self) -> None:
        self.round = 0
        self._marks: deque[tuple[float, int]] = deque()

    def reach(self, round: int, now: float) -> None:
        if round <= self.round:
            return
        self.round = round
        if not self._marks or now - self._marks[-1][0] >= _SPACING:
            self._marks.append((now, round))
        while len(self._marks) > 3 and now - self._marks[0][0] > _WINDOW:
            self._marks.popleft()

    def rounds_per_second(self, now: float) -> float | None:
        """The recent pace: None before it can be told, and 0 while the run stands still."""
        if len(self._marks) < 2:
            return None
        (start, first), (end, last) = self._marks[0], self._marks[-1]
        usual_gap = (end - start) / (len(self._marks) - 1)
        return 0.0 if now - end > max(_WINDOW / 2, 3 * usual_gap) else (last - first) / (end - start)


class Watch:
    """Turns pulses and iterates into progress, snapshots and the trace.

    Agents are indices into `graph.names`, and `now` is in seconds on any monotonic clock. `reference` is x*,
    by name or in the coefficients' order. `warnings` collects lines for the person who watches.
    """

    def __init__(self, graph: Graph, job: Job, *, reference: Reference | None = None) -> None:
        self.graph = graph
        self.job = job
        self.warnings: list[str] = []
        self._reference = reference
        self._roster = Roster(graph.names, job.network.timeout)
        self._pace = Pace()
        self._epoch: EpochTrace | None = None
        self._in_epoch: set[int] = set()
        self._first_heard: float | None = None
        self._result: Result | None = None
        self._trace: Trace | None = None

    def pulse(self, agent: int, pulse: Pulse, now: float) -> None:
        if self._first_heard is None:
            self._first_heard = now
        self._roster.pulse(self.graph.names[agent], pulse, now)
        if set(pulse.lost) == self._lost:
            self._pace.reach(pulse.round, now)

    def outline(self, agent: int, outline: Outline) -> None:
        """Learn what the agent's iterates mean. More lost agents than before start the trace again."""
        if not outline.coefficients:
            raise PeerFault("its outline names no coefficients", agent)
        if self._epoch is None or len(set(outline.lost)) > len(self._lost):
            self._epoch = self._begin(outline)
        self._in_epoch.discard(agent)
        if set(outline.lost) == self._lost and agent in self._epoch.held:
            theirs, known = outline.coefficients, self._epoch.outline.coefficients
            if theirs != known and [*map(fold, theirs)] != [*map(fold, known)]:
                raise PeerFault("its coefficients are not those of the other agents", agent)
            self._in_epoch.add(agent)

    def iterates(self, agent: int, first_round: int, values: Floats) -> None:
        """Take x_i at `first_round` and the rounds after it, one to a row. Repeated rounds are ignored."""
        if self._epoch is None or agent not in self._in_epoch or self._result is not None:
            return
        width = len(self._epoch.outline.coefficients)
        if values.ndim != 2 or values.shape[1] != width:
            raise PeerFault(f"its iterates have the shape {values.shape}, not {width} to a row", agent)
        repeated = self._epoch.held[agent] + 1 - first_round
        if first_round < 1:
            raise PeerFault(f"its iterates start at round {first_round}", agent)
        if repeated < 0:
            self._warn("The trace is cut short, because some iterates never reached the observer.")
        elif repeated < len(values):
            self._epoch.add(agent, np.ascontiguousarray(values[repeated:], dtype=np.float64))

    def lose(self, agent: int) -> None:
        """The agent is known to be dead, until its next pulse."""
        self._roster.lose(self.graph.names[agent])

    def finish(self, result: Result) -> Trace | None:
        """End the watch, and give the result the trace of the rounds that every agent delivered."""
        self._result = result
        self._roster.finish(result)
        if (epoch := self._epoch) is None:
            return None
        point, estimated = best_optimum(result, epoch.outline.coefficients)
        if self._reference is not None:
            point, estimated = epoch.optimum, False
        elif result.status == "partial" and set(result.missing_agents) != self._lost:
            point, estimated = None, True  # These iterates came before the last loss of an agent.
        # One site's iterates stand for all only under Newton's method, where all have the same.
        in_part = len(epoch.held) < result.agents and result.method != "newton"
        self._trace = epoch.trace(point, estimated=estimated or in_part)
        result._attach(self._trace)
        return self._trace

    def progress(self, now: float) -> Progress:
        if self._result is not None:
            return self.snapshot(now).progress
        solver, epoch = self.job.solver, self._epoch
        reached = max(self._pace.round, epoch.rounds if epoch else 0)
        rounds_left = float(max(solver.max_rounds - reached, 0))
        error = rate = None
        outlook: Outlook | None = None
        if epoch and epoch.rounds:
            rounds, errors = epoch.errors()
            error, rate = float(errors[-1]), float(rates.average_rates(rounds[-1:], errors[-1:])[0])
            needed = epoch.round_reaching(solver.tolerance)
            rounds_left = min(rounds_left, max(needed - reached, 0))
            if self._roster.checking:
                outlook = "checking"
            elif needed <= solver.max_rounds:
                outlook = "converging"
            elif rounds[-1] >= _ROUNDS_TO_JUDGE:
                outlook = "too_slow" if needed < math.inf else "not_falling"
        pace = self._pace.rounds_per_second(now)
        return Progress(
            round=reached,
            error=error,
            rate=rate,
            estimated=self._reference is None,
            rate_bound=epoch.outline.rate_bound if epoch else None,
            fraction=min(max(reached / solver.max_rounds, _share_of_digits(error, solver.tolerance)), 1.0),
            seconds_left=rounds_left / pace if pace and error is not None and outlook != "checking" else None,
            rounds_per_second=pace,
            outlook=outlook,
            seen=self._roster.seen,
            rows_read=self._roster.rows_read,
            waiting_for=self._roster.assess(now)[1],
            blocked_links=self._roster.blocked_links(now),
        )

    def snapshot(self, now: float) -> Snapshot:
        agents = self._roster.views(now)
        epoch = self._epoch
        bound, penalty = (epoch.outline.rate_bound, epoch.outline.penalty) if epoch else (None, None)
        if self._result is not None:
            return finished(
                self._result, self._trace, agents, warnings=self.warnings, rate_bound=bound, penalty=penalty
            )
        return Snapshot(
            phase=self._roster.phase,
            progress=self.progress(now),
            agents=agents,
            history=History.from_errors(*epoch.errors()) if epoch else History(),
            penalty=penalty,
            bytes_sent=sum(agent.bytes_sent or 0 for agent in agents),
            seconds=0.0 if self._first_heard is None else now - self._first_heard,
            warnings=tuple(self.warnings),
        )

    def close(self) -> None:
        """Give back the disk that the iterates took."""
        if self._epoch:
            self._epoch.close()

    @property
    def _lost(self) -> set[str]:
        return set(self._epoch.outline.lost) if self._epoch else set()

    def _begin(self, outline: Outline) -> EpochTrace:
        self.close()
        self._in_epoch.clear()
        self._roster.leave_out(outline.lost)
        if outline.lost:
            self._pace = Pace()
        optimum = None
        if self._reference is not None:
            if outline.lost:
                objection = f"the run went on without {listing(outline.lost)}, which moves the optimum."
            else:
                objection = mismatch(self._reference, outline.coefficients)
            if objection:
                self._warn(f"The reference is ignored: {objection}")
                self._reference = None
            else:
                optimum = in_order(self._reference, outline.coefficients)
        if outline.coefficients == RESIDUAL:
            optimum = np.zeros(1)
        members = [agent for agent, name in enumerate(self.graph.names) if name not in outline.lost]
        return EpochTrace(outline, members, optimum, self._warn)

    def _warn(self, line: str) -> None:
        if line not in self.warnings:
            self.warnings.append(line)


def _share_of_digits(error: float | None, tolerance: float) -> float:
    """How much of the way from 1 down to the tolerance the error has come, on a log scale."""
    if error is None or error >= 1:
        return 0.0
    return 1.0 if error <= tolerance else math.log(error) / math.log(tolerance)
