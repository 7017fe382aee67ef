"""One member as an engine runs it."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from p2padmm.job.names import OBSERVER
from p2padmm.node.audit import DEFAULT_AUDIT


def plain_file_name(path: Path) -> str:
    """The file's name in characters that no engine treats specially. Its ending is kept."""
    return re.sub(r"[^A-Za-z0-9._-]", "_", path.name)[-100:]


@dataclass(frozen=True)
class Process:
    """An agent, a `node` or the observer. `service` is its name in the engine, and its paths are absolute."""

    name: str
    service: str
    data: Path | None
    key: Path | None
    node: bool = False
    policy: Path | None = None
    proxy: str | None = None

    def arguments(
        self, *, job: str, data: object, key: object, work: str, policy: object = None
    ) -> list[str]:
        """The words after `p2padmm`, given where the engine shows the process its files."""
        observer = self.name == OBSERVER
        command = ["observe", job] if observer else ["node" if self.node else "agent", job, self.name]
        options = {
            "--data": self.data and data,
            "--state": not (observer or self.node) and f"{work}/state",
            "--key": self.key and key,
            "--policy": self.policy and policy,
            "--proxy": self.proxy,
            "--audit": self.node and self.data and f"{work}/{DEFAULT_AUDIT}",
            "--out": not self.node and f"{work}/out",
        }
        return [*command, *(word for flag, value in options.items() if value for word in (flag, str(value)))]

    @property
    def is_here(self) -> bool:
        """Whether it has files of its own, and all are on this machine. A node may be given its data later."""
        files = [file for file in (not self.node and self.data, self.key) if file]
        return bool(files) and all(map(os.path.isfile, files))

    @property
    def container_data(self) -> str:
        """Where a container finds its data."""
        return f"/data/{plain_file_name(self.data)}" if self.data else ""
