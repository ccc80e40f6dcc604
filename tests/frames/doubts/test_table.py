"""Each kind of doubt about a table, on generated tables of many shapes."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import NA, PARTS, read_shared, real, warns

from pdcomp import CompositionError
from pdcomp.frames.doubts.table import doubts

SEEDS = range(4)
# Rows, parts, and the share of cells that are gaps.
SHAPES = [(30, 4, 0.05), (60, 6, 0.1), (200, 10, 0.3), (500, 16, 0.25), (5000, 5, 0.4)]
shapes = pytest.mark.parametrize(("count", "width", "gaps"), SHAPES)


def amounts(rng, count, width, sd=0.3, total=None):
    values = rng.lognormal(rng.normal(0, 0.7, width), sd, (count, width))
    if total is None:
        values *= rng.lognormal(0, 0.5, (count, 1))
    else:
        values *= total / values.sum(axis=1, keepdims=True)
    return pd.DataFrame(values).add_prefix("p")


def damaged(rng, frame, gaps):
    """With gaps, and a slipped decimal point."""
    frame = frame.mask(rng.random(frame.shape) < gaps)
    frame.iloc[rng.integers(len(frame)), rng.integers(frame.shape[1])] *= 10
    return frame


def shuffled(rng, frame):
    return frame.iloc[:, rng.permutation(frame.shape[1])]


def said(frame, parts=None, used=()):
    chosen = frame.select_dtypes("number") if parts is None else frame[list(parts)]
    values = chosen.to_numpy(dtype=float)
    lines = doubts(frame, chosen.columns, values, named=parts is not None, used=used)
    return "\n".join(lines)


def told(frame):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            frame.comp.impute(3, 1)
        except CompositionError as error:
            return str(error)
    return "\n".join(str(warning.message) for warning in caught)


@pytest.fixture(params=SEEDS)
def rng(request):
    return np.random.default_rng(request.param)


@shapes
@pytest.mark.parametrize("total", [1, 100])
@pytest.mark.parametrize("mixed", [False, True])
def test_another_unit(rng, count, width, gaps, total, mixed):
    majors = amounts(rng, count, width, total=total)
    majors = majors.mul(rng.normal(0.99, 0.01, count), axis=0)
    traces = {"Ba": 400, "Sr": 250, "Rb": 30}
    frame = majors.assign(
        **{k: v * rng.lognormal(0, 0.5, count) for k, v in traces.items()}
    )
    frame = damaged(rng, shuffled(rng, frame) if mixed else frame, gaps)
    text = said(frame, frame)
    assert "scale=" in text
    assert "'Ba'" in text.partition("in one unit")[2]
    frame[list(traces)] *= total / 1e6
    assert not said(frame, frame)


def test_hours_beside_an_income(rng):
    frame = amounts(rng, 80, 5, total=24).assign(pay=rng.lognormal(7, 0.4, 80))
    assert "about 24, but others were added to them as if in one unit: 'pay'." in said(
        damaged(rng, frame, 0.05), frame
    )


@shapes
@pytest.mark.parametrize("total", [None, 100])
@pytest.mark.parametrize("weights", [(1, 1), (1, 0.9), (0.23, 0.78, 1)])
def test_a_weighted_sum(rng, count, width, gaps, total, weights):
    frame = amounts(rng, count, width, total=total)
    frame["all"] = frame.iloc[:, : len(weights)] @ np.array(weights)
    frame = damaged(rng, shuffled(rng, frame.round(3)), gaps)
    text = said(frame, frame)
    assert f"'all' is {'the' if weights == (1, 1) else 'a weighted'} sum of" in text
    members = text.partition("sum of")[2].partition(". Declare")[0]
    assert sorted(members.replace(",", "").split()) == [
        f"'p{i}'" for i in range(len(weights))
    ]
    assert not said(frame, frame.columns.drop("all"), used=["all"])


@pytest.mark.parametrize("count", [40, 100, 3000])
@pytest.mark.parametrize("gaps", [0, 0.05])
def test_a_sum_that_is_never_beside_its_members(rng, count, gaps):
    frame = amounts(rng, count, 7, sd=0.15, total=100)
    frame["all"] = frame["p0"] + 0.9 * frame["p1"]
    split = rng.random(count) < 0.5
    frame.loc[split, "all"] = frame.loc[~split, ["p0", "p1"]] = NA
    frame = damaged(rng, frame, gaps)
    assert "'all' stands in for 'p0', 'p1'" in said(frame, frame)


@pytest.mark.parametrize(("count", "gaps"), [(60, 0.05), (400, 0.3)])
def test_some_members_of_a_subtotal(rng, count, gaps):
    frame = amounts(rng, count, 7, total=100)
    frame = frame.assign(sub=frame.iloc[:, :5].sum(axis=1)).drop(columns="p4")
    frame = damaged(rng, shuffled(rng, frame), gaps)
    assert "aggregates=" in said(frame, frame)


def test_a_bound_without_a_total_is_not_firm(rng):
    members = amounts(rng, 200, 5, sd=0.5)
    frame = members.assign(sub=members.sum(axis=1) * rng.uniform(1.1, 1.3, 200))
    assert "'sub' bounds the sum of" in said(frame)
    assert not said(frame, frame)


def test_many_subtotals_in_few_rows(rng):
    leaves = amounts(rng, 25, 36, total=1440).round()
    groups = [leaves.iloc[:, start : start + 12] for start in (0, 12, 24)]
    frame = pd.concat(
        [x for i, g in enumerate(groups) for x in (g.sum(axis=1).rename(f"s{i}"), g)],
        axis=1,
    )
    text = said(damaged(rng, frame, 0.01), frame)
    assert all(f"'s{i}' is the sum of 'p{12 * i}'" in text for i in range(3))


@pytest.mark.parametrize(
    ("count", "width", "gaps"),
    [(5, 8, 0.02), (12, 6, 0.05), (40, 30, 0.1), (600, 10, 0.1)],
)
@pytest.mark.parametrize("noise", [0, 0.01])
def test_samples_in_columns(rng, count, width, gaps, noise):
    frame = amounts(rng, count, width, total=100).mul(
        rng.normal(1, noise, count), axis=0
    )
    frame = damaged(rng, frame, gaps)
    assert "df.T" in said(frame.T)
    assert "df.T" not in said(frame)


@pytest.mark.parametrize("count", [8, 300])
@pytest.mark.parametrize("keys", ["text", "number", "several"])
@pytest.mark.parametrize("mixed", [False, True])
def test_long_format(rng, count, keys, mixed):
    wide = amounts(rng, count, 4, sd=0.1) * [1000, 100, 10, 1]
    ids = {
        "text": {"well": [f"w{i}" for i in range(count)]},
        "number": {"well": 7001 + 13 * rng.permutation(count)},
        "several": {
            "well": [f"w{i // 4}" for i in range(count)],
            "year": 2001 + np.arange(count) % 4,
        },
    }[keys]
    frame = wide.assign(**ids).melt(list(ids), var_name="ion").assign(unit="mg/L")
    frame.loc[[0, 9], "value"] = NA
    frame = frame.sample(frac=0.95, random_state=0) if mixed else frame
    assert "'value' holds the amounts, and 'ion' may name their parts" in told(frame)
    assert "pivot" not in said(wide.round().assign(**ids))


@pytest.mark.parametrize(
    ("yes", "no"), [("<", ""), ("< ", None), ("<LOD", "="), (True, False)]
)
@pytest.mark.parametrize("name", ["p1_flag", "Remark"])
@pytest.mark.parametrize("total", [None, 100])
def test_marks_beside_numbers(rng, yes, no, name, total):
    frame = amounts(rng, 60, 4, total=total)
    below = frame["p1"] < (limit := frame["p1"].quantile(0.2))
    frame.loc[below, "p1"] = limit
    frame.insert(2, name, [yes if x else no for x in below])
    parts = frame.columns.drop(name)
    assert f"'{name}'. Read the table with df.comp.parse(flags=)" in said(frame, parts)
    assert not said(frame, parts, used=[name])
    frame.loc[below, "p1"] = NA
    assert not said(frame, parts)


def test_other_columns_are_not_marks(rng):
    frame = amounts(rng, 60, 4)
    frame = frame.assign(
        poor=frame["p3"] < frame["p3"].median(),
        p0_checked=rng.random(60) < 0.5,
        age=pd.Categorical(rng.choice(["<18", ">65"], 60)),
        notes=[[1]] * 60,
        when=pd.Timestamp("2020-01-01"),
    )
    assert not said(frame)


@shapes
@pytest.mark.parametrize("total", [None, 100])
@pytest.mark.parametrize("with_gaps", [False, True])
def test_a_row_of_sums(rng, count, width, gaps, total, with_gaps):
    truth = amounts(rng, count, width, total=total).round(1)
    frame = truth.mask(rng.random(truth.shape) < gaps)
    frame.loc["All"] = (truth if with_gaps else frame).sum()
    assert "Row 'All' is the sum" in said(frame, frame)
    assert not said(frame[:-1], frame)


def test_a_row_of_sums_below_rows_of_subtotals(rng):
    frame = amounts(rng, 20, 4)
    sums = frame.groupby(np.repeat(["north", "south"], 10)).sum()
    frame = pd.concat([frame, sums, frame.sum().to_frame("All").T])
    assert "Row 'All' is the sum" in said(frame)


@shapes
@pytest.mark.parametrize("codes", [[0, 1], [1, 2, 3], [10, 20, 30], [9]])
def test_integer_codes(rng, count, width, gaps, codes):
    frame = damaged(rng, amounts(rng, count, width), gaps).assign(
        q=rng.choice(codes, count)
    )
    assert "like codes, but were taken as parts: 'q'." in said(frame)
    assert not said(frame, frame)


def test_rare_counts_and_rounded_parts_are_not_codes(rng):
    assert not said(pd.DataFrame(rng.poisson([300, 80, 20, 0.3], (100, 4))))
    assert not said(amounts(rng, 100, 4).assign(Ca=rng.integers(40, 45, 100)))


@pytest.mark.parametrize("name", PARTS)
@pytest.mark.parametrize("gaps", [0, 0.15, 0.4])
def test_real_tables_are_clean(rng, name, gaps):
    frame = real(name)
    assert not said(frame.mask(rng.random(frame.shape) < gaps))


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("election", ["'con_19'", "'electorate_19'", "parts="]),
        ("electricity", ["'Fossil fuels' is the sum of 'Coal', 'Oil', 'Gas'"]),
        ("lipids", ["parse", "within 'PUFA'", "aggregates="]),
        ("river", ["'site.no'", "'medium.cd'", "flags="]),
        ("rocks", ["'FEOT' is a weighted sum of 'FE2O3', 'FEO'", "scale="]),
        ("soils", ["coordinates=", "'sand', 'silt', 'clay' sum to about 100"]),
        ("tephra", ["'Total'", "'controlcode'", "scale="]),
        ("wells", ["parse", "'site_no'"]),
    ],
)
def test_the_first_message_names_the_causes(name, words):
    text = told(read_shared(f"data/found/{name}.csv"))
    assert [word for word in words if word not in text] == []
    assert ("parts=[" in text) == (name == "electricity")


@pytest.mark.parametrize("cell", [0.0, 1.0, NA, 1e150, 1e-300])
@pytest.mark.parametrize("count", [0, 1, 7, 40])
def test_degenerate_tables(rng, cell, count):
    frame = amounts(rng, count, 4).assign(kind="x")
    for columns in (["p0"], ["p0", "p1", "p2"], ["p0", "p1", "p2", "p3"]):
        said(frame.assign(**dict.fromkeys(columns, cell)))


def test_a_doubt_is_a_warning_and_changes_no_number():
    frame = amounts(np.random.default_rng(0), 50, 4)
    frame["all"] = frame["p0"] + frame["p1"]
    frame.loc[0, "p2"] = NA
    with warns("'all' is the sum of 'p0', 'p1'"):
        assert frame.comp.impute(3, 1, parts=frame.columns).loc[0, "p2"] > 0


def test_non_detects_in_full_rows_are_not_taken_for_blanks_that_mean_zero():
    values = np.random.default_rng(0).dirichlet([60, 30, 10, 1], 60) * 100
    values[12:, 0] += values[12:, 3]
    frame = pd.DataFrame(values.round(2), columns=list("abcd")).astype(str)
    frame.loc[12:, "d"] = "<0.01"
    assert frame.comp.parse().impute()["d"][12:].between(0, 0.01).all()
