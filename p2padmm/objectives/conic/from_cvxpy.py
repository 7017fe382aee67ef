"""From a CVXPY problem to an `Objective`. CVXPY compiles it here, and the rounds never call it.

A `Network` or an `Agent` reads the problem's Parameters anew before each solve. Where they enter by CVXPY's rules for
parameters (DPP), that is a product with a matrix which CVXPY keeps, and no new compilation.
"""

import copy
import dataclasses
import itertools
from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from p2padmm.base.arrays import Floats
from p2padmm.base.errors import BadInput
from p2padmm.base.extras import require
from p2padmm.base.text import fold, listing
from p2padmm.models.routes import Kind
from p2padmm.objectives.conic.program import Cones, ConicProgram
from p2padmm.objectives.objective import Objective, Opener, OwnFunction, OwnVariable

if TYPE_CHECKING:
    from p2padmm.objectives.conic.problem import Compiled

_NONE: Mapping[str, Any] = MappingProxyType({})
_KEYWORDS: dict[Kind, str] = {"coefficient": "shared", "balance": "balance", "limit": "limit"}


def from_cvxpy(
    problem: Any,
    *,
    shared: Mapping[str, Any] = _NONE,
    balance: Mapping[str, Any] = _NONE,
    limit: Mapping[str, Any] = _NONE,
    duals: Mapping[str, Any] = _NONE,
) -> Objective:
    """One site's part of a convex problem. The network minimises the sum of the sites' objectives.

    `shared` names variables, or entries of them, that other sites may name too. The rest stay private.
    `balance` and `limit` name this site's affine parts of constraints: all parts add up to 0, or to 0 or less.
    `duals` names constraints of the problem, whose multipliers the site then finds among its private variables.
    """
    cvxpy = require("cvxpy", "cvxpy", "from_cvxpy")
    if not isinstance(problem, cvxpy.Problem):
        raise BadInput(f"from_cvxpy takes a cvxpy.Problem, and was given a {type(problem).__name__}.")
    variables, outward = [], []
    for kind, given in zip(_KEYWORDS, (shared, balance, limit), strict=True):
        for name, expression in _expressions(cvxpy, _KEYWORDS[kind], given).items():
            variables += [OwnVariable(entry, kind) for entry in _entries(name, expression.shape)]
            outward.append(expression)
    _refuse_repeats(variables)
    own = list({each.id: each for holder in (problem, *outward) for each in holder.variables()}.values())
    _refuse_unfit(problem, own, outward)
    compiler = _Compiler(cvxpy, problem, variables, outward, own, _constraints(cvxpy, problem, duals, own))
    compiled = compiler.compile(reusable=False)
    names = [name for name, kind in variables if kind == "coefficient"]
    prox = Parametric(compiler, compiled) if compiler.parameters else compiled
    return Objective(names, prox=prox, partial=True)


