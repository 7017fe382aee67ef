"""What an agent may be called, and which agent a process is when a cluster's launcher started it."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from p2padmm.base.errors import BadInput
from p2padmm.base.text import counted, fold, listing, suggestion
from p2padmm.settings import Endpoint, Job

# A name becomes a file name and a word on a command line.

OBSERVER = "observer"

_LONGEST = 200
_FORBIDDEN = '/\\:*?"<>|'
_WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com[1-9]|lpt[1-9])(\..*)?", re.IGNORECASE)


def name_problem(name: str) -> str | None:
    """Why `name` cannot be an agent's, to follow the name in a sentence, or None if it can."""
    if not name.strip():
        return "is empty"
    if not name.isprintable():
        return "has a control character or an invisible one"
    if name != name.strip():
        return "begins or ends with a space"
    if fold(name) == OBSERVER:
        return "is kept for the observer"
    if name.startswith("-"):
        return "begins with '-', as an option does"
    if found := next((char for char in name if char in _FORBIDDEN), None):
        return f"has {found!r}, which a file name cannot hold"
    if not name.strip(".") or _WINDOWS_DEVICE.fullmatch(name):
        return "cannot be a file's name on every system"
    if len(name.encode()) > _LONGEST:
        return f"is longer than {_LONGEST} bytes"
    return None


def usable_name(text: str) -> str:
    """An agent's name made from a file's name or a column's value: the text itself where it will do."""
    name = "".join(char if char.isprintable() and char not in _FORBIDDEN else "_" for char in text)
    name = name.encode()[: _LONGEST - len("site_")].decode(errors="ignore").strip()
    return f"site_{name}" if name_problem(name) else name


def members(job: Job) -> dict[str, Endpoint]:
    """Everyone who holds a key, by name: the agents, the hosts that only relay, then the observer if the job has one."""
    return {**job.agents, **job.relays, **({} if job.observer is None else {OBSERVER: job.observer})}


def member_name(job: Job, typed: str) -> str:
    """The job's own spelling of the agent or observer that a person named."""
    known = list(members(job))
    for name in known:
        if fold(name) == fold(typed):
            return name
    if fold(typed) == OBSERVER:
        raise BadInput("The job has no observer. Add an [observer] section with its address.")
    raise BadInput(
        f"The job has no agent {typed!r}.{suggestion(typed, known) or f' It names {listing(known)}.'}"
    )


# Which agent a process is, when a cluster's launcher started it and no name was given.


class _Launcher(NamedTuple):
    name: str
    rank: str
    sizes: tuple[str, ...]


# The innermost launcher comes first: ranks that mpirun starts inside a Slurm allocation inherit
# Slurm's variables too, and those describe mpirun's daemons.
_LAUNCHERS = (
    _Launcher("Open MPI", "OMPI_COMM_WORLD_RANK", ("OMPI_COMM_WORLD_SIZE",)),
    _Launcher("MVAPICH", "MV2_COMM_WORLD_RANK", ("MV2_COMM_WORLD_SIZE",)),
    _Launcher("MPI", "PMI_RANK", ("PMI_SIZE",)),
    _Launcher("PMIx", "PMIX_RANK", ("SLURM_STEP_NUM_TASKS",)),
    _Launcher("Slurm", "SLURM_PROCID", ("SLURM_STEP_NUM_TASKS", "SLURM_NTASKS")),
    _Launcher("Kubernetes", "JOB_COMPLETION_INDEX", ()),
)


def _whole_number(environ: Mapping[str, str], variable: str) -> int:
    text = environ[variable].strip()
    if not (text.isascii() and text.isdigit() and len(text) < 10):
        raise BadInput(f"{variable} is {text!r}, which is no whole number. Give the agent's NAME instead.")
    return int(text)


def name_from_rank(job: Job, environ: Mapping[str, str]) -> str:
    """The agent at this process's rank, counted from 0 in the job file's order."""
    names = list(job.agents)
    launcher = next((each for each in _LAUNCHERS if environ.get(each.rank)), None)
    if launcher is None:
        raise BadInput(
            f"Say which agent this is: `p2padmm agent JOB NAME`. The job has {listing(names)}. "
            "The name can be left out only under MPI, Slurm or a Kubernetes indexed Job."
        )
    remedy = f"but the job has {counted(len(names), 'agent')}. Start exactly one task for each."
    size = next((_whole_number(environ, each) for each in launcher.sizes if environ.get(each)), len(names))
    if size != len(names):
        raise BadInput(f"{launcher.name} started {counted(size, 'task')}, {remedy}")
    rank = _whole_number(environ, launcher.rank)
    if rank >= len(names):
        raise BadInput(f"{launcher.name} gave this task rank {rank} (counted from 0), {remedy}")
    return names[rank]
