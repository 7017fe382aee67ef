"""`p2padmm compare`."""

import csv
import json
from xml.etree import ElementTree

import pytest

import p2padmm
from p2padmm.cli.main import main
from tests.support import ROOT

JOB = ROOT / "topologies" / "example.toml"
NIDS = f"{ROOT}/docs/examples/nids.py:nids"
FAULTY = """
def wild(site):
    x = site.start
    while True:
        yield x, x
        x = x - 1e6 * site.gradient(x)

def broken(site):
    raise ValueError("no")
    yield
"""


def compare(capsys, *words):
    code = main(["compare", *map(str, words), "--json", "--quiet"])
    return code, json.loads(capsys.readouterr().out)


def test_each_row_is_that_methods_own_run(capsys, tmp_path):
    (tmp_path / "faulty.py").write_text(FAULTY)
    wild, broken = (f"{tmp_path}/faulty.py:{name}" for name in ("wild", "broken"))
    methods = ["admm", wild, broken, "dgd", NIDS]
    code, result = compare(capsys, "--methods", ",".join(methods), "--max-rounds", 200, "--out", tmp_path)
    rows = result["comparison"]
    assert (code, result["status"], list(rows)) == (0, "ok", methods)
    assert (rows[wild]["status"], rows[broken]["status"]) == ("round_limit", "bad_input")
    assert rows[wild]["rate"] > 1
    with (tmp_path / "errors.csv").open(encoding="utf-8-sig") as file:
        lines = list(csv.DictReader(file))
    for method in ("admm", "dgd", NIDS):
        alone, row = p2padmm.simulate(method=method, max_rounds=200), rows[method]
        assert [row[key] for key in ("status", "rounds", "bytes_sent", "rate")] == [
            alone.status,
            alone.rounds,
            alone.bytes_sent,
            alone.rate,
        ]
        errors = [float(line["relative_error"]) for line in lines if line["method"] == method]
        assert errors == alone.trace.relative_error.tolist()
    first = rows[NIDS]["within_from"]
    assert errors[first - 2] > 1e-8 >= max(errors[first - 1 :])
    sent = [int(line["bytes_sent"]) for line in lines if line["method"] == "dgd"]
    shorter = p2padmm.simulate(method="dgd", max_rounds=199)
    assert sent[-1] - sent[-2] == pytest.approx(rows["dgd"]["bytes_sent"] - shorter.bytes_sent, abs=30)
    assert sent[-1] < rows["dgd"]["bytes_sent"]
    for name in ("rounds", "bytes"):
        words = set(ElementTree.parse(tmp_path / f"error_by_{name}.svg").getroot().itertext())
        assert {"admm", "dgd", "nids", "wild", "relative error"} <= words


def test_a_slow_method_is_measured_against_the_true_optimum(capsys):
    _, result = compare(capsys, JOB, "--methods", "admm,newton", "--penalty", 0.5, "--max-rounds", 100)
    true = p2padmm.simulate(JOB, penalty=0.5, max_rounds=100, reference=p2padmm.simulate(JOB).coefficients)
    assert result["comparison"]["admm"]["error"] == pytest.approx(true.trace.relative_error[-1])
    assert result["comparison"]["newton"]["status"] == "converged"


def test_losses_go_to_own_methods_alone(capsys):
    relaxed = f"{ROOT}/docs/examples/relaxed_admm.py:relaxed_admm"
    _, result = compare(capsys, "--methods", f"admm,{relaxed}", "--drop", 0.3)
    assert result["comparison"][relaxed]["rounds"] == p2padmm.simulate(method=relaxed, drop=0.3).rounds
    assert result["comparison"]["admm"]["status"] == "converged"
    assert "admm ran without --drop" in result["warnings"][0]


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["--methods", "admn"], "Did you mean 'admm'"),
        (["--methods", "admm,nowhere.py:f"], "nowhere"),
        (["--method", "dgd"], "--methods"),
        ([JOB, "--test-terms"], "takes no --test-terms"),
        ([JOB, "--target", "nothing"], "nothing"),
    ],
)
def test_what_cannot_be_compared_is_refused(capsys, words, said):
    code, result = compare(capsys, *words)
    assert (code, result["comparison"]) == (2, {})
    assert said in result["message"]
