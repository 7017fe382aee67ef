"""The levels of a categorical column: how they are spelled, compared and ordered, and when two are one thing."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from functools import lru_cache
from itertools import combinations
from typing import TypeAlias

from p2padmm.base.text import command_line, fold, listing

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


# Noticing that the sites' levels of a column are two codings of one thing.
#
# The rule needs the levels alone. Knowing which sites have each makes it keener, and lets it name them.

Holders: TypeAlias = Mapping[str, Collection[str]]
Pair: TypeAlias = tuple[str, str]

_SYNONYMS = (
    {"1", "true", "t", "yes", "y", "ja", "j", "oui", "si", "sim", "wahr", "vrai"},
    {"0", "false", "f", "no", "n", "nein", "non", "nao", "nee", "falsch", "faux"},
    {"female", "woman", "women", "w", "weiblich", "femme", "frau"},
    {"male", "man", "men", "mannlich", "homme", "mann"},
)
_DASHES = str.maketrans(dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-") | {"≥": ">=", "≤": "<="})
# A sign at either end has a meaning, as in A- and <5, and so has any between digits.
_JOINT = re.compile(r"(?<=[^\W\d])[-_/. ']+(?=\w)|(?<=\d)[-_/ ']+(?=[^\W\d])|[\s’\u0300-\u036f]")
_STAGE = re.compile(r"[ivx]+[a-d]?\d?")
_LONGEST_ABBREVIATION = 3
# Beyond this many levels, sites that share none are likely to have wards or doctors of their own.
_FEW_LEVELS = 4
_MOST_COMPARED = 60


def _skeleton(level: str) -> str:
    """The level without accents, and without what joins its words."""
    key = unicodedata.normalize("NFD", canonical(level).translate(_DASHES))
    return _JOINT.sub("", re.sub(r"(?<=\d) ?(to|_|-) ?(?=\d)", "-", key))


def _twins(levels: Sequence[str]) -> Iterator[Pair]:
    first: dict[str, str] = {}
    for level in levels:
        if canonical(other := first.setdefault(_skeleton(level), level)) != canonical(level):
            yield level, other


def _kin(levels: Sequence[str]) -> Iterator[Pair]:
    """Pairs such as M and Male, or 1 and True."""
    keys = sorted(((_skeleton(level), level) for level in levels), key=lambda each: len(each[0]))
    present = {key for key, _ in keys}
    # F may be female, and 1 beside 2 may be either answer.
    doubtful = ({"f"} if "t" not in present else set()) | ({"0", "1"} if "2" in present else set())
    for (short, one), (long, other) in combinations(keys, 2):
        abbreviates = short.isalpha() and len(short) <= min(_LONGEST_ABBREVIATION, len(long) - 2)
        same = short != long and any({short, long} <= each - doubtful for each in _SYNONYMS)
        # Beside M, both F and W are women.
        same = (
            same
            or ({short, long} == {"f", "w"} and "m" in present)
            or (len(short) > 3 and long == f"{short}s")
        )
        if same or (abbreviates and long.startswith(short) and not _STAGE.fullmatch(long)):
            yield one, other


def are_alike(one: str, other: str) -> bool:
    """Whether two levels may be one thing, such as M and Male."""
    return any(_twins([one, other])) or any(_kin([one, other]))


def _alike(levels: Sequence[str], holders: Holders | None) -> list[Pair]:
    kin = list(_kin(levels)) if len(levels) <= _MOST_COMPARED else []
    # One such pair may be chance, unless no site has both. Not so pairs that take in nearly every level.
    if len(kin) < 2 or len({level for pair in kin for level in pair}) < max(4, len(levels) - 1):
        kin = [pair for pair in kin if holders and not set(holders[pair[0]]) & set(holders[pair[1]])]
    pairs = [*_twins(levels), *kin]
    if not (pairs and holders):
        return pairs
    # The first of each pair is from the same sites.
    ours = set(holders[pairs[0][0]])
    return [(b, a) if ours & set(holders[b]) and not ours & set(holders[a]) else (a, b) for a, b in pairs]


def _apart(levels: Sequence[str], holders: Holders | None) -> tuple[list[str], list[str]] | None:
    """Two sets of levels that look nothing alike, or are counted from 0 and from 1."""
    numbers = [level for level in levels if level.isdecimal()]
    words = [level for level in levels if level not in numbers]
    if holders is None:
        halves = 1 < len(numbers) == len(words) <= _FEW_LEVELS and all(word[0].isalpha() for word in words)
        return (numbers, words) if halves else None
    sites = sorted({site for each in holders.values() for site in each})
    kinds = dict.fromkeys(tuple(level for level in levels if site in holders[level]) for site in sites)
    bridged = [set(kind) for kind in kinds]
    for one, other in combinations([kind for kind in kinds if len(kind) > 1], 2):
        if any(kind & (set(one) - set(other)) and kind & (set(other) - set(one)) for kind in bridged):
            continue
        as_many = len(one) == len(other) <= _FEW_LEVELS
        typed = {all(map(str.isdecimal, each)) for each in (one, other)} == {True, False}
        counted = [tuple(map(str, range(first, first + len(one)))) for first in (0, 1)]
        if (not set(one) & set(other) and (as_many or typed)) or sorted([one, other]) == counted:
            return list(one), list(other)
    return None


def two_codings(
    column: str, levels: Collection[str], holders: Holders | None = None, *, apart: bool = True
) -> str | None:
    """A warning, if the levels look so. `holders` has the sites of each.

    `apart` is false where it proves nothing that no site has two levels: the sites share one table, or
    the lists of holders are cut short.
    """
    levels, evidence = ordered(levels), holders if apart else None
    if pairs := _alike(levels, evidence):
        sides, rules = [[*dict.fromkeys(side)] for side in zip(*pairs, strict=True)], dict(reversed(pairs))
    elif found := _apart(levels, evidence):
        sides, rules = list(found), {"OLD": "NEW"}
    else:
        return None

    def shown(side: list[str], other: list[str]) -> str:
        own = [level for level in side if level not in other] or side
        sites = sorted({site for level in own for site in holders[level]}) if holders else []
        where = f" at {'sites' if len(sites) > 1 else 'site'} {listing(sites)}" if sites else ""
        return listing([*map(repr, side)]) + where

    recode = command_line(f"{column}:" + ",".join(f"{old}={new}" for old, new in sorted(rules.items())))
    return (
        f"Column {column!r} seems to be coded in two ways: {shown(sides[0], sides[1])}, but "
        f"{shown(sides[1], sides[0])}. All are fitted as they stand. To make them one, add --recode {recode}"
        f"{'' if pairs else ' at the sites that differ'}."
    )
