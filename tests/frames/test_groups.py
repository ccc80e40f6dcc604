"""Every way to spell a grouping gives the groups that pandas finds."""

import numpy as np
import pandas as pd
import pytest
from helpers import correlated, hide, quiet
from pandas.testing import assert_frame_equal

from pdcomp.frames.groups import read_groups

PICKS = np.random.default_rng(0).integers(3, size=90)
DATES = pd.to_datetime(["2020-04-05", "2020-01-05", "2020-02-05"])
FRAME = hide(correlated(90), 0.2).assign(g=np.array(list("zxy"))[PICKS])
GAPPY = FRAME.assign(
    t=pd.Series(DATES[PICKS]).mask(FRAME.index % 7 == 1),
    s=FRAME["g"].mask(FRAME.index % 5 == 1),
)
MONTHS = pd.Grouper(key="t", freq="MS")


@pytest.mark.parametrize("sort", [True, False])
def test_a_grouper_is_its_column_or_level(sort):
    expected = FRAME.comp.impute(3, 1, by="g")
    assert_frame_equal(
        FRAME.comp.impute(3, 1, by=pd.Grouper(key="g", sort=sort)), expected
    )
    for level in ("g", 0):
        filled = FRAME.set_index("g").comp.impute(
            3, 1, by=pd.Grouper(level=level, sort=sort)
        )
        assert_frame_equal(filled, expected.set_index("g"))


@pytest.mark.parametrize("by", [MONTHS, [MONTHS, "g"], ["s", MONTHS], ["s", "g"]])
def test_rows_without_a_label_join_no_group(by):
    codes, labels = read_groups(GAPPY, by)
    used = {getattr(key, "key", key) for key in np.atleast_1d(by).tolist()}
    labelled = GAPPY.dropna(subset=list(used))
    assert np.flatnonzero(codes >= 0).tolist() == labelled.index.tolist()
    sizes = pd.Series(np.bincount(codes[codes >= 0]), labels)
    assert sizes.to_dict() == labelled.groupby(by).size().to_dict()
    assert GAPPY.comp.missing_patterns(by=by)["n_rows"].sum() == 90
    assert GAPPY.comp.diagnose(by=by)["n_missing"].sum() == 54


@pytest.mark.usefixtures("scratch")
@pytest.mark.parametrize("by", [MONTHS, ["s", "g"]])
def test_plots_name_a_missing_label(by):
    pytest.importorskip("mpltern")
    names = GAPPY.comp.plot.patterns(by=by).get_yticklabels()
    assert any("(no label)" in name.get_text() for name in names)
    assert GAPPY.comp.plot.ternary(by=by).get_legend()


def test_a_key_under_two_levels_of_columns():
    frame = FRAME.assign(g=PICKS)
    columns = pd.MultiIndex.from_tuples([*(("oxide", c) for c in "abcdef"), ("g", "")])
    with quiet():
        filled = frame.set_axis(columns, axis=1).comp.impute(3, 1, by="g")
    assert_frame_equal(
        filled.set_axis(frame.columns, axis=1), frame.comp.impute(3, 1, by="g")
    )
