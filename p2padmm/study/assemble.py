"""From what a person gave, on the command line or in Python, to a study: the job, the graph, and what each agent fits."""

import contextlib
import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import Struct, field, structs

from p2padmm.base.errors import BadInput, Stop
from p2padmm.base.files import unreadable
from p2padmm.base.limits import MAX_SIMULATED_AGENTS
from p2padmm.base.text import counted, fold
from p2padmm.data.memory import generated
from p2padmm.data.source import Database, Source, in_memory, origin_of
from p2padmm.graphs.graph import Graph, spanning_tree
from p2padmm.graphs.spec import as_directed, build, fixed_size, seat
from p2padmm.job.names import usable_name
from p2padmm.job.read import read_job
from p2padmm.objectives.factory import Recipe, load_method
from p2padmm.objectives.objective import Objective
from p2padmm.settings import AgentEntry, Job, ModelOptions, Reading, Sharing, SiteOptions, SyntheticOptions
from p2padmm.settings.conflicts import refuse_conflicts
from p2padmm.settings.request import ModelSection
from p2padmm.study.program import Setting, SiteInput, columns_read

DEFAULT_BLOCKS = 4
DEFAULT_SYNTHETIC_AGENTS = 12
DEFAULT_DIM, DEFAULT_KAPPA_F = 3, 1.0
_PACKING = re.compile(r"\.(gz|zip)$")


class Division(Struct, frozen=True):
    """How the data given become agents. `graph` is a networkx graph in place of the job's topology.

    With `elsewhere`, a file need not be on this machine.
    """

    sharing: Sharing = field(default_factory=Sharing)
    synthetic: SyntheticOptions = field(default_factory=SyntheticOptions)
    objective: str | None = None
    graph: Any = None
    most_agents: int = MAX_SIMULATED_AGENTS
    elsewhere: bool = False


class Study(Struct, frozen=True):
    """`site_inputs[i]` is what agent i fits. `optimum` is x*, where it is known beforehand."""

    job: Job
    setting: Setting
    site_inputs: tuple[SiteInput, ...]
    optimum: list[float] | None = None


def with_file_read_once(study: Study) -> Study:
    """For one fit by many agents that share a file. A `Network` reads its files anew for each solve."""
    sources = [each for each in study.site_inputs if isinstance(each, Source) and (each.block or each.where)]
    if len(sources) < len(study.site_inputs):
        return study
    from p2padmm.data.split import read_once

    return structs.replace(study, site_inputs=tuple(read_once(sources, columns_read(study.job))))


def fingerprint(site_input: SiteInput) -> str:
    """A digest of what an agent fits. It is empty where none can be had."""
    with contextlib.suppress(Stop, OSError):  # The program names the fault, and tells the neighbours.
        if isinstance(site_input, Source):
            return site_input.fingerprint()
        if isinstance(site_input, Recipe) and site_input.data:
            return f"{site_input.factory} {Source(site_input.data).fingerprint()}"
    return ""


def setting_of(job: Job, graph: Graph) -> Setting:
    network, solver = structs.asdict(job.network), structs.asdict(job.solver)
    refuse_conflicts(job.model.facts() | solver | network | {"sites": len(graph)})
    options = job.solver
    if own := options.own_method:
        load_method(own)  # So that a file that cannot be used is named before any work.
        options = structs.replace(options, method=structs.replace(own, seed=job.network.seed))
    return Setting(graph, spanning_tree(graph), job.model, options)


def job_graph(job: Job, given: Any = None) -> Graph:
    """The job's graph, with its agents seated on it."""
    spec = job.network.topology if given is None else given
    graph = seat(build(spec, len(job.agents), seed=job.network.seed, folder=job.folder), list(job.agents))
    return _as_used(graph, job)


def _as_used(graph: Graph, job: Job) -> Graph:
    return as_directed(graph) if job.solver.directed and job.solver.own_method else graph


