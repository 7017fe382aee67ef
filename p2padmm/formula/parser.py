"""Text to a tree, with R's precedence. The time taken is linear in the length, which is limited."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from p2padmm.base.errors import BadInput
from p2padmm.base.limits import MAX_FORMULA_LENGTH, MAX_FORMULA_NESTING
from p2padmm.base.text import fold
from p2padmm.formula.syntax import (
    COMPARISONS,
    CONSTANTS,
    PLAIN_NAME,
    Call,
    Chain,
    Dot,
    Expression,
    Name,
    Number,
    Place,
    Text,
    Unary,
)

_TOKEN = re.compile(
    rf"""(?P<space>\s+|(?:base|stats|splines|survival|rms|lubridate)::)
    | (?P<number>(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?)
    | (?P<word>{PLAIN_NAME})
    | (?P<name>`(?:[^`\\]|\\.)*+`)
    | (?P<text>"(?:[^"\\]|\\.)*+"|'(?:[^'\\]|\\.)*+')
    | (?P<sign>%in%|%/%|%%|[<>=!]=|\*\*|&&|\|\||[-+*/^:~&|!<>=(),])""",
    re.VERBOSE | re.DOTALL,
)
_SYNONYMS = {"**": "^", "&&": "&", "||": "|"}
# The higher, the tighter a sign binds.
_BETWEEN = {"~": 1, "|": 2, "&": 3, "+": 6, "-": 6, "*": 7, "/": 7, ":": 9, "^": 11}
_BETWEEN |= dict.fromkeys(COMPARISONS, 5) | dict.fromkeys(("%in%", "%/%", "%%"), 8)
_BEFORE = {"!": 4, "+": 10, "-": 10}
_SPELLED_OUT = {"=": "==", "and": "&", "or": "|", "in": "%in%"}
_BACKQUOTES = "Put a name with spaces or signs in backquotes, as in `fixed acidity`."


class _Token(NamedTuple):
    kind: str
    text: str
    place: Place


def _tokens(option: str, text: str) -> Iterator[_Token]:
    start = 0
    while start < len(text):
        place = Place(option, text, start)
        if not (found := _TOKEN.match(text, start)):
            if text[start] in "`'\"":
                raise place.mistake(f"this {text[start]} is never closed.")
            advice = "Use straight quotes." if text[start] in "“”‘’„" else _BACKQUOTES
            raise place.mistake(f"{text[start]!r} has no meaning here. {advice}")
        kind, start = found.lastgroup or "", found.end()
        if kind in ("name", "text"):
            yield _Token(kind, re.sub(r"\\([\\`'\"])", r"\1", found[0][1:-1]), place)
        elif kind != "space":
            yield _Token(kind, _SYNONYMS.get(found[0], found[0]), place)
    yield _Token("end", "", Place(option, text, start))


