"""A site's rows as one matrix of the agreed columns, which stays sparse if it is."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from p2padmm.base.arrays import Floats, Integers
from p2padmm.base.text import fold
from p2padmm.data import budget
from p2padmm.data.table import Batch, SiteTable
from p2padmm.design.coordinates import Coordinates
from p2padmm.design.encoding import Block, Encoded, Encoder
from p2padmm.design.terms import INTERCEPT, placing, site_term
from p2padmm.results.model import Term

# Above this share of non-zeros, an array is about as small and far faster.
_DENSE = 1 / 3
# What a non-zero takes, and what a row takes with the vectors that go with it.
_ENTRY_BYTES, _ROW_BYTES = 12, 100


class _Places:
    """Where a site's columns stand. What is a term at one site may be in the bulk that the sites agreed on."""

    def __init__(self, terms: Sequence[Term], bulk: list[str]) -> None:
        self._of_term, self._first, self._bulk = placing(terms), len(terms), bulk
        self.spare = len(terms) + len(bulk)
        self._by_name: dict[str, int] = {}

    def _of_name(self, name: str) -> int:
        if not self._by_name:
            self._by_name = {fold(each): j for j, each in enumerate(self._bulk, self._first)}
        return self._by_name.get(fold(name), self.spare)

    def of_term(self, term: Term) -> int:
        if (place := self._of_term(term)) < self._first:
            return place
        return self._of_name(term.column) if term.column == term.name and not term.factors else self.spare

    def of_bulk(self, names: Sequence[str]) -> Integers:
        start = self._bulk.index(names[0]) if names and names[0] in self._bulk[:2] else 0
        if self._bulk[start : start + len(names)] == list(names):
            return np.arange(len(names)) + self._first + start
        return np.array([*map(self._of_name, names)])


def _as_sparse(encoded: Encoded, batch: Batch, bulk: Integers, spare: int) -> Any:
    rows, pieces = len(batch.target), [*encoded.entries(slice(None))]
    columns = np.hstack([np.broadcast_to(each.columns, each.values.shape) for each in pieces], dtype=np.int32)
    starts = np.arange(rows + 1, dtype=np.int32 if columns.size < 2**31 else np.int64) * columns.shape[1]
    values = np.hstack([each.values for each in pieces])
    values[columns == spare] = columns[columns == spare] = 0
    matrix = sparse.csr_array((values.ravel(), columns.ravel(), starts), (rows, spare))
    if batch.bulk is not None:
        own = sparse.csr_array(batch.bulk)
        return matrix + sparse.csr_array(
            (own.data, bulk[own.indices].astype(np.int32), own.indptr), matrix.shape
        )
    matrix.eliminate_zeros()
    return matrix


def gathered(
    batches: Iterable[Batch], table: SiteTable, site: str, terms: Sequence[Term], bulk: list[str]
) -> Iterator[Block]:
    """The rows of weight above 0, in the user's units, in one part or more."""
    places = _Places(terms, bulk)
    encoder = Encoder(table.variables, table.exact, [INTERCEPT, site_term(site)], places.of_term)
    own_bulk, pieces, room = places.of_bulk(table.bulk), list[Block](), budget.RUN_BYTES

    def part() -> Block:
        whole = Block.joined(pieces, sparse.vstack) if pieces else Block.empty(places.spare)
        pieces.clear()
        return whole._replace(design=sparse.csc_array(whole.design))

    for batch in batches:
        if room < 0:
            yield part()
            room = budget.RUN_BYTES
        matrix = _as_sparse(encoder.encode(batch.numbers, batch.codes), batch, own_bulk, places.spare)
        weights = np.ones(len(batch.target)) if batch.weights is None else batch.weights
        offset = np.zeros(len(batch.target)) if batch.offset is None else batch.offset
        rows = Block(matrix, batch.target, weights, offset, batch.roles, batch.row_numbers)
        pieces.append(rows if rows.weights.all() else rows.only(rows.weights > 0))
        room -= _ENTRY_BYTES * matrix.nnz + _ROW_BYTES * len(rows.target)
    yield part()


def standardised(matrix: Any, coordinates: Coordinates) -> Any:
    """In inner coordinates. Only a column that is mostly non-zero has a centre, so few entries are added."""
    rows, width = matrix.shape
    far = np.flatnonzero(coordinates.centre)
    if matrix.nnz + rows * len(far) > _DENSE * rows * width:
        dense: Floats = matrix.toarray(order="F")
        dense -= coordinates.centre
        dense /= coordinates.scale
        return dense
    if len(far):
        matrix = matrix - sparse.csc_array(np.ones((rows, 1))) @ sparse.csc_array(coordinates.centre[None])
    matrix.data /= np.repeat(coordinates.scale, np.diff(matrix.indptr))
    return matrix


def extreme_rows(matrix: Any, count: int) -> Floats:
    """The `count` lowest and highest values of each column of a sparse matrix, its zeros included."""
    (rows, width), starts, filled = matrix.shape, matrix.indptr[:-1], np.diff(matrix.indptr)
    column = np.repeat(np.arange(width), filled)
    values = np.append(matrix.data[np.lexsort((matrix.data, column))], 0.0)
    negative, zeros = np.bincount(column[matrix.data < 0], minlength=width), rows - filled

    def of_rank(rank: int) -> Any:
        above = np.where(rank >= negative + zeros, starts + rank - zeros, -1)
        return values[np.where(rank < negative, starts + rank, above)]

    ranks = range(rows) if rows <= 2 * count else (*range(count), *range(rows - count, rows))
    return np.array([*map(of_rank, ranks)]).reshape(-1, width)