def job_input(job: Job, name: str, objective: str | None = None, data: Any = None) -> SiteInput:
    """What the job gives an agent to fit. `data` overrides its file."""
    entry = job.agents[name]
    origin: Path | Database | None = None
    if isinstance(data, str | os.PathLike):
        origin = origin_of(data)
    elif data is not None:
        return _site_input(data, job.model, job.reading_at(name), objective)
    elif entry.data is not None:
        origin = job.folder / entry.data
    if objective:
        return _recipe(objective, origin)
    if origin is None:
        raise BadInput(
            f'The job gives agent {name} no data. Add data = "FILE" under its name, or pass --data.'
        )
    return Source(origin, job.reading_at(name), entry.block, entry.where)


def _recipe(objective: str, origin: Path | Database | None) -> Recipe:
    if isinstance(origin, Database):
        raise BadInput(
            "--objective hands each site's file to its factory, and takes no URL. Connect in the factory."
        )
    return Recipe(objective, origin)


def study_from(data: Any, options: Mapping[str, Any], most_agents: int, *, elsewhere: bool = False) -> Study:
    """`data` is what `run` takes: a job, a table or an objective for each site, one table to share out, or None."""
    graph = None
    if not isinstance(options.get("topology"), str | os.PathLike | None):
        graph, options = options["topology"], {**options, "topology": "a networkx graph"}
    division = Division(
        Sharing.among(options),
        SyntheticOptions.among(options),
        SiteOptions.among(options).objective,
        graph,
        most_agents,
        elsewhere,
    )
    sites = _sites(data)
    jobs = [
        Path(item)
        for item in sites
        if isinstance(item, str | os.PathLike) and Path(item).suffix.lower() == ".toml"
    ]
    if not jobs or isinstance(sites, dict):
        return from_data(sites, Job().updated(options), division)
    if len(sites) > 1:
        raise BadInput(f"The job {jobs[0]} names its own data. Give the job or data files, not both.")
    return from_job(read_job_with(jobs[0], options), division)


def read_job_with(path: Path, options: Mapping[str, Any]) -> Job:
    """The job in a file, with these options in place of its own settings."""
    topology = options.get("topology")
    if isinstance(topology, str | os.PathLike) and os.path.exists(topology):
        # A path that was typed starts from here, and not from the job's folder.
        options = {**options, "topology": os.path.abspath(topology)}
    return read_job(path).updated(options)


def _shape(item: Any) -> tuple[int, ...]:
    """Empty for what has no shape, such as a path or rows of unequal length."""
    try:
        return tuple(item.shape) if hasattr(item, "shape") else np.shape(item)
    except ValueError:
        return ()


def _is_site(item: Any) -> bool:
    """Whether a value is one site's whole data, as opposed to a column."""
    if isinstance(item, tuple):
        return len(item) == 2 and not np.isscalar(item[0])
    return isinstance(item, str | os.PathLike | Objective | Mapping) or len(_shape(item)) > 1


def _sites(data: Any) -> list[Any] | dict[str, Any]:
    if data is None:
        return []
    if isinstance(data, list | tuple | Mapping) and not data:
        raise BadInput(
            "The data given are empty. Give a table for each site, or none for the synthetic problem."
        )
    if isinstance(data, Mapping):
        return dict(data) if all(map(_is_site, data.values())) else [data]
    if not isinstance(data, list | tuple):
        return [data]
    # A tuple whose second part is one column is (X, y), however that column is shaped.
    pair = (
        isinstance(data, tuple) and len(data) == 2 and hasattr(data[1], "shape") and data[1].shape[1:] == (1,)
    )
    return list(data) if all(map(_is_site, data)) and not pair else [tuple(data)]


def from_job(job: Job, division: Division) -> Study:
    _refuse_conflicts(division, "job")
    _require_count(len(job.agents), division, "The job lists")
    site_inputs = tuple(job_input(job, name, division.objective) for name in job.agents)
    return Study(job, setting_of(job, job_graph(job, division.graph)), site_inputs)


