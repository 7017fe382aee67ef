"""Tables as text for a terminal, HTML for a notebook, CSV and data frames. report/ draws the same ones on its page."""

import csv
import html
import io
from collections.abc import Iterable, Sequence
from typing import Any

from p2padmm.base.errors import BadInput
from p2padmm.base.text import printable, spreadsheet_text
from p2padmm.results.drawing import drawn
from p2padmm.results.exhibits import Column, Figure, Tabulation


def as_text(tables: Iterable[Tabulation], footer: Iterable[str]) -> str:
    lines = []
    for table in (each for each in tables if each.is_shown):
        rows = [[printable(cell) for cell in row] for row in table.shown()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for name, *cells in rows:
            padded = (cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True))
            lines.append("  ".join([name.ljust(widths[0]), *padded]).rstrip())
        if table.note:
            lines.append(printable(table.note))
        lines.append("")
    return "\n".join([*lines, *map(printable, footer)])


def as_html(
    status: str, message: str, tables: Iterable[Tabulation], figures: Iterable[Figure], footer: Iterable[str]
) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    parts = [f"<p><strong>{html.escape(status)}</strong>: {html.escape(message)}</p>"]
    for table in (each for each in tables if each.is_shown):
        header, *rows = table.shown()
        body = "".join(row(cells, "td") for cells in rows)
        parts.append(f"<table><thead>{row(header, 'th')}</thead><tbody>{body}</tbody></table>")
        if table.note:
            parts.append(f"<p>{html.escape(table.note)}</p>")
    parts.append(f"<p>{'<br>'.join(map(html.escape, footer))}</p>")
    parts += [f"<div>{drawn(figure).text}</div>" for figure in figures]
    return "".join(parts)


def as_csv(table: Tabulation) -> str:
    """With no text that a spreadsheet would take for a formula, and the mark by which one knows UTF-8 if it must."""
    rows = zip(*([name, *column.values] for name, column in table.data()), strict=True)
    text = io.StringIO()
    csv.writer(text).writerows(
        [spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows
    )
    return text.getvalue() if text.getvalue().isascii() else "\ufeff" + text.getvalue()


def as_frame(table: Tabulation) -> Any:
    """The first column is the index. A number that a row lacks is NaN."""
    try:
        import pandas
    except ImportError:
        raise BadInput("A data frame needs pandas, which is not installed. Run: pip install pandas") from None

    def series(name: str, column: Column) -> Any:
        has_gaps = None in column.values and not column.has_text
        return pandas.Series(column.values, index, float if has_gaps else None, name)

    (heading, first), *rest = table.data()
    index = pandas.Index(first.values, name=heading)
    return pandas.concat([series(*each) for each in rest], axis=1) if rest else pandas.DataFrame(index=index)
