"""`init`, `keygen`, `invite` and `join`: making a job, and getting it and its keys to every site."""

import argparse
import json
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from msgspec import structs

from p2padmm.base.errors import BadInput
from p2padmm.base.files import marked_encoding, unreadable, write_atomically
from p2padmm.base.limits import MAX_SIMULATED_AGENTS
from p2padmm.base.text import command_line, counted, listing
from p2padmm.cli.options import add_data_argument, add_options, given_options
from p2padmm.cli.output import Ticker, say, warn
from p2padmm.data.source import Database, Source
from p2padmm.data.table import SiteTable
from p2padmm.graphs.spec import source_file
from p2padmm.job.address import parse_address
from p2padmm.job.amend import enrol
from p2padmm.job.names import OBSERVER
from p2padmm.job.write import agent_heading, job_file_at, quoted, render_job
from p2padmm.joining.changes import Changes
from p2padmm.joining.guest import Caller, Guest
from p2padmm.joining.invitation import DEFAULT_DAYS, MAX_TEXT, read_invitation, spelled_time
from p2padmm.joining.proposal import Change, Invited, invite
from p2padmm.joining.shared import fingerprint, with_sites
from p2padmm.network.proxy import proxy_from
from p2padmm.policy.file import DEFAULT_POLICY, begin_policy
from p2padmm.settings import Endpoint, Job, Output, Sharing, SiteOptions, SyntheticOptions
from p2padmm.settings.catalogue import OPTIONS
from p2padmm.settings.option import flag, require_number
from p2padmm.study.assemble import as_job, job_graph, relative_to, study_from
from p2padmm.study.program import columns_read
from p2padmm.study.unused import refuse

OBSERVER_PORT = 7099
_WAIT_SECONDS = 600.0

_READ_POLICY = "{} says what this site answers. Have its steward read it."


def _add_out(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("job.toml"),
        metavar="FILE",
        help="a file or a folder (default: job.toml)",
    )


def add_init(parser: argparse.ArgumentParser) -> None:
    add_data_argument(parser)
    add_options(parser, "init")
    add = parser.add_argument
    add(
        "--sites",
        action="append",
        metavar="NAME[=HOST:PORT],...",
        help="in place of DATA: the sites of a standing study; one with an address is a relay",
    )
    _add_out(parser)
    add("--json", action="store_true", help="print the job's path and its agents as JSON")
    add("--quiet", action="store_true", help="do not list the next steps")


def _look_over(source: Source, job: Job) -> bool:
    """Says whether the data are here. A misspelt column is better found now than at another site."""
    if isinstance(source.origin, Path) and not os.path.lexists(source.origin):
        absent = unreadable(source.origin, FileNotFoundError(), "data file").message
        warn(f"{absent.removesuffix(' Check the path.')} It is taken to be at another site.")
        return False
    SiteTable(source, columns_read(job))
    if isinstance(source.origin, Database):
        warn("a job does not hold a database's URL. Its site passes it to `check` and `agent` as --data.")
    return True


def _for_data(data: list[str], options: Mapping[str, Any], path: Path) -> tuple[Job, list[str]]:
    if not data or any(Path(each).suffix.lower() == ".toml" for each in data):
        raise BadInput(
            "`p2padmm init` needs data files: one for each site, or one to share out. "
            "For a standing study, give --sites."
        )
    study = study_from(data, options, MAX_SIMULATED_AGENTS, elsewhere=len(data) > 1)
    sources = {each.origin: each for each in study.site_inputs if isinstance(each, Source)}
    here = [_look_over(source, study.job) for source in sources.values()]
    job = as_job(study, path.parent)
    # Loopback addresses let the job run as it is, by hand, before each site puts in its own.
    agents = {
        name: structs.replace(entry, address=f"127.0.0.1:{port}" if port < 2**16 else None)
        for port, (name, entry) in enumerate(job.agents.items(), OBSERVER_PORT + 1)
    }
    job = structs.replace(job, agents=agents, observer=Endpoint(address=f"127.0.0.1:{OBSERVER_PORT}"))
    if topology := source_file(job.network.topology):
        job = structs.replace(
            job, network=structs.replace(job.network, topology=relative_to(topology, path.parent))
        )
    for warning in study.setting.graph.warnings:
        warn(warning)
    typed = command_line(str(path))
    steps = [f"try it here:        p2padmm run {typed}"] if all(here) else []
    return job, [
        *steps,
        f"for real sites:     put in their addresses, then each runs  p2padmm keygen {typed} NAME",
    ]


def _for_sites(sites: list[str], options: Mapping[str, Any], path: Path) -> tuple[Job, list[str]]:
    refuse([name for name in options if OPTIONS[name].group in (Sharing, SyntheticOptions)], "--sites")
    job = with_sites(structs.replace(Job().updated(options), path=path), sites)
    host, *others = (name for name, entry in job.agents.items() if entry.address)
    if "topology" not in options and not others and host == next(iter(job.agents)):
        job = job.updated({"topology": "star"})  # Any other link would be a detour through its centre.
    for warning in job_graph(job).warnings:
        warn(warning)
    return job, [
        f"next, at {host}:  p2padmm invite {command_line(str(path), host)}",
        f"and then:  {_node_command(job, path, host, path.parent / DEFAULT_POLICY)}",
    ]


