"""A site's table, opened, checked against the model's names, and streamed as the rows that --subset selects."""

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from msgspec import structs

from p2padmm.base.arrays import Integers
from p2padmm.base.errors import BadInput
from p2padmm.base.notices import Notice
from p2padmm.base.text import counted, fold, listing
from p2padmm.data.bulk import require_plain_dot, span_of, sparse_bulk
from p2padmm.data.clusters import straddling
from p2padmm.data.comparisons import Comparisons
from p2padmm.data.frame import Condition, RowFrame
from p2padmm.data.layout import Expected
from p2padmm.data.reader import Chunk, Reader, open_renamed, require_coded_columns, unclear_codes
from p2padmm.data.roles import names_in, roles_in
from p2padmm.data.source import Columns, Source
from p2padmm.data.storage import is_large
from p2padmm.formula.syntax import Name
from p2padmm.settings import ModelOptions

_FOR_A_FEATURE = (
    "Name the column in --categorical to use its values as levels, or in --exclude to leave it out"
)
_FOR_A_TERM = "Put the column in factor() to use its values as levels, which the other sites then learn"
_FOR_A_DESCRIPTION = "Name the column in --categorical to count its levels, which the other sites then learn"
_FOR_A_CONDITION = "Compare a column of text with a text in quotes, as in sex == 'F'"

_LAST_AUDIT: dict[str, tuple[Notice, ...]] = {}


