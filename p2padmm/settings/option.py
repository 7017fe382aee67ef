"""How an option is declared: as a field of a `Group`, annotated with an `Option`.

    weights: Annotated[str | None, Option("COL", "a column of row weights", example="weight")] = None

Its flag, help, job key, job comment and Python keyword all follow from that line.
"""

import math
import reprlib
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import Annotated, Any, ClassVar, Literal, Self, TypeAlias, get_args, get_origin, get_type_hints

from msgspec import Struct, structs

from p2padmm.base.errors import BadInput
from p2padmm.base.text import suggestion
from p2padmm.settings.forms import Form, alternatives, forms_of, one_of, plain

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

    def read(self, value: object, called: str | None = None) -> Any:
        """The value as the field holds it. `called` begins the message about one that will not do."""
        for form in self.forms:
            try:
                return form.convert(plain(value))
            except (ValueError, OverflowError):
                continue
        near = suggestion(value, self.choices) if isinstance(value, str) else ""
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
