"""Gradient tracking, which Nedić, Olshevsky and Shi call DIGing.

    p2padmm simulate --method docs/examples/gradient_tracking.py:gradient_tracking

Each site keeps an estimate y of the mean gradient, and steps along that. So a fixed step is exact, as DGD's is not.
"""

import numpy as np


def gradient_tracking(site, step=0.1):
    x = site.start
    y = slope = site.gradient(x)
    while True:
        own = np.array([x, y])
        heard = yield x, own
        mixed = own + sum(site.weights[name] * (other - own) for name, other in heard.items())
        x, before = mixed[0] - step * y, slope
        slope = site.gradient(x)
        y = mixed[1] + slope - before
