"""Fit one model with a process for each agent, over ZeroMQ on this machine. With no data, the paper's problem."""

import argparse
import contextlib

from p2padmm.api.fitting import in_processes
from p2padmm.api.outcome import Outcome
from p2padmm.cli.options import add_data_argument, add_options, given_options
from p2padmm.cli.output import finish
from p2padmm.cli.progress import Ticker, describe


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_data_argument(parser)
    add_options(parser, "run")


def execute(args: argparse.Namespace) -> int:
    def conclude(outcome: Outcome) -> int:
        ticker.close()
        return finish(args, outcome)

    with contextlib.closing(Ticker(quiet=args.quiet)) as ticker:
        return in_processes(
            args.data or None,
            given_options(args),
            args.started,
            conclude,
            on_note=ticker.note,
            on_progress=lambda now, agents: ticker.show(describe(now, agents), now.fraction or None),
            fork_server=args.fork_server,
        )
