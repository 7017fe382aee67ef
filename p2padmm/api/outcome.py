"""How a fit ended, keeping that in the folder that `out` names, and what a Python call says on the way."""

import logging
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from p2padmm.base.errors import BadInput, Stop
from p2padmm.results.result import Result
from p2padmm.settings import Job, Output

if TYPE_CHECKING:
    from p2padmm.graphs.graph import Graph
    from p2padmm.observer.snapshot import Snapshot


_log = logging.getLogger("p2padmm")


def log_warning(line: str) -> None:
    _log.warning("%s", line)


def log_note(line: str) -> None:
    """A line that the command would print."""
    if line.startswith("warning: "):
        log_warning(line.removeprefix("warning: "))
    elif line.startswith("dashboard: "):  # Whoever asked for the page needs its address.
        print(line, file=sys.stderr, flush=True)
    else:
        _log.info("%s", line)


def prepare(options: Mapping[str, Any]) -> Path | None:
    """The folder for the result, if one is asked for. An unusable one is refused before any work."""
    if out := Output.among(options).out:
        from p2padmm.report import save

        save.prepare(out)
    return out


@dataclass(frozen=True)
class Outcome:
    """A result, with the folder to keep it in and what its report draws on."""

    result: Result
    out: Path | None = None
    job: Job | None = None
    graph: "Graph | None" = None
    snapshot: "Snapshot | None" = None

    def __post_init__(self) -> None:
        if self.graph is not None:
            self.result._warn(*self.graph.warnings)

    @classmethod
    def of(cls, stop: Stop, out: Path | None = None) -> Self:
        return cls(Result.of(stop), out)

    def keep(self) -> list[str]:
        """Save the files, and say which. A failure goes into the result's warnings and its exit code."""
        if self.out is None:
            return []
        from p2padmm.report.save import save

        try:
            return save(self.out, self.result, job=self.job, graph=self.graph, snapshot=self.snapshot)
        except BadInput as error:
            self.result._mark_unsaved(f"The result was NOT saved. {error.message}")
            return []

    def kept(self) -> Result:
        """`keep`, for a caller that is given the result alone."""
        self.keep()
        return self.result
