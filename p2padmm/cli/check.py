"""Before a run: test the job, this site's data and key, and each of its links, and say what it will reveal."""

import argparse
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from msgspec import structs

from p2padmm.api.agent import JobMember, member_from
from p2padmm.base.errors import EXIT_CODES, BadInput, Status, Stop
from p2padmm.base.text import counted, listing, printable
from p2padmm.cli.options import add_member_arguments, add_options, given_options
from p2padmm.job.names import member_name
from p2padmm.job.terms import Terms, job_terms
from p2padmm.models.model import Preview
from p2padmm.network.background import run_loop
from p2padmm.network.config import OBSERVER, MemberConfig, dialable, require_reachable
from p2padmm.network.driver import Assignment
from p2padmm.network.probe import LinkCheck, Probe, loopback_warning
from p2padmm.network.proxy import proxy_from
from p2padmm.policy.guard import Guard
from p2padmm.policy.request import Concern
from p2padmm.policy.usual import concerns
from p2padmm.settings import Job, Reading, SiteOptions
from p2padmm.settings.catalogue import OPTIONS
from p2padmm.settings.option import flag
from p2padmm.solvers.solver import Reveals, Solver, choose_solver
from p2padmm.study.assemble import job_graph, read_job_with
from p2padmm.study.program import Setting, prepared
from p2padmm.study.unused import no_effect


class CheckLine(NamedTuple):
    subject: str
    outcome: str
    detail: str
    failure: Status | None = None


def _of_the_method(member: JobMember, solver: Solver | None) -> str:
    if not solver:
        return "nothing else"
    if Reveals.ITERATES in solver.reveals:
        graph, observer = member.graph, member.job.observer
        audience = [graph.names[j] for j in graph.neighbours[graph.names.index(member.name)]]
        if observer and observer.address:
            audience.append("the observer")
        return f"its iterates, to {listing(audience, 40) or 'nobody'}"
    if Reveals.ROUND_TOTALS in solver.reveals:
        return (
            "its iterates, within a total that opens in every round of ADMM. Those totals tell more than the pooled "
            "function does, since they depend on how it is shared among the sites"
        )
    return f"nothing else under --method {solver.method}"


def _what_leaves(member: JobMember, preview: Preview, solver: Solver | None) -> list[str]:
    last = _of_the_method(member, solver)
    lines = [*preview.reveals, last if preview.event_times else f"{last}; sums, and never a row as it stands"]
    if not member.job.solver.masked:
        return lines
    return [
        "under --masked, names of columns and coefficients are sent as they are. All else below leaves only within "
        f"a total or a union over all {len(member.graph):,} sites, which does not say who gave what",
        *lines,
        "that some site has a warning or a fault, if this one has; but not which site, or what it is",
        "the totals still show this site's own sums for a level or a variable that no other site has, and all its "
        "sums if every other site with rows colludes",
    ]


def _policy_lines(guard: Guard, setting: Setting, of_rows: list[Concern]) -> Iterator[CheckLine]:
    if not (policy := guard.policy):
        return
    yield CheckLine("policy", "ok", f"it allows this model: {policy.summary()}")
    if guard.counts_together:
        yield CheckLine(
            "policy", "note", "the rules on rows count all sites' rows, so only a request can try them"
        )
    for concern in [*concerns(policy, setting.model, setting.solver, setting.model.columns), *of_rows]:
        yield CheckLine("policy", "note", f"a node needs this approved: {concern.why} {concern.reveals}")


