"""An engine's files: filled in from deploy/templates, and put on disk without harming any of the user's own."""

import os
import re
import textwrap
from collections.abc import Mapping
from pathlib import Path

from p2padmm.base.errors import BadInput
from p2padmm.base.files import shipped, unreadable, write_atomically
from p2padmm.deployment.plan import FINAL_CODES, NOTICE, RESTARTS, Bundle
from p2padmm.job.write import quoted

# Filling in the templates of deploy/templates.
#
# A field is written `@{name}`, since every engine has a meaning of its own for `$`.

_FIELD = re.compile(r"^(?P<indent> *)@\{(?P<block>\w+)\}\n|@\{(?P<word>\w+)\}", re.MULTILINE)


def fill(template: str, **fields: object) -> str:
    """The template with its fields filled in, which the caller has quoted for the engine.

    A field alone on its line is a block: all its lines get that indent, and if it is empty the line goes.
    """
    fields = {"notice": NOTICE, "restarts": RESTARTS, **fields}

    def value(found: re.Match[str]) -> str:
        if found["word"]:
            return str(fields[found["word"]])
        block = str(fields[found["block"]]).rstrip("\n")
        return block and textwrap.indent(block, found["indent"]) + "\n"

    return _FIELD.sub(value, (shipped("deploy") / "templates" / template).read_text(encoding="utf-8"))


def supervisor() -> str:
    """The wrapper for engines that cannot tell a crash from a final status."""
    return fill("supervise.sh", final_codes=" | ".join(map(str, FINAL_CODES)))


def flow(value: object) -> str:
    """A value as YAML on one line. Every string is quoted, so that none is taken for `no` or a number."""
    if isinstance(value, str):
        return quoted(value)
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key}: {flow(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(flow, value))}]"
    return str(value).lower()


def items(values: list[dict[str, object]]) -> str:
    """A YAML list with an item on each line."""
    return "\n".join(f"- {flow(each)}" for each in values)


def no_variables(text: str) -> str:
    """The text with `$` doubled, which is how Compose, Kubernetes and systemd leave it alone."""
    return text.replace("$", "$$")


# Putting an engine's files on disk without harming any of the user's own.


def _is_generated(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return NOTICE.encode() in file.read(200)
    except OSError as error:
        raise unreadable(path, error, "file") from None


def save(bundle: Bundle, folder: Path) -> list[Path]:
    """Write the bundle's files, and give their paths. Only files that `deploy` wrote are replaced."""
    files = {folder / name: text for name, text in bundle.files.items()}
    for path in files:
        if os.path.exists(path) and not _is_generated(path):
            raise BadInput(
                f"{path} exists, and `p2padmm deploy` did not write it. Move it, or choose another --out."
            )
    try:
        for path, text in files.items():
            write_atomically(path, text, durable=False)
            if text.startswith("#!"):
                mode = path.stat().st_mode
                path.chmod(mode | (mode & 0o444) >> 2)
        for name in bundle.folders:
            (folder / name).mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise BadInput(f"{error.filename} cannot be made: {error.strerror}. Choose another --out.") from None
    return list(files)
