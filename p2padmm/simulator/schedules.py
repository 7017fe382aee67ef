"""Seeded fault schedules, each judged against the undisturbed run.

python -m p2padmm.simulator.schedules 100000       seeds 0 to 99,999, on every core
python -m p2padmm.simulator.schedules --seed 4711  one schedule, with its faults and endings
"""

import argparse
import os
import random
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np
from msgspec import structs
from threadpoolctl import threadpool_limits

from p2padmm.results.result import Result, Seconds
from p2padmm.settings import Job
from p2padmm.simulator.chaos import Conditions
from p2padmm.simulator.faults import AuditedWorld, Faults, Firewalls, draw_firewalls, own_part
from p2padmm.simulator.lockstep import run_lockstep
from p2padmm.simulator.record import Record
from p2padmm.study.assemble import Division, Study, from_data, setting_of

# Each link that dies takes about 4 s to go round, and several may die in a row.
_TIMEOUT, _FIREWALLED_TIMEOUT = 10.0, 25.0
_STUDIES = 60


@dataclass
class Report:
    """`problem` is empty when every agent ended with the undisturbed answer or an honest failure."""

    seed: int
    story: list[str] = field(default_factory=list)
    statuses: list[str] = field(default_factory=list)
    detoured: bool = False
    problem: str = ""


@cache
def _study(number: int, changed: int | None = None) -> Study:
    """The site `changed` has lost a row."""
    draw = np.random.default_rng(number)
    agents = int(draw.integers(2, 7))
    logistic, plain = number % 6 == 0, number % 6 == 1
    options: dict[str, object] = {"masked": number % 6 == 2 and agents > 2}
    if plain:
        options |= {"penalty": 3.0, "max_rounds": 25}
    if logistic:
        options |= {"loss": "logistic", "l2": 0.1}
    data = []
    for site in range(agents):
        rows = draw.normal(size=(8, 2))
        target = rows.sum(axis=1) + draw.normal(size=8)
        kept = slice(site == changed, None)
        data.append((rows[kept], ((target > 0) * 1.0 if logistic else target)[kept]))
    topology = ["ring", "line", "star", "complete", "tree"][number % 5]
    job = Job().updated(options | {"topology": topology, "timeout": _TIMEOUT, "start_timeout": 40})
    return from_data(data, job, Division())


@cache
def _undisturbed(number: int, missing: frozenset[str], changed: int | None) -> Result:
    study = _study(number, changed)
    kept = [i for i, name in enumerate(study.setting.graph.names) if name not in missing]
    graph = study.setting.graph.keeping(kept)
    return run_lockstep(setting_of(study.job, graph), [study.site_inputs[i] for i in kept], Record())


@dataclass(frozen=True)
class _Schedule:
    """Unless it is `lasting`, its faults heal in time, or leave a way between all the sites."""

    number: int
    lasting: bool
    world: AuditedWorld
    walls: Firewalls
    faults: Faults


def _draw(seed: int, story: list[str]) -> _Schedule:
    draw = random.Random(seed)
    number, lasting, firewalled = draw.randrange(_STUDIES), seed % 3 == 0, draw.random() < 0.5
    study, graph = _study(number), _study(number).setting.graph
    network = structs.replace(
        study.job.network,
        on_loss="stop" if study.job.solver.masked else draw.choice(["stop", "continue"]),
        timeout=_FIREWALLED_TIMEOUT if firewalled else _TIMEOUT,
    )
    study = structs.replace(study, job=structs.replace(study.job, network=network))
    conditions = Conditions(
        draw.choice([0.001, 0.05, 0.3]),
        draw.choice([0, 0, 0.02]),
        draw.choice([0, 0.05]),
        draw.random() < 0.5,
    )
    walls = draw_firewalls(graph, draw, may_split=lasting) if firewalled else Firewalls(graph, len(graph))
    world = AuditedWorld(study, seed, conditions, walls.mesh, walls.unlisted)
    world.write_ahead = draw.random() < 0.3 or study.job.solver.masked
    changed = draw.randrange(len(graph))
    world.other_rows[changed] = _study(number, changed).site_inputs[changed]
    story.append(f"{network.topology} of {len(graph)}, on_loss {network.on_loss}, {conditions}")
    if firewalled:
        story.append(str(walls))
    faults = Faults(world, draw, story)
    faults.raise_firewalls(walls)
    for _ in range(draw.randint(1 - firewalled, 4 - firewalled)):
        faults.add(lasting=lasting, tampering=world.write_ahead)
    for member in range(len(walls.mesh)):
        world.after(draw.uniform(0, 2), partial(world.start, member))
    return _Schedule(number, lasting, world, walls, faults)


