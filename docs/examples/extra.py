"""EXTRA, by Shi, Ling, Wu and Yin.

    p2padmm simulate --method docs/examples/extra.py:extra

It is DGD with a fixed step, plus a correction that adds up half of every earlier round's disagreement.
With M a bound on each site's curvature, the step must be under (1 + the weights' least eigenvalue)/M.
"""


def extra(site, step=0.25):
    x = site.start
    correction = 0 * x
    while True:
        heard = yield x, x
        pull = sum(site.weights[name] * (other - x) for name, other in heard.items())
        x = x + pull + correction - step * site.gradient(x)
        correction = correction + pull / 2
