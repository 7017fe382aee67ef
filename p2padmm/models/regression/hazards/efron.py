"""What each event time adds to Cox's loss, with Efron's rule for ties and weights as R's `coxph` has them.

Let S be the sum of w·e^η over those at risk at a time, and D that over its d events, of mean weight m. The
time's loss is m·Σ log(S − D·l/d) over l = 0 … d − 1, less the events' Σ w·η.
"""

from typing import NamedTuple

import numpy as np

from p2padmm.base.arrays import Floats, Integers

_TERMS_AT_ONCE = 2**17


class Ties(NamedTuple):
    """For each time: the `counts` and the `weights` of the events of all who share the baseline, and the site's `own`."""

    counts: Integers
    weights: Floats
    own: Floats


def _over_terms(counts: Integers, at_risk: Floats, tied: Floats) -> Floats:
    """With f = l/d and n = S − D·f: each time's sums of log n, 1/n, f/n, f/n² and f²/n²."""
    sums, ends = np.zeros((5, len(counts))), counts.cumsum()
    for first in range(0, int(counts.sum()), _TERMS_AT_ONCE):
        terms = np.arange(first, min(first + _TERMS_AT_ONCE, ends[-1]))
        time = ends.searchsorted(terms, "right")
        part = (terms - (ends - counts)[time]) / counts[time]
        left = at_risk[time] - part * tied[time]
        parts = part / left
        for total, each in zip(
            sums, (np.log(left), 1 / left, parts, parts / left, parts * parts), strict=True
        ):
            total += np.bincount(time, each, len(counts))
    return sums


class Efron:
    """From S and D, each for the factor 1 and perhaps for z too. A site has its share of a time by its events' weight.

    Term l's mean z among those at risk is `mean` + `shift`·f/n. For each factor, a row at risk bears its
    w·e^η times the `hazards`, and one of the time's events is `spared` some of that.
    """

    def __init__(self, ties: Ties, at_risk: Floats, tied: Floats) -> None:
        logs, inverses, parts, damped, squares = _over_terms(ties.counts, at_risk[:, 0], tied[:, 0])[
            :, :, None
        ]
        counts, weight = ties.counts[:, None], (ties.weights / ties.counts)[:, None]
        mean = at_risk[:, 1:] / at_risk[:, :1]
        shift, share = mean * tied[:, :1] - tied[:, 1:], ties.own[:, None] / counts
        self.value = float((share * logs).sum())
        self.hazards = weight * np.hstack([inverses, mean * inverses + shift * damped])
        self.spared = weight * np.hstack([parts, mean * parts + shift * squares])
        # The terms' means are `typical` on average, and scatter about that along `shift`.
        self.typical: Floats = mean + shift * (parts / counts)
        scatter = (squares - parts * parts / counts).clip(min=0.0)
        self._roots = self.typical * np.sqrt(share * counts), shift * np.sqrt(share * scatter)

    def mean_squares(self) -> Floats:
        """Σ m·(the mean z)(the mean z)ᵀ over the terms."""
        return np.asarray(sum(root.T @ root for root in self._roots))
