"""Made-up patients at several sites, and the public tables that R's figures are for."""

import numpy as np
import pandas as pd

from tests.support import public


def patients(rows=400, seed=0, sites="abcd"):
    """Times are whole days, so that some are tied. Each patient's `ward` lies within one site."""
    draw = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "hospital": draw.choice(list(sites), rows),
            "age": draw.normal(60, 10, rows),
            "x": draw.normal(size=rows),
            "stage": draw.choice(["I", "II", "III"], rows),
            "weight": draw.uniform(0.5, 2, rows),
        }
    )
    wards = draw.integers(8, size=rows)
    table["ward"] = table.hospital + wards.astype(str)
    shift = table.ward.map(dict(zip(sorted(set(table.ward)), draw.normal(size=8 * len(sites)), strict=False)))
    table["treated"] = (draw.random(rows) < 1 / (1 + np.exp(0.05 * (table.age - 60)))).astype(int)
    risk = 0.03 * (table.age - 60) + 0.7 * table.x - 0.5 * table.treated
    death, last_seen = draw.exponential(300 * np.exp(-risk)), draw.uniform(50, 900, rows)
    table["days"], table["died"] = np.ceil(np.minimum(death, last_seen)), (death < last_seen).astype(int)
    table["start"] = np.floor(table.days * draw.random(rows) * (draw.random(rows) < 0.5))
    table["y"] = risk + shift + draw.normal(size=rows)
    table["ill"] = (draw.random(rows) < 1 / (1 + np.exp(-risk - shift))).astype(int)
    table["visits"] = draw.poisson(np.exp(0.5 * (risk + shift)))
    return table.sort_values("hospital", kind="stable", ignore_index=True)


def at_sites(table, column="hospital"):
    return {str(name): rows.drop(columns=column) for name, rows in table.groupby(column)}


def lung():
    return at_sites(pd.read_csv(public("survival/lung.csv")).astype({"inst": "Int64"}), "inst")


def cgd():
    return at_sites(pd.read_csv(public("survival/cgd.csv")), "center")


def epil():
    table = pd.read_csv(public("counts/epil.csv"))
    return at_sites(table.assign(part=table.subject % 3), "part")
