"""The summary page, in Markdown that also reads well in a terminal."""

import unicodedata
from collections.abc import Sequence
from typing import Any

from p2padmm.paper.conclusions import SIGNIFICANCE
from p2padmm.paper.studies import STUDIES
from p2padmm.paper.table3 import PUBLISHED_COLUMNS
from p2padmm.paper.tasks import Row


def page(reports: dict[str, Row], figures: Sequence[str], *, quick: bool, seed: int) -> str:
    """`reports` are the studies that have been run, and `figures` those that have a picture."""
    parts = [
        "# Decentralized ADMM: the paper's experiments",
        "W. Shi, Q. Ling, K. Yuan, G. Wu and W. Yin, *On the Linear Convergence of the ADMM in Decentralized "
        f"Consensus Optimization*. Made by `p2padmm paper{' --quick' * quick} --seed {seed}`.",
        "## The conclusions of Table II",
        f"A smaller ρ̄ is faster. A test whose p-value is above {SIGNIFICANCE:g} leaves its claim undecided.",
        conclusion_table(reports),
    ]
    if missing := [f"`{name}`" for name in STUDIES if name not in reports]:
        parts.append(f"Not run yet: {', '.join(missing)}.")
    for name, report in reports.items():
        parts.append(f"## {STUDIES[name].title}")
        if name in figures:
            parts.append(f"![{STUDIES[name].title}]({name}.png)")
        if name == "penalty":
            parts.append(table_three(report["rows"]))
        parts.append("Numbers: " + ", ".join(f"[{file}]({file})" for file in report["tables"]) + ".")
    return "\n\n".join(part for part in parts if part) + "\n"


def conclusion_table(reports: dict[str, Row]) -> str:
    """Empty if none of these studies tests a conclusion."""
    tested = [report["conclusion"] for report in reports.values() if report["conclusion"]]
    if not tested:
        return ""
    rows = [
        [
            each["claim"],
            each["verdict"],
            f"{each['value']:.3f}",
            f"{each['p_value']:.1g}" if each["p_value"] > 1e-15 else "< 1e-15",
            f"{each['graphs']:,}",
            each["test"],
        ]
        for each in tested
    ]
    table = _table(["claim", "verdict", "value", "p-value", "runs", "statistic"], rows)
    notes = "\n".join(f"- {each['claim']}: {each['note']}" for each in tested if each["note"])
    return f"{table}\n\n{notes}".strip()


def table_three(rows: Sequence[Row]) -> str:
    """The rates as defined, then their squares beside the paper's."""
    rates = ("p", "kappa_g", "c_t", "rate_at_c_t", "c_best", "rate_at_c_best", "rho_t", "rate_auto")
    rounds = ("rounds_at_c_t", "rounds_at_c_best", "rounds_auto")
    defined = _table(
        [
            "p",
            "κ_G",
            "c_t",
            "ρ̄ at c_t",
            "c*",
            "ρ̄ at c*",
            "ρ_t",
            "ρ̄ auto",
            "rounds to 1e-6: c_t",
            "c*",
            "auto",
        ],
        [
            [*(_number(row[name]) for name in rates), *(str(row[name] or "over 4000") for name in rounds)]
            for row in rows
        ],
    )
    beside = _table(
        ["p", "", "κ_G", "c_t", "ρ̄² at c_t", "c*", "ρ̄² at c*", "ρ_t²", "ρ̄² auto"],
        [
            [
                _number(row["p"]),
                source,
                *(_number(row[prefix + name]) for name in PUBLISHED_COLUMNS),
                "" if prefix else _number(row["rate_auto_squared"]),
            ]
            for row in rows
            for source, prefix in (("here", ""), ("paper", "paper_"))
        ],
    )
    return f"{defined}\n\nThe paper's Table III prints the squares of the rates:\n\n{beside}"


def _number(value: Any) -> str:
    return f"{value:.4g}"


def _table(header: list[str], rows: list[list[str]]) -> str:
    def width(cell: str) -> int:
        return sum(not unicodedata.combining(char) for char in cell)

    widths = [max(map(width, cells)) for cells in zip(header, *rows, strict=True)]
    lines = [
        " | ".join(cell + " " * (room - width(cell)) for cell, room in zip(cells, widths, strict=True))
        for cells in (header, ["-" * room for room in widths], *rows)
    ]
    return "\n".join(f"| {line} |" for line in lines)
