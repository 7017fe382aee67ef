"""A program as its driver sees it: a generator that hands out one step's messages, and is given its neighbours'."""

from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

from msgspec import Struct, structs

from p2padmm.base.arrays import Floats
from p2padmm.base.errors import Stop
from p2padmm.base.notices import Notice
from p2padmm.results.result import Result

T = TypeVar("T")

Steps: TypeAlias = Generator[Any, Any, T]


class Exchange(Struct):
    """One step's messages: `special[j]` for neighbour j, and `body` for all the others.

    `slow` warns the driver that the work after this exchange may take a while.
    """

    body: bytes
    slow: bool
    special: dict[int, bytes] | None = None


class Program(NamedTuple):
    """`steps` yields each `Exchange`, and is sent a frame from each neighbour, in ascending order.

    It may raise `Stop` or `PeerFault`, and nothing else. Drivers resume it with floating-point warnings off,
    since it tests for overflow itself. `rounds()` counts the solver's rounds so far.

    `public(result)` is what other sites and the observer may see of the result. `notices()` are this site's warnings
    and fault that the result lacks, which `with_notices` adds for this site's own output. With `write_ahead`,
    a digest of each step is on the disk before the step leaves, so that a restarted agent stops rather than
    send anything else under its nonce in that epoch. Masks need that, and it costs a write for each step.

    `revealing()` says that the step just made, or a later one, may depend on this site's rows. `fault()` is
    why this site aborted a masked fit, if it did.
    """

    steps: Steps[Result]
    rounds: Callable[[], int]
    public: Callable[[Result], Result] = lambda result: result
    write_ahead: bool = False
    revealing: Callable[[], bool] = lambda: True
    fault: Callable[[], Stop | None] = lambda: None
    notices: Callable[[], Sequence[Notice]] = tuple


def with_notices(result: Result, notices: Sequence[Notice]) -> Result:
    """The result as it is shown to someone who may read these notices. The first fault gives its message.

    A result may be handed on, so its warnings quote no cell's value. `p2padmm check` shows those.
    """
    warnings = [notice.public_words() for notice in notices if notice.kind == "warning"]
    faults = [notice.own_words() for notice in notices if notice.kind != "warning"]
    return structs.replace(
        result,
        message=faults[0] if faults else result.message,
        warnings=[
            *result.warnings,
            *(line for line in dict.fromkeys(warnings) if line not in result.warnings),
        ],
    )


class Listener:
    """Hears of an agent's progress. The run does not depend on it."""

    def reading(self, rows: int) -> None:
        """This site is reading its data, and has this many rows so far. Under masks they are for its own eyes."""

    def read(self, rows: int) -> None:
        """This site has read its data, and has this many complete rows."""

    def began(self, names: Sequence[str], penalty: float | None, rate_bound: float | None) -> None:
        """The rounds on these coefficients are about to start."""

    def checking(self, begun: bool) -> None:
        """The rounds begin, or cease, to test a point by moving off it."""

    def iterated(self, done: int, coefficients: Callable[[], Floats]) -> None:
        """`coefficients()` is x_i of round `done`, in the user's units."""
