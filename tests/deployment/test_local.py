"""The set-up scripts, in a checkout whose virtual environment only records what it is asked.

.ci/run uses them with the real pip.
"""

import os
import shutil
import subprocess
import sys

import pytest

from tests.deployment.study import run_together, stand_in
from tests.support import ROOT

PYTHON = """\
case "$*" in
    *"pip install"*) for last do :; done; echo "$last" >>installs; echo chatter; sleep 0.1; [ ! -e broken ] ;;
    *pytest*) printf '%s\\n' "$@" ;;
esac
"""


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    root = tmp_path / "my checkout"
    shutil.copytree(ROOT / "deploy", root / "deploy")
    for folder in ("tests", ".venv"):
        (root / folder).mkdir()
    shutil.copy(ROOT / "tests" / "run.sh", root / "tests")
    (root / "pyproject.toml").write_text("first")
    stand_in(root / ".venv" / "bin", "python", PYTHON)
    stand_in(root / ".venv" / "bin", "p2padmm", 'printf "%s\\n" "$(pwd -P)" "$@"; exit 3')
    monkeypatch.setenv("PYTHON", sys.executable)
    return root


def run(script, *words, **options):
    return subprocess.run([script, *words], capture_output=True, text=True, timeout=60, **options)


def installs(checkout):
    return (checkout / "installs").read_text().split()


def test_arguments_folder_output_and_exit_code_are_those_of_run(checkout, tmp_path):
    (tmp_path / "fit").symlink_to("my checkout/deploy/local.sh")
    done = run("./fit", "my data.csv", "--target", "", cwd=tmp_path)
    assert done.stdout.splitlines() == [str(tmp_path), "run", "my data.csv", "--target", ""]
    assert done.returncode == 3
    assert "chatter" in done.stderr


def test_it_installs_again_only_for_a_new_extra_or_a_changed_project(checkout):
    for script in ("deploy/local.sh", "deploy/local.sh", "tests/run.sh", "deploy/local.sh", "tests/run.sh"):
        run(checkout / script)
    (checkout / "pyproject.toml").write_text("second")
    run(checkout / "deploy/local.sh")
    assert installs(checkout) == [".[plots]", ".[plots,test]", ".[plots]"]


def test_an_install_that_failed_is_done_again(checkout):
    (checkout / "broken").touch()
    failed = run(checkout / "deploy/local.sh")
    assert (failed.returncode, failed.stdout) == (1, "")
    (checkout / "broken").unlink()
    assert run(checkout / "deploy/local.sh").returncode == 3
    assert len(installs(checkout)) == 2


def test_several_at_once_install_once(checkout):
    assert run_together([[checkout / "deploy/local.sh"]] * 3) == [3] * 3
    assert len(installs(checkout)) == 1


def test_a_python_that_is_too_old_is_passed_over(checkout, tmp_path):
    environment = stand_in(tmp_path / "bin", "python3", "exit 1") | {
        "PYTHON": "",
        "PATH": str(tmp_path / "bin"),
    }
    for tool in ("sh", "dirname", "sleep"):
        (tmp_path / "bin" / tool).symlink_to(shutil.which(tool))
    done = run(checkout / "deploy/local.sh", env=environment)
    assert (done.returncode, "needs Python 3.11 or later" in done.stderr) == (2, True)
    (tmp_path / "bin" / "python3.12").symlink_to(os.path.realpath(sys.executable))
    assert run(checkout / "deploy/local.sh", env=environment).returncode == 3


@pytest.mark.parametrize(("words", "marks"), [(["-k", "a b"], "not slow"), (["-k", "--all", "a b"], "")])
def test_slow_tests_run_only_on_request(checkout, words, marks):
    assert run(checkout / "tests/run.sh", *words).stdout.splitlines()[-4:] == ["-m", marks, "-k", "a b"]
