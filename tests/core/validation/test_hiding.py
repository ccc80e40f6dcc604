"""Cells are hidden as the table's own gaps lie."""

import numpy as np
import pandas as pd
from helpers import quiet, table

from pdcomp.core.arrays import run_starts
from pdcomp.core.data.queries import Queries
from pdcomp.core.validation.clumps import Clumps
from pdcomp.core.validation.hiding import folds, leave_one_out
from pdcomp.frames.options import DEFAULTS, to_settings
from pdcomp.frames.request import Request

ROW = pd.RangeIndex(600)
PANEL = table(*np.random.default_rng(0).lognormal(size=(600, 3)))
PANEL = PANEL.assign(site=ROW // 30, day=ROW % 30)
CONTEXT = {"entity": "site", "time": "day"}


def donors_and_gaps(lost, frame=PANEL, **context):
    options = DEFAULTS | {"parts": list("abc"), "total": None} | context
    frame = frame.assign(a=frame["a"].mask(lost))
    rows = Request.read(frame, to_settings(None, None, True, options), options).table
    return rows.take(rows.complete), Queries.plain(rows.take(rows.incomplete), np.nan)


def held_positions(donors, gaps):
    for left, trials in folds(donors, gaps, 200, None, np.random.default_rng(0)):
        assert not np.isin(trials.row, left).any()
        yield np.delete(donors.position, left)


def test_a_trial_copies_a_pattern_and_does_not_see_its_truth():
    donors, gaps = donors_and_gaps(ROW % 10 == 0)
    trials = leave_one_out(donors, gaps, np.arange(60), np.random.default_rng(0))
    assert len(set(trials.row)) == 60 and (trials.scored == [True, False, False]).all()
    assert (np.isnan(trials.queries.values) == trials.scored).all()
    assert (trials.truth == donors.values[trials.row]).all()


def test_runs_end_with_their_entity():
    donors, gaps = donors_and_gaps(ROW.isin([5, 27, 28, 29, 30, 31]), **CONTEXT)
    clumps = Clumps.of(gaps, donors)
    assert clumps.size[:, 0].tolist() == [1, 3, 3, 3, 2, 2] and not clumps.whole.any()


def test_runs_are_hidden_in_runs():
    donors, gaps = donors_and_gaps((ROW % 60 >= 10) & (ROW % 60 < 16), **CONTEXT)
    for held in held_positions(donors, gaps):
        assert len(held) / run_starts(held - np.arange(len(held))).sum() > 4


def test_whole_entities_are_hidden_whole():
    donors, gaps = donors_and_gaps(ROW < 90, **CONTEXT)
    assert Clumps.of(gaps, donors).whole[:, 0].all()
    for held in held_positions(donors, gaps):
        assert set(np.bincount(held // 30)) <= {0, 30}


def test_a_region_is_one_clump_and_a_lone_gap_is_none():
    grid = PANEL.rename(columns={"site": "x", "day": "y"})
    region = (grid["x"] < 6) & (grid["y"] < 6)
    donors, gaps = donors_and_gaps(region | (ROW == 500), grid, coordinates=["x", "y"])
    *inside, lone = Clumps.of(gaps, donors).size[:, 0]
    assert np.median(inside) > 30 and lone == 1


def test_evaluate_does_not_understate_the_error_at_unmeasured_sites():
    rng, site = np.random.default_rng(0), np.arange(400) // 10
    truth = table(
        *rng.lognormal(0, 0.7, (40, 3))[site] * rng.lognormal(0, 0.05, (400, 3))
    )
    frame, options = (
        truth.assign(a=truth["a"].mask(site < 12), site=site),
        {"entity": "site"},
    )
    with quiet():
        real = (frame.comp.impute(**options)["a"] - truth["a"])[site < 12].abs().mean()
        told = frame.comp.evaluate("auto", **options).by_part["error"]["auto", "a"]
    assert 0.5 < told / real < 2
