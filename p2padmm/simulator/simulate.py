"""A whole study in this process."""

import time
from collections.abc import Callable

from threadpoolctl import threadpool_limits

from p2padmm.base.arrays import Floats
from p2padmm.base.errors import Stop
from p2padmm.base.limits import MAX_PROCESSES
from p2padmm.observer.reference import Reference
from p2padmm.policy.guard import Guard
from p2padmm.results.result import Result, Seconds, add_inference
from p2padmm.simulator.bulk import run_bulk
from p2padmm.simulator.lockstep import run_lockstep
from p2padmm.simulator.record import Record
from p2padmm.study.assemble import Study


def simulate_study(
    study: Study,
    *,
    started: float,
    reference: Reference | None = None,
    min_rows: int = 0,
    on_round: Callable[[int], None] | None = None,
    on_rows: Callable[[int], None] | None = None,
) -> Result:
    """Up to the size that `run` takes, every message is passed, and the result is `run`'s to the bit."""
    agents = len(study.site_inputs)
    first = last = 0.0
    rounds = 0

    def clock(done: int, _: Floats) -> None:
        nonlocal first, last, rounds
        last, rounds = time.time(), done
        first = first or last
        if on_round:
            on_round(done)

    record = Record(clock, on_rows)
    try:
        # One thread, as agents have, since the order of a sum depends on the threads that share it.
        with threadpool_limits(1, "blas"):
            result = (run_lockstep if agents <= MAX_PROCESSES else run_bulk)(
                study.setting, study.site_inputs, record, Guard(min_rows)
            )
    except Stop as stop:
        result = Result.of(stop, agents=agents, rounds=rounds)
    except KeyboardInterrupt:
        result = Result(status="interrupted", message="Interrupted.", agents=agents, rounds=rounds)
    result.masked = study.setting.solver.masked
    add_inference(result)
    result._attach(record.trace(result, study.optimum if reference is None else reference))
    now = time.time()
    result.seconds = Seconds((first or now) - started, last - first, now - started)
    return result
