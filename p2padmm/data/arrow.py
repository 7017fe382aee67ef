"""The fast path for large text files, and Arrow's columns as ours.

Values are taken straight from Arrow's buffers: its own conversions import pandas and pyarrow.compute.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyarrow import csv

from p2padmm.data.grid import ColumnRequest
from p2padmm.data.notation import SPACES, Coded, Column, as_cell, coded

_TEXT = pa.dictionary(pa.int32(), pa.string())


def _values(array: Any, kind: Any) -> NDArray[Any]:
    letter = "f" if pa.types.is_floating(kind) else "i" if pa.types.is_signed_integer(kind) else "u"
    size = kind.bit_width // 8
    return np.frombuffer(array.buffers()[1], f"{letter}{size}", len(array), array.offset * size)


def _present(array: Any) -> NDArray[np.bool_]:
    bits = np.unpackbits(np.frombuffer(array.buffers()[0], np.uint8), bitorder="little")
    return bits[array.offset : array.offset + len(array)].view(np.bool_)


def is_numeric(kind: Any) -> bool:
    return bool(pa.types.is_floating(kind) or pa.types.is_integer(kind))


def whole_column(array: Any) -> Column:
    """An Arrow array, chunked or not."""
    if isinstance(array, pa.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    if array.null_count == len(array):
        return np.full(len(array), np.nan)
    if is_numeric(array.type):
        values = _values(array, array.type)
        if not array.null_count:
            return values
        # Gaps would turn whole numbers into floats, in which long codes lose their last digits.
        if values.dtype.kind == "f" or np.abs(values).max() < 2**53:
            return np.where(_present(array), values, np.nan)
    if pa.types.is_dictionary(array.type):
        cells = [as_cell(value) for value in array.dictionary.to_pylist()]
        codes = _values(array, array.type.index_type).astype(np.int64)
        if array.null_count:
            codes[~_present(array)] = len(cells)
        return Coded(codes, [*cells, ""])[:]
    if pa.types.is_timestamp(array.type) and array.type.unit == "ns":
        array = array.cast(pa.timestamp("us", array.type.tz), safe=False)  # the finest that Python holds
    return coded([as_cell(value) for value in array.to_pylist()])


def _as_arrow_splits(records: Sequence[str], separator: str) -> str | None:
    """The records as text that Arrow cuts into the same cells as Python does, if there is such a text."""
    text = "\n".join(records)
    if separator == SPACES and text.isascii() and '"' not in text:
        return "\n".join([" ".join(record.split()) for record in records])
    if separator == SPACES:
        differs = any(gap in f"\n{text}\n" for gap in ("  ", "\t", "\xa0", " \n", "\n "))
    else:
        # Arrow does not see a quote that follows a space.
        differs = '"' in text and any(f'{before} "' in f"\n{text}" for before in (separator, " ", "\n"))
    return None if differs or not separator.isascii() else text


def read_records(
    records: Sequence[str], separator: str, width: int, named: int, request: ColumnRequest
) -> list[Column] | None:
    """The columns of records with `width` cells, or None if anything in them needs a closer look.

    Cells beyond the first `named` must be empty.
    """
    text = _as_arrow_splits(records, separator)
    if text is None:
        return None
    types = {str(position): pa.float64() for position in request.numbers}
    types |= {str(position): _TEXT for position in (*request.texts, *range(named, width))}
    data = text.encode()
    try:
        table = csv.read_csv(
            pa.BufferReader(data),
            csv.ReadOptions(
                use_threads=False, block_size=len(data) + 1, column_names=[*map(str, range(width))]
            ),
            csv.ParseOptions(delimiter=separator, newlines_in_values=True),
            csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                null_values=sorted(request.notation.gaps),
                decimal_point=request.notation.decimal,
            ),
            # Arrow's own allocator keeps tens of megabytes that it has freed.
            pa.system_memory_pool(),
        )
    except pa.ArrowInvalid:
        return None
    beyond = (chunk for position in range(named, width) for chunk in table.column(str(position)).chunks)
    if table.num_rows != len(records) or any(
        "".join(chunk.dictionary.to_pylist()).strip() for chunk in beyond
    ):
        return None
    return [whole_column(table.column(str(position))) for position in request.positions]
