"""Masked sessions that run side by side in this process."""

from p2padmm.graphs.graph import spanning_tree
from p2padmm.graphs.spec import build
from p2padmm.session.masks.secrets import Secrets
from p2padmm.session.masks.session import MaskedSession
from p2padmm.simulator.lockstep import run_together


def masked_sessions(count, topology="ring", secrets=lambda me: Secrets()):
    graph = build(topology, count, seed=0)
    tree = spanning_tree(graph)
    return [MaskedSession(graph, tree, me, secrets(me)) for me in range(count)]


def at_all(sessions, program):
    """What `program(session)` returns at each."""
    return run_together(sessions[0].graph, [program(session) for session in sessions])


def totals(shares, topology="ring"):
    sessions = masked_sessions(len(shares), topology)
    return at_all(sessions, lambda session: session.total(shares[session.me]))[0], sessions[0]
