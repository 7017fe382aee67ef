import numpy as np
import pandas as pd

from tests.support import ROOT, cli_json


def test_the_example_job_gives_the_pooled_fit(tmp_path):
    homes = pd.concat(map(pd.read_csv, (ROOT / "topologies" / "example").glob("*.csv")))
    design = homes[["floor_m2", "built", "occupants"]].assign(
        **{"intercept": 1, "kind=cottage": homes.kind == "cottage", "kind=flat": homes.kind == "flat"}
    )
    pooled = np.linalg.lstsq(design.to_numpy(float), homes.heating_kwh)[0]
    result = cli_json("run", ROOT / "topologies" / "example.toml", cwd=tmp_path)
    assert result["status"] == "converged"
    np.testing.assert_allclose([result["coefficients"][name] for name in design], pooled, rtol=1e-8)
