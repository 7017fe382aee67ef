"""The files that each release wrote still open, and mean what they meant."""

import json
import shutil
import time

import numpy as np
import pytest

import p2padmm
from tests.released import record
from tests.released.cases import SAMPLES, TABLE, drawn
from tests.support import ROOT

TESTS = ROOT / "tests"
FITS = {name: then for each in record.RELEASES for name, then in record.sample("fits", each).items()}
KEY = TESTS / "job" / "samples" / "key-format-1.toml"


def private_copy(sample, path):
    path.parent.mkdir(exist_ok=True)
    path.touch(0o600)
    shutil.copyfile(sample, path)


def lone_job(folder, model=""):
    (folder / "job.toml").write_text(
        f'[model]\ntarget = "y"\n{model}\n[network]\ninsecure = true\n[agents.a]\ndata = "a.csv"\n'
    )
    return folder / "job.toml"


@pytest.mark.parametrize("name", [name for name in FITS if "predictions" in FITS[name]])
def test_a_result_predicts_what_it_did(name, tmp_path):
    (tmp_path / "result.json").write_text(json.dumps(FITS[name]["result"]))
    np.testing.assert_allclose(
        p2padmm.predict(tmp_path, TABLE)[:3], FITS[name]["predictions"], rtol=1e-12, atol=1e-12
    )


def test_a_wide_result_predicts_what_it_did(tmp_path):
    then, rows = FITS["wide"]["result"], drawn(5, 3, 210)
    (tmp_path / "result.json").write_text(json.dumps(then))
    intercept, *slopes = then["coefficients"].values()
    np.testing.assert_allclose(
        p2padmm.predict(tmp_path, rows), intercept + rows @ slopes, rtol=1e-12, atol=1e-12
    )


def test_a_description_is_read_and_predicts_nothing(tmp_path):
    (tmp_path / "result.json").write_text(json.dumps(FITS["description"]["result"]))
    with pytest.raises(p2padmm.BadInput):
        p2padmm.predict(tmp_path, TABLE)


@pytest.mark.parametrize("release", record.RELEASES)
def test_a_job_that_init_wrote_gives_its_answer(release):
    result = p2padmm.simulate(SAMPLES / f"job-{release}.toml")
    assert result.coefficients == pytest.approx(FITS["logistic, auto"]["result"]["coefficients"], abs=1e-7)


def test_a_job_with_an_empty_list_of_features_means_all(tmp_path):
    (tmp_path / "a.csv").write_text("x,z,y\n" + "".join(f"{i},{i * i % 5},{i % 3}\n" for i in range(9)))
    assert list(p2padmm.simulate(lone_job(tmp_path, "features = []")).coefficients) == ["intercept", "x", "z"]


def test_a_key_gives_the_same_public_half(tmp_path):
    private_copy(KEY, tmp_path / "keys" / "a.key")
    (tmp_path / "job.toml").write_text("[agents.a]\n")
    assert record.ended("keygen", tmp_path / "job.toml", "a")[0] == 0
    assert KEY.read_text().split('"')[1] in (tmp_path / "job.toml").read_text()


@pytest.mark.parametrize("sample", ["cli/samples/state-1.json", "network/samples/state-2.json"])
async def test_a_state_gives_back_its_result(sample, tmp_path):
    # This one has the digests of the job and the rows below, whose own fit is another.
    digests = json.loads((TESTS / "network" / "samples" / "state-1.json").read_text())
    stored = json.loads((TESTS / sample).read_text()) | {key: digests[key] for key in ("job", "data")}
    (tmp_path / "state.json").write_text(json.dumps(stored))
    (tmp_path / "a.csv").write_bytes(b"x,y\n1,2\n2,3\n3,5\n4,4\n")
    result = await p2padmm.run_agent(lone_job(tmp_path), "a", state=tmp_path)
    assert result.coefficients == stored["result"]["coefficients"]


@pytest.mark.parametrize(
    ("feature", "rows", "status"), [("age", 40, "converged"), ("age", 19, "refused"), ("id", 40, "refused")]
)
async def test_a_policy_has_the_same_rules(feature, rows, status, tmp_path):
    lines = "".join(f"{i},{i % 7},{i % 5},0\n" for i in range(rows))
    (tmp_path / "a.csv").write_text("id,age,sex,São Brás\n" + lines, encoding="utf-8")
    job = lone_job(tmp_path, f'features = ["{feature}"]')
    job.write_text(job.read_text().replace('"y"', '"sex"').replace("agents.a", "agents.porto"))
    policy = TESTS / "policy" / "samples" / "policy-format-1.toml"
    result = await p2padmm.run_agent(job, "porto", policy=policy, state=tmp_path / "state")
    assert result.status == status, result.message


@pytest.mark.parametrize(("least", "status"), [(30, "converged"), (31, "refused"), (40, "converged")])
async def test_a_record_of_subsets_is_remembered(least, status, tmp_path):
    (tmp_path / "a.csv").write_text("id,n,y\n" + "".join(f"{i},{i % 20},{i % 7}\n" for i in range(80)))
    (tmp_path / "policy.toml").write_text("masked = false\n")
    shutil.copyfile(TESTS / "policy" / "samples" / "subsets-format-1.json", tmp_path / "a.subsets.json")
    job = lone_job(tmp_path, f'features = ["n"]\nsubset = "id >= {least}"')
    result = await p2padmm.run_agent(job, "a", policy=tmp_path / "policy.toml", state=tmp_path / "state")
    assert result.status == status


def test_an_audit_log_is_continued_in_its_format(standing, old_log):
    _, log = standing
    assert log.startswith(old_log)
    then, _, answered, refused = (line for line in map(json.loads, log.splitlines()) if line["format"] == 1)
    assert set(record.keys(then)) - {"request.masked"} <= set(record.keys(answered))
    assert set(then) <= set(refused)
    assert (answered["format"], answered["outcome"], answered["reason"]) == (1, "answered", None)
    assert (refused["format"], refused["outcome"], refused["sent"]) == (1, "refused", None)


def test_a_book_gives_the_same_invitation(tmp_path, monkeypatch):
    samples, job = TESTS / "joining" / "samples", tmp_path / "job.toml"
    # The day before it expires. `invite` only prints the address, and dials nothing.
    monkeypatch.setattr(time, "time", lambda: 1_800_000_000 - 86_400)
    record.printed("init", "--sites", "porto=porto.example:7100,braga", "--out", job)
    private_copy(KEY, tmp_path / "keys" / "porto.key")
    private_copy(samples / "book-format-1.json", tmp_path / "keys" / "job.invitations")
    invitations = json.loads(record.printed("invite", job, "porto", "--json"))["invitations"]
    assert invitations["braga"] == (samples / "invitation-format-1.txt").read_text().strip()
