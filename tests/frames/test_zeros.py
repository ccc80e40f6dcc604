"""zeros="counts" and zeros="below", as a user calls them."""

import numpy as np
import pandas as pd
import pytest
from helpers import NA, correlated, read_shared, table, warns
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.special import rel_entr

from pdcomp import CompositionError
from pdcomp.core.stages import counts as stage

COUNTS = {"zeros": "counts"}
BELOW = {"zeros": "below"}


def shares(rows=120, parts=12, seed=0):
    rng = np.random.default_rng(seed)
    logs = rng.normal(size=(rows, 2)) @ rng.normal(0, 1, (2, parts))
    logs += np.linspace(2, -2, parts) + rng.normal(0, 0.3, logs.shape)
    return pd.DataFrame(np.exp(logs)).add_prefix("t").comp.close()


def counted(truth, depth=50):
    cells = np.random.default_rng(1).multinomial(depth, truth.to_numpy())
    return pd.DataFrame(cells, truth.index, truth.columns)


def of_zeros(filled, df):
    return filled[df.columns].to_numpy(dtype=float)[(df == 0).to_numpy()]


@pytest.fixture(scope="module")
def df():
    return counted(shares())


@pytest.fixture(scope="module")
def filled(df):
    return df.comp.impute(**COUNTS)


@pytest.fixture
def lab():
    """Non-detects in d, written as 0, and a blank in the same column."""
    frame = 100 * correlated(80, 4).mul(np.linspace(1, 3, 80), axis=0)
    frame.loc[frame["d"] < frame["d"].quantile(0.2), "d"] = 0
    frame.loc[frame["d"].idxmax(), "d"] = NA
    return frame


def test_only_zeros_change_and_they_stay_below_one(df, filled):
    assert_frame_equal(filled.where(df > 0, 0), df, check_dtype=False, check_exact=True)
    assert 0 < of_zeros(filled, df).min() < of_zeros(filled, df).max() < 1
    assert (filled.dtypes == np.int64).equals(df.min() > 0)


@pytest.mark.parametrize(("rows", "parts"), [(200, 12), (25, 120)])
def test_it_beats_the_best_pseudocount(rows, parts):
    truth = shares(rows, parts)
    df = counted(truth, 80).loc[:, lambda x: x.any()]
    truth = truth[df.columns].comp.close()

    def error(result):
        return rel_entr(truth, result.comp.close()).to_numpy().sum()

    best = min(error(df.replace(0, c)) for c in (0.03, 0.1, 0.2, 0.35, 0.5, 1))
    assert error(df.comp.impute(**COUNTS)) < 0.9 * best


def test_a_zero_heeds_the_rows_size(df):
    row = df[(df == 0).any(axis=1)].iloc[[0]]
    new = pd.concat([row, 20 * row]).comp.impute(reference=df, **COUNTS)
    zero = (row == 0).to_numpy()[0]
    counts, closed = new.to_numpy()[:, zero], new.comp.close().to_numpy()[:, zero]
    assert (counts[1] > counts[0]).all()
    assert (closed[1] < closed[0]).all()


def test_the_order_of_rows_and_columns_and_the_threads_do_not_matter(df, filled):
    turned = df.iloc[::-1, ::-1].comp.impute(n_jobs=None, **COUNTS)
    assert_allclose(turned.iloc[::-1, ::-1], filled, rtol=1e-9)


def test_a_large_table_is_sampled_and_cut_into_blocks(df, filled, monkeypatch):
    for name, value in {"MOST_ROWS": 100, "LARGE": 1, "BLOCK": 5000}.items():
        monkeypatch.setattr(stage, name, value)
    ratios = of_zeros(df.comp.impute(**COUNTS), df) / of_zeros(filled, df)
    assert 0 < np.abs(np.log(ratios)).mean() < 0.15


def test_the_mean_is_that_of_the_draws(df, filled):
    mean = of_zeros(df.comp.impute(estimate="mean", **COUNTS), df)
    draws = df.comp.draw(200, **COUNTS).to_numpy().reshape(200, *df.shape)
    assert (draws[:, df > 0] == df.to_numpy()[df > 0]).all()
    assert 0 < (draws := draws[:, df == 0]).min() < draws.max() < 1
    assert (mean > of_zeros(filled, df)).all()
    assert draws.mean() == pytest.approx(mean.mean(), rel=0.02)
    assert np.median(np.abs(draws.mean(axis=0) / mean - 1)) < 0.05


