"""What each process of a local run is given: its own data and its own throwaway key, and no other's."""

import math
import pickle
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args

from msgspec import structs

from p2padmm.base.errors import BadInput
from p2padmm.data.source import Source, modules_for
from p2padmm.job.keys import new_keys
from p2padmm.job.names import usable_name
from p2padmm.job.terms import job_terms
from p2padmm.launcher.child import LOOPBACK, AgentTask
from p2padmm.launcher.rehearsal import Fault, FaultKind, parse_faults
from p2padmm.network.config import OBSERVER, MemberConfig, Peer, job_mesh
from p2padmm.network.driver import Assignment
from p2padmm.network.observer import ObserverConfig
from p2padmm.network.state import StateFolder
from p2padmm.objectives.objective import Objective
from p2padmm.observer.reference import reference_from
from p2padmm.policy.guard import Guard
from p2padmm.routing.mesh import dials_first
from p2padmm.settings import Output, Rehearsal, SiteOptions
from p2padmm.solvers.solver import candidates
from p2padmm.study.assemble import Study
from p2padmm.study.program import SiteInput, prepared


class Tasks:
    """`faults` are the rehearsed ones that have yet to strike. States go in `scratch` unless --state names a folder.

    With no `scratch`, the agents are to make a series of solves. They then keep no state, and have no observer.
    """

    def __init__(
        self, study: Study, options: Mapping[str, Any], started: float, scratch: Path | None
    ) -> None:
        self.study, self.started, self._graph = study, started, study.setting.graph
        self._site, output = SiteOptions.among(options), Output.among(options)
        self._reference, rehearsal = reference_from(output.reference), Rehearsal.among(options)
        self._terms = job_terms(study.job, self._graph)
        self.mesh, self._series = job_mesh(study.job, self._graph), scratch is None
        self.members = range(0 if self._series else OBSERVER, len(self.mesh))
        self._keys = {i: None if study.job.network.insecure else new_keys() for i in self.members}
        kept, folder = self._site.state, self._site.state or scratch
        self._states = {
            i: StateFolder(folder / f"{i}-{usable_name(name)}", throwaway=not kept)
            for i, name in enumerate(self._graph.names)
            if folder
        }
        self.faults = [
            fault
            for kind in get_args(FaultKind)
            for fault in parse_faults(kind, getattr(rehearsal, kind), self.mesh, len(self._graph))
        ]
        self.rehearsed, self.dashboard = bool(self.faults), output.dashboard
        self._latency, self._detours = rehearsal.latency / 1000, bool(rehearsal.block)
        self._blocked: list[tuple[int, int]] = []

    def clear_states(self) -> None:
        """Before a launch and after it, since no agent's state may outlive its launcher."""
        if self._site.state:
            for state in self._states.values():
                state.clear()

    def struck(self, fault: Fault) -> None:
        self.faults.remove(fault)
        if fault.other is not None and math.isinf(fault.seconds):
            self._blocked.append((fault.agent, fault.other))

    def modules(self) -> list[str]:
        """What the fork server should load once, for all."""
        sources = [site_input for site_input in self.study.site_inputs if isinstance(site_input, Source)]
        job, setting = self.study.job, self.study.setting
        analysis, _ = prepared(setting, setting.graph.names[0], self.study.site_inputs[0])
        wanted = {*analysis.modules(), *(module for source in sources for module in modules_for(source))}
        wanted |= {f"p2padmm.solvers.{solver.module}" for solver in candidates(job.solver)[:1]}
        if job.solver.masked:
            wanted.add("p2padmm.session.masks.session")
        return sorted(wanted)

    def _public(self, member: int) -> bytes | None:
        keys = self._keys[member]
        return keys.public if keys else None

    def _member(self, member: int) -> MemberConfig:
        mesh = self.mesh
        peers = {
            j: Peer(mesh.names[j], self._public(j), first=dials_first(mesh, member, j))
            for j in mesh.neighbours[member]
        }
        network = self.study.job.network
        if self._series:  # All are up before the first solve.
            network = structs.replace(network, on_loss="stop", start_timeout=network.timeout)
        else:
            peers[OBSERVER] = Peer("the observer", self._public(OBSERVER))
        return MemberConfig(
            mesh=mesh,
            sites=len(self._graph),
            me=member,
            keys=self._keys[member],
            peers=peers,
            address=LOOPBACK,
            listen=LOOPBACK,
            network=network,
            terms=self._terms,
            state=self._states.get(member),
            runner="solve" if self._series else "run",
            launched=True,
            # On one machine a silent link means a busy processor, and looking for a detour would only add to that.
            detours=self._detours,
        )

    def pickled(self, member: int) -> bytes:
        study, graph = self.study, self._graph
        if member == OBSERVER:
            reference = study.optimum if self._reference is None else self._reference
            publics = [self._public(i) for i in range(len(graph))]
            keys = self._keys[member]
            return pickle.dumps(
                ObserverConfig(study.job, graph, keys, publics, LOOPBACK, reference, self.dashboard)
            )
        assignment = None
        if member < len(graph):
            assignment = Assignment(
                study.setting, study.site_inputs[member], Guard(self._site.min_rows), self.started
            )
        task = AgentTask(
            member=self._member(member),
            assignment=assignment,
            faults=[fault for fault in self.faults if fault.agent == member],
            blocked=[other for agent, other in self._blocked if agent == member],
            latency=self._latency,
        )
        return self.pickled_with(task, member, assignment.site_input if assignment else None)

    def pickled_with(self, message: object, member: int, site_input: SiteInput | None) -> bytes:
        """A message that holds this input. Only a user's objective may have functions in it, which take cloudpickle."""
        if not isinstance(site_input, Objective):
            return pickle.dumps(message)
        import cloudpickle

        try:
            return bytes(cloudpickle.dumps(message))
        except Exception as error:
            raise BadInput(
                f"The objective of agent {self._graph.names[member]} cannot be sent to its process: {error}. "
                "Use simulate, or a factory that makes it there."
            ) from None
