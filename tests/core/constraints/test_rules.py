"""The cases that the paper leaves open."""

import numpy as np
import pandas as pd
import pytest
from helpers import NA, correlated, error, hide, quiet, table, warns
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from pdcomp import CompositionError, ImputationWarning

DONORS = [[0.4, 0.3, 0.2, 0.1], [0.1, 0.1, 0.2, 0.6], [0.2, 0.5, 0.1, 0.2]]


def last(result):
    return result.data.iloc[-1].tolist(), result.rows["status"].iloc[-1]


def test_one_gap_is_a_subtraction():
    frame = table([25, 25, 25, 25], [10, 20, 30, 40], [45, 30, 20, NA])
    assert last(frame.comp.explain()) == ([45, 30, 20, 5], "subtracted")


def test_a_subtraction_needs_no_donor():
    assert table([45, 30, NA]).comp.impute(total=100).iloc[0].tolist() == [45, 30, 25]


@pytest.mark.parametrize("step", [1, -1])
def test_tied_donors_share_the_weight(step):
    donors = [[0.3, 0.3, 0.3, 0.1], [0.3, 0.3, 0.1, 0.3]][::step]
    filled = table(*donors, [0.3, 0.3, NA, NA]).comp.impute(1, 1)
    assert_allclose(filled.iloc[-1], [0.3, 0.3, 0.2, 0.2])


def test_a_tie_shares_only_the_weight_that_is_left():
    frame = table(
        [2, 2, 5, 1], [1, 2, 3, 4], [2, 1, 6, 1], [1, 2, 3, 4], [3, 3, NA, NA]
    )
    weights = frame.comp.explain(2, 1).neighbors.set_index("donor")["weight"]
    assert_allclose(weights.sort_index(), [1 / 2, 1 / 6, 1 / 6, 1 / 6])


def test_a_donor_that_is_zero_in_all_observed_parts_ranks_last():
    frame = table([0, 0, 9, 1], [0, 2, 2, 6], [5, 0, NA, NA])
    assert_allclose(frame.comp.impute(1, 1).iloc[-1], [5, 0, 1.25, 3.75])
    assert frame.comp.explain(2, 1).neighbors["distance"].tolist() == pytest.approx(
        [2 * np.log(2), np.inf]
    )


def test_further_donors_place_what_the_nearest_cannot():
    frame = table(
        [0.6, 0.4, 0, 0], [0.7, 0.3, 0, 0], [0.1, 0.5, 0.3, 0.1], [0.6, 0.3, NA, NA]
    )
    result = frame.comp.explain(1, 1)
    assert last(result) == (pytest.approx([0.6, 0.3, 0.075, 0.025]), "further_donors")
    assert result.neighbors["donor"].tolist() == [2]
    euclidean = frame.comp.explain(1, method="euclidean")
    assert last(euclidean) == (
        pytest.approx([0.6, 0.3, 0.075, 0.025]),
        "further_donors",
    )


def test_without_such_donors_the_remainder_is_split_evenly():
    frame = table([0.6, 0.4, 0, 0], [0.7, 0.3, 0, 0], [0.6, 0.3, NA, NA])
    with warns("split evenly"):
        result = frame.comp.explain(1, 1)
    assert last(result) == (pytest.approx([0.6, 0.3, 0.05, 0.05]), "even_split")


def test_without_a_total_zero_neighbours_give_zeros():
    frame = table([6, 4, 0, 0], [1, 9, 3, 1], [6, 3, NA, NA])
    assert frame.comp.impute(1, 1, total=None).iloc[-1].tolist() == [6, 3, 0, 0]


def test_all_zero_observed_parts_are_compared_with_the_remainder():
    frame = table(*DONORS, [0, 0, 0.75, 0.25], [0, 0, NA, NA])
    assert last(frame.comp.explain(1, 1)) == (
        pytest.approx([0, 0, 0.75, 0.25]),
        "by_remainder",
    )
    with warns("nothing gives the gaps a scale"):
        assert frame.comp.impute(1, 1, total=None).iloc[-1].isna().sum() == 2


def test_one_observed_part():
    frame = table(*DONORS, [0.1, NA, NA, NA])
    assert last(frame.comp.explain(1, 1)) == (pytest.approx(DONORS[1]), "by_remainder")
    expected = pytest.approx([0.1, 0.9 / 7, 0.5 / 7, 0.9 / 7])
    assert last(frame.comp.explain(1, 1, total=None)) == (expected, "all_donors_tie")


