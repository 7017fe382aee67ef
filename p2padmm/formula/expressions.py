"""What an expression means: the columns that it reads, what it gives, and its value in each of some rows.

`uses` checks an expression while it lists its columns, and whatever passes can be evaluated. NaN stands for a missing
number or truth, as NA does in R. A date is a number of days, and `gives_date` keeps the two apart. To add a function,
add an entry to `FUNCTIONS`, at the end.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import reduce
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from p2padmm.base.arrays import Floats, Integers
from p2padmm.base.limits import MAX_LEVELS
from p2padmm.base.text import command_line, either, fold, listing, suggestion
from p2padmm.formula.dates import by_format, iso_day, readings
from p2padmm.formula.syntax import (
    COMPARISONS,
    Call,
    Chain,
    Expression,
    Kind,
    Name,
    Number,
    Text,
    Unary,
    bind,
    is_list,
    items,
    number,
    title,
    unnamed,
    whole_number,
)
from p2padmm.formula.transforms import TRANSFORMS, Cut, Figures, Learned, Transform, transform_of

TRUTHS = ("FALSE", "TRUE")
FACTORS = ("factor", "as.factor", "C")
# From here on, 32 bits round one whole number to another, which 64 bits would hold in its own right.
_WHOLE_IN_32_BITS = 2**24
_SIGNS: dict[str, Any] = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_SIGNS |= {"%/%": np.floor_divide, "%%": np.mod}
_SIGNS |= zip(
    COMPARISONS, (np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal), strict=True
)


# What an expression gives, and which columns it reads


class Use(NamedTuple):
    """A column, read as levels or as numbers."""

    column: Name
    levelled: bool


def kind_of(node: Expression) -> Kind:
    match node:
        case Call(function=name) if name in FUNCTIONS:
            return FUNCTIONS[name].gives(node)
        case Unary(sign="!"):
            return Kind.TRUTH
        case Chain(signs=signs) if signs[0] in (*COMPARISONS, "&", "|", "%in%"):
            return Kind.TRUTH
    return Kind.NUMBER


def _is_words(node: Expression) -> bool:
    """Text that is no date."""
    return isinstance(node, Text) and iso_day(node.text) is None


def _constant(node: Expression) -> float:
    """A number, or a date in quotes."""
    day = iso_day(node.text) if isinstance(node, Text) else None
    return number(node) if day is None else day


def text_test(node: Chain) -> tuple[Name, list[str]] | None:
    """The column and the texts, if this compares the one with the others."""
    if node.signs[0] not in (*COMPARISONS, "%in%"):
        return None
    column, other, *_ = node.operands
    if isinstance(column, Text) and node.signs[0] != "%in%":
        column, other = other, column
    listed = items(other) if node.signs[0] == "%in%" else (other,)
    if not any(map(_is_words, listed)):
        return None
    if node.signs[0] not in ("==", "!=", "%in%") or not isinstance(column, Name):
        raise node.place.mistake(
            "text can only be compared with a column, by ==, != or %in%. A date is written as in '2020-01-31'."
        )
    return column, [each.text if isinstance(each, Text) else f"{number(each):.15g}" for each in listed]


def matched_with_dates(roots: Iterable[Expression]) -> set[str]:
    """The columns that do nothing but be tested for equalling a date. They may hold labels too, as `baseline` is one."""
    nodes = [node for root in roots for node in root.walk()]
    other_uses = Counter(node.name for node in nodes if isinstance(node, Name))
    for node in nodes:
        if isinstance(node, Chain) and node.signs[0] in ("==", "!=", "%in%") and not text_test(node):
            parts = [node.operands[0], *items(node.operands[1])]
            if len(columns := [each for each in parts if not isinstance(each, Text)]) == 1:
                other_uses.subtract(each.name for each in columns if isinstance(each, Name))
    return {name for name, count in other_uses.items() if not count}


def variable_uses(node: Expression) -> Iterator[Use]:
    """The columns of an expression of any kind. It is checked on the way."""
    return _function(node).uses(node) if isinstance(node, Call) else uses(node)


def uses(node: Expression) -> Iterator[Use]:
    """The columns of an expression that must give a number or a truth. It is checked on the way."""
    match node:
        case Name():
            yield Use(node, False)
        case Number() | Text() if not _is_words(node):
            pass
        case Unary():
            yield from uses(node.operand)
        case Chain():
            yield from _chain_uses(node)
        case Call():
            function = _function(node)
            if kind_of(node) not in (Kind.NUMBER, Kind.TRUTH):
                kind = kind_of(node).value
                raise node.place.mistake(f"{node.function}() gives {kind}, but one number is needed here.")
            yield from function.uses(node)
        case Text():
            raise node.place.mistake(
                "text in quotes can only be compared with a column, or be a result of ifelse(). "
                "A column's name takes backquotes: `like this`."
            )
        case _:
            raise node.place.mistake("the dot stands only among a formula's terms.")


def _chain_uses(node: Chain) -> Iterator[Use]:
    if node.signs[0] == "~":
        raise node.operands[1].place.mistake("~ stands only after a formula's target.")
    if node.signs[0] == ":":
        raise node.place.mistake(
            "`:` stands only between terms. To multiply, use *. For a list, use c(1, 2, 3)."
        )
    if node.signs[0] == "%in%" and len(node.signs) > 1:
        raise node.operands[2].place.mistake("%in% does not chain. Join the tests with &.")
    if test := text_test(node):
        yield Use(test[0], True)
    elif node.signs[0] == "%in%":
        for each in items(node.operands[1]):
            _constant(each)
        yield from uses(node.operands[0])
    else:
        for operand in node.operands:
            yield from uses(operand)


def column_of(node: Expression) -> Name | None:
    """The column whose levels the expression gives, perhaps in another order or under other names."""
    while isinstance(node, Call) and node.function in (*FACTORS, "relevel"):
        node = FUNCTIONS[node.function].bound(node)["x"]
    return node if isinstance(node, Name) else None


def gap_tests(node: Expression) -> Iterator[tuple[Expression, bool]]:
    """The parts of an expression that decide for themselves in which rows they are missing, as ifelse() does.

    With each comes whether it may have a value where its columns have none. A part that waits for pooled figures is
    none of them, since those figures rest on the complete rows.
    """
    calls = [
        (FUNCTIONS[each.function], each)
        for each in node.walk()
        if isinstance(each, Call) and each.function in FUNCTIONS
    ]
    fills = any(function.fills_gaps for function, _ in calls)
    if not (fills or any(function.makes_gaps(call) for function, call in calls)):
        return
    if any((transform := transform_of(call)) and transform.given is None for _, call in calls):
        for child in node.children:
            yield from gap_tests(child)
    else:
        yield node, fills


def gives_date(node: Expression, dates: Collection[str]) -> bool:
    """Whether it does, given the columns that hold `dates`. What makes no sense of a date is refused."""
    match node:
        case Name():
            return node.name in dates
        case Text():
            return not _is_words(node)
        case Unary():
            refuse_date(node.operand, dates)
        case Call() if node.function in FUNCTIONS:
            return FUNCTIONS[node.function].gives_date(node, dates)
        case Chain() if text_test(node):
            pass
        case Chain() if node.signs[0] in (*COMPARISONS, "%in%"):
            _alike(node, [node.operands[0], *items(node.operands[1])], dates)
        case Chain() if node.signs[0] in "+-":
            # Dates that are added, less those that are taken away.
            count = int(gives_date(node.operands[0], dates))
            for sign, operand in node.rest:
                count += gives_date(operand, dates) * (1 if sign == "+" else -1)
                if count not in (0, 1):
                    raise operand.place.mistake(
                        f"a date can only be taken from a date. {_holding(node, dates)}"
                    )
            return count == 1
        case Chain():
            for operand in node.operands:
                refuse_date(operand, dates)
    return False


def _holding(node: Expression, dates: Collection[str]) -> str:
    names = dict.fromkeys(
        each.name for each in node.walk() if isinstance(each, Name) and each.name not in dates
    )
    if not names:
        return "Correct the expression."
    return f"If {listing([*names])} should hold dates too, say how they are written with --dates."


def refuse_date(node: Expression, dates: Collection[str]) -> None:
    if gives_date(node, dates):
        mixed = any(isinstance(each, Name) and each.name not in dates for each in node.walk())
        raise node.place.mistake(
            f"{node} is a date, but a number is needed here. Subtract another date from it, which gives days, or "
            f"put it in year() or as.numeric(). {_holding(node, dates) if mixed else ''}".rstrip()
        )


def _alike(node: Expression, parts: Iterable[Expression], dates: Collection[str]) -> bool:
    """Whether they all give dates. If one does, all must."""
    found = {gives_date(each, dates) for each in parts if not _is_na(each)}
    if len(found) > 1:
        raise node.place.mistake(
            f"this mixes a date with a number. Write a date as in '2020-01-31'. {_holding(node, dates)}"
        )
    return True in found


def _is_na(node: Expression) -> bool:
    return isinstance(node, Number) and node.word == "NA"


# Its value in each row


class Levels(NamedTuple):
    """Row i has the level `names[codes[i]]`, which is None if it is missing. Levels are compared by `key`.

    A table's column also has the `cells` that were written for each.
    """

    codes: Integers
    names: Sequence[str | None]
    key: Callable[[str], str] = fold
    cells: Sequence[str | float] = ()

    def rows(self, test: Callable[[str | None], bool]) -> NDArray[np.bool_]:
        """Which rows have a level that passes the test."""
        return np.array([test(name) for name in self.names], np.bool_)[self.codes]

    def absent(self) -> NDArray[np.bool_]:
        return self.rows(lambda name: name is None)


class RowValues(Protocol):
    def __len__(self) -> int: ...

    def numbers(self, column: str) -> Floats: ...

    def levels(self, column: str) -> Levels: ...


class Undefined(Exception):
    """`node` has no finite value in that row, though nothing that it is made from is missing."""

    def __init__(self, node: Expression, row: int) -> None:
        self.node, self.row = node, row


class Unlearned(Exception):
    """A transform's figures have not been pooled yet."""


