import numpy as np
import pandas as pd
from helpers import NA
from numpy.testing import assert_allclose

from pdcomp.core.constraints.uncertainty import FURTHEST, POWER, remoteness, variances
from pdcomp.core.data.context import Context
from pdcomp.core.data.table import Table


def test_a_gap_is_as_remote_as_a_random_walk_between_its_neighbours():
    rows = pd.DataFrame(
        {
            "entity": [7] * 6 + [9] * 2,
            "time": [1, 2, 3, 4, 5, 6, 1, 2],
            "value": [1, NA, NA, 1, NA, NA, NA, NA],
            "expected": [1, 2 / 3, 2 / 3, 1, 1, 2, FURTHEST, FURTHEST],
        }
    ).sample(frac=1, random_state=0)
    entity, time, value = (rows[[name]].to_numpy() for name in rows.columns[:3])
    context = Context(entity, time * 1.0, value[:, :0], value[:, :0], entity[:, :0])
    found = remoteness(Table.of(value, context=context))
    assert_allclose(found[:, 0], rows["expected"], rtol=1e-6)
    assert (remoteness(Table.of(value)) == 1).all()


def test_the_variance_grows_with_the_size_and_the_remoteness():
    found = variances(np.array([1.0, 16, 1]), np.array([1, 1, 3]), np.ones(3, bool))
    assert_allclose(found / found[0], [1, 16**POWER, 3])
