"""A fit with every message written down, and what curious sites can work out from their copy."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from p2padmm.session import wire
from p2padmm.session.masks import residues as bloom
from p2padmm.session.masks import words
from p2padmm.session.masks.adding import Adder, Pads
from p2padmm.session.masks.residues import Residues
from p2padmm.session.steps import Listener, with_notices
from p2padmm.settings.catalogue import OPTIONS
from p2padmm.simulator.lockstep import run_together
from p2padmm.study.assemble import study_from
from p2padmm.study.program import program_for


def patients(seed, count, wards):
    random = np.random.default_rng(seed)
    age, dose = random.normal(60, 9, count), random.gamma(2, size=count)
    ill = random.random(count) < 1 / (1 + np.exp((60 - age) / 9 - dose / 4))
    return pd.DataFrame({"age": age, "dose": dose, "ward": random.choice(wards, count), "ill": ill * 1.0})


@dataclass
class Recording:
    """`frames` has (sender, receiver, frame). A site's `streams` and `groups`, sum by sum, are known to it alone."""

    frames: list = field(default_factory=list)
    streams: dict = field(default_factory=dict)
    groups: dict = field(default_factory=dict)
    results: list = field(default_factory=list)
    public: list = field(default_factory=list)
    observed: list = field(default_factory=list)
    tree: object = None

    def sent_up(self, site):
        """Its subtree's share in each pass."""
        ups = (frame for sender, _, frame in self.frames if sender == site and frame.kind == "up")
        return [frame.payload[0] for frame in ups if frame.payload]

    def masked_shares(self, site):
        return [share[0] for share in self.sent_up(site)[1:]]

    def sizes(self):
        return [(i, j, len(wire.body(each.step, each.kind, each.payload))) for i, j, each in self.frames]

    def peeled(self, sites, coalition, number):
        """The share of these sites in one sum, with all taken off that the coalition knows of their masks.

        The coalition is given every link's messages, which is more than any relay or neighbour has.
        """
        group = self.groups[coalition[0]][number]
        known = [(True, self.masked_shares(site)[number]) for site in sites]
        children = [child for child, parent in enumerate(self.tree.parent) if parent in sites]
        known += [(False, self.masked_shares(child)[number]) for child in children]
        for member in coalition:
            # What the member added, the other end subtracted.
            known += [self.streams[member][number][site - (site > member)] for site in sites]
        if isinstance(group, Residues):
            return Residues(np.zeros(group.size // 8 - 1, np.int64)).masked(known)
        blank = [np.zeros_like(block) for block in group.opened(bytes(group.size))]
        return words.Words(blank).masked(known)

    def readable(self, sites, coalition):
        """Every number and every label that can be read from these sites' shares."""
        numbers, labels = [], []
        for number, group in enumerate(self.groups[coalition[0]]):
            share = self.peeled(sites, coalition, number)
            if not isinstance(group, Residues):
                with np.errstate(all="ignore"):
                    exact = group.opened(share)[1]
                    unit = words.WIDE_UNIT if exact.shape[1] == words.WIDE else words.ORDINARY_UNIT
                    numbers += words.values_of(exact, unit).high.tolist()
            elif len(table := np.frombuffer(share, "<i8")[1:]) >= bloom.FIRST_CELLS:
                labels += bloom.strings_in(table) or []
        return np.array(numbers), b"".join(labels)


class _Observer(Listener):
    def __init__(self, told):
        self.append = told.append

    def read(self, rows):
        self.append(rows)

    def iterated(self, done, coefficients):
        self.append(coefficients().tolist())


def _tapped(steps, me, neighbours, frames):
    heard = None
    while True:
        try:
            exchange = steps.send(heard)
        except StopIteration as end:
            return end.value
        heard = yield exchange
        frames += [(sender, me, frame) for sender, frame in zip(neighbours, heard, strict=True)]


def record(monkeypatch, sites, **options):
    assert options.keys() <= OPTIONS.keys()
    study, seen = study_from(sites, options, 100), Recording()
    graph, seen.tree = study.setting.graph, study.setting.tree
    draw, add = Pads.streams, Adder._pass

    def streams(pads, size, layout):
        seen.streams.setdefault(pads._me, []).append(drawn := list(draw(pads, size, layout)))
        return drawn

    def one_pass(adder, group, *rest):
        seen.groups.setdefault(adder._pads._me, []).append(group)
        return add(adder, group, *rest)

    seen.observed = [[] for _ in graph.names]
    programs = [
        program_for(study.setting, graph, me, own, None, _Observer(seen.observed[me]))
        for me, own in enumerate(study.site_inputs)
    ]
    with monkeypatch.context() as patch:
        patch.setattr(Pads, "streams", streams)
        patch.setattr(Adder, "_pass", one_pass)
        tapped = [
            _tapped(each.steps, me, graph.neighbours[me], seen.frames) for me, each in enumerate(programs)
        ]
        shared = run_together(graph, tapped)
    seen.results = [
        with_notices(result, each.notices()) for each, result in zip(programs, shared, strict=True)
    ]
    seen.public = [each.public(result) for each, result in zip(programs, shared, strict=True)]
    return seen