def numbers(node: Expression, rows: RowValues, learned: Learned) -> Floats:
    """One value for each row, or for a basis such as poly() several."""
    evaluation = _Evaluation(rows, learned)
    with np.errstate(all="ignore"):
        values = evaluation.finite(node, evaluation.of(node), ())
    evaluation.require_defined(values)
    return values


def levels(node: Expression, rows: RowValues, learned: Learned) -> Levels:
    if isinstance(node, Name):
        return rows.levels(node.name)
    if isinstance(node, Text):
        return Levels(np.zeros(len(rows), np.int64), [node.text.strip() or None])
    if isinstance(node, Call) and kind_of(node) is Kind.LEVELS:
        return FUNCTIONS[node.function].levels(node, rows, learned)
    return _as_levels(node, rows, learned)


def _as_levels(node: Expression, rows: RowValues, learned: Learned) -> Levels:
    values, codes = np.unique(numbers(node, rows, learned), return_inverse=True)
    spell = (lambda value: TRUTHS[int(value)]) if kind_of(node) is Kind.TRUTH else "{:.15g}".format
    return Levels(codes, [spell(value + 0.0) if value == value else None for value in values.tolist()])


class LevelOrder(NamedTuple):
    """How levels are put lowest first, the `key` by which they are compared, and the figures of transforms."""

    sort: Callable[[Iterable[str]], list[str]]
    key: Callable[[str], str]
    learned: Learned

    def by(self, order: Iterable[str], found: Iterable[str]) -> list[str]:
        """The levels that were found, as in `order`. Any others follow."""
        ranks = {self.key(level): rank for rank, level in enumerate(order)}
        return sorted(found, key=lambda level: ranks.get(self.key(level), len(ranks)))


