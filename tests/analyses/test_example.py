"""The analysis in docs/architecture.md, added to a copy of the package just as that page says."""

import json
import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest

from tests.support import ROOT

SITES = "abc"
# One interpreter runs every command, since starting one takes longer than they do.
DRIVER = """
import contextlib, io, json, sys
from p2padmm.cli.main import main
from p2padmm.settings.catalogue import OPTIONS

seen = {"declared before numpy": "means" in OPTIONS and "numpy" not in sys.modules}
for name, line in json.loads(sys.argv[1]).items():
    with contextlib.redirect_stdout(io.StringIO()) as output, contextlib.suppress(SystemExit):
        main(line.split())
    seen[name] = output.getvalue()
    seen.setdefault("modules", [*sys.modules])

import p2padmm
from p2padmm.node.messages import decode

seen["python"] = p2padmm.simulate("job.toml", means=["y"]).to_frame("means")["mean"].to_dict()
seen["request"] = decode(b'{"format": 1, "model": {"means": ["x"]}, "solver": {}}').options()
print(json.dumps(seen))
"""
COMMANDS = {
    "plain": "simulate a.csv b.csv c.csv --means x,y --json",
    "masked": "run a.csv b.csv c.csv --means x,y --masked --json --quiet",
    "text": "simulate a.csv b.csv c.csv --means x,y --out saved",
    "subset": "simulate a.csv --split-by arm --means x --subset y>0 --json",
    "init": "init a.csv b.csv c.csv --means x,y --out written.toml --quiet",
    "job": "simulate written.toml --json",
    "idle": "simulate job.toml --means x --l2 1 --json",
    "regression": "simulate job.toml --json",
    "two": "simulate job.toml --means x --describe x --json",
    "help": "run --help",
    "check": "check job.toml a --means x --json",
    "allowed": "agent job.toml a --means x --policy policy.toml --state first --json",
    "withheld": "agent job.toml a --means y --policy policy.toml --state second --json",
    "few rows": "agent job.toml a --means x --subset x>2 --policy policy.toml --state third --json",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("example")
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    path, code = re.search(r"Save it as `(\S+)`:\n\n```python\n(.*?)```", page, re.DOTALL).groups()
    (line,) = re.findall(r"add the line `(.*?)` to `ANALYSES`", page)
    shutil.copytree(ROOT / "p2padmm", folder / "p2padmm")
    (folder / path).write_text(code, encoding="utf-8")
    listed = folder / "p2padmm" / "analyses" / "__init__.py"
    listed.write_text(listed.read_text().replace("ANALYSES = {", "ANALYSES = {" + line))

    for site, rows in zip(SITES, ROWS, strict=True):
        lines = (f"{x!r},{y!r},{i % 2}\n".replace("nan", "") for i, (x, y) in enumerate(rows.tolist()))
        (folder / f"{site}.csv").write_text("x,y,arm\n" + "".join(lines))
    (folder / "job.toml").write_text(
        '[model]\ntarget = "y"\n[network]\ninsecure = true\n[agents.a]\ndata = "a.csv"\n'
    )
    (folder / "policy.toml").write_text('format = 1\nmasked = false\ncolumns = ["x"]\n')
    return folder


ROWS = np.random.default_rng(0).uniform(-1, 1, (len(SITES), 40, 2))
ROWS[0, 0, 0], ROWS[1, :10, 1] = 3.0, np.nan
MEANS = dict(zip("xy", np.nanmean(ROWS, axis=(0, 1)), strict=True))


@pytest.fixture(scope="module")
def seen(folder):
    done = subprocess.run(
        [sys.executable, "-c", DRIVER, json.dumps(COMMANDS)],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(folder)},
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr
    seen = json.loads(done.stdout)
    return seen | {name: json.loads(seen[name]) for name, line in COMMANDS.items() if "--json" in line}


@pytest.mark.parametrize("run", ["plain", "masked", "job"])
def test_it_gives_the_pooled_means(seen, run):
    assert (seen[run]["status"], seen[run]["masked"], seen[run]["rows"]) == ("ok", run == "masked", 120)
    assert seen[run]["means"] == pytest.approx(MEANS, abs=1e-14)


def test_its_option_follows(seen):
    assert re.search(r"--means A,B +the means of these columns", seen["help"])
    assert seen["python"] == pytest.approx({"y": ROWS[0, :, 1].mean()})
    assert seen["request"] == {"means": ["x"]}
    assert seen["subset"]["means"] == pytest.approx({"x": ROWS[0, ROWS[0, :, 1] > 0, 0].mean()})
    assert "--means fits nothing, so it makes no use of --target and --l2." in seen["idle"]["warnings"]
    assert "--means and --describe are separate analyses" in seen["two"]["message"]


def test_its_findings_follow(seen, folder):
    assert re.search(rf"^x +{MEANS['x']:.6g}$", seen["text"], re.MULTILINE)
    assert "Pooled means" in (folder / "saved" / "report.html").read_text(encoding="utf-8")
    assert (folder / "saved" / "means.csv").read_text(encoding="utf-8-sig").splitlines()[0] == "column,mean"
    assert (seen["regression"]["status"], seen["regression"]["means"]) == ("converged", {})


def test_the_policy_follows(seen):
    assert "the sum of each column" in str(seen["check"]["checks"])
    assert seen["allowed"]["means"] == pytest.approx({"x": ROWS[0, :, 0].mean()})
    for run in ("withheld", "few rows"):
        assert (seen[run]["status"], seen[run]["means"]) == ("refused", {})


def test_only_what_runs_is_loaded(seen):
    assert seen["declared before numpy"]
    assert not {"p2padmm.analyses.regression", "p2padmm.analyses.problem"} & set(seen["modules"])
