"""Kubernetes: a Job, or for a node a Deployment, with a Service and volumes for each member.

One indexed Job would be shorter, but its pods share one template and so would see each other's files.
"""

import base64
import math
import os
import shlex
import textwrap

from p2padmm.base.errors import BadInput
from p2padmm.deployment.files import fill, flow, items, no_variables, supervisor
from p2padmm.deployment.plan import (
    CONTAINER_PORT,
    CONTAINER_USER,
    FINAL_CODES,
    NOTICE,
    RESTARTS,
    Bundle,
    Deployment,
    Process,
    read_bytes,
)

_INSTANCE = "app.kubernetes.io/instance"
# `kubectl apply` keeps a copy of each object in an annotation, which holds 256 KiB.
_LARGEST_CONFIG_BYTES = 240 * 2**10
# Kubernetes waits this long before it replaces a pod, and twice as long each time after.
_FIRST_BACK_OFF = 10
# The new pod must then be scheduled, get its volumes and start.
_POD_START_SECONDS = 60
_SAFE_TIMEOUT = 120
_KEY = "/secret/key"


def _replacements(timeout: float) -> int:
    """How many new pods can come in time. One that came later would wait for a run that is over."""
    waits = (_FIRST_BACK_OFF * 2**count + _POD_START_SECONDS for count in range(RESTARTS))
    return max(1, sum(wait <= timeout for wait in waits))


def _labels(plan: Deployment, component: str | None = None) -> str:
    labels = {"app.kubernetes.io/name": "p2padmm", _INSTANCE: plan.project}
    return flow(labels | ({"app.kubernetes.io/component": component} if component else {}))


def _pod_fields(plan: Deployment) -> dict[str, str]:
    return {
        "image": flow(plan.image),
        "pod_settings": fill("kubernetes-pod-settings.yaml", user=CONTAINER_USER),
        "container_settings": fill("kubernetes-container-settings.yaml"),
    }


def _policy_name(process: Process) -> str:
    return f"{process.service}-policy.toml"


def _config(plan: Deployment) -> str:
    contents = {
        _policy_name(each): read_bytes(each.policy, "policy") for each in plan.processes if each.policy
    }
    if plan.topology:
        contents[plan.topology_name] = read_bytes(plan.topology, "topology")
    files = "".join(f"\n  {name}: {flow(base64.b64encode(each).decode())}" for name, each in contents.items())
    job, script = (
        plan.container_job(),
        "" if plan.nodes else f"supervise.sh: |\n{textwrap.indent(supervisor(), '  ')}",
    )
    if len(job.encode()) + len(script) + len(files) > _LARGEST_CONFIG_BYTES:
        raise BadInput(
            f"The job and its topology exceed the {_LARGEST_CONFIG_BYTES // 2**10} KiB that fit in a "
            "ConfigMap. Convert the topology to an edge list with `p2padmm graph`."
        )
    dialled = any(map(plan.published_port, plan.processes))
    return fill(
        "kubernetes-job.yaml",
        project=plan.project,
        labels=_labels(plan),
        job=job,
        supervisor=script,
        files=files and f"binaryData:{files}",
        from_outside=items([{"ports": [{"port": CONTAINER_PORT}]}] if dialled else []),
    )


def _pod(plan: Deployment, process: Process) -> str:
    sources: dict[str, dict[str, object]] = {
        "job": {"configMap": {"name": plan.project}},
        "work": {"persistentVolumeClaim": {"claimName": f"{process.service}-work"}},
    }
    if process.data:
        sources["data"] = {"persistentVolumeClaim": {"claimName": f"{process.service}-data"}}
    if process.key:
        sources["secret"] = {"secret": {"secretName": f"{process.service}-key", "defaultMode": 0o400}}
    words = plan.container_arguments(process, _KEY, f"/job/{_policy_name(process)}")
    return fill(
        "kubernetes-pod.yaml",
        port=CONTAINER_PORT,
        command=flow(["p2padmm"] if plan.nodes else ["/bin/sh", "/job/supervise.sh", "pod", "p2padmm"]),
        arguments=flow([no_variables(word) for word in words]),
        mounts=items(
            [{"name": name, "mountPath": f"/{name}", "readOnly": name != "work"} for name in sources]
        ),
        volumes=items([{"name": name, **source} for name, source in sources.items()]),
        **_pod_fields(plan),
    )


def _member(plan: Deployment, process: Process) -> str:
    named, published = (
        {"service": process.service, "labels": _labels(plan, process.service)},
        plan.published_port(process),
    )
    service = fill(
        "kubernetes-service.yaml",
        type="LoadBalancer" if published else "ClusterIP",
        port=published or CONTAINER_PORT,
        target=CONTAINER_PORT,
        **named,
    )
    return service + fill(
        "kubernetes-node.yaml" if plan.nodes else "kubernetes-agent.yaml",
        replacements=_replacements(plan.job.network.timeout),
        final_codes=flow([code for code in FINAL_CODES if code]),
        pod=_pod(plan, process),
        **named,
    )


def _claim(plan: Deployment, name: str, size: int = 0) -> str:
    gibibytes = max(1, math.ceil(1.2 * size / 2**30))
    return fill("kubernetes-claim.yaml", claim=name, labels=_labels(plan), gibibytes=gibibytes)


def _loading(loads: list[list[str]]) -> str:
    """A host that only relays has no data, and kubectl refuses a file with no objects."""
    lines = [f'{shlex.join(words)} "$@"' for words in loads]
    apply, delete = (f'kubectl "$@" {verb} --filename loaders.yaml' for verb in ("apply", "delete"))
    return "\n".join([apply, *lines, delete]) if lines else ""


def bundle(plan: Deployment) -> Bundle:
    agents = _config(plan)
    storage = loaders = f"# {NOTICE}\n"
    secrets, loads = [], []
    for each in plan.processes:
        # A new run must not start from an old one's state, but an audit log must outlast its node.
        if plan.nodes:
            storage += _claim(plan, f"{each.service}-work")
        else:
            agents += _claim(plan, f"{each.service}-work")
        agents += _member(plan, each)
        if each.key:
            secrets.append(["secret", f"{each.service}-key", plan.relative(each.key)])
        if each.data:
            claim = f"{each.service}-data"
            storage += _claim(plan, claim, os.path.getsize(each.data) if os.path.isfile(each.data) else 0)
            loaders += fill("kubernetes-loader.yaml", claim=claim, labels=_labels(plan), **_pod_fields(plan))
            loads.append(["load", claim, plan.relative(each.data), each.container_data])
    start = fill(
        "kubernetes-start.sh",
        selector=f"{_INSTANCE}={plan.project}",
        kind="deployments" if plan.nodes else "jobs",
        kept="audit logs" if plan.nodes else "results",
        secrets="\n".join(f'{shlex.join(words)} "$@"' for words in secrets),
        loads=_loading(loads),
    )
    warnings = plan.missing_files() + plan.shared_files() + plan.logged_databases()
    if plan.job.network.timeout < _SAFE_TIMEOUT and not plan.nodes:
        warnings.append(
            f"Kubernetes may take longer to replace a lost pod than the job's timeout of "
            f"{plan.job.network.timeout:g} s. Set timeout = {_SAFE_TIMEOUT} or more in [network]."
        )
    return Bundle(
        files={"agents.yaml": agents, "storage.yaml": storage, "loaders.yaml": loaders, "start.sh": start},
        next_step=shlex.quote(str(plan.folder / "start.sh")),
        warnings=warnings,
        asking=plan.asking(lambda site: ["kubectl", "exec", f"deployment/{site.service}", "--"], _KEY),
    )
