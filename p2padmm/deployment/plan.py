"""What every engine needs to know of a job: who runs, with which files, and under which name."""

import hashlib
import os
import re
import shlex
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from msgspec.structs import replace

from p2padmm.base.errors import EXIT_CODES, BadInput
from p2padmm.base.files import unreadable
from p2padmm.base.text import listing
from p2padmm.graphs.graph import Graph
from p2padmm.graphs.spec import source_file
from p2padmm.job.address import parse_address
from p2padmm.job.keys import key_path
from p2padmm.job.names import OBSERVER, members
from p2padmm.job.write import render_job
from p2padmm.node.audit import DEFAULT_AUDIT
from p2padmm.settings import Endpoint, Job
from p2padmm.study.assemble import job_graph

# One member as an engine runs it.


def plain_file_name(path: Path) -> str:
    """The file's name in characters that no engine treats specially. Its ending is kept."""
    return re.sub(r"[^A-Za-z0-9._-]", "_", path.name)[-100:]


@dataclass(frozen=True)
class Process:
    """An agent, a `node` or the observer. `service` is its name in the engine, and its paths are absolute."""

    name: str
    service: str
    data: Path | None
    key: Path | None
    node: bool = False
    policy: Path | None = None
    proxy: str | None = None

    def arguments(
        self, *, job: str, data: object, key: object, work: str, policy: object = None
    ) -> list[str]:
        """The words after `p2padmm`, given where the engine shows the process its files."""
        observer = self.name == OBSERVER
        command = ["observe", job] if observer else ["node" if self.node else "agent", job, self.name]
        options = {
            "--data": self.data and data,
            "--state": not (observer or self.node) and f"{work}/state",
            "--key": self.key and key,
            "--policy": self.policy and policy,
            "--proxy": self.proxy,
            "--audit": self.node and self.data and f"{work}/{DEFAULT_AUDIT}",
            "--out": not self.node and f"{work}/out",
        }
        return [*command, *(word for flag, value in options.items() if value for word in (flag, str(value)))]

    @property
    def is_here(self) -> bool:
        """Whether it has files of its own, and all are on this machine. A node may be given its data later."""
        files = [file for file in (not self.node and self.data, self.key) if file]
        return bool(files) and all(map(os.path.isfile, files))

    @property
    def container_data(self) -> str:
        """Where a container finds its data."""
        return f"/data/{plain_file_name(self.data)}" if self.data else ""


# The plan, and the files that an engine makes of it.

NOTICE = "Written by `p2padmm deploy`, which replaces this file when it is run again."
FINAL_CODES = sorted(set(EXIT_CODES.values()))
RESTARTS = 10
# Inside a container, where each member has a host to itself. The user is the Dockerfile's.
CONTAINER_PORT = 7100
CONTAINER_USER = 10001
CONTAINER_JOB = "/job/job.toml"


@dataclass
class Bundle:
    """An engine's files and empty folders, relative to the plan's folder, and what to tell the user."""

    files: dict[str, str]
    next_step: str
    folders: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    asking: str | None = None


