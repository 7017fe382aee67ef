"""The policy file."""

import os
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from p2padmm.base.errors import BadInput
from p2padmm.base.files import read_text, refuse_newer, write_atomically
from p2padmm.base.text import fold, listing, suggestion
from p2padmm.base.toml import parse_toml
from p2padmm.settings.option import Group, Option, fields, shown

POLICY_FORMAT = 2
DEFAULT_POLICY = "policy.toml"
# The keys that format 2 adds, with its defaults. Format 1 has none of them, and acts by the defaults of `Policy`.
_SECOND_FORMAT = {"approval": "unusual", "count": "study", "site_figures": False}
_LARGEST_BYTES = 2**24


class Policy(Group, frozen=True, kw_only=True):
    """None allows all. The thresholds' defaults are those that DataSHIELD and vantage6 use."""

    format: Annotated[int, Option("", "the version of the file")] = 1
    columns: Annotated[tuple[str, ...] | None, Option("", "the only columns that may be used")] = None
    askers: Annotated[tuple[str, ...] | None, Option("", "the only sites that may ask")] = None
    masked: Annotated[bool, Option("", "only sums over all sites may be seen")] = True
    min_rows: Annotated[int, Option("", "the fewest complete rows, other than 0")] = 10
    min_cell: Annotated[int, Option("", "a level, class or term that has any rows must have this many")] = 3
    max_terms_per_row: Annotated[float, Option("", "the most coefficients for each complete row")] = 0.33
    event_times: Annotated[bool, Option("", "whether the times of events may be shared")] = False
    approval: Annotated[
        Literal["unusual", "all", "none"], Option("", "which requests wait for the steward")
    ] = "none"
    count: Annotated[Literal["study", "site"], Option("", "whose rows the rules count, under masks")] = "site"
    site_figures: Annotated[bool, Option("", "whether a result may show this site's own figures")] = False

    def __post_init__(self) -> None:
        for name in ("min_rows", "min_cell"):
            if getattr(self, name) < 0:
                raise BadInput(f"{name} is {getattr(self, name)}, but it must be 0 or more.")
        if not self.max_terms_per_row > 0:
            raise BadInput(f"max_terms_per_row is {self.max_terms_per_row:g}, but it must be above 0.")

    @property
    def guards_own_figures(self) -> bool:
        """Whether it also withholds the figures of its own that could be worked out from a masked result.

        Format 1 lets those through, and an upgrade must not tighten it.
        """
        return self.format > 1 and not self.site_figures

    def allows_column(self, name: str) -> bool:
        return self.columns is None or fold(name) in _folded(self.columns)

    def allows_asker(self, name: str) -> bool:
        return self.askers is None or fold(name) in _folded(self.askers)

    def summary(self) -> str:
        values = {name: getattr(self, name) for name in self.__struct_fields__}
        return "; ".join(
            f"{name} = {listing(value, 40) or 'none' if isinstance(value, tuple) else shown(value)}"
            for name, value in values.items()
            if value is not None and name != "format"
        )

    @classmethod
    def of(cls, entries: dict[str, Any]) -> Self:
        known = fields(cls)
        for key in entries.keys() - known.keys():
            hint = (
                suggestion(key.replace("-", "_"), known)
                or f" The keys are {listing(list(known))}, in no section."
            )
            raise BadInput(f"the key {key!r} is unknown.{hint}")
        if entries["format"] > 1:
            entries = _SECOND_FORMAT | entries
        elif newer := sorted(entries.keys() & _SECOND_FORMAT):
            raise BadInput(
                f"{newer[0]} is a key of format 2. Write `format = 2`, and check that format's defaults."
            )
        return cls(**{key: known[key].read(value, key) for key, value in entries.items()})


@lru_cache(maxsize=4)
def _folded(names: tuple[str, ...]) -> frozenset[str]:
    return frozenset(map(fold, names))


def read_policy(path: Path) -> Policy:
    """A key that is misspelt would leave its rule at the default, so none is passed over."""
    if os.path.isfile(path) and os.path.getsize(path) > _LARGEST_BYTES:
        raise BadInput(f"{path} is too large to be a policy. Check the path.")
    entries = parse_toml(read_text(path, "policy file"), path, "Mend that line.")
    version = entries.get("format", 1)
    refuse_newer(path, version, POLICY_FORMAT)
    if isinstance(version, bool) or version not in (1, 2, "1", "2"):
        raise BadInput(
            f"{path}: format is {shown(version)}. Write `format = 2`, or `format = 1` for an older file."
        )
    try:
        return Policy.of(entries | {"format": int(version)})
    except BadInput as error:
        raise BadInput(f"{path}: {error.message}") from None


# What a new study's sites begin with. Every rule in it has the default of format 2.
TEMPLATE = """\
# What this site answers. It is this site's own file: no other site reads it, and no request can loosen it.
# A node reads it when it starts. docs/policy.md explains each rule.
format = 2

# The only columns that may be used. With no list, all may. Leave out identifiers, exact dates and free text.
# columns = ["age", "sex", "outcome"]

# The only sites that may ask. With no list, every site of the job may.
# askers = ["porto", "braga"]

# Which requests wait until you approve them with `p2padmm review`: "unusual", "all" or "none".
# Under "none", a member who sets out to can work out a patient's values.
approval = "unusual"

# Answer only under masks, so that the others see only totals over all sites.
masked = true

# Whether a result may show this site's own figures, and the others may go on without this site.
site_figures = false

# Whether Cox's --common-baseline may share the time of each event.
event_times = false

# Under masks, the three rules below count all sites' rows together. With "site" they count this site's alone.
count = "study"
# The fewest complete rows.
min_rows = 10
# The fewest rows behind a level or a term, or between two answers.
min_cell = 3
# The most coefficients for each complete row.
max_terms_per_row = 0.33
"""


def begin_policy(folder: Path) -> Path:
    """The policy file in that folder. If there is none, one is written, with comments."""
    if not os.path.lexists(path := folder / DEFAULT_POLICY):
        write_atomically(path, TEMPLATE.encode())
    return path
