"""A job: the options that all sites share, and an entry for each member."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Literal, Self

from msgspec import Struct, field, structs

from p2padmm.base.errors import BadInput
from p2padmm.formula.dates import named_form
from p2padmm.settings.model import ModelOptions
from p2padmm.settings.option import (
    AT_A_SITE,
    LOCAL,
    Form,
    Group,
    Option,
    Repeated,
    expressions,
    pairs,
    require_number,
    text,
    texts,
    whole_texts,
)
from p2padmm.settings.request import SolverOptions, model_section

# The = of a level such as <=50 is part of it.
_RULE = re.compile(r"(?:(?P<column>[^:=]+):)?(?P<old>.*?)(?<![<>])=(?P<new>.*)", re.DOTALL)


def _codes(value: object) -> tuple[str, ...]:
    """Items written V or COL=V, or a mapping of columns to their codes."""
    if isinstance(value, Mapping):
        return tuple(f"{text(column)}={code}" for column, codes in value.items() for code in texts(codes))
    return texts(value)


def _recodings(value: object) -> dict[str, dict[str, str]]:
    """A mapping for each column, or items written COL:OLD=NEW, of which a later one may leave out COL."""
    if isinstance(value, Mapping):
        return {text(column): pairs(rules) for column, rules in value.items()}
    if isinstance(value, list | tuple) and not isinstance(value, Repeated):
        value = [piece for item in texts(value) for piece in (texts(item) if item.count("=") > 1 else [item])]
    found: dict[str, dict[str, str]] = {}
    column = ""
    for item in texts(value):
        rule = _RULE.fullmatch(item)
        if not rule or not (column := (rule["column"] or column).strip()):
            raise ValueError
        if (
            found.setdefault(column, {}).setdefault(rule["old"].strip(), rule["new"].strip())
            != rule["new"].strip()
        ):
            raise ValueError
    return found


def _renamings(value: object) -> dict[str, str]:
    if not all((found := pairs(value)).values()):
        raise ValueError
    return found


def _date_forms(value: object) -> dict[str, str]:
    """Items written COL or COL=FORMAT, or a mapping. A format may hold a comma, as %B %d, %Y does."""
    if isinstance(value, Mapping):
        return pairs(value)
    pieces = (piece for item in whole_texts(value) for piece in re.split(r",(?! *%)", item))
    found = {
        column.strip(): form.strip()
        for column, _, form in (each.partition("=") for each in pieces if each.strip())
    }
    if "" in found:
        raise ValueError
    return found


def _definitions(value: object) -> dict[str, str]:
    found = pairs(value if isinstance(value, Mapping) else [*expressions(value)])
    if not all(found.values()):
        raise ValueError
    return found


class Reading(Group, frozen=True, kw_only=True):
    """How files are read. Each is worked out from the file unless it is set."""

    TITLE = "reading files (each is worked out unless you give it)"
    COMMANDS = (*LOCAL, *AT_A_SITE, "predict")
    NEEDS = "table"

    separator: Annotated[
        str | None,
        Option("SIGN", "between cells: a sign such as ';', or tab or space", example=";", needs="file"),
    ] = None
    decimal: Annotated[Literal[".", ","] | None, Option("MARK", "the decimal mark: . or ,", example=",")] = (
        None
    )
    encoding: Annotated[
        str | None,
        Option("NAME", "of a text file, such as cp1251 or shift_jis", example="cp1252", needs="file"),
    ] = None
    sheet: Annotated[
        str | None,
        Option("NAME", "a workbook's sheet, by name or by number from 1", example="Sheet1", needs="file"),
    ] = None
    table: Annotated[
        str | None,
        Option(
            "NAME", "a database's table or view, or a data frame in .RData", example="patients", needs="file"
        ),
    ] = None
    skip_lines: Annotated[
        int | None, Option("N", "lines above the table, header not counted", example=2, needs="file")
    ] = None
    missing: Annotated[
        tuple[str, ...],
        Option(
            "[COL=]V,...",
            "values that mean missing, in one column or in all, beside NA, ? and an empty cell "
            "(as a flag, write --missing=-9,-99)",
            example=("-999", "smoker=9"),
            form=Form(_codes, 'a list, like ["-999", "smoker=9"]'),
        ),
    ] = ()
    rename: Annotated[
        dict[str, str],
        Option(
            "OLD=NEW,...",
            "the study's names for columns that a file calls otherwise",
            example={"Alter": "age"},
            form=Form(_renamings, "OLD=NEW for each column, like Alter=age"),
        ),
    ] = field(default_factory=dict)
    recode: Annotated[
        dict[str, dict[str, str]],
        Option(
            "COL:OLD=NEW,...",
            "the study's values for those that a file codes otherwise",
            example={"sex": {"M": "Male", "F": "Female"}},
            form=Form(_recodings, "COL:OLD=NEW with one NEW for each OLD, like sex:M=Male,F=Female"),
        ),
    ] = field(default_factory=dict)
    exact_levels: Annotated[
        tuple[str, ...],
        Option(
            "COL,...",
            "columns in which every spelling is its own level, such as AA and aa",
            example=("genotype",),
        ),
    ] = ()
    dates: Annotated[
        dict[str, str],
        Option(
            "COL[=FORMAT],...",
            "columns of dates, where that is not plain, and how they are written: dmy, mdy, excel or a format of strptime",
            example={"entry": "dmy"},
            form=Form(_date_forms, "COL or COL=FORMAT for each column, like entry=dmy"),
        ),
    ] = field(default_factory=dict)
    fill: Annotated[
        dict[str, str],
        Option(
            "COL=VALUE,...",
            "what a blank in a column means",
            example={"treated": "0"},
            form=Form(_renamings, "COL=VALUE for each column, like treated=0"),
        ),
    ] = field(default_factory=dict)
    define: Annotated[
        dict[str, str],
        Option(
            "NAME=EXPRESSION",
            "a new column, or a replaced one, as in glucose=glucose/18",
            example={"bmi": "weight / height^2"},
            form=Form(_definitions, "NAME=EXPRESSION once for each name, like glucose=glucose/18"),
        ),
    ] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for column, form in self.dates.items():
            if form and not named_form(form):
                raise BadInput(
                    f"--dates {column}={form} names no way of writing dates. Give dmy, mdy or ymd, a format with a "
                    "year such as %d.%m.%Y, or for a count of days excel, sas, stata or r."
                )
        for name, expression in self.define.items():
            from p2padmm.formula.model import definition  # It loads numpy.

            definition(name, expression)


class NetworkOptions(Group, frozen=True, kw_only=True):
    """Who talks to whom, and for how long they wait."""

    TITLE = "network"
    COMMANDS = (*LOCAL, *AT_A_SITE, "observe")

    topology: Annotated[
        str,
        Option(
            "SPEC",
            "line, ring, star, complete, tree, grid:5x5, random:P, bipartite:IMBALANCE:P, a ready graph or a file",
        ),
    ] = "ring"
    seed: Annotated[int, Option("N", "draws a random topology, and the synthetic problem")] = 0
    timeout: Annotated[float, Option("S", "seconds that a neighbour may be silent", needs="sockets")] = 60.0
    start_timeout: Annotated[
        float,
        Option(
            "S",
            "seconds to wait for a neighbour's first word",
            needs="sockets",
            commands=("run", "simulate", "init", "agent"),
        ),
    ] = 3600.0
    on_loss: Annotated[
        Literal["stop", "continue"],
        Option("", "whether a majority goes on without a lost agent", needs="sockets"),
    ] = "stop"
    insecure: Annotated[bool, Option("", "run with no keys and no encryption", needs="sockets")] = False

    def __post_init__(self) -> None:
        require_number("timeout", self.timeout)
        require_number("start_timeout", self.start_timeout)
        require_number("seed", self.seed, zero=True)


JOB_FORMAT = 1

SECTIONS = ("model", "reading", "solver", "network")


class Endpoint(Group, frozen=True, kw_only=True):
    """The observer's entry in a job, and the part of an agent's entry that concerns its links."""

    address: Annotated[
        str | None,
        Option("", "what others dial; a site with none dials out", example="host.example:7100"),
    ] = None
    bind: Annotated[
        str | None, Option("", "where to listen, if not at the address's port", example="0.0.0.0:7100")
    ] = None
    key: Annotated[str | None, Option("", "the public key, from `p2padmm keygen`", example="...")] = None


class AgentEntry(Endpoint, frozen=True, kw_only=True):
    """An agent's entry in a job. `block` and `where` serve agents that share one file."""

    relay: Annotated[
        bool | Literal["only"],
        Option("", "true forwards the others' sealed messages; on a host with no data", example=True),
    ] = False
    data: Annotated[
        str | None, Option("", "relative to this file; `agent --data` overrides it", example="site.csv")
    ] = None
    block: Annotated[
        tuple[int, int] | None, Option("", "the i-th of n blocks of the file's rows", example=(1, 4))
    ] = None
    where: Annotated[
        tuple[str, str] | None,
        Option("", "the rows with this value in this column", example=("region", "north")),
    ] = None
    reading: Annotated[
        Reading | None, Option("", "overrides [reading] for this site", example={"separator": ";"})
    ] = None