@dataclass(frozen=True)
class Deployment:
    """A job that is fit to deploy. `folder` takes the engine's files, and `topology` is the user's file."""

    job: Job
    job_file: Path
    graph: Graph
    topology: Path | None
    project: str
    processes: tuple[Process, ...]
    folder: Path
    image: str
    program: tuple[str, ...]
    # Whether the members are the nodes of a standing study.
    nodes: bool = False

    @property
    def whole(self) -> bool:
        """Whether every member runs here, so that the engine's own addresses can stand for the job's."""
        return len(self.processes) == len(members(self.job))

    def container_job(self) -> str:
        if self.whole:
            return self.job_text([f"{each.service}:{CONTAINER_PORT}" for each in self.processes])
        return self.job_text([each.address for each in members(self.job).values()])

    def published_port(self, process: Process) -> int | None:
        """The port at which members elsewhere dial this one."""
        address = members(self.job)[process.name].address
        return parse_address(address).port if address and not self.whole else None

    def container_arguments(self, process: Process, key: str, policy: str) -> list[str]:
        words = process.arguments(
            job=CONTAINER_JOB, data=process.container_data, key=key, work="/work", policy=policy
        )
        if self.published_port(process):
            words = [*words, "--bind", f"*:{CONTAINER_PORT}"]
        return words

    def asking(self, entering: Callable[[Process], list[str]], key: str) -> str | None:
        """The command that asks through the first node, given the words that run one in its container."""
        if not (site := next((each for each in self.processes if each.data and self.nodes), None)):
            return None
        return shlex.join([*entering(site), "p2padmm", "ask", CONTAINER_JOB, site.name, "--key", key])

    @property
    def topology_name(self) -> str:
        return f"topology-{plain_file_name(self.topology)}" if self.topology else ""

    def job_text(self, addresses: Sequence[str | None]) -> str:
        """The job with the engine's addresses, one for each member, and with no site's data path.

        It expects the topology file beside it, under `topology_name`.
        """
        address = dict(zip(members(self.job), addresses, strict=True))
        agents, relays = (
            {
                name: replace(entry, data=None, address=address[name], bind=None)
                for name, entry in entries.items()
            }
            for entries in (self.job.agents, self.job.relays)
        )
        observer = self.job.observer and Endpoint(address=address[OBSERVER], key=self.job.observer.key)
        network = replace(self.job.network, topology=self.topology_name or self.job.network.topology)
        job = replace(self.job, agents=agents, relays=relays, observer=observer, network=network)
        return f"# {NOTICE}\n{render_job(job)}"

    def work_folder(self, process: Process) -> str:
        """Where a process keeps its state and its result, or its audit log, for engines that work in a folder."""
        return f"sites/{process.service.removeprefix(f'{self.project}-')}"

    def relative(self, path: Path) -> str:
        """A path as seen from the engine's files, so that they can move together with the job."""
        try:
            return f"./{Path(os.path.relpath(path, self.folder)).as_posix()}".replace("./..", "..", 1)
        except ValueError:  # It is on another drive.
            return path.as_posix()

    def missing_files(self) -> list[str]:
        """A warning, for engines that take every member's files from this machine."""
        files = [file for each in self.processes for file in (each.data, each.key, each.policy) if file]
        missing = [str(file) for file in dict.fromkeys(files) if not os.path.isfile(file)]
        return [f"Not here yet, but needed before the start: {listing(missing)}."] if missing else []

    def logged_databases(self) -> list[str]:
        """A warning, for engines that mount or copy a data file without its folder."""
        from p2padmm.data.formats.database import LOG_REMEDY, keeps_a_log

        files = dict.fromkeys(
            each.data for each in self.processes if each.data and os.access(each.data, os.R_OK)
        )
        return [
            f"{file} is a SQLite database in WAL mode, whose latest rows are in a log that its site would not be given. "
            f"{LOG_REMEDY}"
            for file in files
            if file.is_file() and keeps_a_log(file)
        ]

    def shared_files(self) -> list[str]:
        """A warning where an agent is handed more rows than its own."""
        sharing = [name for name, agent in self.job.agents.items() if agent.block or agent.where]
        advice = "Give each a file of its own to keep their rows apart."
        return (
            [f"The whole file is given to {listing(sharing)}, not only their rows. {advice}"]
            if sharing
            else []
        )


def read_bytes(path: Path, what: str) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise unreadable(path, error, what) from None


# From a job to a plan: it checks what an engine could only report later, and names the processes.


@dataclass(frozen=True)
class Nodes:
    """What a site would give `node` on its command line. Files go by the site's name, or under "" for all here."""

    data: Mapping[str, Path] = field(default_factory=dict)
    policy: Mapping[str, Path] = field(default_factory=dict)
    proxy: str | None = None


