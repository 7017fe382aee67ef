"""A table or a view in PostgreSQL, streamed through ADBC in a read-only transaction."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from p2padmm.base.errors import BadInput
from p2padmm.base.extras import require
from p2padmm.data.arrow import whole_column
from p2padmm.data.formats.database import DatabaseGrid, quoted
from p2padmm.data.grid import Slab, chosen_table, column_of
from p2padmm.data.notation import Column, column_name
from p2padmm.data.storage import Database
from p2padmm.settings import Reading

_SETTINGS = {
    # Any of these could give the rows in another order from one pass to the next.
    "synchronize_seqscans": "off",
    "max_parallel_workers_per_gather": "0",
    "enable_indexonlyscan": "off",
    # So that all sites write a date alike.
    "datestyle": "ISO",
    "timezone": "UTC",
    "client_encoding": "UTF8",
    "lock_timeout": "10s",
}
_TABLES = """
    SELECT c.oid::int8, n.nspname::text, c.relname::text, pg_table_is_visible(c.oid), c.relkind = 'v'
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE c.relkind IN ('r', 'p', 'v', 'm', 'f') AND n.nspname !~ '^(pg_|information_schema$)'
    ORDER BY 2, 3
"""
_COLUMNS = """
    SELECT a.attname::text, format_type(coalesce(nullif(t.typbasetype, 0), t.oid), a.atttypmod)
    FROM pg_attribute a JOIN pg_type t ON t.oid = a.atttypid
    WHERE a.attrelid = {oid:d} AND a.attnum > 0 AND NOT a.attisdropped
        AND has_column_privilege(a.attrelid, a.attnum, 'SELECT')
    ORDER BY a.attnum
"""
# How a column is fetched, by its type. Any other comes as text, and so does an array of these.
_DECIMAL = r"numeric(\(.*\))?"
_NUMBERS = {
    r"smallint|integer|bigint": "{}::int8",
    r"real": "{}::float4",
    r"double precision": "{}::float8",
    r"money": "{}::numeric::float8",
}
_OTHERS = {r"boolean": "{}::bool", r"timestamp.*zone": "replace({}::timestamp::text, ' 00:00:00', '')"}


def _cast(kind: str, casts: dict[str, str]) -> str | None:
    return next((cast for pattern, cast in casts.items() if re.fullmatch(pattern, kind)), None)


class PostgresGrid(DatabaseGrid):
    def __init__(self, database: Database, reading: Reading) -> None:
        self.label, self._database, self.seen = str(database), database, dict(database.seen)
        self._driver = require("adbc_driver_postgresql.dbapi", "formats", "Reading from PostgreSQL")
        with self._cursor() as cursor:
            oid, schema, table, is_view = self._find(cursor, reading.table)
            self.label = f"{database} (table {table})"
            cursor.execute(_COLUMNS.format(oid=oid))
            columns = cursor.fetchall()
        if not columns:
            raise BadInput(f"{self.label} has no column that this user may read. Have SELECT granted on it.")
        self.names = tuple(column_name(name) for name, _ in columns)
        self.numeric = frozenset(at for at, (_, kind) in enumerate(columns) if _cast(kind, _NUMBERS))
        self._decimals = {at for at, (_, kind) in enumerate(columns) if re.fullmatch(_DECIMAL, kind)}
        self.numeric |= self._decimals
        self._fields = [
            (_cast(kind, _NUMBERS | _OTHERS) or "{}::text").format(quoted(name)) for name, kind in columns
        ]
        self._from = f"{quoted(schema)}.{quoted(table)}"
        if is_view:
            # Planned with all its columns, so that its joins run the same way whichever are read.
            whole = f"SELECT {', '.join(quoted(name) for name, _ in columns)} FROM {self._from}"
            self._from = f"(WITH whole AS MATERIALIZED ({whole}) SELECT * FROM whole) AS rows"

    def _find(self, cursor: Any, wanted: str | None) -> tuple[int, str, str, bool]:
        """The table among the catalog's, so that what the user typed never reaches the server."""
        cursor.execute(_TABLES)
        tables = cursor.fetchall()
        in_full = "." in (wanted or "") and all(table != wanted for _, _, table, _, _ in tables)
        names = [name if seen and not in_full else f"{schema}.{name}" for _, schema, name, seen, _ in tables]
        oid, schema, table, _, is_view = tables[chosen_table(self.label, names, wanted)]
        return oid, schema, table, is_view

    @contextlib.contextmanager
    def _cursor(self) -> Iterator[Any]:
        try:
            with (
                self._driver.connect(self._database.url, autocommit=True) as connection,
                connection.cursor() as cursor,
            ):
                for statement in [
                    "BEGIN READ ONLY",
                    *(f"SET LOCAL {k} = '{v}'" for k, v in _SETTINGS.items()),
                ]:
                    cursor.adbc_statement.set_sql_query(statement)
                    cursor.adbc_statement.execute_update()
                yield cursor
        except (self._driver.Error, pa.ArrowException, OSError, UnicodeError) as error:
            problem = f"{self.label} cannot be read."
            raise BadInput(f"{problem} PostgreSQL says: {self._reason(error)}", problem) from None

    def _reason(self, error: Exception) -> str:
        """The server's words, without the driver's."""
        text = re.split(r"Query was:|\. SQLSTATE|\nLINE \d", self._database.hide(str(error)))[0]
        text = re.sub(r"^[A-Z_]+: |\[libpq\] |.*?(Failed to \w+[^:]*|ERROR): +", "", text)
        return " ".join(text.split()).rstrip(".") + "."

    def fetch(self, positions: Sequence[int], step: int) -> Iterator[Slab]:
        fields = ", ".join(self._fields[position] for position in positions) or "true"
        with self._cursor() as cursor:
            cursor.execute(f"SELECT {fields} FROM {self._from}")
            for table in _in_steps(cursor.fetch_record_batch(), step):
                yield Slab(table.num_rows, partial(self._column, table, list(positions)))

    def _column(self, table: Any, positions: list[int], position: int) -> Column:
        values = table.column(positions.index(position))
        if position not in self._decimals:
            return whole_column(values)
        # A `numeric` comes as text, since it may be a code with more digits than a float has. Its type need not say so.
        with contextlib.suppress(pa.ArrowInvalid):
            numbers = whole_column(values.cast(pa.float64()))
            if isinstance(numbers, np.ndarray) and not (np.abs(numbers) >= 2**53).any():
                return numbers
        return column_of([text and Decimal(text) for text in values.to_pylist()])


def _in_steps(batches: Any, step: int) -> Iterator[Any]:
    """The driver cuts its batches by their bytes, and so by the columns that are read."""
    waiting = batches.schema.empty_table()
    for batch in batches:
        waiting = pa.concat_tables([waiting, pa.Table.from_batches([batch])])
        while waiting.num_rows >= step:
            yield waiting.slice(0, step)
            waiting = waiting.slice(step)
    if waiting.num_rows:
        yield waiting
