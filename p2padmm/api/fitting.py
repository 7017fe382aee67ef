"""`run` and `simulate`, as both the commands and the Python functions perform them.

Imports wait until they are needed, so that `run`'s fork server loads its own meanwhile.
"""

import contextlib
import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

from p2padmm.api.outcome import Outcome, log_note, prepare
from p2padmm.base.errors import Stop
from p2padmm.base.limits import MAX_PROCESSES, MAX_SIMULATED_AGENTS
from p2padmm.base.text import counted
from p2padmm.results.result import Result
from p2padmm.settings import Output, SiteOptions
from p2padmm.settings.catalogue import given_keywords, takes_options_of

if TYPE_CHECKING:
    from p2padmm.launcher.fork_server import ForkServer
    from p2padmm.observer.snapshot import Progress
    from p2padmm.study.assemble import Study


T = TypeVar("T")


def local_study(
    data: Any, options: Mapping[str, Any], most_agents: int, on_note: Callable[[str], None]
) -> "Study":
    from p2padmm.study.assemble import study_from
    from p2padmm.study.unused import unused_by_network, unused_by_sites, unused_by_synthetic

    study = study_from(data, options, most_agents)
    if data is None and "objective" not in options:
        warnings = unused_by_synthetic(options)
    else:
        site_inputs = dict(zip(study.job.agents, study.site_inputs, strict=True))
        warnings = unused_by_sites(study.job, options, site_inputs) + unused_by_network(study.job, options)
    for warning in warnings:
        on_note(f"warning: {warning}")
    return study


def in_processes(
    data: Any,
    options: Mapping[str, Any],
    started: float,
    conclude: Callable[[Outcome], T],
    on_note: Callable[[str], None],
    on_progress: Callable[["Progress", int], None] = lambda progress, agents: None,
    fork_server: "ForkServer | None" = None,
) -> T:
    """`conclude` is given the outcome while the dashboard is still up. Raises `Stop` for an unusable `out`.

    A `fork_server` that was started sooner is used, and closed.
    """
    from p2padmm.launcher.fork_server import ForkServer

    with contextlib.closing(fork_server or ForkServer()) as fork_server:
        from p2padmm.launcher.supervisor import Supervisor
        from p2padmm.launcher.tasks import Tasks

        out = prepare(options)
        try:
            from p2padmm.study.assemble import with_file_read_once

            study = with_file_read_once(local_study(data, options, MAX_PROCESSES, on_note))
            graph = study.setting.graph
            tasks = Tasks(study, options, started, fork_server.folder)
            links = counted(sum(map(len, graph.neighbours)) // 2, "link")
            on_note(f"starting {counted(len(graph), 'agent')} with {links}, and an observer")
            supervisor = Supervisor(tasks, fork_server, lambda now: on_progress(now, len(graph)), on_note)
            result, snapshot = supervisor.run()
        except Stop as stop:
            return conclude(Outcome.of(stop, out))
        concluded = conclude(Outcome(result, out, study.job, graph, snapshot))
        supervisor.await_dashboard()
    tasks.clear_states()
    return concluded


def in_this_process(
    data: Any,
    options: Mapping[str, Any],
    started: float,
    on_note: Callable[[str], None],
    on_round: Callable[[int], None] | None = None,
    on_rows: Callable[[int], None] | None = None,
) -> Outcome:
    """Raises `Stop` for an unusable `out`."""
    from p2padmm.observer.reference import reference_from
    from p2padmm.simulator.simulate import simulate_study
    from p2padmm.study.unused import unused_in_simulation

    out = prepare(options)
    try:
        from p2padmm.study.assemble import with_file_read_once

        study = with_file_read_once(local_study(data, options, MAX_SIMULATED_AGENTS, on_note))
        for warning in unused_in_simulation(options):
            on_note(f"warning: {warning}")
        result = simulate_study(
            study,
            started=started,
            reference=reference_from(Output.among(options).reference),
            min_rows=SiteOptions.among(options).min_rows,
            on_round=on_round,
            on_rows=on_rows,
        )
    except Stop as stop:
        return Outcome.of(stop, out)
    return Outcome(result, out, study.job, study.setting.graph)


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
        return in_processes([data, *more] if more else data, given, time.time(), Outcome.kept, log_note)
    except Stop as stop:
        return Outcome.of(stop).result


@takes_options_of("simulate")
def simulate(data: Any = None, *more: Any, **options: Any) -> Result:
    """`run`, with the same numbers, in this process and with no sockets."""
    try:
        given = given_keywords("simulate", options)
        return in_this_process([data, *more] if more else data, given, time.time(), log_note).kept()
    except Stop as stop:
        return Outcome.of(stop).result
