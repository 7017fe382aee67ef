"""Run several methods on one problem, as `simulate` would, and compare their rounds, bytes and rates.

Every method is measured against the same optimum. With --out it plots the error against rounds and against bytes.
"""

import argparse
import math
import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from p2padmm.api.fitting import in_this_process
from p2padmm.api.outcome import Outcome, prepare
from p2padmm.base.errors import BadInput
from p2padmm.base.limits import MAX_SIMULATED_AGENTS
from p2padmm.base.text import counted, listing
from p2padmm.cli.options import add_data_argument, add_options, given_options
from p2padmm.cli.output import Ticker, finish
from p2padmm.objectives.factory import load_method
from p2padmm.results.comparison import Comparison, MethodRun, MethodTrace
from p2padmm.results.result import Result, Seconds
from p2padmm.settings import SolverOptions
from p2padmm.settings.catalogue import OPTIONS
from p2padmm.settings.option import flag
from p2padmm.settings.own_method import OwnMethod
from p2padmm.settings.request import asked_for
from p2padmm.study.assemble import study_from

# The options that only some methods can use, with the values that leave them unused.
_FOR_ADMM = {"penalty": "auto", "theta": 1.0}
_FOR_OWN = ("drop", "directed")


def add_compare(parser: argparse.ArgumentParser) -> None:
    add_data_argument(parser)
    parser.add_argument(
        "--methods",
        metavar="A,B",
        action="append",
        help="each is admm, newton, dgd or FILE.py:FUNCTION (default: admm,dgd)",
    )
    add_options(parser, "simulate")


def execute_compare(args: argparse.Namespace) -> int:
    options = given_options(args)
    if "method" in options:
        raise BadInput(
            "`p2padmm compare` takes its methods from --methods. Name them there, and leave out --method."
        )
    words = [word.strip() for each in args.methods or ["admm,dgd"] for word in each.split(",")]
    method = OPTIONS["method"]
    methods = {word: method.read(method.given(word, "simulate"), "--methods") for word in words}
    for own in methods.values():
        if isinstance(own, OwnMethod):
            load_method(own)  # A mistyped name should not wait for the other methods' runs.
    with Ticker(quiet=args.quiet) as ticker:
        outcome = _compare(args.data or None, methods, options, ticker)
    outcome.result.seconds = Seconds(total=time.time() - args.started)
    return finish(args, outcome)


def _compare(data: Any, methods: Mapping[str, Any], options: dict[str, Any], ticker: Ticker) -> Outcome:
    out = prepare(options)
    options.pop("out", None)
    said: list[list[str]] = []

    def simulate(name: str, chosen: Mapping[str, Any]) -> Result:
        said.append([])
        ticker.show(name)
        return in_this_process(
            data, chosen, time.time(), said[-1].append, partial(_tick, ticker, name)
        ).result

    plain = {name: value for name, value in options.items() if name not in _FOR_OWN}
    study = study_from(data, plain, MAX_SIMULATED_AGENTS)
    job, graph = study.job, study.setting.graph
    if asked := asked_for(job.model):
        raise BadInput(f"`p2padmm compare` compares single fits, so it takes no {flag(asked[0].called())}.")
    warnings = []
    if "reference" not in options and study.optimum is None:
        best = _best_fit(plain, job.solver, partial(simulate, "the optimum"))
        if best.status not in ("converged", "round_limit"):
            return Outcome(best, out, job, graph)
        if best.trace and not best.trace.estimated:
            plain["reference"] = options["reference"] = best.coefficients
        else:
            warnings.append("No optimum was found to measure against, so the errors are estimates.")

    results = {}
    for name, method in methods.items():
        chosen = (plain if isinstance(method, str) else options) | {"method": method}
        results[name] = simulate(name, chosen if method == "admm" else chosen | _FOR_ADMM)
        if results[name].status == "interrupted":
            return Outcome(results[name], out, job, graph)
    # An option that one method has no use for may be meant for another.
    for line in (line for line in said[-1] if all(line in lines for lines in said[-len(methods) :])):
        ticker.note(line)
    built_in = [name for name, method in methods.items() if isinstance(method, str)]
    if built_in and (withheld := [flag(name) for name in _FOR_OWN if name in options]):
        warnings.append(
            f"{listing(built_in)} ran without {listing(withheld)}, which only your own methods take."
        )
    result = _together(results, job.solver.tolerance)
    result._warn(*warnings)
    return Outcome(result, out, job, graph)


def _tick(ticker: Ticker, name: str, done: int) -> None:
    if done % 100 == 0:
        ticker.show(f"{name}: round {done:,}")


def _best_fit(
    options: Mapping[str, Any], asked: SolverOptions, simulate: Callable[[Mapping[str, Any]], Result]
) -> Result:
    """By the default method, and with at least its default tolerance and rounds."""
    usual = SolverOptions()
    chosen = {
        **options,
        **_FOR_ADMM,
        "tolerance": min(asked.tolerance, usual.tolerance),
        "max_rounds": usual.max_rounds,
    }
    return simulate({**chosen, "method": "admm"} if asked.method == "dgd" else chosen)


def _together(results: Mapping[str, Result], tolerance: float) -> Result:
    """One result with a row for each, unless no method made a round. Then the first one's says why."""
    if not any(each.trace for each in results.values()):
        return next(iter(results.values()))
    found = Comparison()
    for name, each in results.items():
        error = rate = within_from = None
        sent, rounds = each.bytes_sent, each.rounds
        if trace := each.trace:
            errors, rounds = trace.relative_error, len(trace.rate)
            # Beyond 1,000 agents the simulator reckons the bytes in bulk, and not round by round.
            by_round = np.linspace(0, sent, rounds + 1)[1:] if trace.bytes_sent is None else trace.bytes_sent
            found.method_traces[name] = MethodTrace(
                by_round.astype(int).tolist(), errors.tolist(), trace.rate.tolist()
            )
            sent = max(sent, int(by_round[-1]))
            if math.isfinite(errors[-1]):
                error, rate = float(errors[-1]), float(trace.rate[-1]) if each.rate is None else each.rate
            if errors[-1] <= tolerance:
                within_from = int(np.flatnonzero(~(errors <= tolerance)).max(initial=-1)) + 2
        found.comparison[name] = MethodRun(
            each.status, each.message, rounds, each.exchanges, sent, error, rate, within_from
        )
    converged = sum(each.status == "converged" for each in results.values())
    fitted = max(results.values(), key=lambda each: each.rows)
    return Result(
        status="ok",
        message=f"{converged} of {counted(len(results), 'method')} converged to a relative error of {tolerance:g}.",
        findings=[found],
        agents=fitted.agents,
        rows=fitted.rows,
        rows_dropped=fitted.rows_dropped,
        warnings=list(dict.fromkeys(line for each in results.values() for line in each.warnings)),
    )
