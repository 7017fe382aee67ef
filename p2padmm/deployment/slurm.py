"""Slurm: one batch job with a task for each agent, on a file system that the nodes share."""

import shlex

from p2padmm.deployment.files import fill, supervisor
from p2padmm.deployment.plan import Bundle, Deployment, Process
from p2padmm.job.names import OBSERVER

_JOB = "job.slurm.toml"


def _arguments(plan: Deployment, process: Process) -> str:
    """The process's arguments, for a shell whose working folder is the run's."""
    work = plan.work_folder(process)
    return shlex.join(process.arguments(job="job.toml", data=process.data, key=process.key, work=work))


def bundle(plan: Deployment) -> Bundle:
    agents = [each for each in plan.processes if each.name != OBSERVER]
    program = shlex.join(plan.program)
    observer = (
        f"{program} {_arguments(plan, plan.processes[-1])} >observer.log 2>&1 &" if plan.job.observer else ""
    )
    batch = fill(
        "slurm.sbatch",
        project=plan.project,
        tasks=len(agents),
        folder=shlex.quote(str(plan.folder)),
        job=_JOB,
        topology=shlex.join(["cp", str(plan.topology), plan.topology_name]) if plan.topology else "",
        observer=observer,
    )
    task = fill(
        "slurm-task.sh",
        cases="\n".join(f"{rank}) set -- {_arguments(plan, each)} ;;" for rank, each in enumerate(agents)),
        supervisor=shlex.quote(str(plan.folder / "supervise.sh")),
        program=program,
    )
    # The batch script puts each task's real host and port in place of these.
    job = plan.job_text([f"task-{rank}.invalid:1" for rank in range(len(plan.processes))])
    return Bundle(
        files={"run.sbatch": batch, "task.sh": task, "supervise.sh": supervisor(), _JOB: job},
        next_step=shlex.join(["sbatch", str(plan.folder / "run.sbatch")]),
        warnings=plan.missing_files() + plan.shared_files(),
    )
