"""Fit one model across sites that cannot pool their data.

The names here are the public interface. They load on first use, so that a command imports only what it needs.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from p2padmm.api.agent import run_agent
    from p2padmm.api.connection import connect
    from p2padmm.api.fitting import run, simulate
    from p2padmm.api.solving import Agent, Network
    from p2padmm.base.errors import BadInput
    from p2padmm.models.predict import predict
    from p2padmm.objectives.conic.from_cvxpy import from_cvxpy
    from p2padmm.objectives.objective import Objective
    from p2padmm.results.result import Result

__version__ = "0.3.0"
__all__ = [
    "Agent",
    "BadInput",
    "Network",
    "Objective",
    "Result",
    "connect",
    "from_cvxpy",
    "predict",
    "run",
    "run_agent",
    "simulate",
]

_HOMES = {
    "Agent": "api.solving",
    "BadInput": "base.errors",
    "Network": "api.solving",
    "Objective": "objectives.objective",
    "Result": "results.result",
    "connect": "api.connection",
    "from_cvxpy": "objectives.conic.from_cvxpy",
    "predict": "models.predict",
    "run_agent": "api.agent",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'p2padmm' has no attribute {name!r}")
    return getattr(importlib.import_module(f"p2padmm.{_HOMES.get(name, 'api.fitting')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
