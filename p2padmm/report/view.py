"""What the page is made of, and the JSON that it draws. The dashboard and the report share both."""

import importlib.metadata
import importlib.util
import platform
import re
from collections.abc import Iterator
from pathlib import Path
from string import Template
from typing import Any

import msgspec

from p2padmm import __version__
from p2padmm.base.extras import install_hint
from p2padmm.base.text import counted, printable, spreadsheet_text
from p2padmm.graphs.graph import Graph
from p2padmm.observer.snapshot import Snapshot
from p2padmm.results.drawing import FULL_WIDTH, drawn
from p2padmm.results.exhibits import Figure, Tabulation
from p2padmm.results.result import Result, figures_of, notes_of
from p2padmm.settings import Job
from p2padmm.settings.request import asked_for

PAGE = Path(__file__).parent / "page"
STYLE = "page.css"
SCRIPTS = (
    "format.js",
    "layout.js",
    "network.js",
    "plots.js",
    "tables.js",
    "findings.js",
    "summary.js",
    "page.js",
)
INSTALL_PLOTS = install_hint("plots")
# Plotly styles its elements inline, and makes a picture of a plot through a blob.
POLICY = "default-src 'none'; style-src 'self' 'unsafe-inline'; img-src data: blob:; base-uri 'none'"
MOST_DRAWN = 1_000  # Agents. A larger graph is described, not drawn.

_MOST_EDGES = 50_000
# In pixels: any screen, half of a desktop's, a tablet held upright or a phone on its side, and a phone.
_ROOMS = (FULL_WIDTH, 600, 440, 300)
# A hyphen that begins a number, and is no part of a name or an exponent.
_MINUS = re.compile(r"(?<![\w.])-(?=\d)")
_LIBRARIES = ("numpy", "scipy", "pyarrow", "networkx", "pyzmq", "msgpack", "plotly")


def plotly_script() -> Path | None:
    """Where the installed plotly keeps its script. Importing it would cost more than a short run."""
    spec = importlib.util.find_spec("plotly")
    script = Path(spec.origin).parent / "package_data" / "plotly.min.js" if spec and spec.origin else None
    return script if script and script.is_file() else None


def page(head: str, scripts: str) -> str:
    """The page, with the markup that brings its style and its scripts."""
    return Template((PAGE / "page.html").read_text(encoding="utf-8")).substitute(head=head, scripts=scripts)


def scene(job: Job | None, graph: Graph | None) -> dict[str, Any]:
    """What does not change during a run."""
    return {
        "title": printable(_title(job)),
        "graph": _graph(graph) if graph else None,
        "tolerance": job.solver.tolerance if job else None,
        "max_rounds": job.solver.max_rounds if job else None,
        "settings": list(_settings(job)) if job else [],
        "versions": list(_versions()),
    }


def state(snapshot: Snapshot) -> dict[str, Any]:
    """What does change."""
    fields = msgspec.structs.asdict(snapshot)
    if len(snapshot.agents) > MOST_DRAWN:
        fields["agents"] = sorted(snapshot.agents, key=lambda agent: agent.state != "lost")[:MOST_DRAWN]
    if snapshot.result is not None:
        fields["result"] = _ending(snapshot.result, {agent.name for agent in fields["agents"]})
        # Those of named results stand with each.
        apart = {
            f"{name}: {line}" for name, each in snapshot.result._named().items() for line in each.warnings
        }
        lines = dict.fromkeys([*snapshot.result.warnings, *snapshot.warnings])
        fields["warnings"] = [line for line in lines if line not in apart]
    return fields


def encode(value: Any) -> bytes:
    """JSON on one line, which cannot end a script element. What is not finite becomes null."""
    return msgspec.json.encode(value).replace(b"<", rb"\u003c")


def _ending(result: Result, shown: set[str]) -> dict[str, Any]:
    return {
        "status": result.status,
        "message": result.message,
        "findings": _findings(result) if result.findings else None,
        "named": [_named(name, each) for name, each in result._named().items()],
        "rows": result.rows,
        "bytes_sent": result.bytes_sent,
        "rows_dropped": result.rows_dropped,
        "error_estimate": result.error_estimate,
        "error_checked": result.error_checked,
        "sites": [site for site in result.sites if site.name in shown],
        "missing_links": result.missing_links,
    }


