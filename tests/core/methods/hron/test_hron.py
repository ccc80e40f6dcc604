"""The methods of Hron, Templ and Filzmoser."""

import numpy as np
import pytest
from helpers import NA, correlated, error, hide, quiet, table
from numpy.testing import assert_allclose

from pdcomp import CompositionError
from pdcomp.core.methods.hron.least_squares import least_squares, least_trimmed_squares

TRUTH = correlated(120).mul(np.arange(1, 121), axis=0)
FRAME = hide(TRUTH)


@pytest.mark.parametrize("method", ["aitchison", "euclidean"])
@pytest.mark.parametrize("k", [1, 4, 5])
def test_knn_equals_a_plain_loop(method, k):
    values = FRAME.to_numpy(copy=True)
    donors = FRAME.dropna().to_numpy()
    for row in values:
        seen = ~np.isnan(row)
        scaled = donors * row[seen].sum() / donors[:, seen].sum(axis=1, keepdims=True)
        if method == "aitchison":
            distance, centre = (
                np.log(scaled[:, seen] / row[seen]).std(axis=1),
                np.median,
            )
        else:
            distance, centre = (
                np.linalg.norm(scaled[:, seen] - row[seen], axis=1),
                np.mean,
            )
        row[~seen] = centre(scaled[np.argsort(distance)[:k]][:, ~seen], axis=0)
    with quiet():
        assert_allclose(FRAME.comp.impute(k, method=method), values, rtol=1e-10)


@pytest.mark.parametrize("method", ["aitchison", "euclidean"])
def test_tied_donors_share_the_weight(method):
    frame = table([3, 3, 3, 1], [3, 3, 1, 3], [3, 3, NA, NA])
    assert_allclose(frame.comp.impute(1, method=method).iloc[2], [3, 3, 2, 2])


def on_a_plane(count=150):
    """c is the geometric mean of a and b, give or take 1%."""
    rng = np.random.default_rng(0)
    a, b, d, wobble = rng.lognormal(size=(4, count))
    return table(*np.column_stack([a, b, np.sqrt(a * b) * wobble**0.01, d]))


def test_regression_recovers_a_log_linear_law():
    truth = on_a_plane()
    frame = truth.assign(c=truth["c"][10:])
    assert_allclose(frame.comp.impute(method="lm"), truth, rtol=0.04)


def test_trimmed_squares_ignore_gross_outliers_and_least_squares_do_not():
    truth = on_a_plane()
    frame = truth.assign(c=truth["c"][10:])
    frame.loc[110:, "c"] *= 1000
    errors = {
        method: error(truth, frame.comp.impute(method=method), frame)
        for method in ("lm", "lts", "lts_noise")
    }
    assert max(errors["lts"], errors["lts_noise"]) < 0.02 and errors["lm"] > 1


def test_trimmed_squares_withstand_leverage_points():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(200), rng.normal(size=(200, 2))])
    y = x @ [1, 2, -1] + rng.normal(0, 0.1, 200)
    x[:80, 1] += 10
    assert_allclose(
        least_trimmed_squares(x, y, rng).coefficients, [1, 2, -1], atol=0.05
    )
    assert abs(least_squares(x, y).coefficients[1] - 2) > 1


def test_the_noise_is_seeded():
    plain = FRAME.comp.impute(method="lts")
    noisy = [
        FRAME.comp.impute(method="lts_noise", random_state=seed) for seed in (0, 0, 1)
    ]
    assert noisy[0].equals(noisy[1]) and not noisy[0].equals(noisy[2])
    assert 0.005 < error(plain, noisy[0], FRAME) < 0.2


@pytest.mark.parametrize("method", ["aitchison", "lm", "lts", "lts_noise"])
def test_methods_with_logarithms_name_those_that_take_zeros(method):
    with pytest.raises(
        CompositionError, match="row 0, column 'b'.*'jsd', 'local', 'euclidean'"
    ):
        table([1, 0, 2], [1, 1, NA]).comp.impute(method=method)


def test_local_beats_the_papers_method_where_there_is_a_trend():
    frame = hide(truth := correlated(400), 0.3)
    errors = [
        error(truth, frame.comp.impute(method=m), frame) for m in ("local", "jsd")
    ]
    # 0.8 is beyond the table's noise: a quadratic regression that is fitted to 20,000
    # more rows of the same law has 0.85.
    assert errors[0] < 0.9 * errors[1]
