"""A model's target, terms and further columns, whether a formula names them or the options do."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import cached_property, lru_cache, reduce
from operator import or_
from typing import NamedTuple, TypeAlias

from msgspec import Struct, structs

from p2padmm.base.errors import BadInput
from p2padmm.base.limits import MAX_COLUMNS, MAX_FORMULA_ORDER
from p2padmm.base.text import fold
from p2padmm.formula.expressions import FACTORS, Use, column_of, kind_of, text_test, uses, variable_uses
from p2padmm.formula.parser import parse
from p2padmm.formula.specification import ROLES, SITE, Specification
from p2padmm.formula.syntax import (
    Call,
    Chain,
    Dot,
    Expression,
    Kind,
    Name,
    Number,
    Place,
    Text,
    Unary,
    bind,
    title,
    unnamed,
    whole_number,
)
from p2padmm.formula.transforms import Transform, transform_of

# The right side of a formula, multiplied out into terms as R's `terms` does it.

# A term has a bit for each variable in it. _TermBits are a set with an order.
_TermBits: TypeAlias = dict[int, None]

# This many products take about a tenth of a second. (a + b + ...)^2 needs 4,000 at the most.
_MOST_PRODUCTS = 500_000


class TermExpander:
    """`variable(node)` numbers the variables, and `dot` gives those that the dot stands for."""

    def __init__(self, variable: Callable[[Expression], int], dot: Callable[[], Sequence[int]]) -> None:
        self._variable, self._dot = variable, dot
        self._products = 0
        self.intercept = True

    def terms(self, node: Expression) -> list[list[int]]:
        """Each as its variables' numbers. Main effects come first, then the pairs, and so on."""
        return [_members(term) for term in sorted(self._of(node, True), key=int.bit_count)]

    def _of(self, node: Expression, added: bool) -> _TermBits:
        match node:
            case Number(value=0 | 1, word=""):
                self.intercept = bool(node.value) == added
                return {}
            case Number():
                raise node.place.mistake(
                    "only 0 and 1 stand among terms. Put arithmetic in I(), as in I(2 * x)."
                )
            case Dot():
                return self._bounded(node, (1 << each for each in self._dot()))
            case Call(function="", arguments=(inner,)) | Unary(sign="+", operand=inner):
                return self._of(inner, added)
            case Call(function="offset") if not added:
                raise node.place.mistake(
                    "an offset cannot be taken away. To subtract it, write + offset(-x)."
                )
            case Unary(sign="-"):
                self._of(node.operand, not added)
                return {}
            case Chain(signs=("^",), operands=(base, power)):
                return self._power(node, self._of(base, added), power)
            case Chain() if node.signs[0] in ("+", "-", "*", "/", ":", "%in%"):
                terms = self._of(node.operands[0], added)
                for sign, operand in node.rest:
                    terms = self._joined(operand, sign, terms, self._of(operand, added != (sign == "-")))
                return terms
        return {1 << self._variable(node): None}

    def _joined(self, node: Expression, sign: str, left: _TermBits, right: _TermBits) -> _TermBits:
        pairs = len(left) * len(right) if sign in "*:" else len(right)
        self._spend(node, pairs if sign in "+-" else pairs + len(left))
        if sign == "-":
            for term in right:
                left.pop(term, None)
        if sign == "+":
            left |= right
        if sign in "+-":
            return left if len(left) <= MAX_COLUMNS else self._bounded(node, left)
        if sign == "/":
            return self._bounded(node, (*left, *map(_union(left).__or__, right)))
        if sign == "%in%":
            return self._bounded(node, map(_union(right).__or__, left))
        products = [one | other for one in left for other in right]
        return self._bounded(node, (*left, *right, *products) if sign == "*" else products)

    def _power(self, node: Expression, base: _TermBits, power: Expression) -> _TermBits:
        order = whole_number(
            power, "a power of terms (for a column's own, write I(x^0.5))", 1, MAX_FORMULA_ORDER
        )
        if len(base) == 1 and not any(isinstance(each, Dot) for each in node.walk()):
            raise node.place.mistake(
                f"among terms, ^ crosses those of a sum. For the power, write I({node})."
            )
        terms = base
        for _ in range(order - 1):
            terms = self._joined(node, ":", base, terms)
        return terms

    def _spend(self, node: Expression, products: int) -> None:
        self._products += products
        if self._products > _MOST_PRODUCTS:
            raise node.place.mistake(f"this multiplies out to too many terms. The limit is {MAX_COLUMNS:,}.")

    def _bounded(self, node: Expression, found: Iterable[int]) -> _TermBits:
        terms = dict.fromkeys(found)
        self._spend(node, len(terms))
        if len(terms) > MAX_COLUMNS:
            raise node.place.mistake(f"this makes more than {MAX_COLUMNS:,} terms, which is the limit.")
        if max(map(int.bit_count, terms), default=0) > MAX_FORMULA_ORDER:
            raise node.place.mistake(f"a term may cross {MAX_FORMULA_ORDER} variables at the most.")
        return terms


