"""From a job and a site's own options to its node."""

import contextlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from p2padmm.api.agent import refuse_at_relay
from p2padmm.base.errors import BadInput, Stop
from p2padmm.base.text import listing
from p2padmm.data.cache import CachedSource
from p2padmm.data.grid import Expected
from p2padmm.data.source import Source
from p2padmm.data.storage import stored
from p2padmm.graphs.graph import Graph
from p2padmm.joining.reception import Reception
from p2padmm.network.background import on_interrupt
from p2padmm.network.config import member_config
from p2padmm.network.driver import Hooks, Relay
from p2padmm.network.member import Member
from p2padmm.node import audit
from p2padmm.node.local import require_keys
from p2padmm.node.node import Node
from p2padmm.node.part import NodeConfig
from p2padmm.settings import Job, SiteOptions
from p2padmm.settings.commands import NodeOptions
from p2padmm.study.assemble import job_graph, job_input
from p2padmm.study.guarding import policy_guard
from p2padmm.study.unused import unused_by_network


def _node_config(
    job: Job, graph: Graph, name: str, data: str | None, options: Mapping[str, Any]
) -> NodeConfig:
    source, own = job_input(job, name, None, data), NodeOptions.among(options)
    assert isinstance(source, Source)
    if isinstance(source.origin, Path):
        with stored(source.origin):
            pass  # A mistyped name is refused now. Later, the node outlives its file.
    expected = Expected(tuple(source.reading.rename), job.model.columns)
    log = own.audit or job.folder / audit.DEFAULT_AUDIT
    return NodeConfig(
        job=job,
        graph=graph,
        name=name,
        source=CachedSource(source.origin, source.reading, source.block, source.where, expected),
        guard=policy_guard(job, name, options, log.parent),
        audit=log,
        max_seconds=own.max_seconds,
    )


def _look_over(config: NodeConfig, say: Callable[[str], None]) -> None:
    """Show what the others will be offered. A fault may be mended while the node runs, so it is only warned of."""
    say(f"policy: {config.policy.summary()}")
    try:
        say(f"columns: {listing(config.columns(), 40)}")
    except Stop as stop:
        say(f"warning: {stop.message}")
    try:
        audit.append(config.audit, b"")
    except OSError as error:
        say(
            f"warning: Requests are refused while the audit log cannot be written. {audit.unwritable(config.audit, error)}"
        )


def _unused(job: Job, options: Mapping[str, Any]) -> list[str]:
    warnings = unused_by_network(job, options)
    if job.network.on_loss == "continue":
        warnings.append('on_loss = "continue" has no effect: each request needs every site.')
    if job.observer:
        warnings.append("The job's observer hears nothing of a node's fits.")
    return warnings


async def stand(
    job: Job, name: str, data: str | None, options: Mapping[str, Any], say: Callable[[str], None]
) -> Member:
    """Be that member's node until Ctrl-C or SIGTERM. It gives the member, which has left."""
    require_keys(job)
    graph, config = job_graph(job), None
    if name in job.relays:
        refuse_at_relay(options, data, "columns", *NodeOptions.__struct_fields__)
    elif name in job.agents:
        config = _node_config(job, graph, name, data, options)
    else:
        raise BadInput("The observer has no node. Name a site of the job.")
    links = member_config(job, graph, name, SiteOptions.among(options), standing=True)
    async with contextlib.AsyncExitStack() as stack:
        member = await stack.enter_async_context(
            Member(links, lambda line: say(f"warning: {line}"), alone=True)
        )
        part: Node | Relay = Relay(member, Hooks(), lasting=True)
        if config:
            part = await stack.enter_async_context(Node(config, member, say))
        member.listen()
        for warning in _unused(job, options):
            member.warn(warning)
        if config:
            _look_over(config, say)
        say(links.described())
        if job.path:
            Reception(job.path, member, say)
        on_interrupt(part.interrupt)
        await part.run()
    return member
