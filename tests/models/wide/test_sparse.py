import gzip

import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

import p2padmm
from p2padmm.base.compact import as_runs, names_in_runs
from tests.models.wide.problems import SLOPES, distance, vector, violation, words


def saved(folder, x, y, sites=3, zero_based=False):
    paths = [folder / f"site{k}.svm" for k in range(sites)]
    for path, rows in zip(paths, np.array_split(np.arange(len(y)), sites), strict=True):
        dump_svmlight_file(x[rows], y[rows], str(path), zero_based=zero_based, comment="made by a test")
    return paths


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("widths", [(10, 12, 7), (150, 900, 890)])
def test_sites_need_not_have_the_same_last_index(tmp_path, widths, masked):
    x, y = words(300, max(widths), loss="logistic")
    x = sparse.csr_array(x.toarray() * (np.arange(max(widths)) < np.repeat(widths, 100)[:, None]))
    paths = saved(tmp_path, x, 2 * y - 1)
    result = p2padmm.simulate(paths, loss="logistic", l2=0.01, masked=masked)
    x = x[:, : x.indices.max() + 1]
    assert [*result.coefficients] == ["intercept", *(f"x{j + 1}" for j in range(x.shape[1]))]
    assert violation(vector(result), x, y, SLOPES["logistic"], l2=0.01) < 1e-9
    expected = 1 / (1 + np.exp(-vector(result)[0] - x @ vector(result)[1:]))
    assert p2padmm.predict(result, paths[0]) == pytest.approx(expected[:100])
    assert p2padmm.predict(result, x) == pytest.approx(expected)
    assert p2padmm.predict(result, x.toarray()) == pytest.approx(expected)


def test_indexes_from_zero_and_columns_with_a_part_of_their_own(tmp_path):
    x, y = words(200, 400)
    x = sparse.hstack([np.arange(200)[:, None] % 2 + 1.0, x], "csr")
    (path,) = saved(tmp_path, x, y, sites=1, zero_based=True)
    result = p2padmm.simulate(path, split_by="x0", exclude="x3", l1=0.02)
    used = [int(name[1:]) for name in [*result.coefficients][1:]]
    assert used == [j for j in range(1, x.indices.max() + 1) if j != 3]
    assert [site.rows for site in result.sites] == [100, 100]
    assert violation(vector(result), x[:, used], y, SLOPES["squared"], l1=0.02) < 1e-10


PLAIN = "1.5 1:1 3:2\n-2 2:0.5\n0\n4 1:3 2:1e-1 3:-1\n"


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.replace("\n", "\r\n").encode(),
        PLAIN.replace("\n", "\r").encode(),
        PLAIN.replace(" ", " \t ").replace("\n", " \n\n").encode(),
        b"\xef\xbb\xbf" + PLAIN.encode()[:-1],
        gzip.compress(PLAIN.encode(), mtime=0),
        "# né\n1.5 qid:1 3:2 1:1 # a:b\n-2 qid:1 2:.5\n+0 qid:2\nnan 1:1\n7 2:nan\n4 1:3 2:1E-1 3:-1\n".encode(),
    ],
)
def test_ways_of_writing_one_file(tmp_path, content):
    (tmp_path / "rows").write_bytes(content)
    x, y = np.array([[1, 0, 2], [0, 0.5, 0], [0, 0, 0], [3, 0.1, -1]]), [1.5, -2, 0, 4]
    ours, theirs = (p2padmm.simulate(data, l2=0.1, agents=1) for data in (tmp_path / "rows", (x, y)))
    assert ours.coefficients == theirs.coefficients


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("1 2:3 2:4", "an index comes twice"),
        ("1 2:3 secret", "entry 2 is not index:value"),
        ("1 2:", "entry 1 is not"),
        ("1 2.5:1", "entry 1 is not"),
        ("1 -2:1", "entry 1 is not"),
        ("1 2:1e", "entry 1 is not"),
        ("1 :1", "entry 1 is not"),
        ("1,2 2:1", "several targets"),
        ("2:1", "does not begin with a number"),
        ("1 99999999999999999999:1", "above 1,000,000"),
        ("1 300:inf", "'x300': the value is infinite"),
    ],
)
def test_a_bad_line_is_named(tmp_path, line, words):
    (tmp_path / "a.svm").write_text(f"{PLAIN}\n{line}\n")
    result = p2padmm.simulate(tmp_path / "a.svm", l2=1, agents=1)
    assert result.status == "bad_input"
    assert "a.svm, line 6" in result.message and words in result.message and "secret" not in result.message


@pytest.mark.parametrize("kind", [sparse.coo_matrix, sparse.csc_array, sparse.lil_matrix])
def test_any_sparse_format_with_names_and_gaps(kind):
    x, y = words(200, 300)
    x.data[0], names = np.nan, [f"word {j:x}" for j in range(300)]
    result = p2padmm.simulate((kind(x), y), columns=names, l2=0.1)
    assert ([*result.coefficients][1:], result.rows, result.rows_dropped) == (names, 199, 1)
    assert distance(vector(result), vector(p2padmm.simulate((x[1:], y[1:]), l2=0.1))) < 1e-8
    assert np.isnan(p2padmm.predict(result, x)).tolist() == [True] + [False] * 199


def test_matrices_of_different_widths_are_refused():
    result = p2padmm.simulate([words(50, 300), words(50, 301)], l1=0.1)
    assert result.status == "bad_input" and "Site 0 has no column 'x301'" in result.message


@pytest.mark.parametrize(
    "names",
    [[], ["a"], ["x1", "x2", "x4", "x05", "x6", "7", "8", "g9", "g10", "g10", "a\nb1", "x" + "9" * 30]],
)
def test_runs_keep_every_name(names):
    assert names_in_runs(as_runs(names)) == names