def _links_objection(schedule: _Schedule, result: Result) -> str:
    graph = schedule.world.study.setting.graph
    links = {(graph.names[i], graph.names[j]): schedule.walls.never_up(i, j) for i, j in graph.edges()}
    certain = {
        pair for pair, never_up in links.items() if never_up and not set(pair) & set(result.missing_agents)
    }
    right = set(result.missing_links) <= links.keys() and (
        schedule.lasting or certain <= set(result.missing_links)
    )
    return "" if right else f"misses the links {result.missing_links}"


def _objection(schedule: _Schedule, agent: int, result: Result) -> str:
    world, lasting = schedule.world, schedule.lasting
    if result.status == "peer_lost":
        excused = (lasting or world.tampered) and result.missing_agents
        return "" if excused else f"lost a peer without cause: {result.message}"
    if world.tampered and "no longer sends what it sent before" in result.message:
        return ""
    # Rows that change before any step depends on them are simply the rows of this run.
    versions = [None, *(world.tampered & world.other_rows.keys())]
    expected = [_undisturbed(schedule.number, frozenset(result.missing_agents), each) for each in versions]
    if objection := _links_objection(schedule, result):
        return objection
    if result.missing_agents:
        if (
            not (lasting or world.tampered)
            or result.status == "converged"
            or 2 * result.agents <= schedule.walls.sites
        ):
            return f"went on without {result.missing_agents}"
        status = "converged" if result.status == "partial" else result.status
        result = structs.replace(result, status=status, missing_agents=[])
        expected = [structs.replace(each, message=result.message) for each in expected]
    own, fell_back = (
        result.warnings[-1:] == [own_part(agent)],
        "took a neighbour's result" in "".join(result.warnings),
    )
    if not (own or (fell_back and (lasting or world.tampered))):
        return f"lacks its own part: {result.warnings}"
    shared = structs.replace(result, seconds=Seconds(), missing_links=[], warnings=result.warnings[:-1])
    return "" if shared in expected else f"differs: {result.message}"


def run_schedule(seed: int) -> Report:
    """Two schedules in three can be survived, and must end with the undisturbed bits at every agent."""
    report = Report(seed)
    schedule = _draw(seed, report.story)
    world = schedule.world
    problems = [] if world.run(100 * _TIMEOUT) else ["the run never ended"]
    for agent in range(schedule.walls.sites):
        if result := world.results.get(agent):
            report.statuses.append(result.status)
            report.detoured |= bool(result.missing_links)
            report.story.append(f"agent {agent}: {result.status}: {result.message}")
            if objection := _objection(schedule, agent, result):
                problems.append(f"agent {agent} {objection}")
        elif agent not in schedule.faults.doomed:
            problems.append(f"agent {agent} has no result")
    report.problem = "; ".join([*problems, *world.breaches])
    return report


def _one_thread() -> None:
    threadpool_limits(1)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("count", type=int, nargs="?", default=1000, help="how many schedules to run")
    parser.add_argument("--seed", type=int, help="replay this one alone")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--cores", type=int, default=os.cpu_count(), help="how many processes to use")
    args = parser.parse_args()
    if args.seed is not None:
        report = run_schedule(args.seed)
        print(*report.story, report.problem or "no problem", sep="\n")
        return bool(report.problem)
    statuses: Counter[str] = Counter()
    failed = detoured = 0
    with ProcessPoolExecutor(args.cores, initializer=_one_thread) as pool:
        for report in pool.map(run_schedule, range(args.first, args.first + args.count), chunksize=100):
            statuses.update(report.statuses)
            detoured += report.detoured
            if report.problem:
                failed += 1
                print(f"seed {report.seed}: {report.problem}", flush=True)
    print(
        f"agents' endings: {dict(statuses)}\n{detoured} ended with a detour\n{args.count - failed} passed, {failed} failed"
    )
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
