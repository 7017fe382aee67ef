"""Parquet, and Arrow's own files and streams (Feather), read a batch at a time."""

import contextlib
import subprocess
import sys
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any, BinaryIO

import pyarrow as pa
from pyarrow.parquet import ParquetFile

from p2padmm.data.arrow import is_numeric, whole_column
from p2padmm.data.budget import rows_in_a_part
from p2padmm.data.grid import Expected, Slab, TypedGrid
from p2padmm.data.notation import Cell, Column, as_cell, column_name
from p2padmm.data.storage import damaged, head_of, seekable
from p2padmm.settings import Reading

# Arrow does not verify the metadata of Feather 1, and crashes where it is damaged. So a process of its own reads it.
_FEATHER_1_TO_STREAM = """
import sys, pyarrow as pa, pyarrow.feather
table = pa.feather.read_table(pa.BufferReader(sys.stdin.buffer.read()), use_threads=False)
table.validate(full=True)
with pa.ipc.new_stream(sys.stdout.buffer, table.schema) as stream:
    stream.write_table(table)
"""


class _ColumnarGrid(TypedGrid):
    what: str

    def __init__(self, path: Path, reading: Reading, expected: Expected) -> None:
        self.label, self._path = str(path), path
        with self._opened() as file:
            schema = self._schema(file)
            self._fields: list[str] = schema.names
        self.names = tuple(map(column_name, self._fields))
        self.numeric = frozenset(position for position, kind in enumerate(schema.types) if is_numeric(kind))
        self._factors = {
            at for at, kind in enumerate(schema.types) if pa.types.is_dictionary(kind) and kind.ordered
        }

    def level_order(self, position: int) -> Sequence[Cell]:
        """That of an ordered factor. Any other dictionary may list its values as it met them."""
        for batch in self._batches([position]) if position in self._factors else ():
            return [*map(as_cell, self._array(batch, position).dictionary.to_pylist())]
        return ()

    def _schema(self, file: BinaryIO) -> Any:
        raise NotImplementedError

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, OSError, UnicodeError, OverflowError):
            raise damaged(self._path, self.what) from None

    @contextlib.contextmanager
    def _opened(self) -> Iterator[BinaryIO]:
        with seekable(self._path) as file, self._guarded():
            yield file

    def _batches(self, positions: Sequence[int]) -> Iterator[Any]:
        raise NotImplementedError

    def slabs(self, positions: Sequence[int]) -> Iterator[Slab]:
        return (Slab(batch.num_rows, partial(self._column, batch)) for batch in self._batches(positions))

    def _array(self, batch: Any, position: int) -> Any:
        # Arrow keeps every column, in order. Parquet gives those asked for.
        return batch.column(position if batch.schema.names == self._fields else self._fields[position])

    def _column(self, batch: Any, position: int) -> Column:
        with self._guarded():
            return whole_column(self._array(batch, position))


class ParquetGrid(_ColumnarGrid):
    what = "Parquet"

    def _schema(self, file: BinaryIO) -> Any:
        return ParquetFile(file).schema_arrow

    def count(self) -> int:
        # Some writers leave the footer's own count at 0.
        with self._opened() as file:
            footer = ParquetFile(file).metadata
            return sum(footer.row_group(group).num_rows for group in range(footer.num_row_groups))

    def _batches(self, positions: Sequence[int]) -> Iterator[Any]:
        names = [self._fields[position] for position in positions]
        with self._opened() as file:
            table = ParquetFile(file, buffer_size=2**16, pre_buffer=False)
            yield from table.iter_batches(rows_in_a_part(len(names)), columns=names, use_threads=False)


class ArrowGrid(_ColumnarGrid):
    what = "an Arrow or Feather file"

    def _schema(self, file: BinaryIO) -> Any:
        return self._contents(file)[0]

    def _batches(self, positions: Sequence[int]) -> Iterator[Any]:
        step = rows_in_a_part(len(positions))
        with self._opened() as file:
            for batch in self._contents(file)[1]:
                # Unlike Parquet's, these buffers are used as they lie in the file.
                batch.validate(full=True)
                for start in range(0, batch.num_rows, step):
                    yield batch.slice(start, step)

    def _contents(self, file: BinaryIO) -> tuple[Any, Iterator[Any]]:
        """The schema and the batches of any of Arrow's three layouts."""
        head, options = head_of(file, 4), pa.ipc.IpcReadOptions(use_threads=False)
        if head == b"ARRO":
            reader = pa.ipc.open_file(file, options=options)
            return reader.schema, map(reader.get_batch, range(reader.num_record_batches))
        reader = pa.ipc.open_stream(self._converted if head == b"FEA1" else file, options=options)
        return reader.schema, iter(reader)

    @cached_property
    def _converted(self) -> bytes:
        with self._opened() as file:
            command = [sys.executable, "-P", "-c", _FEATHER_1_TO_STREAM]
            done = subprocess.run(command, input=file.read(), capture_output=True, check=False)
        if done.returncode:
            raise damaged(self._path, self.what)
        return done.stdout
