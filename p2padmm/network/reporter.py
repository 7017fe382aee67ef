"""An agent's own figures, and its reports of them to the observer. Nothing here ever waits for the observer.

Outlines, iterates and the result are numbered records in a journal. The observer says which it wants
next, so one that comes late or restarts still gets every round.
"""

import contextlib
import os
import time
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np
from msgspec import Struct

from p2padmm.base.arrays import Count, Floats
from p2padmm.base.errors import PeerFault
from p2padmm.links.participant import Participant
from p2padmm.network.config import OBSERVER, Peer
from p2padmm.network.state import FileJournal
from p2padmm.network.switchboard import Switchboard
from p2padmm.observer.news import Outline, Pulse
from p2padmm.results.result import Result, Seconds
from p2padmm.routing.packets import split
from p2padmm.session import wire
from p2padmm.session.steps import Listener

# The program appends to these from its own thread.
Reports: TypeAlias = deque[Outline | Floats | Result]

# So many records, of about this size, may be on their way: 2 MiB in all.
_WINDOW, _RECORD_BYTES = 8, 2**18
# After the result is out, an observer gets this long to take the next record, or to answer at all.
_PATIENCE, _GRACE = 2.0, 0.3


class Meter:
    """Where an agent is, and where its time goes.

    `reports` gets the outline and the iterates. `on_round` is called with each round's number.

    Under masks a pulse gives no rows and no time, since the time spent computing goes by the site's rows.
    """

    def __init__(
        self, started: float, masked: bool, reports: Reports | None, on_round: Callable[[int], None] | None
    ) -> None:
        self._started, self._born, self._masked = started, time.monotonic(), masked
        self.reports, self.on_round = reports, on_round
        # The worker's part goes by the clock, since a user's code may sleep. The loop's is its processor time.
        self._worked, self._loop_born = 0.0, time.thread_time()
        self.rows: int | None = None
        self.reading = self.checking = False
        self.first = self.last = 0.0
        self.listener: _Listener | None = None
        self._working_since: float | None = None

    def begin(self, lost: tuple[str, ...]) -> Listener:
        self.listener, self.checking = _Listener(self, lost), False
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
        rows = self.rows
        if self._masked:
            rows, computing, waiting = None, 0.0, 0.0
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
            checking=self.checking,
            rows=rows,
            computing_seconds=computing,
            waiting_seconds=waiting,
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

    def checking(self, begun: bool) -> None:
        self._meter.checking = begun

    def iterated(self, done: int, coefficients: Callable[[], Floats]) -> None:
        meter = self._meter
        if meter.listener is self:
            meter.last = time.time()
            meter.first = meter.first or meter.last
            if meter.reports is not None:
                meter.reports.append(coefficients())
            if meter.on_round:
                meter.on_round(done)


class Beacon(Struct):
    """A pulse, with the digest of the agent's job and the count of records that it has sent."""

    job: str
    sent: Count
    pulse: Pulse


class Iterates(Struct):
    """x_i at round `first` and those after it, `width` numbers to a round."""

    first: Count
    width: Count
    values: Floats


class Want(Struct):
    """The next record that the observer needs. `again` says that later ones were sent in vain."""

    record: Count
    again: bool


class Reporter:
    """One fit's connection to the observer. `news()` is called when that is newly made, or has carried all."""

    def __init__(
        self, board: Switchboard, observer: Peer, job: str, folder: Path | None, news: Callable[[], None]
    ) -> None:
        self._board, self._send, self._job, self._news = board, partial(board.send, OBSERVER), job, news
        # Each process is a stream of its own, so that the observer can tell a restart.
        self._stream = os.urandom(wire.RUN_BYTES)
        self._head = wire.head(self._stream)
        self._journal = FileJournal(folder)
        self.fresh: Reports = deque()
        self._round = 1
        self._sent = self._wanted = 0
        self._answered_at = self._advanced_at = -1.0
        self._dialled_at = time.monotonic()
        board.add(OBSERVER, observer, self, admit=False)
        board.dial(OBSERVER)

    @property
    def delivered(self) -> bool:
        return not self.fresh and self._wanted >= len(self._journal)

    def _record(self, kind: str, payload: object) -> None:
        body = wire.body(len(self._journal), kind, wire.plain(payload))
        self._journal.append(body, len(body))

    def _record_iterates(self, rows: list[Floats]) -> None:
        if rows:
            self._record("iterates", Iterates(self._round, len(rows[0]), np.concatenate(rows)))
            self._round += len(rows)
            rows.clear()

    def pulse(self, pulse: Pulse) -> None:
        rows: list[Floats] = []
        for _ in range(len(self.fresh)):
            item = self.fresh.popleft()
            if isinstance(item, np.ndarray):
                rows.append(item)
                if len(rows) * item.nbytes >= _RECORD_BYTES:
                    self._record_iterates(rows)
            else:
                self._record_iterates(rows)
                self._record("outline" if isinstance(item, Outline) else "result", item)
                self._round = 1
        self._record_iterates(rows)
        self._send(wire.pack(self._stream, "pulse", Beacon(self._job, self._sent, pulse)))
        self._pump()

    def connected(self, peer: int, now: float) -> None:
        self._news()

    def receive(self, peer: int, frame: bytes, now: float) -> None:
        self._answered_at = now
        with contextlib.suppress(PeerFault):
            if (answer := wire.parse(frame)).run == self._stream:
                self._take(wire.typed(answer.payload, Want), now)

    def _take(self, want: Want, now: float) -> None:
        further, self._wanted = want.record > self._wanted, want.record
        if want.again:
            self._sent = want.record
        self._pump()
        if further:
            self._advanced_at = now
            if self.delivered:
                self._news()

    def redial_after(self, silence: float, now: float) -> None:
        if now > max(self._answered_at, self._dialled_at) + silence:
            self._dialled_at = now
            self._board.dial(OBSERVER)

    def worth_waiting(self, since: float, patience: float | None) -> bool:
        patience = patience or (_PATIENCE if self._answered_at > 0 else _GRACE)
        return not self.delivered and time.monotonic() < max(since, self._advanced_at) + patience

    def _pump(self) -> None:
        while self._sent < min(len(self._journal), self._wanted + _WINDOW):
            for piece in split(self._head + self._journal[self._sent], os.urandom):
                self._send(piece)
            self._sent += 1

    def close(self) -> None:
        self._journal.close()
