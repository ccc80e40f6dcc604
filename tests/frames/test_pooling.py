"""Rubin's rules, against values worked on paper."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from pdcomp import ImputationWarning, pool

ESTIMATES, VARIANCES = pd.Series([9.0, 10, 11]), pd.Series([3.0, 4, 5])


def test_three_draws():
    # W = 4, B = 1, T = 4 + 4/3; the share of B is 1/4, so df = 2 / (1/4)**2.
    row = pool(ESTIMATES, VARIANCES).iloc[0]
    reach = 2.036933 * (16 / 3) ** 0.5  # from a table of t
    expected = [10, (16 / 3) ** 0.5, 32, 10 - reach, 10 + reach, 1 / 4 + 3 / 70]
    assert row.tolist() == pytest.approx(expected)


def test_small_samples_and_another_level():
    # Barnard and Rubin: 10 * 11/13 * 3/4 = 165/26, in parallel with 32.
    assert pool(ESTIMATES, VARIANCES, n=10)["df"].item() == pytest.approx(5280 / 997)
    high = pool(ESTIMATES, VARIANCES, level=0.8)["high"].item()
    assert high == pytest.approx(10 + 1.308573 * (16 / 3) ** 0.5)


def test_equal_draws_lose_no_information():
    row = pool(pd.Series([0.1] * 3), pd.Series([4.0] * 3)).iloc[0]
    assert row[["se", "df", "missing_information"]].tolist() == [2, np.inf, 0]
    assert row["high"] == pytest.approx(0.1 + 2 * 1.959964)


def test_quantities_are_matched_by_label():
    estimates = pd.DataFrame({"x": ESTIMATES, "y": 2 * ESTIMATES})
    variances = pd.DataFrame({"y": 4 * VARIANCES, "x": VARIANCES})[::-1]
    errors = pool(estimates, variances)["se"]
    assert errors.tolist() == pytest.approx([(16 / 3) ** 0.5, (64 / 3) ** 0.5])


X = pd.DataFrame({"x": ESTIMATES, "y": 2 * ESTIMATES})
V = pd.DataFrame({"x": VARIANCES, "y": 4 * VARIANCES})


def rows(frame):
    return [row for _, row in frame.iterrows()]


@pytest.mark.parametrize(
    "form",
    [
        rows,
        lambda t: t.to_dict("records"),
        lambda t: t.to_dict("list"),
        lambda t: (row.rename("same") for row in rows(t)),
        lambda t: t.rename_axis("draw").T,
        lambda t: t.rename_axis("draw").stack(),
        lambda t: t.rename_axis("draw").unstack(),
    ],
)
def test_every_form_is_matched_by_label(form):
    for estimates, variances in [(form(X), V), (X, form(V[["y", "x"]]))]:
        pd.testing.assert_frame_equal(pool(estimates, variances), pool(X, V))


def test_labels_may_change_places_from_draw_to_draw():
    variances = [row[::-1] if draw else row for draw, row in enumerate(rows(V))]
    pd.testing.assert_frame_equal(pool(rows(X), variances), pool(X, V))


def test_what_has_no_labels_is_matched_by_position():
    pd.testing.assert_frame_equal(pool(X, V.to_numpy()), pool(X, V))
    assert pool([9, 10, 11], [3, 4, 5])["df"].item() == pytest.approx(32)


@pytest.mark.parametrize("keys", [["draw", "g"], ["h", "draw", "g"]])
@pytest.mark.parametrize("columns", ["a", ["a", "b"]])
def test_the_groups_of_a_groupby_are_quantities(keys, columns):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((120, 2)), columns=["a", "b"])
    table = table.assign(draw=table.index // 30, g=table.index % 3)
    table["h"] = np.where(table["g"] == 0, table.index % 2, 0)  # not all pairs occur
    means = table.groupby(keys)[columns].mean()
    result = pool(means, table.groupby(keys[::-1])[columns].sem() ** 2)
    others = [key for key in keys if key != "draw"]
    assert result.index.names[-len(others) :] == others
    assert len(result) == means.size / 4
    for label, one in table.groupby(others):
        by = one.groupby("draw")["a"]
        label = label if columns == "a" else ("a", *label)
        found = result.loc[label if len(label) > 1 else label[0]]
        assert found.tolist() == pytest.approx(pool(by.mean(), by.sem() ** 2).iloc[0])


def models(**more):
    return [
        SimpleNamespace(params=x, bse=v[::-1] ** 0.5, **more)
        for x, v in zip(rows(X), rows(V), strict=True)
    ]


def test_fitted_models():
    same = pd.testing.assert_frame_equal
    same(pool(models()), pool(X, V))
    same(pool(models(df_resid=10)), pool(X, V, n=10))
    same(pool(iter(models(df_resid=10)), n=20), pool(X, V, n=20))
    same(pool(pd.Series(models(df_resid=10)), n=np.inf), pool(X, V))


def test_models_by_group_keep_their_own_degrees_of_freedom():
    index = pd.MultiIndex.from_product([["p", "q"], range(3)], names=["g", "draw"])
    result = pool(pd.Series(models(df_resid=10) + models(df_resid=50), index))
    for group, n in [("p", 10), ("q", 50)]:
        pd.testing.assert_frame_equal(result.loc[group], pool(X, V, n=n))


def test_variances_come_from_the_models_or_from_the_caller():
    with pytest.raises(TypeError, match="needs variances"):
        pool(X)
    with pytest.raises(TypeError, match="their own variances"):
        pool(models(), V)


@pytest.mark.parametrize("form", [pd.DataFrame.stack, lambda t: pd.concat(rows(t))])
def test_rows_that_look_like_quantities_are_doubted(form):
    with pytest.warns(ImputationWarning, match="6 rows was taken for a draw"):
        pool(form(X), form(V))


@pytest.mark.parametrize(
    ("estimates", "variances", "options", "message"),
    [
        (ESTIMATES[:1], VARIANCES[:1], {}, "at least 2 draws"),
        (ESTIMATES, VARIANCES[:2], {}, "same draws"),
        (rows(X), rows(V.rename(columns={"y": "z"})), {}, "same quantities"),
        ([*rows(X)[:2], {"x": 1.0}], V, {}, "missing or infinite for 'y'"),
        (X.assign(draw=[0, 0, 1]), V.assign(draw=[0, 0, 1]), {}, "set_index"),
        (X.set_axis(pd.Index([0, 0, 1], name="draw")), V, {}, "more than one row"),
        (ESTIMATES, -VARIANCES, {}, "none can be negative"),
        (ESTIMATES.shift(), VARIANCES, {}, "missing or infinite"),
        (ESTIMATES, VARIANCES, {"level": 95}, "level must"),
        (ESTIMATES, VARIANCES, {"n": 0}, "n must"),
    ],
)
def test_bad_input(estimates, variances, options, message):
    with pytest.raises(ValueError, match=message):
        pool(estimates, variances, **options)
