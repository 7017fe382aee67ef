"""How an option is declared: as a field of a `Group`, annotated with an `Option`.

    weights: Annotated[str | None, Option("COL", "a column of row weights", example="weight")] = None

Its flag, help, job key, job comment and Python keyword all follow from that line. Its type chooses the `Form` in which
a value may be written, on a command line, in a job file or as a keyword. Any is accepted whose meaning is plain.
"""

import datetime
import math
import numbers
import os
import re
import reprlib
from collections.abc import Callable, Iterable, Mapping
from functools import cache, partial
from pathlib import Path
from types import NoneType, UnionType
from typing import (
    Annotated,
    Any,
    ClassVar,
    Literal,
    NamedTuple,
    Self,
    TypeAlias,
    Union,
    get_args,
    get_origin,
    get_type_hints,
)

from msgspec import Struct, structs

from p2padmm.base.errors import BadInput
from p2padmm.base.text import either, fold, suggestion
from p2padmm.settings.own_method import OwnMethod

_YES, _NO = ("true", "yes", "on", "1"), ("false", "no", "off", "0")


class Form(NamedTuple):
    """`convert` raises ValueError for a value of any other form, and leaves its own output as it is."""

    convert: Callable[[object], object]
    wanted: str


class Repeated(list[str]):
    """What followed a flag each time that it was given."""


def plain(value: object) -> object:
    """A numpy scalar as Python's own."""
    item = getattr(value, "item", None)
    return item() if item and getattr(value, "shape", None) == () else value


def text(value: object) -> str:
    value = plain(value)
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str | numbers.Real | datetime.date | datetime.time):
        return str(value)
    raise ValueError


def _name(value: object) -> str:
    if isinstance(value, bool):
        raise ValueError
    if isinstance(value, list | tuple) and len(value) == 1:
        return text(value[0])
    return text(value)


def _path(value: object) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise ValueError
    return Path(value)


def _flag(value: object) -> bool:
    word = fold(text(value))
    if word not in _YES + _NO:
        raise ValueError
    return word in _YES


def _number(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real):
        raise ValueError
    return float(value)


def _whole_number(value: object) -> int:
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        return int(value)
    if isinstance(value, str) and value.isdecimal():
        return int(value)
    if not _number(value).is_integer():
        raise ValueError
    return int(_number(value))


def _items(value: object) -> list[object]:
    if isinstance(value, Repeated):
        value = ",".join(value)
    if isinstance(value, str):
        return [piece.strip() for piece in value.split(",") if piece.strip()]
    if isinstance(value, Mapping | bytes):
        raise ValueError
    if isinstance(value, set | frozenset):
        return sorted(value, key=str)
    return list(value) if isinstance(value, Iterable) else [value]


def texts(value: object) -> tuple[str, ...]:
    """The items of a list, or of text with commas between them."""
    return tuple(map(text, _items(value)))


def whole_texts(value: object) -> tuple[str, ...]:
    """The items of a list, or one piece of text, whatever commas they hold."""
    return texts([value] if isinstance(value, str) else list(value) if isinstance(value, list) else value)


def expressions(value: object) -> tuple[str, ...]:
    """As `texts`, but a comma within brackets or quotes parts nothing."""
    if not isinstance(value, str | Repeated):
        return texts(value)
    found = [""]
    depth = 0
    for piece in re.findall(r"""`[^`]*`|(?<!\w)'[^']*'|"[^"]*"|.""", ",".join(whole_texts(value)), re.DOTALL):
        depth = max(depth + (piece == "(") - (piece == ")"), 0)
        if piece == "," and not depth:
            found.append("")
        else:
            found[-1] += piece
    return tuple(item.strip() for item in found if item.strip())


def pairs(value: object) -> dict[str, str]:
    """A mapping, or items written KEY=VALUE."""
    if isinstance(value, Mapping):
        return {text(key): text(each) for key, each in value.items()}
    halves = [[half.strip() for half in item.split("=", 1)] for item in texts(value)]
    found = {key: each for key, each in halves if key}
    if len(found) != len(halves):
        raise ValueError
    return found