def arranged(node: Expression, found: list[str], order: LevelOrder) -> list[str]:
    """The levels that the sites have found, in the order that the expression gives them, if it gives one."""
    return FUNCTIONS[node.function].arranged(node, found, order) if isinstance(node, Call) else found


def _as_typed(values: Floats, constants: Iterable[float]) -> Floats:
    """The values, with a constant in place of its rounding to 32 bits. Stata holds 30.1 as 30.100000381."""
    for constant in constants:
        rounded = np.float32(constant if abs(constant) < _WHOLE_IN_32_BITS else 0)
        if float(rounded) != constant == float(str(rounded)):
            values = np.where(values == float(rounded), constant, values)
    return values


def _constants(node: Expression) -> list[float]:
    match node:
        case Number() | Unary(sign="-", operand=Number()):
            return [number(node)]
    return []


def _missing(values: Floats) -> NDArray[np.bool_]:
    return _in_a_row(np.isnan(values))


def _in_a_row(found: NDArray[np.bool_]) -> NDArray[np.bool_]:
    return found if found.ndim == 1 else found.sum(axis=1) > 0


class _Evaluation:
    """What is undefined counts as missing on the way, and is a fault only if the answer then is missing.

    So `x > 0 & log(x) > 1` is FALSE where x is 0.
    """

    def __init__(self, rows: RowValues, learned: Learned) -> None:
        self.rows, self.learned = rows, learned
        self._faults: list[tuple[Expression, NDArray[np.bool_]]] = []

    def require_defined(self, values: Floats) -> None:
        for node, undefined in self._faults:
            if (felt := undefined & _missing(values)).any():
                raise Undefined(node, int(felt.argmax()))

    def where(self, node: Expression, wanted: NDArray[np.bool_] | bool) -> Floats:
        """Its values, of which only those in the `wanted` rows need be defined."""
        known = len(self._faults)
        values = self.of(node)
        self._faults[known:] = [(each, undefined & wanted) for each, undefined in self._faults[known:]]
        return values

    def finite(self, node: Expression, values: Floats, inputs: Sequence[Floats]) -> Floats:
        """The values, with NaN for those that are not finite. With no inputs, a NaN among them is no fault."""
        wrong = ~np.isfinite(values) if inputs else np.isinf(values)
        if not wrong.any():
            return values
        undefined = _in_a_row(wrong).copy()
        for each in inputs:
            undefined &= ~np.isnan(each)
        self._faults.append((node, undefined))
        return np.where(wrong, np.nan, values)

    def of(self, node: Expression) -> Floats:
        match node:
            case Name():
                return self.rows.numbers(node.name)
            case Number() | Text() | Unary(sign="-", operand=Number()):
                return np.full(len(self.rows), _constant(node))
            case Unary(sign="!"):
                return 1 - np.sign(np.abs(self.of(node.operand)))
            case Unary():
                return self.of(node.operand) * (-1 if node.sign == "-" else 1)
            case Chain():
                return self._chain(node)
        assert isinstance(node, Call)
        return FUNCTIONS[node.function].numbers(node, self)

    def _chain(self, node: Chain) -> Floats:
        if test := text_test(node):
            codes, names, key, _ = self.rows.levels(test[0].name)
            wanted, unwanted = set(map(key, test[1])), node.signs[0] == "!="
            absent = 0.0 if node.signs[0] == "%in%" else np.nan
            answers = [absent if name is None else (key(name) in wanted) != unwanted for name in names]
            return np.array(answers, np.float64)[codes]
        values = self.of(node.operands[0])
        if node.signs[0] == "%in%":
            listed = [*map(_constant, items(node.operands[1]))]
            return np.isin(_as_typed(values, listed), listed).astype(np.float64)
        if (sign := node.signs[0]) in COMPARISONS:
            left, right = node.operands
            others = _as_typed(self.of(right), _constants(left))
            return self._joined(node, sign, _as_typed(values, _constants(right)), others)
        for sign, operand in node.rest:
            values = self._joined(node, sign, values, self.of(operand))
        return values

    def _joined(self, node: Expression, sign: str, left: Floats, right: Floats) -> Floats:
        unknown = np.isnan(left) | np.isnan(right)
        if sign == "&":
            return np.where((left == 0) | (right == 0), 0.0, np.where(unknown, np.nan, 1.0))
        if sign == "|":
            return np.where((np.abs(left) > 0) | (np.abs(right) > 0), 1.0, np.where(unknown, np.nan, 0.0))
        return self.finite(node, np.where(unknown, np.nan, _SIGNS[sign](left, right)), (left, right))


