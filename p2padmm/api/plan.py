"""A plan file: a study's analyses by name, each with the options of a request."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from p2padmm.base.errors import BadInput
from p2padmm.base.files import read_text, refuse_newer
from p2padmm.base.text import fold, listing, suggestion
from p2padmm.base.toml import parse_toml
from p2padmm.job.read import table
from p2padmm.results.plan import folder_name
from p2padmm.settings.catalogue import OPTIONS, taken_by
from p2padmm.settings.option import flag, shown

PLAN_FORMAT = 1
# These say how a plan is put and kept, and so belong to the command.
_OF_THE_COMMAND = ("plan", "wait", "out", "key", "json", "quiet")
# The command may give these for every analysis that does not say otherwise.
_OF_EITHER = ("sites", "unmasked")
_LARGEST_BYTES, _LONGEST_NAME = 2**20, 80
# Folders that `--out` keeps for itself, and names that Windows does.
_RESERVED = {
    "failed",
    "con",
    "prn",
    "aux",
    "nul",
    *(f"{port}{k}" for port in ("com", "lpt") for k in range(10)),
}
_EXAMPLE = 'Write `format = 1`, and then for each analysis a section such as [analyses.main] with `formula = "y ~ x"`.'


def read_plan(path: Path, given: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Each analysis's options by its name, in the file's order. `given` are the command's own."""
    if stray := [flag(name) for name in given if name not in (*_OF_THE_COMMAND, *_OF_EITHER)]:
        raise BadInput(f"--plan takes each analysis's options from its file. Put {listing(stray)} there.")
    if os.path.isfile(path) and os.path.getsize(path) > _LARGEST_BYTES:
        raise BadInput(f"{path} is too large to be a plan. Check the path.")
    entries = parse_toml(read_text(path, "plan"), path, "Mend that line.")
    version = entries.get("format", PLAN_FORMAT)
    refuse_newer(path, version, PLAN_FORMAT)
    if type(version) is not int or version != PLAN_FORMAT:
        raise BadInput(f"{path}: format is {shown(version)}. Write `format = {PLAN_FORMAT}`.")
    for key in entries.keys() - {"format", "analyses"}:
        raise BadInput(f"{path}: {key!r} is no part of a plan.{suggestion(key, ['analyses'])} {_EXAMPLE}")
    if not (analyses := table(entries.get("analyses", {}), f"{path}: [analyses]")):
        raise BadInput(f"{path} has no analyses. {_EXAMPLE}")
    _check_names(list(analyses), path)
    shared = {name: given[name] for name in _OF_EITHER if name in given}
    return {name: shared | _options(each, f"{path}, [analyses.{name}]") for name, each in analyses.items()}


def _check_names(names: list[str], path: Path) -> None:
    """Each becomes a folder's, on a disk that may not tell capitals apart."""
    folders: dict[str, str] = {}
    for name in names:
        folder = fold(folder_name(name))
        if not 0 < len(name.strip()) <= _LONGEST_NAME or not name.isprintable() or folder in _RESERVED:
            raise BadInput(
                f"{path}: {name!r} cannot name an analysis. Use another, of up to {_LONGEST_NAME} letters."
            )
        if folders.setdefault(folder, name) != name:
            raise BadInput(f"{path}: the names {folders[folder]!r} and {name!r} are too alike. Change one.")


def _options(section: object, where: str) -> dict[str, Any]:
    known = {name: field for name, field in taken_by("ask").items() if name not in _OF_THE_COMMAND}
    options = {}
    for key, value in table(section, where).items():
        if key in known:
            options[key] = known[key].read(value, f"{where}: {key}")
        elif key in _OF_THE_COMMAND:
            raise BadInput(f"{where}: {key} is for the whole plan. Give it to the command, as {flag(key)}.")
        elif key in OPTIONS:
            raise BadInput(f"{where}: {key} is no option of a request. Leave it out.")
        else:
            raise BadInput(f"{where}: the key {key!r} is unknown.{suggestion(key.replace('-', '_'), known)}")
    if not options:
        raise BadInput(f"{where} is empty. {_EXAMPLE}")
    return options
