"""systemd: a unit for each member, to install on that member's machine. It runs the job as it stands."""

import contextlib
import os
import shlex
import stat
import sys
from pathlib import Path

import p2padmm
from p2padmm.base.errors import BadInput
from p2padmm.base.files import shipped
from p2padmm.base.text import listing
from p2padmm.deployment.files import fill, no_variables
from p2padmm.deployment.plan import FINAL_CODES, RESTARTS, Bundle, Deployment, Process
from p2padmm.job.names import OBSERVER
from p2padmm.network.config import require_reachable

# The paths that a program runs from, which a sandbox must leave in sight.
#
# A Python is often reached through links: a virtual environment's to pyenv's or uv's, or pipx's command in
# ~/.local/bin. Each of them must be there, as well as what they lead to.

# Linux gives up on a path after this many.
_MOST_LINKS = 40


def spellings(path: Path) -> list[Path]:
    """The path as given, and then as it reads after each link on its way is followed."""
    found = [path]
    while len(found) <= _MOST_LINKS:
        link = next((each for each in (*reversed(path.parents), path) if os.path.islink(each)), None)
        if link is None:
            break
        path = link.parent / link.readlink() / path.relative_to(link)
        found.append(path)
    return list(dict.fromkeys(Path(os.path.normpath(each)) for each in found))


def _is_python(folder: Path) -> bool:
    """Whether the folder is a virtual environment, or a Python with its library."""
    return os.path.isfile(folder / "pyvenv.cfg") or any(folder.glob("lib*/python3*/os.py"))


def _command(command: Path) -> list[Path]:
    needed = []
    for each in spellings(command):
        if _is_python(each.parent.parent):
            needed += spellings(each.parent.parent)
        elif each.parent.name == "bin" and os.path.islink(each):
            # Shown alone it would be a link no more, and Python follows it to find its library.
            needed += spellings(each.parent)
        else:
            needed.append(each)
    return needed


def _interpreters(command: Path) -> list[Path]:
    """The program on a script's first line, and the Python of the environment that the script lies in."""
    found = [each.with_name("python") for each in spellings(command) if _is_python(each.parent.parent)]
    with contextlib.suppress(OSError), command.open("rb") as file:
        if (line := file.readline(4096)).startswith(b"#!"):
            found += [Path(os.fsdecode(word)) for word in line[2:].split()[:1]]
    return [each for each in found if each.is_absolute() and os.path.exists(each)]


def _this_python() -> list[Path]:
    package = Path(p2padmm.__file__).parent
    needed = [Path(sys.prefix), Path(sys.base_prefix), package]
    if not shipped("topologies").is_relative_to(package):
        needed += [package.parent / "pyproject.toml", shipped("topologies")]
    return [spelling for each in needed for spelling in spellings(each)]


def installation(program: str) -> list[Path]:
    """The files and folders that `program` needs, as far as this machine shows."""
    commands = [Path(program), *_interpreters(Path(program))]
    needed = [each for command in commands for each in _command(command)]
    return list(dict.fromkeys(needed + (_this_python() if program == sys.executable else [])))


# The units.

# What ProtectHome= and DynamicUser= hide by themselves, and what no service can do without.
_HIDDEN = [Path(each) for each in ("/home", "/root", "/run/user", "/tmp", "/var/tmp")]
_NEEDED = [
    Path(each) for each in ("/bin", "/dev", "/etc", "/lib", "/run", "/usr/lib", "/usr/local/lib", "/var/lib")
]


def _no_specifiers(text: str) -> str:
    return text.replace("%", "%%")


def _path(path: Path | str) -> str:
    """A path for a unit. Each directive has its own rules for the characters refused here."""
    text = str(path)
    if not text.isprintable() or text != text.strip() or any(char in text for char in ':\\"'):
        raise BadInput(
            f"A systemd unit cannot safely name the path {text!r}. Rename it so that it has no colon, "
            "double quote, backslash or control character."
        )
    return _no_specifiers(text)


