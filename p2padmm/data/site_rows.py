"""A site's table, opened, checked against what is wanted of it, and streamed as the rows that --subset selects."""

import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from p2padmm.base.errors import BadInput
from p2padmm.base.notices import Notice
from p2padmm.base.text import fold
from p2padmm.data.comparisons import Comparisons
from p2padmm.data.definitions import open_renamed, readers_of
from p2padmm.data.frame import Condition, RowFrame, reader_for
from p2padmm.data.grid import Expected, Widened
from p2padmm.data.memory import span_of, sparse_bulk
from p2padmm.data.reader import Chunk, Reader, require_coded_columns
from p2padmm.data.roles import Header, names_in, require_plain_dot, roles_in, with_expressions
from p2padmm.data.source import Columns, Source
from p2padmm.data.storage import is_large
from p2padmm.formula.expressions import variable_uses
from p2padmm.formula.model import Variable, with_site_levels
from p2padmm.formula.specification import SITE, Specification
from p2padmm.formula.syntax import Expression, Name

# What to do about text in a column of numbers, by the column's part.
_FOR_A_FEATURE = (
    "Name the column in --categorical to use its values as levels, or in --exclude to leave it out"
)
_FOR_A_TERM = "Put the column in factor() to use its values as levels, which the other sites then learn"
_FOR_A_PLAIN_COLUMN = "Name the column in --categorical to count its levels, which the other sites then learn"
_FOR_A_CONDITION = "Compare a column of text with a text in quotes, as in sex == 'F'"

# A simulation may have a thousand sites that pick their rows from one file, which is looked over once for them all.
_LAST_AUDIT: dict[str, tuple[Notice, ...]] = {}


