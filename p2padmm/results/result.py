"""What a run gives back: its findings, with a trace, an exit code and ways to show them."""

import json
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import msgspec

from p2padmm.base.errors import EXIT_CODES, InternalError, Stop
from p2padmm.results.model import RESULT_FORMAT, Findings, Fit, Seconds, SiteReport, Term

if TYPE_CHECKING:
    from p2padmm.base.arrays import Floats

__all__ = ["RESULT_FORMAT", "Fit", "Result", "Seconds", "SiteReport", "Term", "Trace"]


@dataclass(frozen=True)
class Trace:
    """Rounds 1, 2, ...: ‖x^k − x*‖ / ‖x⁰ − x*‖ and ρ̄_k. `estimated` when x* never became known."""

    relative_error: "Floats"
    rate: "Floats"
    estimated: bool


class Result(Findings, kw_only=True, dict=True):
    """How a run ended, and what it found. Each key of `--json` is an attribute: see docs/results.md."""

    @classmethod
    def of(cls, stop: Stop, **figures: Any) -> "Result":
        """The result of a run that this ended."""
        bug = isinstance(stop, InternalError)
        return cls(status=stop.status, message=stop.message, internal_error=bug, **figures)

    @property
    def exit_code(self) -> int:
        """The status's, but never 0 for a result that should have been saved and was not."""
        return EXIT_CODES[self.status] or (EXIT_CODES["bad_input"] if "_unsaved" in self.__dict__ else 0)

    def _mark_unsaved(self, warning: str) -> None:
        self.__dict__["_unsaved"] = True
        self._warn(warning)

    def _warn(self, *lines: str) -> None:
        """Add warnings of this site's own, in a new list: the result that it passes on shares the old one."""
        self.warnings = [*self.warnings, *(line for line in lines if line not in self.warnings)]

    @property
    def trace(self) -> Trace | None:
        """The error and the rate in each round, if an observer or the simulator saw the run."""
        trace: Trace | None = self.__dict__.get("_trace")
        return trace

    def _attach(self, trace: Trace | None) -> None:
        self.__dict__["_trace"] = trace

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        plain: dict[str, Any] = msgspec.json.decode(msgspec.json.encode(self))
        del plain["packed_covariance"]
        return plain

    def _as_json(self) -> str:
        # json's own indenting is in Python, which takes a second for 200,000 coefficients.
        return msgspec.json.format(json.dumps(self.to_dict()), indent=2)

    def to_frame(self) -> Any:
        """The coefficient table as a pandas data frame, with a row for each term."""
        from p2padmm.results.frame import as_frame

        return as_frame(self)

    def __str__(self) -> str:
        from p2padmm.results.display import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from p2padmm.results.display import as_html

        return as_html(self)
