"""The simulator's trace, kept in a few numbers a round.

Σ_i ‖x_i − x*‖² is the agents' scatter about their mean plus L·‖mean − x*‖², so x* can wait for the end.
"""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from p2padmm.base.arrays import Floats
from p2padmm.observer import rates
from p2padmm.observer.reference import Reference, best_optimum, in_order, mismatch
from p2padmm.results.result import Result, Trace
from p2padmm.session.steps import Listener

# Rounds are summed up in batches of about this many numbers, since numpy's calls cost more than small rounds do.
_BATCH = 2**14


class Record:
    def __init__(
        self,
        on_round: Callable[[int, Floats], None] | None = None,
        on_rows: Callable[[int], None] | None = None,
    ) -> None:
        self.on_rows = on_rows
        self.names: tuple[str, ...] = ()
        self._on_round = on_round
        self._means: list[Floats] = []
        self._scatters: list[float] = []
        # The bytes over all links, where they are counted: so far, and by the end of each round.
        self.sent = 0
        self._sent: list[int] = []
        self._steps: list[float] = []
        self._last: Floats | None = None
        self._batch: list[Floats] = []

    def add(self, iterates: Floats) -> None:
        """The next round's x_i, a row for each agent. The array must not change afterwards."""
        self._batch.append(iterates)
        self._sent.append(self.sent)
        if len(self._batch) * iterates.size >= _BATCH:
            self._sum_up()
        if self._on_round:
            self._on_round(len(self._sent), iterates)

    def _sum_up(self) -> None:
        rounds, self._batch = np.array(self._batch), []
        agents = rounds.shape[1]
        # Measured from one agent's, the scatter keeps its digits as the agents come to agree.
        gaps = rounds - rounds[:, :1]
        means = gaps.mean(axis=1)
        gaps -= means[:, None]
        steps = np.diff(rounds, axis=0, prepend=0.0 if self._last is None else self._last)
        self._means.extend(rounds[:, 0] + means)
        self._scatters.extend(np.einsum("kij,kij->k", gaps, gaps) / agents)
        self._steps.extend(np.einsum("kij,kij->k", steps, steps) / agents)
        self._last = rounds[-1:]

    def trace(self, result: Result, reference: Reference | None) -> Trace | None:
        """Against the reference if it fits, else against the best x* that the result knows.

        A misfit joins the result's warnings.
        """
        if self._batch:
            self._sum_up()
        if not self._means:
            return None
        if reference is not None and (objection := mismatch(reference, self.names)):
            result.warnings.append(f"The reference is ignored: {objection}")
            reference = None
        if reference is None:
            optimum, estimated = best_optimum(result, self.names)
        else:
            optimum, estimated = in_order(reference, self.names), False
        # These are means over the agents, so they count as one agent's.
        lengths = rates.distances(np.array(self._means), 0.0 if optimum is None else optimum)
        rates.stack(lengths, np.sqrt(self._scatters))
        trace = rates.trace_of(lengths, np.sqrt(self._steps), optimum, 1, estimated=estimated)
        return dataclasses.replace(trace, bytes_sent=np.array(self._sent)) if self.sent else trace


class Collector(Listener):
    """Hears from the agents in turn, and records a round once all have made it."""

    def __init__(self, record: Record, agents: int) -> None:
        self._record, self._agents = record, agents
        self._rows: list[Floats] = []
        self._rows_read = 0

    def reading(self, rows: int) -> None:
        if self._record.on_rows:
            self._record.on_rows(self._rows_read + rows)

    def read(self, rows: int) -> None:
        self._rows_read += rows

    def began(self, names: Sequence[str], penalty: float | None, rate_bound: float | None) -> None:
        self._record.names = tuple(names)

    def iterated(self, done: int, coefficients: Callable[[], Floats]) -> None:
        self._rows.append(coefficients())
        if len(self._rows) == self._agents:
            self._record.add(np.array(self._rows))
            self._rows.clear()
