import csv
import json
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from p2padmm.cli.main import main
from p2padmm.paper import reproduce as module
from p2padmm.paper import samples
from p2padmm.paper.reproduce import reproduce
from p2padmm.paper.studies import STUDIES
from p2padmm.paper.tasks import cluster, processes
from tests.support import COMMAND, cli_json


@pytest.fixture
def small(monkeypatch):
    """Two tasks of random graphs, and no figures."""
    monkeypatch.setattr(samples, "QUICK", samples.Size(6, 2, 2, 1, 3, 20))
    monkeypatch.setattr(samples, "_TRIALS_IN_A_TASK", 3)
    monkeypatch.setattr(module, "can_draw", lambda: False)


def numbers(folder, **options):
    reproduce(folder, ["theta"], quick=True, **options)
    return (folder / "theta-graphs.csv").read_bytes()


@pytest.mark.slow
def test_the_numbers_depend_on_the_seed_and_not_on_the_workers(small, tmp_path):
    alone = numbers(tmp_path / "alone")
    with ThreadPoolExecutor(3) as threads, processes(2) as pool:
        assert numbers(tmp_path / "threads", executor=threads) == alone
        assert numbers(tmp_path / "processes", executor=pool) == alone
    assert numbers(tmp_path / "alone", seed=1) != alone


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_numbers(small, tmp_path):
    from distributed import LocalCluster

    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as local,
        cluster(local.scheduler_address) as executor,
    ):
        assert numbers(tmp_path / "dask", executor=executor) == numbers(tmp_path / "alone")


def test_an_interrupted_study_resumes_and_damaged_work_is_redone(small, tmp_path):
    def interrupt(done, total):
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        numbers(tmp_path, progress=interrupt)
    seen = []
    resumed = numbers(tmp_path, progress=lambda *counts: seen.append(counts))
    assert seen == [(1, 2), (2, 2)]
    for kept in (tmp_path / "resume").glob("*.json"):
        kept.write_text('{"random-200": [')
    assert numbers(tmp_path) == resumed


def test_a_row_can_be_measured_again_from_its_csv(small, tmp_path):
    row = next(csv.DictReader(numbers(tmp_path).decode().splitlines()))
    again = samples.measure(samples.Trial(row["topology"], int(row["agents"]), int(row["seed"])))
    assert again["rate"] == pytest.approx(float(row["rate"]), rel=1e-3)


def test_the_summary_gathers_the_studies_of_one_seed(small, tmp_path):
    for study, seed in (("theta", 0), ("objective", 0)):
        reproduce(tmp_path, [study], quick=True, seed=seed)
    page = (tmp_path / "summary.md").read_text(encoding="utf-8")
    assert STUDIES["theta"].claim in page and STUDIES["objective"].claim in page and "`network`" in page
    reproduce(tmp_path, ["theta"], quick=True, seed=1)
    assert STUDIES["objective"].claim not in (tmp_path / "summary.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("pennalty", "Did you mean 'penalty'"),
        ("--seed -1", "0 or more"),
        ("--workers 0", "from 1 to"),
        ("--workers 2 --scheduler x", "Leave out --workers"),
        ("--out taken/inside", "cannot be written"),
    ],
)
def test_bad_options_are_explained(words, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "taken").write_text("")
    assert main(["paper", "--quick", "--workers=1", *words.split(), "--json"]) == 2
    assert message in json.loads(capsys.readouterr().out)["message"]


@pytest.mark.slow
def test_the_quick_run_writes_every_study(tmp_path):
    found = cli_json("paper", "--quick", "--out", tmp_path, timeout=600)
    assert list(found["studies"]) == list(STUDIES)
    assert len(found["conclusions"]) == 7
    for name, report in found["studies"].items():
        assert {f"{name}.csv", f"{name}.png", f"{name}.pdf"} <= {*report["tables"], *report["figures"]}
        assert all((tmp_path / file).stat().st_size > 100 for file in report["tables"] + report["figures"])
    assert len({row["group"] for row in found["studies"]["theta"]["rows"]}) == 20
    rows = cli_json("paper", "penalty", "--quick", "--out", tmp_path)["rows"]
    assert [row["p"] for row in rows] == [0.01, 0.02, 0.04, 0.08, 1]
    for row in rows:
        assert row["rate_auto"] < row["rate_at_c_best"] < row["rate_at_c_t"] < row["rho_t"] < 1
        assert row["c_best"] < row["c_t"]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
@pytest.mark.parametrize("ending", ["SIGTERM", "SIGKILL"])
def test_no_worker_outlives_the_command(ending, tmp_path):
    command = [*COMMAND, "paper", "theta", "--workers", "2", "--out", tmp_path]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        assert "tasks done" in process.stderr.readline()
        children = psutil.Process(process.pid).children()
        process.send_signal(getattr(signal, ending))
        # The pipe closes only when the last process that shares it has ended.
        _, said = process.communicate(timeout=120)
    assert len(children) >= 2
    if ending == "SIGTERM":
        assert process.returncode == 130 and "resume" in said and "Traceback" not in said
