"""Reading back a result.json, which a newer release may have written."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec
from msgspec import inspect

from p2padmm.base.errors import BadInput
from p2padmm.base.files import read_text
from p2padmm.base.text import listing
from p2padmm.results.model import Fit
from p2padmm.results.result import RESULT_FORMAT, Result, from_keys
from p2padmm.settings.option import fields, shown
from p2padmm.settings.request import model_section

_FOR_PREDICTION = ("status", "message", "coefficients", "model")
_REMEDY = "Name the result.json that `--out` wrote, and then the data."


def _strip_unknown(value: Any, kind: inspect.Type, path: str) -> Iterator[str]:
    """Take out the keys that `kind` lacks, and name those that held something."""
    if isinstance(kind, inspect.UnionType):
        for each in kind.types:
            yield from _strip_unknown(value, each, path)
    elif isinstance(kind, inspect.CollectionType) and isinstance(value, list):
        for item in value:
            yield from _strip_unknown(item, kind.item_type, path)
    elif isinstance(kind, inspect.StructType) and isinstance(value, dict):
        known = {field.encode_name: field.type for field in kind.fields}
        for key in list(value):
            if key in known:
                yield from _strip_unknown(value[key], known[key], f"{path}.{key}")
            elif value.pop(key):
                yield f"{path}.{key}"


def _unknown_choices(model: Any) -> Iterator[str]:
    settings = model.get("settings") if isinstance(model, dict) else None
    for name, field in fields(model_section()).items() if isinstance(settings, dict) else ():
        value = settings.get(name)  # type: ignore[union-attr]
        if field.choices and isinstance(value, str) and value not in field.choices:
            yield f"the {name} {shown(value)}"


def _require_known(plain: dict[str, Any], path: Path) -> None:
    version, model = plain["format"], plain.get("model")
    if type(version) is not int or version < RESULT_FORMAT:
        raise BadInput(f"{path} has format {shown(version)}, which no p2padmm writes. {_REMEDY}")
    if version > RESULT_FORMAT:
        unknown = [f"format {version}"]
    else:
        unknown = [*_strip_unknown(model, inspect.type_info(Fit), "model"), *_unknown_choices(model)]
    if unknown:
        raise BadInput(
            f"{path} needs a newer release of p2padmm: it has {listing(list(dict.fromkeys(unknown)))}, which "
            "this one does not know and a prediction may depend on. Upgrade p2padmm."
        )


def read_result(path: Path) -> Result:
    """What a prediction needs of the result in a file, or in the folder that `--out` wrote."""
    if path.is_dir():
        path /= "result.json"
    try:
        plain = msgspec.json.decode(read_text(path, "result"))
        if not isinstance(plain, dict) or "format" not in plain:
            raise BadInput(f"{path} is not a result of p2padmm. {_REMEDY}")
        _require_known(plain, path)
        return from_keys({key: plain[key] for key in _FOR_PREDICTION if key in plain})
    except (msgspec.DecodeError, RecursionError) as error:
        raise BadInput(f"{path} is not a result of p2padmm: {error}. {_REMEDY}") from None
