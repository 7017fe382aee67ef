"""Writing a job file for people to edit and hand round."""

import re
from collections.abc import Mapping
from pathlib import Path

from p2padmm.base.errors import BadInput
from p2padmm.base.text import either
from p2padmm.settings import JOB_FORMAT, AgentEntry, Endpoint, Job
from p2padmm.settings.option import Field, Group, fields

_PREFACE = """\
# A p2padmm job: one model, fitted across sites that keep their rows to themselves.
#
#   To try it on one machine:  p2padmm run JOB
#   At each site:              p2padmm keygen JOB NAME   and send back the line that it prints
#   Once it holds all keys:    p2padmm check JOB NAME
#                              p2padmm agent JOB NAME
#"""
_STUDY_PREFACE = """\
# A p2padmm study: sites that keep their rows to themselves, and answer one another's requests.
#
#   At a site with an address:  p2padmm invite JOB NAME   and send each other site its line
#   At each other site:         p2padmm join INVITATION
#   At every site:              p2padmm node JOB NAME --data FILE --policy policy.toml
#   Then, for each model:       p2padmm ask JOB NAME --formula "y ~ x"
#"""
_HOW_TO_READ = "# A setting behind a # is not in force: it shows the default, or an example.\n"

_AGENT_KEYS = sorted(fields(AgentEntry), key=lambda key: key in (*fields(Endpoint), "relay"))
_ESCAPES = {'"': '\\"', "\\": "\\\\", "\t": "\\t", "\n": "\\n"}
_NOTE_COLUMN = 34


def quoted(text: str) -> str:
    """A string that holds nothing invisible, and reads the same in TOML 1.0 and in YAML."""
    if re.search("[\ud800-\udfff]", text):
        raise BadInput(f"{text!r} is not Unicode text, so a job file cannot hold it. Rename it.")
    escaped = (_ESCAPES.get(char, char if char.isprintable() else f"\\U{ord(char):08X}") for char in text)
    return f'"{"".join(escaped)}"'


def _key(text: str) -> str:
    return text if re.fullmatch(r"[A-Za-z0-9_-]+", text) else quoted(text)


def _value(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        return quoted(value)
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, Group):
        return _value(value.changed())
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_key(key)} = {_value(each)}" for key, each in value.items()) + " }"
    return str(value)


def _note(field: Field) -> str:
    """An option with no metavar is shown by its choices, as in --help."""
    listed = field.choices and not field.option.metavar
    return f"{either(field.choices)}: {field.option.help}" if listed else field.option.help


def _line(settings: Group, key: str, *, noted: bool = True) -> str:
    field, value = fields(type(settings))[key], getattr(settings, key)
    if value != field.default or key == "topology":
        line = f"{key} = {_value(False if value == () else value)}"  # See `_model` in read.py.
    else:
        line = f"# {key} = {_value(value if field.option.example is None else field.option.example)}"
    return f"{line:<{_NOTE_COLUMN}}  # {_note(field)}" if noted else line


def job_file_at(out: Path) -> Path:
    """The job file that `--out` means, which may name a folder."""
    return out if out.suffix and not out.is_dir() else out / "job.toml"


def agent_heading(name: str) -> str:
    return f"[agents.{_key(name)}]"


def render_job(job: Job) -> str:
    """The job as a commented file, from which `read_job` gives the same job back."""
    standing = any(each.relay for each in job.agents.values()) and not any(
        each.data for each in job.agents.values()
    )
    lines = [_STUDY_PREFACE if standing else _PREFACE, _HOW_TO_READ, f"format = {JOB_FORMAT}"]
    for section, group in job.sections().items():
        lines += ["", f"# {group.__doc__}", f"[{section}]"]
        lines += [_line(group, key) for key in group.__struct_fields__]
    lines += [
        "",
        "# One section for each site. They sit on the topology's nodes by name, or else in this order.",
    ]
    for number, (name, agent) in enumerate(job.sites.items()):
        # The first agent shows and explains every key; the others stay short.
        keys = [
            key for key in _AGENT_KEYS if number == 0 or key in ("data", "address") or key in agent.changed()
        ]
        lines += [agent_heading(name), *(_line(agent, key, noted=number == 0) for key in keys), ""]
    lines.append("# The observer is optional: it shows the rate and writes the trace. No agent waits for it.")
    if job.observer is None:
        lines += ["# [observer]", '# address = "ops.example:7099"']
    else:
        lines += [
            "[observer]",
            *(_line(job.observer, key, noted=False) for key in Endpoint.__struct_fields__),
        ]
    return "\n".join(lines) + "\n"
