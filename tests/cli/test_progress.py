"""A long read is not silent."""

import os

import numpy as np
import pytest

from tests.deployment.study import make_study
from tests.support import cli

SLOWLY = """
import time
from p2padmm.design.survey import Survey

add = Survey._add
Survey._add = lambda *arguments: (time.sleep(0.4), add(*arguments))
"""


@pytest.mark.parametrize("command", ["run", "simulate", "agent"])
@pytest.mark.slow
def test_the_rows_read_so_far_are_shown(command, tmp_path):
    study = make_study(tmp_path, ["a"])
    rows = np.random.default_rng(0).normal(size=(9000, 3))
    header = (tmp_path / "data" / "a.csv").read_text().splitlines()[0]
    np.savetxt(tmp_path / "data" / "a.csv", rows, delimiter=",", header=header, comments="")
    (tmp_path / "sitecustomize.py").write_text(SLOWLY)
    path = os.pathsep.join([str(tmp_path), *filter(None, [os.environ.get("PYTHONPATH")])])
    done = cli(command, study.path, *["a"] * (command == "agent"), env=os.environ | {"PYTHONPATH": path})
    assert (done.returncode, "rows so far" in done.stderr) == (0, True), done.stderr
