"""A site's table as batches of complete rows: the model's variables, its target and its further columns."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from msgspec import structs
from numpy.typing import NDArray

from p2padmm.base.arrays import Floats, Integers
from p2padmm.base.errors import BadInput
from p2padmm.base.limits import MAX_LEVELS
from p2padmm.base.notices import Notice
from p2padmm.base.text import fold
from p2padmm.data.definitions import readers_of
from p2padmm.data.frame import LevelRegister, RowFrame, RowNumbers, Variables, cells
from p2padmm.data.levels import spelled
from p2padmm.data.notation import Notation, coded
from p2padmm.data.site_rows import SiteRows
from p2padmm.data.slips import Pass
from p2padmm.data.source import Source
from p2padmm.data.spool import Series
from p2padmm.families.family import Family
from p2padmm.formula.expressions import Levels
from p2padmm.formula.model import Variable
from p2padmm.formula.specification import ROLES, Specification
from p2padmm.formula.syntax import Expression, Name, title
from p2padmm.formula.transforms import Learned

# So many of the values that count as 0 are kept, to name them in a warning.
_MOST_NEGATIVES = 8


class Classes:
    """Sorts a target's values into those that --positive counts as 1 and the rest.

    `numbers` has the values of --positive if all are numbers. The target then must hold numbers too.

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

    def of_levels(self, labels: Levels) -> Floats:
        present = [labels.names[code] or "" for code in np.flatnonzero(np.bincount(labels.codes)).tolist()]
        seen, keys = {labels.key(level): level for level in present}, set(map(labels.key, self._positive))
        self.seen.update(word for word in self._positive if labels.key(word) in seen)
        for key, level in seen.items():
            if key not in keys:
                self._count_as_zero(key, level)
        return labels.rows(lambda level: labels.key(level or "") in keys).astype(np.float64)

    def _count_as_zero(self, key: str, value: str) -> None:
        if len(self.negatives) < _MOST_NEGATIVES:
            self.negatives.setdefault(key, value)


