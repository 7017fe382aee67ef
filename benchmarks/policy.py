"""How many everyday requests the policy that `join` writes refuses or holds up, beside a policy of format 1.

    python benchmarks/policy.py [--list]

The sites run side by side in one process, under masks, on the heart and lung data in ../shared/data. The requests are
put in turn to a study in which nothing is approved, and again to one whose stewards approved them as one plan.
Counts do not depend on the machine.
"""

import argparse
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from harness import table

from p2padmm.policy.file import begin_policy, read_policy

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared" / "data"
sys.path.append(str(ROOT))

from tests.policy.sites import Sites  # noqa: E402

Request = dict[str, Any]


def models(*formulas: str, **options: Any) -> list[Request]:
    return [{"formula": formula, **options} for formula in formulas]


HEART = [
    {"describe": "age,sex,cp,trestbps,chol,thalach", "categorical": "sex,cp"},
    {"describe": "age,sex,cp,trestbps,chol,thalach", "categorical": "sex,cp", "by": "disease"},
    {"describe": "fbs,restecg,exang,oldpeak", "categorical": "fbs,restecg,exang", "by": "sex"},
    {"describe": "slope,ca,thal,num", "categorical": "slope,ca,thal,num"},
    {"describe": "age,chol", "by": "cp"},
    {"describe": "age,thalach", "by": "sex", "subset": "disease == 1"},
    *models(
        "disease ~ age + sex",
        "disease ~ factor(cp)",
        "disease ~ age + sex + factor(cp) + trestbps + chol",
        "disease ~ age + sex + factor(cp) + thalach + exang + oldpeak",
        "disease ~ age*sex",
        "disease ~ factor(cp)*factor(sex)",
        "disease ~ fbs + factor(restecg)",
        "disease ~ factor(slope) + oldpeak",
        "disease ~ factor(thal) + age",
        "disease ~ scale(age) + scale(thalach)",
        "disease ~ log(chol) + sex",
        "disease ~ rcs(age, 4) + sex",
        "disease ~ poly(thalach, 2)",
        "disease ~ I(age >= 65) + sex",
        "disease ~ cut(age, c(0, 45, 55, 65, 100))",
        "I(num >= 2) ~ age + sex + exang",
        loss="logistic",
    ),
    *models("disease ~ age + chol", loss="logistic", subset="sex == 0"),
    *models("disease ~ sex + thalach", loss="logistic", subset="age >= 50"),
    *models("disease ~ age + sex + factor(cp)", loss="logistic", test_terms=True),
    *models("disease ~ age + sex + thalach + exang + oldpeak", loss="logistic", l1=0.01),
    *models("disease ~ age + sex", loss="poisson", errors="robust"),
    *models("num ~ age + sex", loss="multinomial"),
    *models("thalach ~ age + sex + disease", "chol ~ age*sex", "log(trestbps) ~ age + fbs"),
    *models("chol ~ age", loss="gamma"),
]
LUNG = [
    {"describe": "age,sex,ph.ecog,ph.karno,wt.loss", "categorical": "sex,ph.ecog"},
    {"describe": "age,ph.ecog,meal.cal,wt.loss", "categorical": "ph.ecog", "by": "sex"},
    {"describe": "age,time,pat.karno", "by": "status"},
    {"describe": "age,wt.loss", "by": "ph.ecog"},
    {"describe": "ph.karno,pat.karno", "subset": "age >= 65"},
    *models(
        "Surv(time, status) ~ sex",
        "Surv(time, status) ~ age + sex",
        "Surv(time, status) ~ age + sex + ph.ecog",
        "Surv(time, status) ~ factor(ph.ecog)",
        "Surv(time, status) ~ age + sex + ph.karno + pat.karno",
        "Surv(time, status) ~ age + sex + wt.loss",
        "Surv(time, status) ~ sex + log(meal.cal)",
        "Surv(time, status) ~ age*sex",
        "Surv(time, status) ~ age + strata(sex)",
        "Surv(time, status) ~ scale(age) + sex",
        "Surv(time, status) ~ rcs(age, 3) + sex",
        "Surv(time, status) ~ I(ph.ecog >= 2) + sex",
        "Surv(time, status) ~ I(wt.loss > 10) + age",
        loss="cox",
    ),
    *models("Surv(time, status) ~ age + ph.karno", loss="cox", subset="sex == 1"),
    *models("Surv(time, status) ~ sex", loss="cox", subset="age >= 60"),
    *models("Surv(time, status) ~ age + sex + ph.ecog", loss="cox", test_terms=True),
    *models("Surv(time, status) ~ age + sex", loss="cox", errors="robust"),
    *models("I(status == 2) ~ age + sex", loss="logistic"),
    *models("I(status - 1) ~ sex + age + offset(log(time))", loss="poisson"),
    *models("wt.loss ~ age + sex", "pat.karno ~ ph.karno", "meal.cal ~ age + sex", "age ~ factor(sex)"),
]


