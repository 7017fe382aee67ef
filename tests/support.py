"""What many tests share."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
DATA = ROOT.parent / "shared" / "data"
COMMAND = [sys.executable, "-m", "p2padmm"]


def public(name):
    """A public data file. The test skips where the folder is absent."""
    if not (DATA / name).exists():
        pytest.skip(f"the public data set {name} is not beside this checkout")
    return DATA / name


def cli(*words, timeout=120, **options):
    """Run the command as a user would. No ending may show a traceback."""
    done = subprocess.run(
        [*COMMAND, *map(str, words)], capture_output=True, text=True, timeout=timeout, **options
    )
    assert "Traceback" not in done.stderr, done.stderr
    return done


def cli_json(*words, **options):
    return json.loads(cli(*words, "--json", **options).stdout)