class _Parser:
    def __init__(self, option: str, text: str) -> None:
        self._waiting = list(_tokens(option, text))[::-1]
        self._spellings: dict[str, str] = {}
        self._depth = 0

    def whole(self) -> Expression:
        node = self._expression(0)
        if self._waiting[-1].kind != "end":
            raise self._unexpected()
        return node

    def _sign(self, ahead: int = 0) -> str:
        token = self._waiting[-1 - ahead]
        return token.text if token.kind == "sign" else ""

    def _expression(self, above: int) -> Expression:
        """As far as the signs bind tighter than `above`."""
        node = self._operand()
        while (precedence := _BETWEEN.get(self._sign(), 0)) > above:
            operands, signs = [node], list[str]()
            while _BETWEEN.get(self._sign()) == precedence:
                if signs and (self._sign() == "%in%") != (signs[0] == "%in%"):
                    break  # x %% 2 %in% c(0, 1) is a test of a remainder.
                token = self._waiting.pop()
                if signs and token.text in COMPARISONS:
                    raise token.place.mistake(
                        "comparisons do not chain. Join them with &, as in a < x & x < b."
                    )
                if signs and token.text == "~":
                    raise token.place.mistake("a formula has only one ~.")
                signs.append(token.text)
                if token.text == "^":  # It groups from the right.
                    operands.append(self._nested(precedence - 1))
                else:
                    operands.append(self._expression(precedence))
            node = Chain(node.place, tuple(operands), tuple(signs))
        return node

    def _nested(self, above: int) -> Expression:
        self._depth += 1
        if self._depth > MAX_FORMULA_NESTING:
            raise self._waiting[-1].place.mistake(
                f"this is nested more than {MAX_FORMULA_NESTING} deep, which is the limit."
            )
        node = self._expression(above)
        self._depth -= 1
        return node

    def _operand(self) -> Expression:
        kind, text, place = self._waiting.pop()
        if kind == "number":
            if math.isinf(float(text)):
                raise place.mistake("this number is too large.")
            return Number(place, float(text))
        if kind == "text":
            return Text(place, text)
        if kind == "word" and self._sign() == "(":
            return self._call(place, text, self._waiting.pop().place)
        if kind == "word" and text in CONSTANTS:
            return Number(place, CONSTANTS[text], text)
        if kind == "word" and text == ".":
            return Dot(place)
        if kind in ("word", "name") and fold(text):
            # Columns are found whatever their letter case, so the first spelling stands for all.
            return Name(place, self._spellings.setdefault(fold(text), text))
        if text in _BEFORE:
            return Unary(place, text, self._nested(_BEFORE[text]))
        if text == "(":
            inner = self._nested(0)
            self._close(place)
            return Call(place, "", (inner,), ("",))
        raise place.mistake("a column, a number or a function should stand here.")

    def _call(self, place: Place, function: str, opening: Place) -> Call:
        arguments, keywords = list[Expression](), list[str]()
        while not arguments or self._sign() == ",":
            if arguments:
                self._waiting.pop()
            keywords.append("")
            if self._waiting[-1].kind == "word" and self._sign(1) == "=":
                keywords[-1] = self._waiting.pop().text
                self._waiting.pop()
            kind, text, here = self._waiting[-1]
            # Anywhere else NA is a column, as sodium's is.
            if (function, kind, text) == ("ifelse", "word", "NA") and self._sign(1) in (",", ")"):
                self._waiting.pop()
                arguments.append(Number(here, math.nan, text))
            else:
                arguments.append(self._nested(0))
        self._close(opening)
        return Call(place, function, tuple(arguments), tuple(keywords))

    def _close(self, opening: Place) -> None:
        if self._waiting[-1].kind == "end":
            raise opening.mistake("this ( is never closed.")
        if self._sign() != ")":
            raise self._unexpected()
        self._waiting.pop()

    def _unexpected(self) -> BadInput:
        """For what follows a complete operand, and is no sign that could join it to another."""
        kind, text, place = self._waiting[-1]
        if kind in ("word", "sign") and text.lower() in _SPELLED_OUT:
            may_be_tilde = text == "=" and place.option == "--formula"
            target = ", or ~ after a formula's target" if may_be_tilde else ""
            return place.mistake(f"write {_SPELLED_OUT[text.lower()]} for {text}{target}.")
        if self._sign() == ")":
            return place.mistake("this ) closes nothing.")
        if self._sign() == ",":
            return place.mistake("a comma stands only between a function's arguments. Join terms with +.")
        return place.mistake(f"a sign such as + is missing before this. {_BACKQUOTES}")


def parse(text: str, option: str) -> Expression:
    """`option` is the flag that gave the text."""
    if len(text) > MAX_FORMULA_LENGTH:
        raise BadInput(
            f"{option} has {len(text):,} characters, and the limit is {MAX_FORMULA_LENGTH:,}. Shorten it."
        )
    if not text.strip():
        raise BadInput(f"{option} is empty. Fill it in, or leave it out.")
    return _Parser(option, text).whole()
