"""docs/tutorial.md as it is written: its commands print what it shows, and that is the pooled answer."""

import json
import re
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from tests.models.studies import assert_close
from tests.support import ROOT, cli

PAGE = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")
COMMAND_AND_OUTPUT = re.compile(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ |```).*\n)*)", re.MULTILINE)
# The last digits of a long number depend on the machine's libraries.
LONG_NUMBER = re.compile(r"-?\d+\.\d{7,}")


def output(words, folder):
    if words[0] == "p2padmm":
        done = cli(*words[1:], cwd=folder)
    else:
        program = sys.executable if words[0] == "python" else words[0]
        done = subprocess.run([program, *words[1:]], cwd=folder, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    assert "warning" not in done.stderr
    return done.stdout


def assert_shows(printed, shown):
    lines = [line for line in printed.splitlines() if not re.match(r"rate ρ|\d+ exchanges|converged:", line)]
    near = [
        pytest.approx(float(word), rel=1e-6) if LONG_NUMBER.fullmatch(word) else word
        for word in shown.split()
    ]
    assert [float(word) if LONG_NUMBER.fullmatch(word) else word for word in " ".join(lines).split()] == near


@pytest.mark.slow
def test_the_tutorial(tmp_path):
    shutil.copy(ROOT / "docs" / "tutorial" / "hospitals.py", tmp_path)
    steps = COMMAND_AND_OUTPUT.findall(PAGE)
    assert len(steps) == 5
    for command, shown in steps:
        assert_shows(output(shlex.split(command.replace("\\\n", "")), tmp_path), shown)
    code, shown = re.search(r"```python\n(.*?)```\s*```\n(.*?)```", PAGE, re.DOTALL).groups()
    assert_shows(output(["python", "-c", code], tmp_path), shown)

    rows = pd.concat(pd.read_csv(path).assign(site=path.stem) for path in tmp_path.glob("*.csv")).dropna(
        ignore_index=True
    )
    rows = rows.assign(keyhole=1 * (rows.surgery == "keyhole"), logged=np.log(rows.creatinine))
    rest = "I(age/10) + stage + logged"
    pooled = {
        "adjusted": smf.logit(f"complication ~ keyhole*diabetes + {rest}", rows).fit(disp=0, tol=1e-13),
        "survival": smf.phreg(
            f"days ~ keyhole + {rest}", rows, status="died", strata="site", ties="efron"
        ).fit(),
    }
    for folder, expected in pooled.items():
        saved = json.loads((tmp_path / folder / "result.json").read_text())
        assert_close(sorted(saved["coefficients"].values()), sorted(expected.params))
        assert_close(sorted(saved["standard_errors"].values()), sorted(expected.bse))
        assert (tmp_path / folder / "report.html").is_file()
