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


def days(digits=6):
    """Minutes printed to significant digits, some whole, with 0 for little sport."""
    rng = np.random.default_rng(0)
    light, sport = rng.lognormal([5.4, 1.5], [0.3, 1], (200, 2)).T
    sport[sport < 1.5] = 0
    light[::3], sport[::3] = light[::3].round(), np.ceil(sport[::3])
    frame = pd.DataFrame({"rest": 1440 - light - sport, "light": light, "sport": sport})
    return frame.map(lambda x: float(f"{x:.{digits}g}"))


@pytest.mark.parametrize("digits", [4, 6])
@pytest.mark.parametrize("total", ["auto", 1440])
@pytest.mark.parametrize("way", ["zeros", "high limit", "parse"])
def test_rows_rounded_to_significant_digits_are_full(way, total, digits):
    frame, options = days(digits), {"zeros": "below"}
    below = frame["sport"] == 0
    if way == "high limit":  # over a tenth of the row
        frame.loc[~below, "sport"] += 200
        frame.loc[~below, "rest"] -= 200
        frame = frame.map(lambda x: float(f"{x:.{digits}g}"))
    table = frame.comp
    if way == "parse":
        table, options = frame.astype(str).mask(frame == 0, "<1.5").comp.parse(), {}
    for call in (table.impute, lambda **given: table.draw(3, **given)):
        free = call(total=None, **options)["sport"]
        assert_allclose(call(total=total, **options)["sport"], free)


def oxides():
    """Analyses whose six rows without a zero happen to agree, above the others."""
    rng = np.random.default_rng(1)
    values = rng.lognormal(np.log([70, 15, 14, 0.1]), [0.02, 0.1, 0.1, 0.5], (90, 4))
    values[24:, 3] = 0
    values[6:24, 2:] = values[6:24, 2:] * [0, 1]
    sums = np.append(rng.normal(96, 0.01, 6), rng.normal(95.8, 0.12, 84))
    sums[-1] = 95.1
    values *= (sums / values.sum(axis=1))[:, None]
    return pd.DataFrame(values.round(2), columns=["a", "b", "c", "trace"])


@pytest.mark.parametrize("first", [0, 6])
@pytest.mark.parametrize("parsed", [False, True])
def test_rows_that_lack_only_non_detects_show_the_total(parsed, first):
    frame = oxides().iloc[first:]
    table, options = frame.comp, {"zeros": "below"}
    if parsed:
        table, options = frame.astype(str).mask(frame == 0, "<0.01").comp.parse(), {}
    result, sums = table.explain(**options), frame.sum(axis=1)
    assert result.total.startswith(f"noisy, {sums.mean():.6g} ± {sums.std():.2g}")
    assert_allclose(result.data, table.impute(total=None, **options))


@pytest.mark.parametrize("decimals", [2, 15])
def test_sums_that_count_their_non_detects_do_not_blur_the_total(decimals):
    truth = analyses()[0].round(decimals)
    frame = truth.assign(trace=truth["trace"].mask(truth["trace"] < 0.8))
    assert frame["trace"].isna().mean() > 0.5
    assert_allclose(frame.comp.impute(limits={"trace": 0.8}), truth, atol=0.03)


def test_a_noisy_total_informs_a_non_detect_that_it_counted():
    rng = np.random.default_rng(0)
    truth = pd.DataFrame(
        rng.lognormal([4, 3, 0], [0.1, 0.1, 0.6], (300, 3))
    ).comp.close(100)
    truth[0] += rng.normal(0, 0.12, 300)
    hidden = truth[2] < 0.9
    filled = truth.mask(truth < 0.9).comp.impute(limits={2: 0.9})
    assert filled[2][hidden].corr(truth[2][hidden]) > 0.6