class Parametric(Opener):
    """A problem that has Parameters. It stands for the values that they had in `from_cvxpy`; `current` reads them anew."""

    def __init__(self, compiler: "_Compiler", first: "Compiled") -> None:
        self._compiler, self._first, self._first_values = compiler, first, compiler.values()
        self._last: tuple[list[bytes], Compiled] | None = None

    def open(self) -> OwnFunction:
        return self._as_given().open()

    def _as_given(self) -> "Compiled":
        unset = any(each.value is None for each in self._compiler.parameters)
        if not unset and self._compiler.values() == self._first_values:
            return self._first
        warning = (
            "a Parameter has changed since from_cvxpy, and its value at that call is used. Call from_cvxpy again, or "
            "use Network or Agent, which read Parameters at each solve."
        )
        return dataclasses.replace(self._first, warnings=(warning,))

    def __call__(self, v: ArrayLike, rho: float) -> Floats:
        return self._first(v, rho)

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process gets the numbers alone, and need not load CVXPY."""
        return copy.copy, (self._as_given(),)

    def current(self) -> "Compiled":
        values = self._compiler.values()
        if not self._last or self._last[0] != values:
            self._last = values, self._compiler.compile(reusable=True)
        return self._last[1]


def _expressions(cvxpy: Any, keyword: str, given: object) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise BadInput(f'{keyword} must map names to expressions, such as {keyword}={{"x": x}}.')
    found = {}
    for name, expression in given.items():
        where = f"{keyword}[{name!r}]"
        if isinstance(expression, cvxpy.Constraint):
            raise BadInput(
                f"{where} is a constraint. Give the expression alone: a - b, for a == b or a <= b."
            )
        try:
            expression = found[str(name)] = cvxpy.Expression.cast_to_const(expression)
        except (TypeError, ValueError):
            raise BadInput(
                f"{where} is a {type(expression).__name__}, and must be a CVXPY expression."
            ) from None
        if keyword == "shared" and not (expression.is_affine() and expression.variables()):
            raise BadInput(f"{where} must be a variable of the problem, or entries of one.")
        if not expression.is_affine():
            raise BadInput(
                f"{where} is not affine. Bound it by a new variable in the problem, and name that one."
            )
    return found


def _constraints(cvxpy: Any, problem: Any, given: object, own: list[Any]) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise BadInput('duals must map names to constraints, such as duals={"price": supply == demand}.')
    kinds = cvxpy.constraints
    for name, constraint in given.items():
        where = f"duals[{name!r}]"
        if not any(constraint is each for each in problem.constraints):
            raise BadInput(
                f"{where} must be one of the problem's constraints: the very object that is in its list."
            )
        if not isinstance(constraint, kinds.Equality | kinds.Inequality | kinds.Zero | kinds.NonNeg):
            raise BadInput(
                f"{where} is a cone constraint. Only one that is written with ==, <= or >= can be named."
            )
        if str(name) in (each.name() for each in own):
            raise BadInput(f"{where} has the name of a variable, and both would be in `local`. Rename one.")
    return {str(name): constraint for name, constraint in given.items()}


def _entries(name: str, shape: tuple[int, ...]) -> list[str]:
    indices = itertools.product(*map(range, shape))
    return [f"{name}[{','.join(map(str, index))}]" for index in indices] if shape else [name]


def _refuse_repeats(variables: list[OwnVariable]) -> None:
    seen = set()
    for name, kind in variables:
        if (key := (fold(name), kind == "coefficient")) in seen:
            raise BadInput(
                f"The name {name!r} is given twice, or differs from another only in case. Rename one."
            )
        seen.add(key)


def _refuse_unfit(problem: Any, own: list[Any], outward: list[Any]) -> None:
    if not own:
        raise BadInput("The problem has no variables.")
    if whole := [each.name() for each in own if each.attributes["integer"] or each.attributes["boolean"]]:
        raise BadInput(
            f"The problem has integer variables: {listing(whole)}. ADMM needs a convex problem, so relax them."
        )
    if unreal := [each.name() for each in own if each.is_complex()]:
        raise BadInput(
            f"The problem has complex variables: {listing(unreal)}. Use their real and imaginary parts."
        )
    if not problem.is_dcp():
        faults = [f"constraint {k}" for k, each in enumerate(problem.constraints) if not each.is_dcp()]
        where = listing(faults if problem.objective.is_dcp() else ["the objective", *faults])
        raise BadInput(f"The problem is not convex by CVXPY's rules (DCP), in {where}. Restate it.")


class _Compiler:
    """Gives a problem's conic program, for the values that its `parameters` have at the time.

    CVXPY renames and reshapes variables. So all that must be read back, the `outward` expressions and the `own`
    variables, is set equal to a new variable, the marker, whose rows are then cut out. Likewise each constraint in
    `duals` is loosened by a new variable. Its columns, which are cut out too, show which rows that constraint became.
    """

    def __init__(
        self,
        cvxpy: Any,
        problem: Any,
        variables: list[OwnVariable],
        outward: list[Any],
        own: list[Any],
        duals: dict[str, Any],
    ) -> None:
        self._cvxpy, self._variables, self._own = cvxpy, variables, own
        entries = cvxpy.hstack([cvxpy.vec(each, order="C") for each in (*outward, *own)])
        self._marker, goal = cvxpy.Variable(entries.size), problem.objective.expr
        goal = -goal if isinstance(problem.objective, cvxpy.Maximize) else goal
        slacks = {each.id: cvxpy.Variable(each.size) for each in duals.values()}
        self._slacks = {name: (slacks[each.id], each.shape) for name, each in duals.items()}
        constraints = [
            self._loosened(each, slacks[each.id]) if each.id in slacks else each
            for each in {each.id: each for each in problem.constraints}.values()
        ]
        self._marked = cvxpy.Problem(cvxpy.Minimize(goal), [*constraints, entries == self._marker])
        self.parameters = self._marked.parameters()
        # All that the program's matrices were last cut from.
        self._cut_from: list[bytes] = []

    def _loosened(self, constraint: Any, slack: Any) -> Any:
        kinds, entries = self._cvxpy.constraints, self._cvxpy.vec(constraint.expr, order="C")
        if isinstance(constraint, kinds.Equality | kinds.Zero):
            return entries == slack
        return (-entries if isinstance(constraint, kinds.NonNeg) else entries) <= slack

    def values(self) -> list[bytes]:
        """The Parameters' values, in a form that can be compared."""
        if unset := [each.name() for each in self.parameters if each.value is None]:
            raise BadInput(f"The problem has parameters with no value: {listing(unset)}. Set them first.")
        given = (each.value for each in self.parameters)
        return [np.asarray(value.toarray() if sparse.issparse(value) else value).tobytes() for value in given]

    @cached_property
    def _is_dpp(self) -> bool:
        return bool(self._marked.is_dpp())

    def compile(self, *, reusable: bool) -> "Compiled":
        """The first `reusable` compilation takes longer, and the later ones next to no time."""
        from p2padmm.objectives.conic.problem import Affine, Compiled

        cvxpy, count = self._cvxpy, len(self._variables)
        self.values()
        try:
            data, _, inverse = self._marked.get_problem_data(
                cvxpy.CLARABEL, ignore_dpp=not (reusable and self._is_dpp)
            )
        except (cvxpy.SolverError, ValueError, NotImplementedError) as error:
            raise BadInput(f"CVXPY could not compile the problem for Clarabel: {error}") from None
        levels = data["b"]
        if not all(np.isfinite(each).all() for each in (data["A"].data, data["c"])) or np.isnan(levels).any():
            raise BadInput("The problem's data hold a NaN or an infinity.")
        # Most Parameters, such as a measurement or a price, change only the vectors. The matrices then stay as
        # they are, and so do the site's factorisations.
        matrices = [data[name] for name in ("A", "P") if name in data]
        parts = [
            np.isinf(levels),
            *(part for each in matrices for part in (each.data, each.indices, each.indptr)),
        ]
        if (cut_from := [part.tobytes() for part in parts]) != self._cut_from:
            self._cut(data)
            self._cut_from = cut_from
        program = ConicProgram(
            self._quadratic, data["c"][self._columns], self._rows, levels[self._kept], self._cones
        )
        constants = levels[self._marks.indices] / self._marks.data
        private = {
            name: (Affine(matrix, constants[part]), shape)
            for name, (matrix, part, shape) in self._private.items()
        }
        offset = float(inverse[-1][cvxpy.settings.OFFSET])
        duals = {
            name: (Affine(matrix, np.zeros(matrix.shape[0])), shape)
            for name, (matrix, shape) in self._duals.items()
        }
        outward = Affine(self._outward, constants[:count])
        return Compiled(program, offset, self._variables, outward, private, duals)

    def _cut(self, data: dict[str, Any]) -> None:
        """Part the marker's rows and columns from the program's."""
        rows, levels, dims, marker = sparse.csr_array(data["A"]), data["b"], data["dims"], self._marker
        layout = data[self._cvxpy.settings.PARAM_PROB]
        if getattr(dims, "pnd", None) or layout.is_mixed_integer():
            raise BadInput("The problem needs integer variables or a cone that is not supported. Restate it.")
        columns = self._columns = np.ones(rows.shape[1], np.bool_)
        columns[layout.var_id_to_col[marker.id] + np.arange(marker.size)] = False
        marks = self._marks = rows[:, ~columns].tocsc()
        # An infinite bound is no constraint.
        kept = self._kept = ~((levels == np.inf) & (np.arange(len(levels)) >= dims.zero))
        kept[marks.indices] = False
        self._duals = {}
        for name, (slack, shape) in self._slacks.items():
            own = layout.var_id_to_col[slack.id] + np.arange(slack.size)
            # The Lagrangian's slope in the slack is minus the multiplier.
            self._duals[name], columns[own] = (-rows[kept][:, own].T, shape), False
        rows = rows[:, columns]
        self._rows = rows[kept]
        self._quadratic = sparse.csr_array(data.get("P", (len(columns), len(columns))))[columns][:, columns]
        nonnegative = int(kept[dims.zero : dims.zero + dims.nonneg].sum())
        self._cones = Cones(
            dims.zero - marker.size, nonnegative, tuple(dims.soc), tuple(dims.psd), dims.exp, tuple(dims.p3d)
        )
        self._read_back(sparse.csr_array(sparse.diags_array(-1 / marks.data) @ rows[marks.indices]))

    def _read_back(self, matrix: Any) -> None:
        """`matrix` gives the marker's entries from the program's x. A variable is private unless all of it is shared."""
        at, shared = len(self._variables), sum(kind == "coefficient" for _, kind in self._variables)
        sent = matrix[np.flatnonzero(np.diff(matrix.indptr)[:shared] == 1)].indices
        self._outward = matrix[:at]
        self._private: dict[str, tuple[Any, slice, tuple[int, ...]]] = {}
        for variable in self._own:
            part, at, name = slice(at, at + variable.size), at + variable.size, variable.name()
            if not np.isin(matrix[part].indices, sent).all():
                if name in self._private:
                    name = f"{name} ({len(self._private) + 1})"
                self._private[name] = matrix[part], part, variable.shape