def _node_command(job: Job, path: Path, name: str, policy: Path | None) -> str:
    """A relay has no data, and so no policy."""
    command = f"p2padmm node {command_line(str(path), name)}"
    if name not in job.agents:
        return command
    return (
        f"{command} --data FILE --policy {command_line(str(policy))}" if policy else f"{command} --data FILE"
    )


def execute_init(args: argparse.Namespace) -> int:
    """Write a commented job file: for a standing study of these sites, or for these data, to edit and hand round."""
    path, options = job_file_at(args.out), given_options(args)
    if args.sites and args.data:
        raise BadInput(
            f"--sites takes no data files, but {args.data[0]!r} follows it. Put commas and no spaces between the "
            "sites. Each gives its own file to `p2padmm node`."
        )
    if path.exists() and (args.sites or args.data):
        raise BadInput(
            f"{path} exists already, and may hold keys and edits. Remove it, or pass --out with another name."
        )
    job, steps = _for_sites(args.sites, options, path) if args.sites else _for_data(args.data, options, path)
    write_atomically(path, render_job(job))
    if args.sites:
        steps.insert(0, _READ_POLICY.format(begin_policy(path.parent)))
    for name in options:
        if OPTIONS[name].group in (SiteOptions, Output):
            warn(f"a job does not hold {flag(name)}. Pass it to the command that runs the job.")
    if args.json:
        print(json.dumps({"job": str(path), "agents": list(job.agents)}))
    elif not args.quiet:
        for line in (f"wrote {path}, with {counted(len(job.agents), 'agent')}", *steps):
            say(line)
    return 0


