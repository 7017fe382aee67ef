"""Saying why a cell is no number, and what would mend it."""

import re

from p2padmm.base.errors import BadInput
from p2padmm.data.notation import marks_that_fit

_MONTH = (
    r"(jan|feb|f[ée]v|m[aäe]r|mrz|a[pvb]r|ma[iyg]|mei|j[uú][nli]|a[ug][go]|ao[uû]|se[pt]|o[ck]t|out|nov"
    r"|d[eéi][czs]|ene)(t|[eiyz]|r?uary?|ch|il|ust|t?ember|ober)?\.?"
)
_DATE = (
    rf"\d{{1,4}}([-/.]) ?\w{{1,3}}\1 ?\d{{1,4}}([T ].*)?|\d\d?:\d\d(:\d\d)?( ?[ap]m)?|\d\d?月\d\d?日"
    rf"|\d\d?[-/. ]+{_MONTH}([-/. ]+\d{{2,4}})?|{_MONTH}[-/. ]+\d{{1,4}}(,? \d{{4}})?"
)
# As Python and pandas write one.
_DURATION = r"-?\d+ days?,? \+?\d\d?:\d\d:\d\d(\.\d+)?"
NO_REMEDY = "It must hold numbers"
_MISSING = "name it with --missing if it stands for a missing value"
# Cells that hold a number and something more. None of them is a level, though a column may be full of them.
_NEAR_NUMBERS = (
    (r"[<>≤≥]=? ?-?[\d.,]+", "is a limit, not a number. Put the value that should stand for it"),
    (
        r"\([\d.,' ]+\)|[\d.,' ]+-",
        "is not a number as it stands. If it is negative, begin it with a minus sign",
    ),
    (
        r"-?[\d.,' ]*\d ?[^\d\s.,][^\d]{0,9}|[A-Z][A-Za-z]{1,2}\.? -?[\d.,' ]+",
        "is not a number: a unit or a mark stands beside it. Keep the number alone in the cell",
    ),
)


def is_date(text: str) -> bool:
    """Or a time of day."""
    return any(map(str.isdigit, text)) and bool(re.fullmatch(_DATE, text, re.IGNORECASE))


def bad_cell(place: str, cell: str | float, problem: str) -> BadInput:
    """An error that shows the cell to its own site alone."""
    shown = repr(cell.strip()[:60]) if isinstance(cell, str) else f"{cell:.15g}"
    return BadInput(f"{place}: {shown} {problem}", f"{place}: the value {problem}")


def why_no_number(cell: str, decimal: str, remedy: str, *, alone: bool) -> str:
    """`alone` is true where the cell's column has mostly numbers. `remedy` is for one that has not."""
    if marks_that_fit(cell):
        return (
            f"is not a number with the decimal mark {decimal!r}. Write all numbers one way, "
            "and name the mark with --decimal."
        )
    if re.fullmatch(_DURATION, cell):
        return "is a duration, not a number. Save it as a number of days, or of whatever unit all sites use."
    if is_date(cell):
        if alone:
            return (
                "is a date or a time among numbers. A spreadsheet may have made it of what was typed: "
                "put the number back, or leave the cell empty to drop the row."
            )
        return f"is a date or a time, not a number. {remedy}."
    for pattern, problem in _NEAR_NUMBERS:
        if re.fullmatch(pattern, cell):
            return (
                f"{problem}, or {_MISSING}."
                if alone or remedy == NO_REMEDY
                else f"{problem}. Only if these are no measurements: {remedy}."
            )
    if alone:
        return f"is not a number. Correct it, or {_MISSING}. If its row holds headings, units or a summary, delete it."
    return f"is text, not a number. {remedy}. If it stands for a missing value, use --missing."
