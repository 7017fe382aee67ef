"""What holds for all formats alike, and how the others are refused."""

import bz2
import gzip
import io
import json
import pickle
import sys
import tarfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from pyarrow import orc
from scipy.io import savemat

import p2padmm
from p2padmm.base.errors import BadInput
from p2padmm.data import budget
from tests.data.formats.writers import WRITERS, patients, written, zipped
from tests.data.tables import read, refusal
from tests.support import cli_json

FRAME = patients()
VALUES = FRAME.to_dict("list")
MODEL = {"target": "y", "categorical": ["ward"]}


def pooled(frame):
    fit = smf.ols("y ~ dose + ward", frame).fit().params
    return pytest.approx([fit[name] for name in ("Intercept", "dose", "ward[T.south]", "ward[T.west]")])


@pytest.mark.parametrize("kind", WRITERS)
def test_one_table_reads_alike_in_parts_in_blocks_and_packed(kind, tmp_path, saved, monkeypatch):
    monkeypatch.setattr(budget, "BLOCK_CELLS", 16)
    monkeypatch.setattr(budget, "LEAST_ROWS", 1)
    path = written(kind, FRAME, tmp_path)
    content = path.read_bytes()
    litter = {"__MACOSX/._a": "x", ".DS_Store": "x", "README.txt": "Ward 7", "folder/": ""}
    for each in (
        path,
        saved(gzip.compress(content), "wrong.xlsx"),
        zipped(tmp_path / "z", {"a": content} | litter),
    ):
        assert read(each, categorical=("ward",)).values == VALUES
    assert read(path, categorical=("ward",), block=(2, 3)).values == FRAME[10:20].to_dict("list")
    assert read(path, where=("ward", "south")).values["y"] == VALUES["y"][1::3]