def add_keygen(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", type=Path, metavar="JOB", help="the job file")
    parser.add_argument(
        "names",
        nargs="*",
        metavar="NAME",
        help="an agent, or `observer` (default: every agent and the observer)",
    )
    parser.add_argument(
        "--replace",
        action="store_true",
        help="replace the public key that the job has for NAME; a key file is still never overwritten",
    )


def execute_keygen(args: argparse.Namespace) -> int:
    """Make keys for a job. Each secret key goes in keys/NAME.key beside the job, and its public half goes into the job and
    onto standard output, to be sent to whoever keeps the job.
    """
    if args.replace and not args.names:
        raise BadInput("--replace needs the NAME whose public key is to be replaced.")
    enrolments = enrol(args.job, args.names, replace_public=args.replace)
    for each in enrolments:
        if each.path is None:
            say(f"{each.name}: left alone, since the job has its public key and the secret one is elsewhere")
        else:
            say(f"{each.name}: {'made' if each.is_new else 'kept'} the secret key {each.path}")
    if held := [each for each in enrolments if each.path]:
        say(f"The public half is in {args.job}. Send only this to whoever keeps the job:")
        for each in held:
            print("[observer]" if each.name == OBSERVER else agent_heading(each.name))
            print(f"key = {quoted(each.public)}")
    return 0


def add_invite(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("job", type=Path, metavar="JOB")
    add("name", metavar="NAME", help="this site's name in the job; to invite, it must have an address")
    add(
        "--days",
        type=float,
        default=DEFAULT_DAYS,
        metavar="D",
        help=f"how long a new invitation can be used (default: {DEFAULT_DAYS:g})",
    )
    add(
        "--renew",
        action="append",
        default=[],
        metavar="SITE",
        help="withdraw this site's invitation, and its key if it has joined, and invite it anew",
    )
    each: dict[str, Any] = {"action": "append", "default": []}
    add("--add", **each, metavar="SITE[=HOST:PORT]", help="propose a new member, and invite it")
    add("--remove", **each, metavar="SITE", help="propose that this member goes; it may be this site itself")
    add(
        "--address",
        **each,
        metavar="[SITE=]HOST:PORT",
        help="propose that this site, or that one, relays at this address",
    )
    add(
        "--replace",
        action="store_true",
        help="this site's key is lost: make a new one, and print a line for each other site",
    )
    add(
        "--direct",
        action="store_true",
        help="where the nodes cannot reach one another: change the job here, and print a line for each other site",
    )
    add("--json", action="store_true", help='print {"invitations": {NAME: TEXT}}')


def _advise(invited: Invited, job_file: Path) -> None:
    first = min(invited.invitations.values(), key=lambda each: each.expires)
    if first.address.is_loopback:
        warn(f"{first.address} is a loopback address, so no other machine can join.")
    if invited.dropped:
        warn(
            f"The key of {listing(invited.dropped)} is out of the job, and this site's node admits it no more."
        )
    if invited.recalled:
        say(
            f"{listing(invited.recalled)} each give their line in the folder of their job, and approve the change with "
            f"`p2padmm review`. Tell them the new job fingerprint by telephone, say: {fingerprint(invited.job)}"
        )
    if fresh := [each.expires for site, each in invited.invitations.items() if site not in invited.recalled]:
        say(f"Send each site its own line, privately. Each serves once, until {spelled_time(min(fresh))}.")
    policy = job_file.parent / DEFAULT_POLICY
    command = _node_command(invited.job, job_file, invited.inviter, policy if policy.exists() else None)
    say(f"They can join while this runs:  {command}")


def execute_invite(args: argparse.Namespace) -> int:
    """Print a one-time invitation for each site that has not joined, and make the inviter's key if it has none. Given
    again, it prints the same ones for as long as they can serve. It also proposes a change of members, which takes effect
    once every other member has approved it.
    """
    change = Change(args.add, args.remove, args.renew, args.address, args.replace, args.direct)
    invited = invite(args.job, args.name, change, args.days)
    lines = {site: invitation.line() for site, invitation in invited.invitations.items()}
    if args.json:
        print(json.dumps({"invitations": lines}))
    else:
        for site, line in lines.items():
            print(f"{site}:  p2padmm join {line}", flush=True)
    if lines:
        _advise(invited, args.job)
    if motion := invited.motion:
        review = f"p2padmm review {command_line(str(args.job), invited.inviter)}"
        if invited.unapproved:
            say(
                f"The change takes effect once {listing(invited.unapproved)} has approved it, by `p2padmm review`."
            )
        say(f"This site's node must be up for that. To withdraw the change:  {review} --decline {motion.id}")
        if not motion.keyless():
            say(f"new job fingerprint: {fingerprint(invited.job)}")
    elif not lines:
        say(f"Every site has joined. job fingerprint: {fingerprint(invited.job)}")
    return 0


def add_join(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "invitation",
        nargs="+",
        metavar="INVITATION",
        help="the line from the inviter, or - for standard input",
    )
    add("--address", metavar="HOST:PORT", help="where other sites can dial this one, if they can")
    add("--proxy", metavar="URL", help="dial through http://HOST:PORT or socks5://HOST:PORT")
    add("--proxy-password-file", type=Path, metavar="FILE", help="holds the password of the user in --proxy")
    add(
        "--wait",
        type=float,
        default=_WAIT_SECONDS,
        metavar="S",
        help=f"seconds that the inviter's node may be out of reach (default: {_WAIT_SECONDS:g})",
    )
    _add_out(parser)
    add(
        "--json",
        action="store_true",
        help="print the job's path, this site's name and the fingerprint as JSON",
    )
    add("--quiet", action="store_true", help="show no progress")


def _text(words: list[str]) -> str:
    if words != ["-"]:
        return " ".join(words)
    if sys.stdin.isatty():
        say("Paste the invitation, and end with Ctrl-D (on Windows, Ctrl-Z) on a line of its own.")
    raw = sys.stdin.buffer.read(MAX_TEXT)
    return raw.decode(marked_encoding(raw) or "utf-8", errors="ignore")


def _own_address(typed: str) -> str:
    if (address := parse_address(typed)).is_wildcard:
        raise BadInput(
            f"Nobody can dial {typed!r}. Give --address the host by which other sites reach this one."
        )
    return str(address)


def execute_join(args: argparse.Namespace) -> int:
    """Join a study by invitation: make this site's key, and write the job once all sites have joined. If it is
    interrupted, give it again in the same folder.
    """
    shown = Ticker(quiet=args.quiet).note
    require_number("wait", args.wait, zero=True)
    address = None if args.address is None else _own_address(args.address)
    proxy = proxy_from(args.proxy, args.proxy_password_file)
    invitation, path = read_invitation(_text(args.invitation)), job_file_at(args.out)
    name, job = Guest(invitation, path, address, Caller(invitation, proxy, args.wait, shown), shown).join()
    if args.json:
        facts = {"job": str(path), "name": name, "agents": list(job.agents), "fingerprint": fingerprint(job)}
        print(json.dumps(facts))
    else:
        print(f"job fingerprint: {fingerprint(job)}", flush=True)
    if waiting := Changes(path, name).waiting():
        review = f"p2padmm review {command_line(str(path), name)} --approve {waiting[0].id}"
        say(f"{waiting[0].why}\nThe job in {path} stays as it is until you approve that:  {review}")
        return 0
    shown(
        f"All sites have joined, and the job is in {path}. Compare its fingerprint with theirs, by telephone, say."
    )
    if listening := job.sites[name].address:
        shown(f"Other sites will dial this one at {listening}.")
    if policy := begin_policy(path.parent) if name in job.agents else None:
        shown(_READ_POLICY.format(policy))
    flags = " --proxy URL" if proxy else ""
    if args.proxy_password_file:
        flags += f" --proxy-password-file {command_line(str(args.proxy_password_file))}"
    shown(f"next:  {_node_command(job, path, name, policy)}{flags}")
    return 0
