"""What `p2padmm compare` finds: each method's cost and rate on one problem, and its error against rounds and bytes."""

from collections.abc import Sequence
from typing import ClassVar

from msgspec import Struct

from p2padmm.base.errors import Status
from p2padmm.results.exhibits import Axis, Column, DataSeries, Figure, Plot, Tabulation
from p2padmm.results.result import Findings, Result

# A plot shows these errors. An exact 0 is drawn at the first, and a curve that passes the second ends there.
_LEAST_ERROR, _MOST_ERROR = 1e-17, 1e3
# Where one method takes this many times another's rounds or bytes, a linear axis would hide the quicker.
_LOG_RATIO = 30
# A curve has every round up to this, and then one in every 1/this of the rounds so far.
_DENSE = 200


class MethodRun(Struct, frozen=True):
    """How one method's run ended. `error` and `rate` are its last round's.

    From the round `within_from` on, the error stayed within the tolerance. Later rounds went to showing that.
    """

    status: Status
    message: str
    rounds: int
    exchanges: int
    bytes_sent: int
    error: float | None
    rate: float | None
    within_from: int | None


class MethodTrace(Struct, frozen=True):
    """For each round: all bytes sent so far, with set-up and the checks, and the relative error and ρ̄_k."""

    bytes_sent: list[int]
    errors: list[float]
    rates: list[float]


class Comparison(Findings):
    comparison: dict[str, MethodRun] = {}
    method_traces: dict[str, MethodTrace] = {}

    unlisted: ClassVar = ("method_traces",)

    def tables(self, result: Result) -> list[Tabulation]:
        runs, traces = self.comparison.values(), self.method_traces.values()
        summary = [
            Column("method", [*self.comparison]),
            Column("status", [run.status for run in runs]),
            Column("rounds", [run.rounds for run in runs]),
            Column("within tolerance from", [run.within_from for run in runs], key="within_from"),
            Column("exchanges", [run.exchanges or None for run in runs]),
            Column("bytes", [run.bytes_sent for run in runs], key="bytes_sent"),
            Column("error", [run.error for run in runs], ".1e", "relative_error"),
            Column("ρ̄_k", [run.rate for run in runs], ".4g", "rate"),
        ]
        by_round = [
            Column("method", [name for name, trace in self.method_traces.items() for _ in trace.errors]),
            Column("round", [k + 1 for trace in traces for k in range(len(trace.errors))]),
            Column("bytes_sent", [sent for trace in traces for sent in trace.bytes_sent]),
            Column("relative_error", [error for trace in traces for error in trace.errors]),
            Column("rate", [rate for trace in traces for rate in trace.rates]),
        ]
        return [Tabulation("comparison", "Methods", summary), Tabulation("errors", "", by_round, listed=())]

    def notes(self, result: Result) -> list[str]:
        return [
            f"{name}: {run.message}" for name, run in self.comparison.items() if run.status != "converged"
        ]

    def figures(self, result: Result) -> list[Figure]:
        traces = self.method_traces
        rounds = {name: range(1, len(trace.errors) + 1) for name, trace in traces.items()}
        kilobytes = {name: [sent / 1e3 for sent in trace.bytes_sent] for name, trace in traces.items()}
        return [
            self._plot("rounds", "round", {**rounds}),
            self._plot("bytes", "kB sent over all links", {**kilobytes}),
        ]

    def _plot(self, against: str, label: str, costs: dict[str, Sequence[float]]) -> Plot:
        series, functions = [], [name.rpartition(":")[2] for name in self.method_traces]
        for (name, trace), function in zip(self.method_traces.items(), functions, strict=True):
            kept = _plotted(trace.errors)
            errors = [min(max(trace.errors[k], _LEAST_ERROR), _MOST_ERROR) for k in kept]
            series.append(
                DataSeries(
                    [costs[name][k] for k in kept],
                    errors,
                    function if functions.count(function) == 1 else name,
                )
            )
        ends = [each.x[-1] for each in series if each.x and each.y[-1] != _MOST_ERROR]
        x = Axis(label, log=max(ends, default=0) > _LOG_RATIO * min(ends, default=0) > 0)
        return Plot(
            f"error_by_{against}", f"Error against {against}", x, Axis("relative error", log=True), series
        )


def _plotted(errors: Sequence[float]) -> list[int]:
    """The places of the rounds to draw, up to the first whose error is off the plot."""
    last = next((k for k, error in enumerate(errors) if not error < _MOST_ERROR), len(errors) - 1)
    kept, k = [], 0
    while k < last:
        kept.append(k)
        k += 1 + k // _DENSE
    return [*kept, last] if errors else []