def from_data(data: Sequence[Any] | Mapping[str, Any], job: Job, division: Division) -> Study:
    """`data` has one item for each site, one item to share out, or none. `job` lists no agents yet."""
    if not data and not division.objective:
        return _synthetic(job, division)
    _refuse_conflicts(division, "table")
    named = dict(data) if isinstance(data, Mapping) else dict(zip(_names_for(data), data, strict=True))
    if not division.elsewhere:
        _require_files(named.values())
    site_inputs = [_site_input(item, job.model, job.reading, division.objective) for item in named.values()]
    alone = site_inputs[0] if len(site_inputs) == 1 and not isinstance(data, Mapping) else None
    if isinstance(alone, Source) and division.sharing.split_by:
        from p2padmm.data.split import groups

        named = groups(alone.pinned(), columns_read(job), division.sharing.split_by)
        return _seated(
            job, division, list(named), list(named.values()), f"--split-by {division.sharing.split_by} makes"
        )
    _refuse_conflicts(division, "sites")
    if isinstance(alone, Source):
        from p2padmm.data.split import blocks

        graph = _sized_graph(job, division, DEFAULT_BLOCKS)
        return _study(job, graph, blocks(alone.pinned(), columns_read(job), len(graph)))
    if division.objective and len(site_inputs) <= 1:
        graph = _sized_graph(job, division, DEFAULT_BLOCKS)
        return _study(job, graph, [alone or Recipe(division.objective, None)] * len(graph))
    return _seated(job, division, list(map(str, named)), site_inputs, "The data given make")


def _refuse_conflicts(division: Division, data: str) -> None:
    refuse_conflicts(structs.asdict(division.sharing) | structs.asdict(division.synthetic) | {"data": data})


def _require_count(count: int, division: Division, cause: str) -> None:
    if division.sharing.agents not in (None, count):
        raise BadInput(
            f"{cause} {counted(count, 'agent')}, but --agents is {division.sharing.agents}. Leave --agents out."
        )
    if count < 1:
        raise BadInput(f"--agents is {count}, but it must be 1 or more.")
    if count > division.most_agents:
        kind, other = "agents in `simulate`", ""
        if division.most_agents < MAX_SIMULATED_AGENTS:
            kind, other = "processes in `run`", f", or `simulate`, which takes {MAX_SIMULATED_AGENTS:,}"
        raise BadInput(
            f"{cause} {count:,} agents, and the limit is {division.most_agents:,} {kind}. Use fewer{other}."
        )


def _sized_graph(job: Job, division: Division, default: int) -> Graph:
    spec = job.network.topology if division.graph is None else division.graph
    count = division.sharing.agents if division.sharing.agents is not None else fixed_size(spec) or default
    _require_count(count, division, "This run asks for")
    return build(spec, count, seed=job.network.seed)


def _seated(
    job: Job, division: Division, names: list[str], site_inputs: Sequence[SiteInput], cause: str
) -> Study:
    _require_count(len(names), division, cause)
    spec = job.network.topology if division.graph is None else division.graph
    return _study(job, seat(build(spec, len(names), seed=job.network.seed), _distinct(names)), site_inputs)


def _study(
    job: Job, graph: Graph, site_inputs: Sequence[SiteInput], optimum: list[float] | None = None
) -> Study:
    graph = Graph(tuple(_distinct(graph.names)), graph.neighbours, graph.warnings, graph.arcs)
    graph = _as_used(graph, job)
    job = structs.replace(job, agents=dict.fromkeys(graph.names, AgentEntry()))
    return Study(job, setting_of(job, graph), tuple(site_inputs), optimum)


