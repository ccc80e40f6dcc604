"""A result is checked against its own table."""

import numpy as np
import pytest
from helpers import correlated, hide, table

from pdcomp import ImputationWarning


def with_a_column_in_ppm(seed, width):
    rng = np.random.default_rng(seed)
    oxides = rng.dirichlet(rng.uniform(20, 200, width), 400) * 100
    oxides *= rng.normal(1, 0.01, (400, 1))
    return table(*oxides, ppm=rng.lognormal(6, 0.8, 400))


@pytest.mark.parametrize(("seed", "width"), [(0, 4), (1, 6), (3, 7)])
def test_fills_that_lose_to_the_median_are_reported(seed, width):
    frame = hide(with_a_column_in_ppm(seed, width), 0.3, 2)
    with pytest.warns(ImputationWarning, match="worse than the column's median"):
        frame.comp.impute(parts=list(frame))
    frame.comp.impute(scale={"ppm": 1e-4})


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("method", ["jsd", "auto"])
def test_clean_tables_raise_no_doubt(seed, method):
    frame = hide(correlated(40 * (seed + 1), 4 + seed, seed), 0.2, seed=seed)
    assert frame.comp.explain(method=method).notes == ()
