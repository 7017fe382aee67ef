"""A model's target, terms and further columns, whether a formula names them or the options do."""

from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache

from msgspec import Struct

from p2padmm.base.errors import BadInput
from p2padmm.base.text import fold
from p2padmm.formula.algebra import TermExpander
from p2padmm.formula.arguments import bind, unnamed
from p2padmm.formula.meaning import FACTORS, Kind, Use, kind_of, text_test, uses, variable_uses
from p2padmm.formula.parser import parse
from p2padmm.formula.specification import ROLES, Specification
from p2padmm.formula.syntax import Call, Chain, Dot, Expression, Name, Place, title
from p2padmm.formula.transforms import Transform, transform_of


class Variable(Struct, frozen=True, dict=True):
    """What terms are products of: a column or an expression, as numbers or as levels."""

    node: Expression
    levelled: bool

    @cached_property
    def name(self) -> str:
        return title(self.node)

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
    """`roles` has several variables only for strata. `named` are all the columns that the right side mentions.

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

    def _nodes(self) -> Iterator[Expression]:
        """Those of every expression, each after those within it."""
        variables = [*self.variables, *(each for role in self.roles.values() for each in role)]
        roots = [self.target, self.subset, *self.offsets, *(variable.node for variable in variables)]
        return (node for root in roots if root for node in root.walk())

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
    if isinstance(node, Call) and node.function in FACTORS and isinstance(node.arguments[0], Name):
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
        node = node.arguments[0]
    return _number(node), {}


def _sides(specification: Specification) -> tuple[Expression | None, Expression]:
    if specification.formula is None:
        target = specification.target
        return None if target is None else Name(Place("--target"), target), Dot(Place("--features"))
    tree = parse(specification.formula, "--formula")
    if not (isinstance(tree, Chain) and tree.signs == ("~",)):
        raise tree.place.mistake("a formula is a target, then ~, then terms, as in y ~ age + sex.")
    return tree.operands[0], tree.operands[1]


def _subset(text: str) -> Expression:
    node = _number(parse(text, "--subset"))
    if kind_of(node) is not Kind.TRUTH:
        raise node.place.mistake("this is no condition. Compare it with something, as in age >= 50.")
    for each in node.walk():
        if (transform := transform_of(each)) and transform.given is None:
            raise each.place.mistake("this needs pooled figures, which --subset cannot wait for.")
    return node


def _is_special(variable: Variable) -> bool:
    return isinstance(variable.node, Call) and variable.node.function in ("offset", "strata")


class _RightSide:
    """Its terms, with offset() and strata() set apart."""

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
        self.offsets, self.strata = list[Expression](), list[Variable]()
        for term in terms:
            for call in (variable.node for variable in term if _is_special(variable)):
                assert isinstance(call, Call)
                if len(term) > 1:
                    raise call.place.mistake(f"{call.function}() cannot be crossed with other terms.")
                if call.function == "offset":
                    self.offsets.append(_number(bind(call, "x")["x"]))
                else:
                    self.strata += [Variable(_variable(each, set()).node, True) for each in unnamed(call)]
        for variable in self.strata:
            if kind_of(variable.node) is Kind.COLUMNS:
                raise variable.node.place.mistake("this gives several columns, which cannot be strata.")

    def _number_of(self, node: Expression) -> int:
        if not _is_special(variable := Variable(node, False)):
            variable = _variable(node, self._categorical)
            self.named += [use.column for use in variable.uses()]
        return self._numbers.setdefault(variable, len(self._numbers))

    def _dotted(self) -> list[int]:
        """A column that the formula names is spelled as there, and has levels if it has them there."""
        spelled = {fold(each.name): each.name for each in self._nodes if isinstance(each, Name)}
        factors = [
            each.arguments[0] for each in self._nodes if isinstance(each, Call) and each.function in FACTORS
        ]
        levelled = self._categorical | {fold(each.name) for each in factors if isinstance(each, Name)}
        place, numbers = Place("--features"), self._numbers
        variables = (
            Variable(Name(place, spelled.get(key := fold(name), name)), key in levelled) for name in self._dot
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
    roles = {role: (Variable(node, False),) for role, node in implied.items()} | (
        {"strata": tuple(side.strata)} if side.strata else {}
    )
    for role, column in specification.roles:
        if role in implied:
            raise BadInput(f"--formula already gives what --{role} names. Leave --{role} out.")
        roles[role] = (*roles.get(role, ()), Variable(Name(Place(f"--{role}"), column), ROLES[role]))
    if specification.offset is not None:
        side.offsets.append(Name(Place("--offset"), specification.offset))
    by, terms = None, side.terms
    if specification.by is not None:
        spelled = next((name for name in dot if fold(name) == fold(specification.by)), specification.by)
        by = Variable(Name(Place("--by"), spelled), True)
        terms = tuple(dict.fromkeys([*terms, (by,)]))
    subset = None if specification.subset is None else _subset(specification.subset)
    # A baseline hazard stands for the intercept, so as in R, a -1 changes nothing there.
    intercept = (side.intercept or "time" in roles) and specification.intercept
    formula = Formula(
        target, terms, intercept, tuple(side.offsets), roles, subset, tuple(side.named), side.has_dot, by
    )
    _require_distinct(formula)
    return formula
