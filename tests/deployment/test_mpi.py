import json
import os
import shutil
import subprocess

import pytest

from tests.deployment.study import make_study, started
from tests.support import COMMAND

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not shutil.which("orterun"), reason="Open MPI 4 is not installed"),
]


def mpirun(ranks, *words):
    """The exit code, standard output and standard error of an agent on each rank."""
    options = [
        "--oversubscribe",
        "--bind-to",
        "none",
        "--mca",
        "oob_tcp_if_include",
        "lo",
        "--host",
        "localhost",
    ]
    options += ["--allow-run-as-root"] if os.geteuid() == 0 else []
    command = ["mpirun", *options, "-np", str(ranks), *COMMAND, "agent", *words]
    with started(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as launcher:
        try:
            out, err = launcher.communicate(timeout=90)
        finally:
            # Each rank has a process group of its own, so only mpirun can end them.
            launcher.terminate()
            launcher.wait(30)
    assert "Traceback" not in err
    return launcher.returncode, out, err


def test_eight_ranks_fit_the_model(tmp_path):
    study = make_study(tmp_path, [f"site{number}" for number in range(8)])
    code, out, err = mpirun(8, study.path, "--json")
    assert code == 0, err
    results = []
    while out := out.lstrip():
        result, end = json.JSONDecoder().raw_decode(out)
        results.append(result)
        out = out[end:]
    study.assert_pooled(results)


def test_too_few_ranks_are_refused_at_once(tmp_path):
    code, _, err = mpirun(2, make_study(tmp_path, ["a", "b", "c"]).path)
    assert code == 2
    assert "started 2 tasks, but the job has 3 agents" in err
