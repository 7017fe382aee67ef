"""The Python functions: `run`, `simulate` and `run_agent`."""

import logging
import os
import sys
import time
from pathlib import Path
from typing import Any

from p2padmm.api.local import in_processes, in_this_process
from p2padmm.api.outcome import Outcome, prepare
from p2padmm.base.errors import Stop
from p2padmm.results.result import Result
from p2padmm.settings.catalogue import given_keywords, takes_options_of

_log = logging.getLogger("p2padmm")


def _kept(outcome: Outcome) -> Result:
    outcome.keep()
    return outcome.result


def _warn(line: str) -> None:
    _log.warning("%s", line)


def _note(line: str) -> None:
    if line.startswith("warning: "):
        _warn(line.removeprefix("warning: "))
    elif line.startswith("dashboard: "):  # Whoever asked for the page needs its address.
        print(line, file=sys.stderr, flush=True)
    else:
        _log.info("%s", line)


@takes_options_of("run")
def run(data: Any = None, *more: Any, **options: Any) -> Result:
    """Fit one model with a process for each agent, over ZeroMQ on loopback.

    `data` is a job file, one table to share out, or a list or dictionary with one entry for each site.
    A table is a path, a data frame, a dictionary of columns or a pair (X, y); a site may instead have
    an `Objective`. With no data it runs the paper's synthetic problem. `topology` may be a networkx graph.

    It raises nothing for bad input or a failed fit: the result's `status` and `message` say how it ended.
    """
    try:
        given = given_keywords("run", options)
        return in_processes([data, *more] if more else data, given, time.time(), _kept, _note)
    except Stop as stop:
        return Outcome.of(stop).result


@takes_options_of("simulate")
def simulate(data: Any = None, *more: Any, **options: Any) -> Result:
    """`run`, with the same numbers, in this process and with no sockets."""
    try:
        given = given_keywords("simulate", options)
        return _kept(in_this_process([data, *more] if more else data, given, time.time(), _note))
    except Stop as stop:
        return Outcome.of(stop).result


@takes_options_of("agent")
async def run_agent(job: str | os.PathLike[str], name: str, *, data: Any = None, **options: Any) -> Result:
    """Run one agent of a job inside this event loop. `data`, a table or an `Objective`, overrides the job's file.

    Cancelling it tells the neighbours. Warnings go to the logger "p2padmm".
    """
    from p2padmm.api.site import listening, member_from
    from p2padmm.job.names import member_name
    from p2padmm.network.hooks import Hooks
    from p2padmm.results.inference import add_inference
    from p2padmm.study.assemble import read_job_with

    class Logged(Hooks):
        def warn(self, line: str) -> None:
            _warn(line)

    out = None
    try:
        given = given_keywords("agent", options)
        out = prepare(given)
        read = read_job_with(Path(job), given)
        member = member_from(read, member_name(read, str(name)), data, given, time.time(), _warn)
        async with listening(member, member.transport(), Logged()) as part:
            result = await part.run()
    except Stop as stop:
        return _kept(Outcome.of(stop, out))
    add_inference(result)
    return _kept(Outcome(result, out, read, member.graph))
