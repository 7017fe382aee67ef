"""`run` and `simulate`: a whole fit on this machine."""

import argparse
import time

from p2padmm.api.fitting import in_processes, in_this_process
from p2padmm.api.outcome import Outcome
from p2padmm.cli.options import add_data_argument, add_options, given_options
from p2padmm.cli.output import Ticker, finish, reading


def add_run(parser: argparse.ArgumentParser) -> None:
    add_data_argument(parser)
    add_options(parser, "run")


def execute_run(args: argparse.Namespace) -> int:
    """Fit one model with a process for each agent, over ZeroMQ on this machine. With no data, the paper's problem."""

    def conclude(outcome: Outcome) -> int:
        ticker.close()
        return finish(args, outcome)

    with Ticker(quiet=args.quiet) as ticker:
        return in_processes(
            args.data or None,
            given_options(args),
            args.started,
            conclude,
            on_note=ticker.note,
            on_progress=ticker.progress,
            fork_server=args.fork_server,
        )


def add_simulate(parser: argparse.ArgumentParser) -> None:
    add_data_argument(parser)
    add_options(parser, "simulate")


def execute_simulate(args: argparse.Namespace) -> int:
    """The same fit as `run`, with the same numbers, in one process and with no sockets."""
    shown_at = time.monotonic()

    def show(line: str) -> None:
        nonlocal shown_at
        if time.monotonic() > shown_at + 0.1:
            shown_at = time.monotonic()
            ticker.show(line)

    with Ticker(quiet=args.quiet) as ticker:
        ending = in_this_process(
            args.data or None,
            given_options(args),
            args.started,
            ticker.note,
            lambda done: show(f"round {done:,}"),
            lambda rows: show(reading(rows)),
        )
    return finish(args, ending)
