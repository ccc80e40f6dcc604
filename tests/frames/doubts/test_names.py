"""What a column's name says about it."""

import pandas as pd

from pdcomp.frames.doubts.names import names_within


def test_names_within_a_name_are_whole_words_and_come_longest_first():
    labels = pd.Index(["N", "NO3", "O3", "NO3 N", "NO3 N flag", 3, "N", "fla"])
    within = names_within(labels, r"(?<!\w)", r"(?!\w)")
    assert within(4) == [3, 1, 0, 6]
    assert within(0) == [6]
    assert within(1) == []
