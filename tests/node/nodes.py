"""A study whose sites each have a folder of their own, and its nodes as real processes."""

import contextlib
import json
import shutil
import signal
from pathlib import Path

import p2padmm
from p2padmm.settings import NetworkOptions
from tests.agents import until
from tests.deployment.study import make_study, started
from tests.support import COMMAND

JOB = "study.toml"
NAMES = ["porto", "braga", "faro"]
# No round limit or tolerance ends this soon.
ENDLESS = {"target": "y", "unmasked": True, "penalty": 1e-7, "max_rounds": 10**6, "tolerance": 1e-14}


def flags(options):
    words = [(f"--{name.replace('_', '-')}", value) for name, value in options.items()]
    return [str(word) for flag, value in words for word in ([flag] if value is True else [flag, value])]


class Nodes:
    """Each site's folder holds the job, its own key, and data.csv."""

    def __init__(self, folder, stack, names=NAMES, **sections):
        sections.setdefault("network", NetworkOptions(timeout=30))
        self.study = make_study(folder / "made", names, **sections)
        self.names, self.folder, self.processes, self._stack = names, folder, {}, stack
        self._policy = folder / "lenient.toml"
        self._policy.write_text("masked = false")
        for name in names:
            (folder / name / "keys").mkdir(parents=True)
            shutil.copy(self.study.path, self.job(name))
            shutil.copy(folder / "made" / "keys" / f"{name}.key", folder / name / "keys")
            shutil.copy(folder / "made" / "data" / f"{name}.csv", self.data(name))

    def job(self, name):
        return self.folder / name / JOB

    def data(self, name):
        return self.folder / name / "data.csv"

    def start(self, name, *words):
        """Unless `words` give another policy, it answers without masks too."""
        with (self.folder / f"{name}.log").open("a") as log:
            command = [
                *COMMAND,
                "node",
                JOB,
                name,
                "--data",
                "data.csv",
                *map(str, ["--policy", self._policy, *words]),
            ]
            self.processes[name] = self._stack.enter_context(
                started(command, cwd=self.folder / name, stdout=log, stderr=log)
            )

    def start_all(self, *words):
        for name in self.names:
            self.start(name, *words)
        return self.when_up()

    def when_up(self):
        with self.connect(self.names[0]) as study:
            assert list(study.sites()) == self.names, [self.said(name) for name in self.names]
        return self

    def stop(self, name, how=signal.SIGTERM):
        self.processes[name].send_signal(how)
        return self.processes[name].wait(30)

    def connect(self, name):
        return p2padmm.connect(self.job(name), name, wait=60)

    def fit(self, name, **options):
        with self.connect(name) as study:
            return study.fit(**options)

    def said(self, name):
        text = (self.folder / f"{name}.log").read_text()
        assert "Traceback" not in text, text
        return text

    def audit(self, name):
        """The first line of each request."""
        return [line for line in self.log(name) if line["format"] == 1]

    def log(self, name):
        path = self.folder / name / "audit.jsonl"
        return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []

    def until_answering(self, before):
        """Until every site has one line more than `before`, and so is in the middle of a fit."""
        until(lambda: all(len(self.audit(name)) > before[name] for name in self.names))

    def lines(self):
        return {name: len(self.audit(name)) for name in self.names}

    def usage(self, name):
        """Resident kilobytes, open descriptors and threads."""
        process = Path(f"/proc/{self.processes[name].pid}")
        resident = int((process / "status").read_text().split("VmRSS:")[1].split()[0])
        return resident, len([*(process / "fd").iterdir()]), len([*(process / "task").iterdir()])


@contextlib.contextmanager
def nodes_in(folder, *arguments, **sections):
    """No node may have shown a traceback by the end."""
    with contextlib.ExitStack() as stack:
        nodes = Nodes(folder, stack, *arguments, **sections)
        yield nodes
        for name in nodes.processes:
            nodes.said(name)
