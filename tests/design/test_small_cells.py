"""No small count is shown, and a linear program that has every shown figure cannot find one."""

import numpy as np
import pytest
from scipy.optimize import linprog

from p2padmm.design.small_cells import is_small, withheld_cells, withheld_groups


def possible(counts, hidden, cell):
    """The least and the most that a cell could hold, given what is shown and every group's size."""
    levels, groups = counts.shape
    by_level, by_group = np.kron(np.eye(levels), np.ones(groups)), np.kron(np.ones(levels), np.eye(groups))
    known = np.vstack([np.eye(counts.size)[~hidden[:, :-1].ravel()], by_level[~hidden[:, -1]], by_group])
    return [
        sign * linprog(sign * cell.ravel(), A_eq=known, b_eq=known @ counts.ravel()).fun for sign in (1, -1)
    ]


@pytest.mark.parametrize("seed", range(40))
def test_no_small_count_follows_from_what_is_shown(seed):
    random = np.random.default_rng(seed)
    counts = random.choice([0, 1, 2, 3, 4, 9, 30, 70], (random.integers(2, 5), random.integers(1, 5)))
    counts[0, 0] += 3 * (counts.sum() < 3)
    hidden = withheld_cells(counts, withheld_groups(counts.sum(axis=0)))
    assert hidden[is_small(np.column_stack([counts, counts.sum(axis=1)]))].all()
    cells = [
        np.eye(counts.size)[at] for at in np.flatnonzero(is_small(counts) & ~is_small(counts.sum(axis=0)))
    ]
    totals = [np.indices(counts.shape)[0] == level for level in np.flatnonzero(is_small(counts.sum(axis=1)))]
    for cell in cells + totals:
        least, most = possible(counts, hidden, cell * 1.0)
        assert most - least > 0.99


def test_no_more_is_withheld_than_one_rectangle():
    counts = np.array([[40, 2, 50], [9, 8, 30], [60, 70, 80]])
    assert np.argwhere(withheld_cells(counts, [])).tolist() == [[0, 0], [0, 1], [1, 0], [1, 1]]
    assert not withheld_cells(counts + 1, []).any()


@pytest.mark.parametrize(
    ("sizes", "hidden"),
    [([9, 0, 3], []), ([9, 1, 5], [1, 2]), ([1, 9, 1, 7], [0, 2, 3]), ([2, 9, 1], [0, 2])],
)
def test_a_small_group_takes_another_with_it(sizes, hidden):
    assert withheld_groups(np.array(sizes)) == hidden
