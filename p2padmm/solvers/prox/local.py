"""A site's terms, as one prox on all its copies of the variables."""

import numpy as np

from p2padmm.base.arrays import Floats
from p2padmm.base.linalg import norm
from p2padmm.models.local import Proximal, Regulariser, Smooth
from p2padmm.models.split import Split
from p2padmm.solvers.subproblem import Subproblem

# --- A prox with a weight for each variable, from one that takes a single weight.
#
# x = prox(v, ρ) has the subgradient g = ρ·(v − x), whatever v is. So it is the answer wanted once v makes
# g + weights·(x − centre) vanish, and Newton's method finds that v. The prox's Jacobian comes from differences, and
# is kept for as long as it serves.

_MOST_STEPS, _MOST_CUTS = 8, 5
_WIDTH = 1e-7
# Weights this close together are one. A step must shrink the residual by the second figure, or the Jacobian is stale.
_ALIKE, _FAST = 1e-12, 1e-2
_ROUNDING, _NEARLY = 2e-15, 1e-11


def one_weight(weights: Floats) -> float:
    """The single weight that loses the fewest digits."""
    return float(np.sqrt(weights.min() * weights.max()))


class Reweighted(Proximal):
    """`shortfall` is how far, for each variable, the last answer's centre was from the one given."""

    def __init__(self, term: Proximal) -> None:
        self._term, self._weights = term, b""
        self._pair: tuple[Floats, Floats] | None = None
        self._newton: Floats | None = None
        self.shortfall: Floats | float = 0.0

    def prox(self, centre: Floats, weights: Floats, near: Floats) -> Floats:
        if weights.max() - weights.min() <= _ALIKE * weights[0]:
            self.shortfall = 0.0
            return self._term.prox(centre, weights, near)
        if weights.tobytes() != self._weights:
            self._weights, self._newton = weights.tobytes(), None
        self._rho, roots = np.full(len(weights), one_weight(weights)), np.sqrt(weights)
        x, slope = self._pair or self._solved(near + weights * (centre - near) / self._rho)

        def error(x: Floats, slope: Floats) -> float:
            return norm(slope / roots + roots * (x - centre))

        size = norm(roots * x) + norm(roots * centre)
        for _ in range(_MOST_STEPS):
            before, fresh = error(x, slope), self._newton is None
            if before <= _ROUNDING * size:
                break
            if self._newton is None:
                self._newton = self._inverse_jacobian(x, slope, weights, size / roots)
            v, step = x + slope / self._rho, self._newton @ (slope + weights * (x - centre))
            for cuts in range(_MOST_CUTS + 1 if fresh else 1):
                tried = self._solved(v - step / 3**cuts)
                if error(*tried) < before:
                    break
            # A fresh step that fails has met a kink, and its last, short try has crossed that.
            if fresh or error(*tried) < before:
                x, slope = tried
            if error(*tried) > _FAST * before:
                if error(x, slope) <= _NEARLY * size:
                    break
                self._newton = None
        self._pair, self.shortfall = (x, slope), slope / weights + x - centre
        return x

    def _solved(self, v: Floats) -> tuple[Floats, Floats]:
        x = self._term.prox(v, self._rho, v)
        return x, self._rho * (v - x)

    def _inverse_jacobian(self, x: Floats, slope: Floats, weights: Floats, sizes: Floats) -> Floats:
        v, roots = x + slope / self._rho, np.sqrt(weights)
        # v mixes x and the slope, so its size lies between theirs.
        widths = _WIDTH * sizes * np.sqrt(weights / self._rho)
        moves = np.array([self._solved(v + step)[0] - x for step in np.diag(widths)]).T / widths
        jacobian = np.diag(self._rho) + (weights - self._rho)[:, None] * moves
        inverse: Floats = np.linalg.pinv(jacobian / roots[:, None]) / roots
        return inverse


# --- A site's terms, as one prox on all its copies of the variables.

_MOST_INNER_ROUNDS = 5_000
_INNER_ROUNDING = 1e-15


class _ByNewton(Proximal):
    def __init__(self, function: Smooth, start: Floats) -> None:
        self._function, self._start, self._weights = function, start, b""

    def prox(self, centre: Floats, weights: Floats, near: Floats) -> Floats:
        if weights.tobytes() != self._weights:
            zero = np.zeros(len(centre))
            start = near if np.isfinite(self._function.value(near)) else self._start
            self._solver = Subproblem(self._function, Regulariser(zero, zero), np.diag(weights), zero, start)
            self._weights = weights.tobytes()
        return self._solver.solve(-weights * centre)


class _Sum(Proximal):
    """The prox of two terms together, by Douglas–Rachford splitting within the site."""

    def __init__(self, first: Proximal, second: Proximal, size: int) -> None:
        self._first, self._second, self._state = first, second, np.zeros(size)

    def prox(self, centre: Floats, weights: Floats, near: Floats) -> Floats:
        for _ in range(_MOST_INNER_ROUNDS):
            near = self._first.prox(self._state, weights, near)
            x = self._second.prox((centre + 2 * near - self._state) / 2, 2 * weights, near)
            self._state = self._state + x - near
            if norm(x - near) <= _INNER_ROUNDING * (norm(x) + norm(self._state)):
                break
        return x


class Terms:
    """The first copies are the site's variables. A further term has copies of its own, unless it is `joined`."""

    def __init__(self, split: Split, *, joined: bool) -> None:
        start = split.start[split.named]
        terms = [_ByNewton(term, start) if isinstance(term, Smooth) else term for term in split.terms]
        terms = [Reweighted(term) if term.isotropic else term for term in terms]
        if joined and len(terms) > 1:
            terms = [_Sum(terms[0], terms[1], len(split.named))]
        size, named = len(split.start), split.named
        further = [np.arange(size, size + len(named))] if len(terms) > 1 else []
        self._terms, self.quick = terms, all(term.quick for term in terms)
        # Each term's copies, and each copy's variable.
        self.copies = [named, *further]
        self.variable = np.concatenate([np.arange(size), *(named for _ in further)])

    def prox(self, centre: Floats, weights: Floats, near: Floats) -> Floats:
        """A copy that no term depends on stays at its centre."""
        x = centre.copy()
        for term, own in zip(self._terms, self.copies, strict=True):
            x[own] = term.prox(centre[own], weights[own], near[own])
        return x

    def shortfall(self) -> Floats:
        """For each copy, how far the last solve was from its centre's."""
        shortfall = np.zeros(len(self.variable))
        for term, own in zip(self._terms, self.copies, strict=True):
            if isinstance(term, Reweighted):
                shortfall[own] = term.shortfall
        return shortfall

    def direct(self, weights: Floats) -> Floats:
        """Weights like these, which every term takes as they are."""
        weights = weights.copy()
        for term, own in zip(self._terms, self.copies, strict=True):
            if isinstance(term, Reweighted):
                weights[own] = one_weight(weights[own])
        return weights

    def answer(self, x: Floats) -> Floats:
        """The variables, as the last term has them, since that one holds any constraint."""
        variables = x[: len(x) - len(self.copies[0]) * (len(self.copies) - 1)].copy()
        variables[self.copies[0]] = x[self.copies[-1]]
        return variables
