"""Which requests are usual: those whose asker has no free choice of numbers or of rows.

An exact sum that someone may shape at will can be made to spell out a patient's values, and no rule on the numbers
stops that. So what is usual is a short list, and all else waits for the site's steward: any other function, loss or
option, present or future. This looks at the wording alone, so that waiting tells the asker nothing about the rows.
"""

import json
from collections.abc import Iterator, Sequence
from typing import Any

from p2padmm.base.errors import BadInput
from p2padmm.base.text import fold
from p2padmm.formula.expressions import variable_uses
from p2padmm.formula.model import expand
from p2padmm.formula.parser import parse
from p2padmm.formula.syntax import Call, Chain, Dot, Expression, Name, Number, Unary
from p2padmm.policy.file import Policy
from p2padmm.policy.request import Concern
from p2padmm.settings import ModelOptions, SolverOptions
from p2padmm.settings.option import flag

# Usual with any value. They name whole columns, or change only how the same sums are used.
_OPTIONS = {
    *("target", "features", "exclude", "categorical", "time", "entry", "strata"),
    *("baseline", "no_intercept", "errors", "test_terms", "masked", "tolerance", "max_rounds"),
}
# Usual with these values. The losses are smooth, and take no number from the asker.
_VALUES = {"loss": ("logistic", "poisson", "negbin", "gamma", "multinomial", "cox"), "method": ("newton",)}
# Usual functions: those of one column with no other argument, and those that only list columns.
_OF_A_COLUMN = ("factor", "as.factor", "log", "sqrt", "scale")
_OF_COLUMNS = ("Surv", "strata")
_SIGNS = {"+", "-", "*", ":", "/", "^", "%in%"}
# Three stand-ins for the columns of a formula's dot, which are enough to show whether it crosses more than two.
_DOT = ("\0a", "\0b", "\0c")

# What the steward is told that each could reveal.
_COMPUTED = (
    "Arithmetic of the asker's choosing can pick out single patients, or pack many patients' values into one number. "
    "Approve it if you can see what it is for, and it does not involve an identifier."
)
_CROSSED = "Crossing three columns or more makes small groups of patients, each with its own figures."
_SELECTED = (
    "Answers about groups that differ by one patient show that patient's values, also across three or more requests. "
    "Approve a group that the study's protocol names."
)
_WEIGHTED = (
    "A column that gives some patients nearly all the weight makes the answer nearly their own values."
)
_KINKED = "Such a fit passes through single patients' values, and other settings of it give other patients'."
_GROUPED = "Sums are shared for each part of the patients. Several ways of parting them can single some out."
_RANDOM = (
    "It sums over the groups at several variances. If the groups are few, their sizes and means can follow."
)
_OWN = "It can show this site's own figures, which masks otherwise hide."
_RISKS = {
    **dict.fromkeys(("weights", "offset", "trials"), _WEIGHTED),
    **dict.fromkeys(("quantile", "loss", "huber_delta"), _KINKED),
    **dict.fromkeys(("folds", "validate", "times", "curves"), _GROUPED),
    **dict.fromkeys(("site_intercepts", "by_site", "method", "penalty", "theta"), _OWN),
    "test_hazards": "It shares the Cox model's sums twice more, weighted by the logarithm of each event's time.",
    "propensity": "It fits a second model, of who was treated. A patient with a large weight counts for much.",
    "l1": "It takes more columns than there are patients. With cv, sums are shared for each fold of the patients.",
    "l2": "It takes more columns than there are patients, and such a fit comes close to single patients' values.",
    "cluster": "The errors rest on each cluster's own sums. If the clusters are few, this site's own figures can follow.",
    "positive": "The asker chooses which values count as the outcome, and a value that one patient has names that patient.",
    "common_baseline": "It shares the time of every event, and sums that can differ by one patient from time to time.",
    "columns": "Whoever names the columns can make one pass for another.",
}
_UNKNOWN = "Nobody has ruled out that it singles patients out. Ask what it is for."


