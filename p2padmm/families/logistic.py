"""Logistic loss: log(1 + e^η) − y·η, less its least value. The forms here keep their digits in both tails."""

import math

import numpy as np
from numpy.typing import NDArray

from p2padmm.base.arrays import Floats
from p2padmm.families.family import RowFamily, Start, Target, constant_target, stirling_gap


class Logistic(RowFamily):
    takes_roles = ("trials",)
    most_curvature = 0.25
    starts_exactly = False
    ratio = "odds ratio"
    counts_events = takes_random_intercept = True
    # `glm` takes a weight for a number of trials, so one under 1/2 drops out of its log-likelihood.
    notes_with_weights = ("the log-likelihood takes weights as they are, where R's glm rounds them",)
    runs_off = "some rows' classes can be told apart perfectly"

    def value(self, eta: Floats, y: Floats) -> Floats:
        value: Floats = np.log1p(np.exp(-np.abs(eta))) + ((eta > 0) - y) * eta
        if (between := (y > 0) & (y < 1)).any():
            share = y[between]
            value[between] += share * np.log(share) + (1 - share) * np.log1p(-share)
        return value

    def slope(self, eta: Floats, y: Floats) -> Floats:
        tail = np.exp(-np.abs(eta))
        slope: Floats = (~np.signbit(eta) - y) - np.copysign(tail / (1 + tail), eta)
        return slope

    def curvature(self, eta: Floats, y: Floats) -> Floats:
        tail: Floats = np.exp(-np.abs(eta))
        return tail / (1 + tail) ** 2

    def higher(self, eta: Floats) -> tuple[Floats, Floats]:
        variance = self.curvature(eta, eta)
        return -variance * np.tanh(eta / 2), variance * (1 - 6 * variance)

    def mean(self, eta: Floats) -> Floats:
        return np.exp(-np.logaddexp(0.0, -eta))

    def constant(self, y: Floats, weights: Floats, trials: Floats | None) -> float:
        """A proportion with no trials of its own is one of as many as its weight."""
        between = (y > 0) & (y < 1)
        share, count = y[between], (weights if trials is None else trials)[between]
        each = stirling_gap(count) - stirling_gap(count * share) - stirling_gap(count * (1 - share))
        return float(weights[between] / count @ each)

    def overdispersion_remedy(self, fractional: bool) -> str | None:
        return "Use --errors robust or --errors scaled." if fractional else None

    def escape(self, change: Floats, y: Floats) -> Floats:
        return np.where((y > 0) & (y < 1), -np.abs(change), (2 * y - 1) * change)

    def invalid(self, y: Floats, weighted: bool) -> tuple[NDArray[np.bool_], str]:
        remedy = "Name the values that count as 1 with --positive."
        if (outside := (y < 0) | (y > 1)).any() or weighted:
            return outside, f"is neither 0 nor 1, as logistic loss needs. {remedy}"
        return (
            (y > 0) & (y < 1),
            f"is neither 0 nor 1. {remedy} For a proportion, name its number of trials with --weights.",
        )

    def start_terms(self, y: Floats, offset: Floats) -> dict[str, Floats]:
        return {"offset": offset}

    def start(self, target: Target, has_intercept: bool) -> Start:
        mean = target.mean
        if not has_intercept:
            return Start(0.0, 0.25)
        if not 0 < mean < 1:
            raise constant_target(mean, "--target and --positive")
        return Start(math.log(mean / (1 - mean)) - target.terms["offset"], mean * (1 - mean))
