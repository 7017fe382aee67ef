"""What an expression means: the columns that it reads, what it gives, and its value in each of some rows.

`uses` checks an expression while it lists its columns, and whatever passes can be evaluated. NaN stands for a missing
number or truth, as NA does in R. To add a function, add an entry to `FUNCTIONS`, at the end.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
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
    Kind,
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
from p2padmm.formula.transforms import TRANSFORMS, Cut, Figures, Learned, Transform, transform_of

TRUTHS = ("FALSE", "TRUE")
FACTORS = ("factor", "as.factor", "C")
# From here on, 32 bits round one whole number to another, which 64 bits would hold in its own right.
_WHOLE_IN_32_BITS = 2**24
_SIGNS: dict[str, Any] = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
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
    return _function(node).uses(node) if isinstance(node, Call) else uses(node)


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
            function = _function(node)
            if function.kind not in (Kind.NUMBER, Kind.TRUTH):
                kind = function.kind.value
                raise node.place.mistake(f"{node.function}() gives {kind}, but one number is needed here.")
            yield from function.uses(node)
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
    if isinstance(node, Call) and kind_of(node) is Kind.LEVELS:
        return FUNCTIONS[node.function].levels(node, rows, learned)
    values, codes = np.unique(numbers(node, rows, learned), return_inverse=True)
    spell = (lambda value: TRUTHS[int(value)]) if kind_of(node) is Kind.TRUTH else "{:.15g}".format
    return Levels(codes, [spell(value + 0.0) if value == value else None for value in values.tolist()])


def natural_levels(node: Expression, learned: Learned) -> Sequence[str]:
    """The levels in their order, where the expression fixes it."""
    return FUNCTIONS[node.function].order(node, learned) if isinstance(node, Call) else ()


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
            case Number() | Unary(sign="-", operand=Number()):
                return np.full(len(self.rows), number(node))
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


# The functions


class Function:
    """A function of a formula. It has `levels` if it gives levels, and otherwise `numbers`.

    It takes these `parameters`, of which the first are `required`. With none, it takes any number of arguments.
    """

    kind = Kind.NUMBER

    def __init__(self, *parameters: str, required: int = 1) -> None:
        self._parameters, self._required = parameters, required

    def arguments(self, call: Call) -> tuple[Expression, ...]:
        """In the order of the parameters."""
        if not self._parameters:
            return unnamed(call)
        bound = bind(call, *self._parameters, required=self._required)
        return tuple(bound[name] for name in self._parameters if name in bound)

    def gives(self, call: Call) -> Kind:
        return self.kind

    def uses(self, call: Call) -> Iterator[Use]:
        for argument in self.arguments(call):
            yield from uses(argument)

    def numbers(self, call: Call, evaluation: _Evaluation) -> Floats:
        raise NotImplementedError

    def levels(self, call: Call, rows: RowValues, learned: Learned) -> Levels:
        raise NotImplementedError

    def order(self, call: Call, learned: Learned) -> Sequence[str]:
        """Its levels in their order, if it fixes that."""
        return ()


class _Arithmetic(Function):
    """Numbers from numbers, row by row."""

    def __init__(self, compute: Callable[..., Any], *parameters: str) -> None:
        super().__init__(*parameters)
        self._compute = compute

    def numbers(self, call: Call, evaluation: _Evaluation) -> Floats:
        inputs = [evaluation.of(each) for each in self.arguments(call)]
        return evaluation.finite(call, self._compute(*inputs), inputs)


class _Brackets(Function):
    def gives(self, call: Call) -> Kind:
        return kind_of(call.arguments[0])

    def numbers(self, call: Call, evaluation: _Evaluation) -> Floats:
        return evaluation.of(call.arguments[0])


class _IsMissing(Function):
    kind = Kind.TRUTH

    def uses(self, call: Call) -> Iterator[Use]:
        if not isinstance(column := self.arguments(call)[0], Name) or call.place.option != "--subset":
            raise call.place.mistake("is.na() takes a column, and stands only in --subset.")
        yield Use(column, True)

    def numbers(self, call: Call, evaluation: _Evaluation) -> Floats:
        return evaluation.rows.levels(title(call.arguments[0])).absent().astype(np.float64)


class _Factor(Function):
    kind = Kind.LEVELS

    def uses(self, call: Call) -> Iterator[Use]:
        if len(call.arguments) > 1:
            raise call.arguments[1].place.mistake(f"{call.function}() takes a column alone. {_BASELINE}")
        (inner,) = self.arguments(call)
        yield from [Use(inner, True)] if isinstance(inner, Name) else uses(inner)

    def levels(self, call: Call, rows: RowValues, learned: Learned) -> Levels:
        return levels(call.arguments[0], rows, learned)


class _Transformed(Function):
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

    def uses(self, call: Call) -> Iterator[Use]:
        return uses(self._transform(call).argument)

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

    def order(self, call: Call, learned: Learned) -> Sequence[str]:
        cut = self._transform(call)
        return cut.levels(self._figures(call, learned)) if isinstance(cut, Cut) else ()


def _log(x: Floats, base: Floats | None = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


FUNCTIONS: dict[str, Function] = {
    **dict.fromkeys(("", "I"), _Brackets("x")),
    "log": _Arithmetic(_log, "x", "base"),
    "log2": _Arithmetic(np.log2, "x"),
    "log10": _Arithmetic(np.log10, "x"),
    "log1p": _Arithmetic(np.log1p, "x"),
    "sqrt": _Arithmetic(np.sqrt, "x"),
    "exp": _Arithmetic(np.exp, "x"),
    "abs": _Arithmetic(np.abs, "x"),
    "pmin": _Arithmetic(lambda *each: reduce(np.minimum, each)),
    "pmax": _Arithmetic(lambda *each: reduce(np.maximum, each)),
    **dict.fromkeys(FACTORS, _Factor("x")),
    **{name: _Transformed(transform) for name, transform in TRANSFORMS.items()},
    "is.na": _IsMissing("x"),
}

# What to say of a name that is not among them.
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


def _function(call: Call) -> Function:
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
