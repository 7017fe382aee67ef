"""Which of a table's columns plays which part in the model."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache

from msgspec import Struct

from p2padmm.base.errors import BadInput
from p2padmm.base.limits import MAX_COLUMNS
from p2padmm.base.text import fold, listing, suggestion
from p2padmm.data.grid import Grid, refuse_width
from p2padmm.formula.expressions import Use, gap_tests, uses
from p2padmm.formula.model import Formula, expand, listed_expression
from p2padmm.formula.specification import Specification
from p2padmm.formula.syntax import Expression, Name, Place


class Header:
    """Finds columns by name, whatever their letter case and spacing."""

    def __init__(self, label: str, names: Sequence[str]) -> None:
        self.label, self.names = label, names
        self._positions: dict[str, list[int]] = {}
        for position, name in enumerate(names):
            if name:
                self._positions.setdefault(fold(name), []).append(position)

    def positions(self, name: str) -> list[int]:
        return self._positions.get(fold(name), [])

    def listed(self) -> str:
        return f"Its columns are {listing([name for name in self.names if name], 30) or 'all unnamed'}."

    def find(self, name: str, purpose: str) -> int:
        """The position of the one column with that name. `purpose` ends the phrase `no column 'x'`."""
        found = self.positions(name)
        if not found:
            # What was taken for the header may be a row of data, so other sites are not told of it.
            problem = f"{self.label} has no column {name!r} {purpose}."
            raise BadInput(f"{problem}{suggestion(name, self.names) or ' ' + self.listed()}", problem)
        if len(found) > 1:
            raise BadInput(
                f"{self.label} has more than one column called {name!r}: columns "
                f"{listing([str(position + 1) for position in found])}. Rename all but one."
            )
        return found[0]


class Reads:
    """The positions of the columns that are read as numbers, and of those read as levels. One may be both.

    `index[levelled][name]` is a column's place among them. A row is complete if it has the first `required[levelled]`.
    """

    def __init__(
        self, header: Header, required: Iterable[Use], optional: Iterable[Use], purpose: str = ""
    ) -> None:
        self._header, self._purpose = header, purpose
        self._places: tuple[dict[int, int], dict[int, int]] = {}, {}
        self.index: tuple[dict[str, int], dict[str, int]] = {}, {}
        self._add(required)
        self.required = len(self._places[0]), len(self._places[1])
        self._add(optional)
        self.numbers, self.levels = map(list, self._places)

    def _add(self, found: Iterable[Use]) -> None:
        for column, levelled in found:
            hint = ""
            if column.name == "NA":
                hint = " (is.na() finds missing values)"
            elif column.place.option == "--subset":
                hint = " (a text, unlike a column, goes in quotes)"
            position = self._header.find(column.name, self._purpose or f"for {column.place.option}{hint}")
            places = self._places[levelled]
            self.index[levelled][column.name] = places.setdefault(position, len(places))

    def position(self, name: str) -> int:
        return self._header.find(name, "")


class Roles(Struct, frozen=True):
    """The model as one table has it.

    `features` are the positions of the columns in its terms, and `dot` the names of those that the formula's dot
    stands for. `not_excluded` has the names in --exclude that the table lacks, and `idle` those in --categorical
    that no term uses as levels. `bulk` are features too, but the formula and `dot` leave them out.
    """

    formula: Formula
    reads: Reads
    features: tuple[int, ...]
    dot: tuple[str, ...]
    not_excluded: tuple[str, ...]
    idle: tuple[str, ...]
    bulk: tuple[str, ...]


def plain_use(name: str) -> Use:
    return Use(Name(Place("--features"), name), False)


def feature_uses(formula: Formula) -> Iterator[Use]:
    """The columns that are terms as they stand come first among the numbers."""
    for variable in (*formula.numeric, *formula.levelled):
        yield from variable.uses()


def offset_uses(formula: Formula) -> Iterator[Use]:
    return (use for node in formula.offsets for use in uses(node))


def _target_uses(formula: Formula, levelled: bool) -> list[Use]:
    if isinstance(formula.target, Name):
        return [Use(formula.target, levelled)]
    return [] if formula.target is None else list(uses(formula.target))


def _role_uses(formula: Formula) -> Iterator[Use]:
    return (use for role in formula.roles.values() for variable in role for use in variable.uses())


def _subset_uses(formula: Formula) -> Iterable[Use]:
    return () if formula.subset is None else uses(formula.subset)


def apart_from_gaps(found: Sequence[Use], expressions: Iterable[Expression]) -> tuple[list[Use], list[Use]]:
    """The uses that a complete row needs a value for, and those within an ifelse() or an is.na(), which it does not."""
    lenient = (test for node in expressions if node.children for test, fills in gap_tests(node) if fills)
    places = {each.place for test in lenient for each in test.walk()}
    return [use for use in found if use.column.place not in places], [
        use for use in found if use.column.place in places
    ]


def names_in(
    specification: Specification, is_column: Callable[[str], bool] = lambda _: False
) -> tuple[str, ...]:
    """Every column that it mentions. A plain item that could be an expression is one unless it `is_column`."""
    names = [*(specification.features or ()), *specification.categorical, *specification.exclude]
    if specification.plain:
        items = [*names, *filter(None, [specification.by])]
        nodes = [
            (None if is_column(item) else listed_expression(item, specification.plain), item)
            for item in items
        ]
        inputs = (each.name for node, _ in nodes if node for each in node.walk() if isinstance(each, Name))
        names, specification = (
            [*(item for node, item in nodes if not node), *inputs],
            specification._replace(by=None),
        )
    return (*_names_in(specification), *names)


@lru_cache(maxsize=8)
def _names_in(specification: Specification) -> tuple[str, ...]:
    formula = expand(specification)
    found = (
        *feature_uses(formula),
        *_target_uses(formula, False),
        *_role_uses(formula),
        *offset_uses(formula),
        *_subset_uses(formula),
    )
    return tuple(dict.fromkeys(name.name for name in (*(use.column for use in found), *formula.named)))


# No column is called so. It takes two to show that a dot is crossed with itself.
_STAND_INS = ("\0", "\1")


def singled_out(specification: Specification) -> set[str]:
    """The folded names of the features that are no part of the bulk."""
    return set(map(fold, [*(each.name for each in expand(specification).named), *specification.categorical]))


def require_plain_dot(label: str, specification: Specification, columns: int) -> None:
    terms = expand(specification, _STAND_INS).terms
    if [len(term) for term in terms if any(each.name in _STAND_INS for each in term)] != [1, 1]:
        raise BadInput(
            f"In {label} the formula's dot stands for {columns:,} columns, which are too many to cross with "
            "other terms. Add the dot alone, and name the columns that are to be crossed."
        )


def roles_in(
    grid: Grid, specification: Specification, split_by: str | None, *, levelled_target: bool
) -> Roles:
    """Check the specification against the table's header."""
    if specification.target is None and not specification.plain:
        specification = specification._replace(target=grid.target)
    if grid.nameless and specification.features is None and expand(specification).has_dot:
        raise BadInput(
            f"{grid.label}: column {grid.nameless[0] + 1} has values but no name. Name it, delete it, "
            f"or list the columns to use {'in the formula' if specification.formula else 'with --features'}."
        )
    return _roles(grid.label, grid.names, grid.added, specification, split_by, levelled_target)


