"""Every agent's program in one process, with the messages passed by hand."""

import numpy as np

from p2padmm.arrays import Floats
from p2padmm.data.source import Source, in_memory
from p2padmm.graphs.graph import Graph
from p2padmm.models.local import Site
from p2padmm.models.plan import Plan
from p2padmm.protocol import wire
from p2padmm.protocol.collectives import Exchange, Lockstep
from p2padmm.protocol.member import Listener, Member, Setting
from p2padmm.protocol.messages import Tuning
from p2padmm.protocol.program import program
from p2padmm.protocol.rules import Rule
from p2padmm.result import Result
from p2padmm.settings import Job, Model, Solver
from p2padmm.simulator.record import Record
from p2padmm.study import open_site, setting_of


class _Collector(Listener):
    """Hears from the agents in turn, and records a round once all have solved it."""

    def __init__(self, record: Record, agents: int) -> None:
        self._record, self._agents = record, agents
        self._rows: list[Floats] = []

    def planned(self, plan: Plan, tuning: Tuning | None) -> None:
        self._record.names = plan.names

    def iterated(self, done: int, rule: Rule) -> None:
        self._rows.append(rule.coefficients())
        if len(self._rows) == self._agents:
            self._record.add(np.array(self._rows))
            self._rows.clear()


def run_lockstep(setting: Setting, sites: list[Site], record: Record) -> Result:
    """Raises `Stop` where a site does."""
    graph = setting.graph
    listener, head = _Collector(record, len(graph)), wire.head(wire.NO_RUN)
    programs = [
        program(Member(setting, i, site, Lockstep(graph, setting.tree, i), listener), i)
        for i, site in enumerate(sites)
    ]
    try:
        with np.errstate(all="ignore"):
            sent: list[Exchange] = [next(each) for each in programs]
            while True:
                plain = [wire.parse(head + exchange.body) for exchange in sent]
                full = {
                    i: (wire.parse(head + each.full), set(each.to)) for i, each in enumerate(sent) if each.to
                }
                sent = [
                    each.send(
                        [
                            full[j][0] if j in full and i in full[j][1] else plain[j]
                            for j in graph.neighbours[i]
                        ]
                    )
                    for i, each in enumerate(programs)
                ]
    except StopIteration as end:
        result: Result = end.value
        return result


def iterates(graph: Graph, matrices: Floats, targets: Floats, solver: Solver) -> Floats:
    """Every round's x_i, of shape (rounds, L, n), for f_i = ½‖targets[i] − matrices[i]·x‖²."""
    model = Model(no_intercept=True)
    pairs = zip(matrices, targets, strict=True)
    sites = [open_site(graph, i, Source(in_memory(pair, model)), model) for i, pair in enumerate(pairs)]
    rounds: list[Floats] = []
    run_lockstep(
        setting_of(Job(model=model, solver=solver), graph), sites, Record(lambda _, x: rounds.append(x))
    )
    return np.array(rounds)
