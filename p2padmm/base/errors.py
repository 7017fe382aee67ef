"""The ways a run can end, and the exceptions that end it early."""

import os
import sys
from typing import Any, Literal, Self, TypeAlias

from msgspec import structs

from p2padmm.base.notices import Advice, Kind, Location, Notice

Status: TypeAlias = Literal[
    "converged",
    "ok",
    "budget",
    "bad_input",
    "round_limit",
    "no_optimum",
    "singular",
    "peer_lost",
    "partial",
    "refused",
    "pending",
    "interrupted",
]

EXIT_CODES: dict[Status, int] = {
    "converged": 0,
    "ok": 0,
    "budget": 0,
    "bad_input": 2,
    "round_limit": 3,
    "no_optimum": 3,
    "singular": 3,
    "peer_lost": 4,
    "partial": 5,
    "refused": 6,
    "pending": 7,
    "interrupted": 130,
}


class Stop(Exception):
    """Ends a run with a status, and a notice that names the cause and the remedy.

    `message` is for the person at this site. `public` is what other sites are told: pass it whenever the message
    quotes a cell's value. Give a row as `at`, and a remedy that depends on how the agents were started as `advice`.
    """

    def __init__(
        self,
        status: Status,
        message: str,
        public: str | None = None,
        *,
        kind: Kind = "fault",
        at: Location | None = None,
        advice: Advice | None = None,
    ) -> None:
        self.status: Status = status
        self.notice = Notice(message if public is None else public, message, kind, at, advice)
        super().__init__(self.message)

    @property
    def message(self) -> str:
        return self.notice.own_words()

    @property
    def public(self) -> str:
        return self.notice.public_words()

    def __str__(self) -> str:
        return self.message

    def amend(self, **known: Any) -> Self:
        """Fill in fields of its notice, such as the `site`."""
        self.notice = structs.replace(self.notice, **known)
        return self


class BadInput(Stop):
    """A file, an option or a job that cannot be used."""

    def __init__(
        self,
        message: str,
        public: str | None = None,
        *,
        at: Location | None = None,
        advice: Advice | None = None,
    ) -> None:
        super().__init__("bad_input", message, public, at=at, advice=advice)


def refusal(site: str, reason: str) -> Stop:
    """For a rule that reads no row, so that every site may hear the reason."""
    return Stop("refused", f"refuses: {reason}", kind="refusal").amend(site=site)


class JointStop(Stop):
    """Every agent raises it in the same step, so the fit ends at all of them and the session can go on."""


class InternalError(Stop):
    """A bug in p2padmm, which `who` met. It shares its status and exit code with bad input."""

    def __init__(self, who: str, error: BaseException) -> None:
        failure = f"{who} met an internal error, {type(error).__name__}"
        advice = (
            "This is a bug in p2padmm, not a fault of your input. "
            "Set P2PADMM_DEBUG=1 there to see where, and please report it."
        )
        super().__init__("bad_input", f"{failure}: {error}. {advice}", f"{failure}. {advice}")
        if os.environ.get("P2PADMM_DEBUG"):
            sys.excepthook(type(error), error, error.__traceback__)


class PeerFault(Exception):
    """A neighbour sent something that the protocol does not allow."""

    def __init__(self, reason: str, peer: int | None = None) -> None:
        super().__init__(reason)
        self.reason = reason
        self.peer = peer
