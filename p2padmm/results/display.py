"""A result as a table for people: plain text for terminals, HTML for notebooks and the report."""

import heapq
import html
from collections.abc import Iterator
from typing import TypeAlias

from p2padmm.base.text import counted, listing, printable
from p2padmm.results.description import description_table
from p2padmm.results.inference import uses_student
from p2padmm.results.model import Findings, Ratio

# The header, and then the rows.
Table: TypeAlias = list[list[str]]

_MANY, _MOST_SHOWN = 500, 200

_MOST_ENTRIES = 6


def ratio_name(result: Findings) -> str | None:
    return result.model.settings.family().ratio if result.model and result.ratios else None


def _span(interval: tuple[float, float] | None) -> str:
    return f"{interval[0]:.4g} to {interval[1]:.4g}" if interval else ""


def _figure(value: float | None, form: str) -> str:
    return "" if value is None else format(value, form)


def shown_coefficients(result: Findings) -> dict[str, float]:
    """All, unless they are many and have no errors. Then the intercepts, and the largest that are not 0."""
    coefficients = result.coefficients
    if len(coefficients) <= _MANY or result.standard_errors or result.model is None:
        return coefficients
    intercepts = [
        term.name for term in result.model.terms if term.column is None and term.name in coefficients
    ]
    used = (name for name, value in coefficients.items() if value and name not in intercepts)
    largest = heapq.nlargest(_MOST_SHOWN, used, key=lambda name: abs(coefficients[name]))
    return {name: coefficients[name] for name in (*intercepts, *largest)}


def _sparsity(result: Findings) -> Iterator[str]:
    shown, values = shown_coefficients(result), result.coefficients.values()
    if left := len(values) - len(shown):
        smaller = sum(map(bool, values)) - sum(map(bool, shown.values()))
        counts = {"smaller coefficient": smaller, "zero": left - smaller}
        yield f"not listed: {listing([counted(count, what) for what, count in counts.items() if count])}"
    if result.path and result.model:
        yield f"--l1 {result.l1:.7g}, the best of {len(result.path)} in {result.model.settings.folds}-fold cross-validation"


def coefficient_table(result: Findings) -> Table:
    """Names are as the user spelled them, not escaped. An interval is on the scale of the column before it."""
    ratio, errors = ratio_name(result), result.standard_errors
    robust = result.model and result.model.settings.robust
    header = ["term", "coefficient"]
    if errors:
        header += ["robust error" if robust else "std. error", "t" if uses_student(result) else "z", "p"]
    table = [header + [ratio or ""] * bool(ratio) + ["95% interval"] * bool(errors)]
    for name, value in shown_coefficients(result).items():
        row, interval = [name, f"{value:.10g}"], result.intervals.get(name)
        if errors:
            statistic, p = result.statistics.get(name), result.p_values.get(name)
            row += [f"{errors[name]:.8g}", _figure(statistic, ".2f"), _figure(p, ".2g")]
        if ratio:
            its = result.ratios.get(name, Ratio(1.0, None))
            row.append(_figure(its.ratio, ".4g") or "inf")
            interval = its.interval
        table.append(row + [_span(interval)] * bool(errors))
    return table


def term_test_table(result: Findings) -> Table:
    table = [["without", "df", "deviance", "AIC", "χ²", "p"]]
    for name, test in result.term_tests.items():
        figures = (test.deviance, ".7g"), (test.aic, ".7g"), (test.statistic, ".4g"), (test.p_value, ".2g")
        table.append([name, str(test.df), *(_figure(*each) for each in figures)])
    return table


def price_table(result: Findings) -> Table:
    return [["constraint", "price"], *([name, f"{price:.10g}"] for name, price in result.prices.items())]


def _entries(value: object) -> list[str]:
    return (
        [text for each in value for text in _entries(each)] if isinstance(value, list) else [f"{value:.6g}"]
    )


def local_table(result: Findings) -> Table:
    """A long variable shows its first entries, and the JSON has them all."""
    table = [["private variable", "site", "value"]]
    for site, variables in result.local.items():
        for name, value in variables.items():
            entries = _entries(value)
            more = [f"… ({len(entries):,} in all)"] * (len(entries) > _MOST_ENTRIES)
            table.append([name, site, " ".join(entries[:_MOST_ENTRIES] + more)])
    return table