# The functions


class _Function:
    """A function of a formula. It has `levels` if it gives levels, and otherwise `numbers`.

    It takes these `parameters`, of which the first are `required`. With none, it takes any number of arguments.
    """

    kind = Kind.NUMBER
    # Whether it can have a value in a row where an argument has none.
    fills_gaps = False

    def __init__(self, *parameters: str, required: int = 1) -> None:
        self._parameters, self._required = parameters, required

    def bound(self, call: Call) -> dict[str, Expression]:
        return bind(call, *self._parameters, required=self._required)

    def arguments(self, call: Call) -> tuple[Expression, ...]:
        """Those that are evaluated in each row, in the order of the parameters."""
        if not self._parameters:
            return unnamed(call)
        bound = self.bound(call)
        return tuple(bound[name] for name in self._parameters if name in bound)

    def gives(self, call: Call) -> Kind:
        return self.kind

    def gives_date(self, call: Call, dates: Collection[str]) -> bool:
        for argument in self.arguments(call):
            refuse_date(argument, dates)
        return False

    def makes_gaps(self, call: Call) -> bool:
        """Whether it can lack a value in a row where every argument has one."""
        return False

    def uses(self, call: Call) -> Iterator[Use]:
        for argument in self.arguments(call):
            yield from uses(argument)

    def numbers(self, call: Call, evaluation: _Evaluation) -> Floats:
        raise NotImplementedError

    def levels(self, call: Call, rows: RowValues, learned: Learned) -> Levels:
        raise NotImplementedError

    def arranged(self, call: Call, found: list[str], order: LevelOrder) -> list[str]:
        return found


class _Arithmetic(_Function):
    """Numbers from numbers, row by row."""

    def __init__(self, compute: Callable[..., Any], *parameters: str) -> None:
        super().__init__(*parameters)
        self._compute = compute

    def numbers(self, call: Call, evaluation: _Evaluation) -> Floats:
        inputs = [evaluation.of(each) for each in self.arguments(call)]
        return evaluation.finite(call, self._compute(*inputs), inputs)


class _Ordinal(_Arithmetic):
    """It rests on the values' order alone, so it makes a date of dates too."""

    def gives_date(self, call: Call, dates: Collection[str]) -> bool:
        return _alike(call, self.arguments(call), dates)


class _Brackets(_Ordinal):
    def gives(self, call: Call) -> Kind:
        # Levels must stand by themselves, so that their order is known.
        return Kind.TRUTH if kind_of(call.arguments[0]) is Kind.TRUTH else Kind.NUMBER

    def numbers(self, call: Call, evaluation: _Evaluation) -> Floats:
        return evaluation.of(call.arguments[0])


