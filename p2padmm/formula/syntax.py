"""An expression as a tree, and the reading of a call's arguments.

Equal expressions are equal trees, and print alike, however they were spaced.
"""

import math
import re
from collections.abc import Iterator
from enum import Enum
from itertools import pairwise
from typing import NamedTuple

from msgspec import Struct, structs

from p2padmm.base.errors import BadInput
from p2padmm.base.text import listing, printable

# \w leaves out combining marks: accents, and the vowel signs of Hebrew, Arabic, Indian scripts and Thai.
_MARKS = r"\u0300-\u036f\u0591-\u05c7\u064b-\u065f\u0900-\u0dff\u0e31-\u0e4e\u3099\u309a"
PLAIN_NAME = rf"(?:[^\W\d]|\.(?!\d))[\w.{_MARKS}]*"
CONSTANTS = {"TRUE": 1.0, "FALSE": 0.0, "Inf": float("inf")}
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_UNSPACED = ("^", ":", "/", "%/%", "%%")
# How many characters a message shows on each side of a mistake.
_CONTEXT = 30


class Place(NamedTuple):
    """Where something begins in the text of an option."""

    option: str
    text: str = ""
    start: int = 0

    def mistake(self, problem: str) -> BadInput:
        if not self.text:
            return BadInput(f"{self.option}: {problem}")
        first, last = max(self.start - _CONTEXT, 0), self.start + _CONTEXT
        shown = printable(
            re.sub(r"\s", " ", f"{self.text[first : self.start]}»{self.text[self.start : last]}")
        )
        if first:
            shown = f"…{shown}"
        if last < len(self.text):
            shown = f"{shown}…"
        return BadInput(f"{self.option}, at character {self.start + 1:,} ({shown}): {problem}")


class Kind(Enum):
    """What an expression gives."""

    NUMBER = "a number"
    TRUTH = "TRUE or FALSE"
    LEVELS = "levels"
    COLUMNS = "several columns"


class Expression(Struct, frozen=True, eq=False):
    place: Place

    def _content(self) -> tuple[object, ...]:
        return type(self), *structs.astuple(self)[1:]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expression) and self._content() == other._content()

    def __hash__(self) -> int:
        return hash(self._content())

    @property
    def children(self) -> tuple["Expression", ...]:
        return ()

    def walk(self) -> Iterator["Expression"]:
        """Every node, each after those within it."""
        for child in self.children:
            yield from child.walk()
        yield self


class Name(Expression, frozen=True):
    """A column."""

    name: str

    def __str__(self) -> str:
        plain = re.fullmatch(PLAIN_NAME, self.name) and self.name not in (*CONSTANTS, ".")
        return self.name if plain else _quoted(self.name, "`")


class Dot(Expression, frozen=True):
    """All the columns that have no other part."""

    def __str__(self) -> str:
        return "."


class Number(Expression, frozen=True):
    """`word` is the name of a constant."""

    value: float
    word: str = ""

    def __str__(self) -> str:
        return self.word or repr(self.value).removesuffix(".0")


class Text(Expression, frozen=True):
    text: str

    def __str__(self) -> str:
        return _quoted(self.text, '"')


class Call(Expression, frozen=True):
    """`keywords` has each argument's name, or "". Brackets are a call of the function ""."""

    function: str
    arguments: tuple[Expression, ...]
    keywords: tuple[str, ...]

    @property
    def children(self) -> tuple[Expression, ...]:
        return self.arguments

    def __str__(self) -> str:
        pairs = zip(self.keywords, self.arguments, strict=True)
        return f"{self.function}({', '.join(f'{key} = {each}' if key else str(each) for key, each in pairs)})"


class Unary(Expression, frozen=True):
    sign: str
    operand: Expression

    @property
    def children(self) -> tuple[Expression, ...]:
        return (self.operand,)

    def __str__(self) -> str:
        return f"{self.sign}{self.operand}"