class Job(Struct, frozen=True, kw_only=True):
    """A whole job. `path` is its file, if it has one; relative paths start from `folder`.

    `relays` are the entries with relay = "only", which are no agents of the fit.
    """

    model: ModelOptions = field(default_factory=lambda: model_section()())
    reading: Reading = field(default_factory=Reading)
    solver: SolverOptions = field(default_factory=SolverOptions)
    network: NetworkOptions = field(default_factory=NetworkOptions)
    agents: dict[str, AgentEntry] = field(default_factory=dict)
    relays: dict[str, AgentEntry] = field(default_factory=dict)
    observer: Endpoint | None = None
    path: Path | None = None

    @property
    def folder(self) -> Path:
        return self.path.parent if self.path else Path()

    @property
    def sites(self) -> dict[str, AgentEntry]:
        """The agents, and then the hosts that only relay."""
        return self.agents | self.relays

    def sections(self) -> dict[str, Group]:
        return {name: getattr(self, name) for name in SECTIONS}

    def updated(self, options: Mapping[str, object]) -> Self:
        """The job with these options in place of its own settings, those of single sites included."""
        agents = {
            name: structs.replace(agent, reading=agent.reading.updated(options)) if agent.reading else agent
            for name, agent in self.agents.items()
        }
        sections = {name: section.updated(options) for name, section in self.sections().items()}
        return structs.replace(self, agents=agents, **sections)

    def reading_at(self, name: str) -> Reading:
        """How one agent reads its file: the job's way, but for what its own entry says."""
        own = self.agents[name].reading
        return structs.replace(self.reading, **own.changed()) if own else self.reading
