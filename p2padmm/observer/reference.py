"""A known answer x* to measure a run against: reading it from a file, and matching it to the coefficients."""

import csv
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from p2padmm.arrays import Floats
from p2padmm.errors import BadInput
from p2padmm.files import read_text, unreadable
from p2padmm.text import counted, fold, listing

Reference: TypeAlias = dict[str, float] | list[float]

_FORMS = "Give a result.json, a JSON object or list, lines of name,value, bare numbers, or a .npy file."
_OTHER_INTERCEPTS = ("(intercept)", "const")  # As R and statsmodels call it.


def read_reference(path: Path | str) -> Reference:
    """The coefficients in a file, by name if it has names."""
    path = Path(path)
    if path.suffix.lower() == ".npy":
        found = _from_array(path)
    else:
        text = read_text(path, "reference").strip()
        found = _from_json(path, text) if text.startswith(("{", "[")) else _from_lines(path, text)
    if not found:
        raise BadInput(f"The reference {path} holds no coefficients. {_FORMS}")
    if isinstance(found, dict):
        return {name: _finite(path, repr(name), value) for name, value in found.items()}
    return [_finite(path, f"entry {place}", value) for place, value in enumerate(found, 1)]


def mismatch(reference: Reference, names: Sequence[str]) -> str:
    """Why the reference is not one for these coefficients, or nothing if it is."""
    if isinstance(reference, dict):
        keys = _keys(reference, names)
        if lacking := [name for name, key in zip(names, keys, strict=True) if key not in reference]:
            return f"it has no value for {listing(lacking)}. It names {listing([*reference]) or 'nothing'}."
        used = set(keys)
        if extra := [key for key in reference if key not in used]:
            return f"it names {listing(extra)}, which the model lacks."
    elif len(reference) != len(names):
        return f"it has {counted(len(reference), 'number')} for {counted(len(names), 'coefficient')}."
    return ""


def in_order(reference: Reference, names: Sequence[str]) -> Floats | None:
    """The reference's values in the order of `names`, or None if it does not match them."""
    if mismatch(reference, names):
        return None
    values = [reference[key] for key in _keys(reference, names)] if isinstance(reference, dict) else reference
    return np.array(values, dtype=np.float64)


def _keys(reference: dict[str, float], names: Sequence[str]) -> list[str]:
    """How the reference spells each name."""
    spellings = {fold(key): key for key in reference}
    for other in _OTHER_INTERCEPTS:
        if other in spellings:
            spellings.setdefault("intercept", spellings[other])
    return [name if name in reference else spellings.get(fold(name), name) for name in names]


def _finite(path: Path, where: str, value: Any) -> float:
    number = None if isinstance(value, bool) else _number(value)
    if number is None or not math.isfinite(number):
        raise BadInput(f"In the reference {path}, {where} is {value!r:.60}, not a finite number. {_FORMS}")
    return number


def _number(value: Any) -> float | None:
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return None


def _from_array(path: Path) -> list[Any] | dict[str, Any]:
    try:
        with path.open("rb") as file:
            array = np.lib.format.read_array(file, allow_pickle=False)
    except OSError as error:
        raise unreadable(path, error, "reference") from None
    except (ValueError, EOFError):
        raise BadInput(f"The reference {path} is not an array of numbers. Save it with numpy.save.") from None
    if array.squeeze().ndim > 1:
        raise BadInput(f"The reference {path} has the shape {array.shape}. Save one vector of coefficients.")
    return list(array.ravel().tolist())


def _from_json(path: Path, text: str) -> list[Any] | dict[str, Any]:
    try:
        found: list[Any] | dict[str, Any] = json.loads(text)
    except (ValueError, RecursionError) as error:
        # numpy prints a vector as [1. 2.], and a name may start with a bracket.
        printed = text.removeprefix("[").removesuffix("]").split()
        if printed and all(_number(word) is not None for word in printed):
            return printed
        if text.startswith("[") and _number(text.replace(",", " ").split()[-1]) is not None:
            return _from_lines(path, text)
        raise BadInput(f"The reference {path} is not valid JSON: {error}. {_FORMS}") from None
    if isinstance(found, dict) and isinstance(found.get("coefficients"), dict | list):
        found = found["coefficients"]
    return found


def _from_lines(path: Path, text: str) -> list[Any] | dict[str, Any]:
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    lines = [(number, line) for number, line in lines if not line.startswith("# ")]
    separator = next((each for each in "\t;," if all(each in line for _, line in lines)), None)
    try:
        rows = [
            next(csv.reader([line], delimiter=separator)) if separator else line.split() for _, line in lines
        ]
    except csv.Error as error:
        raise BadInput(f"The reference {path} cannot be read: {error}. {_FORMS}") from None
    if separator in ("\t", ";"):
        rows = [[row[0], *(cell.replace(",", ".") for cell in row[1:])] for row in rows]
    if len(rows) > 1 and _number(rows[0][-1]) is None:
        header, lines, rows = rows[0], lines[1:], rows[1:]
        if len(rows) == 1 and len(header) == len(rows[0]) and _number(rows[0][0]) is not None:
            return dict(zip(header, rows[0], strict=True))
    paired = separator is not None and len(rows) > 1 and all(len(row) == 2 for row in rows)
    if not paired and all(_number(row[0]) is not None for row in rows):
        return [cell for row in rows for cell in row if cell.strip()]
    named: dict[str, Any] = {}
    for (number, line), row in zip(lines, rows, strict=True):
        name = (row[0] if separator else " ".join(row[:-1])).strip()
        if not name or (separator and len(row) != 2):
            raise BadInput(f"Line {number} of the reference {path} is {line!r:.60}, not name,value. {_FORMS}")
        if name in named:
            raise BadInput(f"Line {number} of the reference {path} names {name!r} again. Leave one out.")
        named[name] = row[-1]
    return named