class _OfDate(_Arithmetic):
    def gives_date(self, call: Call, dates: Collection[str]) -> bool:
        _require_date(call.arguments[0], dates)
        return False


def _require_date(node: Expression, dates: Collection[str]) -> None:
    if not gives_date(node, dates):
        raise node.place.mistake(
            f"{node} is a number, but a date is needed here. If its values are such as 20190304, add --dates "
            f"{command_line(title(node)) if isinstance(node, Name) else 'COL'}."
        )


def _quoted(node: Expression) -> str:
    if not isinstance(node, Text):
        raise node.place.mistake("a text in quotes should stand here.")
    return node.text


class _AsDate(_Function):
    """A date as it is, a text by its `format`, or a count of days from an `origin`."""

    def uses(self, call: Call) -> Iterator[Use]:
        bound = self.bound(call)
        x = bound["x"]
        if "origin" in bound and iso_day(_quoted(bound["origin"])) is None:
            raise bound["origin"].place.mistake("write the origin as in '1899-12-30'.")
        if isinstance(x, Text):
            if self._day(x.text, bound) is None:
                raise x.place.mistake("this is no date. Write it as in '2020-01-31', or give its format.")
        elif "format" not in bound:
            yield from uses(x)
        elif isinstance(x, Name) and _quoted(bound["format"]):
            yield Use(x, True)
        else:
            raise x.place.mistake("a format goes with a column, or with a text in quotes.")

    def _day(self, text: str, bound: dict[str, Expression]) -> float | None:
        return by_format(text, _quoted(bound["format"])) if "format" in bound else readings(text).get("")

    def gives_date(self, call: Call, dates: Collection[str]) -> bool:
        bound = self.bound(call)
        if "origin" in bound:
            refuse_date(bound["x"], dates)
        elif len(bound) == 1 and not isinstance(bound["x"], Text):
            _require_date(bound["x"], dates)
        return True

    def numbers(self, call: Call, evaluation: _Evaluation) -> Floats:
        bound = self.bound(call)
        x = bound["x"]
        if isinstance(x, Text):
            return np.full(len(evaluation.rows), (self._day(x.text, bound) or 0) // 1, np.float64)
        if "format" not in bound:
            return np.floor(evaluation.of(x)) + (_constant(bound["origin"]) if "origin" in bound else 0.0)
        found = evaluation.rows.levels(title(x))
        written = (
            cell if isinstance(cell, str) else name
            for cell, name in zip(found.cells, found.names, strict=True)
        )
        days = np.array([self._day(text or "", bound) for text in written], np.float64)[found.codes]
        present = np.where(found.absent(), np.nan, 0.0)
        return evaluation.finite(call, np.floor(days) + present, (present,))


class _Difference(_Function):
    """R's difftime, in days unless it is told otherwise."""

    _IN_A_DAY: ClassVar = {"secs": 86_400, "mins": 1_440, "hours": 24, "days": 1, "weeks": 1 / 7}

    def _units(self, call: Call) -> float:
        units = self.bound(call).get("units")
        if units and _quoted(units) not in self._IN_A_DAY:
            raise units.place.mistake(f"the units are {either([*self._IN_A_DAY])}.")
        return self._IN_A_DAY[_quoted(units) if units else "days"]

    def arguments(self, call: Call) -> tuple[Expression, ...]:
        self._units(call)
        return super().arguments(call)[:2]

    def gives_date(self, call: Call, dates: Collection[str]) -> bool:
        for argument in self.arguments(call):
            _require_date(argument, dates)
        return False

    def numbers(self, call: Call, evaluation: _Evaluation) -> Floats:
        later, earlier = map(evaluation.of, self.arguments(call))
        return (later - earlier) * self._units(call)


class _AsNumber(_Arithmetic):
    """Of a date, its days since 1970. Of a factor, as in R, the place of its level among those that are listed."""

    def gives_date(self, call: Call, dates: Collection[str]) -> bool:
        gives_date(call.arguments[0], dates)
        return False

    def _listed(self, call: Call) -> list[str]:
        (x,) = self.arguments(call)
        if kind_of(x) is not Kind.LEVELS:
            return []
        if not (isinstance(x, Call) and x.function in FACTORS and (names := _FACTOR.names(x))):
            raise x.place.mistake(
                f"the numbers of levels depend on all sites' rows. List them, as in {call.function}(factor(grade, "
                "levels = c('low', 'high')))."
            )
        return names

    def uses(self, call: Call) -> Iterator[Use]:
        return variable_uses(call.arguments[0]) if self._listed(call) else super().uses(call)

    def numbers(self, call: Call, evaluation: _Evaluation) -> Floats:
        if not (listed := self._listed(call)):
            return super().numbers(call, evaluation)
        found = levels(call.arguments[0], evaluation.rows, evaluation.learned)
        places = {found.key(name): place for place, name in enumerate(listed, 1)}
        return np.array([name and places[found.key(name)] for name in found.names], np.float64)[found.codes]


def _level_uses(node: Expression) -> Iterator[Use]:
    """For what is wanted as levels, be it a column, a text, a number or levels."""
    if isinstance(node, Name):
        return iter([Use(node, True)])
    if kind_of(node) is Kind.LEVELS:
        return variable_uses(node)
    return iter(()) if isinstance(node, Text) else uses(node)


class _OfLevels(_Function):
    """It reads its arguments as levels, which a column of dates has too."""

    kind = Kind.LEVELS

    def uses(self, call: Call) -> Iterator[Use]:
        for argument in self.arguments(call):
            yield from uses(argument) if isinstance(argument, Text) else _level_uses(argument)

    def gives_date(self, call: Call, dates: Collection[str]) -> bool:
        for argument in self.arguments(call):
            if not isinstance(argument, Name | Text):
                refuse_date(argument, dates)
        return False


class _IsMissing(_OfLevels):
    kind, fills_gaps = Kind.TRUTH, True

    def gives_date(self, call: Call, dates: Collection[str]) -> bool:
        gives_date(call.arguments[0], dates)
        return False

    def numbers(self, call: Call, evaluation: _Evaluation) -> Floats:
        (x,) = call.arguments
        if isinstance(x, Name) or kind_of(x) is Kind.LEVELS:
            return levels(x, evaluation.rows, evaluation.learned).absent().astype(np.float64)
        return np.asarray(np.isnan(evaluation.where(x, False)), np.float64)


class _IfElse(_Function):
    """It gives levels if either branch is a text, and a truth if both are."""

    fills_gaps = True

    def gives(self, call: Call) -> Kind:
        branches = [each for each in self.arguments(call)[1:] if not _is_na(each)]
        if any(_is_words(each) or kind_of(each) is Kind.LEVELS for each in branches):
            return Kind.LEVELS
        truths = (kind_of(each) is Kind.TRUTH or str(each) in TRUTHS for each in branches)
        return Kind.TRUTH if all(truths) else Kind.NUMBER

    def uses(self, call: Call) -> Iterator[Use]:
        test, *branches = self.arguments(call)
        yield from uses(test)
        for branch in branches:
            yield from _level_uses(branch) if self.gives(call) is Kind.LEVELS else uses(branch)

    def gives_date(self, call: Call, dates: Collection[str]) -> bool:
        test, *branches = self.arguments(call)
        refuse_date(test, dates)
        if self.gives(call) is not Kind.LEVELS:
            return _alike(call, branches, dates)
        for branch in branches:
            gives_date(branch, dates)
        return False

    def numbers(self, call: Call, evaluation: _Evaluation) -> Floats:
        test, yes, no = self.arguments(call)
        answers = evaluation.of(test)
        holds, fails = np.abs(answers) > 0, answers == 0
        return np.select([holds, fails], [evaluation.where(yes, holds), evaluation.where(no, fails)], np.nan)

    def levels(self, call: Call, rows: RowValues, learned: Learned) -> Levels:
        test, *branches = self.arguments(call)
        answers = numbers(test, rows, learned)
        yes, no = (levels(each, rows, learned) for each in branches)
        codes = np.select([np.abs(answers) > 0, answers == 0], [1 + yes.codes, 1 + len(yes.names) + no.codes])
        return Levels(codes, [None, *yes.names, *no.names], no.key if yes.key is fold else yes.key)


class _Factor(_OfLevels):
    """Its `levels` give their order, and a row with any other is missing. Numbers there are a column's codes."""

    def arguments(self, call: Call) -> tuple[Expression, ...]:
        return (self.bound(call)["x"],)

    def _texts(self, call: Call, parameter: str) -> list[str]:
        if (node := self.bound(call).get(parameter)) is None:
            return []
        if isinstance(node, Call) and not is_list(node):
            raise node.place.mistake(
                f"list the {parameter} in c(), or choose the first by --baseline COL=LEVEL."
            )
        texts = [
            each.text
            if isinstance(each, Text)
            else str(each)
            if str(each) in TRUTHS
            else f"{number(each):.15g}"
            for each in items(node)
        ]
        if not all(map(fold, texts)) or (parameter == "levels" and len(set(texts)) < len(texts)):
            raise node.place.mistake(f"the {parameter} must all be different, and none empty.")
        return texts

    def names(self, call: Call) -> list[str]:
        """The levels that it gives, in their order, if it lists them."""
        listed, labels = self._texts(call, "levels"), self._texts(call, "labels")
        if labels and len(labels) != len(listed):
            raise self.bound(call)["labels"].place.mistake("list the levels too, with one label for each.")
        return [*dict.fromkeys(labels)] or listed

    def _by_codes(self, call: Call) -> bool:
        bound = self.bound(call)
        listed = items(bound["levels"]) if "levels" in bound and isinstance(bound["x"], Name) else ()
        return bool(listed) and not any(isinstance(each, Text) or str(each) in TRUTHS for each in listed)

    def makes_gaps(self, call: Call) -> bool:
        return bool(self.names(call))

    def uses(self, call: Call) -> Iterator[Use]:
        self.names(call)
        return uses(self.arguments(call)[0]) if self._by_codes(call) else super().uses(call)

    def levels(self, call: Call, rows: RowValues, learned: Learned) -> Levels:
        found = (_as_levels if self._by_codes(call) else levels)(self.arguments(call)[0], rows, learned)
        if not (listed := self._texts(call, "levels")):
            return found
        names = dict(zip(map(found.key, listed), self._texts(call, "labels") or listed, strict=True))
        return found._replace(names=[name and names.get(found.key(name)) for name in found.names])

    def arranged(self, call: Call, found: list[str], order: LevelOrder) -> list[str]:
        return order.by(self.names(call), arranged(self.arguments(call)[0], found, order))


class _Relevel(_OfLevels):
    """Its `ref` comes first: a level, or as in R the place of one."""

    def arguments(self, call: Call) -> tuple[Expression, ...]:
        bound = self.bound(call)
        if not isinstance(bound["ref"], Text):
            whole_number(bound["ref"], "a ref that is not in quotes", 1, MAX_LEVELS)
        return (bound["x"],)

    def levels(self, call: Call, rows: RowValues, learned: Learned) -> Levels:
        return levels(self.arguments(call)[0], rows, learned)

    def arranged(self, call: Call, found: list[str], order: LevelOrder) -> list[str]:
        found, ref = arranged(self.arguments(call)[0], found, order), self.bound(call)["ref"]
        if isinstance(ref, Text):
            first = [level for level in found if order.key(level) == order.key(ref.text)]
        else:
            first = found[int(number(ref)) - 1 :][:1]
        if not first:
            hint = "" if isinstance(ref, Text) else " A number gives a level's place: put a level in quotes."
            raise ref.place.mistake(
                f"no site has this level in a complete row. They have {listing(found)}.{hint}"
            )
        return [*first, *(level for level in found if level not in first)]


class _Interaction(_OfLevels):
    """A level for each combination that occurs. R joins them by a dot, but then 1.10 would be the level 1.1."""

    def arguments(self, call: Call) -> tuple[Expression, ...]:
        pairs = [pair for pair in zip(call.arguments, call.keywords, strict=True) if pair[1] != "drop"]
        return unnamed(Call(call.place, call.function, *zip(*pairs, strict=True))) if pairs else unnamed(call)

    def levels(self, call: Call, rows: RowValues, learned: Learned) -> Levels:
        joint, *others = (levels(each, rows, learned) for each in self.arguments(call))
        for other in others:
            pairs, codes = np.unique(joint.codes * len(other.names) + other.codes, return_inverse=True)
            both = (
                (joint.names[pair // len(other.names)], other.names[pair % len(other.names)])
                for pair in pairs.tolist()
            )
            joint = Levels(codes, [first and second and f"{first}:{second}" for first, second in both])
        return joint

    def arranged(self, call: Call, found: list[str], order: LevelOrder) -> list[str]:
        """As in R, the first argument varies fastest."""
        arguments = self.arguments(call)
        if any(level.count(":") != len(arguments) - 1 for level in found):
            return found
        for k, argument in enumerate(arguments):
            own = arranged(argument, order.sort({level.split(":")[k] for level in found}), order)
            ranks = {level: rank for rank, level in enumerate(own)}
            found = sorted(found, key=lambda level: ranks[level.split(":")[k]])
        return found


class _Transformed(_Function):
    """One of `TRANSFORMS`, which reads its own arguments."""

    def __init__(self, transform: type[Transform]) -> None:
        self.kind = transform.gives

    def _transform(self, call: Call) -> Transform:
        transform = transform_of(call)
        assert transform
        return transform

    def _figures(self, call: Call, learned: Learned) -> Figures:
        if (figures := self._transform(call).figures(learned)) is None:
            raise Unlearned
        return figures

    def arguments(self, call: Call) -> tuple[Expression, ...]:
        return (self._transform(call).argument,)

    def numbers(self, call: Call, evaluation: _Evaluation) -> Floats:
        transform = self._transform(call)
        x = evaluation.of(transform.argument)
        return evaluation.finite(call, transform.apply(x, self._figures(call, evaluation.learned)), (x,))

    def levels(self, call: Call, rows: RowValues, learned: Learned) -> Levels:
        cut = self._transform(call)
        assert isinstance(cut, Cut)
        x, figures = numbers(cut.argument, rows, learned), self._figures(call, learned)
        codes = cut.codes(_as_typed(x, cut.given or ()), figures)
        if (outside := (codes < 0) & ~np.isnan(x)).any():
            raise Undefined(call, int(outside.argmax()))
        return Levels(codes % (cut.intervals + 1), [*cut.levels(figures), None])

    def arranged(self, call: Call, found: list[str], order: LevelOrder) -> list[str]:
        cut = self._transform(call)
        return (
            order.by(cut.levels(self._figures(call, order.learned)), found) if isinstance(cut, Cut) else found
        )


def _log(x: Floats, base: Floats | None = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _round(x: Floats, digits: Floats | float = 0.0) -> Any:
    """As R 4 does: to the nearer of the two candidates as floats hold them, and from a tie to the even one."""
    size, scale = np.abs(x), 10.0 ** np.rint(digits)
    below = np.floor(size * scale)
    down, up = below / scale, np.ceil(size * scale) / scale
    lead = (size - down) - (up - size)
    return np.copysign(np.where((lead > 0) | ((lead == 0) & (below % 2 == 1)), up, down), x) + 0.0


def _months(days: Floats) -> Any:
    """Whole months since January 1970."""
    whole = np.floor(np.nan_to_num(days).clip(-1e9, 1e9)).astype("datetime64[D]")
    return whole.astype("datetime64[M]").astype(np.float64) + 0 * days


_FACTOR = _Factor("x", "levels", "labels")
FUNCTIONS: dict[str, _Function] = {
    **dict.fromkeys(("", "I"), _Brackets(np.positive, "x")),
    "log": _Arithmetic(_log, "x", "base"),
    "log2": _Arithmetic(np.log2, "x"),
    "log10": _Arithmetic(np.log10, "x"),
    "log1p": _Arithmetic(np.log1p, "x"),
    "sqrt": _Arithmetic(np.sqrt, "x"),
    "exp": _Arithmetic(np.exp, "x"),
    "abs": _Arithmetic(np.abs, "x"),
    "round": _Arithmetic(_round, "x", "digits"),
    "floor": _Ordinal(np.floor, "x"),
    "ceiling": _Ordinal(np.ceil, "x"),
    "pmin": _Ordinal(lambda *each: reduce(np.minimum, each)),
    "pmax": _Ordinal(lambda *each: reduce(np.maximum, each)),
    "ifelse": _IfElse("test", "yes", "no", required=3),
    "is.na": _IsMissing("x"),
    "as.numeric": _AsNumber(np.positive, "x"),
    "as.integer": _AsNumber(np.trunc, "x"),
    "as.Date": _AsDate("x", "format", "origin"),
    "difftime": _Difference("time1", "time2", "units", required=2),
    "year": _OfDate(lambda days: 1970 + _months(days) // 12, "x"),
    "month": _OfDate(lambda days: 1 + _months(days) % 12, "x"),
    **dict.fromkeys(FACTORS, _FACTOR),
    "relevel": _Relevel("x", "ref", required=2),
    "interaction": _Interaction(),
    **{name: _Transformed(transform) for name, transform in TRANSFORMS.items()},
}

# What to say of a name that is not among them.
_AS_A_TERM = "must stand as a term by itself, joined to the others by +"
_BEFORE_TILDE = "must be all that stands before the ~"
_MISPLACED = {
    "offset": _AS_A_TERM,
    "strata": _AS_A_TERM,
    "cluster": _AS_A_TERM,
    "Surv": _BEFORE_TILDE,
    "cbind": _BEFORE_TILDE,
    "c": "stands only after %in%, or for levels, labels, breaks or knots",
}
_INSTEAD = {
    "ln": "The natural logarithm is log().",
    "tt": "A hazard ratio that changes with time is fitted on rows of Surv(start, stop, event).",
} | dict.fromkeys(("s", "cr", "pspline"), "For a spline, use ns(x, 3) or rcs(x, 4).")


def _function(call: Call) -> _Function:
    name = call.function
    if name in FUNCTIONS:
        return FUNCTIONS[name]
    if name in _MISPLACED:
        raise call.place.mistake(f"{name}() {_MISPLACED[name]}.")
    known = [each for each in FUNCTIONS if each not in ("", *FACTORS[1:])]
    advice = (
        _INSTEAD.get(name)
        or suggestion(name, (*known, *_MISPLACED)).strip()
        or f"There are {listing(known, len(known))}."
    )
    raise call.place.mistake(f"there is no function {name}(). {advice}")
