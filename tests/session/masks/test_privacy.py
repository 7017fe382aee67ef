"""What other sites can reconstruct from the product's own messages. Each failure has a control that succeeds."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chisquare

from p2padmm.base.errors import JointStop
from p2padmm.base.notices import HIDDEN_WARNINGS
from p2padmm.session import wire
from p2padmm.session.masks.adding import Pads
from p2padmm.session.masks.secrets import Identity, Secrets
from p2padmm.session.tally import Tally
from p2padmm.simulator.chaos import _keys
from tests.agents import timeless
from tests.session.masks.curious import patients, record
from tests.session.masks.sessions import at_all, masked_sessions

MODEL = {"target": "ill", "loss": "logistic", "categorical": "ward"}
WARDS = ["north", "south"]


def five_sites():
    """The last is a leaf of the line, and alone has the ward `isolation`."""
    return {name: patients(k, 60 + 7 * k, WARDS + ["isolation"] * (k == 4)) for k, name in enumerate("abcde")}


def products_of(*frames):
    rows = pd.concat(frames)[["age", "dose"]].to_numpy()
    return np.concatenate([rows.sum(axis=0), (rows.T @ rows).ravel()])


def found(truth, numbers):
    """Which of the true values are among the numbers."""
    with np.errstate(all="ignore"):
        return np.isclose(truth[:, None], numbers, rtol=1e-9, atol=0).any(axis=1)


def test_without_masks_a_parent_reads_its_leaf_s_sums_and_levels(monkeypatch):
    sites = five_sites()
    tally = wire.typed(record(monkeypatch, sites, topology="line", **MODEL).sent_up(4)[0], Tally)
    assert found(products_of(sites["e"]), tally.products.high).all()
    assert [label.holders for key, label in tally.labels["terms"].items() if "isolation" in key] == [[4]]


@pytest.mark.parametrize("other", [0, 1, 3])
def test_all_but_two_sites_learn_the_pair_s_total_and_nothing_of_either(monkeypatch, other):
    sites = five_sites()
    seen = record(monkeypatch, sites, topology="line", masked=True, **MODEL)
    own, others = products_of(sites["e"]), list(sites.values())[other]

    numbers, labels = seen.readable([4], [0, 1, 2, 3])
    assert found(own, numbers).all() and b"isolation" in labels

    coalition = [site for site in range(4) if site != other]
    numbers, labels = seen.readable([4], coalition)
    assert not found(own, numbers).any() and not labels
    left = b"".join(seen.peeled([4], coalition, k) for k in range(2, len(seen.groups[4])))
    assert chisquare(np.bincount(np.frombuffer(left, np.uint8))).pvalue > 1e-9

    assert found(products_of(sites["e"], others), seen.readable([4, other], coalition)[0]).all()


def test_no_stream_is_drawn_twice_within_a_run_or_between_runs(monkeypatch):
    runs = [record(monkeypatch, five_sites(), topology="star", masked=True, **MODEL) for _ in range(2)]
    starts = [
        stream[:16]
        for run in runs
        for sums in run.streams.values()
        for each in sums
        for add, stream in each
        if add
    ]
    assert len(set(starts)) == len(starts) == 2 * 10 * len(runs[0].groups[0])


def test_a_warning_names_its_site_only_there(monkeypatch):
    def warned_at(name):
        sites = five_sites()
        sites[name].loc[:50, "dose"] = np.nan
        return record(monkeypatch, sites, masked=True, **MODEL)

    seen = warned_at("b")
    assert [any("Site b: " in line for line in each.warnings) for each in seen.results] == [0, 1, 0, 0, 0]
    assert all(timeless(each) == timeless(seen.results[0]) for each in seen.public)
    assert HIDDEN_WARNINGS in seen.public[1].warnings
    assert not any(b"dropped for" in wire.body(0, "", frame.payload) for *_, frame in seen.frames)


def test_a_refusal_looks_the_same_whichever_site_makes_it(monkeypatch):
    def failing_at(name):
        sites = five_sites()
        sites[name] = sites[name].assign(ill=7.0)
        return record(monkeypatch, sites, masked=True, **MODEL)

    at_b, at_e = failing_at("b"), failing_at("e")
    assert at_b.sizes() == at_e.sizes()
    assert len({repr(timeless(each)) for each in at_b.public + at_e.public}) == 1
    assert [each.message.startswith("Site e: ") for each in at_e.results] == [0, 0, 0, 0, 1]
    assert (at_e.public[0].status, at_e.public[0].rows) == ("bad_input", 0)


@pytest.mark.parametrize("keyed", [False, True])
def test_the_job_s_keys_make_a_swapped_key_useless(keyed):
    """Site 2 gives site 0 a key of its own as site 1's, and computes the stream between 0 and 1."""
    publics = tuple(_keys(site)[1] for site in range(3))

    def pads(seat, holder):
        identity = Identity(_keys(holder)[0], publics) if keyed else None
        return Pads("abc", seat, Secrets(job="job", identity=identity))

    victim, forged = pads(0, 0), pads(1, 2)
    roster = [victim.public, forged.public, pads(2, 2).public]
    victim.pair(roster)
    forged.pair(roster)
    assert (next(victim.streams(32, 0))[1] == next(forged.streams(32, 0))[1]) != keyed


def test_sites_with_different_jobs_open_nothing():
    sessions = masked_sessions(3, secrets=lambda me: Secrets(job=str(me == 1)))
    with pytest.raises(JointStop, match="did not cancel"):
        at_all(sessions, lambda session: session.total({"x": 1}))
