import json
import os
import shutil
import subprocess

import pytest

from tests.deployment.study import make_study, started
from tests.support import COMMAND

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not shutil.which("ompi_info"), reason="needs Open MPI")]


def mpirun(ranks, job):
    """Start an agent on each rank, printing to RANK.json. Gives the exit code and standard error."""
    options = ["--oversubscribe", "--bind-to", "none", "--mca", "oob_tcp_if_include", "lo"]
    options += ["--allow-run-as-root"] if os.geteuid() == 0 else []
    to_file = ["sh", "-c", 'exec "$@" >"$OMPI_COMM_WORLD_RANK.json"', "sh"]
    command = ["mpirun", *options, "-np", str(ranks), *to_file, *COMMAND, "agent", job.name, "--json"]
    with started(command, cwd=job.parent, stderr=subprocess.PIPE, text=True) as launcher:
        try:
            _, said = launcher.communicate(timeout=90)
        finally:
            # Each rank has a process group of its own, so only mpirun can end them.
            launcher.terminate()
            launcher.wait(30)
    assert "Traceback" not in said
    return launcher.returncode, said


def test_eight_ranks_fit_the_model(tmp_path):
    study = make_study(tmp_path, [f"site{number}" for number in range(8)])
    code, said = mpirun(8, study.path)
    assert code == 0, said
    study.assert_pooled([json.loads((tmp_path / f"{rank}.json").read_text()) for rank in range(8)])


def test_too_few_ranks_are_refused_at_once(tmp_path):
    code, said = mpirun(2, make_study(tmp_path, ["a", "b", "c"]).path)
    assert code == 2
    assert "started 2 tasks, but the job has 3 agents" in said
