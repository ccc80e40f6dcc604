"""The paper's worked example, and the values of its authors' package."""

import numpy as np
import pandas as pd
import pytest
from helpers import NA, ROOT, read_shared, table
from numpy.testing import assert_allclose

EXAMPLE = table(
    [0.2, NA, 0.3, 0.1, NA],
    [0.1, 0.2, 0.4, 0.1, 0.2],
    [0.2, 0.4, 0.2, 0.1, 0.1],
    [0.1, 0.3, 0.3, 0.2, 0.1],
)


@pytest.mark.parametrize("unit", [1, 100])
def test_the_worked_example(unit):
    filled = (EXAMPLE * unit).comp.impute(2, 1)
    assert_allclose(filled.iloc[0] / unit, [0.2, 4 / 15, 0.3, 0.1, 2 / 15], rtol=1e-14)


def test_the_worked_example_has_these_divergences():
    neighbors = EXAMPLE.comp.explain(3, 1).neighbors
    assert neighbors["donor"].tolist() == [2, 1, 3]
    assert_allclose(neighbors["distance"], [0.010119, 0.040262, 0.056633], atol=5e-7)


@pytest.mark.parametrize("name", ["simulated", "hydrochem"])
def test_reference_values(name):
    def read(suffix):
        if name == "simulated":
            return pd.read_csv(ROOT / "tests" / "data" / f"{name}_{suffix}.csv")
        return read_shared(f"reference/{name}_{suffix}.csv")

    frame = read("input")
    for (k, alpha), rows in read("expected").groupby(["k", "alpha"]):
        filled = frame.comp.impute(k, alpha).iloc[rows["row"]]
        assert len(rows) == np.count_nonzero(frame.isna().any(axis=1))
        assert_allclose(filled, rows[frame.columns], rtol=1e-8)