def _label(text: str, longest: int) -> str:
    """The text as part of a DNS label, or nothing if it has no Latin letter or digit."""
    latin = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode().lower()
    return re.sub(r"[^a-z0-9]+", "-", latin).strip("-")[:longest].rstrip("-")


def _services(project: str, names: list[str]) -> list[str]:
    """A distinct DNS label for each name. Kubernetes allows 63 characters, and adds some of its own."""
    labels = [_label(name, 20) for name in names]
    digests = [hashlib.sha256(name.encode()).hexdigest()[:8] for name in names]
    return [
        f"{project}-{label}"
        if label and labels.count(label) == 1
        else f"{project}-{label or 'site'}-{digest}"
        for label, digest in zip(labels, digests, strict=True)
    ]


def _absolute(path: Path) -> Path:
    """The path from the root, with its folders' links resolved and its own name kept."""
    return Path(os.path.realpath(path.parent)) / path.name


def _require_keys(job: Job, job_file: Path) -> None:
    if not job.network.insecure and (
        keyless := [name for name, each in members(job).items() if not each.key]
    ):
        raise BadInput(
            f"The job has no public key for {listing(keyless)}. Run `p2padmm keygen {job_file}` first, or collect "
            "each site's key. If they were invited, run the node by hand until all have joined."
        )


def _agent(job: Job, name: str, service: str) -> Process:
    data = job.agents[name].data if name in job.agents else None
    key = None if job.network.insecure else _absolute(key_path(job, name))
    return Process(name, service, _absolute(job.folder / data) if data else None, key)


def _nodes(job: Job, services: Mapping[str, str], nodes: Nodes) -> list[Process]:
    """The members whose secret keys are on this machine, or else all."""
    here = [name for name in services if os.path.isfile(key_path(job, name))] or list(services)
    sites = [name for name in here if name in job.agents]
    for option, given in (("--data", nodes.data), ("--policy", nodes.policy)):
        if elsewhere := [name for name in given if name and name not in sites]:
            raise BadInput(
                f"{option} names {listing(elsewhere)}, which is no site whose key is here. Leave it out."
            )
    if "" in nodes.data and len(sites) != 1:
        raise BadInput(f"The keys of {len(sites)} sites are here. Say whose data it is, as --data NAME=FILE.")

    def process(name: str) -> Process:
        key = _absolute(key_path(job, name))
        if name not in sites:
            return Process(name, services[name], None, key, node=True, proxy=nodes.proxy)
        data = (
            nodes.data.get(name)
            or nodes.data.get("")
            or job.folder / (job.agents[name].data or f"{name}.csv")
        )
        policy = nodes.policy.get(name) or nodes.policy.get("")
        return Process(
            name, services[name], _absolute(data), key, True, policy and _absolute(policy), nodes.proxy
        )

    return list(map(process, here))


def make_plan(
    job: Job,
    job_file: Path,
    folder: Path,
    *,
    image: str,
    program: tuple[str, ...],
    nodes: Nodes | None = None,
) -> Deployment:
    _require_keys(job, job_file)
    if not nodes and (dataless := [name for name, agent in job.agents.items() if not agent.data]):
        raise BadInput(f'The job names no data for {listing(dataless)}. Add data = "FILE" to each agent.')
    topology = source_file(job.network.topology, job.folder)
    project, names = f"p2padmm-{_label(job_file.stem, 16) or 'job'}", list(members(job))
    services = dict(zip(names, _services(project, names), strict=True))
    processes = _nodes(job, services, nodes) if nodes else [_agent(job, *each) for each in services.items()]
    return Deployment(
        job=job,
        job_file=_absolute(job_file),
        graph=job_graph(job),
        topology=topology and _absolute(topology),
        project=project,
        processes=tuple(processes),
        folder=Path(os.path.realpath(folder)),
        image=image,
        program=program,
        nodes=nodes is not None,
    )
