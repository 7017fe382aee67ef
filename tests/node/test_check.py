"""`check` at a site of a standing study, while another site's node is up."""

import json

import p2padmm
from p2padmm.cli.main import main
from tests.node.nodes import nodes_in


def test_a_model_that_is_tried_at_one_site_does_not_make_its_job_a_different_one(tmp_path, capsys):
    with nodes_in(tmp_path) as nodes:
        for job in map(nodes.job, nodes.names):
            job.write_text(job.read_text().replace('target = "y"', ""))
        nodes.start("porto")
        with p2padmm.connect(nodes.job("porto"), "porto", wait=0.2) as study:
            while "porto" not in study.sites():
                assert nodes.processes["porto"].poll() is None

        def outcomes(*words):
            site = [str(nodes.job("braga")), "braga", "--data", str(nodes.data("braga"))]
            main(["check", *site, "--masked", "--formula", "y ~ a", "--json", *words])
            checks = json.loads(capsys.readouterr().out)["checks"]
            return [each["outcome"] for each in checks if each["subject"].startswith("link to porto")]

        assert outcomes() == ["ok"]
        assert outcomes("--timeout", "7") == ["different_job"]
