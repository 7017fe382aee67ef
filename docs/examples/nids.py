"""NIDS, by Li, Shi and Yan.

    p2padmm simulate --method docs/examples/nids.py:nids

Like EXTRA, but the gradients go into the message. So any step under 2/M will do, whatever the network,
where M is a bound on each site's curvature.
"""


def nids(site, step=0.25):
    before, its_slope = site.start, site.gradient(site.start)
    x = before - step * its_slope
    while True:
        slope = site.gradient(x)
        own = 2 * x - before - step * (slope - its_slope)
        heard = yield x, own
        before, its_slope = x, slope
        x = own + sum(site.weights[name] * (other - own) for name, other in heard.items()) / 2
