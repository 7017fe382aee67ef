"""The last thing that a fitting command does: save the result, then show it."""

import argparse
import dataclasses
import os
import sys
import time
from pathlib import Path

from p2padmm.api.outcome import Outcome
from p2padmm.base.files import discard
from p2padmm.cli import terminal
from p2padmm.cli.output import announce, say


def finish(args: argparse.Namespace, outcome: Outcome) -> int:
    if terminal.took_the_output():
        discard(sys.stdout)
        rescue = Path(f"p2padmm-result-{time.strftime('%Y%m%d-%H%M%S')}-{os.getpid()}")
        outcome = dataclasses.replace(outcome, out=outcome.out or rescue)
    lines = outcome.keep()
    announce(outcome.result, as_json=args.json)
    for line in [] if args.quiet else lines:
        say(line)
    return outcome.result.exit_code
