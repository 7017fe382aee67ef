"""A formula's terms as entries of the design matrix, and a site's rows as blocks of it.

The survey, the fit and predictions all encode rows here. They differ only in where they put each column.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from p2padmm.base.arrays import Floats, Integers
from p2padmm.data.budget import slices
from p2padmm.data.frame import RowNumbers, Variables, cells
from p2padmm.data.levels import level_key
from p2padmm.data.table import Batch, SiteTable
from p2padmm.design.design import Design
from p2padmm.design.terms import INTERCEPT, columns_of, placing, site_term
from p2padmm.families.family import Family
from p2padmm.formula.model import Formula, Variable
from p2padmm.results.model import Term


class Entries(NamedTuple):
    """Row i has `values[i, k]` in column `columns[i, k]`, or in `columns[k]` where all rows have the same columns."""

    columns: Integers
    values: Floats


class _Piece(NamedTuple):
    """A term in a batch. Row i has the columns `columns[cell[i]]`, and the products of some `numbers`' columns."""

    columns: Integers
    cell: Integers | None
    factors: Sequence[slice | list[int]]


class Encoded:
    """One batch. Its entries are made for a slice of rows at a time, so that a wide term takes little memory."""

    def __init__(self, numbers: Floats, pieces: list[_Piece]) -> None:
        self._numbers, self._pieces = numbers, pieces

    def entries(self, part: slice) -> Iterator[Entries]:
        numbers = self._numbers[part]
        for columns, cell, factors in self._pieces:
            values = numbers[:, factors[0]] if factors else np.ones((len(numbers), columns.shape[-1]))
            for factor in factors[1:]:  # The first variable's columns vary fastest.
                values = (numbers[:, factor, None] * values[:, None, :]).reshape(len(numbers), -1)
            yield Entries(columns if cell is None else columns[cell[part]], values)

    def dense(self, part: slice, width: int) -> Floats:
        rows = np.zeros((len(self._numbers[part]), width))
        for columns, values in self.entries(part):
            if columns.ndim == 1:
                rows[:, _as_slice(columns)] = values
            else:
                rows[np.arange(len(rows))[:, None], columns] = values
        return rows


def _as_slice(columns: Integers) -> slice | Integers:
    """numpy fills adjacent columns far sooner by a slice."""
    adjacent = len(columns) > 1 and (columns[1:] - columns[:-1] == 1).all()
    return slice(columns[0], columns[-1] + 1) if adjacent else columns


class _Layout(NamedTuple):
    """Where each variable lies in a batch, and the terms by their kind.

    Main effects of numbers are most terms of most models, so they go as one. `products` are interactions of numbers.
    """

    spans: dict[Variable, slice]
    codes: dict[Variable, int]
    main_columns: list[Term]
    main_numbers: slice | list[int]
    products: list[tuple[Variable, ...]]
    levelled: list[tuple[Variable, ...]]


@lru_cache(maxsize=8)
def _layout(formula: Formula) -> _Layout:
    width = 0
    spans = {each: slice(width, width := width + len(each.parts)) for each in formula.numeric}
    numeric = [term for term in formula.terms if not any(each.levelled for each in term)]
    alone = {term[0] for term in numeric if len(term) == 1}
    mains = [each for each in formula.numeric if each in alone]
    sources = [j for each in mains for j in range(width)[spans[each]]]
    return _Layout(
        spans,
        {each: index for index, each in enumerate(formula.levelled)},
        [column for each in mains for column in columns_of((each,), (), ())],
        slice(None) if len(sources) == width else sources,
        [term for term in numeric if len(term) > 1],
        [term for term in formula.terms if any(each.levelled for each in term)],
    )


