"""What an expression means: the columns that it reads, what it gives, and its value in each row."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from enum import Enum
from functools import reduce
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from p2padmm.base.arrays import Floats, Integers
from p2padmm.base.text import fold, listing, suggestion
from p2padmm.formula.syntax import (
    COMPARISONS,
    Call,
    Chain,
    Expression,
    Name,
    Number,
    Text,
    Unary,
    bind,
    items,
    number,
    title,
    unnamed,
)
from p2padmm.formula.transforms import (
    TRANSFORMS,
    Cut,
    Figures,
    Learned,
    Poly,
    Scale,
    Spline,
    Transform,
    transform_of,
)

# --- What an expression gives, and how it reads its columns. Whatever passes here can be evaluated.

OF_ONE_NUMBER = ("log", "log2", "log10", "log1p", "sqrt", "exp", "abs")
OF_SEVERAL_NUMBERS = ("pmin", "pmax")
FACTORS = ("factor", "as.factor", "C")
_FUNCTIONS = ("I", *OF_ONE_NUMBER, *OF_SEVERAL_NUMBERS, "factor", *TRANSFORMS, "is.na")
_AS_A_TERM = "must stand as a term by itself, joined to the others by +"
_BEFORE_TILDE = "must be all that stands before the ~"
_MISPLACED = {
    "offset": _AS_A_TERM,
    "strata": _AS_A_TERM,
    "Surv": _BEFORE_TILDE,
    "cbind": _BEFORE_TILDE,
    "c": "stands only after %in%, or for breaks, labels or knots",
}
_BASELINE = "Choose the level with no coefficient by --baseline COL=LEVEL."
_SPLINE = "For a spline, use rcs(x, 4)."
_INSTEAD = {
    "relevel": _BASELINE,
    "cluster": "For clustered errors, use --cluster COL.",
    "ifelse": "A comparison counts as 0 or 1, as in I((x > 5) * x).",
    "ln": "The natural logarithm is log().",
} | dict.fromkeys(("ns", "bs", "s", "cr", "pspline"), _SPLINE)


class Kind(Enum):
    NUMBER = "a number"
    TRUTH = "TRUE or FALSE"
    LEVELS = "levels"
    COLUMNS = "several columns"


class Use(NamedTuple):
    """A column, read as levels or as numbers."""

    column: Name
    levelled: bool


def kind_of(node: Expression) -> Kind:
    match node:
        case Call(function="" | "I"):
            return kind_of(node.arguments[0])
        case Call(function=function) if function in (*FACTORS, "cut"):
            return Kind.LEVELS
        case Call(function="poly" | "rcs"):
            return Kind.COLUMNS
        case Call(function="is.na") | Unary(sign="!"):
            return Kind.TRUTH
        case Chain(signs=signs) if signs[0] in (*COMPARISONS, "&", "|", "%in%"):
            return Kind.TRUTH
    return Kind.NUMBER


def text_test(node: Chain) -> tuple[Name, list[str]] | None:
    """The column and the texts, if this compares the one with the others."""
    if node.signs[0] not in (*COMPARISONS, "%in%"):
        return None
    column, other, *_ = node.operands
    if isinstance(column, Text) and node.signs[0] != "%in%":
        column, other = other, column
    listed = items(other) if node.signs[0] == "%in%" else (other,)
    if not any(isinstance(each, Text) for each in listed):
        return None
    if node.signs[0] not in ("==", "!=", "%in%") or not isinstance(column, Name):
        raise node.place.mistake("text can only be compared with a column, by ==, != or %in%.")
    return column, [each.text if isinstance(each, Text) else f"{number(each):.15g}" for each in listed]


def variable_uses(node: Expression) -> Iterator[Use]:
    """The columns of an expression of any kind. It is checked on the way."""
    if isinstance(node, Call) and node.function in FACTORS:
        if len(node.arguments) > 1:
            raise node.arguments[1].place.mistake(f"{node.function}() takes a column alone. {_BASELINE}")
        inner = bind(node, "x")["x"]
        yield from [Use(inner, True)] if isinstance(inner, Name) else uses(inner)
    elif transform := transform_of(node):
        yield from uses(transform.argument)
    else:
        yield from uses(node)


def uses(node: Expression) -> Iterator[Use]:
    """The columns of an expression that must give a number or a truth. It is checked on the way."""
    match node:
        case Name():
            yield Use(node, False)
        case Number():
            pass
        case Unary():
            yield from uses(node.operand)
        case Chain():
            yield from _chain_uses(node)
        case Call():
            yield from _call_uses(node)
        case Text():
            raise node.place.mistake(
                "text in quotes can only be compared with a column. A column's name takes backquotes: `like this`."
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
            number(each)
        yield from uses(node.operands[0])
    else:
        for operand in node.operands:
            yield from uses(operand)


def _call_uses(call: Call) -> Iterator[Use]:
    function = call.function
    if function == "is.na":
        if not isinstance(column := bind(call, "x")["x"], Name) or call.place.option != "--subset":
            raise call.place.mistake("is.na() takes a column, and stands only in --subset.")
        yield Use(column, True)
    elif function in ("", "I", *OF_ONE_NUMBER, *OF_SEVERAL_NUMBERS):
        for argument in plain_arguments(call):
            yield from uses(argument)
    elif isinstance(transform := transform_of(call), Scale):
        yield from uses(transform.argument)
    elif transform or function in FACTORS:
        gives = Kind.LEVELS if function in FACTORS or isinstance(transform, Cut) else Kind.COLUMNS
        raise call.place.mistake(f"{function}() gives {gives.value}, but one number is needed here.")
    elif function in _MISPLACED:
        raise call.place.mistake(f"{function}() {_MISPLACED[function]}.")
    else:
        advice = (
            _INSTEAD.get(function)
            or suggestion(function, (*_FUNCTIONS, *_MISPLACED)).strip()
            or f"There are {listing(_FUNCTIONS, len(_FUNCTIONS))}."
        )
        raise call.place.mistake(f"there is no function {function}(). {advice}")


def plain_arguments(call: Call) -> tuple[Expression, ...]:
    """Those of a function of numbers, in the order of its parameters."""
    if call.function in OF_SEVERAL_NUMBERS:
        return unnamed(call)
    parameters = ("x", "base") if call.function == "log" else ("x",)
    bound = bind(call, *parameters)
    return tuple(bound[name] for name in parameters if name in bound)


# --- An expression's value in each of some rows. NaN stands for a missing number or truth, as NA does in R.

TRUTHS = ("FALSE", "TRUE")
# From here on, 32 bits round one whole number to another, which 64 bits would hold in its own right.
_WHOLE_IN_32_BITS = 2**24
_SIGNS: dict[str, Any] = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_SIGNS |= zip(
    COMPARISONS, (np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal), strict=True
)
_UFUNCS: dict[str, Any] = {"pmin": np.minimum, "pmax": np.maximum, "abs": np.abs, "exp": np.exp}
_UFUNCS |= {"log": np.log, "log2": np.log2, "log10": np.log10, "log1p": np.log1p, "sqrt": np.sqrt}


class Levels(NamedTuple):
    """Row i has the level `names[codes[i]]`, which is None if it is missing. Levels are compared by `key`."""

    codes: Integers
    names: Sequence[str | None]
    key: Callable[[str], str] = fold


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
    """One value for each row, or for poly() and rcs() several."""
    evaluation = _Evaluation(rows, learned)
    with np.errstate(all="ignore"):
        values = evaluation.finite(node, evaluation.of(node), ())
    evaluation.require_defined(values)
    return values


def levels(node: Expression, rows: RowValues, learned: Learned) -> Levels:
    if isinstance(node, Call) and node.function in FACTORS:
        node = node.arguments[0]
    if isinstance(node, Name):
        return rows.levels(node.name)
    if isinstance(cut := transform_of(node), Cut):
        x, figures = numbers(cut.argument, rows, learned), _figures(cut, learned)
        codes = cut.codes(_as_typed(x, cut.given or ()), figures)
        if (outside := (codes < 0) & ~np.isnan(x)).any():
            raise Undefined(node, int(outside.argmax()))
        return Levels(codes % (cut.intervals + 1), [*cut.levels(figures), None])
    values, codes = np.unique(numbers(node, rows, learned), return_inverse=True)
    spell = (lambda value: TRUTHS[int(value)]) if kind_of(node) is Kind.TRUTH else "{:.15g}".format
    return Levels(codes, [spell(value + 0.0) if value == value else None for value in values.tolist()])


def natural_levels(node: Expression, learned: Learned) -> Sequence[str]:
    """The levels in their order, where the expression fixes it."""
    if isinstance(cut := transform_of(node), Cut):
        return cut.levels(_figures(cut, learned))
    return ()


def _figures(transform: Transform, learned: Learned) -> Figures:
    if (figures := transform.figures(learned)) is None:
        raise Unlearned
    return figures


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
        self._rows, self._learned = rows, learned
        self._faults: list[tuple[Expression, NDArray[np.bool_]]] = []

    def require_defined(self, values: Floats) -> None:
        for node, undefined in self._faults:
            if (felt := undefined & _missing(values)).any():
                raise Undefined(node, int(felt.argmax()))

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
                return self._rows.numbers(node.name)
            case Number() | Unary(sign="-", operand=Number()):
                return np.full(len(self._rows), number(node))
            case Unary(sign="!"):
                return 1 - np.sign(np.abs(self.of(node.operand)))
            case Unary():
                return self.of(node.operand) * (-1 if node.sign == "-" else 1)
            case Chain():
                return self._chain(node)
        assert isinstance(node, Call)
        return self._call(node)

    def _chain(self, node: Chain) -> Floats:
        if test := text_test(node):
            codes, names, key = self._rows.levels(test[0].name)
            wanted, unwanted = set(map(key, test[1])), node.signs[0] == "!="
            absent = 0.0 if node.signs[0] == "%in%" else np.nan
            answers = [absent if name is None else (key(name) in wanted) != unwanted for name in names]
            return np.array(answers, np.float64)[codes]
        values = self.of(node.operands[0])
        if node.signs[0] == "%in%":
            listed = [number(each) for each in items(node.operands[1])]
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

    def _call(self, call: Call) -> Floats:
        if isinstance(transform := transform_of(call), Scale | Poly | Spline):
            x = self.of(transform.argument)
            return self.finite(call, transform.apply(x, _figures(transform, self._learned)), (x,))
        if call.function == "is.na":
            codes, names, _ = self._rows.levels(title(call.arguments[0]))
            return np.array([name is None for name in names], np.float64)[codes]
        inputs = [self.of(each) for each in plain_arguments(call)]
        if call.function in ("", "I"):
            return inputs[0]
        function = _UFUNCS[call.function]
        values = reduce(function, inputs) if call.function in OF_SEVERAL_NUMBERS else function(inputs[0])
        if call.function == "log" and len(inputs) > 1:
            values /= np.log(inputs[1])
        return self.finite(call, values, inputs)
