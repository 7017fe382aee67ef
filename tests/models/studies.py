"""Tables shared out among sites, and a slow but plain partial likelihood."""

import numpy as np
import pandas as pd
import scipy.optimize

import p2padmm
from tests.support import public

# The ways to solve that every model must agree under.
WAYS = [{"topology": "line"}, {"method": "newton", "topology": "star"}, {"masked": True}]


def table(name):
    return pd.read_csv(public(name))


def by(rows, key):
    """A site for each value of the key."""
    return {f"s{number}": part for number, (_, part) in enumerate(rows.groupby(key))}


def converged(sites, **options):
    result = p2padmm.simulate(sites, **options)
    assert result.status == "converged", result.message
    return result


def assert_close(found, expected, rtol=1e-7):
    found = list(found.values()) if isinstance(found, dict) else found
    np.testing.assert_allclose(found, expected, rtol=rtol)


def partial_likelihood(x, rows, columns):
    """Efron's loss and its gradient, risk set by risk set. `rows` has entry, time, event, w and stratum."""
    z, (entry, time, event, w, stratum) = (
        rows[columns].to_numpy(),
        rows[["entry", "time", "event", "w", "stratum"]].to_numpy().T,
    )
    eta, loss, gradient = z @ x, 0.0, np.zeros(len(x))
    for at, within in set(zip(time[event == 1], stratum[event == 1], strict=True)):
        risk = (stratum == within) & (entry < at) & (time >= at)
        ends, top = (time[risk] == at) & (event[risk] == 1), eta[risk].max()
        loss -= w[risk][ends] @ (eta[risk][ends] - top)
        gradient -= w[risk][ends] @ z[risk][ends]
        for part in np.arange(ends.sum()) / ends.sum():
            hazards = w[risk] * np.exp(eta[risk] - top) * (1 - part * ends)
            loss += w[risk][ends].mean() * np.log(hazards.sum())
            gradient += w[risk][ends].mean() * hazards @ z[risk] / hazards.sum()
    return loss, gradient


def falls_for_ever(leads):
    """Whether some direction makes all these rows' products with it at least 0, and one above it."""
    found = scipy.optimize.linprog(-leads.sum(axis=0), -leads, np.zeros(len(leads)), bounds=(-1, 1))
    return -found.fun > 1e-6


def assert_stationary(gradient, x, scale, l1=0.0, l2=0.0):
    """The conditions for the optimum of a mean loss with this gradient, for columns of these spreads."""
    slope = gradient + l2 * x
    left = np.where(x == 0, np.maximum(np.abs(slope) - l1, 0), slope + l1 * np.sign(x))
    assert np.abs(left / scale).max() < 1e-9
