"""Run studies and write their numbers, figures and summary."""

import csv
import dataclasses
import io
import json
import os
import unicodedata
from collections.abc import Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from p2padmm.base.errors import BadInput
from p2padmm.base.files import write_atomically
from p2padmm.base.text import fold, listing, suggestion
from p2padmm.graphs.drawing import can_draw
from p2padmm.paper import samples
from p2padmm.paper.studies import SIGNIFICANCE, STUDIES, Measurements
from p2padmm.paper.table3 import PUBLISHED_COLUMNS
from p2padmm.paper.tasks import Progress, Row, run_tasks

# The summary page, in Markdown that also reads well in a terminal.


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


# Running the studies.

FORMAT = 1


def reproduce(
    out: str | os.PathLike[str],
    studies: Sequence[str] = (),
    *,
    quick: bool = False,
    seed: int = 0,
    executor: Executor | None = None,
    progress: Progress = lambda done, total: None,
) -> dict[str, Row]:
    """Run the named studies, or all of them, into the folder `out`. Gives each one's report, by name.

    The work goes to `executor`, which may be any `concurrent.futures` executor, or runs in this thread.
    The numbers depend on `seed` and `quick` alone. A second call resumes the first one's work.
    """
    folder, names = Path(out), _chosen([studies] if isinstance(studies, str) else studies)
    if seed < 0:
        raise BadInput(f"--seed is {seed}, but it must be 0 or more.")
    # This also shows, before any work is done, whether the folder can be written.
    write_atomically(
        folder / "resume" / "README.txt", "Finished work, kept so that a study can resume. Safe to delete.\n"
    )
    size = samples.QUICK if quick else samples.FULL
    needed = dict.fromkeys(sample for name in names for sample in STUDIES[name].samples)
    tasks = [task for sample in needed for task in samples.tasks_for(sample, size, seed)]
    tables = run_tasks(tasks, folder / "resume", executor, progress)
    run = {"format": FORMAT, "quick": quick, "seed": seed}
    reports = {name: _write(name, STUDIES[name].analyse(tables), folder, run) for name in names}
    so_far = {name: report for name in STUDIES if (report := _earlier(folder / f"{name}.json", run))}
    figures = [name for name, report in so_far.items() if report["figures"]]
    write_atomically(folder / "summary.md", page(so_far, figures, quick=quick, seed=seed))
    return reports


def _chosen(names: Sequence[str]) -> list[str]:
    wanted = set(map(fold, names))
    if unknown := sorted(wanted - {*STUDIES, "all"}):
        near = suggestion(unknown[0], STUDIES)
        raise BadInput(f"There is no study {unknown[0]!r}.{near} The studies are {listing(list(STUDIES))}.")
    return [name for name in STUDIES if name in wanted or "all" in wanted or not wanted]


def _write(name: str, measurements: Measurements, folder: Path, run: Row) -> Row:
    tables = {f"{name}.csv": measurements.rows} | {
        f"{name}-{part}.csv": rows for part, rows in measurements.details.items()
    }
    for file, rows in tables.items():
        write_atomically(folder / file, _csv(rows))
    if can_draw():
        from p2padmm.paper.figures import draw

        draw(name, measurements, folder)
    conclusion = measurements.conclusion and {
        "claim": STUDIES[name].claim,
        **dataclasses.asdict(measurements.conclusion),
    }
    report = run | {
        "study": name,
        "rows": measurements.rows,
        "conclusion": conclusion,
        "tables": list(tables),
        "figures": [f"{name}.png", f"{name}.pdf"] if can_draw() else [],
    }
    write_atomically(folder / f"{name}.json", json.dumps(report, indent=2) + "\n")
    return report


def _csv(rows: Sequence[Row]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(
        text, list(dict.fromkeys(name for row in rows for name in row)), lineterminator="\n"
    )
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def _earlier(path: Path, run: Row) -> Row | None:
    """A study's report, if it comes from a run like this one."""
    try:
        report = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
    return report if isinstance(report, dict) and run.items() <= report.items() else None
