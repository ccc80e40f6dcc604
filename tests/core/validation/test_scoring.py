import numpy as np
import pytest
from numpy.testing import assert_allclose

from pdcomp.core.validation.scoring import (
    Hidden,
    cross_validate,
    lowest,
    mean_and_error,
)
from pdcomp.core.workers import Workers

HIDDEN = Hidden(np.arange(2), np.ones((2, 2)), np.array([[True, False]] * 2))


def test_tasks_are_joined_and_only_hidden_cells_are_scored():
    def predict(rows):
        return np.array([np.e, 1.0])[:, None, None] * rows.truth

    tasks = [(predict, HIDDEN[:1]), (predict, HIDDEN[1:])]
    found = cross_validate(tasks, Workers(), "", "aitchison")
    assert found.hidden.row.tolist() == [0, 1] and found.fills.shape == (2, 2, 2)
    assert_allclose(found.errors, [[0.5**0.5] * 2, [0, 0]], atol=1e-12)
    best = cross_validate(tasks, Workers(), "", "aitchison", best_only=True)
    assert best.fills.tolist() == [[[1, 1], [1, 1]]]


def test_a_row_that_was_not_filled_counts_as_bad():
    assert_allclose(HIDDEN.errors("jsd", np.full((1, 2, 2), np.nan)), 2 * np.log(2))


def test_rounding_error_breaks_no_tie():
    assert lowest(np.array([2.0, 1 + 1e-13, 1.0])) == 1


def test_a_row_scored_twice_counts_once():
    once = mean_and_error(np.array([1.0, 2, 6]), np.arange(3))
    assert once == pytest.approx((3, np.sqrt(7 / 3)))
    assert mean_and_error(
        np.tile([1.0, 2, 6], 2), np.tile(np.arange(3), 2)
    ) == pytest.approx(once)