def _union(terms: _TermBits) -> int:
    return reduce(or_, terms, 0)


def _members(term: int) -> list[int]:
    members = []
    while term:
        members.append((term & -term).bit_length() - 1)
        term &= term - 1
    return members


# The formula as a whole


class Variable(Struct, frozen=True, dict=True):
    """What terms are products of: a column or an expression, as numbers or as levels.

    It is called by its `label`, or by the column whose levels it has, or else by its expression.
    """

    node: Expression
    levelled: bool
    label: str = ""

    @cached_property
    def column(self) -> Name | None:
        return column_of(self.node)

    @cached_property
    def name(self) -> str:
        return self.label or title(self.column or self.node)

    @cached_property
    def parts(self) -> Sequence[int]:
        """The numbers of its columns if it is a basis, and else 0 alone."""
        transform = transform_of(self.node) if kind_of(self.node) is Kind.COLUMNS else None
        return range(1, transform.width + 1) if transform else (0,)

    def uses(self) -> Iterator[Use]:
        return (
            iter([Use(self.node, self.levelled)]) if isinstance(self.node, Name) else variable_uses(self.node)
        )


class Formula(Struct, frozen=True, eq=False, dict=True):
    """`roles` has several variables only for strata and random groups. `named` are the right side's columns.

    A description has no target. Its terms are its columns, and then `by`, unless that is among them.
    """

    target: Expression | None
    terms: tuple[tuple[Variable, ...], ...]
    intercept: bool
    offsets: tuple[Expression, ...]
    roles: dict[str, tuple[Variable, ...]]
    subset: Expression | None
    named: tuple[Name, ...]
    has_dot: bool
    by: Variable | None
    # Whether the clusters are the groups of a random intercept.
    random: bool

    @cached_property
    def variables(self) -> tuple[Variable, ...]:
        return tuple(dict.fromkeys(variable for term in self.terms for variable in term))

    @cached_property
    def numeric(self) -> tuple[Variable, ...]:
        """Columns that are used as they stand come first."""
        found = (variable for variable in self.variables if not variable.levelled)
        return tuple(sorted(found, key=lambda variable: not isinstance(variable.node, Name)))

    @cached_property
    def derived(self) -> tuple[Variable, ...]:
        """Those of `numeric` that are computed from columns."""
        return tuple(variable for variable in self.numeric if not isinstance(variable.node, Name))

    @cached_property
    def levelled(self) -> tuple[Variable, ...]:
        return tuple(variable for variable in self.variables if variable.levelled)

    @cached_property
    def expressions(self) -> tuple[Expression, ...]:
        """All that a row needs a value of: every expression but the subset."""
        variables = [*self.variables, *(each for role in self.roles.values() for each in role)]
        return (*filter(None, [self.target]), *self.offsets, *(variable.node for variable in variables))

    def _nodes(self) -> Iterator[Expression]:
        """Those of every expression, each after those within it."""
        return (node for root in (*self.expressions, self.subset) if root for node in root.walk())

    @cached_property
    def outcomes_on_the_right(self) -> list[str]:
        """The columns that are the target or the time by themselves, and stand in a term too."""
        sides = [self.target, *(each.node for each in self.roles.get("time", ()))]
        # A start is known in advance, though it stand in the time too: the entry of Surv(age, age + years, died), and
        # what the time is counted from, as in Surv(as.Date('2023-01-01') - entry, died).
        starts = [each.node for each in self.roles.get("entry", ())]
        starts += [start for each in self.roles.get("time", ()) for start in _subtracted(each.node)]
        at_entry = {fold(use.column.name) for node in starts for use in uses(node)}
        outcomes = set[str]()
        for node in filter(None, sides):
            columns = dict.fromkeys(fold(use.column.name) for use in uses(node))
            # Of a time's other columns the outcome is the first. Of a target post − pre, it may be either.
            if len(columns) == 1 or node is not self.target:
                outcomes.update([name for name in columns if name not in at_entry][:1])
        used = (use.column.name for variable in self.variables for use in variable.uses())
        return [name for name in dict.fromkeys(used) if fold(name) in outcomes]

    @cached_property
    def to_learn(self) -> tuple[Transform, ...]:
        """The transforms that need pooled figures, each after those within it."""
        calls = dict.fromkeys(node for node in self._nodes() if isinstance(node, Call))
        return tuple(each for each in map(transform_of, calls) if each and each.given is None)

    @cached_property
    def text_tests(self) -> tuple[tuple[Name, list[str]], ...]:
        """Each column that is compared with text, and those texts."""
        return tuple(filter(None, (text_test(node) for node in self._nodes() if isinstance(node, Chain))))

    @cached_property
    def equated(self) -> tuple[str, ...]:
        """The columns that are tested for being equal to a number."""
        chains = (node for node in self._nodes() if isinstance(node, Chain))
        tests = (node for node in chains if node.signs[0] in ("==", "!=", "%in%") and not text_test(node))
        return tuple(each.name for node in tests for each in node.operands if isinstance(each, Name))


