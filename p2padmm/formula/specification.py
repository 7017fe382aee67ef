"""Which columns are read, and how, before any of it is parsed. It is all that readers know of an analysis."""

from typing import NamedTuple

# The parts that a column may have beside target, feature and offset, and whether each is read as levels.
ROLES = {"weights": False, "trials": False, "time": False, "entry": False, "strata": True, "cluster": True}
# In a formula, --subset or --by it is the site's name, unless the table has a column that is called so.
SITE = "site"


class Specification(NamedTuple):
    """The fields are the options of those names, unless a comment says otherwise."""

    formula: str | None = None
    subset: str | None = None
    target: str | None = None
    categorical: tuple[str, ...] = ()
    offset: str | None = None
    # Pairs of a role and a column.
    roles: tuple[tuple[str, str], ...] = ()
    intercept: bool = True
    features: tuple[str, ...] | None = None
    exclude: tuple[str, ...] = ()
    positive: tuple[str, ...] = ()
    # The columns in --baseline, and the names in --columns.
    baselines: tuple[str, ...] = ()
    header: tuple[str, ...] = ()
    # Whether the target is read as levels, each a class, and whether the offset is added on the log scale.
    classes: bool = False
    log_offset: bool = False
    # Whether all sites' strata are one set, whose levels they must then spell alike.
    common_strata: bool = False
    # The option that lists the `features`, if they are wanted as they stand: with their gaps, and with no target.
    plain: str | None = None
    # The option that gave the formula, for messages.
    option: str = "--formula"
    # A column whose levels group the rows.
    by: str | None = None
    # Those of the plain `features`, and `by`, that are expressions, since the table has no column of their name.
    expressions: tuple[str, ...] = ()
