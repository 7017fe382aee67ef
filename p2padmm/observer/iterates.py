"""The agents' iterates: the live errors, and the trace at the end, for which they are kept on disk until x* is known."""

import struct
import tempfile
from collections.abc import Callable, Iterator, Sequence
from io import FileIO

import numpy as np

from p2padmm.base.arrays import Floats, Integers
from p2padmm.observer import rates
from p2padmm.observer.news import Outline
from p2padmm.results.result import Trace

# A batch starts with the offset of the same agent's batch before it, its first round and its count of rows.
_HEADER = struct.Struct("<qqq")
_NONE = -1


class IterateFile:
    """One nameless temporary file. Each agent's batches form a chain in it, so memory holds no index."""

    def __init__(self, width: int) -> None:
        self._width = width
        self._file: FileIO | None = None
        self._end = 0
        self._latest: dict[int, int] = {}
        self._rounds: dict[int, int] = {}

    def rounds(self, agent: int) -> int:
        return self._rounds.get(agent, 0)

    def append(self, agent: int, rows: Floats) -> None:
        """Add the agent's next rounds. After an OSError, what was added before can still be read."""
        if self._file is None:
            self._file = tempfile.TemporaryFile(prefix="p2padmm-", buffering=0)  # noqa: SIM115
        header = _HEADER.pack(self._latest.get(agent, _NONE), self.rounds(agent) + 1, len(rows))
        unwritten = memoryview(header + rows.tobytes())
        self._file.seek(self._end)
        while unwritten:
            unwritten = unwritten[self._file.write(unwritten) :]
        self._latest[agent], self._end = self._end, self._file.tell()
        self._rounds[agent] = self.rounds(agent) + len(rows)

    def batches(self, agent: int) -> Iterator[tuple[int, Floats]]:
        """The first round and the rows of each of the agent's batches, the latest first."""
        offset = self._latest.get(agent, _NONE)
        while self._file and offset != _NONE:
            self._file.seek(offset)
            offset, first_round, count = _HEADER.unpack(self._file.read(_HEADER.size))
            yield first_round, np.frombuffer(self._file.read(8 * count * self._width)).reshape(count, -1)

    def close(self) -> None:
        if self._file:
            self._file.close()
        self._file = None
        self._latest.clear()
        self._rounds.clear()


class EpochTrace:
    """One set of agents, from their round 1. A run has one more each time that survivors go on without someone.

    `optimum` is x* if it is known in advance. `warn` is told when the disk cannot hold the iterates.
    """

    def __init__(
        self, outline: Outline, members: Sequence[int], optimum: Floats | None, warn: Callable[[str], None]
    ) -> None:
        self.outline = outline
        self.optimum = optimum
        self.held = dict.fromkeys(members, 0)
        self._warn = warn
        self._latest = {agent: np.zeros(len(outline.coefficients)) for agent in members}
        self._spool = IterateFile(len(outline.coefficients))
        self._spooling = True
        # At the sampled rounds, over the agents heard so far: ‖x^k − x*‖, or ‖x^k‖ and ‖x^k − x^(k−1)‖.
        self._distances = np.zeros(len(rates.SAMPLED_ROUNDS))
        self._steps = np.zeros(len(rates.SAMPLED_ROUNDS))
        self._errors = np.zeros(0)
        self._shrink = 1.0

    @property
    def rounds(self) -> int:
        """The last round that every member has delivered."""
        return min(self.held.values(), default=0)

    def add(self, agent: int, rows: Floats) -> None:
        """Take the rounds that follow those held from this agent."""
        held = self.held[agent]
        sampled = slice(rates.samples_until(held), rates.samples_until(held + len(rows)))
        at = rates.SAMPLED_ROUNDS[sampled] - held - 1
        if len(at) and self.optimum is not None:
            rates.stack(self._distances[sampled], rates.distances(rows[at], self.optimum))
        elif len(at):
            before = rows[at - 1]
            before[at == 0] = self._latest[agent]
            rates.stack(self._distances[sampled], rates.distances(rows[at], 0.0))
            rates.stack(self._steps[sampled], rates.distances(rows[at], before))
        self._latest[agent] = rows[-1].copy()
        self.held[agent] += len(rows)
        if self._spooling:
            try:
                self._spool.append(agent, rows)
            except OSError as error:
                self._spooling = False
                self._warn(
                    f"The trace is cut short, because the observer could not store the iterates: "
                    f"{error.strerror}. Set TMPDIR to a folder with more room."
                )

    def errors(self) -> tuple[Integers, Floats]:
        """The sampled rounds so far and their relative errors, which are estimates if x* is unknown."""
        count = rates.samples_until(self.rounds)
        rounds = rates.SAMPLED_ROUNDS[:count]
        if count != len(self._errors):
            distances, steps = self._distances[:count], self._steps[:count]
            if self.optimum is None:
                self._errors = rates.estimated_errors(rounds, steps, distances)
            else:
                self._errors = rates.relative_errors(distances, self.optimum, len(self.held))
            # An estimate rises whenever a slower mode comes to light, so the steps are the steadier guide.
            self._shrink = rates.lasting_shrink(rounds, steps if self.optimum is None else distances)
        return rounds, self._errors

    def round_reaching(self, tolerance: float) -> float:
        """The round in which the error would meet the tolerance at its recent pace, or `inf`."""
        rounds, errors = self.errors()
        return int(rounds[-1]) + rates.rounds_to_reach(tolerance, float(errors[-1]), self._shrink)

    def trace(self, point: Floats | None, *, estimated: bool) -> Trace | None:
        """Every round's error against `point`, or from successive differences if there is none.

        Agents are summed in order, so the bits do not depend on how their batches were cut or interleaved.
        """
        count = min(map(self._spool.rounds, self.held), default=0)
        if not count:
            return None
        distances, steps = np.zeros(count), np.zeros(count)
        for agent in self.held:
            following: Floats | None = None
            for first_round, batch in self._spool.batches(agent):
                if first_round > count:
                    continue
                start, rows = first_round - 1, batch[: count - first_round + 1]
                lengths = rates.distances(rows, 0.0 if point is None else point)
                rates.stack(distances[start : start + len(rows)], lengths)
                if point is None:
                    path = rows if following is None else np.vstack([rows, following])
                    rates.stack(steps[start + 1 : start + len(path)], rates.distances(path[1:], path[:-1]))
                    following = rows[0]
        return rates.trace_of(distances, steps, point, len(self.held), estimated=estimated)

    def close(self) -> None:
        self._spool.close()