def _variable(node: Expression, categorical: set[str]) -> Variable:
    """A column is one variable whether factor() or --categorical gives it levels."""
    if not list(variable_uses(node)):
        raise node.place.mistake("this uses no column.")
    if isinstance(node, Call) and node.function in FACTORS and node.arguments == (column_of(node),):
        return Variable(node.arguments[0], True)
    if isinstance(node, Name):
        return Variable(node, fold(node.name) in categorical)
    return Variable(node, kind_of(node) in (Kind.LEVELS, Kind.TRUTH))


def _number(node: Expression) -> Expression:
    if not list(uses(node)):
        raise node.place.mistake("this uses no column.")
    return node


def _left_side(node: Expression) -> tuple[Expression, dict[str, Expression]]:
    """The target, and the roles that come with it."""
    if isinstance(node, Call) and node.function == "cbind":
        bound = bind(node, "successes", "failures", required=2)
        both = (_number(bound["successes"]), Call(node.place, "", (_number(bound["failures"]),), ("",)))
        return both[0], {"trials": Chain(node.place, both, ("+",))}
    if isinstance(node, Call) and node.function == "Surv":
        parameters = ("time", "time2", "event") if len(node.arguments) > 2 else ("time", "event")
        bound = bind(node, *parameters, required=len(parameters))
        *times, event = (_number(bound[name]) for name in parameters)
        return event, dict(zip(("time", "entry"), reversed(times), strict=False))
    if isinstance(node, Call) and node.function in FACTORS:
        _variable(node, set())
        if len(node.arguments) > 1:
            raise node.arguments[1].place.mistake(
                "a target's classes are all fitted. Choose the first with --baseline."
            )
        node = node.arguments[0]
    return _number(node), {}


