"""From a job and a site's own options to its node."""

import asyncio
import contextlib
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from msgspec import structs

from p2padmm.api.agent import refuse_at_relay
from p2padmm.base.errors import BadInput, Stop
from p2padmm.base.files import Watched
from p2padmm.base.text import listing
from p2padmm.data.cache import CachedSource
from p2padmm.data.grid import Expected
from p2padmm.data.source import Source
from p2padmm.data.storage import mounted_from, stored
from p2padmm.joining.changes import Changes
from p2padmm.joining.council import Delegate
from p2padmm.joining.reception import Reception
from p2padmm.joining.shared import MAX_SITES, fingerprint
from p2padmm.network.background import on_interrupt
from p2padmm.network.config import MemberConfig, member_config
from p2padmm.network.driver import Hooks, Relay
from p2padmm.network.member import Member
from p2padmm.node.absence import Standings
from p2padmm.node.audit import DEFAULT_AUDIT, AuditLog
from p2padmm.node.local import node_name
from p2padmm.node.node import Node
from p2padmm.node.part import NodeConfig
from p2padmm.node.sandbox import Sandbox, can_bound_memory
from p2padmm.node.steward import Steward
from p2padmm.settings import Job, SiteOptions
from p2padmm.settings.commands import NodeOptions
from p2padmm.study.assemble import job_graph, job_input, read_job_with
from p2padmm.study.guarding import policy_guard
from p2padmm.study.unused import unused_by_network

# How soon a change of members takes effect.
_FOLLOW_SECONDS = 0.2


def _node_config(
    job: Job, name: str, data: str | None, options: Mapping[str, Any], steward: Steward, former: Sequence[str]
) -> NodeConfig:
    source, own = job_input(job, name, None, data), NodeOptions.among(options)
    assert isinstance(source, Source)
    if isinstance(source.origin, Path):
        with stored(source.origin):
            pass  # A mistyped name is refused now. Later, the node outlives its file.
    expected = Expected(tuple(source.reading.rename), job.model.columns)
    folder = steward.log.path.parent
    if (standings := Standings(folder, name)).is_new and steward.log.has_answered():
        standings.answering(job.agents)  # Under an earlier release, whose every answer took all the sites.
    mount = mounted_from(source.origin) if isinstance(source.origin, Path) else None
    kept = CachedSource(source.origin, source.reading, source.block, source.where, expected, mount)
    guard = policy_guard(job, name, options, folder, former)
    approves = guard.policy and guard.policy.approval != "none"
    return NodeConfig(
        job=job,
        graph=job_graph(job),
        name=name,
        source=kept,
        guard=guard,
        steward=steward,
        standings=standings,
        max_seconds=own.max_seconds,
        sandbox=Sandbox(kept, own.max_memory, name),
        waiting_room=Sandbox(replace(kept, cache=None), own.max_memory, name) if approves else None,
    )


def _look_over(config: NodeConfig, say: Callable[[str], None]) -> None:
    """Show what the others will be offered. A fault may be mended while the node runs, so it is only warned of."""
    say(f"policy: {config.policy.summary()}")
    if config.policy.approval == "none":
        remedy = (
            'set approval = "unusual"'
            if config.policy.format > 1
            else "give --policy a file with `format = 2`"
        )
        say(
            f"warning: Under this policy, a member who sets out to can work out a patient's values. To stop that, {remedy}."
        )
    try:
        say(f"columns: {listing(config.columns(), 40)}")
    except Stop as stop:
        say(f"warning: {stop.message}")
    try:
        config.steward.log.require_writable()
    except Stop as stop:
        say(f"warning: Requests are refused while the audit log cannot be written. {stop.message}")


def _unused(job: Job, options: Mapping[str, Any]) -> list[str]:
    warnings = unused_by_network(job, options)
    if job.network.on_loss == "continue":
        warnings.append('on_loss = "continue" has no effect: each request needs every site.')
    if "max_memory" in options and not can_bound_memory():
        warnings.append("--max-memory has no effect: only on Linux can a node see its work's memory.")
    if job.observer:
        warnings.append("The job's observer hears nothing of a node's fits.")
    return warnings