def _data_lines(member: JobMember, assignment: Assignment) -> list[CheckLine]:
    warnings: list[str] = []
    setting, unusual = assignment.setting, list[Concern]()
    guard = structs.replace(
        assignment.guard, warn=warnings.append, approve=unusual.extend, masked=setting.solver.masked
    )
    try:
        analysis, data = prepared(setting, member.name, assignment.site_input, guard)
        preview = analysis.preview(data)
        solver = choose_solver(preview.offers, setting.solver) if preview.offers else None
    except Stop as stop:
        if stop.status == "refused":
            return [CheckLine("policy", "failed", stop.message, "refused")]
        return [CheckLine("data", "failed", stop.message, "bad_input")]
    return [
        CheckLine("data", "ok", preview.summary),
        *_policy_lines(guard, setting, unusual),
        *(CheckLine("data", "warning", line) for line in [*preview.warnings, *warnings]),
        *(CheckLine("reveals", "note", line) for line in _what_leaves(member, preview, solver)),
    ]


_FAILURES: dict[str, Status | None] = {
    **dict.fromkeys(("ok", "detour", "untested")),
    "closed_port": "peer_lost",
    "silent": "peer_lost",
}


def _port_lines(config: MemberConfig, inspection: LinkCheck) -> list[CheckLine]:
    if inspection.port_problem:
        return [CheckLine("port", "failed", inspection.port_problem, "bad_input")]
    if not config.listen:
        return []
    if warning := loopback_warning(config):
        return [CheckLine("port", "warning", warning)]
    state = "its own agent is listening" if inspection.running else "this agent can listen"
    return [
        CheckLine(
            "port",
            "ok",
            f"{state} on {config.listen}. Only another site's `check` shows if a firewall hides it",
        )
    ]


def _link_line(config: MemberConfig, number: int, probe: Probe, *, needed: bool) -> CheckLine:
    peer, failure = config.peers[number], _FAILURES.get(probe.outcome, "bad_input")
    subject = f"link to {peer.name} at {peer.address}" if peer.address else f"link to {peer.name}"
    if needed or not failure:
        return CheckLine(subject, probe.outcome, probe.detail, failure)
    return CheckLine(subject, probe.outcome, f"{probe.detail} The run does not need it.")


def _link_lines(job: Job, config: MemberConfig, wait: float) -> list[CheckLine]:
    inspection = LinkCheck(config, dialable(job, config.mesh))
    run_loop(inspection.run(wait))
    probes = inspection.probes
    spare = {number for number in probes if config.peers[number].name in job.relays}
    # Hosts that only relay are spare when one of them answers, or when no link needs them.
    if not any(probes[number].outcome == "ok" for number in spare) and any(
        probe.outcome != "ok" for number, probe in probes.items() if number not in (*spare, OBSERVER)
    ):
        spare = set()
    return _port_lines(config, inspection) + [
        _link_line(config, number, probe, needed=number not in (*spare, OBSERVER))
        for number, probe in probes.items()
    ]


def add_check(parser: argparse.ArgumentParser) -> None:
    add_member_arguments(parser, nameless=True)
    add = parser.add_argument
    add(
        "--wait",
        type=float,
        default=0.0,
        metavar="S",
        help="keep trying, and answer the others' checks, for S seconds",
    )
    add("--json", action="store_true", help="print the findings as one JSON object")
    add_options(parser, "check")
    parser.epilog = (
        "Exit code: 0 if all is well, 2 if something must be mended, 4 if a neighbour was not reached."
    )


def _job_lines(job: Job) -> list[CheckLine]:
    graph = job_graph(job)
    links = counted(sum(1 for _ in graph.edges()), "link")
    line = CheckLine(
        "job", "ok", f"{counted(len(graph), 'agent')} and {links}, each with a way between its ends"
    )
    try:
        require_reachable(job, graph)
    except BadInput as refusal:
        line = CheckLine("job", "failed", refusal.message, "bad_input")
    return [
        line,
        *(CheckLine("topology", "warning", warning) for warning in graph.warnings),
    ]


def _key_line(job: Job) -> CheckLine:
    if job.network.insecure:
        return CheckLine(
            "keys", "warning", "the job is insecure: anyone on the path can read and forge its messages"
        )
    if lacking := [name for name, entry in job.sites.items() if not entry.key]:
        return CheckLine(
            "keys", "failed", f"no public key for {listing(lacking)}. Run `p2padmm keygen`.", "bad_input"
        )
    return CheckLine("keys", "ok", "every agent has a public key")