class SiteRows:
    """Opening it reads the header, and checks the specification against that.

    `label` names the file without its folder. The table is `shared` if other sites have other rows of it, and
    `is_block` if those were cut by their place. `bulk` names the features of a wide table that the formula leaves
    out. `roles` says the rest. It `names_site` if it `asks_site`, the variable, and has no such column.

    After a pass, `total` counts the site's rows, `selected` those that --subset selects, complete or not, and
    `undecided` those for which a missing value leaves --subset or --split-by open. `audited` has the warnings of
    `checks.RULES`.
    """

    def __init__(self, source: Source, specification: Specification, target_remedy: str | None) -> None:
        """`target_remedy` says what to do about text in the target. It is None for a target of levels."""
        self.source, self.specification = source, specification
        self.audited = source.origin.audited if isinstance(source.origin, Columns) else None
        self.shared = bool(source.where or (source.block and source.block[1] > 1) or self.audited is not None)
        self.is_block = self.shared and not source.where
        self.total = self.selected = self.undecided = 0
        with self._without_folder():
            self._open(target_remedy)

    @contextlib.contextmanager
    def _without_folder(self) -> Iterator[None]:
        try:
            yield
        except BadInput as error:
            error.amend(path=self.source.path)
            raise

    def _open(self, target_remedy: str | None) -> None:
        source, wanted = self.source, self.specification
        plain = names_in(wanted, lambda _: True) if wanted.plain else ()
        stored, self._renamed = open_renamed(source, Expected((*names_in(wanted), *plain), wanted.header))
        self.asks_site = SITE in map(
            fold, names_in(wanted._replace(features=None, categorical=(), exclude=()))
        )
        self.names_site = self.asks_site and SITE not in map(fold, (*stored.names, *source.added))
        if self.names_site:
            self.source = source = source.with_site()
            wanted = with_site_levels(wanted)
        self.grid = grid = Widened(stored, source.added) if source.added else stored
        self.label = Notice(grid.label, path=source.path).public_words()
        self.specification = wanted = (
            with_expressions(wanted, Header(grid.label, grid.names)) if plain else wanted
        )
        split_by = source.where and source.where[0]
        self.roles = roles = roles_in(grid, wanted, split_by, levelled_target=target_remedy is None)
        self.formula, self._reads = roles.formula, roles.reads
        self.dot, self.not_excluded = roles.dot, roles.not_excluded
        self.features = tuple([grid.names[position] for position in roles.features])
        if source.block or source.where:
            self.require_excluded()
        require_coded_columns(stored, source.reading, wanted.exclude)
        self._remedies = self._remedies_for_text(target_remedy)
        expressions = [*self.formula.expressions, *filter(None, [self.formula.subset])]
        # A column of levels may hold dates too.
        levelled = {each.node for each in self._levelled() if isinstance(each.node, Name)}
        numbers = [node for node in expressions if node not in levelled] if levelled else expressions
        self.reader = reader_for(source, grid, self._reads, numbers, self._remedies)

        takes_all = wanted.features is None and self.formula.has_dot
        self.bulk, self._sparse = (
            roles.bulk,
            sparse_bulk(stored, self.reader.notation()) if takes_all else None,
        )
        if self._sparse:
            require_plain_dot(grid.label, wanted, len(self._sparse.names))
            self.bulk += self._sparse.names
        self.span = span_of(grid, self.dot, self.bulk) if takes_all else None

    @property
    def shows_site(self) -> bool:
        """Whether sums go by the site's name, and so are its own. Strata and groups lie within a site anyway."""
        if not self.names_site:
            return False
        roles, harmless = self.formula.roles, list[Variable]()
        if not self.specification.common_strata:
            harmless += roles.get("strata", ())
        if len(roles.get("cluster", ())) > 1:
            harmless += roles["cluster"]
        nodes = [*self.formula.expressions, *filter(None, [self.formula.subset])]
        for variable in harmless:
            nodes.remove(variable.node)
        return any(
            isinstance(each, Name) and fold(each.name) == SITE for node in nodes for each in node.walk()
        )

    def _levelled(self) -> list[Variable]:
        roles = (each for role in self.formula.roles.values() for each in role)
        return [each for each in (*self.formula.levelled, *roles) if each.levelled]

    def _remedies_for_text(self, target_remedy: str | None) -> dict[int, str]:
        reads, wanted = self._reads, self.specification
        remedies = dict.fromkeys(reads.numbers[reads.required[0] :], _FOR_A_CONDITION)
        remedies |= dict.fromkeys(map(reads.position, self.roles.bulk), _FOR_A_FEATURE)
        remedy = _FOR_A_PLAIN_COLUMN if wanted.plain else _FOR_A_TERM if wanted.formula else _FOR_A_FEATURE
        remedies |= dict.fromkeys(self.roles.features, remedy)
        if target_remedy and isinstance(self.formula.target, Name):
            remedies[reads.position(self.formula.target.name)] = target_remedy
        return remedies

    def require_excluded(self) -> None:
        """Where all sites share this table, a name in --exclude that it lacks can only be a slip."""
        if self.not_excluded:
            raise BadInput(
                f"{self.label} has no column {self.not_excluded[0]!r} for --exclude. Correct the name."
            )

    @property
    def columns(self) -> list[str]:
        """The names of all of the table's own that are read, for whatever part."""
        own = self.grid.names[: len(self.grid.names) - self.grid.added]
        read = [own[at] for at in sorted({*self._reads.numbers, *self._reads.levels}) if at < len(own)]
        return [*read, *self._sparse.names] if self._sparse else read

    def condition(self, text: str, places: Iterable[tuple[str, int]] = ()) -> Condition:
        """A condition on all this site's rows, whatever the model selects."""
        return Condition(self.source, self.grid, text, places)

    def frames(self) -> Iterator[RowFrame]:
        """The selected rows, with their gaps. Every pass gives the same frames, and none is empty."""
        total = selected = undecided = 0
        watched = [*self.formula.equated]
        if self.specification.plain:
            watched += [each.name for each in self.formula.numeric if isinstance(each.node, Name)]
        self.comparisons = Comparisons(self.formula, watched, whole=not self.shared, told=True)
        with self._without_folder():
            for chunk in self._chunks():
                row_numbers = range(total, total := total + len(chunk.places))
                frame = RowFrame(self.grid, self._reads, chunk, row_numbers)
                self.comparisons.add(frame)
                if self.formula.subset is not None:
                    answers = frame.values(self.formula.subset, {})
                    undecided += int(np.isnan(answers).sum())
                    frame = frame.only(answers == 1)
                selected += len(frame)
                if len(frame):
                    yield frame
        self.total, self.selected, self.undecided = total, selected, undecided + self.reader.unassigned

    def sought(self) -> Iterator[tuple[str, bool]]:
        """After a pass: for each name or value that an option looks for, the warning should no site have it, and
        whether this one has."""
        yield from self.comparisons.sought()
        for old in self.source.reading.rename:
            warning = f"--rename changes nothing for {old!r}: no site that was given it has such a column."
            yield f"{warning} Check its spelling.", fold(old) in self._renamed
        recodings = (each for reader in (self.reader, *readers_of(self.grid)) for each in reader.recodings())
        for column, old, met in recodings:
            warning = f"--recode changes nothing for {old!r} in {fold(column)!r}: no site that was given it has that value."
            yield f"{warning} Check its spelling.", met

    # Looking the table over

    def _chunks(self) -> Iterator[Chunk]:
        """The first pass also looks the table over: all of it, unless this is a share of a large file."""
        origin, block = self.source.origin, self.source.block
        small = isinstance(origin, Columns) or (isinstance(origin, Path) and not is_large(origin))
        if self.audited is None and not (self.shared and small):
            yield from self._audit(self.reader, share=self.shared)
            return
        yield from self.reader.chunks()
        if self.audited is None:
            # Of a table's blocks, the first warns for all.
            self.audited = () if block and block[0] > 1 else self._audit_once()

    def _audit_once(self) -> tuple[Notice, ...]:
        source = self.source
        if isinstance(source.origin, Columns) or not source.where:
            return self.audit_whole()
        key = repr((source.origin, source.version(), source.reading, source.where[0], self.specification))
        if (notices := _LAST_AUDIT.get(key)) is None:
            _LAST_AUDIT.clear()
            notices = _LAST_AUDIT[key] = self.audit_whole()
        return notices

    def audit_whole(self) -> tuple[Notice, ...]:
        """The warnings about the whole table, of which this site may have a share."""
        # Spellings that merge in the column of --split-by make one site of two.
        levels = [at for at in dict.fromkeys([*self._reads.levels, self.reader.split_at]) if at is not None]
        reader = Reader(
            self.source.whole(),
            self.grid,
            self._reads.numbers,
            levels,
            self._remedies,
            self.reader.dates,
            self.reader.dates_or_labels,
        )
        with contextlib.suppress(BadInput):  # The site that has the fault in its share names it.
            for _ in self._audit(reader, share=False):
                pass
        return (*reader.notices, *(self.audited or ()))

    def _audit(self, reader: Reader, *, share: bool) -> Iterator[Chunk]:
        """The reader's chunks. After the last, `audited` is set."""
        parts = self._parts()
        asked = tuple(reader.numbers), tuple(reader.levels), share, tuple(parts.items())
        if (notices := self.grid.recall(asked)) is not None:
            yield from reader.chunks()
        else:
            from p2padmm.data.checks import Audit

            audit = Audit(reader, parts, share=share)
            for chunk in reader.chunks():
                audit.add(chunk)
                yield chunk
            self.grid.remember(asked, notices := tuple(audit.notices()))
        self.audited = notices

    def _parts(self) -> dict[str, tuple[int, ...]]:
        """The positions of the columns that play each part as they stand."""
        formula = self.formula
        nodes: dict[str, Iterable[Expression | None]] = {
            "feature": [each.node for each in formula.numeric],
            "target": [formula.target],
            "log offset" if self.specification.log_offset else "offset": formula.offsets,
            **{role: [each.node for each in variables] for role, variables in formula.roles.items()},
        }
        parts = {
            part: tuple([self._reads.position(node.name) for node in its if isinstance(node, Name)])
            for part, its in nodes.items()
        }
        reads = self._reads
        optional = (*reads.numbers[reads.required[0] :], *reads.levels[reads.required[1] :])
        found = (use for node in formula.expressions if optional for use in variable_uses(node))
        used = {reads.position(use.column.name) for use in found}
        parts["may be missing"] = tuple([at for at in optional if at in used])
        parts["subset alone"] = tuple([at for at in optional if at not in used])
        return parts if self.reader.split_at is None else parts | {"site": (self.reader.split_at,)}