class _Standing:
    """A member's node. When its job file gets other members or keys, it makes its links anew, with no restart.

    That drops every connection of a key that is gone. What it has read of its table, and its steward, stay.
    """

    def __init__(
        self, job: Job, name: str, data: str | None, options: Mapping[str, Any], say: Callable[[str], None]
    ) -> None:
        if node_name(job, name) in job.relays:
            refuse_at_relay(options, data, "columns", *NodeOptions.__struct_fields__)
        assert job.path
        self._name, self._options, self._say = name, options, say
        self._job, self._links = job, self._links_of(job)
        self._file = Watched(job.path, partial(read_job_with, options=options))
        self._changes = Changes(job.path, name)
        assert self._links.keys
        log = AuditLog(NodeOptions.among(options).audit or job.folder / DEFAULT_AUDIT, name, self._links.keys)
        self.steward = Steward(log, self._changes, say)
        former = self._changes.file.read().former
        self._config = (
            _node_config(job, name, data, options, self.steward, former) if name in job.agents else None
        )
        self._part: Node | Relay | None = None
        self._stopped, self._is_first = False, True

    def _links_of(self, job: Job) -> MemberConfig:
        return member_config(job, job_graph(job), self._name, SiteOptions.among(self._options), standing=True)

    def stop(self) -> None:
        self._stopped = True
        if self._part:
            self._part.interrupt()

    async def run(self) -> Member:
        async with contextlib.AsyncExitStack() as stack:
            if (port := NodeOptions.among(self._options).console) is not None:
                from p2padmm.report.dashboard import listen

                listener = stack.enter_context(listen("console", "127.0.0.1", port))
                from p2padmm.node.console import Console

                console = Console(lambda: self._part if isinstance(self._part, Node) else None, listener)
                await console.start()
                stack.push_async_callback(console.close)
                self._say(f"console: {console.address}")
            while True:
                member = await self._serve()
                if self._stopped:
                    return member

    async def _serve(self) -> Member:
        """Until it is stopped, or the members change."""
        job, say = self._job, self._say
        async with contextlib.AsyncExitStack() as stack:
            member = await stack.enter_async_context(
                Member(self._links, lambda line: say(f"warning: {line}"), alone=True)
            )
            delegate = Delegate(self._changes, member, say)
            part: Node | Relay = Relay(member, Hooks(), lasting=True)
            if self._config:
                config = replace(
                    self._config, job=job, graph=job_graph(job), suspended=delegate.council.suspended
                )
                part = await stack.enter_async_context(Node(config, member, say))
            member.listen()
            if self._is_first:
                self._greet(member)
            Reception(self._changes.job_file, member, say)
            self._part = part
            stack.callback(asyncio.create_task(self._follow(member, delegate)).cancel)
            if not self._stopped:
                await part.run()
        return member

    def _greet(self, member: Member) -> None:
        self._is_first = False
        for warning in _unused(self._job, self._options):
            member.warn(warning)
        if self._config:
            _look_over(self._config, self._say)
        self._say(self._links.described())

    async def _follow(self, member: Member, delegate: Delegate) -> None:
        seen = self._job
        while True:
            await asyncio.sleep(min(member.router.beat / 2, _FOLLOW_SECONDS))
            delegate.tick(time.monotonic())
            if delegate.council.has_left:
                self._say("This site has left the study.")
                self.stop()
                return
            try:
                if (job := self._file()) is seen:
                    continue
                seen = job
                # All else that the file says takes a restart, as the policy does.
                job = structs.replace(self._job, agents=job.agents, relays=job.relays)
                if self._name not in job.sites or (self._name in job.agents) != bool(self._config):
                    raise BadInput("It no longer has this site, or has it in another role.")
                links = self._links_of(job)
            except BadInput as stop:
                member.warn(f"The job has changed, and the node goes on as before. {stop.message}")
                continue
            if _members(links) != _members(member.config):
                self._take(job, links)
                return

    def _take(self, job: Job, links: MemberConfig) -> None:
        assert self._part and links.keys
        self._job, self._links = job, links
        self._say(f"the members have changed, and are {listing(list(job.sites), MAX_SITES)}")
        self.steward.log.sign_with(links.keys)
        with contextlib.suppress(Stop):  # Requests are refused until the log can be written.
            request = {"members": list(job.sites), "fingerprint": fingerprint(job)}
            self.steward.log.write("members", request=request)
        self._part.interrupt()


def _members(links: MemberConfig) -> object:
    return links.mesh, links.peers, links.keys, links.listen


async def stand(
    job: Job, name: str, data: str | None, options: Mapping[str, Any], say: Callable[[str], None]
) -> Member:
    """Be that member's node until Ctrl-C or SIGTERM, or until it has left the study. It gives the member."""
    standing = _Standing(job, name, data, options, say)
    on_interrupt(standing.stop)
    return await standing.run()
