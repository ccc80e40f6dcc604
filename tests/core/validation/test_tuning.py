from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from helpers import NA, correlated, hide, table, warns
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from pdcomp import CompositionError
from pdcomp.core.data.queries import Estimate
from pdcomp.core.methods import METHODS
from pdcomp.core.methods.jsd import method as jsd
from pdcomp.core.methods.jsd.search import search

FRAME = hide(correlated())
ZEROS = hide(correlated().where(lambda f: f > 0.12, 0).comp.close(), parts=2)


def two_patterns():
    """c against d is a wiggly function of a against b; e against f is pure noise."""
    rng = np.random.default_rng(0)
    x, noise = rng.uniform(0.2, 0.8, 400), rng.uniform(0.45, 0.55, 400)
    wiggle = 0.5 + 0.1 * np.sin(25 * x)
    noise = 0.5 + (noise - 0.5) / 50
    frame = table(
        *np.column_stack([x, 1 - x, wiggle, 1 - wiggle, noise, 1 - noise]) / 3
    )
    frame.loc[:19, ["c", "d"]] = NA
    frame.loc[20:39, ["e", "f"]] = NA
    return frame


def test_two_patterns_that_want_different_k_get_different_k():
    frame = two_patterns()
    result = frame.comp.explain(alpha=1, parts=frame.columns)
    assert result.rows.loc[:19, "k"].max() <= 3 and result.rows.loc[20:, "k"].min() >= 8
    for rows in (slice(0, 19), slice(20, 39)):
        k = int(result.rows.loc[rows, "k"].iloc[0])
        assert_allclose(
            result.data.loc[rows], frame.comp.impute(k, 1).loc[rows], rtol=1e-12
        )


@pytest.mark.parametrize("options", [{"adaptive": False}, {"min_pattern_rows": 21}])
def test_patterns_can_take_the_pooled_pair(options):
    tuning = two_patterns().comp.tune(alpha=1, **options)
    assert tuning.patterns["k"].tolist() == [tuning.k] * 2
    assert not tuning.patterns["adapted"].any()


def test_the_papers_grid():
    tuning = FRAME.comp.tune(adaptive=False)
    assert list(tuning.scores.columns) == list(range(2, 11))
    assert_allclose(tuning.scores.index, np.linspace(-1, 1, 21), atol=1e-15)
    assert tuning.metric == "aitchison"
    assert tuning.scores.loc[tuning.alpha, tuning.k] == tuning.scores.min(axis=None)
    assert_frame_equal(
        FRAME.comp.impute(adaptive=False), FRAME.comp.impute(tuning.k, tuning.alpha)
    )


def test_with_a_zero_alpha_is_positive_and_the_metric_is_jsd():
    tuning = ZEROS.comp.tune()
    assert (tuning.scores.index.min(), tuning.metric) == (0.1, "jsd")
    with pytest.raises(CompositionError, match="alpha=0 needs positive parts.*at row"):
        ZEROS.comp.impute(alpha=[0, 1])


@pytest.mark.parametrize("method", ["jsd", "euclidean"])
@pytest.mark.parametrize(
    "frame",
    [
        ZEROS,
        FRAME,
        FRAME.round(2),
        ZEROS.round(1),
        FRAME.mul(np.arange(1, 301), axis=0),
    ],
)
def test_running_sums_score_like_one_imputation_per_point(frame, method):
    options = {"k": [1, 2, 5], "method": method, "repeats": 3, "parts": frame.columns}
    options["alpha"] = [0.2, 1] if method == "jsd" else None
    fast = frame.comp.tune(**options).scores
    estimate = METHODS[method].estimate

    def by_point(self, queries, grid, workers, **_):
        points = [grid.only(point) for point in range(grid.size)]
        return Estimate.stack([estimate(self, queries, p, workers)[0] for p in points])

    with patch.object(METHODS[method], "estimate", by_point):
        assert_allclose(frame.comp.tune(**options).scores, fast, rtol=1e-10)


def test_one_search_serves_the_whole_grid():
    with patch.object(jsd, "search", wraps=search) as spy:
        FRAME.comp.tune(repeats=4)
    assert sum(len(call.args[1]) for call in spy.call_args_list) <= 2 * 4 * 30 + 30


def test_a_hidden_row_is_not_its_own_donor():
    frame = hide(pd.DataFrame(np.random.default_rng(0).dirichlet(np.ones(6), 200)))
    scores = frame.comp.tune(k=[1, 10], alpha=0).scores
    assert scores.loc[0, 1] > scores.loc[0, 10] > 0.5


def test_the_seed_decides():
    scores = [FRAME.comp.tune(alpha=1, random_state=seed).scores for seed in (0, 0, 1)]
    assert scores[0].equals(scores[1]) and not scores[0].equals(scores[2])


def test_groups_are_searched_apart():
    rows = np.random.default_rng(0).dirichlet(np.ones(4) * 50, 200)
    frame = table(*rows * np.tile([[1, 1, 9, 1], [1, 1, 1, 9]], (100, 1)))
    frame = frame.assign(c=frame["c"][20:], d=frame["d"][20:], g=["x", "y"] * 100)
    apart, mixed = (
        frame.comp.tune(5, 0, by=by).scores.iloc[0, 0] for by in ("g", None)
    )
    assert apart < mixed / 2


def test_a_table_without_gaps_is_tuned_on_random_ones():
    assert correlated().comp.tune(alpha=1).scores.notna().all(axis=None)


def test_one_donor_is_too_few():
    frame = table([1, 2, 3, 4], [1, 2, NA, NA])
    with warns("too few donors .1. to tune"):
        assert_allclose(frame.comp.impute(total=10).iloc[1], [1, 2, 3, 4])
    with pytest.raises(CompositionError, match="has 1 that can serve"):
        frame.comp.tune(total=10)
