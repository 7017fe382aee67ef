"""The options that say how the optimum is sought."""

from typing import Annotated, Literal

from p2padmm.base.errors import BadInput
from p2padmm.settings.option import FITTING, Group, Option, require_number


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
            "by default admm, but newton for a wide model and for most masked ones",
            example="admm",
        ),
    ] = None
    masked: Annotated[
        bool, Option("", "hide each site's own numbers, so that only sums over all sites are ever seen")
    ] = False

    def __post_init__(self) -> None:
        if not isinstance(self.penalty, str):
            require_number("penalty", self.penalty)
        require_number("theta", self.theta)
        require_number("tolerance", self.tolerance)
        if not 0 < self.max_rounds < 2**31:
            raise BadInput(f"--max-rounds is {self.max_rounds}, but it must be from 1 to 2,147,483,647.")
        if self.theta != 1 and self.penalty != "theory":
            raise BadInput("--theta multiplies the theory's penalty. Add --penalty theory, or leave it out.")
        if self.masked and self.method == "dgd":
            raise BadInput(
                "--method dgd shows neighbours each site's iterates, from which they can work out its sums, and "
                "--masked cannot hide those. Leave out --method."
            )
        if self.method not in (None, "admm") and self.penalty != "auto":
            raise BadInput(f"--method {self.method} has no penalty. Leave out --penalty.")
