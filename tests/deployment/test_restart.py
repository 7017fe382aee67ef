"""What each engine does to restart an agent in mid-run leaves the result as it was."""

import json
import os
import shlex
import signal

import pytest
import yaml

from p2padmm.deployment.plan import FINAL_CODES
from tests.agents import timeless
from tests.deployment.held import held_study
from tests.deployment.study import stand_in, started
from tests.deployment.test_kubernetes import objects
from tests.deployment.test_systemd import directives
from tests.support import COMMAND


def systemd(folder):
    """The signal goes to every process of the unit."""
    (name,) = directives(folder / "p2padmm-study-a.service", "RestartKillSignal")
    return ["p2padmm"], lambda process: os.killpg(process.pid, signal.Signals[name])


def compose(folder):
    """The signal goes to the first process, and the container ends with that."""
    service = yaml.safe_load((folder / "compose.yaml").read_text())["services"]["p2padmm-study-a"]
    command = [word.replace("/job", str(folder)) for word in service["entrypoint"]]
    return command, lambda process: process.send_signal(signal.Signals[service["stop_signal"]])


def kubernetes(folder):
    """An eviction is a SIGTERM to the first process."""
    (config,) = objects(folder, "ConfigMap").values()
    (folder / "supervise.sh").write_text(config["data"]["supervise.sh"])
    (container,) = objects(folder, "Job")["p2padmm-study-a"]["spec"]["template"]["spec"]["containers"]
    command = [word.replace("/job", str(folder)) for word in container["command"]]
    return command, lambda process: process.terminate()


@pytest.mark.slow
@pytest.mark.parametrize("engine", [systemd, compose, kubernetes])
def test_a_restarted_agent_rejoins_with_the_undisturbed_bits(tmp_path, start, engine):
    study, held = held_study(tmp_path, "ab")
    command, restart = engine(study.deploy(engine.__name__))
    command += ["agent", study.path, "a", *held.option, "--out", tmp_path / "out"]
    env = held.env | stand_in(tmp_path / "bin", "p2padmm", f'exec {shlex.join(COMMAND)} "$@"')
    other = start("agent", study.path, "b", *held.option)
    with started(command, env=env) as first:
        held.await_mid_run()
        restart(first)
        assert first.wait(60) not in FINAL_CODES
    held.release()
    with started(command, env=env) as second:
        assert second.wait(90) == 0
    results = [json.loads((tmp_path / "out" / "result.json").read_text()), other.result()]
    assert list(map(timeless, results)) == [held.undisturbed(study)] * 2
