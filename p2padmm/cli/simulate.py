"""The same fit as `run`, with the same numbers, in one process and with no sockets."""

import argparse
import contextlib
import time

from p2padmm.api.fitting import in_this_process
from p2padmm.cli.options import add_data_argument, add_options, given_options
from p2padmm.cli.output import finish
from p2padmm.cli.progress import Ticker, reading


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_data_argument(parser)
    add_options(parser, "simulate")


def execute(args: argparse.Namespace) -> int:
    shown_at = time.monotonic()

    def show(line: str) -> None:
        nonlocal shown_at
        if time.monotonic() > shown_at + 0.1:
            shown_at = time.monotonic()
            ticker.show(line)

    with contextlib.closing(Ticker(quiet=args.quiet)) as ticker:
        ending = in_this_process(
            args.data or None,
            given_options(args),
            args.started,
            ticker.note,
            lambda done: show(f"round {done:,}"),
            lambda rows: show(reading(rows)),
        )
    return finish(args, ending)
