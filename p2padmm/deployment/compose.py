"""Docker Compose: a container for each member, on one host."""

import os
import shlex

from p2padmm.deployment.files import fill, flow, items, no_variables, supervisor
from p2padmm.deployment.plan import CONTAINER_JOB, CONTAINER_PORT, CONTAINER_USER, Bundle, Deployment, Process
from p2padmm.job.names import OBSERVER

_JOB = "job.compose.toml"
_KEY, _POLICY = "/run/secrets/key", "/job/policy.toml"


def _owner() -> tuple[int, int] | None:
    """Who the containers run as: Compose mounts files with their owner and mode, so it is their owner.

    None for root, and on Windows. The image's own user then stands in.
    """
    if not hasattr(os, "geteuid") or os.geteuid() == 0:
        return None
    return os.geteuid(), os.getegid()


def _mount(source: str, target: str, *, read_only: bool = True) -> dict[str, object]:
    return {"type": "bind", "source": no_variables(source), "target": target, "read_only": read_only}


def _service(plan: Deployment, process: Process) -> str:
    volumes = [_mount(f"./{_JOB}", CONTAINER_JOB)]
    if not plan.nodes:
        volumes.append(_mount("./supervise.sh", "/job/supervise.sh"))
    if process.policy:
        volumes.append(_mount(plan.relative(process.policy), _POLICY))
    if plan.topology:
        volumes.append(_mount(plan.relative(plan.topology), f"/job/{plan.topology_name}"))
    if process.data:
        volumes.append(_mount(plan.relative(process.data), process.container_data))
    volumes.append(_mount(f"./{plan.work_folder(process)}", "/work", read_only=False))
    words, port = plan.container_arguments(process, _KEY, _POLICY), plan.published_port(process)
    secrets = [{"source": process.service, "target": "key"}] if process.key else []
    service = fill(
        "compose-node.yaml" if plan.nodes else "compose-service.yaml",
        service=process.service,
        image=flow(plan.image),
        user=flow("{}:{}".format(*_owner() or (CONTAINER_USER, CONTAINER_USER))),
        command=flow([no_variables(word) for word in words]),
        # Compose stops and restarts with one signal, and an agent that is killed keeps its state.
        stop_signal="SIGTERM" if process.name == OBSERVER else "SIGKILL",
        ports=flow([f"{port}:{CONTAINER_PORT}"] if port else []),
        sandbox=fill("compose-sandbox.yaml", secrets=flow(secrets), volumes=items(volumes)),
    )
    return service + "\n"


def bundle(plan: Deployment) -> Bundle:
    secrets = "".join(
        f"  {each.service}: {flow({'file': no_variables(plan.relative(each.key))})}\n"
        for each in plan.processes
        if each.key
    )
    compose = fill(
        "compose-nodes.yaml" if plan.nodes else "compose.yaml",
        project=plan.project,
        services="".join(_service(plan, each) for each in plan.processes),
        secrets=secrets and f"\nsecrets:\n{secrets}",
    )
    files = {"compose.yaml": compose, _JOB: plan.container_job()}
    docker = ["docker", "compose", "--file", str(plan.folder / "compose.yaml")]
    warnings = plan.missing_files() + plan.shared_files() + plan.logged_databases()
    if _owner() is None:
        theirs = [plan.folder / "sites", *(each.key for each in plan.processes if each.key)]
        warnings.append(
            f"The containers run as user {CONTAINER_USER}, not as root. Let that user read the data, and "
            f"give it the rest: {shlex.join(['chown', '-R', str(CONTAINER_USER), *map(str, theirs)])}"
        )
    return Bundle(
        files=files if plan.nodes else files | {"supervise.sh": supervisor()},
        folders=[plan.work_folder(each) for each in plan.processes],
        next_step=shlex.join([*docker, "up", *["--detach"] * plan.nodes]),
        asking=plan.asking(lambda site: [*docker, "exec", site.service], _KEY),
        warnings=warnings,
    )
