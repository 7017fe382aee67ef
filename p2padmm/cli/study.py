"""`node` and `ask`: a standing study."""

import argparse
import contextlib
import json
from functools import partial

from msgspec import to_builtins

from p2padmm.api.connection import Asker, names_a_model
from p2padmm.base.text import printable
from p2padmm.cli.options import add_member_arguments, add_options, given_options
from p2padmm.cli.output import Ticker, finish
from p2padmm.job.names import member_name
from p2padmm.node.messages import Answer, Update
from p2padmm.study.assemble import read_job_with
from p2padmm.study.unused import refuse


def add_node(parser: argparse.ArgumentParser) -> None:
    add_member_arguments(parser)
    add_options(parser, "node")


def execute_node(args: argparse.Namespace) -> int:
    """Stay up as one site of a study, and answer the sites' requests under this site's own rules. Nodes may start in any
    order. Ctrl-C or SIGTERM stops it.
    """
    from p2padmm.api.node import stand  # `ask` needs none of the node's modules.
    from p2padmm.network.background import run_loop

    options, note = given_options(args), Ticker(quiet=args.quiet).note
    job = read_job_with(args.job, options)
    member = run_loop(stand(job, member_name(job, args.name), args.data, options, note))
    note("stopped")
    member.worker.exit_if_busy(0)
    return 0


def add_ask(parser: argparse.ArgumentParser) -> None:
    add_member_arguments(parser, data=False)
    add_options(parser, "ask")


def _show(ticker: Ticker, update: Update) -> None:
    for line in update.notes:
        ticker.note(line)
    if (progress := update.progress) and progress.round:
        ticker.progress(progress, 0)
    elif progress or update.state:
        ticker.show(update.state or "setting up")


def _print_sites(answer: Answer, *, as_json: bool) -> None:
    result = answer.result
    if as_json:
        summary = {
            "status": result.status,
            "message": result.message,
            "missing_agents": result.missing_agents,
        }
        print(json.dumps(summary | {"sites": to_builtins(answer.sites)}, indent=2))
        return
    width = max((len(site.name) for site in answer.sites), default=0)
    for site in answer.sites:
        detail = site.remark or ", ".join(site.columns or ["(no columns)"])
        print(
            printable(
                f"{site.name:<{width}}  {'up' if site.up else 'down':<4}  {site.release or '':<5}  {detail}"
            )
        )
    print(printable(f"{result.status}: {result.message}"))


def execute_ask(args: argparse.Namespace) -> int:
    """Put one request to a standing study, through this site's own node. It is masked unless given --unmasked. With no
    model, show which sites are up and the columns that they allow.
    """
    options = given_options(args)
    asker, ticker = Asker(args.job, args.name, args.key), Ticker(quiet=args.quiet)
    with contextlib.closing(asker), ticker:
        if names_a_model(options):
            outcome = asker.fit(options, args.started, partial(_show, ticker))
            ticker.close()
            return finish(args, outcome)
        refuse([name for name in ("out", "unmasked", "sites") if name in options], "`ask` with no model")
        answer = asker.inquire(options, partial(_show, ticker))
    _print_sites(answer, as_json=args.json)
    return answer.result.exit_code
