"""Rows that are the sums of other rows."""

import numpy as np
import pandas as pd
import pytest
from helpers import NA

from pdcomp.frames.doubts.sums import rows_of_sums

PARTS = pd.Index(list("abcd"))
seeds = pytest.mark.parametrize("seed", range(3))


def panel(seed, regions=9, years=6):
    rng = np.random.default_rng(seed)
    own = rng.normal(6, 0.7, (regions, 1, 4)) + rng.normal(0, 1, (regions, 1, 1))
    values = np.exp(own + rng.normal(0, 0.1, (regions, years, 4))).reshape(-1, 4)
    region, year = np.divmod(range(regions * years), years)
    return pd.DataFrame(values, columns=PARTS).assign(region=region, year=year)


def said(frame):
    """Of the table as it would be printed: rounded, and with a few gaps."""
    values = frame[PARTS].to_numpy().round()
    values[np.random.default_rng(0).random(values.shape) < 0.03] = NA
    with np.errstate(all="ignore"):
        return "\n".join(rows_of_sums(frame, PARTS, values))


@seeds
@pytest.mark.parametrize("in_index", [True, False])
def test_a_nation_in_each_year_is_named_wherever_it_stands(seed, in_index):
    frame = panel(seed)
    nation = frame.groupby("year", as_index=False).sum().assign(region="Nation")
    frame = pd.concat([frame, nation], ignore_index=True).sample(frac=1, random_state=0)
    text = said(frame.set_index(["region", "year"]) if in_index else frame)
    assert "'Nation'" in text and "margins=, indexed by 'year'" in text


@seeds
@pytest.mark.parametrize(("step", "where"), [(1, "above"), (-1, "below")])
def test_an_unlabelled_sum_beside_each_regions_rows(seed, step, where):
    groups = [own[PARTS] for _, own in panel(seed).groupby("region")]
    rows = np.vstack([np.vstack([own, own.sum()]) for own in groups])
    assert f"rows just {where}" in said(pd.DataFrame(rows[::step], columns=PARTS))


def test_a_last_row_with_a_sum_under_one_column_only():
    frame = panel(0)[PARTS].round()
    frame.loc["Total", "c"] = frame["c"].sum()
    assert "Row 'Total'" in rows_of_sums(frame, PARTS, frame.to_numpy())[0]


@pytest.mark.parametrize("regions", [3, 4, 9, 40])
def test_large_regions_are_not_sums(regions):
    assert not any(said(panel(seed, regions)) for seed in range(25))


def suppressed(frame, share, seed):
    """With a share of the cells of all but the last region's rows withheld."""
    values = frame[PARTS].to_numpy().round()
    hidden = np.random.default_rng(seed).random(values.shape) < share
    values[
        hidden & (frame["region"] != frame["region"].iloc[-1]).to_numpy()[:, None]
    ] = NA
    with np.errstate(all="ignore"):
        return "\n".join(rows_of_sums(frame, PARTS, values))


@seeds
@pytest.mark.parametrize("share", [0.08, 0.25])
def test_a_nation_is_named_though_no_column_of_its_regions_is_whole(seed, share):
    frame = panel(seed, regions=50)
    nation = frame.groupby("year", as_index=False).sum().assign(region="Nation")
    frame = pd.concat([frame, nation], ignore_index=True)
    assert "'Nation'" in suppressed(frame, share, seed)


@pytest.mark.parametrize("regions", [9, 20, 50])
def test_gaps_do_not_make_a_large_region_a_sum(regions):
    assert not any(suppressed(panel(seed, regions), 0.15, seed) for seed in range(40))
