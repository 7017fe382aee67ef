"""A study through the years, with real nodes that never restart: sites are left out, added, renewed and removed."""

import contextlib
import json
import os
import shlex
import subprocess

import numpy as np
import pytest

from tests.agents import until
from tests.deployment.hosts import Hosts, network_of
from tests.deployment.study import free_ports, started
from tests.node.nodes import nodes_in
from tests.support import COMMAND

SITES = ["porto", "braga", "faro", "evora", "lisboa"]


class Study:
    """Each site has a folder. `at(site, words)` is the command that runs there, and `address(site)` where it is reached."""

    def __init__(self, folder, stack, at, address):
        self.folder, self._stack, self._at, self.address, self.nodes = folder, stack, at, address, {}
        draw, self.rows = np.random.default_rng(0), {}
        for site in SITES:
            (folder / site).mkdir()
            x = draw.normal(size=30)
            self.rows[site] = np.c_[x, 2 * x + draw.normal(size=30)]
            np.savetxt(folder / site / "data.csv", self.rows[site], delimiter=",", header="x,y", comments="")

    def start(self, site, line, **output):
        output = output or {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        command = self._at(site, [*COMMAND, *shlex.split(line)])
        process = self._stack.enter_context(started(command, cwd=self.folder / site, text=True, **output))
        for stream in filter(None, (process.stdout, process.stderr)):
            self._stack.enter_context(stream)
        return process

    def ended(self, process, code=0):
        printed, said = process.communicate(timeout=120)
        assert process.returncode == code and "Traceback" not in said, (printed, said, self.said())
        return json.loads(printed)

    def do(self, site, line, code=0):
        return self.ended(self.start(site, f"{line} --json"), code)

    def node(self, site):
        with (self.folder / f"{site}.log").open("a") as log:
            self.nodes[site] = self.start(
                site, f"node job.toml {site} --data data.csv", stdout=log, stderr=log
            )

    def said(self):
        return "\n".join(f"{path.stem}: {path.read_text()}" for path in self.folder.glob("*.log"))

    def invite(self, site, words=""):
        return self.do(site, f"invite job.toml {site} {words}")["invitations"]

    def found(self, *sites):
        self.do("porto", f"init --sites porto={self.address('porto')},{','.join(sites[1:])} --timeout 8")
        lines = self.invite("porto")
        self.node("porto")
        return {site: self.start(site, f"join {line} --json") for site, line in lines.items()}

    def approve(self, *sites, fingerprint=True):
        """It gives the fingerprint that all were shown."""
        shown = set()
        for site in sites:

            def waiting(site=site):
                listed = self.do(site, f"review job.toml {site}")["waiting"]
                return [each for each in listed if each["request"]["fingerprint"] or not fingerprint]

            (each,) = until(waiting)
            shown.add(each["request"]["fingerprint"])
            self.do(site, f"review job.toml {site} --approve {each['id']}")
        (one,) = shown
        return one

    def assert_pooled(self, *sites):
        """As soon as the change has reached the first of them."""
        until(lambda: sorted(self.members(sites[0])) == sorted(sites))
        result = self.do(sites[0], f"ask job.toml {sites[0]} --formula y~x --wait 60")
        x, y = np.vstack([self.rows[site] for site in sites]).T
        assert result["coefficients"]["x"] == pytest.approx(np.polyfit(x, y, 1)[0], rel=1e-8)

    def members(self, site):
        return [name for name in SITES if f"[agents.{name}]" in (self.folder / site / "job.toml").read_text()]


@contextlib.contextmanager
def in_namespaces():
    with network_of(len(SITES)) as hosts:
        yield (
            lambda site, words: hosts.command(SITES.index(site), *words),
            lambda site: f"{Hosts.address(SITES.index(site))}:7100",
        )


@contextlib.contextmanager
def on_loopback():
    ports = dict(zip(SITES, free_ports(len(SITES)), strict=True))
    yield lambda site, words: words, lambda site: f"127.0.0.1:{ports[site]}"


@contextlib.contextmanager
def study_of(folder, machines, *sites):
    with machines() as (at, address), contextlib.ExitStack() as stack:
        study = Study(folder, stack, at, address)
        study.joins = study.found(*sites)
        yield study
        assert "Traceback" not in study.said() and "did not cancel" not in study.said()


def all_join(study):
    for site, joining in study.joins.items():
        study.ended(joining)
        study.node(site)


@pytest.mark.slow
def test_sites_come_get_new_keys_and_go_and_so_does_the_inviter(tmp_path):
    with study_of(tmp_path, in_namespaces, "porto", "braga", "faro", "evora") as study:
        all_join(study)
        study.assert_pooled("braga", "porto", "faro", "evora")

        joining = study.start("lisboa", f"join {study.invite('porto', '--add lisboa')['lisboa']} --json")
        shown = study.approve("braga", "faro")
        study.assert_pooled("braga", "porto", "faro", "evora")
        assert (
            joining.poll() is None and study.approve("evora") == shown == study.ended(joining)["fingerprint"]
        )
        study.node("lisboa")
        study.assert_pooled("faro", *SITES[:2], *SITES[3:])

        # Whoever has faro's key keeps its node running.
        line, thief = study.invite("porto", "--renew faro")["faro"], study.nodes["faro"]
        assert study.do("faro", "ask job.toml faro --formula y~x --wait 1", 4)["status"] == "peer_lost"
        (tmp_path / "faro" / "keys" / "faro.key").unlink()
        renewed = study.do("faro", f"join {line}")["fingerprint"]
        assert study.approve("braga", "evora", "lisboa") == renewed
        study.assert_pooled("evora", *SITES[:3], "lisboa")

        study.invite("porto", f"--remove porto --address braga={study.address('braga')}")
        study.approve("braga", "faro", "evora", "lisboa")
        assert study.nodes["porto"].wait(60) == 0
        study.assert_pooled("lisboa", "braga", "faro", "evora")
        assert thief.poll() is None and all(study.nodes[site].poll() is None for site in SITES[1:])
        assert study.do("braga", "audit job.toml braga")["decisions"] == {"approved": 3, "members": 3}


@pytest.mark.slow
def test_a_study_outlives_a_site_that_never_joins_the_inviters_key_and_the_inviter(tmp_path):
    with study_of(tmp_path, on_loopback, *SITES[:4], "lisboa") as study:
        study.joins.pop("lisboa").kill()
        study.invite("porto", "--remove lisboa")
        all_join(study)
        study.assert_pooled("porto", *SITES[1:4])

        for name in os.listdir(keys := tmp_path / "porto" / "keys"):
            (keys / name).unlink()
        assert "add --replace" in study.do("porto", "invite job.toml porto", 2)["message"]
        for site, line in study.invite("porto", "--replace").items():
            assert study.do(site, f"join {line}")["fingerprint"] == study.approve(site)
        study.assert_pooled("braga", "porto", "faro", "evora")

        study.nodes["porto"].kill()
        assert "open a port" in study.do("braga", "invite job.toml braga --remove porto", 2)["message"]
        lines = study.invite("braga", f"--remove porto --address {study.address('braga')} --direct")
        for site, line in lines.items():
            assert study.do(site, f"join {line}")["fingerprint"] == study.approve(site)
        study.assert_pooled("faro", "braga", "evora")


@pytest.mark.slow
def test_a_site_may_be_left_out_until_it_has_answered_and_then_only_by_its_policy(tmp_path):
    names = ["porto", "braga", "faro", "evora", "lisboa"]
    with nodes_in(tmp_path, names) as nodes:
        for name in names:  # A ring with a relay, so that those who are left have a way round.
            job = nodes.job(name)
            job.write_text(job.read_text().replace("[agents.faro]\n", "[agents.faro]\nrelay = true\n"))
        (open_policy := tmp_path / "open.toml").write_text(
            'format = 2\napproval = "none"\nsite_figures = true'
        )
        for name in names[1:]:
            nodes.start(name, *(["--policy", open_policy] if name == "faro" else []))

        def slope(*sites):
            rows = np.vstack([np.loadtxt(nodes.data(site), delimiter=",", skiprows=1) for site in sites])
            return pytest.approx(np.polyfit(rows[:, 0], rows[:, 2], 1)[0], rel=1e-8)

        some = nodes.fit("braga", formula="y ~ a", sites="LISBOA,braga,faro,evora")
        assert (some.coefficients["a"], [site.name for site in some.sites]) == (slope(*names[1:]), names[1:])
        down = nodes.fit("braga", formula="y ~ a", wait=0)
        assert down.missing_agents == ["porto"] and down.message.endswith(
            "add --sites braga,faro,evora,lisboa"
        )

        nodes.start("porto", "--policy", open_policy)
        assert nodes.fit("braga", formula="y ~ a").agents == 5
        nodes.stop("porto")
        before = nodes.lines()
        # faro relays for the rest, and has no part in the fit.
        assert nodes.fit("braga", formula="y ~ a", sites=["braga", "evora", "lisboa"]).coefficients[
            "a"
        ] == slope("braga", "evora", "lisboa")
        assert (
            nodes.lines()["faro"] == before["faro"]
            and nodes.audit("evora")[-1]["request"]["sites"][0] == "braga"
        )

        nodes.stop("lisboa")
        refused = nodes.fit("braga", formula="y ~ a", sites="braga,faro,evora")
        assert (
            refused.status == "refused" and "lisboa" in refused.message and "site_figures" in refused.message
        )
        assert "cannot go on without porto and lisboa" in nodes.fit("braga", formula="y ~ a", wait=0).message
        for sites, cause in [
            ("faro,evora,lisboa", "leaves out braga"),
            ("braga,faro", "takes three"),
            ("braga,x", "no agent"),
        ]:
            assert cause in nodes.fit("braga", formula="y ~ a", sites=sites).message


@pytest.mark.slow
def test_a_host_that_only_relays_has_a_say_and_follows(tmp_path):
    with on_loopback() as (at, address), contextlib.ExitStack() as stack:
        study = Study(tmp_path, stack, at, address)
        study.do("porto", f"init --sites porto={address('porto')},braga,faro,evora,lisboa --timeout 8")
        job = tmp_path / "porto" / "job.toml"
        job.write_text(job.read_text().replace("\nrelay = true", '\nrelay = "only"'))
        joins = {
            site: study.start(site, f"join {line} --json") for site, line in study.invite("porto").items()
        }
        study.start("porto", "node job.toml porto")
        study.joins = joins
        all_join(study)
        study.invite("braga", "--remove lisboa")
        study.approve("faro", "evora", "porto")
        until(lambda: "lisboa" not in study.members("braga") + study.members("porto"))
        assert study.do("braga", "ask job.toml braga --formula y~x --wait 60")["rows"] == 90
