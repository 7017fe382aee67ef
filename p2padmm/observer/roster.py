"""Each agent's state, and who holds the others up, worked out from their pulses."""

import math
from collections.abc import Iterable, Sequence

from msgspec import Struct, field

from p2padmm.observer.news import Pulse
from p2padmm.observer.snapshot import AgentView, Phase, State
from p2padmm.results.result import Result

_LONGEST_BEAT = 2.5  # Seconds between two pulses of a healthy agent.
_LEAST_SILENCE = 2.0  # Seconds without a pulse that never look suspect.
_STUCK_AFTER = 0.75  # Seconds in one step, after which a wait is more than the usual lockstep.
_CUT_AFTER = 3.0  # Seconds for which two agents may wait for each other with their messages on the way.
_LOAD_WINDOW = 1.5  # Seconds over which the share of time spent computing is measured.
_COUNTS = ("computing_seconds", "waiting_seconds", "reconnections", "bytes_sent")


class _Record(Struct):
    """What has been heard from one agent."""

    pulse: Pulse
    heard: float
    step_since: float
    window: tuple[float, float]  # When the load's window opened, and the seconds computed by then.
    load: float = 0.0
    usual_step: float = 0.0
    beat: float = _LONGEST_BEAT
    earlier: dict[str, float] = field(default_factory=lambda: dict.fromkeys(_COUNTS, 0))

    def update(self, pulse: Pulse, now: float) -> None:
        last = self.pulse
        if pulse.bytes_sent < last.bytes_sent:
            # A new process counts from 0 again.
            self.earlier = {count: self.total(count) for count in _COUNTS}
            self.window = (now, pulse.computing_seconds)
        if (pulse.step, pulse.lost) != (last.step, last.lost):
            self.usual_step += (now - self.step_since - self.usual_step) / 4
            self.step_since = now
        opened, computed = self.window
        if now - opened >= _LOAD_WINDOW:
            self.load = (pulse.computing_seconds - computed) / (now - opened)
            self.window = (now, pulse.computing_seconds)
        gap = min(now - self.heard, _LONGEST_BEAT)
        # Only time wears the beat down, so a burst of pulses that were queued does not.
        self.beat = max(gap, self.beat * math.exp(-gap))
        self.pulse, self.heard = pulse, now

    def total(self, count: str) -> float:
        latest: float = getattr(self.pulse, count)
        return self.earlier[count] + latest

    @property
    def stuck(self) -> bool:
        return bool(self.pulse.waiting_for) and self.heard - self.step_since >= _STUCK_AFTER

    def overdue(self, neighbour: str) -> bool:
        """Whether it has waited for this neighbour for longer than latency explains."""
        waited = self.heard - self.step_since
        return neighbour in self.pulse.waiting_for and waited >= max(_CUT_AFTER, 4 * self.usual_step)


