"""``method="auto"``."""

import numpy as np
import pandas as pd
import pytest
from helpers import correlated, error, hide, quiet, table, warns

from pdcomp.core.blend import PARTS_ONLY, WITH_CONTEXT
from pdcomp.core.validation import choosing, hiding

FRAME = hide(correlated(150), 0.2)


def test_auto_says_what_it_blended():
    result = FRAME.comp.explain(method="auto")
    methods = result.tuning.methods
    assert list(methods.index) == ["local", "linear", "jsd", "lm"]
    assert methods["weight"].sum() == pytest.approx(1)
    assert result.data.equals(FRAME.comp.impute(method="auto"))
    assert repr(methods["weight"].idxmax()) in repr(result)


def test_auto_leaves_local_for_a_clearly_better_method():
    rng = np.random.default_rng(0)
    logs = rng.normal(0, 1.5, (60, 2)) @ rng.normal(size=(2, 6))
    truth = table(*np.exp(logs + rng.normal(0, 0.001, logs.shape)))
    frame = truth.assign(c=truth["c"][15:])
    auto, local = (
        error(truth, frame.comp.impute(method=name, parts=list(truth)), frame)
        for name in ("auto", "local")
    )
    assert auto < local / 5


def test_methods_that_need_logarithms_sit_out_if_there_are_zeros():
    frame = FRAME.mask(FRAME.min(axis=None) == FRAME, 0)
    assert "lm" not in frame.comp.tune(method="auto", total=None).methods.index


def test_regressions_on_all_parts_sit_out_of_a_wide_table(monkeypatch):
    monkeypatch.setattr(choosing, "MOST_LM_PARTS", FRAME.shape[1] - 1)
    assert "lm" not in FRAME.comp.tune(method="auto").methods.index


def test_weights_fall_with_the_error_and_clear_losers_get_none():
    lead = np.linspace(1, 2, 40)
    errors, rows = lead * np.array([[1], [2 ** (1 / 16)], [2]]), np.arange(40)
    names = ["local", "local+context", "context"]
    weights = choosing._by_error(names, errors, rows, WITH_CONTEXT)
    assert weights == pytest.approx([2 / 3, 1 / 3, 0])
    weights = choosing._by_error(["local", "linear", "lm"], errors, rows, PARTS_ONLY)
    assert weights == pytest.approx([1, 0, 0])


def test_a_large_table_gets_one_kriging_member_at_most(monkeypatch):
    rng = np.random.default_rng(0)
    z, own = rng.normal(size=(2, 200, 1))
    logs = np.sin(2 * own * [1, 2, -1.5, 0.5]) + z * [0.5, -0.5, 0.2, 0]
    truth = table(*np.exp(logs + rng.normal(0, 0.05, logs.shape)))
    frame = hide(truth, 0.3, 1).assign(z=z)

    def kriging_members():
        weights = frame.comp.tune(total=None, covariates="z").methods["weight"]
        return np.count_nonzero(weights.filter(like="local"))

    assert kriging_members() > 1
    monkeypatch.setattr(choosing, "MANY_ASKS", 10)
    assert kriging_members() == 1


def test_a_blend_warns_if_its_fills_starve_a_part():
    shares = np.random.default_rng(0).dirichlet([1, 1, 0.3, 0.15, 0.15], 800)
    frame = table(*shares)
    frame.iloc[::2, 1:] = np.nan
    with warns("estimate="):
        frame.comp.impute(method="auto")


def test_trials_that_cannot_tell_keep_the_kriging_member(monkeypatch):
    rng = np.random.default_rng(0)
    z = rng.normal(size=(200, 1))
    truth = table(*np.exp(z * [0.5, -0.5, 0.2, 0] + rng.normal(0, 0.3, (200, 4))))
    frame = hide(truth, 0.3, 1).assign(z=z)
    monkeypatch.setattr(choosing, "MANY_ASKS", 10)

    def kriging_weight():
        weights = frame.comp.tune(total=None, covariates="z").methods["weight"]
        return weights.filter(like="local").sum()

    assert kriging_weight() == 0
    monkeypatch.setattr(choosing, "MOST_DOUBT", 0)
    assert kriging_weight() > 0


def test_very_many_gaps_in_few_parts_are_filled_from_fewer_donors(monkeypatch):
    rng = np.random.default_rng(0)
    logs = np.sin(2 * rng.normal(size=(500, 1)) * [1, 2, -1.5, 0.5])
    truth = table(*np.exp(logs + rng.normal(0, 0.05, logs.shape)))
    frame = hide(truth, 0.3, 1)

    def outcome():
        result = frame.comp.explain(method="auto", total=None)
        donors = result.neighbors.groupby("row").size().median()
        return round(donors / 64), error(truth, result.data, frame)

    monkeypatch.setattr(choosing, "MANY_ASKS", 10)
    usual = outcome()
    monkeypatch.setattr(choosing, "VERY_MANY_ASKS", 10)
    rushed = outcome()
    assert (usual[0], rushed[0]) == (3, 2)
    assert rushed[1] < 1.1 * usual[1]
    monkeypatch.setattr(choosing, "FEW_PARTS", 3)
    assert outcome() == usual


@pytest.mark.parametrize("closed", [False, True])
def test_trials_fill_no_more_gaps_than_their_score_needs(closed, monkeypatch):
    rng, seen, fills_of = np.random.default_rng(0), [], choosing.fills_of
    frame = pd.DataFrame(rng.dirichlet(np.full(26, 20.0), 80))
    frame = frame.mask(rng.random(frame.shape) < (0.6 if closed else 0.1))
    monkeypatch.setattr(
        choosing, "fills_of", lambda *a: seen.append(a[2]) or fills_of(*a)
    )
    with quiet():
        frame.comp.impute(method="auto", total=1 if closed else None)
    for trials in seen:
        queries = trials.queries
        assert queries.target.sum(axis=1).max() <= hiding.MOST_ASKS
        assert (np.isnan(queries.values) & ~queries.target).any()
        if closed:
            exact = (trials.truth * queries.target).sum(axis=1)
            assert queries.remainder == pytest.approx(exact)
    assert seen


def test_the_simpler_member_stays_unless_it_loses_by_a_standard_error():
    # Beside the last, the others lose 0.3 and 0.1, with a standard error of 0.2.
    swing = 0.2 * np.sqrt(3) * np.array([1, -1, 1, -1])
    errors = np.array([1.3 + swing, 1.1 + swing, np.ones(4)])

    def chosen(*weights):
        return choosing._simplest(np.array(weights), errors.T.dot, np.arange(4))

    assert chosen(0.2, 0.3, 0.5) == 1
    assert chosen(0.2, 0.0, 0.8) == 2
    assert chosen(0.5, 0.3, 0.2) == 0
