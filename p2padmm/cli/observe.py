"""Watch a job's run: the rate ρ̄_k live, the trace and the dashboard. The agents do not need it."""

import argparse
import asyncio
import time
from pathlib import Path

from p2padmm.api.outcome import Outcome, prepare
from p2padmm.base.errors import BadInput
from p2padmm.cli.options import add_options, given_options
from p2padmm.cli.output import Ticker, finish, warn
from p2padmm.network.background import on_interrupt, run_loop
from p2padmm.network.config import listening_address, own_keys, public_key
from p2padmm.network.observer import Observer, ObserverConfig
from p2padmm.observer.reference import reference_from
from p2padmm.results.result import Result, add_inference
from p2padmm.settings import Job
from p2padmm.study.assemble import job_graph, read_job_with
from p2padmm.study.unused import unused_by_network


def add_observe(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", type=Path, metavar="JOB")
    add_options(parser, "observe")


def _config(args: argparse.Namespace, job: Job) -> ObserverConfig:
    graph, reference = job_graph(job), reference_from(args.reference)
    if job.observer is None or not job.observer.address:
        raise BadInput('The job has no observer to report to. Add [observer] with address = "host:port".')
    address = listening_address(job.observer, args.bind)
    assert address
    keys = own_keys(job, "observer", args.key, list(graph.names))
    agent_keys = [public_key(job, job.agents[name]) for name in graph.names]
    return ObserverConfig(job, graph, keys, agent_keys, address, reference, args.dashboard)


async def _observe(args: argparse.Namespace, config: ObserverConfig, ticker: Ticker) -> int:
    async with Observer(config, ticker.note) as observer:
        job, graph, watch = config.job, config.graph, observer.watch
        await observer.open()
        ticker.note(f"observer: listening on {config.address}")
        outcome = asyncio.ensure_future(observer.outcome())
        on_interrupt(outcome.cancel)
        while not (await asyncio.wait([outcome], timeout=0.2))[0]:
            ticker.progress(watch.progress(time.monotonic()), len(graph))
        result = Result(
            status="interrupted", message="The observer was interrupted. The agents go on without it."
        )
        if not outcome.cancelled():
            result = outcome.result()
        add_inference(result)
        watch.finish(result)
        result.warnings += watch.warnings
        ticker.close()
        code = finish(args, Outcome(result, args.out, job, graph, watch.snapshot(time.monotonic())))
        if not outcome.cancelled():
            scraped = asyncio.ensure_future(observer.await_last_scrape())
            on_interrupt(scraped.cancel)
            await asyncio.wait([scraped])
        return code


def execute_observe(args: argparse.Namespace) -> int:
    options = given_options(args)
    prepare(options)
    job = read_job_with(args.job, options)
    for warning in unused_by_network(job, options):
        warn(warning)
    with Ticker(quiet=args.quiet) as ticker:
        return run_loop(_observe(args, _config(args, job), ticker))
