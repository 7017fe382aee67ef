"""Users' text, compared loosely and shown safely."""

import re
import shlex
import sys
import unicodedata
from collections.abc import Iterable, Sequence

# A database's URL counts even when a Path has dropped one of its slashes.
_SCHEME = r"(?:postgres(?:ql)?(?:\+\w+)?:[/\\]+|[a-z][\w+.-]{1,30}://)"
_LOGIN = re.compile(rf"({_SCHEME})[^\s:/]*:\S*@", re.IGNORECASE)
_PASSWORD = re.compile(r"([?&]\w*password=)[^\s&'\"]+", re.IGNORECASE)


def fold(name: str) -> str:
    """The form in which names are compared: letter case, stray spaces and Unicode form are ignored."""
    return " ".join(unicodedata.normalize("NFC", name).split()).casefold()


def suggestion(name: str, known: Iterable[str]) -> str:
    """` Did you mean 'x'?` for the nearest known name, or nothing when none is near."""
    import difflib

    spellings = {fold(each): each for each in known}
    nearest = difflib.get_close_matches(fold(name), spellings, n=1)
    return f" Did you mean {spellings[nearest[0]]!r}?" if nearest else ""


def listing(names: Sequence[str], most: int = 8) -> str:
    """`a, b and c`, or `a, b and 5 more`."""
    if len(names) > most:
        return f"{', '.join(names[:most])} and {len(names) - most:,} more"
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else "".join(names)


def either(names: Sequence[str]) -> str:
    """`a, b or c`."""
    return f"{', '.join(names[:-1])} or {names[-1]}" if len(names) > 1 else "".join(names)


def counted(number: int, noun: str) -> str:
    """`1 row`, `4,898 rows`."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def now() -> str:
    """The time in UTC, as logs have it."""
    from datetime import UTC, datetime

    return datetime.now(UTC).isoformat(timespec="milliseconds")


def to_the_minute(time: object) -> str:
    """`2026-03-04 09:15 UTC`, from what `now` gives or from a datetime in UTC."""
    return f"{str(time)[:16].replace('T', ' ')} UTC"


def printable(text: str) -> str:
    """The text with control characters spelled out, so that it cannot steer a terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def url_scheme(text: str) -> str | None:
    """The scheme, if the text is a URL."""
    found = re.match(_SCHEME, text.lstrip(), re.IGNORECASE)
    return found[0].partition(":")[0].lower() if found else None


def without_logins(text: str) -> str:
    """The text without the user and the password of any URL in it."""
    return _PASSWORD.sub(r"\1***", _LOGIN.sub(r"\1***@", text))


def command_line(*words: str) -> str:
    """The words as this system's shell takes them, for a command that a person will paste."""
    if sys.platform != "win32":
        return shlex.join(words)
    # cmd.exe keeps single quotes. It and PowerShell both take double ones, and two of them for one within.
    plain = re.compile(r"[\w./:\\+-]+")
    return " ".join(word if plain.fullmatch(word) else '"' + word.replace('"', '""') + '"' for word in words)


def spreadsheet_text(text: str) -> str:
    """The text as a CSV cell that no spreadsheet takes for a formula."""
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) or text[:1] in ("\t", "\r") else text
