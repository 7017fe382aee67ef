"""The coefficients of any fit: their tests, 95% intervals and ratios, their tables, and the forest plot."""

import heapq
import math
import struct
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import ClassVar, Self

from msgspec import Struct, structs

from p2padmm.base.limits import MAX_COLUMNS
from p2padmm.base.text import counted, listing
from p2padmm.results.exhibits import (
    Column,
    Figure,
    Forest,
    ForestRow,
    Sketch,
    Tabulation,
    p_in_print,
    with_interval,
)
from p2padmm.results.model import Fit, events_counted, name_in_class
from p2padmm.results.result import Findings, Result

NORMAL_975 = 1.959963984540054
_LARGEST_EXPONENT = math.log(sys.float_info.max)
# Of more coefficients than the first, people are shown no more than the second.
_MANY, _MOST_LISTED = 500, 200
_MOST_FOREST_ROWS = 100
_WHAT_THEY_ARE = {
    "converged": "the pooled optimum, identical at every agent",
    "partial": "the optimum of the agents that were left",
}


class Ratio(Struct, frozen=True):
    """e to a coefficient, and its 95% interval. None stands for what does not exist or is too large to hold."""

    ratio: float | None
    interval: tuple[float, float] | None

    @classmethod
    def of(cls, value: float, interval: tuple[float, float] | None) -> Self:
        if value > _LARGEST_EXPONENT:
            return cls(None, None)
        if interval is None or interval[1] > _LARGEST_EXPONENT:
            return cls(math.exp(value), None)
        return cls(math.exp(value), (math.exp(interval[0]), math.exp(interval[1])))