def _block(value: object) -> tuple[int, int]:
    index, count = map(_whole_number, re.split(r"/|,|of", value) if isinstance(value, str) else _items(value))
    if not 1 <= index <= count:
        raise ValueError
    return index, count


def _selection(value: object) -> tuple[str, str]:
    if isinstance(value, str | Mapping):
        ((column, level),) = pairs([value] if isinstance(value, str) else value).items()
    else:
        column, level = texts(value)
    return column, level


def _choice(choices: tuple[str, ...], value: object) -> str:
    if not isinstance(value, str) or fold(value) not in choices:
        raise ValueError
    return fold(value)


def one_of(choices: Iterable[str]) -> Form:
    choices = tuple(choices)
    return Form(partial(_choice, choices), either([f'"{each}"' for each in choices]))


_BY_TYPE: dict[object, Form] = {
    str: Form(_name, "one piece of text"),
    Path: Form(_path, "a path"),
    bool: Form(_flag, "true or false"),
    float: Form(_number, "a number, like 0.5"),
    int: Form(_whole_number, "a whole number"),
    tuple[str, ...]: Form(texts, 'a list, like ["a", "b"]'),
    tuple[float, ...]: Form(
        lambda value: tuple(map(_number, texts(value))), "a list of numbers, like [90, 180]"
    ),
    dict[str, str]: Form(pairs, 'one level for each column, like ["cp=4", "sex=1"]'),
    tuple[int, int]: Form(_block, "[i, n] for the i-th of n blocks, counted from 1"),
    tuple[str, str]: Form(_selection, 'a column and a value, like ["region", "north"]'),
}


def alternatives(hint: object) -> list[object]:
    """The types of a union, other than None."""
    union = get_origin(hint) in (Union, UnionType)
    return [each for each in get_args(hint) if each is not NoneType] if union else [hint]


def forms_of(hint: object) -> list[Form]:
    return [
        one_of(get_args(each)) if get_origin(each) is Literal else _BY_TYPE[each]
        for each in alternatives(hint)
    ]


# The commands that hold every site's data, and those that stand at one site of a job.
LOCAL = ("run", "simulate", "init")
AT_A_SITE = ("agent", "check", "node")
# The commands that take a fit's options. A node has them from each request.
FITTING = (*LOCAL, "agent", "check", "observe", "ask")

# What an option acts on. study/unused.py speaks up where a run has no such thing.
Need: TypeAlias = Literal["table", "file", "sockets"]


class _Described(Struct, frozen=True):
    metavar: str
    help: str


class Option(_Described, frozen=True, kw_only=True):
    """What a field's name, type and default leave unsaid. A list or a mapping may be given several times."""

    example: object = None  # For the job's comment, where the default cannot serve as one.
    commands: tuple[str, ...] | None = None  # Those that take it, if not its group's.
    needs: Need | None = None  # If not its group's.
    choices: Callable[[], Iterable[str]] | None = None  # Where no Literal can list them.
    form: Form | None = None  # Where the type does not settle how a value is written.
    bare: str | None = None  # What the flag means with no value after it.
    python: bool = True  # False for what only a terminal has.
    own_code: tuple[str, ...] = ()  # The commands to which it may also be given as a user's own function.


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def shown(value: object) -> str:
    """A value for a message, cut short where it is long."""
    return str(value).lower() if isinstance(value, bool) else reprlib.repr(value)


def require_number(name: str, value: float, *, zero: bool = False) -> None:
    if not math.isfinite(value) or value < 0 or (value == 0 and not zero):
        least = "0 or more" if zero else "above 0"
        raise BadInput(f"{flag(name)} is {value:g}, but it must be a finite number {least}.")


