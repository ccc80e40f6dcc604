"""Columns of marks that stand for numbers, and of yes and no."""

import numpy as np
import pandas as pd
import pytest
from helpers import NA, warns

FIXED = {"k": 3, "alpha": 1, "total": None}


def analyses(count=80):
    values = np.random.default_rng(1).lognormal([4, 3, 2, 0], 0.5, (count, 4))
    frame = pd.DataFrame(values.round(2), columns=["Ca", "Mg", "K", "Pb"])
    frame.loc[1, "Ca"] = NA
    return frame


@pytest.mark.parametrize("share", [0.6, 0.98])
@pytest.mark.parametrize("mark", ["[x]", "suppressed", "#VALUE!", "10-19"])
def test_a_part_that_is_mostly_unknown_marks_is_named(mark, share):
    frame = analyses().astype({"Pb": str})
    frame.loc[: share * len(frame), "Pb"] = mark
    for call in (frame.comp.parse, lambda: frame.comp.impute(**FIXED)):
        with warns("left out of the parts: 'Pb'.*codes="):
            call()


def test_a_part_that_is_nothing_but_marks_is_named_and_a_code_reads_it():
    frame = analyses().assign(Pb="(D)")
    with warns("left out of the parts: 'Pb'"):
        frame.comp.parse()
    assert (frame.comp.parse(codes={"(D)": "<2"}).limits["Pb"] == 2).all()


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("site", ["12", "12a", "13b"]),
        ("rock", ["basalt", "tuff"]),
        ("x", ["007", "A1"]),
    ],
)
def test_labels_are_not_doubted(name, labels):
    frame = analyses().assign(**{name: np.resize(labels, 80)})
    assert frame.comp.parse().impute(**FIXED)[name].equals(frame[name])


@pytest.mark.parametrize("words", [("no", "yes"), ("Y", "N"), (False, True)])
def test_the_advice_on_a_column_of_yes_and_no_can_be_pasted(words):
    truth = analyses()
    below = truth["Pb"] < 0.7
    frame = truth.clip(lower=0.7).assign(result=np.where(below, *words))
    with pytest.warns(match="seem to mark detection limits") as caught:
        frame.comp.impute(**FIXED)
    advice = str(caught[0].message).partition("that may be ")[2].removesuffix(".")
    parsed = frame.comp.parse(**eval(f"dict({advice})"))
    assert parsed.limits["Pb"].notna().equals(below)


def test_a_group_that_is_merely_low_is_no_flag():
    frame = analyses()
    frame = frame.assign(clean=np.where(frame["Pb"] < 0.7, "Y", "N"))
    assert frame.comp.impute(**FIXED).notna().all(axis=None)


def test_a_doubt_says_when_it_rests_on_few_rows():
    for count, ending in [(12, "rests on only 12 rows"), (80, r"weight}}\.$")]:
        frame = analyses(count).eval("MgK = Mg + K")
        with warns(f"count twice.*{ending}"):
            frame.comp.impute(parts=list(frame), **FIXED)
