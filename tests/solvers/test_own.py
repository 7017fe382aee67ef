"""A user's own method: the examples against plain numpy, what a site shows it, and how its mistakes end."""

import asyncio
import functools
import itertools
import json
import re
import runpy

import networkx
import numpy as np
import pytest

import p2padmm
from p2padmm.cli.main import main
from p2padmm.graphs.spec import build
from p2padmm.models.synthetic import synthetic_problem
from tests.references import distance, least_squares, optimum, vector
from tests.support import ROOT, cli_json

EXAMPLES = ROOT / "docs" / "examples"
PROBLEM = synthetic_problem(6, 3, 3.0)
RING = np.roll(np.eye(6), 1, axis=0) + np.roll(np.eye(6), -1, axis=0)
W = (np.eye(6) + RING) / 3


def example(name):
    return runpy.run_path(EXAMPLES / f"{name}.py")[name]


def dgd(site):
    x = site.start
    for k in itertools.count(1):
        heard = yield x, x
        x = x + sum(site.weights[name] * (other - x) for name, other in heard.items()) - site.gradient(x) / k


def algorithm_1(site, c=0.7):
    x, alpha, degree = site.start, 0 * site.start, len(site.neighbours)
    others = degree * x
    while True:
        x = site.prox((c * (degree * x + others) - alpha) / (2 * c * degree), 2 * c * degree)
        others = sum((yield x, x).values())
        alpha = alpha + c * (degree * x - others)


def watched(method, **options):
    """The result on `PROBLEM`, and every round's iterates."""
    seen = {}

    def spy(site):
        rounds, heard = method(site), None
        while True:
            x, message = rounds.send(heard)
            seen.setdefault(site.name, []).append(x.copy())
            heard = yield x, message

    result = p2padmm.simulate(agents=6, kappa_f=3, method=spy, **options)
    return result, np.stack(list(seen.values()), axis=1)


# Each method on whole matrices, in the form that its authors give.


def slopes(x):
    return np.einsum("ijk,ik->ij", PROBLEM.hessians, x) - PROBLEM.linear


def solved(weight, right):
    return np.linalg.solve(PROBLEM.hessians + weight * np.eye(3), (PROBLEM.linear + right)[..., None])[..., 0]


def plain_gradient_tracking(x):
    y = slopes(x)
    while True:
        yield x
        x, before = W @ x - 0.1 * y, x
        y = W @ y + slopes(x) - slopes(before)


def plain_extra(before):
    yield before
    x = W @ before - 0.25 * slopes(before)
    while True:
        yield x
        x, before = x + W @ x - (before + W @ before) / 2 - 0.25 * (slopes(x) - slopes(before)), x


def plain_nids(before):
    x = before - 0.25 * slopes(before)
    while True:
        yield x
        x, before = (np.eye(6) + W) / 2 @ (2 * x - before - 0.25 * (slopes(x) - slopes(before))), x


ARCS = [*((i, (i + 1) % 6) for i in range(6)), (0, 3)]


def plain_push_sum(x):
    shares = np.eye(6) + networkx.to_numpy_array(networkx.DiGraph(ARCS)).T
    shares /= shares.sum(axis=0)
    u, y, weights = x, slopes(x), np.ones((6, 1))
    while True:
        yield x
        u, weights = shares @ (u - 0.02 * y), shares @ weights
        x, before = u / weights, x
        y = shares @ y + slopes(x) - slopes(before)


def plain_relaxed_admm(x):
    z, draws = np.zeros((6, 6, 3)), [np.random.default_rng([0, i]) for i in range(6)]
    while True:
        x = solved(2, z.sum(axis=1))
        yield x
        arrived = np.zeros((6, 6, 1))
        arrived[RING > 0, 0] = np.concatenate([draw.random(2) >= 0.3 for draw in draws])
        z = z + arrived * 0.75 * (2 * x[None] - z.transpose(1, 0, 2) - z)