class Encoder:
    """`place(column)` says where a column goes. It is asked once for each, when a row first has it.

    Every level has a column, baselines too: `place` may send those to a spare one. `constants` are 1 in every row,
    and the levels of the variables in `exact` are compared as written.
    """

    def __init__(
        self,
        variables: Variables,
        exact: Collection[str],
        constants: Sequence[Term],
        place: Callable[[Term], int],
    ) -> None:
        self._registers, self._exact, self._place = variables.registers, exact, place
        self._layout = layout = _layout(variables.formula)
        self._known: dict[tuple[tuple[Variable, ...], tuple[int, ...]], list[int]] = {}
        alike = [
            _Piece(np.array([*map(place, layout.main_columns)]), None, [layout.main_numbers]),
            _Piece(np.array([*map(place, constants)]), None, []),
        ]
        self._fixed = [piece for piece in alike if len(piece.columns)]
        self._fixed += [self._piece(term, None) for term in layout.products]

    def encode(self, numbers: Floats, codes: Integers) -> Encoded:
        """For what `Variables` made of some rows."""
        return Encoded(numbers, self._fixed + [self._piece(term, codes) for term in self._layout.levelled])

    def _piece(self, term: tuple[Variable, ...], codes: Integers | None) -> _Piece:
        factors = [self._layout.spans[each] for each in term if not each.levelled]
        if codes is None:
            return _Piece(np.array(self._columns(term, ()), np.int64), None, factors)
        own = [codes[:, self._layout.codes[each]] for each in term if each.levelled]
        cell, combinations = cells(own) if len(own) > 1 else (own[0], [*np.ndindex(own[0].max() + 1)])
        return _Piece(np.array([self._columns(term, each) for each in combinations], np.int64), cell, factors)

    def _columns(self, term: tuple[Variable, ...], combination: tuple[int, ...]) -> list[int]:
        if (known := self._known.get((term, combination))) is None:
            registers = (self._registers[each.name] for each in term if each.levelled)
            levels = [[each.levels[code]] for each, code in zip(registers, combination, strict=True)]
            known = self._known[term, combination] = [
                *map(self._place, columns_of(term, levels, self._exact))
            ]
        return known


# A site's rows as blocks of the agreed design matrix, in inner coordinates.


class Block(NamedTuple):
    """Some rows of weight above 0. The linear predictor is design·x + offset.

    `design` is an array, or in a wide model perhaps a sparse matrix. `roles` and `row_numbers` are as in `Batch`. A
    target of classes is an index into the design's.
    """

    design: Any
    target: Floats
    weights: Floats
    offset: Floats
    roles: dict[str, NDArray[Any]]
    row_numbers: RowNumbers

    @classmethod
    def empty(cls, width: int) -> "Block":
        return cls(np.empty((0, width)), np.empty(0), np.empty(0), np.empty(0), {}, range(0))

    @classmethod
    def joined(cls, blocks: Sequence["Block"], stack: Callable[[Any], Any]) -> "Block":
        """One block or more as one. `stack` joins their designs."""
        designs, targets, weights, offsets, roles, numbers = zip(*blocks, strict=True)
        vectors = map(np.concatenate, (targets, weights, offsets))
        each_role = {role: np.concatenate([each[role] for each in roles]) for role in roles[0]}
        return cls._make([stack(designs), *vectors, each_role, np.concatenate([*map(_listed, numbers)])])

    def only(self, used: NDArray[np.bool_] | slice) -> "Block":
        roles = {role: values[used] for role, values in self.roles.items()}
        arrays = (each[used] for each in (self.design, self.target, self.weights, self.offset))
        return Block._make([*arrays, roles, _listed(self.row_numbers)[used]])

    def folds(self, count: int) -> Integers:
        return fold_of(self.row_numbers, count)


def fold_of(numbers: RowNumbers, count: int) -> Integers:
    """Row i of a site is in fold i mod `count`."""
    return _listed(numbers) % count


def _listed(numbers: RowNumbers) -> Integers:
    return np.arange(numbers.start, numbers.stop) if isinstance(numbers, range) else numbers


def _class_numbers(table: SiteTable, design: Design) -> Floats:
    """The design's number for each of the site's classes. One that has only rows of weight 0 may have none."""
    exact = table.exact_classes
    numbers = {level_key(level, exact): float(number) for number, level in enumerate(design.classes)}
    return np.array([numbers.get(level_key(level, exact), 0.0) for level in table.target_levels])


def encode(
    batches: Iterable[Batch], table: SiteTable, site: str, design: Design, family: Family
) -> Iterator[Block]:
    coordinates, size = design.coordinates, len(design.terms)
    encoder = Encoder(table.variables, table.exact, [INTERCEPT, site_term(site)], placing(design.terms))
    classes = _class_numbers(table, design)
    for batch in batches:
        encoded = encoder.encode(batch.numbers, batch.codes)
        for part in slices(len(batch.target), size):
            inner: Floats = encoded.dense(part, size + 1)[:, :-1] - coordinates.centre
            inner /= coordinates.scale
            # Copies, since a view would keep the whole batch alive.
            target = (
                classes[batch.target[part].astype(np.int64)] if len(classes) else batch.target[part].copy()
            )
            weights = np.ones(len(target)) if batch.weights is None else batch.weights[part].copy()
            offset = np.full(len(target), coordinates.shift)
            if batch.offset is not None:
                offset += batch.offset[part]
            if family.of_residual and not family.quadratic:
                # A large target would swamp the linear predictor's digits anew in every round.
                target, offset = target - offset, np.zeros(len(target))
            roles = {role: values[part] for role, values in batch.roles.items()}
            block = Block(inner, target, weights, offset, roles, batch.row_numbers[part])
            yield block if weights.all() else block.only(weights > 0)
