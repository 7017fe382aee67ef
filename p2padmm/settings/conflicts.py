"""Which options do not go together, in one table. A conflict is refused by name, before any work.

Three kinds stand beside what they belong to: an analysis lists those of its own options in `conflicts`, a family
says which options it `takes` or `refuses`, and a solver what it `needs` of a model. An option that merely has nothing
to act on is no conflict, and gets a warning: see study/unused.py.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from p2padmm.base.errors import BadInput
from p2padmm.base.limits import MAX_PROCESSES
from p2padmm.base.notices import Advice
from p2padmm.settings.own_method import OwnMethod

DEFAULT_FOLDS = 10
# Of two sites, each could subtract its own sums from the total and read the other's.
FEWEST_MASKED = 3


class Conflict:
    """`holds` names the options and facts that it looks at as its parameters. The message may show any, as {loss}."""

    def __init__(self, holds: Callable[..., object], message: str, advice: Advice | None = None) -> None:
        self.holds, self.message, self.advice = holds, message, advice
        self.names = holds.__code__.co_varnames[: holds.__code__.co_argcount]


def needs_likelihood(option: str) -> tuple[Conflict, ...]:
    """The conflicts of an option that rests on an unpenalised likelihood, as standard errors and tests do."""
    flag = f"--{option.replace('_', '-')}"
    penalised = Conflict(
        lambda given, l1, l2: option in given and (l1 or l2),
        f"{flag} does not apply to a fit under --l1 or --l2, which has no standard errors or tests. "
        "Leave one of them out.",
    )
    no_likelihood = Conflict(
        lambda given, family: option in given and not family().likelihood,
        f"{flag} does not apply to --loss {{loss}}, which is no likelihood. Leave it out.",
    )
    return penalised, no_likelihood


# Beside the options, a row may look at these facts:
#   given     the names of the model's options that are set
#   family()  the family of --loss. It is a call, since a family loads numpy
#   parsed    the formula, parsed
#   sites     the number of agents
#   data      what a run was given: "job", "table" (one, to share out), "sites", or "nothing"
#   own_code  whether every site gives an objective of its own
CONFLICTS = (
    # The model.
    Conflict(
        lambda l1, folds, validate: folds != DEFAULT_FOLDS and l1 != "cv" and validate != "folds",
        "--folds divides the rows for --l1 cv or --validate folds. Add one of those, or leave it out.",
    ),
    Conflict(
        lambda l1, family: l1 == "cv" and family().wide_model != "WideRegression",
        "--l1 cv does not apply to --loss {loss}. Give --l1 a number.",
    ),
    Conflict(
        lambda no_intercept, site_intercepts: no_intercept and site_intercepts,
        "--no-intercept and --site-intercepts contradict each other. Leave one out.",
    ),
    Conflict(
        lambda formula, target: formula is not None and target is not None,
        "--formula names the target and the features itself. Leave out --target, or it.",
    ),
    Conflict(
        lambda formula, features: formula is not None and features is not None,
        "--formula names the target and the features itself. Leave out --features, or it.",
    ),
    Conflict(
        lambda site_intercepts, parsed: site_intercepts and not parsed.intercept,
        "--site-intercepts contradicts a formula with no intercept. Leave out its 0 or -1.",
    ),
    Conflict(
        lambda positive, parsed: positive and "trials" in parsed.roles,
        "--positive does not apply to a target that counts successes. Leave it out.",
    ),
    # Standard errors.
    Conflict(
        lambda cluster, errors: cluster and errors not in (None, "robust"),
        "--cluster gives robust errors, and not --errors {errors}. Leave one out.",
    ),
    *needs_likelihood("errors"),
    *needs_likelihood("cluster"),
    Conflict(
        lambda errors, family: errors == "scaled" and not family().scalable,
        "--errors scaled does not apply to --loss {loss}. Use --errors robust.",
    ),
    # The solver.
    Conflict(
        lambda theta, penalty: theta != 1 and penalty != "theory",
        "--theta multiplies the theory's penalty. Add --penalty theory, or leave it out.",
    ),
    Conflict(
        lambda masked, method: masked and method == "dgd",
        "--method dgd shows neighbours each site's iterates, from which they can work out its sums, and "
        "--masked cannot hide those. Leave out --method.",
        "unmask",
    ),
    Conflict(
        lambda method, penalty: method not in (None, "admm") and penalty != "auto",
        "--method {method} has no penalty. Leave out --penalty.",
    ),
    # A method of one's own. A job may set --drop and --directed for it, so those wait until a run has its `sites`.
    Conflict(
        lambda masked, method: masked and isinstance(method, OwnMethod),
        "--method {method} sends its messages to neighbours, and --masked cannot hide those. Leave out --method.",
        "unmask",
    ),
    Conflict(
        lambda policy, method: policy and isinstance(method, OwnMethod),
        "--method {method} does not go with --policy, which cannot tell what its messages reveal. Leave one out.",
    ),
    Conflict(
        lambda drop, method, sites: drop and not isinstance(method, OwnMethod),
        "--drop loses the messages of a method of your own, and the built-in methods need all of theirs. Add "
        "--method FILE.py:FUNCTION, or leave it out.",
    ),
    Conflict(
        lambda directed, method, sites: directed and not isinstance(method, OwnMethod),
        "--directed is for a method of your own, and the built-in methods need links that go both ways. Add "
        "--method FILE.py:FUNCTION, or leave it out.",
    ),
    # What else masks cannot hide.
    Conflict(
        lambda masked, sites: masked and sites < FEWEST_MASKED,
        "--masked needs at least three sites with rows, and this job has {sites}. Of two, each could subtract its "
        "own sums from the total and read the other's. Add a site.",
    ),
    Conflict(
        lambda masked, sites: masked and sites > MAX_PROCESSES,
        f"--masked pairs every agent with every other, and takes {MAX_PROCESSES:,} at most. This job has "
        "{sites:,}. Use fewer.",
        "unmask",
    ),
    Conflict(
        lambda masked, site_intercepts: masked and site_intercepts,
        "--site-intercepts does not go with --masked: the sums for a site's intercept come from its rows alone, so "
        "no total hides them. Leave it out.",
        "unmask",
    ),
    Conflict(
        lambda masked, on_loss: masked and on_loss == "continue",
        "--on-loss continue does not go with --masked: the totals with and without a lost site differ by exactly "
        "its share. Leave it out. A site that is started again within --timeout is still taken back.",
    ),
    Conflict(
        lambda masked, unmasked: masked and unmasked,
        "--masked and --unmasked contradict each other. Leave one out.",
    ),
    # The data.
    Conflict(
        lambda split_by, data: split_by is not None and data == "job",
        "--split-by does not go with a job file, which lists its agents. Leave it out.",
    ),
    Conflict(
        lambda split_by, data: split_by is not None and data == "sites",
        "--split-by does not go with several sites or an objective: it shares out one table. Leave it out.",
    ),
    Conflict(
        lambda split_by, data: split_by is not None and data == "nothing",
        "--split-by does not go with the synthetic problem. Leave it out.",
    ),
    Conflict(
        lambda dim, data: dim is not None and data != "nothing",
        "--dim does not go with a job, data or an objective: it shapes the synthetic problem. Leave it out.",
    ),
    Conflict(
        lambda kappa_f, data: kappa_f is not None and data != "nothing",
        "--kappa-f does not go with a job, data or an objective: it shapes the synthetic problem. Leave it out.",
    ),
    # A site that asks for a policy must not run without one.
    Conflict(
        lambda policy, own_code: policy and own_code,
        "--policy does not apply to an objective of your own, whose code is the reader and the model. Leave it out.",
    ),
)


def refuse_conflicts(known: Mapping[str, Any], conflicts: Iterable[Conflict] = CONFLICTS) -> None:
    """Raise `BadInput` for the first that holds.

    One that looks at more than is `known` waits for a later call: a group of options knows only its own, and a run all.
    """
    for conflict in conflicts:
        if all(name in known for name in conflict.names) and conflict.holds(*map(known.get, conflict.names)):
            raise BadInput(conflict.message.format_map(known), advice=conflict.advice)