# The order of more levels, such as wards or doctors, means nothing.
_MOST_RANKED = 100
# What to do about text in a target of numbers.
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
    """`levels` grows during the first pass. `rows`, `dropped`, `missing`, `classes` and `notices` hold once it has ended.

    `exact` has the columns whose levels are as written. `role_levels[role]` has the keys of a role's levels, in
    the order of their codes.
    """

    def __init__(self, source: Source, specification: Specification) -> None:
        self.classes = Classes(specification.positive)
        levelled = specification.classes or self.classes.numbers is None
        remedy = _FOR_NUMBERED_CLASSES if specification.positive else _FOR_THE_TARGET
        super().__init__(source, specification, None if levelled else remedy)
        formula, target = self.formula, self.formula.target
        if target is not None and self.classes.numbers is None and not isinstance(target, Name):
            raise target.place.mistake("this gives numbers, but --positive names text. Leave --positive out.")
        self.target = "" if target is None else self._spelled(target)
        self.numeric = tuple([variable.name for variable in formula.numeric])
        self.categorical = tuple([variable.name for variable in formula.levelled])
        self.exact = tuple(
            [variable.name for variable in formula.levelled if self._is_exact(variable.column)]
        )
        self.exact_classes = self.specification.classes and self._is_exact(target)
        self.rows = self.dropped = 0
        self.missing: dict[str, int] = {}
        self.notices: list[Notice] = []
        self.positive_seen = self.classes.seen
        self.learn({})

    @property
    def _target_node(self) -> Expression:
        assert self.formula.target is not None, "plain columns have no batches"
        return self.formula.target

    def _spelled(self, node: Expression) -> str:
        return self.grid.names[self._reads.position(node.name)] if isinstance(node, Name) else str(node)

    def _is_exact(self, node: Expression | None) -> bool:
        return isinstance(node, Name) and self.reader.notation(self._reads.position(node.name)).exact

    def value_labels(self) -> Iterator[tuple[str, str, str]]:
        """The column, the file's code and the level, for each labelled level that sites must name alike."""
        united = [(each.column, self.levels[each.name]) for each in self.formula.levelled]
        united += [(each.column, register.levels) for each, register in self._strata]
        for node, seen in [*united, (self.formula.target, self.target_levels)]:
            if seen and isinstance(node, Name):
                for code, level in self._labelled(self._reads.position(node.name), set(seen)).items():
                    yield node.name, code, level

    @property
    def common_strata(self) -> list[tuple[str, list[str], bool]]:
        """Under a common baseline: each column of strata, its levels that have events, and whether they are exact."""
        return [(each.name, found.levels, self._is_exact(each.column)) for each, found in self._strata]

    def level_ranks(self) -> Iterator[tuple[str, str, int]]:
        """The variable, the level and its place in the file's own order, for each level in use that has one."""
        for variable in self.formula.levelled:
            if not variable.column:
                continue
            position = self._reads.position(variable.column.name)
            if 1 < len(order := self.grid.level_order(position)) <= _MOST_RANKED:
                notation = self.reader.notation(position)
                in_file = notation.levels(notation.recoded(coded(order), self.grid.value_labels(position)))
                keys = [*dict.fromkeys(notation.key(name) for name in in_file.names if name)]
                for level in self.levels[variable.name]:
                    if notation.key(level) in keys:
                        yield variable.name, level, keys.index(notation.key(level))

    def _labelled(self, position: int, seen: set[str]) -> dict[str, str]:
        if not (labels := self.grid.value_labels(position)):
            return {}
        notation = self.reader.notation(position)
        levels = notation.levels(notation.recoded(coded([*labels]), labels)).names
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
        strata = self.formula.roles.get("strata", ()) if self.specification.common_strata else ()
        self._strata = [(variable, LevelRegister()) for variable in strata]
        self.role_levels: dict[str, dict[tuple[str, ...], int]] = {
            role: {} for role in self.formula.roles if ROLES[role]
        }

    def batches(self, family: Family) -> Iterator[Batch]:
        """Every pass gives the same batches, and none is empty. The family says which targets are valid."""
        seen = self._begin_pass(family)
        with self._without_folder():
            for frame in self._complete(seen):
                seen.extremes.add(frame)
                yield self._batch(frame, family, seen)
        self._end_pass(seen)

    def column(self, node: Expression) -> Series:
        """An expression's value in each of the rows that count: those that are complete, with a weight above 0."""

        def values(frame: RowFrame) -> Floats:
            counts = np.ones(len(frame), np.bool_)
            for role in self.formula.roles.keys() & {"weights", "trials"}:
                counts &= self._role(role, frame) > 0
            return self.variables.values(node, frame)[counts]

        with self._without_folder():
            return Series.kept(map(values, self._complete(self._begin_pass())))

    def with_gaps(self) -> Iterator[tuple[Floats, Integers, RowNumbers]]:
        """Plain columns' numbers and codes, with NaN or −1 where one is missing. Only a row with no group is dropped."""
        seen = self._begin_pass()
        with self._without_folder():
            for frame in self.frames():
                if self.formula.by is not None:
                    frame = frame.only(~self.variables.levels(self.formula.by, frame).absent())
                seen.rows += len(frame)
                seen.extremes.add(frame)
                part = self.variables.numbers(frame), self.variables.codes(frame), frame.row_numbers
                self._refuse_many_levels()
                yield part
        self._end_pass(seen)

    def _complete(self, seen: Pass) -> Iterator[RowFrame]:
        reads, has_entry = self._reads, "entry" in self.formula.roles
        positions = reads.numbers[: reads.required[0]] + reads.levels[: reads.required[1]]
        gaps = np.zeros(len(positions), np.int64)
        for frame in self.frames():
            if (absent := frame.gaps()) is not None:
                gaps += absent.sum(axis=0)
                frame = frame.without(absent)
            if self._sparse and not (complete := self._sparse.complete(frame.chunk.places)).all():
                frame = frame.only(complete)
            for node in seen.lacking:
                if len(frame) and (lacks := frame.lacks(node)).any():
                    seen.lacking[node] += int(lacks.sum())
                    frame = frame.only(~lacks)
            if has_entry and (same := self._role("entry", frame) == self._role("time", frame)).any():
                seen.instants.add(frame, same)
                frame = frame.only(~same)
            if len(frame):
                seen.rows += len(frame)
                yield frame
        seen.missing = dict(zip([self.grid.names[at] for at in positions], gaps.tolist(), strict=True))
        seen.missing |= {str(node): count for node, count in seen.lacking.items()}
        if self.reader.split_at is not None and self.reader.unassigned:
            seen.missing[self.grid.names[self.reader.split_at]] = self.reader.unassigned

    def _begin_pass(self, family: Family | None = None) -> Pass:
        return Pass(self, self.target, self.levels, self.classes.negatives, family)

    def _end_pass(self, seen: Pass) -> None:
        self.rows, self.missing = seen.rows, seen.missing
        self.dropped = self.selected + self.undecided - self.rows
        read = (notice for reader in (*readers_of(self.grid), self.reader) for notice in reader.notices)
        found = [*read, *(self.audited or ()), *seen.notices()]
        self.notices = [*dict.fromkeys(structs.replace(each, path=self.source.path) for each in found)]

    def _batch(self, frame: RowFrame, family: Family, seen: Pass) -> Batch:
        roles = {role: self._role(role, frame) for role in self.formula.roles}
        target, weights = self._target(frame, family), roles.pop("weights", None)
        if weights is not None:
            self._refuse(frame, "weights", weights, weights < 0, "is a negative weight.")
        if (time := roles.get("time")) is not None and "entry" in roles:
            self._refuse(frame, "time", time, time < roles["entry"], "is not later than the row's entry.")
        elif time is not None:
            seen.negative_times.add(frame, time < 0)
        if len(seen.outcomes) <= 2:
            seen.outcomes.update(target.tolist())
        if (trials := roles.get("trials")) is not None:
            self._refuse(frame, "trials", trials, trials < 0, "is a negative number of trials.")
            problem = "is not a count from 0 to the row's trials. Correct it, or name it with --missing."
            frame.refuse(self._target_node, target, (target < 0) | (target > trials), problem)
            target, weights = (
                target / np.where(trials, trials, 1.0),
                trials * (1.0 if weights is None else weights),
            )
        elif not self.specification.positive and (invalid := family.invalid(target, weights is not None)):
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
        read = frame.columns(self.roles.bulk) if self.roles.bulk else None
        return self._sparse.rows(frame.chunk.places, read) if self._sparse else read

    def _refuse(
        self, frame: RowFrame, role: str, values: Floats, wrong: NDArray[np.bool_], problem: str
    ) -> None:
        node = self.formula.roles[role][0].node
        frame.refuse(node, values, wrong, f"{problem} Correct it, or name it with --missing.")

    def _target(self, frame: RowFrame, family: Family) -> Floats:
        node = self._target_node
        if self.specification.classes:
            return self._classes.encode(self.variables.levels(Variable(node, True), frame)).astype(np.float64)
        if self.classes.numbers is None:
            return self.classes.of_levels(frame.levels(title(node)))
        target = self.classes.of_numbers(self.variables.values(node, frame))
        # LIBSVM writes two classes as −1 and +1.
        signed = self.grid.signed and family.is_binary and fold(title(node)) == self.grid.target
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
