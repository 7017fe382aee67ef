"""Reading a job file, with messages that speak of its keys."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from msgspec.structs import replace

from p2padmm.base.errors import BadInput
from p2padmm.base.files import read_text, refuse_newer
from p2padmm.base.text import fold, listing, suggestion, url_scheme
from p2padmm.base.toml import BACKSLASHES, parse_toml
from p2padmm.job.address import parse_address
from p2padmm.job.keys import KEY_CHARACTERS, is_key
from p2padmm.job.names import members, name_problem
from p2padmm.job.write import agent_heading
from p2padmm.settings import (
    JOB_FORMAT,
    SECTIONS,
    AgentEntry,
    Endpoint,
    Job,
    ModelOptions,
    NetworkOptions,
    Reading,
    SolverOptions,
)
from p2padmm.settings.catalogue import OPTIONS
from p2padmm.settings.option import Field, Group, fields, flag, shown
from p2padmm.settings.request import ModelSection

# One section.

S = TypeVar("S", bound=Group)

_ELSEWHERE = {
    "objective": "A job never names code to run: each site passes --objective to its own agent.",
    "agents": "A job has one agent for each [agents.NAME] section.",
    **dict.fromkeys(("host", "port"), 'Host and port go together: address = "HOST:PORT".'),
}


def _convert(field: Field, value: object, where: str) -> object:
    if field.hint == Reading | None:
        return settings_from(Reading, table(value, f"{where}: reading"), f"{where} reading")
    return field.read(value, f"{where}: {field.name}")


def table(value: object, where: str) -> dict[str, object]:
    """The value, which must be a table of settings."""
    if not isinstance(value, dict):
        hint = " Its heading takes single brackets." if isinstance(value, list) else ""
        raise BadInput(f"{where} must be a section of `key = value` lines, not {shown(value)}.{hint}")
    return value


def unknown_key(key: str, known: Iterable[str], where: str) -> BadInput:
    """The error for a key that is not among `known`, saying what was probably meant."""
    known = list(known)
    spelled = re.sub(r"[- ]", "_", fold(key).lstrip("-"))
    homes = {
        name: f"[{section}]"
        for section, group in Job().sections().items()
        for name in group.__struct_fields__
    }
    homes |= dict.fromkeys(AgentEntry.__struct_fields__, "an agent's own section, [agents.NAME]")
    if spelled in known:
        hint = f" Did you mean {spelled!r}?"
    elif spelled in _ELSEWHERE:
        hint = f" {_ELSEWHERE[spelled]}"
    elif spelled in homes:
        hint = f" {spelled!r} belongs in {homes[spelled]}."
    elif spelled in OPTIONS:
        hint = f" It is an option of the command line alone: {flag(spelled)}."
    else:
        hint = suggestion(spelled, known) or f" The known ones are {listing(known, most=20)}."
    return BadInput(f"{where}: the key {key!r} is unknown.{hint}")


def _as_keys(message: str) -> str:
    """A message about `--options`, reworded for keys."""
    for field in OPTIONS.values():
        for choice in field.choices:
            message = re.sub(
                rf"{flag(field.name)} {re.escape(choice)}\b", f'{flag(field.name)} = "{choice}"', message
            )
    message = re.sub(r"(--[a-z0-9-]+) ([A-Z])\b", r"\1 = \2", message)
    return re.sub(r"--([a-z][a-z0-9-]*)", lambda found: found[1].replace("-", "_"), message)


def settings_from(kind: type[S], values: Mapping[str, object], where: str) -> S:
    """The settings that `values` spell out. None stands for the default; `where` begins each message."""
    converted: dict[str, Any] = {}
    for key, value in values.items():
        if key not in kind.__struct_fields__:
            raise unknown_key(key, kind.__struct_fields__, where)
        if value is not None:
            converted[key] = _convert(fields(kind)[key], value, where)
    try:
        return kind(**converted)
    except BadInput as error:
        raise BadInput(f"{where}: {_as_keys(error.message)}") from None
    except OverflowError:
        raise BadInput(f"{where}: a number is too large. Choose a smaller one.") from None


# The whole file.

M = TypeVar("M", bound=Endpoint)

_TOP_LEVEL = ("format", *SECTIONS, "agents", "observer")
_LARGEST_BYTES = 64 * 2**20


def _check_format(version: object, path: Path) -> None:
    refuse_newer(path, version, JOB_FORMAT)
    if isinstance(version, bool) or version not in (JOB_FORMAT, str(JOB_FORMAT)):
        raise BadInput(f"{path}: format is {shown(version)}. Write `format = {JOB_FORMAT}`.")


def _portable(text: str, folder: Path, where: str) -> str:
    """A path with forward slashes, so that a job written on Windows works everywhere."""
    if any(char < " " for char in text):
        raise BadInput(f"{where} is {text!r}, in which a backslash made a control character. {BACKSLASHES}")
    if "\\" in text and os.sep == "/" and os.path.exists(folder / text):
        return text
    return text.replace("\\", "/")


def _model(values: dict[str, object], where: str) -> ModelOptions:
    """In this format an empty list of features is one not given, and `features = false` means none."""
    model = settings_from(ModelSection, values, where)
    return replace(model, features=() if values.get("features") is False else model.features or None)


def _member(kind: type[M], values: dict[str, object], where: str) -> M:
    if "secret" in values:
        raise BadInput(
            f"{where} holds a secret key, but a job is handed round. Take it out and keep only the public "
            "`key`. If others have seen this file, make a new key."
        )
    # An empty value is a blank that someone has yet to fill in.
    member = settings_from(kind, {key: value for key, value in values.items() if value != ""}, where)
    try:
        address, bind = (text and parse_address(text) for text in (member.address, member.bind))
    except BadInput as error:
        raise BadInput(f"{where}: {error.message}") from None
    if address and address.is_wildcard:
        raise BadInput(
            f"{where}: nobody can dial the address {member.address!r}. Give the host that others reach; "
            "to choose the interface to listen on, use `bind`."
        )
    key = member.key and member.key.strip()
    if key is not None and not is_key(key):
        raise BadInput(
            f"{where}: key is not a public key, which is {KEY_CHARACTERS} characters of Z85 (this has "
            f"{len(key)}). Paste the line that `p2padmm keygen` prints, unchanged."
        )
    return replace(member, address=address and str(address), bind=bind and str(bind), key=key)


def _agent(name: str, entry: object, path: Path) -> AgentEntry:
    if not isinstance(entry, dict):
        raise BadInput(
            f"{path}: [agents] has {name} = {shown(entry)}. Give each agent a section, [agents.NAME]."
        )
    if problem := name_problem(name):
        raise BadInput(f"{path}: the agent's name {name!r} {problem}. Choose another.")
    where = f"{path}, {agent_heading(name)}"
    for key, value in entry.items():
        # [agents.a.b] is TOML for a table b inside the agent a.
        nested = isinstance(value, dict) and key not in AgentEntry.__struct_fields__
        if nested and set(value) <= set(AgentEntry.__struct_fields__):
            heading = agent_heading(f"{name}.{key}")
            raise BadInput(f"{where} has a section {key!r}. A name with a dot takes quotes: {heading}.")
    agent = _member(AgentEntry, entry, where)
    unused = [key for key in ("data", "block", "where", "reading") if key in agent.changed()]
    if agent.relay == "only" and unused:
        raise BadInput(
            f'{where}: a host with relay = "only" has no {unused[0]}. Delete that, or write relay = true.'
        )
    if agent.block and agent.where:
        raise BadInput(f"{where}: block and where both choose this agent's rows. Leave one out.")
    if url_scheme(agent.data or ""):
        raise BadInput(
            f"{where}: data is a URL, which a job may not hold, since it goes to every site. "
            "Delete it. That site passes its own as --data."
        )
    return replace(agent, data=agent.data and _portable(agent.data, path.parent, f"{where}: data"))


def _place(address: str) -> str:
    """The same text for the usual spellings of one address."""
    return re.sub(r"^localhost:", "127.0.0.1:", address.lower().replace(".:", ":"))


def check_distinct(job: Job) -> None:
    names: dict[str, str] = {}
    addresses: dict[str, str] = {}
    keys: dict[str, str] = {}
    for name, member in members(job).items():
        if (first := names.setdefault(fold(name), name)) != name:
            raise BadInput(
                f"{job.path}: the agents {first!r} and {name!r} differ only in letter case or spacing. "
                "Rename one."
            )
        if member.address and (first := addresses.setdefault(_place(member.address), name)) != name:
            raise BadInput(
                f"{job.path}: {first!r} and {name!r} both have the address {member.address}. "
                "Give each its own host or port."
            )
        if member.key and (first := keys.setdefault(member.key, name)) != name:
            raise BadInput(
                f"{job.path}: {first!r} and {name!r} have the same key, so neither can be told from the "
                "other. Each needs its own, from `p2padmm keygen JOB NAME`."
            )


def job_from_text(text: str, path: Path) -> Job:
    """The job that a file at `path` with this text would hold."""
    document = parse_toml(
        text, path, "Mend that line. `p2padmm init DATA...` writes a job file to start from."
    )
    if "secret" in document:
        raise BadInput(f"{path} is a key file, not a job file. Name the job, and pass a key with --key.")
    _check_format(document.get("format", JOB_FORMAT), path)
    for key in document:
        if key not in _TOP_LEVEL:
            raise unknown_key(key, _TOP_LEVEL, str(path))

    def section(name: str) -> tuple[dict[str, object], str]:
        return table(document.get(name, {}), f"{path}: {name}"), f"{path}, [{name}]"

    network = settings_from(NetworkOptions, *section("network"))
    entries = {name: _agent(name, entry, path) for name, entry in section("agents")[0].items()}
    job = Job(
        model=_model(*section("model")),
        reading=settings_from(Reading, *section("reading")),
        solver=settings_from(SolverOptions, *section("solver")),
        network=replace(network, topology=_portable(network.topology, path.parent, f"{path}: topology")),
        agents={name: entry for name, entry in entries.items() if entry.relay != "only"},
        relays={name: entry for name, entry in entries.items() if entry.relay == "only"},
        observer=_member(Endpoint, *section("observer")) if "observer" in document else None,
        path=path,
    )
    if not job.agents:
        raise BadInput(f'{path} has no agents. Add a section for each: [agents.NAME], then data = "FILE".')
    check_distinct(job)
    return job


def read_job(path: Path) -> Job:
    """The job in a file. Data, key and topology files are not opened."""
    if os.path.isfile(path) and os.path.getsize(path) > _LARGEST_BYTES:
        raise BadInput(f"{path} is too large to be a job file. Check the path.")
    return job_from_text(read_text(path, "job file"), path)
