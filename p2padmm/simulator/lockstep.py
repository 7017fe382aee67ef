"""Every agent's program in one process, with the messages passed by hand."""

from bisect import bisect_left
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from msgspec import structs

from p2padmm.base.arrays import Floats
from p2padmm.data.memory import generated
from p2padmm.data.source import Source
from p2padmm.graphs.graph import Graph
from p2padmm.policy.guard import Guard
from p2padmm.results.result import Result, with_every_variable
from p2padmm.session import wire
from p2padmm.session.steps import Exchange, Steps, with_notices
from p2padmm.settings import Job, ModelOptions, SolverOptions
from p2padmm.simulator.record import Collector, Record
from p2padmm.study.assemble import setting_of
from p2padmm.study.program import Setting, SiteInput, open_session, program_on

T = TypeVar("T")

_HEAD = wire.head(wire.NO_RUN)


def _delivered(graph: Graph, sent: list[Exchange]) -> tuple[list[list[wire.Frame]], int]:
    """Each agent's frames, and the bytes of them all. A message for all neighbours is parsed once."""
    plain, size = [], 0
    for exchange, around in zip(sent, graph.neighbours, strict=True):
        plain.append(wire.parse(data := _HEAD + exchange.body))
        size += len(data) * len(around)
    frames = [[plain[j] for j in around] for around in graph.neighbours]
    for j, exchange in enumerate(sent):
        for i, body in exchange.special.items() if exchange.special else ():
            frames[i][bisect_left(graph.neighbours[i], j)] = wire.parse(_HEAD + body)
            size += len(body) - len(exchange.body)
    return frames, size


def run_together(graph: Graph, programs: Sequence[Steps[T]], record: Record | None = None) -> list[T]:
    """What each agent's steps return. Raises `Stop` where a site does. A `record` is told of the bytes."""
    frames: Sequence[list[wire.Frame] | None] = [None] * len(programs)
    returned: list[T] = []
    with np.errstate(all="ignore"):
        while True:
            sent = []
            for steps, heard in zip(programs, frames, strict=True):
                try:
                    sent.append(steps.send(heard))
                except StopIteration as end:
                    returned.append(end.value)
            if returned:
                assert not sent, "the agents' programs went different ways"
                return returned
            frames, size = _delivered(graph, sent)
            if record:
                record.sent += size


def run_lockstep(
    setting: Setting, inputs: Sequence[SiteInput], record: Record, guard: Guard | None = None
) -> Result:
    setting = structs.replace(setting, runner="run")
    graph, listener = setting.graph, Collector(record, len(inputs))
    programs = [
        program_on(open_session(setting, i, listener), setting, site_input, guard)
        for i, site_input in enumerate(inputs)
    ]
    results = run_together(graph, [program.steps for program in programs], record)
    result = with_every_variable(results[setting.tree.root], results)
    return with_notices(result, [notice for program in programs for notice in program.notices()])


def iterates(graph: Graph, matrices: Floats, targets: Floats, solver: SolverOptions) -> Floats:
    """Every round's x_i, of shape (rounds, L, n), for f_i = ½‖targets[i] − matrices[i]·x‖²."""
    model = ModelOptions(no_intercept=True)
    inputs = [Source(generated(*pair)) for pair in zip(matrices, targets, strict=True)]
    rounds: list[Floats] = []
    run_lockstep(
        setting_of(Job(model=model, solver=solver), graph), inputs, Record(lambda _, x: rounds.append(x))
    )
    return np.array(rounds)
