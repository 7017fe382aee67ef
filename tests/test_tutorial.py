"""docs/tutorial.md as it is written: its commands print what it shows, and that is the pooled answer."""

import contextlib
import json
import re
import shlex
import shutil
import socket
import subprocess
import sys

import pandas as pd
import pytest
import statsmodels.formula.api as smf

from tests.models.studies import assert_close
from tests.support import COMMAND, ROOT, cli, cli_json

PAGE = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")
FILES = ROOT / "docs" / "tutorial"
SITES = ["alder", "birch", "cedar", "damson"]
# The last digits of a long number depend on the machine's libraries.
LONG_NUMBER = re.compile(r"-?\d+\.\d{7,}")


def blocks(language):
    return [
        text
        for kind, text in re.findall(r"^```(\w*)\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)
        if kind == language
    ]


def figures(line):
    return [float(word) if LONG_NUMBER.fullmatch(word) else word for word in line.split()]


def with_free_ports(job):
    with contextlib.ExitStack() as stack:
        free = (
            stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(99)
        )
        job.write_text(re.sub(r"(?<=127\.0\.0\.1:)\d+", lambda _: str(next(free)), job.read_text()))


def test_the_page_quotes_the_plan():
    (quoted,) = blocks("toml")
    assert quoted in (FILES / "plan.toml").read_text()


@pytest.mark.slow
def test_the_tutorial(tmp_path):
    for name in ("hospitals.py", "plan.toml"):
        shutil.copy(FILES / name, tmp_path)
    _, _, init, keygen, policy, loop, first, review, approve, second = re.findall(
        r"^\$ (.*?)(?: +#.*)?$", PAGE, re.MULTILINE
    )

    def product(line, **options):
        return cli(*shlex.split(line.partition(" >")[0])[1:], cwd=tmp_path, **options)

    subprocess.run([sys.executable, "hospitals.py"], cwd=tmp_path, check=True)
    assert "".join((tmp_path / "alder.csv").read_text().splitlines(True)[:3]) in PAGE
    assert product(init).returncode == product(keygen).returncode == 0
    with_free_ports(tmp_path / "job.toml")
    subprocess.run(policy, shell=True, cwd=tmp_path, check=True)
    node = re.fullmatch(rf"for site in {' '.join(SITES)}; do p2padmm (.*) & done", loop)[1]
    with contextlib.ExitStack() as stack:
        for site in SITES:
            words = [*COMMAND, *node.replace("$site", site).split()]
            process = stack.enter_context(
                subprocess.Popen(words, cwd=tmp_path, stderr=subprocess.PIPE, text=True)
            )
            stack.callback(process.terminate)
            assert any("listening" in line for line in process.stderr)
        assert product(first).returncode == 7
        for site in SITES:
            (waiting,) = cli_json(*review.replace("birch", site).split()[1:], cwd=tmp_path)["waiting"]
            assert product(approve.replace("birch", site).replace("ID", waiting["id"])).returncode == 0
        done = product(second)
    assert (done.returncode, "merged intervals" in done.stderr) == (0, True), done.stderr
    printed = [*map(figures, done.stdout.splitlines())]
    for line in "".join(blocks("")).splitlines():
        near = [each if isinstance(each, str) else pytest.approx(each, rel=1e-6) for each in figures(line)]
        assert near in printed, line

    rows = pd.concat(
        (pd.read_csv(tmp_path / f"{site}.csv").assign(site=site) for site in SITES), ignore_index=True
    )
    rows["keyhole"] = 1 * (rows.surgery == "keyhole")
    expected = smf.phreg(
        "days ~ keyhole + age + stage", rows, status="died", strata="site", ties="efron"
    ).fit()
    saved = json.loads((tmp_path / "paper" / "hazard" / "result.json").read_text())
    assert_close(sorted(saved["coefficients"].values()), sorted(expected.params))
    assert_close(sorted(saved["standard_errors"].values()), sorted(expected.bse))
    assert (tmp_path / "paper" / "report.html").is_file()
