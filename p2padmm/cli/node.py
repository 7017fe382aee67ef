"""Stay up as one site of a study, and answer the sites' requests under this site's own rules.
Nodes may start in any order. Ctrl-C or SIGTERM stops it."""

import argparse
from pathlib import Path

from p2padmm.api.node import stand
from p2padmm.cli.options import add_options, given_options
from p2padmm.cli.progress import Ticker
from p2padmm.job.names import member_name
from p2padmm.network.background import run_loop
from p2padmm.study.assemble import read_job_with


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("job", type=Path, metavar="JOB")
    add("name", metavar="NAME", help="this site's name in the job")
    add("--data", metavar="FILE", help="this site's data, if not where the job says, or a postgresql:// URL")
    add_options(parser, "node")


def execute(args: argparse.Namespace) -> int:
    options, note = given_options(args), Ticker(quiet=args.quiet).note
    job = read_job_with(args.job, options)
    member = run_loop(stand(job, member_name(job, args.name), args.data, options, note))
    note("stopped")
    member.worker.exit_if_busy(0)
    return 0
