"""The progress and the trace of a fit, from the iterates of the asker's own node. No other site reports to it."""

from collections import deque

import numpy as np
from msgspec import structs

from p2padmm.base.arrays import Floats
from p2padmm.graphs.graph import Graph
from p2padmm.node.messages import Answer, Update
from p2padmm.observer.news import Outline, Pulse
from p2padmm.observer.watch import Watch
from p2padmm.results.result import Result
from p2padmm.session import wire
from p2padmm.settings import Job


class Tracker:
    """The driver appends to `reports`, from any thread."""

    def __init__(self, job: Job, name: str) -> None:
        self._watch = Watch(Graph.from_edges([name], []), job)
        self.reports: deque[Outline | Floats | Result] = deque()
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
