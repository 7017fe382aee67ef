"""Run one agent of a job. Agents may start in any order.

One that crashes rejoins if it is started again within the timeout.
"""

import argparse
import asyncio
import contextlib
import os
import sys
from functools import partial

from p2padmm.api.agent import JobMember, member_from
from p2padmm.api.outcome import Outcome, prepare
from p2padmm.base.errors import Stop
from p2padmm.base.text import listing
from p2padmm.cli.options import add_member_arguments, add_options, given_options
from p2padmm.cli.output import Ticker, finish, reading, warn
from p2padmm.job.names import member_name, name_from_rank
from p2padmm.network.background import off_loop, on_interrupt, run_loop
from p2padmm.network.driver import Hooks, part_for
from p2padmm.network.member import Member
from p2padmm.observer.news import Pulse
from p2padmm.results.result import Result
from p2padmm.study.assemble import read_job_with


def add_agent(parser: argparse.ArgumentParser) -> None:
    add_member_arguments(parser, nameless=True)
    add_options(parser, "agent")
    parser.epilog = (
        "With no NAME, the rank that MPI, Slurm or a Kubernetes indexed Job gives picks the agent."
    )


class _Shown(Hooks):
    """Prints the progress and the result. `finishing` is the saving and printing, once there is a result."""

    def __init__(self, args: argparse.Namespace, site: JobMember, ticker: Ticker) -> None:
        self._args, self._site, self._ticker = args, site, ticker
        self._step, self._detoured = -1, set[str]()
        self._stdout = sys.stdout
        self.finishing: asyncio.Future[Exception | None] | None = None

    def _where(self, name: str) -> str:
        address = self._site.job.agents[name].address
        return f"{name} at {address}" if address else f"{name} (it has no address)"

    def pulse(self, pulse: Pulse) -> None:
        stalled, first = pulse.step == self._step, self._step < 0
        self._step = pulse.step
        for name in set(pulse.detoured) - self._detoured:
            self._ticker.note(f"the link to {name} goes by a detour")
        for name in self._detoured - {*pulse.detoured, *pulse.lost}:
            self._ticker.note(f"the link to {name} is direct again")
        self._detoured = set(pulse.detoured)
        parts = []
        if pulse.round or pulse.reading:
            parts.append(f"round {pulse.round:,}" if pulse.round else reading(pulse.rows))
        if pulse.waiting_for and (stalled or pulse.phase == "connecting"):
            parts.append(f"waiting for {listing([self._where(name) for name in pulse.waiting_for], 4)}")
        if pulse.phase != "done":
            (self._ticker.note if first else self._ticker.show)(", ".join(parts) or "setting up")

    def ended(self, result: Result) -> None:
        """A report can take seconds to write, in which the neighbours must still be answered."""
        self._ticker.close()
        self.finishing = asyncio.ensure_future(off_loop(partial(self._finish, result)))

    def _finish(self, result: Result) -> Exception | None:
        try:
            with contextlib.redirect_stdout(self._stdout):
                finish(self._args, self._site.outcome(result, self._args.out))
        except Exception as error:  # Whatever became of the output, the neighbours must still be told.
            return error
        return None


async def _live(site: JobMember, shown: _Shown, ticker: Ticker) -> int:
    async with Member(site.config(), lambda line: ticker.note(f"warning: {line}"), alone=True) as member:
        member.listen()
        part = part_for(member, site.assignment, shown)
        on_interrupt(part.interrupt)
        ticker.note(member.config.described())
        result = await part.run()
        await asyncio.sleep(0)  # `ended` may be next in line.
    trouble = await shown.finishing if shown.finishing else None  # It bears on the exit code.
    member.worker.exit_if_busy(result.exit_code)
    if trouble:
        raise trouble
    return result.exit_code


def execute_agent(args: argparse.Namespace) -> int:
    options = given_options(args)
    out = prepare(options)
    try:
        job = read_job_with(args.job, options)
        name = name_from_rank(job, os.environ) if args.name is None else member_name(job, args.name)
        site = member_from(job, name, args.data, options, args.started, warn)
        with Ticker(quiet=args.quiet) as ticker:
            shown = _Shown(args, site, ticker)
            with contextlib.redirect_stdout(sys.stderr):  # What an objective prints is no part of the result.
                return run_loop(_live(site, shown, ticker))
    except Stop as stop:
        return finish(args, Outcome.of(stop, out))
