"""What --curves finds: Kaplan–Meier curves and the log-rank test, their tables, and the figure with numbers at risk."""

import math
from typing import Annotated, Self

from msgspec import Meta, Struct, structs

from p2padmm.results.exhibits import Axis, Column, DataSeries, Figure, Plot, Tabulation, p_in_print
from p2padmm.results.result import Findings, Result

# The figure marks at most so many times, and the terminal lists those.
_MOST_MARKED = 7


class Curve(Struct):
    """Entry k is for the interval that ends at `times[k]`. `at_risk` counts the rows at its start, and `survival` and its
    95% interval hold at its end. `beyond` counts the rows that outlast the grid.

    An interval is None where the survival is 0. The median, or an end of its interval, is None if it is not reached.
    """

    times: list[float]
    at_risk: list[int]
    events: list[int]
    survival: list[float]
    intervals: list[tuple[float, float] | None]
    median: float | None
    median_interval: tuple[float | None, float | None]
    rows: int
    beyond: int


class LogRank(Struct):
    """On the exact times, stratified by site. `observed` and `expected` count each group's events."""

    statistic: Annotated[float, Meta(ge=0)]
    df: Annotated[int, Meta(ge=1)]
    observed: dict[str, int]
    expected: dict[str, float]
    p_value: float | None = None


class Survival(Findings):
    curves: dict[str, Curve] = {}
    log_rank: LogRank | None = None

    def is_sound(self, result: Result) -> bool:
        curves = self.curves.values()
        lists = (each for c in curves for each in (c.times, c.at_risk, c.events, c.survival, c.intervals))
        return len({*map(len, lists)}) <= 1 and all(curve.times for curve in curves)

    def completed(self, result: Result) -> Self:
        if not (test := self.log_rank):
            return self
        from scipy.special import chdtrc

        return structs.replace(
            self, log_rank=structs.replace(test, p_value=float(chdtrc(test.df, test.statistic)))
        )

    def _marked(self) -> list[int]:
        """The entries of the grid at multiples of a round step, or else evenly spaced ones."""
        times = next(iter(self.curves.values())).times
        least = max(times[-1], 1e-300) / _MOST_MARKED
        power = 10.0 ** math.floor(math.log10(least))
        step = next(each * power for each in (1, 2, 5, 10) if each * power >= least)
        multiples = [
            k for k, time in enumerate(times) if time > 0 and abs(math.remainder(time, step)) < 1e-9 * step
        ]
        if len(multiples) >= 3 and len(times) > _MOST_MARKED:
            return multiples
        every = math.ceil(len(times) / _MOST_MARKED)
        return [*range(every - 1, len(times), every)]

    def tables(self, result: Result) -> list[Tabulation]:
        if not self.curves:
            return []
        cells = [(name, curve, k) for name, curve in self.curves.items() for k in range(len(curve.times))]
        ends = [curve.intervals[k] or (None, None) for _, curve, k in cells]
        columns = [
            Column("group", [name for name, _, _ in cells]),
            Column("time", [curve.times[k] for _, curve, k in cells], ".10g"),
            Column(None, [curve.at_risk[k] for _, curve, k in cells], key="at_risk"),
            Column(None, [curve.events[k] for _, curve, k in cells], key="events"),
            Column("still at risk", [_at_risk_after(curve, k) for _, curve, k in cells], key=None),
            Column("events so far", [sum(curve.events[: k + 1]) for _, curve, k in cells], key=None),
            Column("survival", [curve.survival[k] for _, curve, k in cells], ".3f"),
            Column(None, [low for low, _ in ends], key="low"),
            Column(None, [high for _, high in ends], key="high"),
            Column(
                "95% interval",
                [None if low is None else f"{low:.3f} to {high:.3f}" for low, high in ends],
                key=None,
            ),
        ]
        marked = set(self._marked())
        listed = [row for row, (_, _, k) in enumerate(cells) if k in marked]
        curves = self.curves.values()
        medians = [
            Column("group", [*self.curves]),
            Column("rows", [curve.rows for curve in curves]),
            Column("events", [sum(curve.events) for curve in curves]),
            Column("median", [_reached(curve.median) for curve in curves], key=None),
            Column(
                "95% interval",
                [_span(*curve.median_interval) for curve in curves],
                key=None,
            ),
            Column(None, [curve.median for curve in curves], key="median"),
            Column(None, [curve.median_interval[0] for curve in curves], key="low"),
            Column(None, [curve.median_interval[1] for curve in curves], key="high"),
        ]
        end = cells[-1][1].times[-1]
        on_the_grid = f"Medians are rounded up to the grid, and events are counted up to its end, {end:.10g}."
        note = "Kaplan–Meier estimates on a grid of times, with Greenwood's intervals on the log scale."
        return [
            Tabulation("curves", "Survival", columns, note=note, listed=listed),
            Tabulation("medians", "Median survival", medians, note=on_the_grid),
        ]

    def notes(self, result: Result) -> list[str]:
        if not (test := self.log_rank) or test.p_value is None:
            return []
        return [
            f"log-rank χ² {test.statistic:.4g} on {test.df} df, p {test.p_value:.2g}; exact, and stratified by site"
        ]

    def figures(self, result: Result) -> list[Figure]:
        if not self.curves:
            return []
        times, marked, series = next(iter(self.curves.values())).times, self._marked(), []
        start = min(0.0, 2 * times[0])
        for name, curve in self.curves.items():
            # A curve ends where nobody is left.
            shown = range(max((k + 1 for k, count in enumerate(curve.at_risk) if count), default=0))
            ends = [curve.intervals[k] or (None, None) for k in shown]
            series.append(
                DataSeries(
                    [start, *times[: len(shown)]],
                    [1.0, *curve.survival[: len(shown)]],
                    name,
                    "steps",
                    low=[1.0, *(low for low, _ in ends)],
                    high=[1.0, *(high for _, high in ends)],
                    counts=[curve.at_risk[0], *(_at_risk_after(curve, k) for k in marked)],
                )
            )
        x = Axis("Time", limits=(start, times[-1]), ticks=[start, *(times[k] for k in marked)])
        p = p_in_print(self.log_rank.p_value) if self.log_rank else ""
        test = f"log-rank p {p if p.startswith('<') else f'= {p}'}, stratified by site; " if p else ""
        subtitle = f"{test}the bands are 95% intervals"
        return [
            Plot("curves", "Survival", x, Axis("Survival", limits=(0, 1)), series, subtitle, "Number at risk")
        ]


def _at_risk_after(curve: Curve, k: int) -> int:
    return curve.at_risk[k + 1] if k + 1 < len(curve.times) else curve.beyond


def _reached(time: float | None) -> str:
    return "not reached" if time is None else f"{time:.10g}"


def _span(low: float | None, high: float | None) -> str:
    return "" if low is None else f"{_reached(low)} to {_reached(high)}"
