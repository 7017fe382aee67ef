"""A unit's program starts with the unit's folders hidden, however its Python is linked."""

import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from p2padmm.deployment.systemd import spellings
from p2padmm.settings import NetworkOptions
from tests.deployment.study import make_study
from tests.deployment.test_systemd import directives

PYTHON = Path(sys.executable).resolve()


def can_mount():
    command = ["unshare", "--mount", "mount", "-t", "tmpfs", "none", "/mnt"]
    return shutil.which("unshare") and subprocess.run(command, capture_output=True).returncode == 0


needs_mounts = pytest.mark.skipif(not can_mount(), reason="needs root, for a mount namespace")


def in_sandbox(unit, *command):
    """What a command prints in a mount namespace of its own, laid out as the unit says."""
    shown = sorted(Path(each.strip('"')) for each in directives(unit, "BindReadOnlyPaths"))
    held, laid = ["mount -t tmpfs none /mnt"], []
    for number, path in enumerate(shown):
        make, place = "mkdir -p" if path.is_dir() else "touch", shlex.quote(str(path))
        held.append(f"{make} /mnt/{number}; mount --bind {place} /mnt/{number}")
        laid.append(f'mkdir -p "$(dirname {place})"; [ -e {place} ] || {make} {place}')
        laid.append(f"mount --bind /mnt/{number} {place}")
    hide = [f"mount -t tmpfs none {each}" for each in ("/home", "/root", "/tmp")]
    script = "\n".join([*held, *hide, *laid, 'exec "$@"'])
    words = ["unshare", "--mount", "sh", "-ec", script, "sh", *map(str, command)]
    return subprocess.check_output(words, cwd="/", text=True)


def link(path, target):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.symlink_to(target)
    return path


def linked_command(home):
    return link(home / ".local" / "bin" / "python3", PYTHON)


def linked_folder(home):
    return link(home / "pythons" / "current", PYTHON.parent.parent) / "bin" / PYTHON.name


@needs_mounts
@pytest.mark.parametrize("python", [linked_command, linked_folder])
def test_a_python_behind_links_in_a_hidden_folder_starts(tmp_path, python):
    home = tmp_path / "home"
    study, environment = make_study(home, ["a", "b"]), home / "envs" / "p2padmm"
    base = python(home)
    link(environment / "bin" / "python", base)
    (environment / "pyvenv.cfg").write_text(f"home = {base.parent}\n")
    script = environment / "bin" / "p2padmm"
    script.write_text(f"#!{environment}/bin/python\nimport json, sys\nprint(sys.prefix)\n")
    script.chmod(0o755)
    program = link(home / "commands" / "bin" / "p2padmm", "../../envs/p2padmm/bin/p2padmm")
    unit = study.deploy("systemd", "--program", str(program)) / "p2padmm-study-a.service"
    assert in_sandbox(unit, program).strip() == str(environment)
    assert in_sandbox(unit, "ls", home / "data").split() == ["a.csv"]


@needs_mounts
def test_this_installation_reads_a_topology_behind_a_link(tmp_path):
    study = make_study(tmp_path, ["a", "b"], network=NetworkOptions(topology="graphs/two.edges"))
    link(tmp_path / "graphs", "data")
    (tmp_path / "data" / "two.edges").write_text("a b\n")
    unit = study.deploy("systemd") / "p2padmm-study-a.service"
    assert "All is well" in in_sandbox(unit, sys.executable, "-P", "-m", "p2padmm", "check", study.path)
    assert in_sandbox(unit, "ls", tmp_path / "graphs").split() == ["two.edges"]


def test_a_loop_of_links_ends(tmp_path):
    assert spellings(link(tmp_path / "x", "x"))[-1] == tmp_path.resolve() / "x"
