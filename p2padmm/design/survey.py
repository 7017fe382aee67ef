"""A site's first pass over its rows, which gives all that set-up pools."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

import numpy as np
from msgspec import Struct

from p2padmm.base.arrays import Integers
from p2padmm.base.compact import number_of
from p2padmm.base.errors import BadInput
from p2padmm.base.text import listing
from p2padmm.data import budget
from p2padmm.data.budget import slices
from p2padmm.data.spool import Spool, counted_in
from p2padmm.data.table import Batch, SiteTable
from p2padmm.design.census import SPANS, SiteColumns
from p2padmm.design.codings import coding_labels, indicator_labels
from p2padmm.design.encoding import Encoder
from p2padmm.design.layout import WIDE, WITH_BULK, Width
from p2padmm.design.moments import Moments
from p2padmm.design.terms import feature_terms, has_level, level_term, product_keys, site_term, term_key
from p2padmm.results.model import Term
from p2padmm.results.result import SiteReport
from p2padmm.session import wire
from p2padmm.session.sums import LARGEST
from p2padmm.session.tally import Products, Tally, held_by
from p2padmm.settings import ModelOptions, Reading

# Fewer rows often have one outcome by chance.
_TELLING_ROWS = 5


Rows = TypeVar("Rows")


class Grouping(Struct, Generic[Rows], frozen=True):
    """A split of the rows whose groups' sums will open: folds, intervals of time, bins of risk.

    `of` gives some rows' groups, from 0 to `groups` − 1, or −1 for none. Messages call a group `one`, as in
    "a fold of --l1 cv", and several `plural`. `remedy` is the sentence that says how to get larger ones.
    """

    one: str
    plural: str
    remedy: str
    groups: int
    of: Callable[[Rows], Integers]


def _header_labels(table: SiteTable) -> dict[str, dict[str, Any]]:
    if (span := table.span) is None:
        return {"header": SiteColumns("rows", [*table.dot, *table.bulk]).label()}
    header = SiteColumns(
        "rows", [name for name in table.dot if number_of(name) is None], left_out=span.left_out
    )
    return {"header": header.label(), SPANS: {f"{span.first} {span.last}": [span.first, span.last]}}


class Survey:
    """`terms` are the site's own intercept if it has one, and the formula's columns for every level seen, baselines too.

    The columns that the sites agree on are among those, so set-up needs only one pass of the tree.
    `moments` are over the target, then the terms, unless it is `wide`.
    Rows of weight 0 count for nothing but the table's `rows`: `weighed` counts the others.
    `kept` are the batches, so that the file is read once. `on_rows` hears how many there are so far.
    """

    def __init__(
        self, table: SiteTable, model: ModelOptions, site: str, on_rows: Callable[[int], None], width: Width
    ) -> None:
        own_intercept = model.site_intercepts
        self.table, self.family, self._own_intercept = table, model.family(), own_intercept
        self.terms: list[Term] = []
        self.width, self.wide, self._level_columns = width, False, 0
        self._check_width()
        constants = [site_term(site)] if own_intercept else []
        self._encoder = Encoder(table.variables, table.exact, constants, self._place)
        self.moments = Moments.empty(1)
        self._widen()
        self.kept: Spool[Batch] = Spool(budget.HELD_BYTES)
        # The rows of each level, and the weight and rows of each class, by their codes.
        self._counts = [np.zeros(0, np.int64) for _ in table.categorical]
        self._class_weights, self._class_rows = np.zeros(0), np.zeros(0, np.int64)
        self._start_sums: defaultdict[str, float] = defaultdict(float)
        self._freed = False
        self.weighed = 0
        self._weight_norm = 0.0
        self._targets = math.inf, -math.inf
        for batch in table.batches(self.family):
            self._add(batch)
            self.kept.append(batch)
            on_rows(self.weighed)
        self._refuse_overflow()

    @property
    def effective_rows(self) -> int:
        """(Σw)²/Σw², which counts weights that single a row out as one row."""
        return round((self.moments.weight / self._weight_norm) ** 2) if self._weight_norm else 0

    @property
    def level_counts(self) -> dict[str, Integers]:
        named = zip(self.table.categorical, self._counts, strict=True)
        return {column: counts[counts > 0] for column, counts in named}

    @property
    def class_counts(self) -> dict[str, Integers]:
        """The same for a target of classes, which are sent as levels are."""
        counts = self._class_rows[self._class_rows > 0]
        return {self.table.target: counts} if len(counts) else {}

    def _place(self, term: Term) -> int:
        self.terms.append(term)
        self._level_columns += has_level(term)
        # Each column of a design stands for two of these at the most, unless levels are crossed.
        if len(self.terms) > 2 * (most := self.width.most):
            self.width.refuse(f"more than {2 * most:,} columns, baselines included", most)
        return len(self.terms)

    @property
    def columns(self) -> int:
        return len(self.terms) + len(self.table.bulk)

    @property
    def coefficients(self) -> int:
        """The model's, for the levels and classes that this site has."""
        table, formula, counts = self.table, self.table.formula, self.level_counts
        levels = {name: each[: len(counts[name])] for name, each in table.levels.items()}
        features = len(feature_terms(formula, levels, table.exact, (), self.width.check)) + len(table.bulk)
        intercept = formula.intercept and "time" not in formula.roles
        return (intercept + features) * max(len(table.target_levels) - 1, 1)

    def _check_width(self) -> None:
        numbers = len(self.table.numeric) + len(self.table.bulk)
        self.width.check(numbers + sum(max(len(each) - 1, 0) for each in self.table.levels.values()), numbers)

    def _widen(self) -> None:
        """Make room in the moments for new terms, or leave all terms out once they are too many."""
        features = len(self.terms) - self._own_intercept
        self.wide = bool(self.table.bulk) or self.width.is_wide(features, self._level_columns)
        if self.wide:
            self.moments = self.moments.leading(1)
        elif 1 + len(self.terms) > len(self.moments.origin):
            self.moments = self.moments.widened(1 + len(self.terms))

    def _add(self, batch: Batch) -> None:
        self._check_width()
        weights = np.ones(len(batch.target)) if batch.weights is None else batch.weights
        offset = np.zeros_like(weights) if batch.offset is None else batch.offset
        weighed, target = weights > 0, batch.target
        self._counts = [counted_in(known, batch.codes[weighed, c]) for c, known in enumerate(self._counts)]
        if self.family.has_classes:
            self._class_weights = counted_in(self._class_weights, target.astype(np.int64), weights)
            self._class_rows = counted_in(self._class_rows, target[weighed].astype(np.int64))
            target = np.zeros_like(target)
        encoded = self._encoder.encode(batch.numbers, batch.codes)
        self._widen()
        for part in slices(len(target), width := len(self.moments.origin)):
            rows = np.empty((len(target[part]), 1)) if self.wide else encoded.dense(part, width)
            rows[:, 0] = target[part] - offset[part] if self.family.of_residual else target[part]
            self.moments += Moments.of(rows, None if batch.weights is None else weights[part])
        for name, each in self.family.start_terms(target, offset).items():
            self._start_sums[name] += float(weights[weighed] @ each[weighed])
        self.weighed += int(weighed.sum())
        (low, high), targets = self._targets, batch.target[weighed]
        self._targets = float(targets.min(initial=low)), float(targets.max(initial=high))
        if largest := float(weights.max()):  # Tiny weights' squares would underflow.
            self._weight_norm = math.hypot(self._weight_norm, largest * np.linalg.norm(weights / largest))

    def _refuse_overflow(self) -> None:
        if not all(abs(total) < LARGEST for total in self._start_sums.values()):
            raise BadInput(
                "The offset is too large. It is added on the log scale, so give the logarithm of the exposure."
            )
        moments = self.moments
        squares = moments.scatter.diagonal() + moments.weight * moments.mean * moments.mean
        if not (squares.max() < LARGEST and moments.weight < LARGEST):
            names = ["the target", *(term.name for term in self.terms)]
            large = [name for name, square in zip(names, squares, strict=False) if not square < LARGEST]
            raise BadInput(
                f"The values of {listing(large) or 'the weights'} are too large to compute with. Rescale them."
            )

    @property
    def _outcome(self) -> str | None:
        """What is amiss if the target counts events, and never varies."""
        if not (self.family.counts_events and self.weighed >= _TELLING_ROWS):
            return None
        if not self._targets[1]:
            return "no events"
        # A family that cannot fit a target of 2 has classes.
        invalid = self.family.invalid(np.array([2.0]), True)
        return "only events" if self._targets[0] == 1 and invalid and invalid[0].all() else None

    @property
    def sums(self) -> dict[str, float]:
        table = self.table
        sums: dict[str, float] = {
            "rows": table.rows,
            "rows dropped": table.dropped,
            "rows weighed": self.weighed,
        }
        sums |= {f"start {name}": total for name, total in self._start_sums.items()}
        sums |= {f"lacks {name}": 1 for name in table.not_excluded}
        return {name: float(total) for name, total in sums.items()}

    def tally(self, me: int, site: str, reading: Reading) -> Tally:
        table = self.table
        present = [
            level_term(column, level, column in table.exact)
            for (column, levels), counts in zip(table.levels.items(), self._counts, strict=True)
            for level, count in zip(levels, counts, strict=False)
            if count
        ]
        classes = {
            level_term(table.target, level, table.exact_classes): weight
            for level, weight in zip(table.target_levels, self._class_weights, strict=True)
            if weight
        }
        if self._own_intercept and self.moments.weight > 0:
            present.append(site_term(site))
        telling = self.weighed >= 2 * _TELLING_ROWS and not table.is_block
        labels: dict[str, dict[str, Any]] = {
            **_header_labels(table),
            WIDE: {WITH_BULK if table.bulk else "": None} if self.wide else {},
            "terms": {term_key(term): wire.plain(term) for term in present},
            "classes": {term_key(term): wire.plain(term) for term in classes},
            "sites": {site: wire.plain(SiteReport(site, table.rows, table.dropped))},
            "positive": dict.fromkeys(table.positive_seen),
            **coding_labels(table, reading, self._outcome),
        }
        if telling and not self.wide:
            labels["indicators"] |= indicator_labels(self.terms, self.moments)
        sums = self.sums | {f"class {term_key(term)}": float(weight) for term, weight in classes.items()}
        if self.wide:
            return Tally(held_by(me, labels))
        return Tally(held_by(me, labels), sums, self.products())

    def products(self) -> Products:
        return Products.of(product_keys(self.terms), self.moments.products())

    def batches(self, *, keep: bool) -> Iterator[Batch]:
        """Unless it is to `keep` them, each is freed once it is taken, and a later pass reads the table again."""
        if self._freed:
            return self.table.batches(self.family)
        self._freed = not keep
        return iter(self.kept) if keep else self.kept.drain()
