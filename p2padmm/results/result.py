"""What a run gives back: the findings of its analysis, in an envelope that says how the run went.

The keys of `--json` are the envelope's fields and those of every kind of findings. docs/results.md describes each.
"""

import importlib
import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeAlias, TypeVar

import msgspec
from msgspec import Struct, StructMeta, field, structs

from p2padmm.base.errors import EXIT_CODES, BadInput, InternalError, Status, Stop
from p2padmm.base.text import counted, listing
from p2padmm.results.exhibits import Column, Figure, Tabulation
from p2padmm.settings.request import declared

if TYPE_CHECKING:
    from p2padmm.base.arrays import Floats, Integers


RESULT_FORMAT = 1
# Relative errors under this differ by rounding alone.
_ROUNDING = 1e-12
# What a key holds where it does not apply.
_EMPTY: tuple[object, ...] = (None, {}, [])

# The findings that any fit may have, which no one analysis declares. They import this file, so they go by name.
_COMMON = (
    "estimates.Estimates",
    "model.GoodnessOfFit",
    "model.LassoPath",
    "problem.ProblemFindings",
    "comparison.Comparison",
)


class Findings(Struct, tag=True):
    """What an analysis found. A result holds one or several, each of another kind.

    Every field is a key of `--json` and an attribute of `Result`, in every run: its default, which must be empty or
    None, stands where it does not apply. So no two kinds share a field's name. Agents send findings to each other and
    store them, so the fields are plain values, with no arrays.

    Each method is optional, and is given the result for whatever else it needs, such as the count of rows.
    """

    # Fields that agents pass on, but that are no keys.
    unlisted: ClassVar[tuple[str, ...]] = ()

    def tables(self, result: "Result") -> list[Tabulation]:
        return []

    def figures(self, result: "Result") -> list[Figure]:
        return []

    def totals(self) -> list[str]:
        """What follows the count of rows under the tables, such as `139 events`."""
        return []

    def notes(self, result: "Result") -> list[str]:
        """Lines under the tables."""
        return []

    def is_sound(self, result: "Result") -> bool:
        """Whether findings from another agent hang together, so that they can be shown. Their types are checked."""
        return True

    def completed(self, result: "Result") -> Self:
        """A copy with what follows from the rest, such as p-values. That may take scipy, which only the process that
        shows the result should load."""
        return self

    def joined(self, everyone: Sequence[Self]) -> Self:
        """With what only some agents hold, for whoever ran them all."""
        return self


F = TypeVar("F", bound=Findings)

if TYPE_CHECKING:
    _AnyFindings: TypeAlias = Findings
else:
    # msgspec cannot know the kinds before they are loaded, so it leaves them to `Result.__post_init__`.
    _AnyFindings = Any


def kinds() -> Iterator[type[Findings]]:
    """Every kind of findings, each loaded as it is reached."""
    for path in _COMMON:
        module, name = path.split(".")
        yield getattr(importlib.import_module(f"p2padmm.results.{module}"), name)
    for analysis in declared():
        yield from analysis.findings


def _kind_with(key: str) -> type[Findings] | None:
    if key.startswith("_"):  # pickle and notebooks probe for such names, which should load nothing.
        return None
    return next((kind for kind in kinds() if key in kind.__struct_fields__), None)


def _decoded(plain: object) -> Findings:
    tag = plain.get("type") if isinstance(plain, dict) else None
    for kind in kinds():
        if kind.__name__ == tag:
            return msgspec.convert(plain, kind)
    raise ValueError("findings of an unknown kind")


class Seconds(Struct, frozen=True):
    """From the start to round 1, from the first round to the last, and in all."""

    startup: float = 0.0
    rounds: float = 0.0
    total: float = 0.0


class SiteReport(Struct, frozen=True):
    """The rows that one site used, and those it dropped for a missing value. Masks hide both."""

    name: str
    rows: int | None
    rows_dropped: int | None


class Receipt(Struct, frozen=True):
    """Which request of a standing study a result answers. Each of the `sites`' audit logs has its `id` and `digest`.

    `time` is in UTC, `release` is the asker's version of p2padmm, and `options` are those not at their defaults.
    """

    id: str
    time: str
    sites: list[str]
    release: str
    options: dict[str, Any]
    digest: str | None = None

    def as_typed(self) -> str:
        return ", ".join(
            f"{name} = {json.dumps(value, ensure_ascii=False)}" for name, value in self.options.items()
        )


@dataclass(frozen=True)
class Trace:
    """Rounds 1, 2, ...: ‖x^k − x*‖ / ‖x⁰ − x*‖ and ρ̄_k. `estimated` when x* never became known.

    The simulator also has the `bytes_sent` by the end of each.
    """

    relative_error: "Floats"
    rate: "Floats"
    estimated: bool
    bytes_sent: "Integers | None" = None


