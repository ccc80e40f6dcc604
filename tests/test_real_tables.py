"""Real tables, as a new user would load them."""

import ast
import re
import warnings

import numpy as np
import pytest
from helpers import NA, PARTS, error, hide, quiet, read_shared, real

from pdcomp import CompositionError, ImputationWarning


@pytest.mark.parametrize("name", PARTS)
def test_impute_without_arguments_works_or_says_which_parts(name):
    frame, truth = read_shared(f"data/{name}.csv"), real(name)
    damaged = hide(truth)
    frame[truth.columns] = damaged
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", ImputationWarning)
            filled = frame.comp.impute()
        assert name not in ("hydrochem", "fadn", "budget")
    except (CompositionError, ImputationWarning) as problem:
        if offered := re.search(r"parts=(\[.*?\])", str(problem)):
            parts = ast.literal_eval(offered[1])
        else:
            numbers = frame.select_dtypes("number")
            parts = [name for name in numbers if repr(name) not in str(problem)]
        assert parts == list(truth)
        filled = frame.comp.impute(parts=parts)
    assert error(truth, filled, damaged) < error(
        truth, damaged.fillna(damaged.mean()), damaged
    )


@pytest.mark.parametrize("name", ["hydrochem", "gemas"])
def test_a_table_without_a_complete_row(name):
    truth = real(name).comp.close()
    frame = hide(truth, rows=1, parts=3)
    centre = frame.isna() * np.exp(np.log(frame).mean())
    centre = centre.mul((1 - frame.sum(axis=1)) / centre.sum(axis=1), axis=0)
    with quiet():
        filled = frame.comp.impute(total=1)
    assert error(truth, filled, frame) < 0.7 * error(truth, frame.fillna(centre), frame)


@pytest.mark.parametrize(
    ("name", "best_peer"), [("hydrochem", 0.549), ("gemas", 0.595)]
)
def test_censored_parts(name, best_peer):
    truth = real(name)
    limits = truth.iloc[:, ::2].quantile(0.2)
    frame = truth.mask(truth < limits.reindex(truth.columns))
    filled = frame.comp.impute(limits=limits)
    assert (filled[frame.isna()].max() < limits.reindex(truth.columns)).sum() == len(
        limits
    )
    assert error(truth, filled, frame) < best_peer


def test_farm_aggregates():
    truth = real("fadn")
    cereals = list(truth.columns[:3])
    frame = truth.assign(cereals=truth[cereals].sum(axis=1))
    frame.loc[::4, cereals] = NA
    filled = frame.comp.disaggregate({"cereals": cereals})
    assert np.allclose(filled[cereals].sum(axis=1), frame["cereals"], rtol=1e-14)
    hron = frame.comp.disaggregate({"cereals": cereals}, 5, method="euclidean")
    assert error(truth, filled, frame) < error(truth, hron, frame)
