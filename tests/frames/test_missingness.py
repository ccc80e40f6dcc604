import tracemalloc

import numpy as np
import pytest
from helpers import NA, correlated, hide, table, warns
from numpy.testing import assert_allclose
from scipy.stats import mannwhitneyu

from pdcomp.core.missingness import contrast, holm
from pdcomp.core.workers import Workers

FRAME = table([1, 2, NA], [1, 2, 3], [2, 2, NA], [NA, NA, 1], g=["x", "x", "x", None])


def test_patterns_commonest_first():
    patterns = FRAME.comp.missing_patterns()
    assert list(patterns) == ["a", "b", "c", "n_missing", "n_rows", "share"]
    assert patterns.to_numpy().tolist() == [
        [False, False, True, 1, 2, 0.5],
        [False, False, False, 0, 1, 0.25],
        [True, True, False, 2, 1, 0.25],
    ]


def test_patterns_by_group_count_every_row():
    patterns = FRAME.comp.missing_patterns(by="g")
    assert patterns.index.fillna("none").tolist() == ["x", "x", "none"]
    assert_allclose(patterns["share"], [2 / 3, 1 / 3, 1])


def test_diagnose_finds_the_part_that_drives_the_gaps():
    frame = correlated().comp.close() * np.random.default_rng(0).lognormal(
        size=(300, 6)
    )
    frame.loc[frame["a"] > frame["a"].quantile(0.9), "b"] = NA
    result = frame.comp.diagnose()
    assert result.loc["b", ["n_missing", "differs_most", "effect_size"]].tolist() == [
        30,
        "a",
        1,
    ]
    assert result.loc["b", "verdict"].startswith("differs")
    assert result.loc["a", "verdict"] == "never missing"


def test_diagnose_agrees_with_mann_whitney():
    frame = correlated(60, 2)
    frame.loc[:14, "b"] = NA
    test = mannwhitneyu(frame["a"][:15], frame["a"][15:], method="asymptotic")
    row = frame.comp.diagnose().loc["b"]
    assert row["p_value"] == pytest.approx(test.pvalue)
    assert row["effect_size"] == pytest.approx(2 * test.statistic / (15 * 45) - 1)
    assert "cannot prove missing at random" in row["verdict"]


def test_diagnose_rarely_raises_a_false_alarm():
    frame = correlated()
    frame = frame.where(frame > 0.08, 0)
    alarms = [
        (
            hide(frame, 0.15, 2, seed).comp.diagnose(parts=frame)["p_adjusted"] < 0.05
        ).any()
        for seed in range(100)
    ]
    assert sum(alarms) <= 8


def test_diagnose_by_group():
    result = FRAME.comp.diagnose(by="g")
    assert result.index.names == ["g", "part"]
    assert result["n_missing"].tolist() == [0, 0, 2, 1, 1, 0]
    assert result["verdict"].iloc[2] == "too few rows to compare"


def test_holm_on_paper():
    assert_allclose(holm(np.array([0.04, NA, 0.01, 0.03])), [0.06, NA, 0.03, 0.06])


def test_diagnose_warns_of_rows_that_were_closed_without_their_gaps():
    frame = hide(correlated().mul(np.arange(1, 301), axis=0))
    with warns("before closing"):
        frame.comp.close().comp.diagnose()


def test_diagnose_holds_no_matrix_of_parts_by_parts():
    rng = np.random.default_rng(0)
    values = rng.lognormal(size=(12, 1500))
    values[:4, ::2] = np.nan
    tracemalloc.start()
    found = contrast(values, Workers())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (found.part[::2] % 2 == 1).all() and (found.part[1::2] == -1).all()
    assert peak < 1500**2  # bytes: even one of booleans would not fit