def _mounts(plan: Deployment, process: Process) -> str:
    """Directives that cover the data's folders, and bring back what this process needs."""
    program = installation(plan.program[0])
    hidden = list(_HIDDEN)
    for folder in sorted({each.data.parent for each in plan.processes if each.data}):
        needed = any(each.is_relative_to(folder) for each in _NEEDED) or folder in program
        if not needed and not any(folder.is_relative_to(each) for each in hidden):
            hidden.append(folder)
    out_of_sight = [spelling for folder in hidden for spelling in spellings(folder)]
    covered = [each for each in program if any(each.is_relative_to(folder) for folder in out_of_sight)]
    # The agent finds the topology as the job spells it.
    topology = spellings(plan.job_file.parent / plan.job.network.topology) if plan.topology else []
    own = [each for each in (plan.job_file, *topology, process.data, process.policy) if each]
    shown = [
        each
        for each in dict.fromkeys(covered + own)
        if not any(each != other and each.is_relative_to(other) for other in covered)
    ]
    return "\n".join(
        [f'TemporaryFileSystem="{_path(each)}:ro"' for each in hidden[len(_HIDDEN) :]]
        + [f'BindReadOnlyPaths="{_path(each)}"' for each in shown]
    )


def _unit(plan: Deployment, process: Process) -> str:
    words = process.arguments(
        job=no_variables(_path(plan.job_file)),
        data=process.data and no_variables(_path(process.data)),
        key="${CREDENTIALS_DIRECTORY}/key",
        work="${STATE_DIRECTORY}",
        policy=process.policy and no_variables(_path(process.policy)),
    )
    if process.name != OBSERVER:
        words[2] = no_variables(_no_specifiers(process.name))
    command = [_path(plan.program[0]), *plan.program[1:], *words]
    return fill(
        "systemd-node.service" if plan.nodes else "systemd-agent.service",
        description=_no_specifiers(process.name),
        starts=RESTARTS + 1,
        command=" ".join(word if word.lstrip("-").isalnum() else f'"{word}"' for word in command),
        final_codes=" ".join(str(code) for code in FINAL_CODES if code),
        sandbox=fill(
            "systemd-sandbox.conf",
            service=process.service,
            credential=f"LoadCredential=key:{_path(process.key)}" if process.key else "",
            mounts=_mounts(plan, process),
        ),
    )


def _require_addresses(plan: Deployment) -> None:
    require_reachable(plan.job, plan.graph)
    if plan.job.observer and not plan.job.observer.address:
        raise BadInput('The observer has no address. Add address = "HOST:PORT", or leave [observer] out.')


def _unreadable_files(plan: Deployment) -> list[str]:
    own = (file for each in plan.processes for file in (each.data, each.policy))
    files = dict.fromkeys([plan.job_file, plan.topology, *own])
    closed = [
        str(each)
        for each in files
        if each and os.path.isfile(each) and not each.stat().st_mode & stat.S_IROTH
    ]
    advice = (
        "Keep such a file in a private folder (chmod 700), and make the file itself readable (chmod o+r)."
    )
    return (
        [f"Each unit runs as a user of its own, who cannot read {listing(closed)}. {advice}"]
        if closed
        else []
    )


def _start_command(plan: Deployment) -> str:
    """For the members whose own files are on this machine."""
    units = [f"{each.service}.service" for each in plan.processes if each.is_here]
    remark = "as root"
    if not units:
        units = [f"{plan.project}-NAME.service"]
        remark += ", on the machine that has NAME's key and data; this one has no member's"
    elif len(units) > 1:
        remark += "; leave out those that run on another machine"
    install = shlex.join(["cp", *(str(plan.folder / unit) for unit in units), "/etc/systemd/system/"])
    start = "enable --now" if plan.nodes else "start"
    return f"{install} && systemctl daemon-reload && systemctl {start} {' '.join(units)}  # {remark}"


def bundle(plan: Deployment) -> Bundle:
    _require_addresses(plan)
    if plan.job.network.topology.startswith("~"):
        raise BadInput("A unit's user has another home than yours. Write the topology's path without ~.")
    return Bundle(
        files={f"{each.service}.service": _unit(plan, each) for each in plan.processes},
        next_step=_start_command(plan),
        warnings=_unreadable_files(plan)
        + plan.shared_files()
        + plan.logged_databases()
        + plan.missing_files() * plan.nodes,
        asking=next(
            (
                shlex.join(["p2padmm", "ask", str(plan.job_file), each.name])
                for each in plan.processes
                if each.node and each.data
            ),
            None,
        ),
    )