# A simulation opens thousands of tables with one header.
@lru_cache(maxsize=8)
def _roles(
    label: str,
    names: tuple[str, ...],
    added: int,
    specification: Specification,
    split_by: str | None,
    levelled_target: bool,
) -> Roles:
    header = Header(label, names)
    if specification.plain:
        return _plain_roles(header, specification)
    if expand(specification).target is None:
        problem = f"Name the column of {label} to predict with --target."
        raise BadInput(f"{problem} {header.listed()}", problem)
    dot = _dot(header, len(names) - added, specification, split_by, levelled_target)
    refuse_width(label, len(dot))
    bulk: list[str] = []
    if len(dot) > MAX_COLUMNS:
        require_plain_dot(label, specification, len(dot))
        named = singled_out(specification)
        bulk = [names[position] for position in dot if fold(names[position]) not in named]
        dot = [position for position in dot if fold(names[position]) in named]
    formula = expand(specification, tuple(names[position] for position in dot))
    in_terms = [*feature_uses(formula)]
    required = (
        *in_terms,
        *map(plain_use, bulk),
        *_target_uses(formula, levelled_target),
        *_role_uses(formula),
        *offset_uses(formula),
    )
    needed, spared = apart_from_gaps(required, formula.expressions)
    reads = Reads(header, needed, [*spared, *_subset_uses(formula)])
    used = {reads.position(use.column.name): None for use in in_terms}
    features = (*(position for position in dot if position in used), *sorted(used.keys() - dot))

    levelled = {fold(variable.name) for variable in formula.levelled}
    levelled |= {fold(use.column.name) for use in _target_uses(formula, levelled_target) if use.levelled}
    sources = {fold(use.column.name) for variable in formula.levelled for use in variable.uses()}
    for name in specification.baselines:
        if fold(name) not in levelled | sources:
            header.find(name, "for --baseline")
            raise BadInput(f"--baseline names {name!r}, which is not categorical. Add it to --categorical.")

    # One site may have a column that the others lack. But a name close to a feature's is a slip.
    not_excluded = tuple(name for name in specification.exclude if not header.positions(name))
    for name in not_excluded:
        if near := suggestion(name, [names[position] for position in features]):
            raise BadInput(
                f"{label} has no column {name!r} for --exclude.{near} If not, use --features instead."
            )
    idle = tuple(name for name in specification.categorical if fold(name) not in levelled)
    return Roles(
        formula,
        reads,
        features,
        tuple(names[at] for at in dot if at in used),
        not_excluded,
        idle,
        tuple(bulk),
    )


