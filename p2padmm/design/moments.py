"""Weighted means and scatter matrices, kept free of cancellation within a site and between sites."""

import math

import numpy as np
from msgspec import Struct

from p2padmm.base.arrays import Floats, Precise

# The rounding of one precise addition, with a margin.
_PRECISE_ROUNDING = 2.0**-101


class Moments(Struct, frozen=True):
    """Σw, the weighted mean of each column, and Σ w·(row − mean)(row − mean)ᵀ.

    The mean is `origin` + `offset`, which keeps its digits in a column that lies far from zero.
    """

    weight: float
    origin: Floats
    offset: Floats
    scatter: Floats

    @classmethod
    def empty(cls, size: int) -> "Moments":
        return cls(0.0, np.zeros(size), np.zeros(size), np.zeros((size, size)))

    @classmethod
    def of(cls, rows: Floats, weights: Floats | None) -> "Moments":
        """`rows` is overwritten."""
        weight = float(len(rows) if weights is None else weights.sum())
        if weight == 0:
            return cls.empty(rows.shape[1])
        # Measuring from one of the rows gives a constant column a scatter of exactly 0.
        origin = rows[0 if weights is None else int(weights.argmax())].copy()
        rows -= origin
        offset = (rows.sum(axis=0) if weights is None else weights @ rows) / weight
        rows -= offset
        if weights is not None:
            rows *= np.sqrt(weights)[:, None]
        return cls(weight, origin, offset, rows.T @ rows)

    @classmethod
    def from_products(cls, products: Precise, sites: int = 1) -> "Moments":
        """The reverse of `products`, which were added over this many sites."""
        weight, sums = products[0, 0], products[0, 1:]
        if not weight.high > 0:
            return cls.empty(len(sums.high))
        origin = sums.high / weight.high
        offset = (sums - weight * Precise.of(origin)).high / weight.high
        scatter = (products[1:, 1:] - sums[:, None] * Precise.sum(origin, offset)).high
        constant = scatter.diagonal() <= _PRECISE_ROUNDING * math.sqrt(sites) * products.high.diagonal()[1:]
        scatter[constant] = scatter[:, constant] = 0.0
        origin[constant], offset[constant] = (origin + offset)[constant], 0.0
        return cls(float(weight.high), origin, offset, (scatter + scatter.T) / 2)

    def products(self) -> Precise:
        """Σ w·row·rowᵀ, for rows that begin with a 1. Unlike moments these simply add, but they need twice the digits."""
        mean = Precise.sum(np.concatenate(([1.0], self.origin)), np.concatenate(([0.0], self.offset)))
        scatter = np.zeros((len(mean.high),) * 2)
        scatter[1:, 1:] = self.scatter
        return (Precise.of(self.weight) * mean)[:, None] * mean + Precise.of(scatter)

    @property
    def mean(self) -> Floats:
        return self.origin + self.offset

    @property
    def variance(self) -> Floats:
        return self.scatter.diagonal() / self.weight

    def about(self, centre: Floats) -> Floats:
        """Σ w·(row − centre)(row − centre)ᵀ."""
        gap = (self.origin - centre) + self.offset
        return self.scatter + self.weight * gap[:, None] * gap

    def leading(self, size: int) -> "Moments":
        """Of the first columns alone."""
        return Moments(self.weight, self.origin[:size], self.offset[:size], self.scatter[:size, :size].copy())

    def widened(self, size: int) -> "Moments":
        """With more columns, which are 0 in every row."""
        more = (0, size - len(self.origin))
        return Moments(
            self.weight, *(np.pad(part, more) for part in (self.origin, self.offset, self.scatter))
        )

    def __add__(self, other: "Moments") -> "Moments":
        """Chan, Golub and LeVeque's update: S = S₁ + S₂ + w₁w₂/(w₁ + w₂)·ddᵀ, where d is the gap between the means."""
        if not (self.weight and other.weight):
            return self if self.weight else other
        heavy, light = (self, other) if self.weight >= other.weight else (other, self)
        weight = heavy.weight + light.weight
        gap = (light.origin - heavy.origin) + (light.offset - heavy.offset)
        between = gap[:, None] * gap * (heavy.weight * (light.weight / weight))
        offset = heavy.offset + gap * (light.weight / weight)
        return Moments(weight, heavy.origin, offset, heavy.scatter + light.scatter + between)
