"""What a job or a request asks for: the options of its analyses, and of the solver.

An analysis declares its own options, in its own file. They reach the flags, the job's [model], a request and a stored
result as fields of `ModelSection`, which is made here from the list of analyses.
"""

from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

from msgspec import defstruct, field, structs

from p2padmm.base.errors import BadInput
from p2padmm.settings.conflicts import Conflict, refuse_conflicts
from p2padmm.settings.model import ModelOptions
from p2padmm.settings.option import FITTING, Group, Option, fields, flag, require_number
from p2padmm.settings.own_method import OwnMethod


class SolverOptions(Group, frozen=True, kw_only=True):
    """How the optimum is sought. The defaults need no tuning."""

    TITLE = "solver"
    COMMANDS = FITTING

    penalty: Annotated[
        Literal["auto", "theory"] | float,
        Option("auto|theory|C", "auto, theory, or a number: the paper's c"),
    ] = "auto"
    theta: Annotated[float, Option("T", "multiplies the theory's penalty")] = 1.0
    tolerance: Annotated[float, Option("T", "the relative error that counts as converged")] = 1e-8
    max_rounds: Annotated[int, Option("K", "the run ends as round_limit after these")] = 10_000
    method: Annotated[
        Literal["admm", "newton", "dgd"] | None,
        Option(
            "",
            "by default admm, but newton for a wide model and for most masked ones; as a flag, also FILE.py:FUNCTION",
            example="admm",
            own_code=("run", "simulate", "agent", "check", "observe"),
        ),
    ] = None
    masked: Annotated[
        bool, Option("", "hide each site's own numbers, so that only sums over all sites are ever seen")
    ] = False
    drop: Annotated[
        float, Option("P", "lose each message of a method of your own with this probability", example=0.3)
    ] = 0.0
    directed: Annotated[
        bool, Option("", "send the messages of a method of your own only along the topology's arcs")
    ] = False

    @property
    def own_method(self) -> OwnMethod | None:
        method: object = self.method
        return method if isinstance(method, OwnMethod) else None

    def __post_init__(self) -> None:
        if not isinstance(self.penalty, str):
            require_number("penalty", self.penalty)
        require_number("theta", self.theta)
        require_number("tolerance", self.tolerance)
        if not 0 < self.max_rounds < 2**31:
            raise BadInput(f"--max-rounds is {self.max_rounds}, but it must be from 1 to 2,147,483,647.")
        if not 0 <= self.drop < 1:
            raise BadInput(
                f"--drop is {self.drop:g}, but it must be a probability of 0 or more, and under 1."
            )
        refuse_conflicts(structs.asdict(self))


class Declared:
    """What the settings and a result must know of an analysis. analyses/analysis.py has the rest."""

    # Its own options. It runs if any of them is set, and messages call it by the first.
    Options: ClassVar[type[Group]] = Group
    # Those that arise from its options.
    conflicts: ClassVar[tuple[Conflict, ...]] = ()
    # The kinds of `Findings` that it adds to a result. Their fields are keys of --json.
    findings: ClassVar[tuple[type[Any], ...]] = ()
    # Whether it takes the place of the regression, or else builds on it.
    stands_alone: ClassVar[bool] = False
    # Whether it then is a fit of another kind, on which nothing can build.
    fits: ClassVar[bool] = False

    def __init__(self, model: ModelOptions, solver: SolverOptions) -> None:
        self.options: Any = self.Options.within(model)
        self.model, self.solver = model, solver

    @classmethod
    def is_asked(cls, model: ModelOptions) -> bool:
        return bool(cls.Options.within(model).changed())

    @classmethod
    def called(cls) -> str:
        """The option that asks for it."""
        return next(iter(fields(cls.Options)))

    @classmethod
    def flag(cls) -> str:
        """What messages call it."""
        return flag(cls.called())


@cache
def declared() -> tuple[type[Declared], ...]:
    """The listed analyses. They import the settings, so they load on first use."""
    listed = import_module("p2padmm.analyses").ANALYSES
    return tuple(getattr(import_module(f"p2padmm.analyses.{file}"), name) for file, name in listed.items())


def asked_for(model: ModelOptions) -> list[type[Declared]]:
    return [kind for kind in declared() if kind.is_asked(model)]


def _check_section(section: ModelOptions) -> None:
    ModelOptions.__post_init__(section)
    asked = asked_for(section)
    for kind in asked:
        refuse_conflicts(section.facts(), kind.conflicts)
    if len(alone := [kind.flag() for kind in asked if kind.stands_alone]) > 1:
        raise BadInput(f"{alone[0]} and {alone[1]} are separate analyses. Ask for one at a time.")
    if any(kind.fits for kind in asked) and (
        more := [kind.flag() for kind in asked if not kind.stands_alone]
    ):
        raise BadInput(f"{more[0]} does not go with {alone[0]}. Leave one of them out.")


@cache
def model_section() -> type[ModelOptions]:
    """The regression's options and every listed analysis's, side by side. `Group.within` picks out one's own."""
    added: list[Any] = [
        (
            each.name,
            Annotated[each.hint, each.option],
            field(default_factory=dict) if each.default == {} else each.default,
        )
        for kind in declared()
        for each in fields(kind.Options).values()
    ]
    namespace = {
        "__doc__": "What is fitted. It must be the same at every site.",
        "__post_init__": _check_section,
    }
    section: Any = defstruct(
        "ModelSection", added, bases=(ModelOptions,), module=__name__, namespace=namespace, kw_only=True
    )
    return section  # type: ignore[no-any-return]


if TYPE_CHECKING:
    ModelSection = ModelOptions
else:

    def __getattr__(name: str) -> Any:
        """Annotations and pickles find `ModelSection` by name."""
        if name != "ModelSection":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return model_section()