class Group(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Options that belong together. A subclass repeats `frozen` and `kw_only`, which type checkers need."""

    TITLE: ClassVar[str] = ""  # In --help.
    COMMANDS: ClassVar[tuple[str, ...]] = ()
    NEEDS: ClassVar[Need | None] = None

    @classmethod
    def among(cls, options: Mapping[str, object]) -> Self:
        """This group, from those of `options` that are its own."""
        return cls().updated(options)

    @classmethod
    def within(cls, section: "Group") -> Self:
        """This group, from a section that has its options among others."""
        values = structs.asdict(section)
        return cls(**{name: values[name] for name in cls.__struct_fields__ if name in values})

    def updated(self, options: Mapping[str, object]) -> Self:
        """A copy with those of `options` that are its own. None stands for an option not given."""
        changes = {
            name: field.read(options[name])
            for name, field in fields(type(self)).items()
            if options.get(name) is not None
        }
        try:
            return type(self)(**structs.asdict(self) | changes)
        except OverflowError:
            raise BadInput("Among the options, a number is too large. Choose a smaller one.") from None

    def changed(self) -> dict[str, Any]:
        """The options that are not at their defaults."""
        values = structs.asdict(self)
        return {
            name: values[name] for name, field in fields(type(self)).items() if values[name] != field.default
        }


class AnalysisOptions(Group, frozen=True, kw_only=True):
    """Options that say what is done with a table. A job's [model] holds them, and they are the same at every site."""

    TITLE = "model"
    COMMANDS = FITTING
    NEEDS = "table"


class Field(Struct, frozen=True):
    """An option with all that its place in a group says of it."""

    name: str
    hint: object
    default: object
    group: type[Group]
    option: Option

    @property
    def commands(self) -> tuple[str, ...]:
        return self.group.COMMANDS if self.option.commands is None else self.option.commands

    @property
    def needs(self) -> Need | None:
        return self.option.needs or self.group.NEEDS

    @property
    def is_switch(self) -> bool:
        return alternatives(self.hint) == [bool]

    @property
    def repeats(self) -> bool:
        return any(get_origin(each) is dict or ... in get_args(each) for each in alternatives(self.hint))

    @property
    def forms(self) -> list[Form]:
        if self.option.choices:
            return [one_of(self.option.choices())]
        return [self.option.form] if self.option.form else forms_of(self.hint)

    @property
    def choices(self) -> list[str]:
        if self.option.choices:
            return list(self.option.choices())
        literals = [each for each in alternatives(self.hint) if get_origin(each) is Literal]
        return [choice for each in literals for choice in get_args(each)]

    @property
    def metavar(self) -> str:
        return self.option.metavar or "|".join(self.choices)

    @property
    def help(self) -> str:
        """The help, with the default where there is one to tell."""
        if not self.default or self.is_switch:
            return self.option.help
        default = f"{self.default:g}" if isinstance(self.default, float) else self.default
        return f"{self.option.help} (default: {default})"

    def given(self, value: object, command: str) -> object:
        """A value that was given to a command, or to its Python function. No other way makes code of text."""
        return (OwnMethod.of(value) if command in self.option.own_code else None) or value

    def read(self, value: object, called: str | None = None) -> Any:
        """The value as the field holds it. `called` begins the message about one that will not do."""
        if isinstance(value, OwnMethod):
            return value
        for form in self.forms:
            try:
                return form.convert(plain(value))
            except (ValueError, OverflowError):
                continue
        near = suggestion(value, self.choices) if isinstance(value, str) else ""
        if self.option.own_code and OwnMethod.of(value):
            near = f" A job or a request never names code: each site gives {flag(self.name)} FILE:FUNCTION itself."
        elif self.option.own_code and not near:
            near = " One of your own is given as FILE.py:FUNCTION."
        wanted = " or ".join(form.wanted for form in self.forms)
        if called:
            raise BadInput(f"{called} is {shown(value)}, but it must be {wanted}.{near}")
        raise BadInput(f"The option {self.name} must be {wanted}, and is {shown(value)}.{near}")


@cache
def fields(group: type[Group]) -> dict[str, Field]:
    hints, defaults = get_type_hints(group, include_extras=True), group()
    found = {}
    for name in group.__struct_fields__:
        if get_origin(hints[name]) is not Annotated:
            raise TypeError(f"{group.__name__}.{name} must be Annotated[TYPE, Option(...)]")
        hint, option = get_args(hints[name])
        found[name] = Field(name, hint, getattr(defaults, name), group, option)
    return found
