"""What the observer knows at one moment, as plain values that can be pickled or sent as JSON."""

from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np
from msgspec import Struct

from p2padmm.base.arrays import Floats, Integers
from p2padmm.observer import rates
from p2padmm.results.result import Result, Trace

# `slow` holds the others up. `silent` has missed a few pulses, and is `lost` once the time-out has passed.
State: TypeAlias = Literal["unseen", "running", "slow", "silent", "lost", "done"]
Phase: TypeAlias = Literal["connecting", "setup", "rounds", "done"]
# `too_slow` is an error that falls, but would not reach the tolerance within the round limit.
# While the agents are `checking` a point by moving off it, the error says nothing of their progress.
Outlook: TypeAlias = Literal["converging", "too_slow", "not_falling", "checking"]


class Progress(Struct, frozen=True, kw_only=True):
    """How far a run has come.

    `error` is relative, `rate` is ρ̄_k, and both are `estimated` while x* is unknown. `fraction` goes from 0
    to 1, toward the tolerance or the round limit. `seen` counts the agents heard from, and `waiting_for`
    names those who hold the others up. `rows_read` is None unless some are reading their data.
    """

    round: int = 0
    error: float | None = None
    rate: float | None = None
    estimated: bool = True
    rate_bound: float | None = None
    fraction: float = 0.0
    seconds_left: float | None = None
    rounds_per_second: float | None = None
    outlook: Outlook | None = None
    seen: int = 0
    rows_read: int | None = None
    waiting_for: tuple[str, ...] = ()
    # Those that carry nothing between two running agents. `waiting_for` has their ends.
    blocked_links: tuple[tuple[str, str], ...] = ()


class AgentView(Struct, frozen=True, kw_only=True):
    """One agent's state, and its figures where it has reported them. The counts span its restarts."""

    name: str
    state: State
    round: int | None = None
    rows: int | None = None
    computing_seconds: float | None = None
    waiting_seconds: float | None = None
    reconnections: int | None = None
    bytes_sent: int | None = None
    silent_seconds: float | None = None
    waiting_for: tuple[str, ...] = ()
    detoured: tuple[str, ...] = ()


class History(Struct, frozen=True):
    """The relative error and ρ̄_k at a few thousand rounds at most."""

    rounds: tuple[int, ...] = ()
    errors: tuple[float, ...] = ()
    rates: tuple[float, ...] = ()

    @classmethod
    def from_errors(cls, rounds: Integers, errors: Floats) -> "History":
        columns = (rounds, errors, rates.average_rates(rounds, errors))
        return cls(*(tuple(column.tolist()) for column in columns))

    @classmethod
    def from_trace(cls, trace: Trace) -> "History":
        last = len(trace.relative_error)
        if not last:
            return cls()
        rounds = np.append(rates.SAMPLED_ROUNDS[: rates.samples_until(last - 1)], last)
        return cls.from_errors(rounds, trace.relative_error[rounds - 1])


class Snapshot(Struct, frozen=True, kw_only=True):
    """Everything that the page shows of a run, beside its job and its graph. `result` comes at the end."""

    phase: Phase
    progress: Progress
    agents: tuple[AgentView, ...] = ()
    history: History = History()
    penalty: float | None = None
    bytes_sent: int = 0
    seconds: float = 0.0
    warnings: tuple[str, ...] = ()
    result: Result | None = None


def finished(
    result: Result,
    trace: Trace | None,
    agents: Sequence[AgentView],
    *,
    warnings: Sequence[str] = (),
    rate_bound: float | None = None,
    penalty: float | None = None,
) -> Snapshot:
    """The snapshot of a run that has ended. What a failed run's result lacks is taken from the rest."""
    history = History.from_trace(trace) if trace else History()
    return Snapshot(
        phase="done",
        progress=Progress(
            round=result.rounds or max((agent.round or 0 for agent in agents), default=0),
            error=history.errors[-1] if history.rounds else None,
            rate=history.rates[-1] if history.rounds and result.rate is None else result.rate,
            estimated=trace is None or trace.estimated,
            rate_bound=result.rate_bound or rate_bound,
            fraction=1.0,
            rounds_per_second=result.rounds / result.seconds.rounds if result.seconds.rounds else None,
            seen=sum(agent.round is not None for agent in agents),
        ),
        agents=tuple(agents),
        history=history,
        penalty=result.penalty or penalty,
        # Agents report all that they send, and the result counts the exchanges alone.
        bytes_sent=max(result.bytes_sent, sum(agent.bytes_sent or 0 for agent in agents)),
        seconds=result.seconds.total,
        warnings=tuple(warnings),
        result=result,
    )
