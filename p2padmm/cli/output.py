"""What the commands print: lines for the person, progress, and the result once it is saved."""

import argparse
import dataclasses
import os
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Self

from p2padmm.api.outcome import Outcome
from p2padmm.base.files import discard
from p2padmm.base.text import listing, printable
from p2padmm.cli import terminal
from p2padmm.results.result import Result

if TYPE_CHECKING:
    import rich.progress

    from p2padmm.observer.snapshot import Progress


# Off a terminal, progress is a line a second at first. A long or stalled run must not flood a log.
_LINE_SECONDS, _SLOW_LINE_SECONDS, _LIVELY_SECONDS = 1.0, 10.0, 60.0


def say(line: str) -> None:
    """One line for the person, on standard error."""
    print(printable(line), file=sys.stderr, flush=True)


def warn(line: str) -> None:
    say(f"warning: {line}")


def _show(text: str) -> None:
    try:
        print(text, flush=True)
    except OSError as error:
        discard(sys.stdout)
        if not isinstance(error, BrokenPipeError):
            print(
                "Standard output cannot be written, so the result is here.", text, sep="\n", file=sys.stderr
            )
        raise


def announce(result: Result, *, as_json: bool) -> None:
    """The result on standard output. Warnings, and why a run failed, go to standard error."""
    for warning in result.warnings:
        warn(warning)
    found = result.findings or result._named()
    if as_json:
        _show(result._as_json())
    elif found:
        _show(str(result))
    if not found or (as_json and result.status not in ("converged", "ok")):
        say(f"{result.status}: {result.message}")


def finish(args: argparse.Namespace, outcome: Outcome) -> int:
    """Save the result, show it, and give the exit code. If its terminal has closed, it is saved unasked."""
    if terminal.took_the_output():
        discard(sys.stdout)
        rescue = Path(f"p2padmm-result-{time.strftime('%Y%m%d-%H%M%S')}-{os.getpid()}")
        outcome = dataclasses.replace(outcome, out=outcome.out or rescue)
    lines = outcome.keep()
    announce(outcome.result, as_json=args.json)
    for line in [] if args.quiet else lines:
        say(line)
    return outcome.result.exit_code


def reading(rows: int | None) -> str:
    return f"reading data: {rows:,} rows so far" if rows else "reading data"


def _described(progress: "Progress", agents: int) -> str:
    if progress.rows_read is not None:
        return reading(progress.rows_read)
    if not progress.round:
        return f"starting: {progress.seen:,} of {agents:,} agents seen"
    parts = [f"round {progress.round:,}"]
    if progress.error is not None and progress.rate is not None:
        label = " (estimates)" if progress.estimated else ""
        bound = "" if progress.rate_bound is None else f", the theory's bound {progress.rate_bound:.4f}"
        parts.append(f"error {progress.error:.1e}, ρ̄_k {progress.rate:.4f}{label}{bound}")
    if progress.outlook == "checking":
        parts.append("checking the answer")
    if progress.blocked_links:
        parts.append(f"blocked: {listing([f'{a}–{b}' for a, b in progress.blocked_links], 3)}")
    elif progress.waiting_for:
        parts.append(f"waiting for {listing(progress.waiting_for, 3)}")
    return ", ".join(parts)


class Ticker:
    """Progress on standard error: a bar on a terminal, and a plain line now and then elsewhere."""

    def __init__(self, *, quiet: bool) -> None:
        self._quiet = quiet
        self._bar: rich.progress.Progress | None = None
        self._said_at = self._opened_at = time.monotonic()
        self._said = ""

    def note(self, line: str) -> None:
        """A line that stays. Only warnings and the pages' addresses get past --quiet."""
        if self._quiet and not line.startswith(("warning", "dashboard", "console")):
            return
        if self._bar:
            self._bar.console.print(
                printable(line), markup=False, highlight=False, emoji=False, soft_wrap=True
            )
        else:
            say(line)

    def show(self, line: str, fraction: float | None = None) -> None:
        if self._quiet:
            return
        now = time.monotonic()
        if sys.stderr.isatty():
            bar = self._bar or self._open_bar()
            bar.update(
                bar.task_ids[0], description=printable(line), total=fraction and 1.0, completed=fraction or 0
            )
            return
        lively = line != self._said and now < self._opened_at + _LIVELY_SECONDS
        if now >= self._said_at + (_LINE_SECONDS if lively else _SLOW_LINE_SECONDS):
            self._said_at, self._said = now, line
            say(line)

    def progress(self, progress: "Progress", agents: int) -> None:
        self.show(_described(progress, agents), progress.fraction or None)

    def _open_bar(self) -> "rich.progress.Progress":
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

        columns = BarColumn(20), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
        self._bar = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
        self._bar.add_task("", total=None)
        self._bar.start()
        return self._bar

    def close(self) -> None:
        if self._bar:
            self._bar.stop()
            self._bar = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
