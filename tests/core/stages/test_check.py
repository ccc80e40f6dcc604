import numpy as np
import pytest
from helpers import NA, table

from pdcomp import ImputationWarning
from pdcomp.core.stages.check import Ranges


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
