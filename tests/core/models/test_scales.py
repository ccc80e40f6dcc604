import numpy as np
from numpy.testing import assert_allclose
from scipy.special import boxcox

from pdcomp.core.models.scales import Scale

VALUES = np.array([[4.0, np.e, 0.25], [0.0, 1.0, 9.0]])
MIXED = Scale(np.array([True, False, True]))


def test_each_part_has_its_own_member_of_the_box_cox_family():
    scaled = MIXED.forward(VALUES)
    assert_allclose(scaled, [[2, 1, 0.5], [0, 0, 3]])
    assert_allclose(2 * (scaled[:, 2] - 1), boxcox(VALUES[:, 2], 0.5))
    assert_allclose(scaled[:, 1], boxcox(VALUES[:, 1], 0))


def test_back_undoes_forward_and_takes_a_negative_root_for_zero():
    assert_allclose(MIXED.back(MIXED.forward(VALUES)), VALUES)
    assert_allclose(MIXED.back(np.full(3, -1.0)), [0, 1 / np.e, 0])


def test_cells_take_the_scales_of_their_parts():
    assert_allclose(MIXED[np.array([1, 0, 0])].forward(np.array([1, 4, 9])), [0, 2, 3])
