"""`--out DIR`: result.json, trace.csv, the findings' tables as CSV and figures as SVG, and report.html."""

import base64
import hashlib
import json
import os
import tempfile
from datetime import datetime
from pathlib import Path
from typing import Any

import msgspec

from p2padmm.base.errors import BadInput
from p2padmm.base.files import replacing, write_atomically
from p2padmm.base.text import listing
from p2padmm.graphs.graph import Graph
from p2padmm.observer.snapshot import AgentView, Snapshot, State, finished
from p2padmm.report import view
from p2padmm.report.view import INSTALL_PLOTS, plotly_script
from p2padmm.results.display import as_csv
from p2padmm.results.drawing import drawn
from p2padmm.results.exhibits import Figure, Tabulation
from p2padmm.results.plan import folder_name
from p2padmm.results.result import Result, Trace, figures_of, from_keys, tables_of
from p2padmm.settings import Job

_RESULT, _TRACE, _REPORT = "result.json", "trace.csv", "report.html"
_ROWS_AT_ONCE = 65_536


def prepare(folder: Path) -> None:
    """Make the folder, and find out before the run whether it can be written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except FileExistsError:
        raise BadInput(f"--out {folder} is a file. Name a folder.") from None
    except OSError as error:
        raise BadInput(
            f"--out {folder} cannot be written: {error.strerror}. Choose a folder you can write to."
        ) from None
    for name in (_RESULT, _TRACE, _REPORT):
        if (folder / name).is_dir():
            raise BadInput(f"{folder / name} is a folder. Move it away, or choose another --out.")


def save(
    folder: Path,
    result: Result,
    *,
    job: Job | None = None,
    graph: Graph | None = None,
    snapshot: Snapshot | None = None,
    reporting: bool = True,
) -> list[str]:
    """Write a run's files, and return the lines that tell the person so.

    Beside an earlier converged result, one that solved nothing goes into a folder with its first table's name, such as
    `description/`. Beside either, a failure goes under `failed/`. Each file is written whole or not at all, and none
    ever stands beside another run's result. A plan's results have a folder each, and one report for all.
    """
    lines, earlier = [], _earlier(folder).get("status")
    if earlier in ("converged", "ok") and result.status not in ("converged", earlier):
        lines.append(f"The {'earlier' if earlier == 'ok' else 'converged'} result in {folder} is kept.")
        first = next(
            (table.name for table in tables_of(result)), "plan" if result._named() else "description"
        )
        folder = folder / (first if result.status == "ok" else "failed")
    stale = [_TRACE, _REPORT, *_earlier_exhibits(folder)]
    with replacing(folder / _RESULT, durable=False) as file:
        file.write(result._as_json().encode() + b"\n")
        file.flush()
        os.fsync(file.fileno())
        # The new result is on the disk by now, so a full disk has not cost the old run its files.
        for name in stale:
            if not (folder / name).is_dir():
                (folder / name).unlink(missing_ok=True)
    written = [_RESULT]
    try:
        if result.trace is not None:
            _write_trace(folder / _TRACE, result.trace)
            written.append(_TRACE)
        for name, exhibit in _exhibit_files(result).items():
            text = as_csv(exhibit) if isinstance(exhibit, Tabulation) else drawn(exhibit).text
            write_atomically(folder / name, text, durable=False)
            written.append(name)
        for name, each in result._named().items():
            lines += save(folder / folder_name(name), each, reporting=False)[1:]
            written.append(f"{folder_name(name)}/")
        if reporting and (script := plotly_script()):
            write_atomically(folder / _REPORT, report(result, job, graph, snapshot, script), durable=False)
            written.append(_REPORT)
        elif reporting:
            lines.append(f"There is no {_REPORT} without the plots extra. {INSTALL_PLOTS}")
    except BadInput as error:
        # The result is safe, and a run that found it has not failed.
        result._warn(error.message)
    return [f"Wrote {listing(written)} to {folder}.", *lines]


def _exhibit_files(result: Result) -> dict[str, Tabulation | Figure]:
    tables = {f"{table.name}.csv": table for table in tables_of(result) if table.csv}
    return {**tables, **{f"{figure.name}.svg": figure for figure in figures_of(result) if figure.svg}}


def _earlier(folder: Path) -> dict[str, Any]:
    try:
        earlier = json.loads((folder / _RESULT).read_bytes())
    except (OSError, ValueError, RecursionError):
        return {}
    return earlier if isinstance(earlier, dict) else {}


def _earlier_exhibits(folder: Path) -> list[str]:
    """The CSV and SVG files of the result that is there. Any other is the user's own."""
    try:
        return [*_exhibit_files(from_keys(_earlier(folder)))]
    except (msgspec.ValidationError, BadInput, LookupError, TypeError, ValueError):
        return []  # No run wrote that result as it stands.


def _write_trace(path: Path, trace: Trace) -> None:
    estimated = "true" if trace.estimated else "false"
    with replacing(path) as file:
        file.write(b"round,relative_error,rate,estimated\n")
        for start in range(0, len(trace.rate), _ROWS_AT_ONCE):
            block = slice(start, start + _ROWS_AT_ONCE)
            rows = enumerate(
                zip(trace.relative_error[block].tolist(), trace.rate[block].tolist(), strict=True)
            )
            text = "".join(f"{start + k + 1},{error},{rate},{estimated}\n" for k, (error, rate) in rows)
            file.write(text.encode())


def report(
    result: Result,
    job: Job | None,
    graph: Graph | None,
    snapshot: Snapshot | None,
    plotly: Path,
) -> str:
    """The dashboard's page at the end of a run, as one file that opens offline.

    It holds plotly's script only if there is a trace to plot.
    """
    final = _final(result, graph, snapshot)
    written = datetime.now().astimezone().strftime("%Y-%m-%d %H:%M %Z")
    data = view.encode({"scene": view.scene(job, graph), "state": view.state(final), "written": written})
    files = [*([plotly] if final.history.rounds else []), *(view.PAGE / name for name in view.SCRIPTS)]
    scripts = [file.read_text(encoding="utf-8").replace("</script", r"<\/script") for file in files]
    # The browser runs these scripts and no other, and fetches nothing.
    policy = f"{view.POLICY}; script-src {' '.join(map(_digest, scripts))}"
    style = (view.PAGE / view.STYLE).read_text(encoding="utf-8")
    return view.page(
        head=f'<meta http-equiv="Content-Security-Policy" content="{policy}">\n<style>{style}</style>',
        scripts=f'<script id="run" type="application/json">{data.decode()}</script>\n'
        + "\n".join(f"<script>{script}</script>" for script in scripts),
    )


def _digest(script: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"


def _final(result: Result, graph: Graph | None, snapshot: Snapshot | None) -> Snapshot:
    """The run's last state, from its result and from whatever an observer saw."""
    if snapshot is None:
        names = graph.names if graph else [site.name for site in result.sites]
        missing = set(result.missing_agents)
        others: State = "done" if result.rows or result.findings or result._named() else "unseen"
        agents = [AgentView(name=name, state="lost" if name in missing else others) for name in names]
        return finished(result, result.trace, agents)
    if snapshot.result is not None and result.trace is None:
        return msgspec.structs.replace(snapshot, result=result)
    return finished(
        result,
        result.trace,
        snapshot.agents,
        warnings=snapshot.warnings,
        rate_bound=snapshot.progress.rate_bound,
        penalty=snapshot.penalty,
    )
