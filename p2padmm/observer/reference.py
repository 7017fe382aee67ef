"""The x* that a run is measured against: the best that its result knows, or a reference that the user gives."""

import csv
import json
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from p2padmm.base.arrays import Floats
from p2padmm.base.errors import BadInput
from p2padmm.base.files import read_text, unreadable
from p2padmm.base.text import counted, fold, listing
from p2padmm.models.split import RESIDUAL
from p2padmm.results.result import Result

Reference: TypeAlias = dict[str, float] | list[float]

_FORMS = "Give a result.json, a JSON object or list, lines of name,value, bare numbers, or a .npy file."
_OTHER_INTERCEPTS = ("(intercept)", "const")  # As R and statsmodels call it.


def best_optimum(result: Result, names: Sequence[str]) -> tuple[Floats | None, bool]:
    """x* for iterates with these names, as far as the result knows it, and whether that is an estimate.

    The last point of a run that fell short is no x*: the iterates end there, so their error would seem to dive.
    """
    if tuple(names) == RESIDUAL:  # The sites report their residuals in place of their iterates.
        return np.zeros(1), True
    converged = result.status in ("converged", "partial")
    point = None
    if result.best_point:
        point = in_order(dict(zip(result.coefficients, result.best_point, strict=True)), names)
    elif converged:
        point = in_order(result.coefficients, names)
    return point, point is None or not converged


def reference_from(given: Any) -> Reference | None:
    """The reference that the option gives: a file, numbers by name, or a vector."""
    if given is None or isinstance(given, str | os.PathLike):
        return None if given is None else read_reference(Path(given))
    try:
        if hasattr(given, "items"):
            return {str(name): float(value) for name, value in given.items()}
        return [float(value) for value in np.ravel(given)]
    except (TypeError, ValueError):
        raise BadInput("reference must be a file, numbers by name, or a vector of numbers.") from None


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
    if isinstance(reference, dict) and [*reference] == [*names]:
        reference = [*reference.values()]
    if mismatch(reference, names):
        return None
    values = [reference[key] for key in _keys(reference, names)] if isinstance(reference, dict) else reference
    return np.array(values, dtype=np.float64)


def _keys(reference: dict[str, float], names: Sequence[str]) -> list[str]:
    """How the reference spells each name."""
    if all(map(reference.__contains__, names)):
        return list(names)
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
    rows = _cells(path, text)
    if len(rows) > 1:
        (number, first), (_, second) = [*rows.items()][:2]
        numbers_below = len(rows) == 2 and all(_number(cell) is not None for cell in second)
        if numbers_below and len(first) == len(second) > 1 and all(_number(cell) is None for cell in first):
            return dict(zip(first, second, strict=True))
        if _number(first[-1]) is None or not first[0]:
            del rows[number]  # A header.
    paired = len(rows) > 1 and all(len(row) == 2 for row in rows.values())
    if not paired and all(_number(row[0]) is not None for row in rows.values()):
        if len(rows) > 1 and any(len(row) > 1 for row in rows.values()):
            raise BadInput(f"The reference {path} is a table, not one vector of coefficients. {_FORMS}")
        return [cell for row in rows.values() for cell in row if cell]
    named: dict[str, Any] = {}
    for number, row in rows.items():
        if len(row) != 2:
            raise BadInput(f"Line {number} of the reference {path} is not a name and a value. {_FORMS}")
        if row[0] in named:
            raise BadInput(f"Line {number} of the reference {path} names {row[0]!r} again. Leave one out.")
        named[row[0]] = row[1]
    return named


def _cells(path: Path, text: str) -> dict[int, list[str]]:
    """The cells of each line that has any, by the line's number."""
    lines = {n: line for n, line in enumerate(text.split("\n"), 1) if line.strip() and line[:2] != "# "}
    separator = next((each for each in "\t;," if all(each in line for line in lines.values())), None)
    rows = {}
    for number, line in lines.items():
        if separator is None:
            # A name may have spaces in it.
            words = line.split()
            rows[number] = words if _number(words[0]) is not None else line.strip().rsplit(maxsplit=1)
            continue
        try:
            cells = [cell.strip() for cell in next(csv.reader([line], delimiter=separator))]
        except csv.Error as error:
            raise BadInput(f"Line {number} of the reference {path} cannot be read: {error}.") from None
        pointed = [cell.replace(",", ".") if separator != "," else cell for cell in cells]
        rows[number] = [old if _number(new) is None else new for old, new in zip(cells, pointed, strict=True)]
    return rows
