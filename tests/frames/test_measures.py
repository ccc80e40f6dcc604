import numpy as np
import pandas as pd
import plain_loop
import pytest
from helpers import NA, correlated, table
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.distance import jensenshannon

from pdcomp import CompositionError

ROWS = correlated(30, 4)
PART = st.one_of(st.just(0.0), st.floats(1e-9, 1e3))
ROW = st.lists(PART, min_size=4, max_size=4).filter(any)


@given(ROW, ROW)
def test_jsd_equals_the_formula_in_40_digits(x, y):
    result = table(x).comp.jsd(y).item()
    assert np.sqrt(result) == pytest.approx(np.sqrt(plain_loop.jsd(x, y)), abs=1e-14)
    assert 0 <= result <= 2 * np.log(2)


def test_jsd_is_twice_scipys_square():
    expected = 2 * jensenshannon(ROWS.to_numpy(), ROWS.to_numpy()[:1], axis=1) ** 2
    assert_allclose(ROWS.comp.jsd(ROWS.iloc[0])[1:], expected[1:], rtol=1e-10)


def test_jsd_on_paper():
    frame = table([0.5, 0.5, 0], [1, 1, 2], [1, NA, 1], [0, 0, 0])
    assert_allclose(frame.comp.jsd([0.25, 0.25, 0.5]), [1.5 * np.log(4 / 3), 0, NA, NA])
    assert table([1, 3]).comp.jsd([0.1, 0.3]).item() == pytest.approx(0, abs=1e-30)


def test_aitchison_on_paper():
    result = table([1, 1, np.e], [1, NA, 1]).comp.aitchison([3, 3, 3])
    assert_allclose(result, [np.sqrt(2 / 3), NA])


def test_other_is_matched_by_label():
    frame = ROWS.assign(name="x")
    expected = frame.comp.jsd(ROWS.iloc[0].to_numpy())
    assert_allclose(frame.comp.jsd(frame.iloc[0][::-1]), expected)
    assert_allclose(frame.comp.jsd(ROWS.iloc[0].to_dict()), expected)
    assert_allclose(frame.comp.aitchison(ROWS.iloc[::-1, ::-1] * 2), 0, atol=1e-14)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ([1, 2, 3], r"one composition of 4 parts.*\(3,\)"),
        ({"a": 1, "b": 1}, "other lacks the parts 'c', 'd'"),
        (dict.fromkeys("abcde", 1), "other has parts that the table lacks: 'e'"),
        (ROWS[1:], "other lacks the rows 0"),
        ([1, 2, 3, -1], "In other: .*negative"),
        ([1, 2, 3, 0], "logarithms.*0 at row 'other', column 'd'"),
    ],
)
def test_a_bad_other(other, message):
    with pytest.raises(CompositionError, match=message):
        ROWS.comp.aitchison(other)


@pytest.mark.parametrize("metric", ["jsd", "aitchison"])
def test_pairwise_agrees_with_the_single_distances(metric):
    frame = ROWS.copy()
    frame.iloc[3, 0] = NA
    result = frame.comp.pairwise(frame[2:5], metric=metric)
    assert list(result.columns) == [2, 3, 4]
    for label in result:
        assert_allclose(
            result[label], getattr(frame.comp, metric)(frame.loc[label]), atol=1e-14
        )
    square = ROWS.comp.pairwise(metric=metric).to_numpy()
    assert (square == square.T).all() and not square.diagonal().any()


def test_pairwise_refuses_a_huge_result():
    with pytest.raises(CompositionError, match="100,020,001 cells.*in pieces"):
        pd.DataFrame(np.ones((10_001, 2))).comp.pairwise()


@pytest.mark.parametrize("alpha", [-1, -0.5, 0, 0.01, 0.5, 1])
def test_frechet_mean_equals_the_formula(alpha):
    expected = plain_loop.frechet_mean(ROWS.to_numpy(), np.full(30, 1 / 30), alpha)
    assert_allclose(ROWS.comp.frechet_mean(alpha), expected, rtol=1e-10)


@pytest.mark.parametrize("alpha", [1e-12, -1e-12, 1e-320])
def test_frechet_mean_is_continuous_through_zero(alpha):
    assert_allclose(
        ROWS.comp.frechet_mean(alpha), ROWS.comp.frechet_mean(0), rtol=1e-11
    )
    gaps = ROWS.assign(a=ROWS["a"][1:], b=ROWS["b"][1:])
    assert_allclose(gaps.comp.impute(4, alpha), gaps.comp.impute(4, 0), rtol=1e-11)


def test_frechet_mean_is_continuous_where_its_formula_changes():
    below, above = ROWS.comp.frechet_mean([1e-3 - 1e-13, 1e-3]).to_numpy()
    assert_allclose(below, above, rtol=1e-11)


def test_frechet_mean_with_zeros():
    frame = table([1, 3, 0], [1, 1, 0], [0, 0, 0], [9, NA, 9])
    assert_allclose(frame.comp.frechet_mean(), [3 / 8, 5 / 8, 0])
    assert frame.comp.frechet_mean(1e-9)["c"] == 0
    with pytest.raises(
        CompositionError, match="alpha=0 needs positive parts.*column 'c'"
    ):
        frame.comp.frechet_mean(0)
    with pytest.raises(CompositionError, match="needs a complete row"):
        frame[2:].comp.frechet_mean()


def test_frechet_mean_by_group_and_alpha():
    frame = table([1, 1], [1, 9], [3, 1], [1, NA], [5, 5], g=["x", "x", "y", "z", None])
    means = frame.comp.frechet_mean([0, 1], by="g")["a"]
    assert means.index.names == ["g", "alpha"]
    assert_allclose(means, [0.25, 0.3, 0.75, 0.75, NA, NA])
    assert frame.comp.frechet_mean(by="g").index.tolist() == ["x", "y", "z"]