def concerns(
    policy: Policy,
    model: ModelOptions,
    solver: SolverOptions,
    header: Sequence[str] = (),
    sites: Sequence[str] | None = None,
) -> list[Concern]:
    """What a steward must have approved before the request is answered.

    `header` is the site's own --columns, and `sites` are those that take part, unless all do.
    """
    if policy.approval == "none":
        return []
    given = model.changed() | solver.changed()
    found = [each for name, value in given.items() for each in _of_option(name, value, model, header)]
    if policy.approval == "all":
        why = "This site's policy has every new request approved."
        if sites:
            given["sites"] = sites
        found.append(
            Concern(f"request {_exactly(given)}", why, "It gives exact sums over the rows of all sites.")
        )
    return [*dict.fromkeys(found)]


def _exactly(value: Any) -> str:
    return json.dumps(value, sort_keys=True, ensure_ascii=False, default=str)


def _of_option(name: str, value: Any, model: ModelOptions, header: Sequence[str]) -> Iterator[Concern]:
    if name in _OPTIONS or value in _VALUES.get(name, ()):
        return
    if name == "formula":
        yield from _of_formula(value, model)
    elif name == "subset":
        condition = parse(value, "--subset")
        yield Concern(f"subset {condition}", f"It takes only the patients for whom {condition}.", _SELECTED)
    elif name in ("describe", "by"):
        for item in [value] if name == "by" else value:
            yield from _of_listed(item)
    elif name != "columns" or [*map(fold, value)] != [*map(fold, header)]:
        # Which values count as 1 is approved for one target.
        of = f" of {model.target or expand(model.specification()).target}" if name == "positive" else ""
        shown = ",".join(map(str, value)) if isinstance(value, tuple) else str(value)
        words = flag(name) if value is True else f"{flag(name)} {shown}"
        yield Concern(
            f"option {name} {_exactly(value)}{of}", f"It uses {words}{of}.", _RISKS.get(name, _UNKNOWN)
        )


def _of_formula(text: str, model: ModelOptions) -> Iterator[Concern]:
    target, terms = parse(text, "--formula").children
    yield from _of_variable(target)
    yield from _of_terms(terms)
    for term in expand(model.specification(), _DOT).terms:
        if len(term) > 2:
            names = sorted(each.name for each in term)
            crossed = str(terms) if set(names) & set(_DOT) else ":".join(names)
            yield Concern(f"term {crossed}", f"It crosses more than two columns, in {crossed}.", _CROSSED)


def _of_terms(node: Expression) -> Iterator[Concern]:
    """On the right of a formula, signs and numbers only say how terms are put together."""
    joins = isinstance(node, Unary) and node.sign in _SIGNS
    joins |= isinstance(node, Chain) and _SIGNS.issuperset(node.signs)
    joins |= isinstance(node, Call) and not node.function
    if joins:
        for child in node.children:
            yield from _of_terms(child)
    elif not isinstance(node, Dot | Number):
        yield from _of_variable(node)


def _of_variable(node: Expression) -> Iterator[Concern]:
    if isinstance(node, Name):
        return
    if isinstance(node, Call) and all(isinstance(each, Name) for each in node.arguments):
        if node.function in _OF_COLUMNS or (node.function in _OF_A_COLUMN and len(node.arguments) == 1):
            return
        if node.function in ("offset", "cbind", "cluster"):
            risk = _RISKS["cluster"] if node.function == "cluster" else _WEIGHTED
            yield Concern(f"term {node}", f"It uses {node}.", risk)
            return
    if isinstance(node, Chain) and node.signs[0] == "|":
        yield Concern(f"term {node}", f"It fits a random intercept, ({node}).", _RANDOM)
        return
    yield Concern(f"term {node}", f"It computes {node}.", _COMPUTED)


def _of_listed(item: str) -> Iterator[Concern]:
    """An item of a list of columns, which may be an expression."""
    try:
        node = parse(item, "")
        list(variable_uses(node))
    except BadInput:
        return  # Then it can only be a column's name, such as `weight (kg)`.
    yield from _of_variable(node)
