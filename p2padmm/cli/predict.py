"""Apply a fitted model to new rows.

Prints CSV with one line for each row of DATA: the fitted value, a probability, an expected count or a
relative hazard, or a probability for each class. A row that lacks a value which the model uses gets an empty prediction.
"""

import argparse
import csv
import io
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from p2padmm.base.arrays import Floats
from p2padmm.base.errors import BadInput
from p2padmm.base.files import replacing
from p2padmm.base.text import counted, printable, spreadsheet_text
from p2padmm.cli.options import add_options, given_options
from p2padmm.cli.output import say
from p2padmm.models.predict import predictions
from p2padmm.settings import Reading

PREDICTIONS_FORMAT = 1


def add_predict(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", type=Path, metavar="RESULT.json", help="from `--out` or `--json`")
    parser.add_argument("data", metavar="DATA", help="the new rows; the target need not be there")
    parser.add_argument("--site", metavar="NAME", help="whose intercept to use, after --site-intercepts")
    parser.add_argument(
        "--columns", metavar="A,B,...", help="names for a file with no header (default: those of the fit)"
    )
    parser.add_argument("--out", type=Path, metavar="FILE", help="write the CSV there")
    parser.add_argument("--json", action="store_true", help="print one JSON object, and no CSV")
    add_options(parser, "predict")


def _listed(values: Floats) -> list[Any]:
    """Each row's number or numbers, or None."""
    absent = np.isnan(values if values.ndim == 1 else values[:, 0])
    return [None if lacking else row for lacking, row in zip(absent.tolist(), values.tolist(), strict=True)]


def _csv_lines(values: Floats, classes: tuple[str, ...]) -> Iterator[str]:
    header = io.StringIO()
    csv.writer(header, lineterminator="\n").writerow(
        ["row", *(spreadsheet_text(printable(each)) for each in classes or ["prediction"])]
    )
    yield header.getvalue()
    for number, row in enumerate(_listed(values), 1):
        cells = "," * len(classes[1:]) if row is None else ",".join(map(str, row)) if classes else row
        yield f"{number},{cells}\n"


def execute_predict(args: argparse.Namespace) -> int:
    if args.out and args.out.is_dir():
        raise BadInput(f"--out {args.out} is a folder. Name a file, such as {args.out / 'predictions.csv'}.")
    inputs = (Path(args.data), args.result, args.result / "result.json")
    if args.out and args.out.exists() and any(path.exists() and args.out.samefile(path) for path in inputs):
        raise BadInput(f"--out {args.out} would overwrite an input. Name another file.")
    columns = tuple(name.strip() for name in args.columns.split(",")) if args.columns else ()
    values, warnings, classes, _ = predictions(
        args.result, args.data, site=args.site, reading=Reading.among(given_options(args)), columns=columns
    )
    for warning in warnings:
        say(f"warning: {warning}")
    if args.out:
        with replacing(args.out) as file:
            file.writelines(map(str.encode, _csv_lines(values, classes)))
        say(f"Wrote {counted(len(values), 'row')} to {args.out}.")
    if args.json:
        listed = _listed(values)
        counts = {"rows": len(listed), "rows_missing": listed.count(None)} | (
            {"classes": classes} if classes else {}
        )
        print(
            json.dumps({"format": PREDICTIONS_FORMAT, **counts, "warnings": warnings, "predictions": listed})
        )
    elif not args.out:
        sys.stdout.writelines(_csv_lines(values, classes))
    return 0
