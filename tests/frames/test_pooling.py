"""Rubin's rules, against values worked on paper."""

import numpy as np
import pandas as pd
import pytest

from pdcomp import pool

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


@pytest.mark.parametrize(
    ("estimates", "variances", "options", "message"),
    [
        (ESTIMATES[:1], VARIANCES[:1], {}, "at least 2 draws"),
        (ESTIMATES, VARIANCES[:2], {}, "same draws"),
        (ESTIMATES, -VARIANCES, {}, "none can be negative"),
        (ESTIMATES.shift(), VARIANCES, {}, "missing or infinite"),
        (ESTIMATES, VARIANCES, {"level": 95}, "level must"),
        (ESTIMATES, VARIANCES, {"n": 0}, "n must"),
    ],
)
def test_bad_input(estimates, variances, options, message):
    with pytest.raises(ValueError, match=message):
        pool(estimates, variances, **options)