def _tables(result: Findings) -> list[Table]:
    if result.description:
        return [description_table(result.description, result.by, result.rows)]
    tables = coefficient_table(result), price_table(result), local_table(result), term_test_table(result)
    return [table for table in tables if len(table) > 1]


def fit_lines(result: Findings) -> list[str]:
    """How well the model fits."""
    figures = {
        "objective": result.objective if result.deviance is None else None,
        "null deviance": result.null_deviance,
        "log-likelihood": result.log_likelihood,
        "AIC": result.aic,
        "dispersion": None if result.dispersion == 1 else result.dispersion,
    }
    parts = [f"{name} {value:.7g}" for name, value in figures.items() if value is not None]
    if result.theta is not None:
        error = "" if result.theta_error is None else f" (std. error {result.theta_error:.4g})"
        parts.append(f"θ {result.theta:.7g}{error}")
    return [*[", ".join(parts)] * bool(parts), *_sparsity(result)]


def basis(result: Findings) -> list[str]:
    """What a reader of the table must know of the model and its errors."""
    if result.model is None:
        return []
    settings = result.model.settings
    notes = [*settings.family().notes, *(f"each class against {each}" for each in result.model.classes[:1])]
    if result.standard_errors and settings.cluster:
        notes.append(f"robust errors (HC0), clustered by {settings.cluster}")
    elif result.standard_errors and settings.robust:
        notes.append("robust errors (HC0)")
    elif result.standard_errors and settings.errors == "scaled":
        notes.append("errors scaled by Pearson's dispersion")
    return notes


def footer(result: Findings) -> list[str]:
    """The lines under the table: the rows, the rate and the cost."""
    lines = []
    if result.rows:
        deviance = "" if result.deviance is None else f", deviance {result.deviance:.10g}"
        events = "" if result.events is None else f", {result.events:,.12g} event{'s' * (result.events != 1)}"
        lines.append(f"{counted(result.rows, 'row')} at {counted(result.agents, 'agent')}{events}{deviance}")
    lines += [*fit_lines(result), *filter(None, ["; ".join(basis(result))])]
    lines += [
        f"{site.name}: {counted(site.rows, 'row')} used, {site.rows_dropped:,} dropped for a missing value"
        for site in result.sites
        if site.rows is not None and site.rows_dropped
    ]
    if result.rate is not None:
        bound = "" if result.rate_bound is None else f" (the theory's bound: {result.rate_bound:.6g})"
        penalty = "" if result.penalty is None else f", c = {result.penalty:.4g}"
        lines.append(f"rate ρ̄_k = {result.rate:.4g}{bound} at round {result.rounds:,}{penalty}")
    if result.missing_links:
        links = listing([f"{a}–{b}" for a, b in result.missing_links])
        lines.append(f"{counted(len(result.missing_links), 'link')} went by a detour: {links}")
    if result.exchanges:
        sent = f"{result.bytes_sent / 1e3:,.0f} kB sent"
        lines.append(f"{counted(result.exchanges, 'exchange')}, {sent}, {result.seconds.total:.2f} s")
    return lines


def as_text(result: Findings) -> str:
    lines = []
    for cells_as_spelled in _tables(result):
        table = [[printable(cell) for cell in row] for row in cells_as_spelled]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        for name, *cells in table:
            padded = (cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True))
            lines.append("  ".join([name.ljust(widths[0]), *padded]).rstrip())
        lines.append("")
    lines += map(printable, [*footer(result), f"{result.status}: {result.message}"])
    return "\n".join(lines)


def as_html(result: Findings) -> str:
    def row(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    parts = [f"<p><strong>{result.status}</strong>: {html.escape(result.message)}</p>"]
    for header, *rows in _tables(result):
        body = "".join(row(cells, "td") for cells in rows)
        parts.append(f"<table><thead>{row(header, 'th')}</thead><tbody>{body}</tbody></table>")
    notes = [*footer(result), *(f"warning: {warning}" for warning in result.warnings)]
    parts.append(f"<p>{'<br>'.join(map(html.escape, notes))}</p>")
    return "".join(parts)