@pytest.mark.parametrize("kind", sorted(set(WRITERS) - {"csv"}))
def test_a_file_cut_short_is_never_read_in_part(kind, tmp_path, saved):
    frame = patients(200)
    content = written(kind, frame, tmp_path).read_bytes()
    for length in (40, len(content) // 3 | 1, len(content) * 2 // 3 | 1, len(content) - 101):
        try:
            values = read(saved(content[:length]), categorical=("ward",)).values
        except BadInput as error:
            assert "cut short" in error.message or "damaged" in error.message or length == 40
        else:
            assert values == frame.to_dict("list")


def test_sites_with_different_formats_give_the_pooled_fit(tmp_path):
    kinds = ["csv", "zip", "feather", "stata-118", "zsav", "xpt-5", "rds", "sqlite", "ods"]
    frames = [patients(12, seed) for seed in range(len(kinds))]
    paths = [written(kind, frame, tmp_path) for kind, frame in zip(kinds, frames, strict=True)]
    result = cli_json("run", *paths, "--target", "y", "--categorical", "ward")
    assert (result["status"], result["warnings"]) == ("converged", [])
    assert list(result["coefficients"].values()) == pooled(pd.concat(frames))


@pytest.mark.parametrize("kind", ["zip", "feather", "stata-118", "sav", "xpt-8", "rds", "sqlite"])
def test_a_file_is_shared_out_and_predicted_from(kind, tmp_path):
    path = written(kind, FRAME, tmp_path)
    result = p2padmm.simulate(path, agents=3, **MODEL)
    assert list(result.coefficients.values()) == pooled(FRAME)
    assert p2padmm.predict(result, path) == pytest.approx(smf.ols("y ~ dose + ward", FRAME).fit().predict())
    split = p2padmm.simulate(path, target="y", split_by="ward")
    assert {site.name: site.rows for site in split.sites} == {"north": 10, "south": 10, "west": 10}


def _bytes_of(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def _tar(file):
    with tarfile.open(fileobj=file, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("a.csv"))


OTHERS = [
    ("JSON", FRAME.to_json(orient=orient).encode()) for orient in ("records", "columns", "split", "values")
] + [
    ("JSON", FRAME.to_json(orient="records", lines=True).encode("utf-8-sig")),
    ("JSON", json.dumps(VALUES, indent=2).encode("utf-16")),
    ("JSON", bz2.compress(FRAME.to_json(orient="records", indent=2).encode())),
    ("HTML", FRAME.to_html().encode()),
    ("HTML", b"<!DOCTYPE html>\n<html><body>north"),
    ("XML", FRAME.to_xml(parser="etree").encode()),
    ("XML", FRAME.to_xml(parser="etree", xml_declaration=False).encode()),
    ("a Python pickle", pickle.dumps(FRAME)),
    ("a NumPy array", _bytes_of(lambda file: np.save(file, np.ones(3)))),
    ("a NumPy archive", _bytes_of(lambda file: np.savez(file, a=np.ones(3)))),
    ("a MATLAB file", _bytes_of(lambda file: savemat(file, {"a": 1}))),
    ("ORC", _bytes_of(lambda file: orc.write_table(pa.table(VALUES), file))),
    ("a tar archive", _bytes_of(_tar)),
    ("a Word document", _bytes_of(lambda file: zipped(file, {"word/document.xml": "", "a": ""}))),
    ("compressed with Zstandard", pa.compress(b"x,y\n1,2\n", "zstd", asbytes=True)),
    ("HDF5", b"\x89HDF\r\n\x1a\n" + bytes(99)),
    ("a PDF document", b"%PDF-1.7\n"),
    ("an SQL script", b"--\n-- PostgreSQL database dump\n--\n"),
    ("an ARFF file", b"% wards\n@RELATION ward\n"),
]


@pytest.mark.parametrize(("name", "content"), OTHERS, ids=[name for name, _ in OTHERS])
def test_any_other_format_is_refused_by_name_and_not_quoted(name, content, saved):
    message = refusal(saved(content)).message
    assert f"is {name}, which is not read" in message
    assert "north" not in message


@pytest.mark.parametrize(
    "first", ["PAR1", "ORC", "FEA1", "PK", "CDF", "A", "X", "[age]", "[0-5]", "<65", "{id}", "$FL2", "PARE"]
)
def test_a_header_is_not_taken_for_a_signature(first, saved):
    assert read(saved(f"{first},y\n1,2\n")).values == {first.lower(): [1], "y": [2]}


def test_a_zip_must_hold_one_table(tmp_path, saved):
    several = refusal(zipped(tmp_path / "z", {"may.csv": "x,y", "june.csv": "x,y"}))
    assert "2 files: may.csv and june.csv" in several.message
    assert "may.csv" not in several.public
    assert "no file in it" in refusal(zipped(tmp_path / "z", {})).message
    locked = bytearray(zipped(tmp_path / "z", {"a.csv": "x,y"}).read_bytes())
    locked[locked.rindex(b"PK\1\2") + 8] |= 1
    assert "a zip with a password" in refusal(saved(bytes(locked))).message


@pytest.mark.parametrize(("kind", "module"), [("sav", "pyreadstat"), ("rds", "rdata.parser")])
def test_a_missing_library_is_named_with_its_command(kind, module, tmp_path, monkeypatch):
    path = written(kind, FRAME, tmp_path)
    monkeypatch.setitem(sys.modules, module, None)
    message = refusal(path).message
    assert f"needs {module.split('.')[0]}" in message
    assert 'pip install ".[formats]"' in message


def test_an_option_that_the_format_cannot_use_is_named(tmp_path):
    notes = read(written("feather", FRAME, tmp_path), exclude=("ward",), sheet="May", table="t").notes
    assert notes == ["feather is in a format that has no use for --sheet and --table."]
    assert read(written("sqlite", FRAME, tmp_path), exclude=("ward",), table="patients").notes == []


def test_parquet_whose_footer_counts_no_rows_is_read_whole(tmp_path, saved):
    content = written("parquet", FRAME, tmp_path).read_bytes()
    # Thrift: the count of 30, then the list of five row groups.
    assert content.count(b"\x16\x3c\x19\x5c") == 1
    path = saved(content.replace(b"\x16\x3c\x19\x5c", b"\x16\x00\x19\x5c"))
    assert pa.parquet.ParquetFile(path).metadata.num_rows == 0
    assert read(path, categorical=("ward",)).values == VALUES
    assert read(path, exclude=("ward",), block=(3, 3)).values["y"] == VALUES["y"][20:]


def test_a_packed_file_is_unpacked_in_tmpdir_or_nowhere(tmp_path, monkeypatch):
    path = written("parquet", FRAME, tmp_path)
    path.write_bytes(gzip.compress(path.read_bytes()))
    monkeypatch.setenv("TMPDIR", str(tmp_path / "gone"))
    assert "name another folder in TMPDIR" in refusal(path, exclude=("ward",)).message
