"""How the levels of a categorical column are spelled, compared and ordered."""

import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from functools import lru_cache

from p2padmm.base.text import fold

FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
# Decimal, not float, so that long codes which differ in their last digit stay apart.
_NUMBER = re.compile(r"[+-]?(\d++\.?\d*+|\.\d+)([eE][+-]?\d{1,2})?", re.ASCII)
# More than a column may have levels, since every batch of rows asks for all of its own.
_CACHED = 2**15


@lru_cache(maxsize=_CACHED)
def spelled(text: str) -> str:
    """A level as it is shown: a number in its plainest form, or text without stray spaces."""
    text = " ".join(text.split())
    if not _NUMBER.fullmatch(text):
        return text
    digits = format(Decimal(text), "f")
    if "." in digits:
        digits = digits.rstrip("0").rstrip(".")
    return "0" if digits == "-0" else digits


@lru_cache(maxsize=_CACHED)
def canonical(text: str) -> str:
    """The key by which levels are united.

    `4.0` is `4`. Letter case, stray spaces, full-width letters and a full stop after a word are ignored.
    """
    key = fold(spelled(text.translate(FULL_WIDTH)))
    return key[:-1] if key.endswith(".") and key[-2:-1].isalpha() else key


def as_written(text: str) -> str:
    """The key under --exact-levels. Only what cannot be seen is ignored."""
    return " ".join(unicodedata.normalize("NFC", text).split())


def level_key(text: str, exact: bool) -> str:
    return as_written(text) if exact else canonical(text)


def ordered(levels: Iterable[str]) -> list[str]:
    """The levels, lowest first: numbers by their value, then text by its canonical form."""

    def rank(level: str) -> tuple[bool, Decimal, str, str]:
        key = canonical(level)
        is_number = _NUMBER.fullmatch(key) is not None
        return not is_number, Decimal(key if is_number else 0), key, level

    return sorted(levels, key=rank)
