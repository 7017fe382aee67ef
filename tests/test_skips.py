"""CI cannot pass by leaving tests out."""

import os
import subprocess
import sys

import pytest

from tests.support import ROOT

SKIPPING = """
import pytest
from tests.support import public

def test_data():
    public("no/such/file")

@pytest.mark.skipif(True, reason="no such program is installed")
def test_program(): ...

@pytest.mark.skipif(True, reason="this platform has no such thing")
def test_platform(): ...
"""


@pytest.mark.parametrize(("ci", "tally"), [("", "4 skipped"), ("true", "1 failed, 1 skipped, 2 errors")])
def test_under_ci_only_the_platform_excuses_a_test(tmp_path, ci, tally):
    (tmp_path / "test_some.py").write_text(SKIPPING)
    (tmp_path / "test_library.py").write_text("import pytest\npytest.importorskip('no_such_library')")
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "tests.conftest", "--continue-on-collection-errors"],
        cwd=tmp_path,
        env=os.environ | {"CI": ci, "PYTHONPATH": str(ROOT), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"},
        capture_output=True,
        text=True,
    )
    assert done.stdout.splitlines()[-1].startswith(tally), done.stdout
