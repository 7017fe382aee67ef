"""The verbs under masks, against exact arithmetic and plain sets."""

import math
from fractions import Fraction

import numpy as np
import pytest

from p2padmm.base.arrays import Precise
from p2padmm.base.errors import BadInput, JointStop, Stop
from p2padmm.base.linalg import triangle
from p2padmm.session.masks import adding
from p2padmm.session.sums import Bounded, gram
from p2padmm.session.tally import held_by
from tests.session.masks.sessions import at_all, masked_sessions, totals


@pytest.mark.parametrize(
    ("sites", "topology"), [(3, "line"), (4, "ring"), (5, "complete"), (9, "star"), (12, "random:0.3")]
)
def test_a_total_is_the_exact_sum_rounded_once(sites, topology):
    random = np.random.default_rng(sites)
    scales = 10.0 ** random.uniform(-323, 288, 300)
    shares = random.normal(size=(sites, 300)) * scales * 10.0 ** random.uniform(-20, 0, (sites, 300))
    shares[1, :50] = -shares[0, :50]
    shares[:, -1], shares[:, -2], shares[:, -3] = 0.0, 5e-324, -8e288
    total, _ = totals([{"x": share, "count": 1} for share in shares], topology)
    assert total["x"].tolist() == [math.fsum(column) for column in shares.T]
    assert total["count"] == sites


@pytest.mark.parametrize("size", [5, 40])
def test_products_keep_twice_the_digits_whatever_the_columns_scales(size):
    random = np.random.default_rng(size)
    scales = 10.0 ** random.uniform(-15, 15, size)
    rows = (random.normal(size=(4, 30, size)) + 1e8) * scales
    shares = [Precise.sum(each.T @ each, each.T @ each * 1e-17) for each in rows]
    total, _ = totals([{"products": gram(share)} for share in shares])
    parts = np.array([triangle(part) for share in shares for part in (share.high, share.low)])
    for high, low, column in zip(total["products"].high, total["products"].low, parts.T, strict=True):
        assert abs((Fraction(high) + Fraction(low)) / sum(map(Fraction, column)) - 1) < 2**-104


@pytest.mark.parametrize("topology", ["line", "complete"])
def test_a_bound_shortens_a_sum_and_a_wrong_one_clips_nothing(topology):
    shares = np.random.default_rng(0).normal(size=(3, 2000))
    shares[1, 7] = 1e40
    exact = [math.fsum(column) for column in shares.T]
    wrong, slow = totals([{"x": Bounded(share, lambda _: 10.0)} for share in shares], topology)
    assert wrong["x"].tolist() == exact
    bound = np.abs(shares).max(axis=0) * 1e12
    right, quick = totals([{"x": Bounded(share, lambda _: bound)} for share in shares], topology)
    assert right["x"] == pytest.approx(exact, rel=3e-16)
    assert quick._lockstep.bytes_sent < 2 * 2000 * 17 < slow._lockstep.bytes_sent / 7


def test_an_indefinite_matrix_is_summed_exactly_too():
    matrix = 1 - np.eye(40)
    total, _ = totals([{"h": gram(matrix * k)} for k in (1, 2, 4)])
    assert total["h"].tolist() == triangle(7 * matrix).tolist()


def test_a_sum_too_long_for_one_message_goes_in_several(monkeypatch):
    monkeypatch.setattr(adding, "_PASS_BYTES", 5000)
    x, matrix = np.arange(100.0), np.full((40, 40), 0.5)
    total, _ = totals([{"x": x, "h": gram(matrix)}] * 3)
    assert total["x"].tolist() == (3 * x).tolist() and set(total["h"]) == {1.5}


@pytest.mark.parametrize("bad", [math.inf, math.nan, -1e300])
def test_an_overflow_spoils_its_own_sum_alone(bad):
    shares = [{"a": np.ones(2), "h": gram(np.eye(40)), "b": 2.0} for _ in range(3)]
    shares[2]["a"][0], shares[1]["h"] = bad, gram(np.diag(np.full(40, bad)))
    with np.errstate(all="ignore"):
        total, _ = totals(shares)
    assert np.isnan(total["a"]).all() and np.isnan(total["h"]).all() and total["b"] == 6


def test_sites_that_differ_on_a_scale_open_nothing():
    with pytest.raises(JointStop, match="did not cancel"):
        totals([{"x": Bounded(np.ones(600), lambda _, k=k: 2.0**k)} for k in (1, 1, 2)])


@pytest.mark.parametrize("count", [0, 5, 700])
def test_labels_unite_without_their_holders(count):
    random = np.random.default_rng(count)
    every = [f"{k} é\0" + "x" * int(random.integers(200) * (k % 9 == 0)) for k in range(count)]
    own = [{key: [len(key)] for key in every if random.random() < 0.5} for _ in range(4)]
    sessions = masked_sessions(4)
    for united in at_all(
        sessions, lambda session: session.union(held_by(session.me, {"t": own[session.me]}))
    ):
        assert {key: (label.value, label.holders) for key, label in united["t"].items()} == {
            key: ([len(key)], []) for each in own for key in each
        }


def test_a_spelling_does_not_depend_on_who_has_it():
    def united(spellings):
        labels = [held_by(me, {"t": {"male": each}}) for me, each in enumerate(spellings)]
        return at_all(masked_sessions(3), lambda session: session.union(labels[session.me]))[0]["t"][
            "male"
        ].value

    assert united(["male", "Male", "male"]) == united(["Male", "Male", "male"]) == "Male"


@pytest.mark.parametrize("present", range(6))
def test_nothing_is_summed_unless_three_sites_have_rows(present):
    sessions = masked_sessions(5)
    for session in sessions:
        session.read(0, counting=session.me < present)
    if present < 3:
        with pytest.raises(JointStop, match="three sites with rows"):
            at_all(sessions, lambda session: session.total({"x": 1}))
    else:
        assert at_all(sessions, lambda session: session.total({"x": 1}))[0] == {"x": 5}


@pytest.mark.parametrize(
    ("stop", "told"),
    [
        (BadInput("Line 7 of secret.csv is bad."), "A site cannot go on"),
        (
            Stop("refused", "refuses line 7.", "refuses a line.", kind="breach").amend(site="2"),
            "A site refuses a line.",
        ),
    ],
)
def test_an_objection_ends_the_fit_at_all_and_the_session_goes_on(stop, told):
    def fail():
        raise stop

    def program(session):
        with pytest.raises(JointStop) as ended:
            yield from session.attempt(fail if session.me == 2 else list)
        objection = session.notices.fault
        session.begin()
        return ended.value, objection, (yield from session.total({"x": 1}))

    for me, (ended, objection, total) in enumerate(at_all(masked_sessions(4), program)):
        assert ended.status == stop.status and ended.message.startswith(told) and "7" not in ended.message
        assert objection is (stop if me == 2 else None) and total == {"x": 4}


def test_verbs_that_show_a_site_are_refused():
    session = masked_sessions(3)[0]
    for call in (
        lambda: session.exchange(np.ones(2)),
        lambda: session.exchange_each([1, 2], int),
        lambda: next(session.decide({"x": 1}, bool, bool, on_subtree=print)),
    ):
        with pytest.raises(Stop, match="--masked"):
            call()
