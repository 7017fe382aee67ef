"""Write the files that run a job on Docker Compose, Kubernetes, systemd or Slurm. Each agent is given only
its own data and key, and is restarted after a crash but not after a final status. A job with no model is a
standing study, and gets a node for each member whose key is on this machine."""

import argparse
import os
import re
import sys
from pathlib import Path

from msgspec.structs import replace

from p2padmm import __version__
from p2padmm.base.errors import BadInput
from p2padmm.base.text import listing, printable, url_scheme
from p2padmm.cli.output import say
from p2padmm.deployment import compose, kubernetes, slurm, systemd
from p2padmm.deployment.files import save
from p2padmm.deployment.plan import Nodes, make_plan
from p2padmm.job.names import members
from p2padmm.job.read import read_job
from p2padmm.network.proxy import parse_proxy
from p2padmm.node.local import require_keys
from p2padmm.policy.file import begin_policy
from p2padmm.settings import Job
from p2padmm.study.unused import refuse

_ENGINES = {
    "compose": compose.bundle,
    "kubernetes": kubernetes.bundle,
    "systemd": systemd.bundle,
    "slurm": slurm.bundle,
}
_WITH_CONTAINERS = ("compose", "kubernetes")
_IMAGE = f"p2padmm:{__version__}"


def add_deploy(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", type=Path, metavar="JOB", help="the job file, with its keys")
    parser.add_argument("--to", required=True, type=str.lower, choices=_ENGINES, help="the engine")
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="where to write (default: NAME-ENGINE beside NAME.toml)"
    )
    parser.add_argument(
        "--image", help=f"for compose and kubernetes: the image of deploy/Dockerfile (default: {_IMAGE})"
    )
    parser.add_argument(
        "--program",
        metavar="PATH",
        help="for systemd and slurm: the p2padmm command on the machines that run it (default: this one)",
    )
    add = parser.add_argument_group("a standing study").add_argument
    add("--nodes", action="store_true", help="write nodes, though the job has a model")
    add(
        "--data",
        action="append",
        metavar="[NAME=]FILE",
        help="a node's data (default: the job's, or NAME.csv)",
    )
    add(
        "--policy",
        action="append",
        metavar="[NAME=]FILE",
        help="a node's policy, or with no NAME every node's (default: policy.toml)",
    )
    add("--proxy", metavar="URL", help="the proxy that the nodes dial through")


def _check_options(args: argparse.Namespace) -> None:
    wrong, right = ("program", "image") if args.to in _WITH_CONTAINERS else ("image", "program")
    if getattr(args, wrong) is not None:
        raise BadInput(f"--{wrong} does not apply to {args.to}. Use --{right}, or leave it out.")
    if args.image is not None and not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._:/@-]*", args.image):
        raise BadInput(f"--image is {args.image!r}, which is no image's name. Write REGISTRY/NAME:TAG.")
    if args.program is not None and not os.path.isabs(args.program):
        raise BadInput(f"--program is {args.program!r}. Give its whole path, like /opt/p2padmm/bin/p2padmm.")


def _by_site(job: Job, given: list[str] | None) -> dict[str, Path]:
    files = {}
    for text in given or ():
        name = next((name for name in members(job) if text.startswith(f"{name}=")), "")
        file = text.removeprefix(f"{name}=") if name else text
        if url_scheme(file):
            raise BadInput(
                "A URL may hold a password, and these files hold no secret. Give a file, and then edit that."
            )
        files[name] = Path(file)
    return files


def _nodes(args: argparse.Namespace, job: Job) -> Nodes | None:
    if not args.nodes and job.model.changed().keys() - {"columns"}:
        refuse(
            [name for name in ("data", "policy", "proxy") if getattr(args, name)], "agents, only to --nodes"
        )
        return None
    if args.to == "slurm":
        raise BadInput(
            "A standing study's nodes stay up, and a Slurm job ends. Use systemd, or give the job a model."
        )
    require_keys(job)
    if args.proxy and (parse_proxy(args.proxy) and not re.fullmatch(r"[\w:/.\[\]-]+", args.proxy)):
        raise BadInput(
            "These files hold no secret. Give --proxy with no login, and then add that to the file."
        )
    data, policies = _by_site(job, args.data), _by_site(job, args.policy)
    if "" not in policies and job.agents.keys() - policies.keys():
        policies[""] = begin_policy(job.folder)
        say(f"A node with no --policy has {policies['']}. Have its steward read it.")
    return Nodes(data, policies, args.proxy)


def execute_deploy(args: argparse.Namespace) -> int:
    _check_options(args)
    job = read_job(args.job)
    if nodes := _nodes(args, job):
        job = replace(job, observer=None)
    elif job.observer and not (job.observer.key or job.network.insecure):
        say("warning: The observer has no key, so it is left out. The agents do not need it.")
        job = replace(job, observer=None)
    if job.relays and args.to != "systemd" and not nodes:
        say(
            f"warning: Here all have addresses, so {listing(list(job.relays))} has nothing to relay, and is left out."
        )
        job = replace(job, relays={})
    folder = args.out or args.job.with_name(f"{args.job.stem}-{args.to}")
    program = (args.program,) if args.program else (sys.executable, "-P", "-m", "p2padmm")
    plan = make_plan(job, args.job, folder, image=args.image or _IMAGE, program=program, nodes=nodes)
    bundle = _ENGINES[args.to](plan)
    for path in save(bundle, folder):
        print(printable(str(path)), flush=True)
    for warning in (*plan.graph.warnings, *bundle.warnings):
        say(f"warning: {warning}")
    if args.to in _WITH_CONTAINERS and not args.image:
        say(f"Build the image, in a checkout: docker build -f deploy/Dockerfile -t {_IMAGE} .")
    say(f"Start with: {bundle.next_step}")
    if bundle.asking:
        say(f"Ask with: {bundle.asking}")
    return 0