def plain_eight_bits(copies):
    alpha = 0 * copies
    while True:
        x = solved(2, (2 * copies + RING @ copies) / 2 - alpha)
        yield x
        step = (np.abs(x - copies).max(axis=1, keepdims=True) / 126).astype(np.float32)
        copies = copies + step * np.round((x - copies) / step)
        alpha = alpha + (2 * copies - RING @ copies) / 2


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("gradient_tracking", {}),
        ("extra", {}),
        ("nids", {}),
        ("push_sum", {"topology": networkx.DiGraph(ARCS), "directed": True}),
        ("relaxed_admm", {"drop": 0.3}),
        ("eight_bits", {}),
    ],
)
def test_an_example_is_its_plain_version_and_stops_soon_after_it_is_exact(name, options):
    result, found = watched(example(name), **options)
    expected = list(itertools.islice(globals()[f"plain_{name}"](np.zeros((6, 3))), 25))
    np.testing.assert_allclose(found[:25], expected, rtol=0, atol=1e-10)
    assert (result.status, result.warnings) == ("converged", [])
    assert distance(vector(result), PROBLEM.optimum) < 1e-10
    assert result.rounds == len(found) < 1.3 * np.argmax(result.trace.relative_error < 1e-8) + 10


def test_algorithm_1_has_the_built_in_ones_iterates_rounds_and_bytes():
    own, built_in = p2padmm.simulate(method=algorithm_1), p2padmm.simulate(penalty=0.7)
    assert (own.method, own.status, own.rounds) == ("algorithm_1", "converged", built_in.rounds)
    np.testing.assert_allclose(own.trace.relative_error, built_in.trace.relative_error, rtol=0, atol=1e-12)
    # The built-in one also agrees on its penalty.
    assert 0.9 * built_in.bytes_sent < own.bytes_sent < built_in.bytes_sent


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"method": example("relaxed_admm"), "drop": 0.3, "seed": 5, "agents": 4, "kill": "1@20:0.1"},
        {
            "method": f"{EXAMPLES}/push_sum.py:push_sum",
            "topology": EXAMPLES / "one_way.edges",
            "directed": True,
        },
    ],
)
def test_processes_give_the_simulators_bits_even_through_a_crash(options):
    launched = p2padmm.run(**options)
    simulated = p2padmm.simulate(**options | {"kill": None})
    assert launched.status == "converged"
    for key in ("coefficients", "rounds", "exchanges", "bytes_sent", "rate", "method"):
        assert getattr(launched, key) == getattr(simulated, key), key
    np.testing.assert_allclose(launched.trace.relative_error, simulated.trace.relative_error, atol=1e-12)


def test_the_simulator_of_large_networks_gives_the_same(monkeypatch):
    options = {"method": example("relaxed_admm"), "drop": 0.3, "agents": 5}
    expected = p2padmm.simulate(**options)
    monkeypatch.setattr("p2padmm.simulator.simulate.MAX_PROCESSES", 0)
    found = p2padmm.simulate(**options)
    assert (found.rounds, found.exchanges) == (expected.rounds, expected.exchanges)
    assert found.bytes_sent == pytest.approx(expected.bytes_sent, rel=0.02)


def test_the_seed_draws_the_losses():
    def heard_under(seed):
        counts = []

        def counting(site):
            while True:
                counts.append(len((yield site.start, 1)))

        p2padmm.simulate(agents=4, method=counting, drop=0.25, seed=seed, max_rounds=200)
        return counts

    assert heard_under(1) == heard_under(1) != heard_under(2)
    assert np.mean(heard_under(1)) == pytest.approx(1.5, abs=0.07)