def _sides(specification: Specification) -> tuple[Expression | None, Expression]:
    if specification.formula is None:
        target = specification.target
        return None if target is None else Name(Place("--target"), target), Dot(Place("--features"))
    tree = parse(specification.formula, specification.option)
    if not (isinstance(tree, Chain) and tree.signs == ("~",)):
        raise tree.place.mistake("a formula is a target, then ~, then terms, as in y ~ age + sex.")
    return tree.operands[0], tree.operands[1]


def _subset(text: str) -> Expression:
    node = _number(parse(text, "--subset"))
    if kind_of(node) is not Kind.TRUTH:
        raise node.place.mistake("this is no condition. Compare it with something, as in age >= 50.")
    return _without_figures(node)


def _without_figures(node: Expression) -> Expression:
    for each in node.walk():
        if (transform := transform_of(each)) and transform.given is None:
            option = node.place.option
            raise each.place.mistake(
                f"this needs pooled figures, which {option} cannot wait for. Give them as numbers."
            )
    return node


def uses_in(node: Expression) -> list[Use]:
    """The columns of a definition, which may be a text alone. It is checked on the way."""
    return [] if isinstance(node, Text) else [*variable_uses(node)]


def _one_column(node: Expression) -> Expression:
    """An expression that a site can compute by itself."""
    uses_in(node)
    if kind_of(node) is Kind.COLUMNS:
        raise node.place.mistake("this gives several columns, but one is needed here.")
    return _without_figures(node)


@lru_cache(maxsize=256)
def definition(name: str, text: str) -> Expression:
    """That of --define NAME=TEXT."""
    return _one_column(parse(text, f"--define {name}"))


def inputs_of(name: str, text: str) -> list[str]:
    """The columns that a definition reads."""
    return [use.column.name for use in uses_in(definition(name, text))]


def listed_expression(text: str, option: str) -> Expression | None:
    """What an item of --describe or --by means if the table has no column of that name. None if it is a name."""
    try:
        node = parse(text, option)
    except BadInput:
        return None
    return node if isinstance(node, Call | Chain | Unary) else None


def _listed(specification: Specification, text: str, option: str) -> Variable:
    """A plain column or an expression, which keeps the name that it was given."""
    node = listed_expression(text, option) if text in specification.expressions else None
    levelled = fold(text) in map(fold, specification.categorical)
    if node is None:
        return Variable(Name(Place(option), text), levelled)
    return Variable(node, _variable(_one_column(node), set()).levelled or levelled, text)


def _subtracted(root: Expression) -> Iterator[Expression]:
    for node in root.walk():
        if isinstance(node, Chain):
            yield from (operand for sign, operand in node.rest if sign == "-")
        elif isinstance(node, Call) and node.function == "difftime":
            yield bind(node, "time1", "time2", "units", required=2)["time2"]


def _is_special(variable: Variable) -> bool:
    node = variable.node
    return _is_random(node) or (isinstance(node, Call) and node.function in ("offset", "strata", "cluster"))


def _is_random(node: Expression) -> bool:
    return isinstance(node, Chain) and node.signs[0] == "|"


