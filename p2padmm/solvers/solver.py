"""What each solver needs of a model and reveals of a site, and so which one runs."""

from enum import Flag, auto
from importlib import import_module

from msgspec import Struct

from p2padmm.base.errors import JointStop
from p2padmm.models.model import Model, Offer, Solution
from p2padmm.session.steps import Steps
from p2padmm.settings import SolverOptions
from p2padmm.solvers.loop import Loop


class Reveals(Flag):
    """What a solver shows of a site, beside totals over all sites."""

    TOTALS_ALONE = 0
    # It needs the sums of each subtree, which masks would hide.
    SUBTREES = auto()
    # Neighbours see its iterates, from which they can work its function out.
    ITERATES = auto()
    # A total opens in every round, and these tell more than the pooled function does. It is for masks alone.
    ROUND_TOTALS = auto()

    def suits(self, masked: bool) -> bool:
        return not self & (Reveals.SUBTREES | Reveals.ITERATES if masked else Reveals.ROUND_TOTALS)


class Solver(Struct, frozen=True):
    """`solve(loop, model, options, start)` in `module`, which loads on first use.

    It serves `--method` `method`. `tuned` says whether it is for a `--penalty` other than `auto`; None, for both.
    """

    module: str
    method: str
    needs: Offer
    reveals: Reveals
    tuned: bool | None = False

    def solve(
        self, loop: Loop, model: Model, options: SolverOptions, start: Solution | None
    ) -> Steps[Solution]:
        """Every site gives its own `start`, of the same earlier solve, or none does. What does not fit is ignored."""
        module = f"p2padmm.solvers.{self.module}"
        steps: Steps[Solution] = import_module(module).solve(loop, model, options, start)
        return steps


# With no --method, the first that can serve runs.
SOLVERS = (
    Solver("tree_admm", "admm", Offer.HESSIAN | Offer.SUM, Reveals.SUBTREES | Reveals.ITERATES),
    Solver("admm", "admm", Offer.HESSIAN | Offer.SUM, Reveals.ITERATES, tuned=True),
    Solver("prox_admm", "admm", Offer.PROX | Offer.SUM, Reveals.ITERATES, tuned=None),
    Solver("newton", "newton", Offer.HESSIAN, Reveals.TOTALS_ALONE),
    Solver("prox_admm", "admm", Offer.PROX | Offer.SUM, Reveals.ROUND_TOTALS),
    Solver("wide.solve", "newton", Offer.OPERATOR, Reveals.TOTALS_ALONE),
    Solver("dgd", "dgd", Offer.HESSIAN | Offer.SUM, Reveals.ITERATES),
)

_LACKING = {
    Offer.HESSIAN: "every site's gradient, and no prox",
    Offer.PROX: "a function that each site can minimise alone",
    Offer.SUM: "a function that is a sum over the sites",
}


def candidates(options: SolverOptions) -> list[Solver]:
    """Those that the options allow, the preferred one first."""
    if own := options.own_method:
        return [Solver("own", own.name, Offer.SUM, Reveals.ITERATES)]
    return [
        solver
        for solver in SOLVERS
        if options.method in (None, solver.method)
        and solver.tuned in (None, options.penalty != "auto")
        and solver.reveals.suits(options.masked)
    ]


def choose_solver(offers: Offer, options: SolverOptions) -> Solver:
    if options.masked and Offer.HESSIAN in offers and (options.method == "admm" or options.penalty != "auto"):
        raise JointStop(
            "bad_input",
            f"{'--method admm' if options.method else '--penalty'} does not go with --masked for this model. ADMM shows "
            "neighbours each site's iterates, from which they can work out its sums, and Newton's method needs only "
            "totals. Leave it out.",
        )
    allowed = candidates(options)
    for solver in allowed:
        if solver.needs in offers:
            return solver
    if options.masked:
        asked = "--method" if options.penalty == "auto" else "--penalty"
        raise JointStop(
            "bad_input", f"That {asked} cannot serve this model under --masked. Leave out {asked}."
        )
    lacking = next(iter(allowed[0].needs & ~offers))
    able = [solver.method for solver in SOLVERS if solver.needs in offers]
    asked = f"--method {allowed[0].method}" if options.method else "--penalty"
    raise JointStop("bad_input", f"{asked} needs {_LACKING[lacking]}. Use --method {able[0]}.")