@pytest.mark.parametrize("dtype", ["?", "i1", ">u2", "f2", "f4", "i8", "f8", "c16"])
def test_a_message_arrives_as_it_was_and_costs_its_own_bytes(dtype):
    def sending(size):
        message = (np.arange(2 * size).reshape(2, size) % 7).astype(dtype)

        def method(site):
            while True:
                for other in (yield site.start, message).values():
                    assert (other.dtype.kind, other.itemsize) == (message.dtype.kind, message.itemsize)
                    assert np.array_equal(other, message)
                    other[:] = 0

        result = p2padmm.simulate(agents=3, method=method, max_rounds=5)
        assert result.status == "round_limit", result.message
        return result.bytes_sent

    # The count of bytes travels too, and may itself take more bytes.
    assert sending(400) - sending(300) == pytest.approx(5 * 6 * 200 * np.dtype(dtype).itemsize, abs=8)


def test_a_site_shows_its_place_in_a_directed_graph():
    seen = {}

    def method(site):
        heard = yield site.start, {name: [ord(site.name), ord(name)] for name in site.audience}
        sent = {name: "".join(map(chr, each)) for name, each in heard.items()}
        seen[site.name] = site.agents, site.neighbours, site.audience, site.weights, sent
        while True:
            yield site.start, None

    graph = networkx.DiGraph(["ab", "bc", "ca", "ac"])
    assert p2padmm.simulate(topology=graph, directed=True, method=method, max_rounds=3).warnings == []
    assert seen["a"] == (3, ["c"], ["b", "c"], pytest.approx({"c": 1 / 3, "a": 2 / 3}), {"c": "ca"})
    assert seen["c"][1:3] == (["a", "b"], ["a"])


@pytest.mark.parametrize(
    ("text", "arcs"),
    [
        ("a -> b\nc <- b\nc <-> a\n", "ab bc ca ac"),
        ("a b\nb c\nc a\n", "ab bc ca"),
        ("Source,Target,Type\na,b,Directed\nb,c,Undirected\nc,a,Directed\n", "ab bc cb ca"),
    ],
)
def test_an_edge_list_gives_its_arcs(text, arcs, tmp_path):
    (tmp_path / "g.edges").write_text(text)
    graph = build(tmp_path / "g.edges")
    assert {graph.names[i] + graph.names[j] for i, j in graph.arcs} == set(arcs.split())


DRAW = np.random.default_rng(0)
ROWS = DRAW.normal(size=(90, 2)) * [1, 3] + [0, 4]
TARGET = (ROWS @ [1, -0.3] + 1 + DRAW.logistic(size=90) > 0) * 1.0


def test_value_gradient_and_prox_are_a_share_of_the_pooled_objective_in_the_users_units():
    at, seen = np.array([0.3, -0.2, 0.1]), []

    def method(site):
        x = site.prox(at, 2.5)
        np.testing.assert_allclose(site.gradient(x), 2.5 * (at - x), atol=1e-9)
        seen.append([site.value(at), *site.gradient(at)])
        yield from algorithm_1(site, 5.0)

    result = p2padmm.simulate((ROWS, TARGET), agents=3, loss="logistic", l2=0.1, method=method)
    design, ridge = np.column_stack([np.ones(90), ROWS]), 90 * 0.1 * at * [0, 1, 1]
    eta = design @ at
    value = np.sum(np.logaddexp(0, eta) - TARGET * eta) + ridge @ at / 2
    slope = design.T @ (1 / (1 + np.exp(-eta)) - TARGET) + ridge
    np.testing.assert_allclose(np.sum(seen, axis=0), [value, *slope], rtol=1e-10)
    assert distance(vector(result), optimum(ROWS, TARGET, "logistic", l2=0.1)) < 1e-8