class _RightSide:
    """Its terms, with offset(), strata(), cluster() and (1 | group) set apart."""

    def __init__(self, node: Expression, categorical: Sequence[str], dot: Sequence[str]) -> None:
        self._categorical, self._dot = set(map(fold, categorical)), dot
        self._numbers: dict[Variable, int] = {}
        self._nodes = list(node.walk())
        self.has_dot = any(isinstance(each, Dot) for each in self._nodes)
        self.named: list[Name] = []
        expansion = TermExpander(self._number_of, lru_cache(self._dotted))
        numbered, variables = expansion.terms(node), list(self._numbers)
        terms = [tuple(variables[number] for number in term) for term in numbered]
        self.intercept = expansion.intercept
        self.terms = tuple(term for term in terms if not any(map(_is_special, term)))
        self.offsets = list[Expression]()
        self.roles: dict[str, tuple[Variable, ...]] = {}
        self.random = False
        for term in terms:
            for call in (variable.node for variable in term if _is_special(variable)):
                if len(term) > 1:
                    what = f"{call.function}()" if isinstance(call, Call) else "(1 | group)"
                    raise call.place.mistake(f"{what} cannot be crossed with other terms.")
                if not isinstance(call, Call):
                    self._add_random(call)
                elif call.function == "offset":
                    self.offsets.append(_number(bind(call, "x")["x"]))
                else:
                    self._add_groups(call)

    def _add_groups(self, call: Call) -> None:
        groups = [Variable(_variable(each, set()).node, True) for each in unnamed(call)]
        for variable in groups:
            if kind_of(variable.node) is Kind.COLUMNS:
                raise variable.node.place.mistake(
                    f"this gives several columns, which cannot be in {call.function}()."
                )
        self.roles[call.function] = (*self.roles.get(call.function, ()), *groups)
        if len(self.roles.get("cluster", ())) > 1:
            raise call.place.mistake(
                "there is one cluster() at the most, of one column, and none beside (1 | group)."
            )

    def _add_random(self, node: Expression) -> None:
        """The groups are read as clusters are: their names stay at the site."""
        left, group, *more = node.children
        if not (isinstance(left, Number) and left.value == 1):
            raise left.place.mistake(
                "there are no random slopes, but only (1 | group), in its brackets. Put a condition in I()."
            )
        crossed = isinstance(group, Chain) and set(group.signs) == {":"}
        if more or "cluster" in self.roles or (isinstance(group, Chain) and not crossed):
            raise group.place.mistake(
                "a model has one (1 | group) at most, and no cluster() beside it. Its group is a column, or a:b."
            )
        parts = group.children if crossed else (group,)
        self.roles["cluster"] = tuple(
            Variable(_variable(_one_column(each), set()).node, True) for each in parts
        )
        self.random = True

    def _number_of(self, node: Expression) -> int:
        if not _is_special(variable := Variable(node, False)):
            variable = _variable(node, self._categorical)
            self.named += [use.column for use in variable.uses()]
        return self._numbers.setdefault(variable, len(self._numbers))

    def _dotted(self) -> list[int]:
        """A column that the formula names is spelled as there, and has levels if it has them there."""
        spelled = {fold(each.name): each.name for each in self._nodes if isinstance(each, Name)}
        # The outermost call comes last, and so wins.
        columns = ((column_of(each), each) for each in self._nodes if isinstance(each, Call))
        factors = {fold(column.name): _variable(call, set()) for column, call in columns if column}
        place, numbers = Place("--features"), self._numbers
        variables = (
            factors.get(key := fold(name))
            or Variable(Name(place, spelled.get(key, name)), key in self._categorical)
            for name in self._dot
        )
        return [numbers.setdefault(variable, len(numbers)) for variable in variables]


def _require_distinct(formula: Formula) -> None:
    """Sites know a variable by its name."""
    seen = set()
    for variable in formula.variables:
        if (key := (fold(variable.name), variable.levelled)) in seen:
            raise BadInput(
                f"Two variables would both be called {variable.name!r}. Rename that column, or leave it out."
            )
        seen.add(key)
    for variable, *others in formula.terms:
        if variable.node == formula.target and not others:
            raise variable.node.place.mistake(f"{variable.name} is the target, so it cannot be a term too.")


