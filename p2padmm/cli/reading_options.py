"""The options that settle how a data file is read."""

import argparse

from p2padmm.settings import Reading


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading files (each is worked out unless you give it)")
    group.add_argument(
        "--separator", metavar="SIGN", help="between cells: a sign such as ';', or tab or space"
    )
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    group.add_argument("--encoding", metavar="NAME", help="of a text file, such as cp1251 or shift_jis")
    group.add_argument("--sheet", metavar="NAME", help="a workbook's sheet, by name or by number from 1")
    group.add_argument(
        "--skip-lines", type=int, metavar="N", help="lines above the table, header not counted"
    )
    group.add_argument(
        "--missing",
        action="append",
        metavar="V,W",
        help="values that mean missing, beside NA, ? and an empty cell (write --missing=-9,-99)",
    )


def reading_from(args: argparse.Namespace) -> Reading:
    return Reading(
        separator=args.separator,
        decimal=args.decimal,
        encoding=args.encoding,
        sheet=args.sheet,
        skip_lines=args.skip_lines,
        missing=tuple(word.strip() for words in args.missing or () for word in words.split(",")),
    )