class Chain(Expression, frozen=True):
    """Operands with signs of one precedence between them, applied from the left. So a long sum is not a deep tree."""

    operands: tuple[Expression, ...]
    signs: tuple[str, ...]

    @property
    def children(self) -> tuple[Expression, ...]:
        return self.operands

    @property
    def rest(self) -> Iterator[tuple[str, Expression]]:
        """Each sign with the operand after it."""
        return zip(self.signs, self.operands[1:], strict=True)

    def __str__(self) -> str:
        rest = (f"{sign}{each}" if sign in _UNSPACED else f" {sign} {each}" for sign, each in self.rest)
        return f"{self.operands[0]}{''.join(rest)}"


def _quoted(text: str, mark: str) -> str:
    return mark + text.replace("\\", "\\\\").replace(mark, f"\\{mark}") + mark


def title(node: Expression) -> str:
    """What results and messages call it. A column alone needs no backquotes there."""
    return node.name if isinstance(node, Name) else str(node)


# Matching a call's arguments to a function's parameters, and reading those that must be constants.


def bind(call: Call, *parameters: str, required: int = 1) -> dict[str, Expression]:
    """By keyword first, and then by position, as R does."""
    bound: dict[str, Expression] = {}
    for keyword, argument in zip(call.keywords, call.arguments, strict=True):
        if keyword and (keyword not in parameters or keyword in bound):
            problem = f"has {keyword} twice" if keyword in bound else f"has no argument {keyword}"
            advice = " To compare, write ==." if len(call.arguments) == 1 else ""
            raise argument.place.mistake(
                f"{call.function}() {problem}. It takes {listing(parameters)}.{advice}"
            )
        if keyword:
            bound[keyword] = argument
    free = [name for name in parameters if name not in bound]
    for keyword, argument in zip(call.keywords, call.arguments, strict=True):
        if not keyword:
            if not free:
                raise argument.place.mistake(f"{call.function}() takes {listing(parameters)}, and no more.")
            bound[free.pop(0)] = argument
    if lacking := [name for name in parameters[:required] if name not in bound]:
        raise call.place.mistake(f"{call.function}() lacks its argument {lacking[0]}.")
    return bound


def unnamed(call: Call) -> tuple[Expression, ...]:
    """The arguments of a function that takes any number of them."""
    for keyword, argument in zip(call.keywords, call.arguments, strict=True):
        if keyword:
            raise argument.place.mistake(f"{call.function}() has no argument {keyword}.")
    return call.arguments


def is_list(node: Expression) -> bool:
    return isinstance(node, Call) and node.function == "c"


def items(node: Expression) -> tuple[Expression, ...]:
    """Those of `c(...)`, or the one that stands alone."""
    return unnamed(node) if isinstance(node, Call) and is_list(node) else (node,)


def number(node: Expression) -> float:
    match node:
        case Number(value=value):
            return value
        case Unary(sign="+" | "-" as sign, operand=Number(value=value)):
            return -value if sign == "-" else value
        case Chain(signs=(":",)):
            raise node.place.mistake("there are no ranges. List the numbers, as in c(1, 2, 3).")
    raise node.place.mistake("a number should stand here.")


def whole_number(node: Expression, what: str, least: int, most: int) -> int:
    value = number(node)
    if not (least <= value <= most and value.is_integer()):
        raise node.place.mistake(f"{what} must be a whole number from {least} to {most}.")
    return int(value)


def is_truth(node: Expression) -> bool:
    word = node.word if isinstance(node, Number) else node.name if isinstance(node, Name) else ""
    return word in ("TRUE", "FALSE", "T", "F")


def truth(node: Expression | None, default: bool) -> bool:
    if node is None:
        return default
    if not is_truth(node):
        raise node.place.mistake("TRUE or FALSE should stand here.")
    return str(node).startswith("T")


def ascending(node: Expression, what: str, least: int, most: int, *, finite: bool) -> tuple[float, ...]:
    """The numbers of `c(...)`, sorted."""
    values = sorted(map(number, items(node)))
    if not least <= len(values) <= most or any(low == high for low, high in pairwise(values)):
        raise node.place.mistake(f"give {least} to {most} {what}, all different.")
    if finite and not all(map(math.isfinite, values)):
        raise node.place.mistake(f"{what} must be finite.")
    return tuple(values)