# A simulation opens thousands of tables with one header.
@lru_cache(maxsize=16)
def expand(specification: Specification, dot: tuple[str, ...] = ()) -> Formula:
    """`dot` are the columns that the dot stands for. With no formula, the model is `target ~ .`."""
    left, right = _sides(specification)
    target, implied = (None, {}) if left is None else _left_side(left)
    side = _RightSide(right, specification.categorical, dot)
    roles = {role: (Variable(node, False),) for role, node in implied.items()} | side.roles
    for role, column in specification.roles:
        if role == "cluster" and side.random:
            raise BadInput(
                "--cluster does not go with (1 | group), whose errors allow for its groups. Leave it out."
            )
        if role in implied or (role == "cluster" and role in side.roles):
            raise BadInput(f"--formula already gives what --{role} names. Leave --{role} out.")
        roles[role] = (*roles.get(role, ()), Variable(Name(Place(f"--{role}"), column), ROLES[role]))
    if specification.offset is not None:
        side.offsets.append(Name(Place("--offset"), specification.offset))
    by, terms = None, side.terms
    if specification.plain:
        terms = tuple((_listed(specification, name, specification.plain),) for name in dot)
    if specification.by is not None:
        spelled = next((name for name in dot if fold(name) == fold(specification.by)), specification.by)
        by = structs.replace(_listed(specification, spelled, "--by"), levelled=True)
        terms = tuple(dict.fromkeys([*terms, (by,)]))
    subset = None if specification.subset is None else _subset(specification.subset)
    # A baseline hazard stands for the intercept, so as in R, a -1 changes nothing there.
    intercept = (side.intercept or "time" in roles) and specification.intercept
    formula = Formula(
        target,
        terms,
        intercept,
        tuple(side.offsets),
        roles,
        subset,
        tuple(side.named),
        side.has_dot,
        by,
        side.random,
    )
    _require_distinct(formula)
    return formula


def with_site_levels(specification: Specification) -> Specification:
    """Where `site` is the site's name, it has levels even without factor()."""
    nodes = (variable.node for variable in expand(specification).numeric)
    bare = [node.name for node in nodes if isinstance(node, Name) and fold(node.name) == SITE]
    return specification._replace(categorical=(*specification.categorical, *bare))


# Which levels get a column in each term: R's treatment coding.


class CodedTerm(NamedTuple):
    """A term, with the levels that get columns, for each of its variables that has levels.

    `aliased` says that its columns add up to a constant which the model has already, so that the last must go.
    """

    variables: tuple[Variable, ...]
    levels: tuple[Sequence[str], ...]
    aliased: bool


def coded_terms(
    formula: Formula, levels: Mapping[str, Sequence[str]], with_baseline: Collection[str]
) -> Iterator[CodedTerm]:
    """`levels` begin with the baseline. The variables in `with_baseline` had theirs chosen by the user.

    A variable's baseline is left out where the rest of its term lies within an earlier term. With no intercept to
    stand for it, the first variable that has levels keeps its baseline.
    """
    earlier: dict[Variable, list[set[Variable]]] = {}
    has_constant, spare = formula.intercept, not formula.intercept
    for term in formula.terms:
        whole = {each for each in term if each.levelled and not _is_within(set(term) - {each}, earlier)}
        if spare and (first := next((each for each in term if each.levelled), None)):
            spare = False
            if first.name not in with_baseline:
                whole.add(first)
        is_constant = len(whole) == len(term)
        chosen = tuple(levels[each.name][each not in whole :] for each in term if each.levelled)
        yield CodedTerm(term, chosen, is_constant and has_constant)
        has_constant |= is_constant
        for each in term:
            earlier.setdefault(each, []).append(set(term))


def _is_within(rest: set[Variable], terms: dict[Variable, list[set[Variable]]]) -> bool:
    return not rest or any(rest <= term for term in terms.get(next(iter(rest)), ()))


def droppable(formula: Formula) -> list[tuple[Variable, ...]]:
    """The terms that lie within no other, which are those that R's `drop1` tests."""
    later: dict[Variable, list[set[Variable]]] = {}
    found = []
    for term in reversed(formula.terms):
        if not _is_within(set(term), later):
            found.append(term)
        for each in term:
            later.setdefault(each, []).append(set(term))
    return found[::-1]
