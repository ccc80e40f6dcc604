"""A result is checked against its own table."""

import numpy as np
import pytest
from helpers import NA, correlated, hide, table

from pdcomp import ImputationWarning
from pdcomp.core.stages.check import Ranges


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


def test_a_fill_far_outside_its_column_is_reported():
    frame = table(*np.random.default_rng(0).dirichlet([500, 400, 50, 50], 60) * 100)
    frame.loc[60] = [48, NA, 4.5, 4.5]
    frame.comp.impute(3, 1)
    frame.loc[60] = [42, 33, NA, 4.5]
    with pytest.warns(ImputationWarning, match=r"\(60\).*outside the range of 'c'"):
        frame.comp.impute(3, 1)


def test_a_range_takes_enough_values_and_an_otherwise_ordinary_row():
    values = np.linspace([1.0, 1.0], [2.0, 2.0], 30)
    before, after = np.array([[1.5, NA], [90, NA]]), np.array([[1.5, 90], [90, 90]])
    assert Ranges.of(values).outside(before, after).tolist() == [[0, 1], [0, 0]]
    assert not Ranges.of(values[:10]).outside(before, after).any()


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("method", ["jsd", "auto"])
def test_clean_tables_raise_no_doubt(seed, method):
    frame = hide(correlated(40 * (seed + 1), 4 + seed, seed), 0.2, seed=seed)
    assert frame.comp.explain(method=method).notes == ()
