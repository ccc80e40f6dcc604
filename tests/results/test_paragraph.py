import re

import numpy as np
import pytest
from helpers import NA, correlated, hide, quiet, table

import pdcomp
from pdcomp.core.methods import METHODS
from pdcomp.results.paragraph.sources import SOURCES

TRUTH = (correlated(80, 4) * 300).round() + 1
FRAME = hide(TRUTH, 0.25)
PLAIN = {"k": 3, "alpha": 1, "total": None}


def report(frame=FRAME, **options):
    with quiet():
        return frame.comp.explain(**options).report()


def test_a_whole_paragraph():
    frame = table([2, 3, 4, 1], [3, 3, 3, 1], [2, 3, NA, NA], [1, NA, 3, 2])
    assert report(frame, k=2, alpha=1, total=10).split("\n\n") == [
        "The table had 4 rows of 4 parts (a, b, c and d). Of its 16 values, 3 (18.8%) "
        "were missing, 1 in b, 1 in c and 1 in d. The table was completed once "
        f"(single imputation) with pdcomp {pdcomp.__version__} (random_state=0). Each "
        "row was made to sum to 10, the known total. 1 missing value was found by "
        "subtraction from known sums. 2 missing values were assumed to be missing at "
        "random and imputed by the Fréchet mean of the k nearest rows in "
        "Jensen-Shannon divergence (Tsagris et al.). The donors were 2 complete rows. "
        "The method used k = 2 and alpha = 1. No observed value was changed.",
        "References\n" + SOURCES["Tsagris et al."],
    ]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"limits": {"a": 40}}, "Tobit"),
        ({"limits": "min"}, "smallest detected"),
        ({"margins": TRUTH.sum()}, "4 known column totals"),
        ({"integers": True}, "controlled rounding"),
        ({"estimate": "mean"}, "predictive distribution"),
        ({"scale": {"a": 0.5}}, "a by 0.5"),
        ({"by": np.arange(80) % 2}, "each of 2 groups"),
        ({"reference": TRUTH}, "80 complete rows of a reference"),
        ({"donors": "all"}, "lending only"),
        ({"where": FRAME["a"].isna()}, "by choice"),
        ({"k": [2, 3, 4]}, "Cross-validation over k from 2 to 4"),
    ],
)
def test_an_option_is_told_only_if_it_was_used(options, words):
    assert words in report(**PLAIN | options)
    assert words not in report(**PLAIN)


@pytest.mark.parametrize("method", [*METHODS, "auto"])
def test_every_method_is_named_and_what_is_cited_is_listed(method):
    text, references = report(method=method).split("\n\n")
    assert "the method '" not in text
    cited = re.findall(r"\(([A-Z]\w+)[^()]*(?:\d{4}|al\.)\)", text)
    listed = [line.partition(",")[0] for line in references.splitlines()[1:]]
    assert cited and sorted(set(cited)) == listed


def test_a_method_that_filled_nothing_is_not_named():
    subtracted = report(hide(correlated(40), 0.2, 1))
    assert "8 missing values were found by subtraction" in subtracted
    censored = report(TRUTH.mask(TRUTH < 20), limits=20)
    assert "Tobin" in censored and "Tsagris" not in subtracted + censored
    assert report(TRUTH).endswith("none was missing.")


def test_a_rule_is_not_passed_off_as_a_model():
    text = report(TRUTH.assign(d=[5, 6] + [NA] * 78), limits={"d": 4}, total=None)
    assert "Too few values of d" in text and "Tobit" not in text


def test_the_held_out_error_is_the_tunings():
    result = FRAME.comp.explain(adaptive=False, total=None)
    assert f"was {result.tuning.scores.min(axis=None):.3g}" in result.report()
    assert (
        f"k = {result.tuning.k} and alpha = {result.tuning.alpha:g}" in result.report()
    )


def test_context_is_named_with_its_columns():
    text = report(FRAME.assign(depth=np.log(TRUTH["a"])), covariates=["depth"])
    assert "the covariates (depth)" in text and "the method '" not in text


def test_counts_exceptions_and_failures():
    text = report(TRUTH.mask(TRUTH < 20, 0), zeros="counts")
    assert "Poisson-lognormal" in text and "No other observed value" in text
    frame = table([2, 3, 4, 1], [3, 3, 3, 1], [2, 3, NA, NA], [NA] * 4, g=list("xxyx"))
    text = report(frame, **PLAIN, by="g")
    assert "In 1 row, the group" in text and "4 values could not be filled" in text


def test_limits_are_given_in_their_columns_units():
    text = report(TRUTH.mask(TRUTH < 20), limits=20, scale={"a": 0.5}, **PLAIN)
    assert "a below 20" in text


def test_time_gets_no_credit_for_filling_empty_rows_with_noise():
    noise = table(*np.random.default_rng(0).lognormal(0, 0.3, (120, 3)) * [500, 300, 5])
    noise.loc[50:58] = NA
    with quiet():
        result = noise.assign(t=range(120)).comp.explain(time="t", total=None)
    assert abs(result.tuning.context.loc["time", "gain"]) < 0.1


def test_a_subtotal_that_was_filled_is_told():
    frame = TRUTH.assign(ab=(TRUTH["a"] + TRUTH["b"])[3:])
    assert "3 missing subtotals" in report(frame, aggregates={"ab": ["a", "b"]})
