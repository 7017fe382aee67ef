"""Make the checkout's .venv and install the checkout into it: `python prepare.py EXTRA...`.

It does nothing when those extras are already installed from the present pyproject.toml. Only the
standard library is used, and nothing is written to standard output.
"""

import fcntl
import hashlib
import json
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
VENV = ROOT / ".venv"
PYTHON = VENV / "bin" / "python"
# Written last, so that an install that was cut short is done again.
STAMP = VENV / "p2padmm-installed.json"


def _succeeds(*command: str | Path, quiet: bool = False) -> bool:
    output = subprocess.DEVNULL if quiet else sys.stderr
    try:
        return subprocess.call(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, cwd=ROOT) == 0
    except OSError:
        return False


def _installed_extras(source: str) -> set[str]:
    try:
        stamp = json.loads(STAMP.read_text())
    except (OSError, ValueError):
        return set()
    return set(stamp["extras"]) if stamp["source"] == source and PYTHON.exists() else set()


def _pip() -> list[str | Path]:
    """The command that installs into .venv, which is made first if it is missing or broken."""
    usable = "import sys; sys.exit(sys.version_info < (3, 11) or sys.prefix == sys.base_prefix)"
    if not _succeeds(PYTHON, "-c", usable, quiet=True):
        print(f"Making the virtual environment {VENV}", file=sys.stderr)
        if not _succeeds(sys.executable, "-m", "venv", "--clear", "--without-pip", VENV):
            sys.exit(f"{VENV} could not be made. Put the checkout in a folder you can write to.")
    own: list[str | Path] = [PYTHON, "-m", "pip"]
    if _succeeds(*own, "--version", quiet=True):
        return own
    if _succeeds(PYTHON, "-m", "ensurepip", quiet=True) and _succeeds(*own, "--version", quiet=True):
        return own
    if find_spec("pip"):
        return [sys.executable, "-m", "pip", "--python", PYTHON]
    sys.exit(f"{sys.executable} has no pip. On Debian or Ubuntu: sudo apt-get install python3-venv")


def prepare(extras: set[str]) -> None:
    with (ROOT / "pyproject.toml").open("rb") as project:
        # Several commands may start at once in a fresh clone. A lock on NFS needs write access.
        try:
            fcntl.flock(project, fcntl.LOCK_EX)
        except OSError:
            print("This file system has no locks: start one set-up at a time.", file=sys.stderr)
        source = hashlib.sha256(bytes(ROOT) + project.read()).hexdigest()
        installed = _installed_extras(source)
        if extras <= installed:
            return
        pip = _pip()
        STAMP.unlink(missing_ok=True)
        requirement = f".[{','.join(sorted(extras))}]"
        print(f"Installing {requirement} into {VENV}. This is done once.", file=sys.stderr)
        if not _succeeds(
            *pip, "install", "--quiet", "--disable-pip-version-check", "--editable", requirement
        ):
            sys.exit("The install failed, as pip says above. Mend that, and run this command again.")
        STAMP.write_text(json.dumps({"source": source, "extras": sorted(installed | extras)}))


if __name__ == "__main__":
    try:
        prepare(set(sys.argv[1:]))
    except KeyboardInterrupt:
        print("Interrupted. The next run takes up the set-up again.", file=sys.stderr)
        sys.exit(130)
