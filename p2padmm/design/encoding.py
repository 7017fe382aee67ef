"""A site's rows as blocks of the agreed design matrix, in inner coordinates."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from p2padmm.base.arrays import Floats
from p2padmm.data.frame import RowNumbers
from p2padmm.data.levels import level_key
from p2padmm.data.table import Batch, SiteTable
from p2padmm.design.design import Design
from p2padmm.design.encoder import Encoder, slices
from p2padmm.design.terms import INTERCEPT, placing, site_term
from p2padmm.families.family import Family


class Block(NamedTuple):
    """Some rows of weight above 0. The linear predictor is design·x + offset.

    `roles` and `row_numbers` are as in `Batch`. A target of classes is an index into the design's.
    """

    design: Floats
    target: Floats
    weights: Floats
    offset: Floats
    roles: dict[str, NDArray[Any]]
    row_numbers: RowNumbers

    def only(self, used: NDArray[np.bool_]) -> "Block":
        roles = {role: values[used] for role, values in self.roles.items()}
        arrays = (each[used] for each in (self.design, self.target, self.weights, self.offset))
        return Block._make([*arrays, roles, np.asarray(self.row_numbers)[used]])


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
