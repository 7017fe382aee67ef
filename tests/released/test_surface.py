"""All that each release offered is still offered. More may have joined it."""

import functools

import pytest

import p2padmm
from tests.released import record
from tests.support import cli

RELEASED = {release: record.sample("surface", release) for release in record.RELEASES}
flags, dashboard = functools.cache(record.flags), functools.cache(record.dashboard)


def each_release(part):
    """Give a test that part of every release whose sample has it."""
    found = {release: surface[part] for release, surface in RELEASED.items() if part in surface}
    return pytest.mark.parametrize("then", found.values(), ids=found)


def assert_kept(then, now):
    for group, names in then.items():
        assert set(names) <= set(now[group]), group


def assert_still_callable(then, now):
    assert now["positional"][: len(then["positional"])] == then["positional"]
    assert set(then["keywords"]) <= set(now["keywords"])
    assert set(now["required"]) <= set(then["required"])


@pytest.fixture(scope="module")
def outputs(tmp_path_factory):
    return record.outputs(tmp_path_factory.mktemp("outputs"))


@pytest.mark.parametrize("release", RELEASED)
def test_commands_and_flags(release):
    for command, then in RELEASED[release]["flags"].items():
        assert set(then) <= set(flags()[command]), command


@each_release("job")
def test_job_keys(then, tmp_path):
    assert_kept(then, record.job_keys(tmp_path))


@each_release("public")
def test_python_names(then):
    assert all(getattr(p2padmm, name) for name in then)
    assert set(then) <= set(p2padmm.__all__)


@each_release("result")
def test_the_members_of_a_result(then):
    # No page names these two.
    assert set(then) - {"of", "packed_covariance"} <= set(dir(p2padmm.Result))


@each_release("members")
def test_the_members_of_records(then):
    assert_kept(then, record.members())


@pytest.mark.parametrize(
    ("release", "name"), [(release, name) for release in RELEASED for name in RELEASED[release]["parameters"]]
)
def test_a_call_that_was_valid_still_is(release, name):
    assert_still_callable(RELEASED[release]["parameters"][name], record.parameters(name))


@each_release("json")
def test_json_keys(then, outputs):
    assert_kept(then, {name: record.keys(output) for name, (_, output) in outputs.items()})


@each_release("empty")
def test_empty_values(then, outputs):
    for name, values in then.items():
        assert {key: outputs[name][1][key] for key in values} == values, name


@each_release("endings")
def test_the_exit_codes_of_commands(then, outputs):
    assert {name: outputs[name][0] for name in then} == then


@each_release("exit_codes")
def test_the_exit_codes_of_statuses(then):
    assert then.items() <= record.exit_codes().items()


@each_release("standing")
def test_a_standing_study(then, standing):
    now, _ = standing
    assert (now["statuses"], now["sites"]) == (then["statuses"], then["sites"])
    assert set(then["ask"]) <= set(now["ask"])
    for name, method in then["methods"].items():
        assert_still_callable(method, now["methods"][name])


@pytest.mark.parametrize("release", RELEASED)
def test_routes_and_metrics(release):
    for part in ("routes", "metrics"):
        assert RELEASED[release][part].items() <= dashboard()[part].items()


def test_version():
    assert cli("--version").stdout == f"p2padmm {p2padmm.__version__}\n"
