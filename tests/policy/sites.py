"""Three sites with a policy each, fitted side by side in this process."""

import numpy as np
import pandas as pd

from p2padmm.base.errors import Stop
from p2padmm.policy.file import Policy
from p2padmm.policy.guard import Guard
from p2padmm.policy.subsets import subset_record
from p2padmm.policy.usual import concerns
from p2padmm.results.result import Result
from p2padmm.session.steps import with_notices
from p2padmm.simulator.lockstep import run_together
from p2padmm.study.assemble import study_from
from p2padmm.study.guarding import row_concerns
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
    """`approved` are the keys that all their stewards have approved, and `waiting` what any has been asked to."""

    def __init__(self, folder, tables=None, **rules):
        self.folder, self.warnings, self.approved, self.waiting = folder, [], set(), []
        tables = tables or {name: ward(seed) for seed, name in enumerate(NAMES)}
        self.policies = dict.fromkeys(tables, Policy.of({"format": 1, **rules}))
        for name, table in tables.items():
            self.write(name, table)

    def approve(self, found):
        if unapproved := [each for each in found if each.key not in self.approved]:
            self.waiting += unapproved
            raise Stop("pending", "It waits.", kind="refusal")

    def guard(self, name):
        return Guard(
            warn=self.warnings.append,
            policy=self.policies[name],
            site=name,
            folder=self.folder,
            approve=self.approve,
        )

    def write(self, name, table, **options):
        table.to_csv(self.folder / f"{name}.csv", index=False, **options)

    def record(self, name):
        return self.folder / f"{name}.subsets.json"

    def answered(self, name):
        return [subset.condition for subset in subset_record(self.record(name)).read()]

    def study(self, **options):
        files = {name: self.folder / f"{name}.csv" for name in self.policies}
        return study_from(files, {"masked": True, **options}, len(files))

    def approve_plan(self, *requests):
        """As a steward at each site does, who is shown the wording and the rows. It gives what they are shown."""
        studies, shown = [self.study(**options) for options in requests], []
        for me, (name, policy) in enumerate(self.policies.items()):
            shown += [
                each
                for study in studies
                for each in concerns(policy, study.setting.model, study.setting.solver)
            ]
            shown += row_concerns(
                self.guard(name), studies[0].site_inputs[me], [study.setting for study in studies]
            )
        self.approved.update(each.key for each in shown)
        return shown

    def ask(self, formula=None, masked=True, **options):
        """What another site is told. `own` then has each site's own result, and `revealed` whether any sum left."""
        study = self.study(formula=formula, masked=masked, **options)
        try:
            for policy in filter(None, self.policies.values()):
                self.approve(concerns(policy, study.setting.model, study.setting.solver))
        except Stop as stop:
            return Result.of(stop)
        sessions = [open_session(study.setting, me, None) for me in range(len(self.policies))]
        programs = [
            program_on(session, study.setting, source, self.guard(session.name))
            for session, source in zip(sessions, study.site_inputs, strict=True)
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
