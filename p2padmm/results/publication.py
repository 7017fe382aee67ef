"""A result as a paper gives it: tables rounded for print, and the rows of a forest plot."""

import math
from typing import NamedTuple

from p2padmm.base.text import counted
from p2padmm.results.description import description_table
from p2padmm.results.display import Table, basis, price_table, ratio_name
from p2padmm.results.model import Findings, Fit, name_in_class

# Outside this range, fixed decimals would be unreadable.
_PLAIN = 1e-5, 1e7


class Estimate(NamedTuple):
    """On the scale of ratios, where the model has them."""

    term: str
    value: float
    low: float
    high: float
    text: str


class Exhibit(NamedTuple):
    title: str
    table: Table
    note: str


def measure(result: Findings) -> str:
    return (ratio_name(result) or "coefficient").capitalize()


def _with_minus(figures: str) -> str:
    """A spreadsheet takes a cell that begins with a hyphen for a formula."""
    return figures.replace("-", "−")


def _with_interval(value: float, low: float, high: float, least_decimals: int) -> str:
    """To the decimals that show two digits of the interval's width, and one of a ratio's lower end."""
    finest = min(high - low, 10 * low) if least_decimals else high - low
    form = ".3g"
    if finest > _PLAIN[0] and max(-low, high) < _PLAIN[1]:
        form = f",.{max(least_decimals, 1 - math.floor(math.log10(finest)))}f"
    return _with_minus(f"{value:{form}} ({low:{form}} to {high:{form}})")


def _p(value: float | None) -> str:
    return "" if value is None else "<0.001" if value < 0.001 else f"{value:.{3 if value < 0.1 else 2}f}"


def _intercepts(fit: Fit) -> set[str]:
    return {
        name_in_class(term, outcome) for term in fit.terms if term.column is None for outcome in fit.outcomes
    }


def estimates(result: Findings, *, intercepts: bool) -> list[Estimate]:
    """Those with a finite interval."""
    constant = _intercepts(result.model) if result.model else set()
    found = []
    for name, interval in result.intervals.items():
        ratio = result.ratios.get(name)
        value, ends = (ratio.ratio, ratio.interval) if ratio else (result.coefficients[name], interval)
        if value is None or not (ends and math.isfinite(ends[1] - ends[0])) or (ratio and not ends[0]):
            continue
        if intercepts or name not in constant:
            found.append(Estimate(name, value, *ends, _with_interval(value, *ends, 2 * bool(ratio))))
    return found


def _in_print(title: str, table: Table) -> Exhibit:
    header, *rows = table
    return Exhibit(title, [header, *([name, *map(_with_minus, cells)] for name, *cells in rows)], "")


def exhibits(result: Findings) -> list[Exhibit]:
    """e to an intercept is no ratio, so a table of ratios leaves intercepts out."""
    found = []
    if result.description:
        found.append(_in_print("Description", description_table(result.description, result.by, result.rows)))
    if result.prices:
        found.append(_in_print("Prices", price_table(result)))
    if rows := estimates(result, intercepts=not result.ratios):
        events = "" if result.events is None else f", {result.events:,.12g} event{'s' * (result.events != 1)}"
        table = [["Term", f"{measure(result)} (95% CI)", "p"]]
        table += [[row.term, row.text, _p(result.p_values.get(row.term))] for row in rows]
        size = f"{counted(result.rows, 'row')} at {counted(result.agents, 'site')}{events}"
        found.append(Exhibit("Estimates", table, "; ".join([size, *basis(result), "Wald intervals."])))
    if result.term_tests:
        table = [["Term", "df", "χ²", "p"]]
        table += [
            [name, str(test.df), f"{test.statistic:.2f}", _p(test.p_value)]
            for name, test in result.term_tests.items()
        ]
        found.append(
            Exhibit("Tests of terms", table, "Likelihood-ratio tests, each of the model without that term.")
        )
    return found
