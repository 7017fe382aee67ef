"""One member of a job, as `agent`, `check` and `run_agent` all set it up."""

import os
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from msgspec import Struct

from p2padmm.api.outcome import Outcome, log_warning, prepare
from p2padmm.base.errors import BadInput, Stop
from p2padmm.graphs.graph import Graph
from p2padmm.job.names import member_name
from p2padmm.network.config import MemberConfig, member_config
from p2padmm.network.driver import Assignment, Hooks, part_for
from p2padmm.network.member import Member
from p2padmm.policy.guard import Guard
from p2padmm.results.result import Result, add_inference
from p2padmm.settings import Job, Reading, SiteOptions
from p2padmm.settings.catalogue import OPTIONS, given_keywords, takes_options_of
from p2padmm.study.assemble import job_graph, job_input, read_job_with, setting_of
from p2padmm.study.unused import refuse, unused_by_network, unused_by_sites


class JobMember(Struct, frozen=True):
    """A host that only relays has no `assignment`."""

    job: Job
    graph: Graph
    name: str
    site: SiteOptions
    assignment: Assignment | None

    def config(self) -> MemberConfig:
        """This alone needs the keys and addresses."""
        return member_config(self.job, self.graph, self.name, self.site)

    def outcome(self, result: Result, out: Path | None) -> Outcome:
        add_inference(result)
        return Outcome(result, out, self.job, self.graph)


def member_from(
    job: Job, name: str, data: Any, options: Mapping[str, Any], started: float, warn: Callable[[str], None]
) -> JobMember:
    site, graph = SiteOptions.among(options), job_graph(job)
    if name in job.relays:
        refuse_at_relay(options, data)
        return JobMember(job, graph, name, site, None)
    if name not in job.agents:
        raise BadInput("The observer is no agent. Start it with `p2padmm observe JOB`.")
    setting, site_input = setting_of(job, graph), job_input(job, name, site.objective, data)
    assignment = Assignment(setting, site_input, _guard(job, name, options), started)
    for warning in unused_by_sites(job, options, {name: site_input}) + unused_by_network(job, options):
        warn(warning)
    return JobMember(job, graph, name, site, assignment)


def refuse_at_relay(options: Mapping[str, Any], data: Any, *also: str) -> None:
    """The options that are about a site's data."""
    of_data = ("objective", "min_rows", "policy", *also)
    own = [name for name in options if name in of_data or OPTIONS[name].group is Reading]
    refuse(own if data is None else [*own, "data"], "a host that only relays")


def _guard(job: Job, name: str, options: Mapping[str, Any]) -> Guard:
    if not (site := SiteOptions.among(options)).policy:
        return Guard(site.min_rows)
    from p2padmm.study.guarding import policy_guard

    return policy_guard(job, name, options, job.folder)


@takes_options_of("agent")
async def run_agent(job: str | os.PathLike[str], name: str, *, data: Any = None, **options: Any) -> Result:
    """Run one agent of a job inside this event loop. `data`, a table or an `Objective`, overrides the job's file.

    Cancelling it tells the neighbours. Warnings go to the logger "p2padmm".
    """
    out = None
    try:
        given = given_keywords("agent", options)
        out = prepare(given)
        read = read_job_with(Path(job), given)
        site = member_from(read, member_name(read, str(name)), data, given, time.time(), log_warning)
        async with Member(site.config(), log_warning) as member:
            member.listen()
            result = await part_for(member, site.assignment, Hooks()).run()
    except Stop as stop:
        return Outcome.of(stop, out).kept()
    return site.outcome(result, out).kept()
