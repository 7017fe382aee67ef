"""One member of a job, as `agent`, `check` and `run_agent` all set it up."""

import contextlib
from collections.abc import AsyncIterator, Callable, Mapping
from typing import Any

from msgspec import Struct

from p2padmm.base.errors import BadInput
from p2padmm.graphs.graph import Graph
from p2padmm.job.terms import job_terms
from p2padmm.network.config import AgentConfig, TransportConfig, transport_config
from p2padmm.network.driver import Driver
from p2padmm.network.member import Hooks, Relay, Transport
from p2padmm.network.state import DEFAULT_FOLDER, StateFolder
from p2padmm.policy.guard import Guard
from p2padmm.settings import Job, Reading, SiteOptions
from p2padmm.settings.catalogue import OPTIONS
from p2padmm.study.assemble import job_graph, job_input, setting_of
from p2padmm.study.unused import refuse, unused_by_network, unused_by_sites


class JobMember(Struct, frozen=True):
    """`agent` is None at a host that only relays."""

    job: Job
    graph: Graph
    name: str
    site: SiteOptions
    agent: AgentConfig | None

    def transport(self) -> TransportConfig:
        """This alone needs the keys and addresses."""
        return transport_config(self.job, self.graph, self.name, self.site)


def member_from(
    job: Job, name: str, data: Any, options: Mapping[str, Any], started: float, warn: Callable[[str], None]
) -> JobMember:
    site, graph = SiteOptions.among(options), job_graph(job)
    if name in job.relays:
        own = [
            key
            for key in options
            if OPTIONS[key].group is Reading or key in ("objective", "min_rows", "policy")
        ]
        refuse(own + ["data"] * (data is not None), "a host that only relays")
        return JobMember(job, graph, name, site, None)
    if name not in job.agents:
        raise BadInput("The observer is no agent. Start it with `p2padmm observe JOB`.")
    agent = AgentConfig(
        setting=setting_of(job, graph),
        network=job.network,
        terms=job_terms(job, graph),
        me=graph.names.index(name),
        site_input=job_input(job, name, site.objective, data),
        state=StateFolder(site.state or job.folder / DEFAULT_FOLDER / name),
        started=started,
        guard=_guard(job, name, options),
        observed=bool(job.observer and job.observer.address),
    )
    for warning in unused_by_sites(job, options, {name: agent.site_input}) + unused_by_network(job, options):
        warn(warning)
    return JobMember(job, graph, name, site, agent)


@contextlib.asynccontextmanager
async def listening(
    member: JobMember, config: TransportConfig, hooks: Hooks, *, alone: bool = False
) -> AsyncIterator[Driver | Relay]:
    """The member on its sockets, ready to `run`."""
    transport = Transport(config)
    try:
        transport.listen()
        part: Driver | Relay
        if member.agent:
            part = Driver(member.agent, transport, hooks, alone=alone)
        else:
            part = Relay(transport, range(len(member.graph)), member.job.network, hooks)
        transport.router.recipient = part
        yield part
    finally:
        await transport.close()


def _guard(job: Job, name: str, options: Mapping[str, Any]) -> Guard:
    if not (site := SiteOptions.among(options)).policy:
        return Guard(site.min_rows, masked=job.solver.masked)
    from p2padmm.study.guarding import policy_guard

    return policy_guard(job, name, options, job.folder)
