"""`objective=` runs the file that it names."""

import random

import pytest

import p2padmm

SOURCE = """
import p2padmm
{imports}

def make(name, data):
    return p2padmm.Objective(1, lambda x: ((x - {answer}) ** 2).sum(), lambda x: 2 * (x - {answer}))
"""


def written(path, answer, imports=""):
    path.parent.mkdir(exist_ok=True)
    path.write_text(SOURCE.format(answer=answer, imports=imports))
    return f"{path}:make"


def answer(objective, fit=p2padmm.simulate):
    result = fit(objective=objective, agents=2)
    assert result.status == "converged", result.message
    return pytest.approx(result.coefficients["x1"])


def test_files_of_one_name_are_told_apart_and_so_are_their_helpers(tmp_path):
    for folder, value in (("a", 1), ("b", 2), ("a", 1)):
        reference = written(tmp_path / folder / "model.py", "helper.VALUE", "import helper")
        (tmp_path / folder / "helper.py").write_text(f"VALUE = {value}")
        assert answer(reference) == value


def test_an_edited_file_is_read_again(tmp_path):
    assert [answer(written(tmp_path / "model.py", value)) for value in (3, 4)] == [3, 4]


def test_a_module_name_follows_the_current_folder(tmp_path, monkeypatch):
    for folder, value in (("a", 1), ("b", 2)):
        written(tmp_path / folder / "model.py", value)
        monkeypatch.chdir(tmp_path / folder)
        assert answer("model:make") == value


@pytest.mark.parametrize("fit", [p2padmm.simulate, p2padmm.run])
def test_a_file_named_like_a_standard_module_neither_hides_it_nor_is_hidden(tmp_path, monkeypatch, fit):
    assert answer(written(tmp_path / "random.py", 5), fit) == 5
    monkeypatch.chdir(tmp_path)
    assert answer("random:make") == 5
    assert __import__("random") is random


def test_a_bug_is_told_from_bad_input(monkeypatch):
    assert not p2padmm.simulate(agents=0).internal_error
    monkeypatch.delenv("P2PADMM_DEBUG", raising=False)
    monkeypatch.setattr("p2padmm.solvers.check.Assessment._assess", lambda *_: 1 / 0)
    result = p2padmm.simulate()
    assert (result.status, result.exit_code, result.to_dict()["internal_error"]) == ("bad_input", 2, True)
    assert "a bug in p2padmm, not a fault of your input" in result.message