def test_empty_and_all_zero_rows_are_left_and_do_not_donate():
    frame = table(*DONORS, [NA] * 4, [0] * 4, [0.4, 0.3, NA, NA])
    with warns(r"(?s)1 row \(3\).*every part is missing.*1 row \(4\): all zero"):
        result = frame.comp.explain(3, -1)
    assert_frame_equal(result.data[:5], frame[:5])
    assert result.rows["status"].to_dict() == {
        3: "unfilled_empty",
        4: "all_zero",
        5: "imputed",
    }
    assert sorted(result.neighbors["donor"]) == [0, 1, 2]


def test_errors_raise():
    with pytest.raises(CompositionError, match=r"1 row \(3\).*every part is missing"):
        table(*DONORS, [NA] * 4).comp.impute(errors="raise")


def test_the_warning_points_at_the_caller():
    frame = table(*DONORS, [NA] * 4)
    for call in (
        lambda: frame.comp.impute(),
        lambda: frame.pipe(lambda f: f.comp.draw(2)),
    ):
        with pytest.warns(ImputationWarning) as caught:
            call()
        assert [warning.filename for warning in caught] == [__file__]


def test_a_column_that_is_missing_throughout_is_subtracted():
    frame = table([5, 3, NA], [1, 2, NA], [4, 4, NA], [5, NA, NA])
    with warns("incomplete rows donated"):
        filled = frame.comp.impute(1, 1, total=10)
    assert_allclose(filled, [[5, 3, 2], [1, 2, 7], [4, 4, 2], [5, 3, 2]])
    assert frame[:3].comp.impute(total=10)["c"].tolist() == [2, 7, 2]


def test_two_such_columns_are_left_and_reported():
    frame = table([4, 2, 1, NA, NA], [1, 2, 3, NA, NA], [2, 1, NA, NA, NA])
    with warns("3 rows.*No donor has 'd', 'e'"):
        filled = frame.comp.impute(1, 1, total=10)
    assert_allclose(filled.iloc[2], [2, 1, 0.5, NA, NA])
    assert filled[["d", "e"]].isna().all(axis=None)


@pytest.mark.parametrize("donors", ["complete", "all"])
def test_columns_missing_throughout_a_group(donors):
    frame = table(*DONORS, [0.4, 0.3, NA, NA], [0.1, 0.1, NA, NA], site=list("xxxyy"))
    options = {"by": "site", "donors": donors}
    with warns(r"2 rows \(3, 4\).*whole table"):
        assert frame.comp.impute(1, 1, **options).notna().all(axis=None)
    with warns(r"2 rows \(3, 4\): left unfilled"):
        assert_frame_equal(frame.comp.impute(1, 1, fallback=False, **options), frame)


GROUPED = table(
    *DONORS,
    [0.4, 0.3, NA, NA],
    [0.4, 0.3, NA, NA],
    fish=pd.Categorical(["eel", "cod", "cod", "cod", None], ["ray", "eel", "cod"]),
)


def test_groups_and_a_missing_label():
    with warns(r"1 row \(4\).*whole table"):
        result = GROUPED.comp.explain(1, 1, by="fish")
    assert_allclose(result.data.iloc[3:, 2:4], [[0.075, 0.225], [0.2, 0.1]])
    assert result.rows["status"].tolist() == ["imputed", "whole_table"]
    with pytest.raises(CompositionError, match=r"1 row \(4\).*want of donors"):
        GROUPED.comp.impute(1, 1, by="fish", fallback=False, errors="raise")


def test_a_small_group_uses_the_donors_it_has():
    with warns("fewer donors"):
        filled = GROUPED[:4].comp.impute(5, 1, by="fish")
    assert_allclose(filled.iloc[3, 2:4].astype(float), [0.9 / 11, 2.4 / 11])


