"""A site's terms, as one prox on all its copies of the variables, with a weight for each copy."""

import numpy as np

from p2padmm.base.arrays import Floats
from p2padmm.base.linalg import norm
from p2padmm.models.local import Proximal, Regulariser, Smooth
from p2padmm.models.split import Split
from p2padmm.solvers.subproblem import Subproblem


class LocalProx:
    """The first copies are the site's variables. A second term has copies of its own, unless it is `joined`."""

    def __init__(self, split: Split, *, joined: bool) -> None:
        size, named = len(split.start), split.named
        terms = [
            _SmoothProx(term, split.start[named]) if isinstance(term, Smooth) else term
            for term in split.terms
        ]
        terms = [_Reweighted(term) if term.isotropic else term for term in terms]
        if joined and len(terms) > 1:
            terms = [_SumProx(terms[0], terms[1], len(named))]
        self._terms, self.quick = terms, all(term.quick for term in terms)
        # Each term's copies, and each copy's variable.
        self.copies, self.variable = [named], np.arange(size)
        if len(terms) > 1:
            self.copies.append(np.arange(size, size + len(named)))
            self.variable = np.concatenate([self.variable, named])

    def prox(self, centre: Floats, weights: Floats, near: Floats) -> Floats:
        """A copy that no term depends on stays at its centre."""
        x = centre.copy()
        for term, own in zip(self._terms, self.copies, strict=True):
            x[own] = term.prox(centre[own], weights[own], near[own])
        return x

    def shortfall(self) -> Floats:
        """For each copy, how far the centre that the last prox solved for was from the one that it was given."""
        shortfall = np.zeros(len(self.variable))
        for term, own in zip(self._terms, self.copies, strict=True):
            if isinstance(term, _Reweighted):
                shortfall[own] = term.shortfall
        return shortfall

    def native(self, weights: Floats) -> Floats:
        """Weights like these, which every term takes as they are, and so with no shortfall."""
        weights = weights.copy()
        for term, own in zip(self._terms, self.copies, strict=True):
            if isinstance(term, _Reweighted):
                weights[own] = _one_weight(weights[own])
        return weights

    def answer(self, x: Floats) -> Floats:
        """The variables, as the last term has them, since that one holds any constraint."""
        variables = x[: len(x) - len(self.copies[0]) * (len(self.copies) - 1)].copy()
        variables[self.copies[0]] = x[self.copies[-1]]
        return variables


class _SmoothProx(Proximal):
    """The prox of a function with a gradient, by Newton's method."""

    def __init__(self, function: Smooth, start: Floats) -> None:
        self._function, self._start, self._weights = function, start, b""

    def prox(self, centre: Floats, weights: Floats, near: Floats) -> Floats:
        if weights.tobytes() != self._weights:
            zero = np.zeros(len(centre))
            start = near if np.isfinite(self._function.value(near)) else self._start
            self._solver = Subproblem(self._function, Regulariser(zero, zero), np.diag(weights), zero, start)
            self._weights = weights.tobytes()
        return self._solver.solve(-weights * centre)


class _SumProx(Proximal):
    """The prox of two terms together, by Douglas–Rachford splitting within the site, run down to rounding."""

    _MOST_ROUNDS, _ROUNDING = 5_000, 1e-15

    def __init__(self, first: Proximal, second: Proximal, size: int) -> None:
        self._first, self._second, self._state = first, second, np.zeros(size)

    def prox(self, centre: Floats, weights: Floats, near: Floats) -> Floats:
        for _ in range(self._MOST_ROUNDS):
            near = self._first.prox(self._state, weights, near)
            # The second term carries the prox's own quadratic, which adds to the splitting's.
            x = self._second.prox((centre + 2 * near - self._state) / 2, 2 * weights, near)
            self._state = self._state + x - near
            if norm(x - near) <= self._ROUNDING * (norm(x) + norm(self._state)):
                break
        return x