def with_expressions(specification: Specification, header: Header) -> Specification:
    """It says which plain items are expressions. A column's name comes first, though it be such as mg/dl."""
    if not (option := specification.plain):
        return specification
    items = (*(specification.features or ()), *filter(None, [specification.by]))
    found = (item for item in items if not header.positions(item) and listed_expression(item, option))
    return specification._replace(expressions=tuple(found))


def _plain_roles(header: Header, specification: Specification) -> Roles:
    def spelled(item: str, option: str | None) -> str:
        return item if item in specification.expressions else header.names[header.find(item, f"for {option}")]

    for name in specification.categorical:
        spelled(name, "--categorical")
    dot = tuple(dict.fromkeys(spelled(item, specification.plain) for item in specification.features or ()))
    formula = expand(specification, dot)
    found = [*feature_uses(formula)]
    reads = Reads(header, found, _subset_uses(formula))
    features = tuple(
        dict.fromkeys(reads.position(use.column.name) for each in formula.variables for use in each.uses())
    )
    levelled = {fold(variable.name) for variable in formula.levelled}
    idle = tuple(name for name in specification.categorical if fold(name) not in levelled)
    return Roles(formula, reads, features, dot, (), idle, ())


class _Claims:
    """The option that has named each column, by position."""

    def __init__(self, header: Header) -> None:
        self._header, self.options = header, dict[int, str]()

    def find(self, column: Name) -> int:
        return self._header.find(column.name, f"for {column.place.option}")

    def claim(self, position: int, option: str) -> int:
        if other := self.options.get(position):
            twice = f"twice in {option}" if other == option else f"in both {other} and {option}"
            raise BadInput(f"Column {self._header.names[position]!r} is named {twice}. Leave one out.")
        self.options[position] = option
        return position


def _dot(
    header: Header, width: int, specification: Specification, split_by: str | None, levelled_target: bool
) -> list[int]:
    """The features where there is no formula, and else what its dot stands for: those of the first `width` columns
    that have no other part."""
    names, formula, claims = header.names, expand(specification), _Claims(header)
    listed, exclude = specification.features, specification.exclude
    beside = [use.column for use in (*_target_uses(formula, False), *_role_uses(formula))]
    aside, offsets = set(map(claims.find, beside)), [use.column for use in offset_uses(formula)]
    # As in R, a formula may use a column twice. Strata, clusters and times may be features too, if listed.
    for column in (*beside, *offsets):
        if column.place.option in ("--target", "--weights", "--offset"):
            claims.claim(claims.find(column), column.place.option)
    features = [claims.claim(header.find(name, "for --features"), "--features") for name in listed or ()]
    for column in formula.named:  # A misspelt `- id` would leave id in.
        claims.find(column)
    in_use = (*beside, *offsets, *(use.column for use in feature_uses(formula)))
    used = {claims.find(column): column.place.option for column in in_use}
    for position in dict.fromkeys(position for name in exclude for position in header.positions(name)):
        if position in used:
            claims.options.setdefault(position, used[position])
        claims.claim(position, "--exclude")
    split_at = None if split_by is None else header.find(split_by, "for --split-by")

    levelled = dict.fromkeys(header.find(name, "for --categorical") for name in specification.categorical)
    may_have_levels = ("--features", "--target") if levelled_target else ("--features",)
    for position in levelled:
        if claims.options.get(position, "--features") not in may_have_levels:
            claims.claim(position, "--categorical")
        if listed is not None and position not in (*features, *aside):
            if position != split_at:
                raise BadInput(
                    f"Column {names[position]!r} is in --categorical but not in --features. "
                    "Add it there, or leave it out of both."
                )
            features.append(position)
    if listed is not None or not formula.has_dot:
        return features
    taken = claims.options.keys() | aside | ({split_at} - levelled.keys())
    return [
        header.find(name, "") for position, name in enumerate(names[:width]) if name and position not in taken
    ]
