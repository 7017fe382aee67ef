import subprocess

import pytest

from p2padmm.job.read import read_job
from tests.deployment.study import awkward_study, free_ports, stand_in, started

# Starts the tasks on this machine, placed on $NODES in turn or as the host file says, and exits with
# their highest code.
SRUN = """\
while [ "${1#--}" != "$1" ]; do
    case $1 in --ntasks=*) tasks=${1#*=} ;; esac
    shift
done
rank=0
for node in $(if [ -n "$SLURM_HOSTFILE" ]; then cat "$SLURM_HOSTFILE"; else echo $NODES; fi); do
    SLURM_PROCID=$rank SLURMD_NODENAME=$node "$@" &
    children="$children $!"
    rank=$((rank + 1))
done
highest=$((rank == tasks ? 0 : 99))
for child in $children; do
    wait "$child"
    code=$?
    highest=$((code > highest ? code : highest))
done
exit "$highest"
"""


def submit(folder, nodes, **variables):
    environment = stand_in(folder / "bin", "srun", SRUN) | variables
    environment |= {"SLURM_JOB_ID": "4242", "SLURMD_NODENAME": nodes[0], "NODES": " ".join(nodes)}
    with started(
        ["bash", folder / "run.sbatch"], env=environment, cwd="/", stderr=subprocess.STDOUT
    ) as batch:
        return batch.wait(90)


def test_each_task_is_told_its_own_files_and_listens_where_it_runs(tmp_path):
    study = awkward_study(tmp_path)
    stand_in(tmp_path, "p2padmm", 'printf "%s\\n" "$SLURMD_NODENAME" "$@" >"$1-$3"; exit 4')
    folder = study.deploy("slurm", "--program", str(tmp_path / "p2padmm"))
    assert submit(folder, ["n-2", "n-1", "n-2", "n-1"]) == 4
    job = read_job(folder / "run-4242" / "job.toml")
    assert job.observer.address.startswith("n-2:")
    assert len({each.address.split(":")[1] for each in [*job.agents.values(), job.observer]}) == 5
    for name, agent in job.agents.items():
        node, *words = (folder / "run-4242" / f"agent-{name}").read_text(encoding="utf-8").splitlines()
        assert agent.address.startswith(f"{node}:")
        assert words[words.index("--key") + 1] == str(study.path.parent / "keys" / f"{name}.key")


@pytest.mark.slow
def test_its_commands_fit_the_model(tmp_path):
    study = awkward_study(tmp_path)
    folder = study.deploy("slurm")
    assert submit(folder, ["127.0.0.1"] * 4, P2PADMM_PORT=str(free_ports(5)[0])) == 0
    sites = folder / "run-4242" / "sites"
    study.assert_fitted([each / "out" for each in sites.iterdir() if each.name != "observer"])
    assert (sites / "observer" / "out" / "trace.csv").exists()
