"""What many tests share."""

import json
import pickle
import subprocess
import sys
import tracemalloc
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


def in_fresh_process(function, *arguments):
    """What a module's function returns in an interpreter where no other test has run."""
    program = (
        "import pickle, sys; function, arguments = pickle.load(sys.stdin.buffer);"
        "answer, sys.stdout = sys.stdout.buffer, sys.stderr; pickle.dump(function(*arguments), answer)"
    )
    asked = pickle.dumps((function, arguments))
    return pickle.loads(
        subprocess.check_output([sys.executable, "-c", program], input=asked, cwd=ROOT, timeout=120)
    )


def with_peak(work):
    """What `work` returns, and the most bytes held meanwhile.

    Call it `in_fresh_process`: it counts every thread, every finaliser and the interpreter's own tables.
    """
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
