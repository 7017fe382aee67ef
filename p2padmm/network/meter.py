"""An agent's own figures: where it is, and where its time goes."""

import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Literal

from p2padmm.base.arrays import Floats
from p2padmm.links.participant import Participant
from p2padmm.observer.news import Outline, Pulse
from p2padmm.results.result import Result, Seconds
from p2padmm.session.steps import Listener


class Meter:
    """`reports` gets the outline and the iterates. `on_round` is called with each round's number.

    Under masks a pulse gives no rows and no time, since the time spent computing goes by the site's rows.
    """

    def __init__(self, started: float, masked: bool = False) -> None:
        self._started, self._born, self._masked = started, time.monotonic(), masked
        self.reports: deque[Outline | Floats | Result] | None = None
        self.on_round: Callable[[int], None] | None = None
        # The worker's part goes by the clock, since a user's code may sleep. The loop's is its processor time.
        self._worked, self._loop_born = 0.0, time.thread_time()
        self.rows: int | None = None
        self.reading = False
        self.first = self.last = 0.0
        self.listener: _Listener | None = None
        self._working_since: float | None = None

    def begin(self, lost: tuple[str, ...]) -> Listener:
        self.listener = _Listener(self, lost)
        return self.listener

    def stop(self) -> None:
        """A solve that is still running on the worker's thread is no longer heard."""
        self.listener = None

    def working(self) -> None:
        self._working_since = time.monotonic()

    def worked(self) -> None:
        self._worked, self._working_since = self._work_so_far(), None

    def _work_so_far(self) -> float:
        return self._worked + (0.0 if self._working_since is None else time.monotonic() - self._working_since)

    def seconds(self) -> Seconds:
        now = time.time()
        return Seconds((self.first or now) - self._started, self.last - self.first, now - self._started)

    def pulse(self, participant: Participant, bytes_sent: int) -> Pulse:
        epoch, computing = participant.epoch, self._work_so_far() + time.thread_time() - self._loop_born
        waiting = max(0.0, time.monotonic() - self._born - computing)
        unmet = [peer for peer, stream in epoch.streams.items() if stream.run is None]
        lacking = unmet or [
            peer for peer, stream in epoch.streams.items() if not (stream.inbox or epoch.busy)
        ]
        phase: Literal["connecting", "setup", "rounds", "done"] = (
            "rounds" if epoch.program.rounds() else "setup"
        )
        if participant.result or unmet:
            phase = "done" if participant.result else "connecting"
        return Pulse(
            phase=phase,
            round=epoch.program.rounds(),
            step=epoch.made,
            waiting_for=()
            if participant.result
            else tuple(participant.neighbours[peer].name for peer in lacking),
            lost=tuple(sorted(epoch.lost)),
            detoured=participant.detoured,
            reading=self.reading and not epoch.made,
            rows=None if self._masked else self.rows,
            computing_seconds=0.0 if self._masked else computing,
            waiting_seconds=0.0 if self._masked else waiting,
            reconnections=sum(max(0, each.connections - 1) for each in participant.neighbours.values()),
            bytes_sent=bytes_sent,
        )


class _Listener(Listener):
    def __init__(self, meter: Meter, lost: tuple[str, ...]) -> None:
        self._meter, self._lost = meter, lost

    def reading(self, rows: int) -> None:
        self._meter.reading, self._meter.rows = True, rows

    def read(self, rows: int) -> None:
        self._meter.rows = rows

    def began(self, names: Sequence[str], penalty: float | None, rate_bound: float | None) -> None:
        meter = self._meter
        if meter.listener is self and meter.reports is not None:
            meter.reports.append(
                Outline(coefficients=tuple(names), lost=self._lost, penalty=penalty, rate_bound=rate_bound)
            )

    def iterated(self, done: int, coefficients: Callable[[], Floats]) -> None:
        meter = self._meter
        if meter.listener is self:
            meter.last = time.time()
            meter.first = meter.first or meter.last
            if meter.reports is not None:
                meter.reports.append(coefficients())
            if meter.on_round:
                meter.on_round(done)
