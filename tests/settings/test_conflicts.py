"""The table of conflicts. The tests of each option have the cases that users meet."""

import string

import pytest

import p2padmm
from p2padmm.settings.catalogue import OPTIONS
from p2padmm.settings.conflicts import CONFLICTS, Conflict, refuse_conflicts
from p2padmm.settings.request import declared

FACTS = {"given", "family", "parsed", "sites", "data", "own_code"}
TABLE = {"x": range(30), "y": [i * i % 7 for i in range(30)]}


def test_every_row_names_options_that_exist():
    """A row with a misspelt name would wait for it for ever, and so refuse nothing."""
    for conflict in (*CONFLICTS, *(each for kind in declared() for each in kind.conflicts)):
        shown = {name for _, name, _, _ in string.Formatter().parse(conflict.message) if name}
        assert {*conflict.names, *shown} <= OPTIONS.keys() | FACTS, conflict.message


def test_a_row_waits_until_all_that_it_looks_at_is_known():
    rows = [Conflict(lambda masked, sites: masked and sites < 3, "Only {sites}.")]
    refuse_conflicts({"masked": True}, rows)
    refuse_conflicts({"masked": True, "sites": 3}, rows)
    with pytest.raises(p2padmm.BadInput, match=r"^Only 2\.$"):
        refuse_conflicts({"masked": True, "sites": 2}, rows)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"masked": True, "site_intercepts": True}, "Leave it out. Or leave out --masked."),
        ({"masked": True, "on_loss": "continue"}, "--on-loss continue does not go with --masked"),
        ({"test_terms": True, "l2": 1}, "--test-terms does not apply to a fit under --l1 or --l2"),
        ({"test_terms": True, "loss": "hinge"}, "--test-terms does not apply to --loss hinge"),
        ({"kappa_f": 2}, "--kappa-f does not go with"),
    ],
)
def test_a_conflict_is_refused_before_any_work(options, words):
    result = p2padmm.simulate(TABLE, target="y", **options)
    assert (result.status, result.exchanges, words in result.message) == ("bad_input", 0, True), (
        result.message
    )
