"""The generated files on real systemd and real Slurm, in a throwaway machine made of namespaces.

CI leaves these out. They need root, and Debian's systemd, slurmctld, slurmd, slurm-client and munge:

    tests/run.sh tests/deployment/real_engines.py
"""

import contextlib
import json
import os
import shlex
import subprocess
from pathlib import Path

import pytest

from p2padmm.settings import SolverOptions
from tests.agents import until
from tests.deployment.study import awkward_study, make_study, started
from tests.support import COMMAND

# The root is an overlay, so nothing is written to this machine's files. The kernel's settings are read-only, the
# network is loopback alone, and systemd knows no units but these.
BOOT = r"""
mount -t tmpfs none "$1" && cd "$1" && mkdir upper work root
mount -t overlay none -o lowerdir=/,upperdir=upper,workdir=work root && cd root
mount -t proc none proc && mount --bind -o ro proc/sys proc/sys
mount -t sysfs -o ro none sys && mount -t cgroup2 none sys/fs/cgroup
mount -t tmpfs none run && mount -t tmpfs -o mode=755 none dev && mkdir dev/pts dev/shm
for device in null zero full random urandom tty; do cp -a "/dev/$device" dev/; done
mount -t devpts -o newinstance,ptmxmode=666 none dev/pts && ln -s pts/ptmx dev/ptmx
rm -rf etc/systemd/system && mkdir etc/systemd/system
for target in default multi-user basic sysinit shutdown network-online; do
    printf '[Unit]\nDefaultDependencies=no\n' >"etc/systemd/system/$target.target"
done
mkdir etc/systemd/system/service.d
printf '[Service]\nStandardOutput=append:/run/log.txt\n' >etc/systemd/system/service.d/log.conf
ip link set lo up && ip address add 127.0.0.2/8 dev lo # With 127.0.0.1 alone, Slurm looks no name up.
echo engine >etc/hostname && echo '127.0.0.1 localhost engine' >etc/hosts
mkdir old && pivot_root . old && umount -l /old && mount --make-rshared /
exec env -i container=test SYSTEMD_UNIT_PATH=/etc/systemd/system /lib/systemd/systemd --log-target=null
"""

SLURM = """
ClusterName=test
SlurmctldHost=engine
SlurmUser=root
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SlurmdParameters=config_overrides
StateSaveLocation=/run/slurm-state
SlurmdSpoolDir=/run/slurm-spool
SlurmctldLogFile=/run/log.txt
SlurmdLogFile=/run/log.txt
NodeName=engine CPUs=8 State=UNKNOWN
PartitionName=all Nodes=engine Default=YES State=UP
"""


class Machine:
    def __init__(self, first_process):
        self.pid, self.root = first_process, Path(f"/proc/{first_process}/root")

    def run(self, *words, check=True):
        command = ["nsenter", "--all", "--target", self.pid, *map(str, words)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=90, stdin=subprocess.DEVNULL)
        assert not (check and done.returncode), done.stdout + done.stderr
        return done.stdout.strip()

    def path(self, inside):
        return self.root / Path(inside).relative_to("/")

    def install(self, folder):
        units = sorted(folder.glob("*.service"))
        self.run("cp", *units, "/etc/systemd/system/")
        self.run("systemctl", "daemon-reload")
        return [unit.name for unit in units]

    def show(self, unit, name):
        return self.run("systemctl", "show", "--value", "--property", name, unit)


@contextlib.contextmanager
def booted(folder):
    """Make its files first: later changes to this machine's may not show in it."""
    mounts = [line.split() for line in Path("/proc/mounts").read_text().splitlines()]
    group = Path(next(place for _, place, kind, *_ in mounts if kind == "cgroup2")) / f"p2padmm-{os.getpid()}"
    (folder / "machine").mkdir()
    group.mkdir()
    boot = ["unshare", "--pid", "--fork", "--kill-child", "--mount", "--net", "--uts", "--ipc", "--cgroup"]
    boot += ["sh", "-ec", BOOT, "sh", str(folder / "machine")]
    try:
        with started(["sh", "-ec", f"echo $$ >{group}/cgroup.procs; exec {shlex.join(boot)}"]) as outer:
            children = Path(f"/proc/{outer.pid}/task/{outer.pid}/children")
            machine = Machine(until(children.read_text).strip())
            until(lambda: Path(f"/proc/{machine.pid}/comm").read_text() == "systemd\n")
            until(machine.path("/run/systemd/private").exists)
            try:
                yield machine
            finally:
                print(machine.run("cat", "/run/log.txt", check=False))
    finally:
        until(lambda: "populated 0" in (group / "cgroup.events").read_text())
        for inner, _, _ in os.walk(group, topdown=False):
            os.rmdir(inner)


def test_agents_units_fit_the_model_and_outlive_a_kill(tmp_path):
    study = awkward_study(tmp_path, solver=SolverOptions(masked=True))
    folder = study.deploy("systemd")
    with booted(tmp_path) as machine:
        first, *others = units = machine.install(folder)
        machine.run("systemctl", "start", first)
        machine.run("systemctl", "kill", "--signal", "KILL", first)
        until(lambda: machine.show(first, "NRestarts") == "1")
        machine.run("systemctl", "start", *others)
        until(lambda: all(machine.show(unit, "ActiveState") in ("inactive", "failed") for unit in units), 150)
        assert {machine.show(unit, "Result") for unit in units} == {"success"}
        outs = machine.path("/var/lib/private").glob("*/out")
        study.assert_fitted([out for out in outs if "observer" not in out.parent.name])


def test_nodes_units_answer_from_a_replaced_file_and_after_a_kill(tmp_path):
    study = make_study(tmp_path / "study", ["porto", "braga", "faro"])
    folder = study.deploy("systemd", "--nodes")
    data = study.path.parent / "data" / "faro.csv"
    with booted(tmp_path) as machine:

        def ask():
            words = ("ask", study.path, "porto", "--target", "y", "--json", "--wait", 30)
            return json.loads(machine.run(*COMMAND, *words, check=False))

        units = machine.install(folder)
        machine.run("systemctl", "start", *units)
        assert ask()["coefficients"] == pytest.approx(study.pooled, rel=1e-7)
        machine.run("systemctl", "kill", "--signal", "KILL", units[0])
        assert ask()["coefficients"] == pytest.approx(study.pooled, rel=1e-7)
        machine.run("sh", "-ec", 'head -n 21 "$0" >"$0.new"; mv "$0.new" "$0"', data)
        answer = ask()
        assert answer["rows"] == 80 or answer["status"] != "converged"


def test_the_slurm_script_fits_the_model(tmp_path):
    study = awkward_study(tmp_path)
    folder = study.deploy("slurm")
    with booted(tmp_path) as machine:
        machine.path("/etc/slurm/slurm.conf").write_text(SLURM)
        machine.path("/etc/slurm/cgroup.conf").write_text("CgroupPlugin=cgroup/v1")
        folders = "mkdir /run/munge /run/slurm-state /run/slurm-spool; chown -R root /*/munge /var/*/munge"
        machine.run("sh", "-ec", f"({folders}; munged; slurmctld; slurmd) >>/run/log.txt 2>&1")
        machine.run("sbatch", "--wait", "--open-mode=append", "--output=/run/log.txt", folder / "run.sbatch")
        (sites,) = machine.path(folder).glob("run-*/sites")
        study.assert_fitted([each / "out" for each in sites.iterdir() if each.name != "observer"])
        assert (sites / "observer" / "out" / "trace.csv").exists()