def test_by_takes_what_groupby_takes():
    frame = hide(correlated(90)).assign(n=np.arange(90) % 3)
    parts = frame.drop(columns="n")
    expected = frame.comp.impute(3, 1, by="n").drop(columns="n").to_numpy()
    days = parts.assign(day=pd.Timestamp("2020") + pd.to_timedelta(frame["n"], "D"))
    for filled in [
        frame.comp.impute(3, 1, by=["n"]),
        frame.comp.impute(3, 1, by=frame["n"]),
        frame.assign(one=1).comp.impute(3, 1, by=["one", pd.Grouper(key="n")]),
        frame.set_index("n").comp.impute(3, 1, by="n"),
        parts.comp.impute(3, 1, by=frame["n"].to_numpy()),
        parts.comp.impute(3, 1, by=frame["n"].to_dict()),
        parts.comp.impute(3, 1, by=lambda label: label % 3),
        days.comp.impute(3, 1, by=pd.Grouper(key="day", freq="D")),
        days.set_axis([0] * 90).comp.impute(3, 1, by=pd.Grouper(key="day", freq="12h")),
        days.set_index("day").comp.impute(3, 1, by=pd.Grouper(freq="D")),
        parts.groupby(frame["n"], group_keys=False).apply(
            lambda g: g.comp.impute(3, 1)
        ),
    ]:
        assert_allclose(filled[parts.columns], expected, rtol=1e-12)


def test_an_unknown_group_column():
    with pytest.raises(CompositionError, match="by= names 'fsh'.*'fish'"):
        GROUPED.comp.impute(by="fsh")


def test_a_reference_donates_instead():
    frame = table([0.4, 0.3, 0, 0.3], [0.4, 0.3, NA, NA])
    reference = table(*DONORS).set_axis(list("xyz")).iloc[:, ::-1]
    result = frame.comp.explain(1, 1, reference=reference)
    assert_allclose(result.data.iloc[1], DONORS[0])
    assert result.neighbors["donor"].tolist() == ["x"]


def test_a_reference_by_group():
    filled = GROUPED[3:4].comp.impute(
        1, 1, by="fish", reference=GROUPED[:3].astype({"fish": str})
    )
    assert_allclose(filled.iloc[0, 2:4].astype(float), [0.075, 0.225])


@pytest.mark.parametrize("unit", [0.01, 100])
def test_a_reference_in_other_units_does_not_set_the_total(unit):
    with warns("other units"):
        filled = table([0.4, 0.3, NA, NA]).comp.impute(
            1, 1, reference=table(*DONORS) * unit
        )
    assert_allclose(filled.iloc[0], DONORS[0])


@pytest.mark.parametrize(
    ("reference", "by", "message"),
    [
        (table([1, 2, 3]), None, "reference lacks the parts 'd'"),
        (table([1, 2, 3, -4]), None, "In reference: .*negative"),
        (table(*DONORS), "fish", "reference cannot be grouped"),
        (GROUPED, np.arange(5), "reference cannot be grouped"),
    ],
)
def test_a_bad_reference(reference, by, message):
    with pytest.raises(CompositionError, match=message):
        GROUPED.comp.impute(reference=reference, by=by)


def test_incomplete_rows_donate_when_none_is_complete():
    truth = correlated()
    frame = hide(truth, rows=1, parts=2)
    with warns("incomplete rows donated"):
        result = frame.comp.explain(total=1)
    centre = frame.isna() * np.exp(np.log(frame).mean())
    centre = frame.fillna(
        centre.mul((1 - frame.sum(axis=1)) / centre.sum(axis=1), axis=0)
    )
    assert error(truth, result.data, frame) < 0.6 * error(truth, centre, frame)
    assert (result.rows["status"] == "incomplete_donors").all()
    with warns("want of donors"):
        assert_frame_equal(frame.comp.impute(total=1, donors="complete"), frame)


@pytest.mark.parametrize(
    "frame",
    [table(*DONORS)[:0], table(*DONORS)[:1], table(*DONORS), table(*DONORS) * 0 + 1],
)
def test_a_table_without_gaps_comes_back(frame):
    assert_frame_equal(frame.comp.impute(), frame)
    assert "0 cells" in repr(frame.comp.explain())
    assert len(frame.comp.draw(2)) == 2 * len(frame)
    assert frame.comp.missing_patterns()["n_rows"].sum() == len(frame)
    assert frame.comp.close().shape == frame.shape
    assert frame.comp.diagnose()["n_missing"].sum() == 0


def test_one_incomplete_row_alone():
    with warns("left"):
        assert table([1, 2, NA, NA]).comp.impute().isna().sum().sum() == 2


def test_more_parts_than_rows():
    frame = hide(pd.DataFrame(np.random.default_rng(0).dirichlet(np.ones(60), 8)), 0.25)
    for method in ("jsd", "local", "lts", "auto"):
        with quiet():
            assert_allclose(frame.comp.impute(method=method).sum(axis=1), 1)
