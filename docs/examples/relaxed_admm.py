"""Relaxed ADMM that stays exact when messages are lost, by Bastianello, Carli, Schenato and Todescato.

    p2padmm simulate --method docs/examples/relaxed_admm.py:relaxed_admm --drop 0.3

A site keeps a vector z for each link, and moves it only when it hears from that neighbour. Nothing has to add up to
zero across the network, as Algorithm 1's multipliers do, so a lost message only delays.
"""


def relaxed_admm(site, penalty=1.0, relaxation=0.75):
    z = dict.fromkeys(site.neighbours, penalty * site.start)
    rho = penalty * len(site.neighbours)
    while True:
        x = site.prox(sum(z.values()) / rho, rho)
        heard = yield x, {name: 2 * penalty * x - z[name] for name in site.neighbours}
        for name, other in heard.items():
            z[name] = z[name] + relaxation * (other - z[name])
