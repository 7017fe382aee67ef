"""Every option, which commands take it, and how a Python function shows them."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from p2padmm.base.errors import BadInput
from p2padmm.base.text import either, suggestion
from p2padmm.settings.commands import (
    AskOptions,
    NodeOptions,
    Output,
    Rehearsal,
    Sharing,
    SiteOptions,
    SyntheticOptions,
)
from p2padmm.settings.job import Job
from p2padmm.settings.option import Field, Group, fields, flag

GROUPS: tuple[type[Group], ...] = (
    *map(type, Job().sections().values()),
    Sharing,
    SyntheticOptions,
    SiteOptions,
    NodeOptions,
    AskOptions,
    Rehearsal,
    Output,
)
OPTIONS: dict[str, Field] = {name: field for group in GROUPS for name, field in fields(group).items()}


def taken_by(command: str) -> dict[str, Field]:
    return {name: field for name, field in OPTIONS.items() if command in field.commands}


def keywords_of(command: str) -> dict[str, Field]:
    """The options of a command that its Python function has too."""
    return {name: field for name, field in taken_by(command).items() if field.option.python}


def not_taken(name: str, command: str) -> BadInput:
    """The refusal of an option that is another command's."""
    others = either([f"`p2padmm {each}`" for each in OPTIONS[name].commands if each != "init"])
    return BadInput(f"`p2padmm {command}` does not take {flag(name)}. Use {others}, or leave it out.")


def given_keywords(command: str, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a Python call's keywords that have a value, once each is seen to be the command's."""
    known = keywords_of(command)
    given = {name: value for name, value in keywords.items() if value is not None}
    for name in (name for name in given if name not in known):
        if name not in OPTIONS:
            raise BadInput(f"There is no option {name!r}.{suggestion(name, known)}")
        if not OPTIONS[name].option.python:
            raise BadInput(f"{flag(name)} is an option of the command line alone. Leave it out.")
        raise not_taken(name, command)
    return {name: known[name].given(value, command) for name, value in given.items()}


F = TypeVar("F", bound=Callable[..., Any])


def takes_options_of(command: str) -> Callable[[F], F]:
    """Spell out a function's `**options` as the command's, in its signature and its docstring."""

    def spell_out(function: F) -> F:
        signature, declared = inspect.signature(function), keywords_of(command).values()
        *own, rest = signature.parameters.values()
        keywords = [
            inspect.Parameter(field.name, rest.KEYWORD_ONLY, default=None, annotation=field.hint)
            for field in declared
        ]
        function.__signature__ = signature.replace(parameters=[*own, *keywords])  # type: ignore[attr-defined]
        listed = "".join(f"\n{field.name}: {field.help}" for field in declared)
        function.__doc__ = (
            f"{inspect.getdoc(function)}\n\nThe options are those of `p2padmm {command}`, with `_` for `-`. "
            f"None leaves the job's setting, or the default.\n{listed}"
        )
        return function

    return spell_out
