"""A PostgreSQL database's URL, held so that its password cannot be shown by accident."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeAlias
from urllib.parse import quote, unquote, unquote_to_bytes

from p2padmm.base.errors import BadInput
from p2padmm.base.text import url_scheme

# What earlier passes saw: a digest by slab and column, and the number of rows under the key ().
Seen: TypeAlias = dict[tuple[int, ...], bytes | int]

_HOST = r"(?:[\w.%-]*|\[[\w:.%]+\])(?::\d+)?"
# Stricter than libpq, which takes the tail of a password with a slash in it for a host, and quotes it.
_URL = re.compile(
    rf"[\w+]+://?(?:(?P<user>[^:/?]*)(?::(?P<password>[^/?]*))?@)?(?P<hosts>{_HOST}(?:,{_HOST})*)"
    r"(?:/(?P<name>[^?@:/]*))?(?:\?(?P<query>\w+=[^&]*(?:&\w+=[^&]*)*))?"
)
_CONNECT_SECONDS = 10


def _escaped(part: str | None) -> str:
    return quote(unquote_to_bytes(os.fsencode(part or "")), safe="")


@dataclass(frozen=True)
class Database:
    """`url` is for the driver alone. Messages call the database by its name, and so show no host either.

    `seen` is what has been read of the table, which all the agents that share it must find again.
    """

    url: str = field(repr=False)
    secrets: tuple[str, ...] = field(repr=False)
    name: str
    seen: Seen = field(default_factory=dict, repr=False, compare=False)

    def __str__(self) -> str:
        return f"database {self.name}"

    def hide(self, text: str) -> str:
        for secret in self.secrets:
            text = text.replace(secret, "***")
        return text


def _database(url: str) -> Database:
    parts = _URL.fullmatch(url.strip())
    if parts is None:
        raise BadInput(
            "The database's URL is not of the form postgresql://USER@HOST:PORT/DATABASE. "
            "In a password write / as %2F, ? as %3F and & as %26, or leave it out and set PGPASSWORD."
        )
    options = dict(pair.split("=", 1) for pair in parts["query"].split("&")) if parts["query"] else {}
    typed = [parts["password"], *(value for key, value in options.items() if "password" in key.lower())]
    secrets = {form for each in typed if each for form in (each, unquote(each), _escaped(each))}
    options = {"connect_timeout": str(_CONNECT_SECONDS), "application_name": "p2padmm"} | options
    login = _escaped(parts["user"]) + (f":{_escaped(parts['password'])}" if parts["password"] else "")
    place = f"{parts['hosts']}/{parts['name'] or ''}"
    query = "&".join(f"{key}={_escaped(value)}" for key, value in options.items())
    return Database(
        f"postgresql://{login}{'@' if login else ''}{place}?{query}",
        tuple(sorted(secrets, key=len, reverse=True)),
        unquote(parts["name"] or options.get("dbname", "")) or unquote(parts["user"] or "postgres"),
    )


def origin_of(given: str | os.PathLike[str]) -> Path | Database:
    """What a person names as a site's data: a file, or a database."""
    text = os.fspath(given)
    scheme = url_scheme(text)
    if scheme is None:
        return Path(text)
    if scheme.partition("+")[0] in ("postgresql", "postgres"):
        return _database(text)
    remedy = "Give the file's path" if scheme in ("sqlite", "file") else "Save the table as a file"
    raise BadInput(f"Data cannot be read from {scheme}:// URLs, only from postgresql://. {remedy}.")
