"""Shi, Ling, Yuan, Wu and Yin's ADMM, with one byte for each number that is sent.

    p2padmm simulate --method docs/examples/eight_bits.py:eight_bits --dim 100

Rounding x itself would stall at its own coarseness. So, as in Koloskova, Stich and Jaggi's CHOCO, a site sends the
change from the copy of x that its neighbours hold. The change shrinks, and its rounding with it. The site must go
on from that copy too, or the multipliers would not add up to zero.
"""

import numpy as np


def encoded(change):
    """Four bytes for the size of a step, and then each entry in whole steps."""
    step = np.array([np.abs(change).max() / 126], "<f4")
    return np.append(step.view(np.int8), np.round(change / (step[0] or 1)).astype(np.int8))


def decoded(message):
    return float(message[:4].view("<f4")[0]) * message[4:]


def eight_bits(site, c=0.5):
    degree, copy, alpha = len(site.neighbours), site.start, 0 * site.start
    others = degree * copy
    while True:
        x = site.prox((c * (degree * copy + others) - alpha) / (2 * c * degree), 2 * c * degree)
        message = encoded(x - copy)
        heard = yield x, message
        copy, others = copy + decoded(message), others + sum(map(decoded, heard.values()))
        alpha = alpha + c * (degree * copy - others)
