"""From a CVXPY problem to an `Objective`. CVXPY compiles it here, once, and the rounds never call it."""

import itertools
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
from scipy import sparse

from p2padmm.base.errors import BadInput
from p2padmm.base.extras import require
from p2padmm.base.text import fold, listing
from p2padmm.models.routes import Kind
from p2padmm.objectives.conic.program import Cones, ConicProgram
from p2padmm.objectives.objective import Objective, OwnVariable

_NONE: Mapping[str, Any] = MappingProxyType({})
_KEYWORDS: dict[Kind, str] = {"coefficient": "shared", "balance": "balance", "limit": "limit"}


def from_cvxpy(
    problem: Any,
    *,
    shared: Mapping[str, Any] = _NONE,
    balance: Mapping[str, Any] = _NONE,
    limit: Mapping[str, Any] = _NONE,
) -> Objective:
    """One site's part of a convex problem. The network minimises the sum of the sites' objectives.

    `shared` names variables, or entries of them, that other sites may name too. The rest stay private.
    `balance` and `limit` name this site's affine parts of constraints: all parts add up to 0, or to 0 or less.
    """
    cvxpy = require("cvxpy", "cvxpy", "from_cvxpy")
    from p2padmm.objectives.conic.problem import Affine, Compiled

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
    program, constant, matrix, constants = _compile(cvxpy, problem, [*outward, *own])
    names = [name for name, kind in variables if kind == "coefficient"]
    sent = matrix[np.flatnonzero(np.diff(matrix.indptr)[: len(names)] == 1)].indices
    private: dict[str, tuple[Affine, tuple[int, ...]]] = {}
    at = len(variables)
    for variable in own:
        part, at = slice(at, at + variable.size), at + variable.size
        if not np.isin(matrix[part].indices, sent).all():
            name = (
                variable.name()
                if variable.name() not in private
                else f"{variable.name()} ({len(private) + 1})"
            )
            private[name] = Affine(matrix[part], constants[part]), variable.shape
    outward_part = Affine(matrix[: len(variables)], constants[: len(variables)])
    return Objective(names, prox=Compiled(program, constant, variables, outward_part, private), partial=True)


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
    parameters = (each for holder in (problem, *outward) for each in holder.parameters())
    if unset := [each.name() for each in parameters if each.value is None]:
        raise BadInput(f"The problem has parameters with no value: {listing(unset)}. Set them first.")
    if not problem.is_dcp():
        faults = [f"constraint {k}" for k, each in enumerate(problem.constraints) if not each.is_dcp()]
        where = listing(["the objective"] * (not problem.objective.is_dcp()) + faults)
        raise BadInput(f"The problem is not convex by CVXPY's rules (DCP), in {where}. Restate it.")


def _compile(cvxpy: Any, problem: Any, expressions: list[Any]) -> tuple[ConicProgram, float, Any, Any]:
    """The program, its objective's constant, and the expressions' entries as a matrix and constants.

    CVXPY renames and reshapes variables. So the expressions are set equal to a new one, whose rows are cut out.
    """
    entries = cvxpy.hstack([cvxpy.vec(each, order="C") for each in expressions])
    marker, goal = cvxpy.Variable(entries.size), problem.objective.expr
    goal = -goal if isinstance(problem.objective, cvxpy.Maximize) else goal
    marked = cvxpy.Problem(cvxpy.Minimize(goal), [*problem.constraints, entries == marker])
    try:
        data, _, inverse = marked.get_problem_data(cvxpy.CLARABEL, ignore_dpp=True)
    except (cvxpy.SolverError, ValueError, NotImplementedError) as error:
        raise BadInput(f"CVXPY could not compile the problem for Clarabel: {error}") from None
    rows, levels, dims = sparse.csr_array(data["A"]), data["b"], data["dims"]
    if getattr(dims, "pnd", None) or data[cvxpy.settings.PARAM_PROB].is_mixed_integer():
        raise BadInput("The problem needs integer variables or a cone that is not supported. Restate it.")
    if not all(np.isfinite(each).all() for each in (rows.data, data["c"])) or np.isnan(levels).any():
        raise BadInput("The problem's data hold a NaN or an infinity.")
    columns = np.zeros(rows.shape[1], np.bool_)
    columns[data[cvxpy.settings.PARAM_PROB].var_id_to_col[marker.id] + np.arange(marker.size)] = True
    marks = rows[:, columns].tocsc()
    # An infinite bound is no constraint.
    kept = ~((levels == np.inf) & (np.arange(len(levels)) >= dims.zero))
    kept[marks.indices], rows = False, rows[:, ~columns]
    quadratic = sparse.csr_array(data.get("P", (len(columns), len(columns))))[~columns][:, ~columns]
    nonnegative = int(kept[dims.zero : dims.zero + dims.nonneg].sum())
    cones = Cones(
        dims.zero - marker.size, nonnegative, tuple(dims.soc), tuple(dims.psd), dims.exp, tuple(dims.p3d)
    )
    program = ConicProgram(quadratic, data["c"][~columns], rows[kept], levels[kept], cones)
    matrix = sparse.csr_array(sparse.diags_array(-1 / marks.data) @ rows[marks.indices])
    return program, float(inverse[-1][cvxpy.settings.OFFSET]), matrix, levels[marks.indices] / marks.data
