"""The file of subsets that a site has answered.

It holds their conditions, and nothing of any row. Each is put to the table afresh, so the record holds good
when rows are reordered, added or corrected.
"""

import os
from pathlib import Path

import msgspec
from msgspec import Struct

from p2padmm.base.errors import BadInput
from p2padmm.base.files import Versioned, decode_versioned, sync_folder, unreadable, write_atomically

RECORD_FORMAT = 1
# Some twenty thousand conditions of the usual length.
MAX_RECORD_BYTES = 2**20


class Subset(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """`places` pairs the condition's columns with their positions, if the request named the file's columns."""

    condition: str
    places: tuple[tuple[str, int], ...] = ()


class _Record(Versioned, forbid_unknown_fields=True):
    subsets: list[Subset]


def record_path(folder: Path, site: str) -> Path:
    return folder / f"{site}.subsets.json"


def read_record(path: Path) -> list[Subset]:
    if not os.path.lexists(path):
        return []
    try:
        text = path.read_bytes()
    except OSError as error:
        raise unreadable(path, error, "record") from None
    remedy = "Restore it, or remove it to forget those subsets."
    return decode_versioned(path, text, _Record, RECORD_FORMAT, remedy).subsets


def record_text(path: Path, subsets: list[Subset]) -> bytes:
    """Nothing is ever dropped to make room."""
    text = msgspec.json.encode(_Record(RECORD_FORMAT, subsets)) + b"\n"
    if len(text) > MAX_RECORD_BYTES:
        raise BadInput(f"{path} is full. Review it, and remove it to forget those subsets.")
    return text


def write_record(path: Path, subsets: list[Subset]) -> None:
    """It is on the disk when this returns."""
    write_atomically(path.resolve(), record_text(path, subsets), private=True)
    sync_folder(path.resolve().parent)
