"""What explain and evaluate return, and how results are shown."""

from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from helpers import NA, correlated, hide, table, warns
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from pdcomp import CompositionError
from pdcomp.core.methods import METHODS
from pdcomp.core.validation import evaluating as evaluation

TRUTH = correlated(120)
FRAME = hide(TRUTH)


@pytest.mark.parametrize("method", METHODS)
def test_explain_gives_what_impute_gives(method):
    result = FRAME.comp.explain(method=method, repeats=2)
    assert_frame_equal(result.data, FRAME.comp.impute(method=method, repeats=2))
    assert_frame_equal(result.mask, FRAME.isna())
    assert list(result.rows) == ["status", "k", "alpha", "method", "total", "distance"]
    assert list(result.neighbors) == ["row", "donor", "distance", "weight"]
    by_row = result.neighbors.groupby("row")
    assert_allclose(by_row["weight"].sum(), 1)
    assert_allclose(by_row["distance"].min(), result.rows["distance"])


def test_the_weights_reproduce_the_fill():
    result = FRAME.comp.explain(4, 1)
    assert result.tuning is None
    for row, links in result.neighbors.groupby("row"):
        mean = (links["weight"].to_numpy() @ FRAME.loc[links["donor"]])[
            result.mask.loc[row]
        ]
        expected = mean / mean.sum() * (1 - FRAME.loc[row].sum())
        assert_allclose(result.data.loc[row, mean.index], expected)


def test_duplicated_labels_get_positions():
    frame = table([5, 3, 2], [4, NA, NA], [2, 6, 2]).set_axis(["s"] * 3)
    neighbors = frame.comp.explain(1, 1).neighbors
    assert neighbors[["row_position", "donor_position"]].to_numpy().tolist() == [[1, 0]]


def test_labels_are_escaped_in_html():
    frame = FRAME.rename(index=lambda n: f"<b>{n}", columns=lambda c: f"<script>{c}")
    frame.iloc[0] = NA
    with warns("every part"):
        explained = frame.comp.explain(repeats=1)
    for result in (explained, explained.tuning, frame.comp.evaluate("jsd", repeats=1)):
        html = result._repr_html_()
        assert "&lt;" in html and "<script>" not in html and "<b>0" not in html
        assert len(repr(result).splitlines()) < 25


def test_evaluate_reports_by_method_part_and_k():
    result = TRUTH.comp.evaluate(["jsd", "lm"], repeats=4, k=[2, 4])
    assert list(result.summary.index) == ["lm", "jsd", "mean"]
    assert (result.summary[["error", "standard_error", "seconds"]] > 0).all(axis=None)
    assert result.by_k.index.tolist() == [("jsd", 2), ("jsd", 4)]
    assert result.by_part.shape == (18, 2)
    assert (result.n_scored, result.metric) == (48, "aitchison")


def hidden_tables(frame, **options):
    with patch.object(evaluation, "fit", wraps=evaluation.fit) as spy:
        result = frame.comp.evaluate(
            ["jsd", "euclidean"], k=3, alpha=1, repeats=2, **options
        )
    return result, [
        pd.DataFrame(c.args[0].values, columns=frame.columns)
        for c in spy.call_args_list
    ]


def test_methods_get_the_same_masks_and_never_the_hidden_values():
    result, tables = hidden_tables(TRUTH, row_share=0.25, part_share=0.34)
    assert tables[0].equals(tables[2]) and not tables[0].equals(tables[1])
    assert tables[0].isna().sum(axis=1).value_counts().to_dict() == {0: 90, 2: 30}
    for name, fill in {
        "jsd": lambda t: t.comp.impute(3, 1),
        "mean": lambda t: t.fillna(t.mean()),
    }.items():
        errors = [
            fill(t).comp.aitchison(TRUTH)[t.isna().any(axis=1)] for t in tables[:2]
        ]
        assert result.summary.loc[name, "error"] == pytest.approx(np.mean(errors))


def test_evaluate_hides_the_tables_own_patterns():
    frame = TRUTH.assign(b=TRUTH["b"][8:], e=TRUTH["e"][8:])
    _, tables = hidden_tables(frame)
    assert tables[0].isna().any().tolist() == frame.isna().any().tolist()
    assert tables[0]["b"].isna().sum() > 8


@pytest.mark.parametrize(
    ("frame", "options", "kind", "message"),
    [
        (hide(TRUTH, 1), {}, CompositionError, "0 complete rows"),
        (TRUTH.assign(a=0), {"methods": ["lm"]}, CompositionError, "takes logarithms"),
        (TRUTH, {"methods": ["forest"]}, ValueError, "must be one of"),
        (TRUTH, {"methods": "lm", "k": 3}, ValueError, "k is for"),
        (TRUTH, {"methods": "lm", "alpha": 1}, ValueError, "alpha is for"),
        (TRUTH, {"row_share": 1}, ValueError, "row_share must be"),
        (TRUTH, {"method": "lm"}, TypeError, "unexpected keyword argument 'method'"),
    ],
)
def test_bad_calls_to_evaluate(frame, options, kind, message):
    with pytest.raises(kind, match=message):
        frame.comp.evaluate(**options)


def test_evaluate_says_when_only_subtraction_was_tested():
    with warns("settled by subtraction"):
        TRUTH.assign(a=TRUTH["a"][9:]).comp.evaluate(repeats=1)
    three = TRUTH.iloc[:, :3].comp.close().comp.evaluate("jsd", repeats=1)
    assert three.summary.loc["jsd", "error"] > 0.01


def test_evaluate_passes_on_what_impute_would_say():
    with warns("do not sum to the given total"):
        TRUTH.comp.evaluate("jsd", total=1.1, repeats=1)
    with warns("Of the hidden rows.*whole table"):
        TRUTH.comp.evaluate("jsd", by=np.arange(120), repeats=1)


def test_a_dollar_in_a_label_is_kept_from_mathjax():
    html = FRAME.add_prefix("$").comp.tune(alpha=1)._repr_html_()
    assert (
        html.startswith('<div class="tex2jax_ignore mathjax_ignore">') and "$a" in html
    )


def test_evaluate_says_how_few_rows_it_rests_on():
    with warns("only 3 complete rows"):
        correlated(30).comp.evaluate("jsd", k=2, alpha=1, repeats=1)


def test_evaluate_scores_the_censored_model_if_every_gap_has_a_bound():
    truth = correlated(150)
    frame = truth.assign(a=truth["a"].where(truth["a"] > 0.08))
    assert "censored" in frame.comp.evaluate(limits={"a": 0.08}).summary.index
