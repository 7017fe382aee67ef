"""What a node is given, and what that makes of each request."""

from dataclasses import dataclass
from pathlib import Path

from msgspec import structs

from p2padmm.base.errors import Stop
from p2padmm.data.cache import CachedSource
from p2padmm.data.reader import open_grid
from p2padmm.graphs.graph import Graph
from p2padmm.node.request import Request
from p2padmm.policy.file import Policy
from p2padmm.policy.policy_guard import PolicyGuard
from p2padmm.policy.request import judge_asker, judge_naming
from p2padmm.settings import Job


@dataclass(frozen=True)
class NodeConfig:
    """All of it is the site's own, and nothing in a request changes it."""

    job: Job
    graph: Graph
    name: str
    source: CachedSource
    guard: PolicyGuard
    audit: Path
    max_seconds: float

    @property
    def policy(self) -> Policy:
        return self.guard.policy

    def refusal(self, reason: str) -> Stop:
        return Stop("refused", f"Site {self.name} refuses: {reason}")

    def admit(self, asker: str, request: Request) -> None:
        """The rules that only a node has. The guard applies the others."""
        with self.guard.refusing():
            judge_asker(self.policy, asker)
            judge_naming(self.policy, self.source.expected.columns, request.model.columns)

    def columns(self) -> list[str]:
        """Those that the policy allows. It opens the file."""
        names = open_grid(self.source, self.source.expected).names
        return [name for name in names if name and self.policy.allows_column(name)]

    def columns_for(self, asker: str) -> list[str]:
        with self.guard.refusing():
            judge_asker(self.policy, asker)
            return self.columns()

    def job_for(self, request: Request) -> Job:
        """Totals with and without a site would show its share, so no fit goes on without one."""
        network = structs.replace(self.job.network, on_loss="stop", start_timeout=self.job.network.timeout)
        return structs.replace(self.job, model=request.model, solver=request.solver, network=network)