def _one_weight(weights: Floats) -> float:
    """The single weight that loses the fewest digits: the geometric mean of the extremes."""
    return float(np.sqrt(weights.min() * weights.max()))


class _Reweighted(Proximal):
    """A prox with a weight for each variable, from one that takes a single weight ρ.

    x = prox(v, ρ) has the subgradient g = ρ·(v − x), whatever v is. So it is the answer wanted once v makes
    g + weights·(x − centre) vanish, and Newton's method finds that v. The prox's Jacobian comes from differences, and
    is kept for as long as it serves. `shortfall` is what is left of that residual, in the units of the centre.
    """

    _MOST_STEPS, _MOST_CUTS = 8, 5
    # The relative width of a difference: near the square root of rounding, where its two errors balance.
    _WIDTH = 1e-7
    # Weights that differ by this part or less are one.
    _ALIKE = 1e-12
    # Within one linear piece a step is exact. One that leaves more than this part of the residual had a stale Jacobian.
    _FAST = 1e-2
    # Steps end at the first relative residual, or at the second if going on would take a new Jacobian.
    _ROUNDING, _NEARLY = 2e-15, 1e-11

    def __init__(self, term: Proximal) -> None:
        self._term, self._weights = term, b""
        self._pair: tuple[Floats, Floats] | None = None
        self._newton: Floats | None = None
        self.shortfall: Floats | float = 0.0

    def prox(self, centre: Floats, weights: Floats, near: Floats) -> Floats:
        if weights.max() - weights.min() <= self._ALIKE * weights[0]:
            self.shortfall = 0.0
            return self._term.prox(centre, weights, near)
        if weights.tobytes() != self._weights:
            self._weights, self._newton = weights.tobytes(), None
        self._rho, roots = np.full(len(weights), _one_weight(weights)), np.sqrt(weights)
        x, slope = self._pair or self._solved(near + weights * (centre - near) / self._rho)

        def error(x: Floats, slope: Floats) -> float:
            return norm(slope / roots + roots * (x - centre))

        size = norm(roots * x) + norm(roots * centre)
        for _ in range(self._MOST_STEPS):
            before, fresh = error(x, slope), self._newton is None
            if before <= self._ROUNDING * size:
                break
            if self._newton is None:
                self._newton = self._inverse_jacobian(x, slope, weights, size / roots)
            v, step = x + slope / self._rho, self._newton @ (slope + weights * (x - centre))
            for cuts in range(self._MOST_CUTS + 1 if fresh else 1):
                tried = self._solved(v - step / 3**cuts)
                if error(*tried) < before:
                    break
            # A fresh step that fails has met a kink, and its last, short try has crossed that.
            if fresh or error(*tried) < before:
                x, slope = tried
            if error(*tried) > self._FAST * before:
                if error(x, slope) <= self._NEARLY * size:
                    break
                self._newton = None
        self._pair, self.shortfall = (x, slope), slope / weights + x - centre
        return x

    def _solved(self, v: Floats) -> tuple[Floats, Floats]:
        """A point, and a subgradient there."""
        x = self._term.prox(v, self._rho, v)
        return x, self._rho * (v - x)

    def _inverse_jacobian(self, x: Floats, slope: Floats, weights: Floats, sizes: Floats) -> Floats:
        """Of the residual ρ·(v − x) + weights·(x − centre) in v, which is ρ + (weights − ρ)·dx/dv."""
        v, roots = x + slope / self._rho, np.sqrt(weights)
        # v mixes x and the slope, so its size lies between theirs.
        widths = self._WIDTH * sizes * np.sqrt(weights / self._rho)
        moves = np.array([self._solved(v + step)[0] - x for step in np.diag(widths)]).T / widths
        jacobian = np.diag(self._rho) + (weights - self._rho)[:, None] * moves
        inverse: Floats = np.linalg.pinv(jacobian / roots[:, None]) / roots
        return inverse
