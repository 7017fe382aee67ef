"""Every option, declared once, with its default and its checks. option.py shows how.

The command line, the job file and the Python functions all end in these groups. Nothing here imports numpy.
"""

from p2padmm.settings.commands import Output, Rehearsal, Sharing, SiteOptions, SyntheticOptions
from p2padmm.settings.job import JOB_FORMAT, SECTIONS, AgentEntry, Endpoint, Job, NetworkOptions, Reading
from p2padmm.settings.model import ModelOptions
from p2padmm.settings.request import SolverOptions

__all__ = [
    "JOB_FORMAT",
    "SECTIONS",
    "AgentEntry",
    "Endpoint",
    "Job",
    "ModelOptions",
    "NetworkOptions",
    "Output",
    "Reading",
    "Rehearsal",
    "Sharing",
    "SiteOptions",
    "SolverOptions",
    "SyntheticOptions",
]