@pytest.mark.parametrize("option", ["by", "entity", "covariates", "time"])
def test_what_is_known_of_a_row_counts(option):
    site, truth = np.arange(160) % 2, correlated(160, 4)
    truth["e"] = np.where(site, 0.03, 0.0003)  # and no other part shows the site
    df = counted(truth.div(truth.sum(axis=1), axis=0))
    result = df.assign(site=site).comp.impute(**{option: "site"}, **COUNTS)
    rare, common = result["e"][df["e"] == 0].groupby(site[df["e"] == 0]).mean()
    assert common > 8 * rare


def test_a_row_without_a_group_needs_the_fallback(df):
    by = pd.Series(np.arange(120) % 2.0).mask(lambda s: s.index == 0)
    assert df.comp.impute(by=by, **COUNTS).min(axis=None) > 0
    with warns(r"1 row \(0\): left unfilled"):
        result = df.comp.impute(by=by, fallback=False, **COUNTS)
    assert_allclose(result.loc[0], df.loc[0])


def test_blanks_meet_the_total_of_the_counts_and_are_never_zero(df):
    gappy = df.astype("Int64")
    gappy.loc[:9, ["t0", "t1"]] = gappy.loc[10:29, "t11"] = pd.NA
    result = gappy.comp.explain(total=50, **COUNTS)
    assert result.data.min(axis=None) > 0
    pair = ["t0", "t1"]
    assert_allclose(result.data.loc[:9, pair].sum(axis=1), df.loc[:9, pair].sum(axis=1))
    assert result.mask.equals(gappy.fillna(0).eq(0).astype(bool))
    assert set(result.neighbors["row"]) == set(range(10))
    assert "zero_replaced" in result.rows.loc[0, "status"]
    assert result.rows.loc[40, ["status", "method"]].tolist() == [
        "zero_replaced",
        "counts",
    ]
    assert gappy.comp.draw(3, total=50, **COUNTS).min(axis=None) > 0


@pytest.mark.parametrize("zeros", ["counts", "below"])
def test_where_chooses_among_zeros_and_blanks(df, zeros):
    gappy, o = df.iloc[:, :8].astype(float), {"zeros": zeros, "total": None}
    gappy.loc[:4, "t0"] = NA
    whole, draws = gappy.comp.impute(**o), gappy.comp.draw(2, **o)
    for where in (gappy == 0, gappy.isna()):
        result = gappy.comp.explain(where=where, **o)
        assert_frame_equal(result.data, whole.where(where, gappy))
        assert result.mask.equals(where)
        drawn = gappy.comp.draw(2, where=where, **o)
        assert_frame_equal(drawn.loc[1], draws.loc[1].where(where, gappy))


@pytest.mark.parametrize("zeros", ["counts", "below"])
def test_what_is_zero_throughout_stays_so(df, zeros):
    sparse = df.iloc[:, :8].assign(never=0).astype(float)
    sparse.loc[[3, 4]] = 0
    sparse.loc[4, "t0"] = NA
    with warns(r"(?s)'never'.*never above 0.*row \(4\).*row \(3\): all zero"):
        result = sparse.comp.impute(zeros=zeros, total=None)
    assert (result["never"] == 0).all()
    assert (result.loc[[3, 4], "t1":] == 0).all(axis=None)
    assert result.drop(index=[3, 4], columns="never").min(axis=None) > 0


@pytest.mark.parametrize(
    "rows",
    [
        [[3, 0], [0, 2]],
        [[1, 0, 0], [0, 1, 0], [0, 0, 1]],
        [[4e9, 0, 1], [5e9, 1, 0], [1, 1, 1]],
        [[5, 0, 2]] * 6 + [[5, 1, 2]],
    ],
)
@pytest.mark.parametrize("large", [1, 10**6])
def test_tables_that_tell_little(rows, large, monkeypatch):
    monkeypatch.setattr(stage, "LARGE", large)
    df = table(*rows)
    result = of_zeros(df.comp.impute(parts=list(df), **COUNTS), df)
    assert ((result > 0) & (result < 1)).all()


def test_no_share_is_far_below_one_count_in_the_table():
    blocks = np.kron(np.eye(2), np.ones((30, 3))) * 300
    df = pd.DataFrame(np.random.default_rng(0).poisson(blocks))
    result = df.comp.impute(parts=list(df), **COUNTS).comp.close(parts=list(df))
    assert 0.05 < result.min(axis=None) * df.to_numpy().sum() < 20


@pytest.mark.parametrize("name", ["gut", "otus"])
def test_from_a_file_of_counts_to_log_ratios_without_a_warning(name):
    df = read_shared(f"data/found/{name}.csv")
    result = df.comp.impute(**COUNTS).comp.clr().select_dtypes("number")
    assert np.abs(result).max(axis=None) < 25


