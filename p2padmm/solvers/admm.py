"""Algorithm 1 of Shi, Ling, Yuan, Wu and Yin: decentralized consensus ADMM, in the user's units.

With penalty c, degree d, sums over the neighbours j, and x = α = 0 at the start, agent i repeats:

    solve  ∇f_i(x) + α + 2c·d·x − c·(d·x_old + Σ x_j) = 0  for x
    α += c·(d·x − Σ x_j)

For speed, `simulator/engine.py` has the same rounds on whole arrays, for least squares.
"""

import numpy as np
from msgspec import Struct

from p2padmm.base.arrays import Finite
from p2padmm.base.errors import BadInput, PeerFault
from p2padmm.design.census import values
from p2padmm.graphs.theory import best_penalty, rate_bound, spectrum
from p2padmm.models.local import Smooth
from p2padmm.models.model import Model, Solution
from p2padmm.session import wire
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.session.tally import Tally, held_by
from p2padmm.settings import SolverOptions
from p2padmm.solvers.generators import GeneratorMethod, Heard, Rounds, SiteView
from p2padmm.solvers.loop import Loop

# A least curvature under this part of the greatest is rounding.
_FLAT = 1e-15


def algorithm_1(site: SiteView, penalty: float) -> Rounds:
    x, zero = site.start, np.zeros_like(site.start)
    argmin = site.minimiser(penalty * len(site.neighbours))
    # As vectors, with which numpy works sooner than with numbers.
    c, degree, ones = zero + penalty, zero + len(site.neighbours), np.ones(len(site.neighbours))
    alpha = site.state.get("alpha", zero)
    own = degree * x
    others = site.state.get("others", own)
    while True:
        x = argmin(alpha - c * (own + others))
        heard = yield x, x
        own, others = degree * x, ones.dot(heard.rows)
        alpha = alpha + c * (own - others)
        site.state = {"alpha": alpha, "others": others}


class Algorithm1(GeneratorMethod):
    def pause(self) -> Steps[None]:
        """The last messages go into α, so that the next solve's rounds are just those that would have followed."""
        self._rounds.send(Heard(self.site.neighbours, self.rows))
        yield from ()

    def remedies(self) -> tuple[str, None]:
        return "Raise --max-rounds, or use --penalty auto.", None


def solve(loop: Loop, model: Model, options: SolverOptions, start: Solution | None) -> Steps[Solution]:
    c, bound = yield from _agree_on_penalty(loop.session, model, options)
    site = SiteView(loop.session, model, start)
    method = Algorithm1(loop, site, algorithm_1(site, c), options.tolerance)
    method.penalty, method.rate_bound = c, bound
    return (yield from loop.solve(method))


class _Curvature(Struct):
    """The paper's m_f and M_f at one site. `most` is None if no bound is known."""

    site: str
    least: Finite = 0.0
    most: Finite | None = None


def _own_curvature(model: Model, site: str) -> _Curvature:
    if not (isinstance(model.local, Smooth) and (bounds := model.local.curvature_bounds())):
        return _Curvature(site)
    ridge = np.diag(model.regulariser.l2 * model.share)
    low, high = (np.linalg.eigvalsh(model.coordinates.user_hessian(bound + ridge)) for bound in bounds)
    return _Curvature(site, float(low[0]) if low[0] > _FLAT * high[-1] else 0.0, float(high[-1]))


def _agree_on_penalty(
    session: Session, model: Model, options: SolverOptions
) -> Steps[tuple[float, float | None]]:
    """The penalty c, and the theory's bound on the rate. The bound is None where the theory does not apply."""

    def choose(pooled: Tally) -> tuple[float, float | None]:
        sites = values(pooled, "curvature", _Curvature)
        flattest, most = min(sites, key=lambda site: site.least), max(site.most or 0.0 for site in sites)
        if obstacle := _obstacle(model, sites, flattest):
            if options.penalty == "theory":
                raise BadInput(f"--penalty theory needs {obstacle}. Use --penalty auto, or give a number.")
            return 1.0 if isinstance(options.penalty, str) else options.penalty, None
        figures, c = spectrum(session.graph), options.penalty
        if isinstance(c, str):
            c = options.theta * best_penalty(figures, flattest.least, most)
        return c, rate_bound(figures, flattest.least, most, c)

    own = {"curvature": {session.name: wire.plain(_own_curvature(model, session.name))}}
    c, bound = yield from session.pool(Tally(held_by(session.me, own)), choose, tuple[Finite, Finite | None])
    if c <= 0:
        raise PeerFault("a penalty that is not positive")
    return c, bound


def _obstacle(model: Model, sites: list[_Curvature], flattest: _Curvature) -> str | None:
    """What the theory needs and does not have."""
    if len(sites) == 1:
        return "at least two agents"
    if model.regulariser.sparse:
        return "smooth functions, and --l1 is not"
    if any(site.most is None for site in sites):
        return "a known bound M_f on the curvature, and this loss or objective has none"
    if flattest.least <= 0:
        return (
            f"every site's function to be strongly convex, but m_f is 0 at site {flattest.site} (too few "
            "rows, a column that is constant there, or a loss that flattens out)"
        )
    return None