def studies() -> Iterator[tuple[str, dict[str, pd.DataFrame], list[Request]]]:
    names = "age sex cp trestbps chol fbs restecg thalach exang oldpeak slope ca thal num".split()  # noqa: SIM905
    hospitals = {}
    for file in sorted((DATA / "heart").glob("*.data")):
        rows = pd.read_csv(
            file,
            names=names,
            na_values=dict.fromkeys(names, "?") | {"chol": ["?", 0], "trestbps": ["?", 0]},
        )
        hospitals[file.name.split(".")[1]] = rows.assign(disease=1 * (rows.num > 0))
    yield "heart, 4 hospitals", hospitals, HEART
    thirds = {f"{name}{k}": rows[k::3] for name, rows in hospitals.items() for k in range(3)}
    yield "heart, 12 sites", thirds, HEART
    lung = pd.read_csv(DATA / "survival" / "lung.csv").dropna(subset="inst")
    centres = pd.factorize(lung.inst, sort=True)[0]
    for sites in (5, 18):
        yield f"lung, {sites} sites", {f"s{k}": lung[centres % sites == k] for k in range(sites)}, LUNG


def statuses(
    tables: dict[str, pd.DataFrame], requests: list[Request], policy: str, *, planned: bool
) -> list[Any]:
    with tempfile.TemporaryDirectory() as folder:
        sites = Sites(Path(folder), tables)
        if policy == "none":
            sites.policies = dict.fromkeys(tables)
        if policy == "joined":
            sites.policies = dict.fromkeys(tables, read_policy(begin_policy(Path(folder))))
        if planned:
            sites.approve_plan(*requests)
        return [sites.ask(**request) for request in requests]


def cost_of_the_tests() -> None:
    """For a logistic fit of the heart data."""
    _, tables, _ = next(studies())
    request = models(
        "disease ~ age + sex + factor(cp) + trestbps + chol + thalach + exang + oldpeak", loss="logistic"
    )
    rows = [
        [policy, result.exchanges, f"{result.bytes_sent / 1e3:.0f}"]
        for policy in ("none", "joined")
        for result in statuses(tables, request, policy, planned=False)
    ]
    table(["the heart data's fit, by policy", "exchanges", "kB"], *rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--list", action="store_true", help="also print each request that a plan does not get answered"
    )
    listed = parser.parse_args().list
    if not DATA.is_dir():
        sys.exit(f"This needs the heart and lung data in {DATA}.")
    rows, total = [], np.zeros(6, np.int64)
    for name, tables, requests in studies():
        first, unplanned, planned = (
            statuses(tables, requests, policy, planned=approved)
            for policy, approved in (("format 1", False), ("joined", False), ("joined", True))
        )
        old, cold, warm = (Counter(result.status for result in each) for each in (first, unplanned, planned))
        other = len(requests) - sum(warm[each] for each in ("converged", "ok", "refused", "pending"))
        counts = [len(requests), old["refused"], cold["pending"], warm["refused"], warm["pending"], other]
        rows.append([name, *counts])
        total += counts
        for request, result in zip(requests, planned, strict=True):
            if listed and result.status not in ("converged", "ok"):
                print(f"{name}: {request}: {result.status}: {result.message}", flush=True)
    heading = [
        "",
        "requests",
        "format 1: refused",
        "no plan: wait",
        "plan: refused",
        "plan: wait",
        "plan: other",
    ]
    table(heading, *rows, ["all", *total])
    cost_of_the_tests()


if __name__ == "__main__":
    main()