def _synthetic(job: Job, division: Division) -> Study:
    from p2padmm.models.synthetic import synthetic_problem

    _refuse_conflicts(division, "nothing")
    plain = ModelSection(
        loss=job.model.loss, huber_delta=job.model.huber_delta, l1=job.model.l1, l2=job.model.l2
    )
    if job.model.changed().keys() - {"no_intercept", *plain.changed()} or not plain.family().of_residual:
        raise BadInput("The model's options need data, and no data file was given. Name a file, or a job.")
    model = structs.replace(plain, no_intercept=True)
    graph = _sized_graph(job, division, DEFAULT_SYNTHETIC_AGENTS)
    shape = division.synthetic
    dim = DEFAULT_DIM if shape.dim is None else shape.dim
    kappa_f = DEFAULT_KAPPA_F if shape.kappa_f is None else shape.kappa_f
    problem = synthetic_problem(len(graph), dim, kappa_f, job.network.seed)
    site_inputs = [Source(generated(*pair)) for pair in zip(problem.matrices, problem.targets, strict=True)]
    optimum = problem.optimum.tolist() if not plain.changed() else None
    return _study(structs.replace(job, model=model), graph, site_inputs, optimum)


def _require_files(data: Iterable[Any]) -> None:
    for item in data:
        if isinstance(item, str | os.PathLike) and isinstance(origin := origin_of(item), Path):
            try:
                origin.stat()
            except OSError as error:
                raise unreadable(origin, error, "data file") from None


def _site_input(item: Any, model: ModelOptions, reading: Reading, objective: str | None) -> SiteInput:
    if isinstance(item, str | os.PathLike):
        origin = origin_of(item)
        return _recipe(objective, origin) if objective else Source(origin, reading)
    if objective:
        raise BadInput(
            "objective= hands each site's file to its factory. Pass paths, or a list of Objective."
        )
    if isinstance(item, tuple) and len(item) == 2:
        rows, target = (getattr(part, "index", None) for part in item)
        if hasattr(rows, "equals") and hasattr(target, "equals") and not rows.equals(target):  # type: ignore[union-attr]
            raise BadInput(
                "X and y have different indexes, so their rows may not pair up. Align them, or pass arrays."
            )
    return item if isinstance(item, Objective) else Source(in_memory(item, model.specification()), reading)


def _names_for(data: Sequence[Any]) -> list[str]:
    """Files give their names, with their folders' where those are alike, and so do databases.

    Anything else is numbered.
    """
    origins = {i: origin_of(item) for i, item in enumerate(data) if isinstance(item, str | os.PathLike)}
    paths = {i: origin.resolve() for i, origin in origins.items() if isinstance(origin, Path)}
    for place, uses in Counter((origins | paths).values()).items():
        if uses > 1:
            raise BadInput(
                f"{place} is given {uses} times, so its rows would count {uses} times. Give it once."
            )
    stems = {i: Path(_PACKING.sub("", origin.name)).stem for i, origin in origins.items()}
    shared = Counter(stems.values())
    names = stems | {i: f"{paths[i].parent.name}-{stems[i]}" for i in paths if shared[stems[i]] > 1}
    return _distinct([names.get(i, str(i)) for i in range(len(data))])


def _distinct(names: Sequence[str]) -> list[str]:
    """Names that differ in more than letter case."""
    taken: set[str] = set()
    distinct = []
    for name in names:
        unique, copy = name, 1
        while fold(unique) in taken:
            copy += 1
            unique = f"{name}-{copy}"
        taken.add(fold(unique))
        distinct.append(unique)
    return distinct


def as_job(study: Study, folder: Path) -> Job:
    """The job that does this study from files, to be kept in `folder`."""
    names = _distinct([usable_name(name) for name in study.setting.graph.names])
    agents = {}
    for name, site_input in zip(names, study.site_inputs, strict=True):
        if isinstance(site_input, Recipe):
            agents[name] = AgentEntry(data=relative_to(site_input.data, folder) if site_input.data else None)
        else:
            assert isinstance(site_input, Source)
            # A database's URL stays with its site.
            data = relative_to(site_input.origin, folder) if isinstance(site_input.origin, Path) else None
            agents[name] = AgentEntry(data=data, block=site_input.block, where=site_input.where)
    return structs.replace(study.job, agents=agents)


def relative_to(path: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # Another drive, on Windows.
        return path.resolve().as_posix()
