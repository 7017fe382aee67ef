"""What an agent tells the observer, beside its iterates."""

from typing import Literal

from msgspec import Struct


class Pulse(Struct, frozen=True, kw_only=True):
    """An agent's state. It comes a few times a second in a small network, and every 2 s or so in a large one.

    `waiting_for` names the neighbours whose message this agent lacks; it is empty while it computes.
    `lost` names the agents that the run has gone on without, and `detoured` the neighbours that it reaches
    through others. While it is `reading` its data, `rows` are those so far. The counts are this process's own.
    """

    phase: Literal["connecting", "setup", "rounds", "done"]
    round: int = 0
    step: int = 0
    waiting_for: tuple[str, ...] = ()
    lost: tuple[str, ...] = ()
    detoured: tuple[str, ...] = ()
    reading: bool = False
    # Whether its rounds are testing a point by moving off it.
    checking: bool = False
    rows: int | None = None
    computing_seconds: float = 0.0
    waiting_seconds: float = 0.0
    reconnections: int = 0
    bytes_sent: int = 0


class Outline(Struct, frozen=True, kw_only=True):
    """What set-up agreed, sent before an agent's first iterates.

    When survivors go on without the agents in `lost`, they send a new outline and their rounds start
    again from 1. `rate_bound` is the theory's bound on ρ̄, where it applies.
    """

    coefficients: tuple[str, ...]
    lost: tuple[str, ...] = ()
    penalty: float | None = None
    rate_bound: float | None = None
