"""Non-detects in rows and subtotals that were added up without them."""

import numpy as np
import pandas as pd
import pytest
from helpers import NA, warns
from numpy.testing import assert_allclose

LIMITS = {"trace": 0.5}
SALTS = {"salts": ["b", "c", "trace"]}


def analyses(decimals=2):
    """The truth, a table closed with 0 for its non-detects, and where those are."""
    rng = np.random.default_rng(3)
    values = rng.lognormal(np.log([50, 20, 8, 15, 0.7]), 0.4, (120, 5))
    truth = pd.DataFrame(values, columns=["a", "b", "c", "d", "trace"]).comp.close(100)
    below = truth["trace"] < 0.5
    frame = truth.assign(trace=truth["trace"].mask(below, 0)).comp.close(100)
    frame = frame.assign(salts=frame[SALTS["salts"]].sum(axis=1)).round(decimals)
    frame.loc[below, "trace"] = NA
    return truth, frame, below


@pytest.mark.parametrize(
    ("decimals", "total", "subtotal"),
    [(1, "auto", False), (15, 100, False), (2, 100, True), (2, None, True)],
)
def test_the_cell_gets_the_value_that_it_would_without_the_sum(
    decimals, total, subtotal
):
    _, frame, below = analyses(decimals)
    plain = frame.drop(columns="salts")
    free = plain.comp.impute(limits=LIMITS, total=None)["trace"]
    options = {
        "limits": LIMITS,
        "total": total,
        "aggregates": SALTS if subtotal else None,
    }
    frame = frame if subtotal else plain
    assert_allclose(frame.comp.impute(**options)["trace"], free)
    draws = frame.comp.draw(5, **options)["trace"].unstack("draw")[below]
    unbound = plain.comp.draw(5, limits=LIMITS, total=None)["trace"].unstack("draw")
    assert_allclose(draws, unbound[below])
    assert draws.std(axis=1).min() > 0.001


def test_a_gap_beside_the_full_subtotal_still_meets_the_total():
    _, frame, below = analyses()
    frame.loc[below, "a"] = NA
    filled = frame.comp.impute(limits=LIMITS, total=100, aggregates=SALTS)[below]
    assert filled["trace"].between(0.2, 0.5).all()
    assert_allclose(filled.drop(columns="salts").sum(axis=1), 100)


def test_gaps_in_another_subtotal_keep_it_and_outer_subtotals_stretch_too():
    _, frame, below = analyses()
    frame["ad"] = (frame["a"] + frame["d"]).round(2)
    frame["all"] = (frame["ad"] + frame["salts"]).round(2)
    frame.loc[below, ["a", "d"]] = NA
    aggregates = SALTS | {"ad": ["a", "d"], "all": ["ad", "salts"]}
    filled = frame.comp.impute(limits=LIMITS, total=100, aggregates=aggregates)
    assert filled["trace"][below].between(0.2, 0.5).all()
    assert_allclose(filled["a"] + filled["d"], frame["ad"])
    assert filled[list(aggregates)].equals(frame[list(aggregates)])


def test_a_sum_that_counts_the_cell_gives_it():
    truth, _, below = analyses()
    frame = truth.assign(trace=truth["trace"].mask(below))
    assert_allclose(frame.comp.impute(limits=LIMITS, total=100), truth)


def test_what_a_sum_of_counts_leaves_is_no_residue():
    truth = (10 * analyses()[0]).round()
    truth.loc[0, "trace"] = 1
    frame = truth.assign(trace=truth["trace"].mask(truth["trace"] < 5))
    assert_allclose(frame.comp.impute(limits=5, total=truth.sum(axis=1)), truth)


def test_a_row_that_is_over_by_more_than_rounding_still_warns():
    _, frame, below = analyses()
    frame.loc[below.idxmax(), "a"] += 3
    with warns("1 row .*unable to meet both"):
        frame.drop(columns="salts").comp.impute(limits=LIMITS, total=100)
