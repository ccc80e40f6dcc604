"""Incomplete rows as donors."""

import numpy as np
import pytest
from helpers import NA, correlated, error, hide, quiet, table, warns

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