def _named(name: str, result: Result) -> dict[str, Any]:
    told = {"name": name, "status": result.status, "message": result.message, "warnings": result.warnings}
    return told | {
        "asked": result.request.as_typed() if result.request else "",
        "findings": _findings(result),
    }


def _findings(result: Result) -> dict[str, Any]:
    """Its tables and figures, and in `footer` what has no place of its own on the page."""
    found = result.findings
    tables = {table.name: table for each in found for table in each.tables(result)}
    footer = list(notes_of(result))
    if result.penalty is not None:
        footer.append(f"penalty c = {result.penalty:.4g}")
    if result.exchanges:
        footer.append(counted(result.exchanges, "exchange"))
    return {
        "tables": [_table(table) for table in tables.values() if table.is_shown],
        "figures": [_figure(figure) for figure in figures_of(result)],
        "footer": "\n".join(map(printable, footer)),
    }


def _table(table: Tabulation) -> dict[str, Any]:
    """`pasted` is for the clipboard, from which the table may well go into a spreadsheet.

    That takes text which begins with a hyphen for a formula, so figures within text get a true minus sign. The page
    shows them so too, unless plain numbers stand beside them.
    """
    header, *rows = table.shown()
    has_text = [column.has_text for column in table.columns if column.heading is not None]
    signed = [[name, *(_MINUS.sub("−", cell) for cell in cells)] for name, *cells in rows]
    pasted = [[spreadsheet_text(printable(cell)) for cell in header]]
    for plain, texts in zip(rows, signed, strict=True):
        cells = zip(plain, texts, has_text, strict=True)
        pasted.append(
            [spreadsheet_text(printable(text)) if is_text else cell for cell, text, is_text in cells]
        )
    if all(has_text[1:]):
        rows = signed
    fields = ("name", "title", "subtitle", "note", "sketch", "for_paper")
    return {name: getattr(table, name) for name in fields} | {"cells": [header, *rows], "pasted": pasted}


def _figure(figure: Figure) -> dict[str, Any]:
    """Its drawings from the widest, which is also the one to save, to the narrowest. The page shows the first that fits."""
    drawings = dict(drawn(figure, room) for room in _ROOMS)
    return {
        "name": figure.name,
        "title": figure.title,
        "subtitle": figure.subtitle,
        "drawings": [*drawings.items()],
    }


def _title(job: Job | None) -> str:
    if job is None:
        return ""
    fitted = job.model.formula or job.model.target
    model = f"{fitted}, {job.model.loss} loss" if fitted else ""
    for analysis in asked_for(job.model):
        if analysis.stands_alone:
            model = f"{analysis.called()}: {dict(_settings(job)).get(analysis.called(), '')}"
    return " · ".join(part for part in (job.path.name if job.path else "", model) if part)


def _graph(graph: Graph) -> dict[str, Any]:
    links = sum(map(len, graph.neighbours)) // 2
    drawn = len(graph) <= MOST_DRAWN and links <= _MOST_EDGES
    return {
        "agents": len(graph),
        "links": links,
        "names": graph.names if drawn else None,
        "edges": list(graph.edges()) if drawn else None,
    }


def _settings(job: Job) -> Iterator[tuple[str, str]]:
    """The job's settings under their names in the job file, without those that are empty."""
    for section in (job.model, job.reading, job.solver, job.network):
        for name, value in msgspec.structs.asdict(section).items():
            if isinstance(value, dict):
                value = tuple(_pairs(value))
            if value is not None and value is not False and value != ():
                yield (
                    name,
                    printable(", ".join(map(_plain, value)) if isinstance(value, tuple) else _plain(value)),
                )


def _pairs(mapping: dict[str, Any]) -> Iterator[str]:
    for key, value in mapping.items():
        yield f"{key}:{','.join(_pairs(value))}" if isinstance(value, dict) else f"{key}={value}"


def _plain(value: object) -> str:
    return "true" if value is True else f"{value:.15g}" if isinstance(value, float) else str(value)


def _versions() -> Iterator[tuple[str, str]]:
    yield "p2padmm", __version__
    yield "Python", platform.python_version()
    for library in _LIBRARIES:
        try:
            yield library, importlib.metadata.version(library)
        except importlib.metadata.PackageNotFoundError:
            continue
    yield "system", f"{platform.system()} {platform.machine()}"
