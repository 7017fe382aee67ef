"""What `p2padmm check` says of a site's own data, and of what will leave it."""

from msgspec import structs

from p2padmm.base.errors import Stop
from p2padmm.cli.check_line import CheckLine
from p2padmm.cli.check_reveals import what_leaves
from p2padmm.network.config import AgentConfig
from p2padmm.policy.policy_guard import PolicyGuard
from p2padmm.solvers.solver import choose_solver
from p2padmm.study.program import open_site


def data_lines(config: AgentConfig) -> list[CheckLine]:
    warnings: list[str] = []
    setting, guard = config.setting, structs.replace(config.guard, warn=warnings.append)
    try:
        preview = open_site(
            setting.graph.names[config.me], config.site_input, setting.model, guard, setting.solver
        ).preview()
        solver = None if setting.model.describe else choose_solver(preview.offers, setting.solver)
    except Stop as stop:
        if stop.status == "refused":
            return [CheckLine("policy", "failed", stop.message, "refused")]
        return [CheckLine("data", "failed", stop.message, "bad_input")]
    return [
        CheckLine("data", "ok", preview.summary),
        *(
            [CheckLine("policy", "ok", f"it allows this model: {guard.policy.summary()}")]
            if isinstance(guard, PolicyGuard)
            else []
        ),
        *(CheckLine("data", "warning", line) for line in [*preview.warnings, *warnings]),
        *(CheckLine("reveals", "note", line) for line in what_leaves(config, preview, solver)),
    ]
