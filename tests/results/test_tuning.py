"""The table of scores, for any grid."""

import numpy as np
import pytest

from pdcomp.core.methods.base import Grid
from pdcomp.results.tuning import _score_table, parameters


@pytest.mark.parametrize(
    "axes",
    [
        {},
        {"alpha": (0.5, 1)},
        {"alpha": (0.5, 1), "k": (2, 3, 4)},
        {"k": (2, 3, 4), "depth": (1, 2)},
    ],
)
def test_each_score_stands_at_its_point(axes):
    grid = Grid(axes)
    table = _score_table(grid, np.arange(grid.size))
    long = table.reset_index().melt(list(table.index.names), var_name="k")
    found = long.sort_values("value")[list(axes)].to_numpy().tolist()
    assert found == [list(point.values()) for point in grid.points()]
    assert parameters(grid, np.array([0, -1])).shape == (2, 2)
