"""Changing the members, their keys and their addresses in a job file, with all else left as its owner wrote it."""

import contextlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import tomlkit
from msgspec.structs import replace
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import Table

from p2padmm.base.errors import BadInput
from p2padmm.base.files import alone_with, marked_encoding, read_text, write_atomically
from p2padmm.job.keys import KeyPair, key_path, new_keys, read_keys, write_keys
from p2padmm.job.names import OBSERVER, member_name, members
from p2padmm.job.read import job_from_text, read_job
from p2padmm.job.write import render_job
from p2padmm.settings import AgentEntry, Job

# By member, then by setting. None takes a setting out, or a whole member. A member that the job lacks is added.
Amendments: TypeAlias = Mapping[str, Mapping[str, Any] | None]


def _set(entry: Any, setting: str, value: object) -> None:
    """A new setting goes above the comments that introduce the next section."""
    if value is None or value is False:
        entry.pop(setting, None)
    elif setting in entry or not isinstance(entry, Table):
        entry[setting] = value
    else:
        body = entry.value.body
        trailing: list[Any] = []
        while body and body[-1][0] is None:
            trailing.insert(0, body.pop()[1])
        entry[setting] = value
        body += [(None, item) for item in trailing]


def amended_text(job: Job, path: Path, amendments: Amendments) -> str:
    """The text of the job's file with these changes. Raises `BadInput` if they cannot be made."""
    known = members(job)
    wanted = {
        name: replace(known.get(name, AgentEntry()), **changes)
        for name in {**known, **amendments}
        if (changes := amendments.get(name, {})) is not None
    }
    old = read_text(path, "job file")
    with contextlib.suppress(TOMLKitError, BadInput):
        document: Any = tomlkit.parse(old.removesuffix("\n") + "\n")
        for name, changes in amendments.items():
            if changes is None:
                del document["agents"][name]
                continue
            if name not in known:
                document["agents"][name] = tomlkit.table()
            for setting, value in changes.items():
                _set(document[OBSERVER] if name == OBSERVER else document["agents"][name], setting, value)
        text = tomlkit.dumps(document)
        new = job_from_text(text, path)
        if members(new) == wanted and list(new.agents) == [name for name in wanted if name in new.agents]:
            # A file that nobody has edited stays in the form that every site writes, byte for byte.
            return render_job(new) if old == render_job(job) else text
    raise BadInput(
        f"{path} is laid out in a way that its members cannot be changed in. "
        "Give each agent a section of its own, [agents.NAME]."
    )


def rewrite(path: Path, text: str) -> None:
    """Replace a file's text, keeping its encoding, line endings and permissions."""
    path = path.resolve()
    old = path.read_bytes()
    # Text in any code page is read as Windows-1252, so writing that gives its bytes back.
    encoding = marked_encoding(old) or ("utf-8" if old.decode(errors="ignore").encode() == old else "cp1252")
    ending = "\r\n" if "\r\n" in old.decode(encoding) else "\n"
    mode = path.stat().st_mode & 0o777
    write_atomically(path, text.replace("\n", ending).encode(encoding), private=True)
    with contextlib.suppress(OSError):  # Some file systems keep no modes.
        path.chmod(mode)


# Giving a job's members their keys: the secret half in a file, the public half in the job.


@dataclass(frozen=True)
class Enrolment:
    """What became of one member. `path` is None where its secret key is held at another site."""

    name: str
    public: str
    path: Path | None
    is_new: bool


def _refuse_other_key(job: Job, name: str, found: KeyPair | None) -> BadInput:
    path = key_path(job, name)
    cause = f"it is not the one in {path}" if found else f"its secret half is not in {path}"
    return BadInput(
        f"The job already has a public key for {name!r}, and {cause}. Put the right key file there. "
        "If that key is lost or wrong, add --replace, and send what it prints to every other site."
    )


def enrol(path: Path, typed: Sequence[str], *, replace_public: bool = False) -> list[Enrolment]:
    """Make the keys that are missing for the named members, or for all who have none in the job.

    A key file that exists is used as it is. Nothing is written unless all of it can be.
    """
    read_job(path)  # A wrong path is reported before a lock is made beside it.
    with alone_with(path):
        job = read_job(path)
        listed = {name: member.key for name, member in members(job).items()}
        enrolments, fresh = [], {}
        for name in dict.fromkeys(member_name(job, each) for each in typed) or listed:
            file, public = key_path(job, name), listed[name]
            found = read_keys(file) if os.path.lexists(file) else None
            if public and not found and not typed:
                enrolments.append(Enrolment(name, public, None, is_new=False))
                continue
            pair = found or new_keys()
            if public not in (None, pair.public.decode()) and not replace_public:
                raise _refuse_other_key(job, name, found)
            if not found:
                fresh[file] = pair
            enrolments.append(Enrolment(name, pair.public.decode(), file, is_new=not found))
        changed = {each.name: each.public for each in enrolments if each.public != listed[each.name]}
        if len(set(publics := [key for key in (listed | changed).values() if key])) < len(publics):
            raise BadInput(
                f"A key file in {job.folder / 'keys'} is a copy of another member's. Each needs its own: "
                "move the copy away, and run keygen again."
            )
        text = (
            amended_text(job, path, {name: {"key": key} for name, key in changed.items()})
            if changed
            else None
        )
        for file, pair in fresh.items():
            write_keys(file, pair)
        if text is not None:
            rewrite(path, text)
    return enrolments