def test_what_is_no_count_is_refused(df):
    with pytest.raises(CompositionError, match="whole numbers, but the table"):
        df.comp.close().comp.impute(**COUNTS)
    with pytest.raises(CompositionError, match="whole numbers, but the reference"):
        df.comp.impute(reference=df / 7, **COUNTS)
    with pytest.raises(ValueError, match="integers=True"):
        df.comp.impute(integers=True, **COUNTS)
    with pytest.raises(ValueError, match="no scale="):
        df.comp.impute(scale={"t0": 2}, **COUNTS)


@pytest.mark.parametrize("zeros", ["counts", "below"])
def test_a_table_without_zeros_is_told_so(df, zeros):
    with warns("reached no cell"):
        assert_frame_equal((df + 1).comp.impute(zeros=zeros), df + 1)


@pytest.mark.parametrize("limits", [None, "min", {"d": 9.0}])
def test_below_is_parse_in_one_call(lab, limits):
    parsed = lab.comp.parse(codes={0: "below"}, limits=limits or "min")
    assert_frame_equal(lab.comp.impute(limits=limits, **BELOW), parsed.impute())
    assert_frame_equal(lab.comp.draw(2, limits=limits, **BELOW), parsed.draw(2))


def test_limits_in_any_form_bind_the_zeros_only(lab):
    limit, blank = lab["d"][lab["d"] > 0].min(), lab["d"].isna()
    by_row = pd.Series(limit, lab.index)
    expected = lab.comp.impute(method="lm", **BELOW)
    assert 0 < of_zeros(expected, lab).min() < of_zeros(expected, lab).max() < limit
    assert expected["d"][blank].item() > 2 * limit
    for limits in (limit, {"d": by_row}, by_row.to_frame("d"), {"a": 1}):
        result = lab.comp.impute(limits=limits, method="lm", **BELOW)
        assert_frame_equal(result, expected)


def test_bounds_that_parse_read_still_hold_beside_zeros(lab):
    blank = lab["d"].isna()
    text = lab.astype(str).assign(d=lab["d"].astype(str).mask(blank, "<30"))
    result = text.comp.parse().impute(**BELOW)
    assert result["d"][blank].item() < 30 < lab.comp.impute(**BELOW)["d"][blank].item()
    assert result.min(axis=None) > 0


def test_a_lower_bound_above_the_limit_is_for_the_blanks(lab):
    result = lab.comp.impute(lower={"d": (top := lab["d"].max())}, **BELOW)
    assert result["d"][lab["d"].isna()].item() > top > 2 * of_zeros(result, lab).max()


def test_below_in_another_unit_and_in_whole_numbers(lab):
    ppm = lab.assign(d=(1e4 * lab["d"]).round().astype("Int64"))
    result = ppm.comp.impute(scale={"d": 1e-4}, **BELOW)
    assert result["d"].dtype == "Float64"
    assert_allclose(result["d"] / 1e4, lab.comp.impute(**BELOW)["d"], rtol=1e-3)


@pytest.mark.parametrize("zeros", ["counts", "below"])
def test_the_transformer_fills_each_new_row_on_its_own(df, zeros):
    module = pytest.importorskip("pdcomp.sklearn", exc_type=ImportError)
    train, new = df.iloc[:90, :8], df.iloc[90:, :8]
    imputer = module.CompositionalImputer(zeros=zeros, total=None).fit(train)
    result = imputer.transform(new)
    assert result.min() > 0
    assert_allclose(imputer.transform(new.iloc[3:5]), result[3:5], rtol=1e-6)
    own = train.comp.impute(zeros=zeros, total=None)
    assert_allclose(imputer.fit_transform(train), own)
    if zeros == "counts":
        assert_allclose(result, new.comp.impute(reference=train, **COUNTS))


def test_margins_are_sums_of_the_counts(df):
    gappy = df.astype(float)
    gappy.loc[[5, 9, 20], ["t0", "t1"]] = NA
    result = gappy.comp.impute(total=50, margins=df.sum(), **COUNTS)
    assert_allclose(result.where(gappy != 0).sum(), df.sum())
    assert result.min(axis=None) > 0


def test_evaluate_and_tune_take_non_detects_and_say_why_not_counts(df, lab):
    parsed = lab.comp.parse(codes={0: "below"}, limits="min")
    ours, theirs = lab.comp.evaluate("lm", **BELOW), parsed.evaluate("lm")
    assert_allclose(ours.summary["error"], theirs.summary["error"])
    assert lab.comp.tune(**BELOW).metric == "aitchison"
    with pytest.raises(ValueError, match="never known"):
        df.comp.evaluate(**COUNTS)
    with warns("nothing to tune"):
        df.comp.tune(k=[2, 3], alpha=1, **COUNTS)
