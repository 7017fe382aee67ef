"""Three sites with a policy each, fitted side by side in this process."""

import numpy as np
import pandas as pd

from p2padmm.base.errors import Stop
from p2padmm.policy.file import Policy
from p2padmm.policy.guard import Guard
from p2padmm.policy.subsets import read_record, record_path
from p2padmm.results.result import Result
from p2padmm.session.steps import with_notices
from p2padmm.simulator.lockstep import run_together
from p2padmm.study.assemble import study_from
from p2padmm.study.program import open_session, program_on

NAMES = ["porto", "braga", "faro"]


def ward(seed, rows=60):
    """Row 7 alone is 61, and rows 0 and 1 alone are of kind c."""
    draw, ids = np.random.default_rng(seed), np.arange(rows)
    return pd.DataFrame(
        {
            "id": ids,
            "age": np.where(ids == 7, 61, 30 + ids // 2),
            "sex": ids % 2,
            "arm": np.array(["x", "y", "z"])[ids % 3],
            "kind": np.where(ids < 2, "c", np.where(ids % 4 < 2, "a", "b")),
            "y": draw.normal(size=rows).round(3),
            "sick": (draw.random(rows) < 0.5).astype(int),
            "visits": draw.poisson(3, rows),
            "days": draw.integers(30, 400, rows),
        }
    )


class Sites:
    def __init__(self, folder, **rules):
        self.folder, self.warnings = folder, []
        self.policies = dict.fromkeys(NAMES, Policy(**rules))
        for seed, name in enumerate(NAMES):
            self.write(name, ward(seed))

    def write(self, name, table, **options):
        table.to_csv(self.folder / f"{name}.csv", index=False, **options)

    def record(self, name):
        return record_path(self.folder, name)

    def answered(self, name):
        return [subset.condition for subset in read_record(self.record(name))]

    def ask(self, formula=None, masked=True, **options):
        """What another site is told. `own` then has each site's own result, and `revealed` whether any sum left."""
        files = {name: self.folder / f"{name}.csv" for name in self.policies}
        study = study_from(files, {"formula": formula, "masked": masked, **options}, len(files))
        sessions = [open_session(study.setting, me, None) for me in range(len(files))]
        programs = [
            program_on(
                session,
                study.setting,
                source,
                Guard(warn=self.warnings.append, policy=policy, site=name, record=self.record(name)),
            )
            for session, source, (name, policy) in zip(
                sessions, study.site_inputs, self.policies.items(), strict=True
            )
        ]
        try:
            shared = run_together(study.setting.graph, [program.steps for program in programs])
        except Stop as stop:
            return Result(status=stop.status, message=stop.public)
        self.revealed = any(session.revealing for session in sessions)
        self.own = [
            with_notices(result, each.notices()) for each, result in zip(programs, shared, strict=True)
        ]
        return programs[0].public(shared[0])

    def rule(self, formula=None, **options):
        """The rule by which it is refused, or else its status."""
        result = self.ask(formula, **options)
        return (
            result.message.split("its rule ")[1].split(":")[0]
            if result.status == "refused"
            else result.status
        )
