"""Reproduce the experiments of Shi, Ling, Yuan, Wu and Yin on decentralized ADMM."""

import argparse
import contextlib
import json
import sys
from collections.abc import Iterator
from pathlib import Path

from p2padmm.base.errors import BadInput, Stop
from p2padmm.cli.output import say
from p2padmm.graphs.drawing import NEEDS_MATPLOTLIB, can_draw
from p2padmm.paper.reproduce import FORMAT, conclusion_table, reproduce, table_three
from p2padmm.paper.studies import STUDIES
from p2padmm.paper.tasks import Progress, Row, available_cores, cluster, processes


def add_paper(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("studies", nargs="*", metavar="STUDY", help=f"{', '.join(STUDIES)} (default: all)")
    add("--quick", action="store_true", help="fewer graphs and coarser sweeps, with the same L and p")
    add("--seed", type=int, default=0, help="draws the graphs and the problems (default 0)")
    add("--out", type=Path, metavar="DIR", help="where the files go (default out/paper, or out/paper-quick)")
    add("--workers", type=int, metavar="N", help="local processes (default: one for each core)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster instead")
    add("--json", action="store_true", help="print the findings as one JSON object")
    add("--quiet", action="store_true", help="show no progress")


def execute_paper(args: argparse.Namespace) -> int:
    if args.scheduler and args.workers is not None:
        raise BadInput("--scheduler uses the cluster's own workers. Leave out --workers.")
    folder = args.out or Path("out", "paper-quick" if args.quick else "paper")
    if not can_draw():
        say(f"warning: only the numbers will be written. {NEEDS_MATPLOTLIB}")
    count = available_cores() if args.workers is None else args.workers
    pool = cluster(args.scheduler) if args.scheduler else processes(count)
    try:
        with pool as executor, _progress(args.quiet) as progress:
            reports = reproduce(
                folder, args.studies, quick=args.quick, seed=args.seed, executor=executor, progress=progress
            )
    except KeyboardInterrupt:
        raise Stop(
            "interrupted", f"The finished work is kept in {folder}. Run the same command again to resume."
        ) from None
    if args.json:
        print(json.dumps(_document(reports, args, folder), indent=2))
    else:
        table = table_three(reports["penalty"]["rows"]) if "penalty" in reports else ""
        print(f"{table}\n\n{conclusion_table(reports)}".strip())
    if not args.quiet:
        say(f"wrote {folder / 'summary.md'}, with each study's files beside it")
    return 0


def _document(reports: dict[str, Row], args: argparse.Namespace, folder: Path) -> Row:
    """One study's report is the document itself. Several stand under `studies`."""
    if len(reports) == 1:
        return next(iter(reports.values())) | {"out": str(folder)}
    conclusions = [report["conclusion"] for report in reports.values() if report["conclusion"]]
    run = {"format": FORMAT, "quick": args.quick, "seed": args.seed, "out": str(folder)}
    return run | {"conclusions": conclusions, "studies": reports}


@contextlib.contextmanager
def _progress(quiet: bool) -> Iterator[Progress]:
    """A bar on a terminal, and elsewhere a line for each tenth of the work."""
    if sys.stderr.isatty() and not quiet:
        from rich import console, progress

        with progress.Progress(console=console.Console(stderr=True), transient=True) as bar:
            task = bar.add_task("studies", total=None)
            yield lambda done, total: bar.update(task, completed=done, total=total)
        return
    shown = -1

    def line(done: int, total: int) -> None:
        nonlocal shown
        if not quiet and 10 * done // total > shown:
            say(f"{done:,} of {total:,} tasks done{' earlier' if done and shown < 0 else ''}")
            shown = 10 * done // total

    yield line
