"""Gradient tracking over one-way links: Nedić, Olshevsky and Shi's Push-DIGing.

    p2padmm simulate --method docs/examples/push_sum.py:push_sum --topology docs/examples/one_way.edges --directed

A site knows only how many hear it, so it shares all that it has equally among them and itself. That keeps the sums,
but skews the shares. Kempe, Dobra and Gehrke's push-sum undoes that: a weight is shared out alike, and divides.
"""

import numpy as np


def push_sum(site, step=0.02):
    x = u = site.start
    y = slope = site.gradient(x)
    weight, size = 1.0, len(x)
    while True:
        share = np.concatenate([u - step * y, y, [weight]]) / (len(site.audience) + 1)
        heard = yield x, share
        total = share + sum(heard.values())
        u, weight = total[:size], total[-1]
        x, before = u / weight, slope
        slope = site.gradient(x)
        y = total[size:-1] + slope - before