def test_it_serves_objectives_with_a_gradient_or_only_a_prox():
    def bowl(centre):
        return p2padmm.Objective(2, lambda x: np.sum((x - centre) ** 2) / 2, lambda x: x - centre)

    box = p2padmm.Objective(2, prox=lambda v, _: v.clip(0, 1))
    smooth = p2padmm.simulate([bowl(np.array([1.0, -2])), bowl(np.array([4.0, 3]))], method=example("nids"))
    assert vector(smooth) == pytest.approx([2.5, 0.5], rel=1e-8)
    sites = [bowl(np.array([1.0, -2])), bowl(np.array([4.0, 3])), box]
    boxed = p2padmm.simulate(sites, method=example("relaxed_admm"), drop=0.3)
    assert (boxed.status, vector(boxed)) == ("converged", pytest.approx([1, 0.5], rel=1e-8))
    assert boxed.trace.relative_error[-1] < 1e-8 < boxed.trace.relative_error[boxed.rounds // 2]
    early = p2padmm.simulate(sites, method=example("relaxed_admm"), max_rounds=4)
    assert (early.status, early.error_estimate > 1e-3) == ("round_limit", True)
    assert (
        "called site.gradient, but this site's function has only a prox"
        in p2padmm.simulate(sites, method=dgd).message
    )


@pytest.mark.slow
def test_a_cvxpy_sites_private_variables_belong_to_the_optimum():
    import cvxpy

    def site(centre):
        x, own = cvxpy.Variable(name="x"), cvxpy.Variable(name="own")
        problem = cvxpy.Problem(cvxpy.Minimize((x - centre) ** 2 + (own - 2 * x) ** 2), [x <= 2])
        return p2padmm.from_cvxpy(problem, shared={"x": x})

    result = p2padmm.simulate({"a": site(1), "b": site(2)}, method=algorithm_1, tolerance=1e-6)
    assert (result.status, result.coefficients) == ("converged", {"x": pytest.approx(1.5, rel=1e-6)})
    assert result.local["b"]["own"] == pytest.approx(3, rel=1e-6)


def test_a_method_that_rests_at_the_wrong_point_is_not_called_converged():
    def fixed_step(site):
        x = site.start
        while True:
            heard = yield x, x
            x += sum(site.weights[name] * (other - x) for name, other in heard.items()) - site.gradient(x) / 4

    result = p2padmm.simulate(agents=4, method=fixed_step, max_rounds=400)
    assert (result.status, "more rounds will not help" in result.message) == ("round_limit", True)


MISTAKES = """\
import numpy as np

def helper():
    return 1 / 0

def method(site):
    x = site.start
    for _ in range(2):
        yield x, x
    if site.name == "2":
        {}
    while True:
        yield x, x
"""


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (
            "helper()",
            "raised ZeroDivisionError, in round 3, at mine.py, line 4 (`return 1 / 0`): division by zero",
        ),
        ("np.linalg.inv(x)", "raised LinAlgError, in round 3, at mine.py, line 11"),
        ("raise SystemExit", "raised SystemExit, in round 3, at mine.py, line 11"),
        ("return", "returned, in round 3, at mine.py, line 11"),
        ("yield x * np.nan, x", "a NaN in its iterate, in round 3, at mine.py, line 11"),
        ("yield x, x * np.nan", "a NaN in its message, in round 3, at mine.py, line 11"),
        ("yield x[1:], x", "the shape (2,), where (3,) is needed, in round 3, at mine.py, line 11"),
        ("yield x", "where a pair `x, message` is needed, in round 3, at mine.py, line 11"),
        ("yield x + 1j, x", "yielded complex numbers as its iterate"),
        ("yield x, 'hello'", "yielded a str as a message"),
        ("yield x, [x, 1]", "yielded a list as a message"),
        ("yield x, {'0': x}", "a message for '0', but site.audience is '1' and '3'"),
        ("site.gradient([1])", "gave site.gradient the shape (1,)"),
        ("site.prox(x, 0)", "gave site.prox the weight 0"),
    ],
)
def test_a_mistake_ends_the_run_with_the_site_the_round_and_the_line(line, words, tmp_path):
    (tmp_path / "mine.py").write_text(MISTAKES.format(line))
    result = p2padmm.simulate(agents=4, method=f"{tmp_path}/mine.py:method")
    assert (result.status, result.internal_error) == ("bad_input", False)
    assert result.message.startswith("Site 2: The method method ")
    assert words in result.message


