"""A site's table as batches of complete rows: the model's variables, its target and its further columns."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from p2padmm.base.arrays import Floats, Integers
from p2padmm.base.errors import BadInput
from p2padmm.base.limits import MAX_LEVELS
from p2padmm.base.notices import Notice
from p2padmm.base.text import counted, listing
from p2padmm.data.frame import LevelRegister, RowFrame, RowNumbers, Variables, cells
from p2padmm.data.levels import spelled
from p2padmm.data.notation import Labels, Notation, coded
from p2padmm.data.site_rows import SiteRows
from p2padmm.data.source import Source
from p2padmm.data.spool import Series
from p2padmm.formula.model import Variable
from p2padmm.formula.specification import ROLES
from p2padmm.formula.syntax import Expression, Name, title
from p2padmm.formula.transforms import Learned
from p2padmm.settings import ModelOptions

# --- A target whose values --positive sorts into those that count as 1 and the rest.

_MOST_NEGATIVES = 8


class Classes:
    """`numbers` has the values of --positive if all are numbers. The target then must hold numbers too.

    `seen` are those of them that have occurred, and `negatives` the first few values that count as 0.
    """

    def __init__(self, positive: tuple[str, ...]) -> None:
        self._positive = positive
        values = {word: Notation().number(word) for word in positive}
        numbers = {
            word: value for word, value in values.items() if value is not None and math.isfinite(value)
        }
        self.numbers = numbers if len(numbers) == len(values) else None
        self.seen: set[str] = set()
        self.negatives: dict[str, str] = {}

    def of_numbers(self, values: Floats) -> Floats:
        if not self.numbers:
            return values.copy()
        self.seen.update(word for word, value in self.numbers.items() if value in values)
        events = np.isin(values, list(self.numbers.values()))
        for value in sorted(set(values[~events].tolist()))[:_MOST_NEGATIVES]:
            self._count_as_zero(repr(value), spelled(repr(value)))
        return events.astype(np.float64)

    def of_levels(self, labels: Labels, notation: Notation) -> Floats:
        present = [labels.levels[code] or "" for code in np.flatnonzero(np.bincount(labels.codes)).tolist()]
        seen, keys = {notation.key(level): level for level in present}, set(map(notation.key, self._positive))
        self.seen.update(word for word in self._positive if notation.key(word) in seen)
        for key, level in seen.items():
            if key not in keys:
                self._count_as_zero(key, level)
        return labels.rows(lambda level: notation.key(level or "") in keys).astype(np.float64)

    def _count_as_zero(self, key: str, value: str) -> None:
        if len(self.negatives) < _MOST_NEGATIVES:
            self.negatives.setdefault(key, value)


# --- A site's table as batches of complete rows: the model's variables, its target and its further columns.

_FOR_THE_TARGET = (
    "For a target of classes, name those that count as 1 with --positive, under --loss logistic or cox, "
    "or use --loss multinomial"
)
_FOR_NUMBERED_CLASSES = "--positive names numbers, so name the classes as the file spells them"


class Batch(NamedTuple):
    """Complete rows. `numbers` has the formula's `numeric`, and `codes` indexes the `levels` of its `levelled`.

    `roles` has numbers, or for strata and clusters codes that are this site's own. With trials, the target is the
    share of successes, and the weights count the trials. A target of classes is an index into `target_levels`.
    """

    numbers: Floats
    codes: Integers
    target: Floats
    weights: Floats | None
    offset: Floats | None
    roles: dict[str, NDArray[Any]]
    row_numbers: RowNumbers
    # The table's `bulk`, if it has one, as a sparse matrix or an array.
    bulk: Any = None


class SiteTable(SiteRows):
    """`levels` grows during the first pass. `rows`, `dropped`, `missing`, `classes` and `notes` hold once it has ended.

    `exact` has the columns whose levels are as written. `role_levels[role]` has the keys of a role's levels, in
    the order of their codes.
    """

    def __init__(self, source: Source, model: ModelOptions) -> None:
        model = model.in_force()
        self._family, self.classes = model.family(), Classes(model.positive)
        levelled = self._family.has_classes or self.classes.numbers is None
        remedy = _FOR_NUMBERED_CLASSES if model.positive else _FOR_THE_TARGET
        super().__init__(source, model, None if levelled else remedy)
        formula, target = self.formula, self.formula.target
        if target is not None and self.classes.numbers is None and not isinstance(target, Name):
            raise target.place.mistake("this gives numbers, but --positive names text. Leave --positive out.")
        self.target = "" if target is None else self._spelled(target)
        self.numeric = tuple([variable.name for variable in formula.numeric])
        self.categorical = tuple([variable.name for variable in formula.levelled])
        self.exact = tuple([variable.name for variable in formula.levelled if self._is_exact(variable.node)])
        self.exact_classes = self._family.has_classes and self._is_exact(target)
        self.rows = self.dropped = 0
        self.missing: dict[str, int] = {}
        self.positive_seen = self.classes.seen
        self.learn({})

    @property
    def _target_node(self) -> Expression:
        assert self.formula.target is not None, "a description has no batches"
        return self.formula.target

    def _spelled(self, node: Expression) -> str:
        return self._grid.names[self._reads.position(node.name)] if isinstance(node, Name) else str(node)

    def _is_exact(self, node: Expression | None) -> bool:
        return isinstance(node, Name) and self._reader.notation(self._reads.position(node.name)).exact

    def value_labels(self) -> Iterator[tuple[str, str, str]]:
        """The column, the file's code and the level, for each labelled level that sites must name alike."""
        united = [(each.node, self.levels[each.name]) for each in self.formula.levelled]
        united += [(each.node, register.levels) for each, register in self._strata]
        for node, seen in [*united, (self.formula.target, self.target_levels)]:
            if seen and isinstance(node, Name):
                for code, level in self._labelled(self._reads.position(node.name), set(seen)).items():
                    yield node.name, code, level

    @property
    def common_strata(self) -> list[tuple[str, list[str], bool]]:
        """Under a common baseline: each column of strata, its levels that have events, and whether they are exact."""
        return [(each.name, found.levels, self._is_exact(each.node)) for each, found in self._strata]

    def _labelled(self, position: int, seen: set[str]) -> dict[str, str]:
        if not (labels := self._grid.value_labels(position)):
            return {}
        notation = self._reader.notation(position)
        levels = notation.levels(notation.recoded(coded([*labels]), labels)).levels
        return {
            code: level
            for code, level in zip(labels, levels, strict=True)
            if level and level in seen and level != code
        }

    def learn(self, learned: Learned) -> None:
        """Use these figures for the transforms from now on. Levels are numbered afresh."""
        self.variables = Variables(self.formula, learned)
        self.levels = {name: register.levels for name, register in self.variables.registers.items()}
        self._classes = LevelRegister()
        self.target_levels = self._classes.levels
        strata = self.formula.roles.get("strata", ()) if self._model.common_baseline else ()
        self._strata = [(variable, LevelRegister()) for variable in strata]
        self.role_levels: dict[str, dict[tuple[str, ...], int]] = {
            role: {} for role in self.formula.roles if ROLES[role]
        }

    def batches(self) -> Iterator[Batch]:
        """Every pass gives the same batches, and none is empty."""
        with self._without_folder():
            yield from map(self._batch, self._complete())

    def column(self, node: Expression) -> Series:
        """An expression's value in each of the rows that count: those that are complete, with a weight above 0."""

        def values(frame: RowFrame) -> Floats:
            counts = np.ones(len(frame), np.bool_)
            for role in self.formula.roles.keys() & {"weights", "trials"}:
                counts &= self._role(role, frame) > 0
            return self.variables.values(node, frame)[counts]

        with self._without_folder():
            return Series.kept(map(values, self._complete()))

    def with_gaps(self) -> Iterator[tuple[Floats, Integers, RowNumbers]]:
        """A description's numbers and codes, with NaN or −1 where one is missing. Only a row with no group is dropped."""
        self.rows = seen = 0
        with self._without_folder():
            for frame in self.frames():
                seen += len(frame)
                if self.formula.by is not None:
                    frame = frame.only(~frame.labels(self.formula.by.name)[0].absent())
                self.rows += len(frame)
                part = self.variables.numbers(frame), self.variables.codes(frame), frame.row_numbers
                self._refuse_many_levels()
                yield part
        self.dropped = seen + self.undecided - self.rows
        self._take_notes((), [*self.features, *(level for each in self.levels.values() for level in each)])

    def _complete(self) -> Iterator[RowFrame]:
        reads, rows, seen = self._reads, 0, 0
        positions = reads.numbers[: reads.required[0]] + reads.levels[: reads.required[1]]
        gaps = np.zeros(len(positions), np.int64)
        for frame in self.frames():
            seen += len(frame)
            if (absent := frame.gaps()) is not None:
                gaps += absent.sum(axis=0)
                frame = frame.without(absent)
            if self._sparse and not (complete := self._sparse.complete(frame.chunk.places)).all():
                frame = frame.only(complete)
            if len(frame):
                rows += len(frame)
                yield frame
        self.rows, self.dropped = rows, seen + self.undecided - rows
        self.missing = dict(zip([self._grid.names[at] for at in positions], gaps.tolist(), strict=True))
        if self._reader.split_at is not None and self._reader.unassigned:
            self.missing[self._grid.names[self._reader.split_at]] = self._reader.unassigned
        levels = (level for each in self.levels.values() for level in each)
        self._take_notes(self._doubts(seen), [*self.features, *levels, *self.classes.negatives.values()])

    def _batch(self, frame: RowFrame) -> Batch:
        roles = {role: self._role(role, frame) for role in self.formula.roles}
        target, weights = self._target(frame), roles.pop("weights", None)
        if weights is not None:
            self._refuse(frame, "weights", weights, weights < 0, "is a negative weight.")
        if (time := roles.get("time")) is not None and "entry" in roles:
            self._refuse(frame, "time", time, time <= roles["entry"], "is not later than the row's entry.")
        if (trials := roles.get("trials")) is not None:
            self._refuse(frame, "trials", trials, trials < 0, "is a negative number of trials.")
            problem = "is not a count from 0 to the row's trials. Correct it, or name it with --missing."
            frame.refuse(self._target_node, target, (target < 0) | (target > trials), problem)
            target, weights = (
                target / np.where(trials, trials, 1.0),
                trials * (1.0 if weights is None else weights),
            )
        elif not self._model.positive and (invalid := self._family.invalid(target, weights is not None)):
            frame.refuse(self._target_node, target, *invalid)
        variables = self.variables
        for variable, register in self._strata:
            events = (target > 0) & (target == target.max()) & (True if weights is None else weights > 0)
            found = variables.levels(variable, frame)
            register.encode(found._replace(codes=found.codes[events]))
        codes = variables.codes(frame)
        self._refuse_many_levels()
        return Batch(
            variables.numbers(frame),
            codes,
            target,
            weights,
            variables.offset(frame),
            roles,
            frame.row_numbers,
            self._bulk_of(frame),
        )

    def _bulk_of(self, frame: RowFrame) -> Any:
        read = frame.columns(self._read_bulk) if self._read_bulk else None
        return self._sparse.rows(frame.chunk.places, read) if self._sparse else read

    def _refuse(
        self, frame: RowFrame, role: str, values: Floats, wrong: NDArray[np.bool_], problem: str
    ) -> None:
        node = self.formula.roles[role][0].node
        frame.refuse(node, values, wrong, f"{problem} Correct it, or name it with --missing.")

    def _target(self, frame: RowFrame) -> Floats:
        node = self._target_node
        if self._family.has_classes:
            return self._classes.encode(self.variables.levels(Variable(node, True), frame)).astype(np.float64)
        if self.classes.numbers is None:
            return self.classes.of_levels(*frame.labels(title(node)))
        target = self.classes.of_numbers(self.variables.values(node, frame))
        signed = (
            self._grid.signed and node == Name(node.place, self._grid.names[-1]) and self._family.is_binary
        )
        return target.clip(min=0.0) if signed else target

    def _role(self, role: str, frame: RowFrame) -> NDArray[Any]:
        variables: Sequence[Variable] = self.formula.roles[role]
        if not ROLES[role]:
            return self.variables.values(variables[0].node, frame).copy()
        found, known = [self.variables.levels(each, frame) for each in variables], self.role_levels[role]
        which, combinations = cells([levels.codes for levels in found])
        keys = (
            tuple(levels.key(levels.names[code] or "") for levels, code in zip(found, codes, strict=True))
            for codes in combinations
        )
        return np.array([known.setdefault(key, len(known)) for key in keys], np.int64)[which]

    def _refuse_many_levels(self) -> None:
        for name, levels in (*self.levels.items(), (self.target, self.target_levels)):
            if len(levels) > MAX_LEVELS:
                raise BadInput(
                    f"{self.label}: column {name!r} has more than {MAX_LEVELS:,} levels, which is the limit. "
                    "Merge rare levels, or leave the column out."
                )

    def _doubts(self, seen: int) -> Iterator[Notice]:
        if 2 * self.rows < seen and any(self.missing.values()):
            worst = sorted(self.missing, key=lambda name: -self.missing[name])
            blamed = [name for name in worst if 4 * self.missing[name] >= self.missing[worst[0]]]
            how = "of the formula" if self._model.formula else "with --exclude or --features"
            yield Notice(
                f"{self.label} keeps {self.rows:,} of its {counted(seen, 'row')}. Most gaps are in "
                f"{listing([f'{name} ({self.missing[name]:,} missing)' for name in blamed])}. "
                f"Leave such columns out {how} to keep more rows."
            )
        if len(negatives := [*self.classes.negatives.values()]) > 1:
            column = f"{self.label}: column {self.target!r} has"
            problem = (
                "not in --positive, and they all count as 0. If one is an event, add it there. If it stands "
                f"for a missing value, add --missing {self.target}=VALUE."
            )
            values = listing([*map(repr, negatives)])
            yield Notice(
                f"{column} several values that are {problem}", f"{column} {values}, which are {problem}"
            )
