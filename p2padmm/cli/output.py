"""Printing a result."""

import json
import sys

from p2padmm.result import Result
from p2padmm.text import printable


def say(line: str) -> None:
    """One line for the person, on standard error."""
    print(printable(line), file=sys.stderr, flush=True)


def announce(result: Result, *, as_json: bool) -> None:
    """The result on standard output. Warnings, and why a run failed, go to standard error."""
    for warning in result.warnings:
        say(f"warning: {warning}")
    if as_json:
        print(json.dumps(result.to_dict(), indent=2), flush=True)
    elif result.coefficients:
        print(result, flush=True)
    if not result.coefficients or (as_json and result.status != "converged"):
        say(f"{result.status}: {result.message}")