@pytest.mark.slow
def test_a_mistake_in_a_process_is_told_alike(tmp_path):
    (tmp_path / "mine.py").write_text(MISTAKES.format("helper()"))
    result = cli_json("run", "--agents", 3, "--method", "mine.py:method", cwd=tmp_path)
    assert result["message"].startswith(
        "Site 2: The method method raised ZeroDivisionError, in round 3, at mine.py"
    )


def test_a_method_that_diverges_keeps_its_trace():
    result = p2padmm.simulate(method=functools.partial(example("extra"), step=30))
    assert result.status == "round_limit"
    assert "The method extra diverged, and was stopped in round" in result.message
    assert len(result.trace.relative_error) == result.rounds > 10


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": dgd, "masked": True}, "--masked cannot hide"),
        ({"method": dgd, "penalty": 2}, "has no penalty"),
        ({"method": dgd, "drop": 1}, "--drop is 1"),
        ({"method": lambda site: 3}, "must be a generator function"),
        ({"method": lambda: 3}, "raised TypeError, before its first round"),
        ({"method": "nowhere.py:f"}, "Importing 'nowhere' for --method"),
        ({"method": "mine.py"}, "FILE.py:FUNCTION"),
        ({"drop": 0.1}, "--drop loses the messages of a method of your own"),
        ({"method": "dgd", "directed": True}, "--directed is for a method of your own"),
        ({"method": dgd, "directed": True}, "needs a directed topology"),
        ({"method": dgd, "directed": True, "topology": networkx.DiGraph(["ab", "bc"])}, "leads from b to a"),
    ],
)
def test_what_cannot_be_combined_is_refused_by_name(options, words):
    result = p2padmm.simulate(**options)
    assert (result.status, words in result.message) == ("bad_input", True), result.message


@pytest.mark.slow
def test_an_agent_gives_its_own_code_and_a_job_or_a_request_never_does(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text("open('ran', 'w')")
    job = "[network]\ninsecure = true\n[agents.a]\n[solver]\n{}\n"
    (tmp_path / "job.toml").write_text(job.format('method = "mine.py:f"'))
    assert "never names code" in p2padmm.simulate("job.toml").message
    (tmp_path / "job.toml").write_text(job.format("drop = 0.1"))
    for words in (["ask", "job.toml", "a"], ["init", "a.csv"]):
        assert "never names code" in cli_json(*words, "--method", "mine.py:f")["message"]
    assert not (tmp_path / "ran").exists()

    def alone(site):
        x = site.start
        while True:
            x = site.prox(x, 1.0)
            yield x, x

    def agent(**options):
        return asyncio.run(p2padmm.run_agent("job.toml", "a", data=(ROWS, TARGET), method=alone, **options))

    assert distance(vector(agent()), least_squares(ROWS, TARGET)) < 1e-8
    (tmp_path / "policy.toml").write_text("format = 1\n")
    assert "does not go with --policy" in agent(policy="policy.toml").message


@pytest.mark.slow
def test_the_manuals_method_and_its_table_of_examples_are_true(tmp_path, monkeypatch):
    page = (ROOT / "docs" / "methods.md").read_text()
    (tmp_path / "mine.py").write_text(page.split("```python\n")[1].split("```")[0])
    result = p2padmm.simulate(method=f"{tmp_path}/mine.py:extra")
    assert f"rate ρ̄_k = {result.rate:.4f} at round {result.rounds}" in page
    monkeypatch.chdir(ROOT)
    for file, rounds in re.findall(r"\(examples/(\w+\.py)\).*\| (\d+) \|", page):
        words = re.search(r"p2padmm (simulate .*)", (EXAMPLES / file).read_text())[1].split()
        assert main([*words, "--quiet", "--out", str(tmp_path)]) == 0
        assert json.loads((tmp_path / "result.json").read_text())["rounds"] == pytest.approx(
            int(rounds), rel=0.05
        )