def _state_line(folder: Path) -> CheckLine:
    nearest = next(each for each in (folder.absolute(), *folder.absolute().parents) if os.path.exists(each))
    if nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK):
        return CheckLine("state", "ok", f"{folder} can be written")
    return CheckLine(
        "state", "failed", f"{folder} cannot be written. Choose another with --state.", "bad_input"
    )


def _node_terms(member: JobMember, written: Job) -> Terms | None:
    """A job with no model is a standing study's. Its nodes do not have the model that is being tried."""
    if written.model.changed().keys() - {"columns"}:
        return None
    return job_terms(structs.replace(member.job, model=written.model, solver=written.solver), member.graph)


def _network_lines(member: JobMember, written: Job, wait: float) -> list[CheckLine]:
    subject = "proxy"
    try:
        proxy_from(member.site.proxy, member.site.proxy_password_file)
        subject = "key"
        config = structs.replace(member.config(), node_terms=_node_terms(member, written))
    except BadInput as refusal:
        return [CheckLine(subject, "failed", refusal.message, "bad_input")]
    key = (
        CheckLine("key", "ok", "this site's secret key matches the job")
        if config.keys
        else _key_line(member.job)
    )
    return [key, *_link_lines(member.job, config, wait)]


def _summary(lines: list[CheckLine], failed: list[CheckLine]) -> str:
    if failed:
        # What keeps a site from being tested any further is spelled out.
        first = next((f" {line.detail}" for line in failed if line.subject in ("job", "key", "proxy")), "")
        return f"Not ready: see {listing([line.subject for line in failed])}.{first}"
    untested = [line.subject for line in lines if line.outcome == "untested"]
    return (
        f"All is well that this site can test. Not tested: {listing(untested)}."
        if untested
        else "All is well."
    )


def execute_check(args: argparse.Namespace) -> int:
    if not 0 <= args.wait < 1e6:
        raise BadInput(f"--wait is {args.wait:g}, but it must be 0 or more seconds.")
    options = given_options(args)
    job = read_job_with(args.job, options)
    lines = _job_lines(job)
    if args.name is None:
        own = [name for name in options if OPTIONS[name].group in (Reading, SiteOptions)]
        own += [name for name in ("data", "wait") if getattr(args, name)]
        idle = no_effect(map(flag, own), "this checks the job alone, since no agent's NAME was given")
        lines += [CheckLine("options", "warning", warning) for warning in idle]
        lines += [
            _key_line(job),
            CheckLine("site", "note", "give an agent's NAME to test its data, its key and its links"),
        ]
    else:
        warnings: list[str] = []
        member = member_from(
            job, member_name(job, args.name), args.data, options, args.started, warnings.append
        )
        lines += [CheckLine("options", "warning", warning) for warning in warnings]
        if args.state:
            lines.append(_state_line(args.state))
        lines += _data_lines(member, member.assignment) if member.assignment else []
        lines += [] if lines[0].failure else _network_lines(member, read_job_with(args.job, {}), args.wait)
    failed = sorted(
        (line for line in lines if line.failure), key=lambda line: (line.failure == "peer_lost", line.failure)
    )
    status = failed[0].failure if failed else None
    message = _summary(lines, failed)
    if args.json:
        checks = [{"subject": line.subject, "outcome": line.outcome, "detail": line.detail} for line in lines]
        print(
            json.dumps(
                {"format": 1, "status": status or "ok", "message": message, "checks": checks}, indent=2
            )
        )
    else:
        for line in lines:
            mark = "FAILED" if line.failure else line.outcome if line.outcome in ("ok", "warning") else "note"
            print(printable(f"{mark:<8}{line.subject}: {line.detail}"))
        print(printable(message))
    return EXIT_CODES[status] if status else 0
