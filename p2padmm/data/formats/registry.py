"""Which reader opens a file. Its first bytes decide, and never its name."""

import importlib.util
import re
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from p2padmm.base.errors import BadInput
from p2padmm.base.files import marked_encoding
from p2padmm.base.text import listing
from p2padmm.data.formats.text import TextGrid
from p2padmm.data.grid import Expected, Grid
from p2padmm.data.storage import Database, is_large, unpacked
from p2padmm.settings import Reading
from p2padmm.settings.option import flag

if TYPE_CHECKING:
    from p2padmm.data.formats.database import DatabaseGrid

_AnyGrid = TypeVar("_AnyGrid", bound=Grid)

_HEAD_BYTES = 1024
_EXPORT = "Export the table as CSV"
_UNPACK = "Unpack it first"


class Read(NamedTuple):
    """A format that is read by `grid(path, reading, expected)`, a class in `module` of this package."""

    magic: bytes
    module: str
    grid: str


class Refused(NamedTuple):
    magic: bytes
    what: str
    remedy: str = _EXPORT


# Comments and rows of zeros, and then a whole line of entries, or as much of one as the head holds.
_LIBSVM = Read(
    rb"(?i)(#[^\r\n]*[\r\n]|\s|[-+.\de]++[ \t]*+[\r\n])*+[-+.,\de]++([ \t]+qid:\d+)?([ \t]+\d+:[-+.\w]+)++"
    rb"[ \t]*([\r\n#]|\d*:?$)",
    "libsvm",
    "libsvm_table",
)
# A signature of plain letters goes on to some byte that a header such as `PAR1,PAR2` would not have.
_FORMATS: tuple[Read | Refused, ...] = (
    Read(rb"PAR1[\x15\x19]", "columnar", "ParquetGrid"),
    Read(rb"ARROW1\0|FEA1\0|\xff{4}..\0\0", "columnar", "ArrowGrid"),
    Read(rb"PK\x03\x04|\xd0\xcf\x11\xe0", "workbook", "WorkbookGrid"),
    Read(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", "readstat", "StataGrid"),
    Read(rb"\$FL[23](@\(#\)|.{60}\0{0,3}[\x02\x03])", "readstat", "SpssGrid"),
    Read(rb".{40}ASCII SPSS PORT FILE|.{456,480}SPSSPORT", "readstat", "PortableGrid"),
    Read(rb"\0{12}\xc2\xea\x81\x60", "readstat", "SasGrid"),
    Read(rb"HEADER RECORD\*{7}LIB", "readstat", "TransportGrid"),
    Read(rb"RD[ABX][23]\r?\n[ABX]\r?\n", "r", "RGrid"),
    Read(
        rb"[BX]\n(\0{3}[\x02\x03]|[\x02\x03]\0{3})|A\r?\n[23](\r?\n(13|19|26|32|39)\d{4}){2}\r?\n",
        "r",
        "RGrid",
    ),
    Read(rb"SQLite format 3\0", "database", "SqliteGrid"),
    _LIBSVM,
    Refused(rb"PARE[^\x20-\x7e]", "encrypted Parquet", "Decrypt it first"),
    Refused(rb"\0{12}\xc2\xea\x81\x63", "a SAS catalog of formats", "Name the sas7bdat file instead"),
    Refused(rb"\*\*COMPRESSED\*\*", "a SAS CPORT file", "Save it as sas7bdat, or with the XPORT engine"),
    Refused(rb"\x1c\0{7}ENCRYPTED", "an SPSS file with a password", "Save it without one"),
    Refused(rb"\x89HDF\r\n|.{512}\x89HDF\r\n", "HDF5"),
    Refused(rb"CDF[\x01\x02\x05]", "netCDF"),
    Refused(rb"MATLAB \d\.\d MAT-file", "a MATLAB file"),
    Refused(rb"\x93NUMPY", "a NumPy array"),
    Refused(rb"\x80[\x02-\x05][\x95c\](}]", "a Python pickle"),
    Refused(rb"ORC[^\x20-\x7e\t].{0,8}[\0-\x08]", "ORC"),
    Refused(rb"Obj\x01", "Avro"),
    Refused(rb"\x0b\x0e\x0a[\x0c\xc1]", "an R qs file", "Save it with saveRDS"),
    Refused(rb".{8}DUCK.\0\0", "a DuckDB database"),
    Refused(rb"\0\x01\0\0Standard (Jet|ACE) DB", "an Access database"),
    Refused(rb"[\x03\x30\x31\x83\x8b\xf5].[\x01-\x0c][\x01-\x1f].{8}\0\0", "a dBase table"),
    Refused(rb"PGDMP[\0-\x08]", "a PostgreSQL dump", "Restore it, and give its postgresql:// URL"),
    Refused(rb"7z\xbc\xaf", "a 7-Zip archive", _UNPACK),
    Refused(rb"Rar!\x1a", "a RAR archive", _UNPACK),
    Refused(rb".{257}ustar(\0|  \0)", "a tar archive", _UNPACK),
    Refused(rb"\x28\xb5\x2f\xfd", "compressed with Zstandard", _UNPACK),
    Refused(rb"\x04\x22\x4d\x18", "compressed with LZ4", _UNPACK),
    Refused(rb"\x1f\x9d", "compressed with Unix compress", _UNPACK),
    Refused(rb"-----BEGIN PGP|age-encryption\.org|Salted__", "encrypted", "Decrypt it first"),
    Refused(rb"%PDF-", "a PDF document"),
    Refused(rb"\{\\rtf", "an RTF document"),
    Refused(rb".{128}DICM\x02\0", "a DICOM image"),
    Refused(rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*", "a picture"),
    Refused(rb"version https://git-lfs", "a Git LFS pointer", "Fetch the file with `git lfs pull`"),
    Refused(rb'\s*(\{\s*"[^"]*"\s*:|\[\s*(\{\s*"|\[)|\[\s*\n|(\[\s*\]|\{\s*\})\s*$)', "JSON"),
    Refused(rb"(?i)\s*(<[?!][^>]*>\s*)*<(!doctype html|html|head|meta|body|table|style|div)[\s>]", "HTML"),
    Refused(rb"\s*<(\?xml|[A-Za-z][\w:.-]*(\s+[\w:]+=[^>]*)?>\s*<)", "XML"),
    Refused(rb"(?i)(%[^\n]*\n|\s)*@relation\s", "an ARFF file"),
    Refused(
        rb"(?i)(--[^\n]*\n|\s)*(-- \w+ (database )?dump|PRAGMA \w+=|BEGIN TRANSACTION;|(CREATE|DROP) TABLE )",
        "an SQL script",
        "Load it into SQLite or PostgreSQL, and name the table with --table",
    ),
)
_USED_BY = {
    "separator": {"text"},
    "encoding": {"text", "readstat", "r"},
    "skip_lines": {"text", "workbook"},
    "sheet": {"workbook"},
    "table": {"database", "postgres", "r"},
}
_LIKELY_MODULES = {
    ".parquet .pq .feather .arrow": ["p2padmm.data.formats.columnar"],
    ".xlsx .xlsm .xlsb .xls .ods": ["p2padmm.data.formats.workbook"],
    ".dta .sav .zsav .por .sas7bdat .xpt": ["pyreadstat"],
    ".svm .libsvm .svmlight": ["p2padmm.data.formats.libsvm"],
    ".rds .rda .rdata": ["rdata"],
}


def _format_of(path: Path) -> Read | None:
    """The file's format, or None for text."""
    with unpacked(path) as file:
        head = file.read(_HEAD_BYTES)
    encoding = marked_encoding(head)
    for start in (head, head.decode(encoding, "ignore").encode()) if encoding else (head,):
        for each in _FORMATS:
            if not re.match(each.magic, start, re.DOTALL):
                continue
            if isinstance(each, Refused):
                raise BadInput(f"{path} is {each.what}, which is not read. {each.remedy}.")
            return each
    return None


def open_file(path: Path, reading: Reading, expected: Expected) -> Grid:
    found = _format_of(path)
    # A table with no header may hold a number and a time of day.
    if found is None or (found is _LIBSVM and (expected.columns or reading.separator)):
        return _with_idle_options(TextGrid(path, reading, expected), reading, "text")
    module = importlib.import_module(f"{__package__}.{found.module}")
    grid: Grid = getattr(module, found.grid)(path, reading, expected)
    return _with_idle_options(grid, reading, found.module)


def open_database(database: Database, reading: Reading) -> "DatabaseGrid":
    from p2padmm.data.formats.postgres import PostgresGrid

    return _with_idle_options(PostgresGrid(database, reading), reading, "postgres")


def _with_idle_options(grid: _AnyGrid, reading: Reading, kind: str) -> _AnyGrid:
    """They earn only a warning, since the sites of one job may hold different formats."""
    if idle := [flag(name) for name in reading.changed() if kind not in _USED_BY.get(name, {kind})]:
        grid.notes += (f"{grid.label} is in a format that has no use for {listing(idle)}.",)
    return grid


def modules_for_file(path: Path) -> tuple[str, ...]:
    """The heavy modules that reading it will import: a guess, since only a site's own process opens its file."""
    for suffixes, modules in _LIKELY_MODULES.items():
        if path.suffix.lower() in suffixes.split():
            return tuple(module for module in modules if importlib.util.find_spec(module))
    return ("p2padmm.data.arrow",) if is_large(path) else ()
