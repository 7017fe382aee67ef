"""The README's commands for separate machines, as written, with each site in a folder and a namespace of its own."""

import contextlib
import json
import re
import shlex
import subprocess

import numpy as np
import pytest

from tests.deployment.hosts import Hosts, network_of
from tests.deployment.study import free_ports, stand_in, started
from tests.support import COMMAND, ROOT

SITES = ["porto", "braga", "faro", "evora"]
ADDRESS = "porto.example:7100"


def readme_commands():
    """Those for the first site, for each of the others, and for asking."""
    section = (ROOT / "README.md").read_text(encoding="utf-8").split("## On separate machines")[1]
    block = section.split("```sh\n")[1].split("```")[0]
    return [
        [line for line in group.splitlines() if not line.startswith("#")] for group in block.split("\n\n")
    ]


@contextlib.contextmanager
def in_namespaces(tmp_path):
    """No host but the first takes a connection, and that one at a single port."""
    (tmp_path / "hosts").write_text(f"{Hosts.address(0)} porto.example\n")
    with network_of(len(SITES)) as hosts:
        for host in range(len(SITES)):
            hosts.filter(
                host, "firewall", "tcp dport != 7100 " * (host == 0) + "tcp flags & (syn | ack) == syn drop"
            )
        names = f"mount --bind {shlex.quote(str(tmp_path / 'hosts'))} /etc/hosts"
        yield lambda site, line: hosts.command(SITES.index(site), "sh", "-ec", f"{names}\nexec {line}")


@contextlib.contextmanager
def on_loopback(tmp_path):
    address = f"127.0.0.1:{free_ports(1)[0]}"
    yield lambda site, line: ["sh", "-c", f"exec {line.replace(ADDRESS, address)}"]


@pytest.mark.parametrize("machines", [in_namespaces, pytest.param(on_loopback, marks=pytest.mark.slow)])
def test_four_sites_go_from_nothing_to_the_pooled_fit(tmp_path, machines):
    draw = np.random.default_rng(0)
    x = draw.normal([10, 3.2], [1, 0.2], size=(len(SITES), 40, 2))
    y = x @ [0.4, -1] + draw.normal(5, 0.5, size=x.shape[:2])
    for site, rows in zip(SITES, np.dstack([x, y]), strict=True):
        (tmp_path / site).mkdir()
        np.savetxt(
            tmp_path / site / f"{site}.csv", rows, delimiter=",", header="alcohol,pH,quality", comments=""
        )
    environment = stand_in(tmp_path / "bin", "p2padmm", f'exec {shlex.join(COMMAND)} "$@"')
    (init, invite, first_node), (join, node), (who, fit) = readme_commands()

    with machines(tmp_path) as at, contextlib.ExitStack() as stack:

        def start(site, line):
            output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
            process = stack.enter_context(
                started(at(site, line), cwd=tmp_path / site, env=environment, **output)
            )
            stack.enter_context(process.stdout)
            return process

        def ended(process):
            said = process.communicate(timeout=90)[0]
            assert process.returncode == 0 and "Traceback" not in said, said
            return said

        ended(start("porto", init))
        invitations = re.findall(r"p2padmm1_\w+", ended(start("porto", invite)))
        nodes = [start("porto", first_node)]
        guests = dict(zip(SITES[1:], invitations, strict=True))
        for joining in [start(site, join.replace("INVITATION", guests[site])) for site in guests]:
            ended(joining)
        nodes += [start(site, node.replace("braga", site)) for site in guests]
        table = ended(start("braga", fit))
        assert ended(start("braga", who)).count("alcohol, pH, quality") == len(SITES)
        for process in nodes:
            process.terminate()
        assert not [said for said in map(ended, nodes) if "warning" in said]

    printed = [
        float(re.search(rf"^{term} +(\S+)", table, re.MULTILINE)[1])
        for term in ("intercept", "alcohol", "pH")
    ]
    assert printed == pytest.approx(
        np.linalg.lstsq(np.c_[np.ones(y.size), x.reshape(-1, 2)], y.ravel())[0], rel=1e-7
    )
    for site in SITES:
        line = json.loads((tmp_path / site / "audit.jsonl").read_text().splitlines()[0])
        assert (line["asker"], line["outcome"], line["sent"]["what"]) == ("braga", "answered", "masked sums")
        assert [key.name for key in (tmp_path / site).rglob("*.key")] == [f"{site}.key"]
