"""The package as a whole: an agent loads only what its fit uses, and a name means one thing."""

import ast
import subprocess
import sys
from collections import Counter

from tests.deployment.study import make_study
from tests.support import ROOT

PROGRAM = """
import sys
from p2padmm.cli.main import main

try:
    main(sys.argv[1:])
finally:
    print(*sys.modules, file=sys.stderr)
"""
UNUSED = (
    *(
        "cvxpy",
        "pandas",
        "pyarrow",
        "networkx",
        "scipy.sparse",
        "pyreadstat",
        "python_socks",
        "aiohttp",
        "plotly",
    ),
    *(
        "p2padmm.policy.file",
        "p2padmm.policy.rules",
        "p2padmm.node",
        "p2padmm.joining",
        "p2padmm.simulator",
        "p2padmm.launcher",
    ),
    *(
        "p2padmm.session.masks.session",
        "p2padmm.solvers.prox",
        "p2padmm.solvers.wide",
        "p2padmm.design.small_cells",
        "p2padmm.data.formats.database",
        "zmq.asyncio",
    ),
)


def test_a_plain_regression_loads_no_other_feature(tmp_path):
    study = make_study(tmp_path, ["a"])
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM, "agent", study.path, "a"], capture_output=True, text=True
    )
    assert "converged" in done.stdout
    assert set(done.stderr.split()) & set(UNUSED) == set()


def test_a_class_name_has_one_meaning():
    names = Counter(
        node.name
        for path in (ROOT / "p2padmm").rglob("*.py")
        for node in ast.parse(path.read_text()).body
        if isinstance(node, ast.ClassDef) and not node.name.startswith("_")
    )
    assert [name for name, uses in names.items() if uses > 1] == []