class _WithEveryKey(StructMeta):
    """Makes the findings' keys look like `Result`'s own fields, to `dir` and to the constructor."""

    def __dir__(cls) -> list[str]:
        return [*super().__dir__(), *(key for kind in kinds() for key in kind.__struct_fields__)]

    def __call__(cls, **keys: Any) -> Any:
        found = {
            key: keys.pop(key) for key in [*keys] if key not in cls.__struct_fields__ and _kind_with(key)
        }
        result = super().__call__(**keys)
        for key, value in found.items():
            if value not in _EMPTY:
                setattr(result, key, value)
        return result


class Result(Struct, metaclass=_WithEveryKey, kw_only=True, dict=True):
    """How a run ended, and what it found. Each key of `--json` is an attribute: see docs/results.md."""

    format: int = RESULT_FORMAT
    status: Status
    message: str
    internal_error: bool = False
    method: str | None = None
    masked: bool = False
    findings: list[_AnyFindings] = field(default_factory=list)
    rounds: int = 0
    exchanges: int = 0
    rate: float | None = None
    rate_bound: float | None = None
    penalty: float | None = None
    error_estimate: float | None = None
    error_checked: bool = False
    residual: float | None = None
    agents: int = 0
    rows: int = 0
    rows_dropped: int = 0
    bytes_sent: int = 0
    seconds: Seconds = Seconds()
    sites: list[SiteReport] = field(default_factory=list)
    missing_agents: list[str] = field(default_factory=list)
    missing_links: list[tuple[str, str]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    request: Receipt | None = None

    def __post_init__(self) -> None:
        self.findings = [each if isinstance(each, Findings) else _decoded(each) for each in self.findings]

    @classmethod
    def of(cls, stop: Stop, **figures: Any) -> "Result":
        """The result of a run that this ended."""
        bug = isinstance(stop, InternalError)
        return cls(status=stop.status, message=stop.message, internal_error=bug, **figures)

    # The findings.

    def part(self, kind: type[F]) -> F:
        """The findings of this kind, to read or to fill in. Empty ones are added if there are none."""
        for each in self.findings:
            if isinstance(each, kind):
                return each
        self.findings = [*self.findings, empty := kind()]
        return empty

    def __getattr__(self, key: str) -> Any:
        for each in self.findings:
            if key in each.__struct_fields__:
                return getattr(each, key)
        if kind := _kind_with(key):
            return getattr(kind(), key)
        raise AttributeError(f"'Result' object has no attribute {key!r}")

    if (
        not TYPE_CHECKING
    ):  # For scripts. The package writes through `part`, which the type checker can follow.

        def __setattr__(self, key: str, value: Any) -> None:
            if key not in self.__struct_fields__ and (kind := _kind_with(key)):
                setattr(self.part(kind), key, value)
            else:
                super().__setattr__(key, value)

    # What this process alone knows, and no message or file holds.

    @property
    def exit_code(self) -> int:
        """The status's, but never 0 for a result that should have been saved and was not."""
        return EXIT_CODES[self.status] or (EXIT_CODES["bad_input"] if "_unsaved" in self.__dict__ else 0)

    def _mark_unsaved(self, warning: str) -> None:
        self.__dict__["_unsaved"] = True
        self._warn(warning)

    def _warn(self, *lines: str) -> None:
        """Add warnings of this site's own, in a new list: the result that it passes on shares the old one."""
        self.warnings = [*self.warnings, *(line for line in lines if line not in self.warnings)]

    @property
    def trace(self) -> Trace | None:
        """The error and the rate in each round, if an observer or the simulator saw the run."""
        trace: Trace | None = self.__dict__.get("_trace")
        return trace

    def _attach(self, trace: Trace | None) -> None:
        """`rate` becomes the trace's last if that is better: the agents had none, or it is against a reference.

        Where the two agree it keeps the agents' bits, which do not depend on who watched.
        """
        self.__dict__["_trace"] = trace
        if trace is None or len(trace.rate) != self.rounds or not self.findings:
            return
        error, rate = float(trace.relative_error[-1]), float(trace.rate[-1])
        if self.rate is not None:
            # A diverged run's error may be too large for a float, so the two are compared by their logarithms.
            agree = error < _ROUNDING or (self.rate and abs(math.log(rate / self.rate)) * self.rounds < 1e-3)
            if trace.estimated or agree:
                return
        if math.isfinite(rate):
            self.rate = float(f"{rate:.10g}")

    # Ways to show it.

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        keys = {}
        for name in Result.__struct_fields__:
            if name != "findings":
                keys[name] = getattr(self, name)
                continue
            for each in (*(kind() for kind in kinds()), *self.findings):
                keys |= {
                    key: getattr(each, key) for key in each.__struct_fields__ if key not in each.unlisted
                }
        plain: dict[str, Any] = msgspec.json.decode(msgspec.json.encode(keys))
        return plain

    def _named(self) -> dict[str, "Result"]:
        """The results that it holds by name, as a plan's does."""
        return {}

    def _as_json(self) -> str:
        # json's own indenting is in Python, which takes a second for 200,000 coefficients.
        return msgspec.json.format(json.dumps(self.to_dict()), indent=2)

    def to_frame(self, name: str | None = None) -> Any:
        """The table of this name, or else the first, as a pandas data frame."""
        from p2padmm.results.display import as_frame

        tables = {table.name: table for table in tables_of(self)}
        if name is None:
            return as_frame(next(iter(tables.values()), Tabulation("", "", [Column("term", [])])))
        if name not in tables:
            raise BadInput(f"This result has no table {name!r}. It has {listing([*tables]) or 'none'}.")
        return as_frame(tables[name])

    def __str__(self) -> str:
        from p2padmm.results.display import as_text

        return as_text(tables_of(self), [*_footer(self), f"{self.status}: {self.message}"])

    def _repr_html_(self) -> str:
        from p2padmm.results.display import as_html

        warnings = (f"warning: {warning}" for warning in self.warnings)
        return as_html(
            self.status, self.message, tables_of(self), figures_of(self), [*_footer(self), *warnings]
        )


def from_keys(plain: Mapping[str, Any]) -> Result:
    """The result that has these keys, as `to_dict` gives them. Keys that this release does not know are ignored."""
    envelope = {key: plain[key] for key in Result.__struct_fields__ if key in plain}
    envelope["findings"] = [
        msgspec.convert(keys, kind)
        for kind in kinds()
        if (keys := {key: plain[key] for key in kind.__struct_fields__ if plain.get(key) not in _EMPTY})
    ]
    return msgspec.convert(envelope, Result)


def is_sound(result: Result) -> bool:
    """Whether another agent's result hangs together, so that it can be printed as this agent's own."""
    return (
        result.format == RESULT_FORMAT
        and (result.status != "ok" or any(each != type(each)() for each in result.findings))
        and len({type(each) for each in result.findings}) == len(result.findings)
        and all(each.is_sound(result) for each in result.findings)
    )


def add_inference(result: Result) -> None:
    """Complete the findings, in the process that shows them. Copies of the result keep the ones that they have."""
    result.findings = [each.completed(result) for each in result.findings]


def with_every_variable(result: Result, everyone: Iterable[Result]) -> Result:
    """With all that an agent which ended alike holds, such as its private variables, for whoever ran them all."""
    by_kind: dict[type[Findings], list[Findings]] = {type(each): [] for each in result.findings}
    for other in everyone:
        if other.status == result.status:
            for each in other.findings:
                by_kind.setdefault(type(each), []).append(each)
    own = {type(each): each for each in result.findings}
    joined = [own.get(kind, kind()).joined(alike) for kind, alike in by_kind.items()]
    return result if joined == result.findings else structs.replace(result, findings=joined)


def tables_of(result: Result) -> list[Tabulation]:
    """Those of all its findings, without the ones for a paper."""
    return [table for each in result.findings for table in each.tables(result) if not table.for_paper]


def figures_of(result: Result) -> list[Figure]:
    return [figure for each in result.findings for figure in each.figures(result)]


def notes_of(result: Result) -> Iterator[str]:
    """What the tables rest on: the rows, the findings' notes, and the request."""
    if result.rows:
        totals = (total for each in result.findings for total in each.totals())
        yield ", ".join([f"{counted(result.rows, 'row')} at {counted(result.agents, 'agent')}", *totals])
    for each in result.findings:
        yield from each.notes(result)
    if asked := result.request:
        sites = listing(asked.sites, len(asked.sites))
        yield f"request {asked.id}, answered by {sites} at {asked.time}, with p2padmm {asked.release}"


def _footer(result: Result) -> Iterator[str]:
    """The lines under the tables: the notes, the rows that were dropped, the rate and the cost."""
    yield from notes_of(result)
    for site in result.sites:
        if site.rows is not None and site.rows_dropped:
            yield f"{site.name}: {counted(site.rows, 'row')} used, {site.rows_dropped:,} dropped for a missing value"
    if result.rate is not None:
        bound = "" if result.rate_bound is None else f" (the theory's bound: {result.rate_bound:.6g})"
        penalty = "" if result.penalty is None else f", c = {result.penalty:.4g}"
        yield f"rate ρ̄_k = {result.rate:.4g}{bound} at round {result.rounds:,}{penalty}"
    if result.residual is not None:
        yield f"neighbours' iterates differ by {result.residual:.1e} at most"
    if result.missing_links:
        links = listing([f"{a}–{b}" for a, b in result.missing_links])
        yield f"{counted(len(result.missing_links), 'link')} went by a detour: {links}"
    if result.exchanges:
        sent = f"{result.bytes_sent / 1e3:,.0f} kB sent"
        yield f"{counted(result.exchanges, 'exchange')}, {sent}, {result.seconds.total:.2f} s"
