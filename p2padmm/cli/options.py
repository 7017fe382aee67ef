"""A command's flags, made from the options' declarations.

A flag that is not given stays None, so that a job's own setting stands.
"""

import argparse
from itertools import groupby
from pathlib import Path
from typing import Any

from p2padmm.settings.catalogue import taken_by
from p2padmm.settings.option import Field, Repeated, flag


def _behaviour(field: Field, command: str) -> dict[str, Any]:
    def read(text: str) -> Any:
        return field.read(field.given(text, command), flag(field.name))

    if field.is_switch:
        return {"action": "store_true", "default": None}
    if field.repeats:
        return {"action": "append", "metavar": field.metavar}
    single = {"type": read, "metavar": field.metavar}
    return single if field.option.bare is None else {**single, "nargs": "?", "const": field.option.bare}


def add_options(parser: argparse.ArgumentParser, command: str) -> None:
    """Give the parser a flag for every option that is declared for this command."""
    declared = taken_by(command)
    for title, members in groupby(declared.values(), lambda field: field.group.TITLE):
        section = parser.add_argument_group(title)
        for field in members:
            section.add_argument(
                flag(field.name), help=field.help.replace("%", "%%"), **_behaviour(field, command)
            )
    parser.set_defaults(declared=declared)


def add_data_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "data", nargs="*", metavar="DATA", help="a file for each site, one file to share out, or a job"
    )


def add_member_arguments(
    parser: argparse.ArgumentParser, *, nameless: bool = False, data: bool = True
) -> None:
    """JOB and NAME, for a command that one site gives."""
    add = parser.add_argument
    add("job", type=Path, metavar="JOB")
    add("name", nargs="?" if nameless else None, metavar="NAME", help="this site's name in the job")
    if data:
        add(
            "--data",
            metavar="FILE",
            help="this site's data, if not where the job says, or a postgresql:// URL",
        )


def given_options(args: argparse.Namespace) -> dict[str, Any]:
    """The declared options that were given, by name, as a Python call would give them."""
    return {
        name: field.read(Repeated(value), flag(name)) if field.repeats else value
        for name, field in args.declared.items()
        if (value := getattr(args, name)) is not None
    }
