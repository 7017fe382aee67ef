"""Write a commented job file: for a standing study of these sites, or for these data, to edit and hand round."""

import argparse
import json
import os
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from msgspec import structs

from p2padmm.base.errors import BadInput
from p2padmm.base.files import unreadable, write_atomically
from p2padmm.base.limits import MAX_SIMULATED_AGENTS
from p2padmm.base.text import counted
from p2padmm.cli.options import add_data_argument, add_options, given_options
from p2padmm.cli.output import say, warn
from p2padmm.data.source import Database, Source
from p2padmm.data.table import SiteTable
from p2padmm.graphs.spec import source_file
from p2padmm.job.write import job_file_at, render_job
from p2padmm.joining.shared import with_sites
from p2padmm.settings import Endpoint, Job, Output, Sharing, SiteOptions, SyntheticOptions
from p2padmm.settings.catalogue import OPTIONS
from p2padmm.settings.option import flag
from p2padmm.study.assemble import as_job, job_graph, relative_to, study_from
from p2padmm.study.program import columns_read
from p2padmm.study.unused import refuse

OBSERVER_PORT = 7099


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_data_argument(parser)
    add_options(parser, "init")
    add = parser.add_argument
    add(
        "--sites",
        action="append",
        metavar="NAME[=HOST:PORT],...",
        help="in place of DATA: the sites of a standing study; one with an address is a relay",
    )
    add(
        "--out",
        type=Path,
        default=Path("job.toml"),
        metavar="FILE",
        help="a file or a folder (default: job.toml)",
    )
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
    typed = shlex.quote(str(path))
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
    return job, [f"next, at {host}:  p2padmm invite {shlex.join([str(path), host])}"]


def execute(args: argparse.Namespace) -> int:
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
    for name in options:
        if OPTIONS[name].group in (SiteOptions, Output):
            warn(f"a job does not hold {flag(name)}. Pass it to the command that runs the job.")
    if args.json:
        print(json.dumps({"job": str(path), "agents": list(job.agents)}))
    elif not args.quiet:
        for line in (f"wrote {path}, with {counted(len(job.agents), 'agent')}", *steps):
            say(line)
    return 0
