"""What the commands print: lines for the person, and the result once it is saved."""

import argparse
import dataclasses
import os
import sys
import time
from pathlib import Path

from p2padmm.api.outcome import Outcome
from p2padmm.base.files import discard
from p2padmm.base.text import printable
from p2padmm.cli import terminal
from p2padmm.results.result import Result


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
    found = result.findings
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