class SiteRows:
    """Opening it reads the header and checks the model against it. `target_remedy` is None for a target of levels.

    After a pass, `total` counts the site's rows, and `undecided` those for which a missing value leaves --subset or
    --split-by open. `selected` has the numbers, from 0, of the rows that --subset selects, complete or not. It is
    None with no --subset. `notices` are its warnings. `not_excluded` has
    the names in --exclude that this table lacks. `label` names the file without its folder. It is `shared` if other
    sites have other rows of it. `bulk` names the features of a wide table that the formula leaves out.
    """

    def __init__(self, source: Source, model: ModelOptions, target_remedy: str | None = None) -> None:
        self._source, self._model = source, model
        with self._without_folder():
            self._open(source, model, target_remedy)
        self.total = self.undecided = 0
        self.selected: Integers | None = None
        self.notices: list[Notice] = []
        self._audited = source.origin.audited if isinstance(source.origin, Columns) else None
        self.shared = bool(
            source.where or (source.block and source.block[1] > 1) or self._audited is not None
        )
        self.is_block = self.shared and not source.where

    @contextlib.contextmanager
    def _without_folder(self) -> Iterator[None]:
        try:
            yield
        except BadInput as error:
            error.amend(path=self._source.path)
            raise

    def _open(self, source: Source, model: ModelOptions, target_remedy: str | None) -> None:
        grid, self._renamed = open_renamed(source, Expected(names_in(model), model.columns))
        self._grid = grid
        target = model.target
        if target is None and isinstance(grid, Columns):
            target = grid.target
        split_by = source.where and source.where[0]
        roles = roles_in(grid, model, target, split_by, levelled_target=target_remedy is None)
        self.formula, self._reads, self._idle = roles.formula, roles.reads, roles.idle
        self.label, self.dot, self.not_excluded = (
            Notice(grid.label, path=source.path).public_words(),
            roles.dot,
            roles.not_excluded,
        )
        self.features = tuple([grid.names[position] for position in roles.features])
        if source.block or source.where:
            self.require_excluded()
        require_coded_columns(grid, source.reading, model.exclude)

        numbers = self._reads.numbers
        self._remedies = dict.fromkeys(numbers[self._reads.required[0] :], _FOR_A_CONDITION)
        remedy = _FOR_A_DESCRIPTION if model.describe else _FOR_A_TERM if model.formula else _FOR_A_FEATURE
        self._remedies |= dict.fromkeys(map(self._reads.position, roles.bulk), _FOR_A_FEATURE)
        self._remedies |= dict.fromkeys(roles.features, remedy)
        if target_remedy and isinstance(self.formula.target, Name):
            self._remedies[self._reads.position(self.formula.target.name)] = target_remedy
        self._reader = Reader(source, grid, numbers, self._reads.levels, self._remedies)
        self.decimal = self._reader.decimal
        self._read_bulk, self._sparse = roles.bulk, None
        if (
            model.features is None
            and self.formula.has_dot
            and (sparse := sparse_bulk(grid, self._reader.notation()))
        ):
            require_plain_dot(grid.label, model.specification(), len(sparse.names))
            self._sparse = sparse
        self.bulk = (*roles.bulk, *self._sparse.names) if self._sparse else roles.bulk
        self.span = (
            span_of(grid, self.dot, self.bulk) if model.features is None and self.formula.has_dot else None
        )

    @property
    def columns(self) -> list[str]:
        """The names of all that are read, for whatever part."""
        return [self._grid.names[at] for at in sorted({*self._reads.numbers, *self._reads.levels})] + [
            *(self._sparse.names if self._sparse else ())
        ]

    def condition(self, text: str, places: Iterable[tuple[str, int]] = ()) -> Condition:
        """A condition on all this site's rows, whatever the model selects."""
        return Condition(self._source, self._grid, text, places)

    @property
    def _bare_features(self) -> int:
        return sum(isinstance(variable.node, Name) for variable in self.formula.numeric)

    @property
    def _log_offset(self) -> int | None:
        """The position of a column that is added to the linear predictor as it stands, on the log scale."""
        bare = [node.name for node in self.formula.offsets if isinstance(node, Name)]
        return self._reads.position(bare[0]) if bare and not self._model.family().of_residual else None

    def require_excluded(self) -> None:
        """Where all sites share this table, a name in --exclude that it lacks can only be a slip."""
        if self.not_excluded:
            raise BadInput(
                f"{self.label} has no column {self.not_excluded[0]!r} for --exclude. Correct the name."
            )

    def frames(self) -> Iterator[RowFrame]:
        """The selected rows, with their gaps. Every pass gives the same frames, and none is empty."""
        total = undecided = 0
        selected = [np.empty(0, np.int64)]
        described = [each.name for each in self.formula.numeric if self._model.describe]
        self.comparisons = Comparisons(
            self.formula, [*self.formula.equated, *described], whole=not self.shared, told=True
        )
        with self._without_folder():
            for chunk in self._chunks():
                row_numbers = range(total, total := total + len(chunk.places))
                frame = RowFrame(self._grid, self._reader, self._reads, chunk, row_numbers)
                self.comparisons.add(frame)
                if self.formula.subset is not None:
                    answers = frame.values(self.formula.subset, {})
                    undecided += int(np.isnan(answers).sum())
                    frame = frame.only(answers == 1)
                    selected.append(np.asarray(frame.row_numbers))
                if len(frame):
                    yield frame
        self.total, self.undecided = total, undecided + self._reader.unassigned
        self.selected = None if self.formula.subset is None else np.concatenate(selected)

    def _chunks(self) -> Iterator[Chunk]:
        """The first pass also looks the table over: all of it, unless this is a share of a large file."""
        source, shared = self._source, self.shared
        small = isinstance(source.origin, Columns) or (
            isinstance(source.origin, Path) and not is_large(source.origin)
        )
        if self._audited is None and not (shared and small):
            yield from self._audit(self._reader, share=shared)
            self._audited = (*(self._audited or ()), *self._cut_clusters())
            return
        yield from self._reader.chunks()
        if self._audited is None:
            self._audited = () if source.block and source.block[0] > 1 else self._audit_once()

    def _audit_once(self) -> tuple[Notice, ...]:
        """A simulation may have a thousand sites that pick their rows from one file."""
        source = self._source
        if isinstance(source.origin, Columns) or not source.where:
            return self.audit_whole()
        key = repr((source.origin, source.version(), source.reading, source.where[0], self._model))
        if (notes := _LAST_AUDIT.get(key)) is None:
            _LAST_AUDIT.clear()
            notes = _LAST_AUDIT[key] = self.audit_whole()
        return notes

    def _audit(self, reader: Reader, *, share: bool) -> Iterator[Chunk]:
        asked = (
            tuple(self._reads.numbers),
            tuple(reader.levels),
            share,
            self._bare_features,
            self._log_offset,
        )
        if (known := self._grid.recall(asked)) is not None:
            yield from reader.chunks()
            self._audited = known
            return
        from p2padmm.data.checks import Audit

        audit = Audit(self._grid, reader, self._reads.numbers, reader.levels, share=share)
        for chunk in reader.chunks():
            audit.add(chunk)
            yield chunk
        self._audited = tuple(audit.notes(self._bare_features, self._log_offset))
        self._grid.remember(asked, self._audited)

    def audit_whole(self) -> tuple[Notice, ...]:
        """The warnings about the whole table, of which this site may have a share."""
        whole = replace(self._source, block=None, where=None)
        # Spellings that merge in the column of --split-by make one site of two.
        levels = [at for at in dict.fromkeys([*self._reads.levels, self._reader.split_at]) if at is not None]
        reader = Reader(whole, self._grid, self._reads.numbers, levels, self._remedies)
        with contextlib.suppress(BadInput):  # The site that has the fault in its share names it.
            for _ in self._audit(reader, share=False):
                pass
        return (*map(Notice, reader.notes), *(self._audited or ()), *self._cut_clusters())

    def _cut_clusters(self) -> Iterator[Notice]:
        if self._model.cluster and (split_at := self._reader.split_at) is not None:
            whole, at = (
                replace(self._source, block=None, where=None),
                self._reads.position(self._model.cluster),
            )
            if at != split_at and (cut := straddling(Reader(whole, self._grid, (), [at, split_at], {}))):
                yield Notice(
                    f"{self.label}: {counted(cut, 'value')} of --cluster {self._model.cluster} can be found at several "
                    "sites, and each site's rows count as a cluster of their own. Unless the sites number their "
                    "clusters apart, share the table out by a column that keeps each cluster whole."
                )

    def sought(self) -> Iterator[tuple[str, bool]]:
        """After a pass: for each name or value that an option looks for, the warning should no site have it, and
        whether this one has."""
        yield from self.comparisons.sought()
        for old in self._source.reading.rename:
            warning = f"--rename changes nothing for {old!r}: no site that was given it has such a column."
            yield f"{warning} Check its spelling.", fold(old) in self._renamed
        for column, old, met in self._reader.recodings():
            warning = f"--recode changes nothing for {old!r} in {fold(column)!r}: no site that was given it has that value."
            yield f"{warning} Check its spelling.", met

    def _take_notes(self, own: Iterable[Notice], shown: Iterable[str]) -> None:
        """After a pass. `shown` are the names and levels that came from the table."""
        found = [
            *map(Notice, self._reader.notes),
            *(self._audited or ()),
            *own,
            *map(Notice, self._warnings(shown)),
        ]
        self.notices = [*dict.fromkeys(structs.replace(each, path=self._source.path) for each in found)]

    def _warnings(self, shown: Iterable[str]) -> Iterator[str]:
        if not self.total:
            yield f"{self.label} has no rows for this site."
        elif self.selected is not None and not len(self.selected) and not self.is_block:
            yield f"--subset selects no row of {self.label} here. If it codes a column otherwise, use --recode."
        if self._reader.split_at is not None and self._reader.unassigned:
            yield (
                f"{self.label} has {counted(self._reader.unassigned, 'row')} with no value in "
                f"{self._grid.names[self._reader.split_at]!r}, and so no site. They count as dropped here."
            )
        yield from self.comparisons.warnings(self.label)
        if unclear := unclear_codes(self._source.reading):
            yield unclear
        if self.not_excluded:
            yield f"{self.label} has no column {listing([*map(repr, self.not_excluded)])} for --exclude."
        if self._idle:
            yield f"--categorical has no effect on {listing([*map(repr, self._idle)])}, which no term has as it stands."
        if self._grid.guessed_encoding and not "".join(shown).isascii():
            yield (
                f"{self.label} is not UTF-8, and was read as {self._grid.guessed_encoding}. "
                "If names or levels look wrong, name the right one with --encoding."
            )
