"""What follows from a result's coefficients and errors alone: tests, 95% intervals, ratios and the covariance by name."""

import math
import struct
import sys

from p2padmm.base.limits import MAX_COLUMNS
from p2padmm.results.model import Findings, Ratio

_NORMAL_975 = 1.959963984540054
_LARGEST_EXPONENT = math.log(sys.float_info.max)


def uses_student(result: Findings) -> bool:
    """Student's t is for errors that rest on an estimated dispersion. Others follow the normal law."""
    settings = result.model and result.model.settings
    if not settings or settings.robust:
        return False
    return settings.errors == "scaled" or settings.family().estimates_dispersion


def add_inference(result: Findings) -> None:
    _unpack_covariance(result)
    if result.model is None:
        return
    _add_tests(result, result.model.freedom or result.rows - len(result.coefficients))
    if result.term_tests:
        from scipy.special import chdtrc

        for test in result.term_tests.values():
            test.p_value = float(chdtrc(test.df, test.statistic))
    if result.model.settings.family().ratio:
        result.ratios = {
            name: _ratio(value, result.intervals.get(name))
            for name, value in result.coefficients.items()
            if value or len(result.coefficients) <= MAX_COLUMNS + 1
        }


def _add_tests(result: Findings, freedom: int) -> None:
    student, critical = bool(result.standard_errors) and uses_student(result), _NORMAL_975
    if student:
        from scipy.special import stdtr, stdtrit

        critical = float(stdtrit(freedom, 0.975))
    for name, error in result.standard_errors.items():
        value = result.coefficients[name]
        result.intervals[name] = (value - critical * error, value + critical * error)
        if error > 0:
            statistic = result.statistics[name] = value / error
            size = abs(statistic)
            result.p_values[name] = (
                float(2 * stdtr(freedom, -size)) if student else math.erfc(size / math.sqrt(2))
            )


def _ratio(value: float, interval: tuple[float, float] | None) -> Ratio:
    if value > _LARGEST_EXPONENT:
        return Ratio(None, None)
    if interval is None or interval[1] > _LARGEST_EXPONENT:
        return Ratio(math.exp(value), None)
    return Ratio(math.exp(value), (math.exp(interval[0]), math.exp(interval[1])))


def _unpack_covariance(result: Findings) -> None:
    names = list(result.coefficients)
    if not names or len(result.packed_covariance) != 4 * len(names) * (len(names) + 1):
        return
    rows: dict[str, dict[str, float]] = {name: {} for name in names}
    entries = (entry for (entry,) in struct.iter_unpack("<d", result.packed_covariance))
    for j, name in enumerate(names):
        for other in names[j:]:
            rows[name][other] = rows[other][name] = next(entries)
    result.covariance = rows
