"""Finding a text file's encoding."""

import codecs
import contextlib
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from p2padmm.base.errors import BadInput
from p2padmm.base.files import marked_encoding
from p2padmm.base.text import fold
from p2padmm.data.storage import unpacked

_SAMPLE_BYTES = 2**16
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp932", "gb18030", "cp949", "cp950", "euc_jp", "koi8_r", "cp850", "mac_roman"),
)
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")
_FIELD = re.compile(rb'[^,;\t\r\n"]+')
_WESTERN = "p2padmm.western"


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    byte = error.object[error.start : error.start + 1]
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1"), error.start + 1


codecs.register_error(_WESTERN, _as_western)


class Encoding(NamedTuple):
    """The arguments that decode a file. `guess` names the code page where the file left it open."""

    codec: str
    errors: str = "strict"
    guess: str | None = None


# UTF-8 wherever it is valid, so that a file pasted together from both kinds is read rightly too.
_MIXED = Encoding("utf-8", _WESTERN, "cp1252")


class Decoder:
    """Decodes the strings of a binary file. UTF-8 that the file declares comes before `given`.

    Where neither serves, a string is UTF-8 if it can be, and else `guess` says what it was taken for.
    """

    def __init__(self, given: str | None, declared: str | None) -> None:
        _require_known(given)
        try:
            declared = declared and codecs.lookup(declared).name
        except (LookupError, ValueError):
            declared = None
        self._codecs = [
            *filter(None, (declared, given) if declared == "utf-8" else (given, declared)),
            "utf-8",
        ]
        self.guess: str | None = None

    def __call__(self, raw: bytes) -> str:
        for codec in self._codecs:
            with contextlib.suppress(UnicodeError):
                return raw.decode(codec)
        self.guess = _MIXED.guess
        return raw.decode(_MIXED.codec, _MIXED.errors)


def _require_known(given: str | None) -> None:
    try:
        io.TextIOWrapper(io.BytesIO(), given or "utf-8")
    except (LookupError, ValueError):
        raise BadInput(f"--encoding {given!r} is not known. Try utf-8, cp1252 or cp1251.") from None


def encoding_of(path: Path, given: str | None, names: Sequence[str]) -> Encoding:
    """A byte-order mark decides, then `given`, then the content. The file should hold `names`."""
    _require_known(given)
    with unpacked(path) as file:
        piece = file.read(_SAMPLE_BYTES)
        marked = marked_encoding(piece)
        if marked not in (None, "utf-8-sig") or (given and not marked):
            return Encoding(marked or given or "utf-8")
        if len(_CONTROL.findall(piece.replace(b"\0", b""))) > len(piece) / 50:
            raise BadInput(f"{path} is not text, nor in any format that is read. Export the table as CSV.")
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while piece:
                decoder.decode(piece)
                piece = file.read(_SAMPLE_BYTES)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            return _MIXED if marked else _code_page(piece + file.read(_SAMPLE_BYTES), names)
    return Encoding("utf-8")


def _code_page(sample: bytes, names: Sequence[str]) -> Encoding:
    if foreign := [fold(name) for name in names if not name.isascii()]:
        for codec in ("utf-8", *_CODE_PAGES):
            text = fold(sample.decode(codec, "replace"))
            if all(name in text for name in foreign):
                return _MIXED if codec in ("utf-8", "cp1252") else Encoding(codec, "backslashreplace", codec)

    fields = b"\n".join(dict.fromkeys(cell for cell in _FIELD.findall(sample)[:-1] if not cell.isascii()))
    # Western languages have an accent here and there. Other scripts have whole words of high bytes.
    runs = re.findall("[\udc80-\udcff]+", fields.decode("utf-8", "surrogateescape"))
    words = re.findall(rb"[\x80-\xff]{4,}", fields) if runs else []
    if sum(map(len, words)) <= sum(map(len, runs)) / 4:
        return _MIXED

    from charset_normalizer import from_bytes

    # Chinese and Korean are also valid Shift JIS, where they come out as half-width kana.
    matches = from_bytes(fields, cp_isolation=list(_CODE_PAGES))
    best = min(matches, key=lambda match: bool(re.search("[\uff61-\uff9f]", str(match))), default=None)
    return Encoding(best.encoding, "backslashreplace", best.encoding) if best else _MIXED
