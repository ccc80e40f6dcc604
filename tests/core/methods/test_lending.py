"""Incomplete rows as donors."""

import numpy as np
import pandas as pd
import pytest
from helpers import NA, correlated, error, hide, quiet, table, warns
from numpy.testing import assert_allclose

from pdcomp.core.data import counts
from pdcomp.core.methods import lending
from pdcomp.core.validation import tuning

TRUTH = correlated(300, 8)
GAPS = {
    "scatter": TRUTH.mask(np.random.default_rng(0).random(TRUTH.shape) < 0.15),
    "block": TRUTH.assign(**TRUTH[list("abc")][:120]),
    "halves": hide(TRUTH, 0.3),
}


@pytest.mark.parametrize("method", ["jsd", "aitchison", "euclidean", "lm", "local"])
@pytest.mark.parametrize("kind", GAPS)
def test_incomplete_donors_do_no_harm(method, kind):
    frame = GAPS[kind]
    every, complete = (
        error(TRUTH, frame.comp.impute(method=method, donors=donors), frame)
        for donors in ("all", "complete")
    )
    assert every < 1.05 * complete


@pytest.mark.parametrize("method", ["jsd", "local"])
def test_a_row_lends_only_what_it_observed(method):
    result = GAPS["block"].comp.explain(5, method=method, donors="all")
    assert result.neighbors["donor"].max() < 120


def test_local_uses_incomplete_rows_by_default():
    frame = GAPS["scatter"]
    default = frame.comp.impute(method="local")
    assert default.equals(frame.comp.impute(method="local", donors="all"))
    assert not default.equals(frame.comp.impute(method="local", donors="complete"))


def test_a_group_without_a_complete_row_is_told_that_its_rows_could_lend():
    rows = [[1, 1, 4, 4]] * 12 + [[NA, NA, 1, 1], [7, 1, NA, NA]] * 2
    frame = table(*rows, g=["x"] * 12 + ["y"] * 4)
    with warns("donors='all' lets those lend"):
        frame.comp.impute(1, 1, by="g")
    with quiet():
        filled = frame.comp.impute(1, 1, by="g", donors="all")
    assert filled.loc[12, ["a", "b"]].tolist() == pytest.approx([7, 1])


def test_each_gap_has_its_own_nearest_lenders():
    frame = table([2, 2, 6, NA], [4, 4, NA, 1], [1, 9, 5, 5], [1, 1, NA, NA])
    with quiet():
        result = frame.comp.explain(1, 1, donors="all", total=None)
    # c is lent by row 0 and d by row 1, each scaled by the sums of a and b.
    assert result.data.iloc[3].tolist() == pytest.approx([1, 1, 6 * 2 / 4, 1 * 2 / 8])


@pytest.mark.parametrize("method", ["jsd", "aitchison"])
@pytest.mark.parametrize("total", [1, None])
def test_blocks_of_gaps_change_nothing(monkeypatch, method, total):
    frame = hide(TRUTH[:20], 0.9, 5)
    options = {"method": method, "total": total, "donors": "all"}
    options |= {"alpha": 0.5} if method == "jsd" else {}
    with quiet():
        whole = frame.comp.explain(2, **options)
        monkeypatch.setattr(lending, "BLOCK_CELLS", 16)  # under one row's gaps
        cut = frame.comp.explain(2, **options)
    assert_allclose(cut.data, whole.data, rtol=1e-12)
    assert_allclose(cut.neighbors, whole.neighbors, rtol=1e-12)


@pytest.mark.parametrize("total", [1, None])
def test_a_trial_asks_for_few_of_many_gaps_and_scores_them_rightly(monkeypatch, total):
    """The rows are copies, so any k fills the gaps of any trial without error."""
    row = np.arange(1, 61) / 1830
    frame = pd.DataFrame([row] * 20).mask(
        np.random.default_rng(0).random((20, 60)) < 0.3
    )
    most, fills = [], tuning.fills_of

    def watched(method, grid, trials):
        most.append(trials.queries.target.sum(axis=1).max())
        return fills(method, grid, trials)

    monkeypatch.setattr(tuning, "fills_of", watched)
    with quiet():
        scores = frame.comp.tune([1, 2], 1, total=total).scores
    assert max(most) == tuning.MOST_ASKS
    assert scores.to_numpy().max() < 1e-6


def test_parts_that_are_measured_together_share_their_lenders():
    frame = TRUTH.assign(**TRUTH[["a", "b"]][100:], c=TRUTH["c"][:200])
    frame.loc[100, "b"] = NA
    frame.loc[0] = frame.loc[100].mask(frame.columns.isin(["a", "c"]))
    with quiet():
        result = frame.comp.explain(1, 1, donors="all", total=None)
    # Row 100 is the nearest, and lends c. Without b, it cannot lend a.
    lent = result.data.loc[0, ["a", "c"]] / frame.loc[100, ["a", "c"]]
    assert lent["c"] == pytest.approx(1, abs=1e-3)
    assert lent["a"] != pytest.approx(1, abs=1e-3)
    assert len(result.neighbors.query("row == 0")) == 2


@pytest.mark.parametrize("method", ["jsd", "aitchison", "euclidean", "lm", "local"])
@pytest.mark.parametrize("total", [None, 1])
@pytest.mark.filterwarnings("ignore:.*too small to give a scale")
def test_suites_fill_as_well_as_single_gaps_in_any_order(method, total, monkeypatch):
    lost = np.random.default_rng(0).random((300, 4)) < 0.3
    frame = TRUTH.mask(lost.repeat(2, axis=1) & ~lost.all(axis=1, keepdims=True))
    options = {"method": method, "k": 10, "donors": "all", "total": total}
    options |= {"alpha": 0.5} if method == "jsd" else {}
    filled = frame.comp.impute(**options)
    turned = frame[list("hcafdgbe")].comp.impute(**options)
    assert_allclose(turned[frame.columns], filled, rtol=1e-4)
    monkeypatch.setattr(counts, "MOST_SUITED", 0)
    single = frame.comp.impute(**options)
    assert error(TRUTH, filled, frame) < 1.05 * error(TRUTH, single, frame)