class Roster:
    """The agents of a run. One that is silent for `timeout` seconds is lost."""

    def __init__(self, names: Sequence[str], timeout: float) -> None:
        self._names = names
        self._timeout = timeout
        self._records: dict[str, _Record] = {}
        self._dead: set[str] = set()
        self._left_out: set[str] = set()
        self._ending: dict[str, State] | None = None

    @property
    def seen(self) -> int:
        return len(self._records)

    @property
    def phase(self) -> Phase:
        """The furthest phase that any agent has reached, short of the end."""
        phases = {record.pulse.phase for record in self._records.values()}
        return "rounds" if phases & {"rounds", "done"} else "setup" if "setup" in phases else "connecting"

    @property
    def checking(self) -> bool:
        return any(
            record.pulse.checking for name, record in self._records.items() if name not in self._left_out
        )

    @property
    def rows_read(self) -> int | None:
        """While some agent is reading its data, the rows that all have told of so far."""
        pulses = [record.pulse for record in self._records.values()]
        return sum(pulse.rows or 0 for pulse in pulses) if any(pulse.reading for pulse in pulses) else None

    def pulse(self, name: str, pulse: Pulse, now: float) -> None:
        if name in self._records:
            self._records[name].update(pulse, now)
        else:
            self._records[name] = _Record(pulse, now, now, (now, pulse.computing_seconds))
        self._dead.discard(name)

    def lose(self, name: str) -> None:
        self._dead.add(name)

    def leave_out(self, names: Iterable[str]) -> None:
        """The run has gone on without these agents, so no pulse brings them back."""
        self._left_out.update(names)

    def finish(self, result: Result) -> None:
        self.leave_out(result.missing_agents)
        self._ending = {name: self._last_state(name, result) for name in self._names}

    def assess(self, now: float) -> tuple[dict[str, State], tuple[str, ...]]:
        """Every agent's state, and the agents that the others are waiting for."""
        if self._ending is not None:
            return self._ending, ()
        states = {name: self._liveness(name, now) for name in self._names}
        running = {name: self._records[name] for name, state in states.items() if state == "running"}
        awaited = (_blockers(running) or _stragglers(running)) - self._left_out
        states.update(dict.fromkeys(awaited & running.keys(), "slow"))
        awaited |= {name for link in self.blocked_links(now) for name in link}
        return states, tuple(name for name in self._names if name in awaited)

    def blocked_links(self, now: float) -> tuple[tuple[str, str], ...]:
        """The pairs of running agents that wait for each other, for longer than latency explains. Neither is at fault."""
        if self._ending is not None:
            return ()
        stuck = {name: record for name, record in self._records.items() if record.stuck}
        return tuple(
            (name, other)
            for name in sorted(stuck)
            for other in stuck[name].pulse.waiting_for
            if name < other
            and other in stuck
            and stuck[name].overdue(other)
            and stuck[other].overdue(name)
            and self._liveness(name, now) == self._liveness(other, now) == "running"
        )

    def views(self, now: float) -> tuple[AgentView, ...]:
        return tuple(self._view(name, state, now) for name, state in self.assess(now)[0].items())

    def _done(self, name: str) -> bool:
        return name in self._records and self._records[name].pulse.phase == "done"

    def _liveness(self, name: str, now: float) -> State:
        if name in self._left_out:
            return "lost"
        if self._done(name):
            return "done"
        if name in self._dead:
            return "lost"
        if name not in self._records:
            return "unseen"
        record = self._records[name]
        silence = now - record.heard
        if silence > max(self._timeout, 1.5 * record.beat):
            return "lost"
        return "silent" if silence > max(_LEAST_SILENCE, 3 * record.beat) else "running"

    def _last_state(self, name: str, result: Result) -> State:
        if name in self._left_out:
            return "lost"
        if result.findings or self._done(name):
            return "done"
        if name in self._dead and not result.missing_agents:
            return "lost"
        # It may be running still, as when only the observer was interrupted.
        return "silent" if name in self._records else "unseen"

    def _view(self, name: str, state: State, now: float) -> AgentView:
        record = self._records.get(name)
        if record is None:
            return AgentView(name=name, state=state)
        return AgentView(
            name=name,
            state=state,
            round=record.pulse.round,
            rows=record.pulse.rows,
            computing_seconds=record.total("computing_seconds"),
            waiting_seconds=record.total("waiting_seconds"),
            reconnections=int(record.total("reconnections")),
            bytes_sent=int(record.total("bytes_sent")),
            silent_seconds=now - record.heard if state in ("silent", "lost") and not self._ending else None,
            waiting_for=record.pulse.waiting_for if record.stuck and state in ("running", "slow") else (),
            detoured=record.pulse.detoured,
        )


def _blockers(running: dict[str, _Record]) -> set[str]:
    """Where the chains of waiting end when the network stands still: at an agent that is absent or computing."""
    return {
        awaited
        for record in running.values()
        if record.stuck
        for awaited in record.pulse.waiting_for
        if awaited not in running or not running[awaited].pulse.waiting_for
    }


def _stragglers(running: dict[str, _Record]) -> set[str]:
    """Who sets the pace while the network moves: those that compute most of the time, when most do not."""
    if len(running) < 2:
        return set()
    from statistics import median_low

    usual = median_low(record.load for record in running.values())
    return {name for name, record in running.items() if record.load > max(0.6, 3 * usual)}