class Estimates(Findings):
    """A fit gives the coefficients, the objective, the errors, the packed covariance and the model. The rest follows."""

    coefficients: dict[str, float] = {}
    standard_errors: dict[str, float] = {}
    statistics: dict[str, float] = {}
    p_values: dict[str, float] = {}
    intervals: dict[str, tuple[float, float]] = {}
    ratios: dict[str, Ratio] = {}
    covariance: dict[str, dict[str, float]] = {}
    # How agents hold and pass on the covariance: its triangle, as float64.
    packed_covariance: bytes = b""
    # A point nearer the optimum than the coefficients, if the solver knows one. The trace is measured against it.
    best_point: list[float] = []
    objective: float | None = None
    model: Fit | None = None

    unlisted: ClassVar = ("packed_covariance", "best_point")

    def is_sound(self, result: Result) -> bool:
        names, errors = self.coefficients.keys(), self.standard_errors
        # Sites with objectives of their own may have no coefficient in common, but a regression has some.
        if result.status in ("converged", "partial") and self.model and not names:
            return False
        if (errors and errors.keys() != names) or len(self.best_point) not in (0, len(names)):
            return False
        by_name = (self.statistics, self.p_values, self.intervals, self.ratios)
        return all(each.keys() <= names for each in by_name) and all(
            map(math.isfinite, [*self.coefficients.values(), *errors.values(), *self.best_point])
        )

    def joined(self, everyone: Sequence[Self]) -> Self:
        if all(each.coefficients == self.coefficients for each in everyone):
            return self
        every = {name: value for each in everyone for name, value in each.coefficients.items()}
        return structs.replace(self, coefficients=every)

    # What follows from the coefficients and their errors.

    def completed(self, result: Result) -> Self:
        done = structs.replace(self, covariance=self._unpacked_covariance() or self.covariance)
        if self.model is None:
            return done
        done._add_tests(self.model.freedom or result.rows - len(self.coefficients))
        if self.model.settings.family().ratio:
            done.ratios = {
                name: Ratio.of(value, done.intervals.get(name))
                for name, value in self.coefficients.items()
                if value or len(self.coefficients) <= MAX_COLUMNS + 1
            }
        return done

    def _unpacked_covariance(self) -> dict[str, dict[str, float]]:
        names = list(self.coefficients)
        if len(self.packed_covariance) != 4 * len(names) * (len(names) + 1):
            return {}
        rows: dict[str, dict[str, float]] = {name: {} for name in names}
        entries = (entry for (entry,) in struct.iter_unpack("<d", self.packed_covariance))
        for j, name in enumerate(names):
            for other in names[j:]:
                rows[name][other] = rows[other][name] = next(entries)
        return rows

    @property
    def _uses_student(self) -> bool:
        """Student's t is for errors that rest on an estimated dispersion. Others follow the normal law."""
        if not (self.model and self.standard_errors) or (settings := self.model.settings).robust:
            return False
        if settings.random_intercept:  # Its terms have no one count of degrees of freedom.
            return False
        return settings.errors == "scaled" or settings.family().estimates_dispersion

    def _add_tests(self, freedom: int) -> None:
        """Wald's: coefficient / error, and coefficient ± critical · error."""
        student, critical = self._uses_student, NORMAL_975
        if student:
            from scipy.special import stdtr, stdtrit

            critical = float(stdtrit(freedom, 0.975))
        self.statistics, self.p_values, self.intervals = {}, {}, {}
        for name, error in self.standard_errors.items():
            value = self.coefficients[name]
            self.intervals[name] = (value - critical * error, value + critical * error)
            if error > 0:
                statistic = self.statistics[name] = value / error
                size = abs(statistic)
                self.p_values[name] = (
                    float(2 * stdtr(freedom, -size)) if student else math.erfc(size / math.sqrt(2))
                )

    # The table of coefficients.

    def tables(self, result: Result) -> list[Tabulation]:
        if not self.coefficients:
            return []
        full = Tabulation(
            "coefficients",
            "Coefficients",
            list(self._columns()),
            _WHAT_THEY_ARE.get(result.status, "the point reached so far, which is not the optimum"),
            listed=self._listed(),
            sketch=self._sketch(),
            csv=False,
        )
        # e to an intercept is no ratio, so a table of ratios leaves intercepts out.
        rows = self._with_intervals(intercepts=not self.ratios)
        return [full, self._for_paper(rows, result)] if rows else [full]

    @property
    def _ratio_name(self) -> str | None:
        return self.model.settings.family().ratio if self.model and self.ratios else None

    def _columns(self) -> Iterator[Column]:
        """People are shown one interval, on the scale of the column before it. Programs get the ends of both."""
        names, errors = list(self.coefficients), self.standard_errors

        def by_name(figures: Mapping[str, float | None]) -> list[float | None]:
            return [figures.get(name) for name in names]

        def ends(intervals: Mapping[str, tuple[float, float]], prefix: str) -> Iterator[Column]:
            for side, key in enumerate(("low", "high") if intervals else ()):
                yield Column(
                    None, by_name({n: each[side] for n, each in intervals.items()}), key=prefix + key
                )

        yield Column("term", names)
        yield Column("coefficient", list(self.coefficients.values()), ".10g")
        if errors:
            heading = "robust error" if self.model and self.model.settings.robust else "std. error"
            yield Column(heading, by_name(errors), ".8g", "standard_error")
            yield Column("t" if self._uses_student else "z", by_name(self.statistics), ".2f", "statistic")
            yield Column("p", by_name(self.p_values), ".2g", "p_value")
        intervals = self.intervals
        yield from ends(intervals, "")
        if heading_of_ratios := self._ratio_name:
            ratios = {name: each.ratio for name, each in self.ratios.items()}
            # A coefficient of 0 among very many has no entry, and None is a ratio too large to hold.
            shown = [math.inf if (ratio := ratios.get(name, 1.0)) is None else ratio for name in names]
            yield Column(heading_of_ratios, shown, ".4g", key=None)
            yield Column(None, by_name(ratios), key="ratio")
            intervals = {name: each.interval for name, each in self.ratios.items() if each.interval}
            yield from ends(intervals, "ratio_")
        if errors:
            spans = {name: f"{low:.4g} to {high:.4g}" for name, (low, high) in intervals.items()}
            yield Column("95% interval", [spans.get(name) for name in names], key=None)

    def _sketch(self) -> Sketch | None:
        if self.intervals.keys() != self.coefficients.keys() or not self.standard_errors:
            return None
        rows = [(value, *self.intervals[name]) for name, value in self.coefficients.items()]
        return Sketch(f"against {1 if self.ratios else 0}", rows)

    def _listed(self) -> list[int] | None:
        """All, unless they are many and have no errors. Then the intercepts, and the largest that are not 0."""
        if len(self.coefficients) <= _MANY or self.standard_errors or self.model is None:
            return None
        constant, values = {term.name for term in self.model.terms if term.column is None}, self.coefficients
        intercepts = [j for j, name in enumerate(values) if name in constant]
        sizes = {
            j: abs(value) for j, (name, value) in enumerate(values.items()) if value and name not in constant
        }
        return [*intercepts, *heapq.nlargest(_MOST_LISTED, sizes, key=sizes.__getitem__)]

    def notes(self, result: Result) -> list[str]:
        lines = []
        if self.objective is not None and result.deviance is None:
            lines.append(f"objective {self.objective:.7g}")
        values, listed = list(self.coefficients.values()), self._listed()
        if listed is not None and (left := len(values) - len(listed)):
            smaller = sum(map(bool, values)) - sum(bool(values[j]) for j in listed)
            counts = {"smaller coefficient": smaller, "zero": left - smaller}
            lines.append(f"not listed: {listing([counted(n, what) for what, n in counts.items() if n])}")
        return lines

    # As a paper gives them.

    @property
    def _measure(self) -> str:
        return (self._ratio_name or "coefficient").capitalize()

    def _with_intervals(self, *, intercepts: bool) -> list[ForestRow]:
        """Those whose interval is finite, on the scale of ratios where the model has them."""
        left_out = set()
        if self.model and not intercepts:
            constant = [term for term in self.model.terms if term.column is None]
            left_out = {name_in_class(term, outcome) for term in constant for outcome in self.model.outcomes}
        rows = []
        for name, interval in self.intervals.items():
            ratio = self.ratios.get(name)
            value, ends = (ratio.ratio, ratio.interval) if ratio else (self.coefficients[name], interval)
            if value is None or not (ends and math.isfinite(ends[1] - ends[0])) or (ratio and not ends[0]):
                continue
            if name not in left_out:
                rows.append(ForestRow(name, value, *ends, with_interval(value, *ends, ratio=bool(ratio))))
        return rows

    def _for_paper(self, rows: Sequence[ForestRow], result: Result) -> Tabulation:
        table = [["Term", f"{self._measure} (95% CI)", "p"]]
        table += [[row.label, row.text, p_in_print(self.p_values.get(row.label))] for row in rows]
        size = [
            f"{counted(result.rows, 'row')} at {counted(result.agents, 'site')}",
            *events_counted(result.events),
        ]
        basis = self.model.basis(has_errors=True) if self.model else []
        note = "; ".join([", ".join(size), *basis, "Wald intervals."])
        return Tabulation.from_rows("estimates", "Estimates", table, note=note, for_paper=True)

    def figures(self, result: Result) -> list[Figure]:
        rows = self._with_intervals(intercepts=False)
        if not 0 < len(rows) <= _MOST_FOREST_ROWS:
            return []
        return [Forest("forest", "Forest plot", self._measure, bool(self.ratios), "Term", rows, svg=False)]
