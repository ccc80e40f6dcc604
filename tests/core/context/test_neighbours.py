"""Neighbours in a series."""

import numpy as np
from numpy.testing import assert_array_equal

from pdcomp.core.context.neighbours import EACH_SIDE, Finder
from pdcomp.core.context.sites import Sites


def sites(time, position=None):
    time, none = np.array(time, float)[:, None], np.full(len(time), -1)
    position = none if position is None else np.array(position)
    return Sites(np.zeros((len(time), 0), int), time, time[:, :0], none, position)


DONORS = sites([*range(20), *range(100, 120)], range(40))
FIND = Finder(DONORS, np.ones(40, dtype=bool))


def times(near):
    return set(DONORS.time[near[near >= 0], 0])


def test_a_row_in_a_long_gap_has_both_of_its_ends():
    near = times(FIND(sites([21])))
    assert near == {*range(20 - EACH_SIDE, 20), *range(100, 101 + EACH_SIDE)}


def test_a_hole_bars_what_lies_within_it():
    near = times(FIND(DONORS[np.array([10])], np.array([[3.0, 2.0]])))
    assert near == {*range(8 - EACH_SIDE, 8), *range(12, 12 + EACH_SIDE)}


def test_only_rows_between_donors_lie_in_a_hole():
    holes = FIND.line(by_group=False).holes(sites([-5, 21, 4.5, 130, np.nan]))
    assert_array_equal(holes, [[2, 79], [0.5, 0.5]])
