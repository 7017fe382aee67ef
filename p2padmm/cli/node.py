"""Stay up as one site of a study, and answer the sites' requests under this site's own rules.
Nodes may start in any order. Ctrl-C or SIGTERM stops it."""

import argparse
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from p2padmm.api.node import standing
from p2padmm.cli.options import add_options, given_options
from p2padmm.cli.output import say
from p2padmm.job.names import member_name
from p2padmm.network.background import on_interrupt, run_loop
from p2padmm.node.node import Node
from p2padmm.study.assemble import read_job_with


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("job", type=Path, metavar="JOB")
    add("name", metavar="NAME", help="this site's name in the job")
    add("--data", metavar="FILE", help="this site's data, if not where the job says, or a postgresql:// URL")
    add_options(parser, "node")


async def _live(args: argparse.Namespace, options: Mapping[str, Any]) -> None:
    def shown(line: str) -> None:
        if not args.quiet or line.startswith("warning"):
            say(line)

    job = read_job_with(args.job, options)
    async with standing(job, member_name(job, args.name), args.data, options, shown) as member:
        on_interrupt(member.stop)
        await member.run()
    shown("stopped")
    if isinstance(member, Node) and member.solving:
        # The interpreter cannot shut down safely under a solve that is still running on its thread.
        sys.stderr.flush()
        os._exit(0)


def execute(args: argparse.Namespace) -> int:
    run_loop(_live(args, given_options(args)))
    return 0
