"""From what a person gave, on the command line or in Python, to a study."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from p2padmm.base.errors import BadInput
from p2padmm.job.read import read_job
from p2padmm.objectives.objective import Objective
from p2padmm.settings import Job, Sharing, SiteOptions, SyntheticOptions
from p2padmm.study.assemble import Division, Study, from_data, from_job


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


def study_from(data: Any, options: Mapping[str, Any], most_agents: int, *, elsewhere: bool = False) -> Study:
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
