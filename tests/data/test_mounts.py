"""A data file that is mounted by itself, as containers and systemd units mount it, in a namespace of the test's own."""

import contextlib
import json
import sqlite3
import subprocess
import sys

import pytest

from tests.deployment.test_sandbox import needs_mounts
from tests.support import COMMAND, ROOT, cli

pytestmark = [needs_mounts, pytest.mark.slow]


def in_namespace(folder, mounting, *command):
    script = f'cd "$0"; {mounting}; exec "$@"'
    words = ["unshare", "--mount", "sh", "-ec", script, folder, *command]
    return subprocess.check_output(words, text=True, timeout=120)


WATCHER = """
import os, sys
from pathlib import Path
sys.path.insert(0, {root!r})
from p2padmm.base.errors import BadInput
from p2padmm.data.cache import CachedSource
from p2padmm.data.grid import Expected
from p2padmm.data.storage import mounted_from

for number, change in enumerate({changes!r}):
    path = Path(f"in side/{{number}}.csv")
    source = CachedSource(path, mount=mounted_from(path))
    source.open(Expected())
    os.system(f"cd out; N={{number}}; {{change}}")
    try:
        print(*source.open(Expected()).names)
    except BadInput as stop:
        print(stop.message)
"""


def test_a_node_does_not_answer_from_a_file_that_is_gone(tmp_path):
    changes = ["cp new $N", "cp new n; mv n $N", "rm $N", "mv $N old; cp new $N"]
    for folder in ("out", "in side"):
        (tmp_path / folder).mkdir()
    (tmp_path / "out" / "new").write_text("new,y\n1,2\n3,4\n")
    for number in range(len(changes)):
        (tmp_path / "out" / str(number)).write_text("old,y\n1,2\n3,4\n")
        (tmp_path / "in side" / f"{number}.csv").touch()
    mounting = 'for n in 0 1 2 3; do mount --bind out/$n "in side/$n.csv"; done'
    program = WATCHER.format(root=str(ROOT), changes=changes)
    written_over, *gone = in_namespace(tmp_path, mounting, sys.executable, "-c", program).splitlines()
    assert written_over == "new y"
    assert ["has been replaced, moved or deleted" in line for line in gone] == [True] * 3


@pytest.fixture
def writer(tmp_path):
    """Its database has 50 rows in the file, and 30 more in the log."""
    for folder in ("out", "in"):
        (tmp_path / folder).mkdir()
    with contextlib.closing(sqlite3.connect(tmp_path / "out" / "a.db", isolation_level=None)) as connection:
        connection.executescript("PRAGMA journal_mode=WAL; CREATE TABLE t (x, y)")
        for row in range(80):
            connection.execute("INSERT INTO t VALUES (?, ?)", (row, row * row))
            if row == 49:
                connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        yield connection


def fitted(folder, mounting):
    command = *COMMAND, "simulate", "in/a.db", "--target", "y", "--json"
    return json.loads(in_namespace(folder, mounting, "sh", "-c", '"$@" || true', "sh", *command))


def test_a_database_with_a_log_gives_all_its_rows_or_is_refused(writer, tmp_path):
    folder = "mount --bind -o ro out in"
    assert fitted(tmp_path, folder)["rows"] == 80
    alone = fitted(tmp_path, "touch in/a.db; mount --bind -o ro out/a.db in/a.db")
    assert (alone["status"], "VACUUM INTO" in alone["message"]) == ("bad_input", True)
    (tmp_path / "job.toml").write_text(
        '[model]\ntarget = "y"\n[network]\ninsecure = true\n[agents.a]\ndata = "out/a.db"\n'
    )
    assert "in WAL mode" in cli("deploy", "job.toml", "--to", "compose", cwd=tmp_path).stderr
    writer.close()
    assert fitted(tmp_path, folder)["rows"] == 80
