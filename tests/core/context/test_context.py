"""Time, place and covariates, through every door."""

import numpy as np
import pandas as pd
import pytest
from helpers import NA, correlated, error, hide, quiet, table, warns
from numpy.testing import assert_allclose

from pdcomp import CompositionError

PARTS = list("abcd")


def shares(logs, **context):
    values = np.exp(logs)
    return table(*(values / values.sum(axis=1, keepdims=True)), **context)


def panel(seed=0):
    rng = np.random.default_rng(seed)
    walks = rng.normal(0, 0.08, (12, 15, 4)).cumsum(axis=1) + rng.normal(
        size=(12, 1, 4)
    )
    site, year = np.divmod(np.arange(180), 15)
    return shares(walks.reshape(-1, 4), site=[f"s{i}" for i in site], year=2000 + year)


def survey(seed=0):
    rng = np.random.default_rng(seed)
    place = rng.uniform(-5, 5, (250, 2))
    logs = np.sin(place @ rng.normal(0, 0.6, (2, 4))) + rng.normal(0, 0.05, (250, 4))
    return shares(logs, east=place[:, 0], north=place[:, 1])


def households(seed=0):
    rng = np.random.default_rng(seed)
    income, kind = rng.normal(size=200), rng.integers(4, size=200)
    logs = np.outer(income, [0.6, -0.6, 0.3, 0]) + rng.normal(0, 0.6, (4, 4))[kind]
    logs += rng.normal(0, 0.1, logs.shape)
    return shares(logs, income=income, kind=np.array(list("wxyz"))[kind])


CASES = {
    "panel": (panel, {"entity": "site", "time": "year"}),
    "survey": (survey, {"coordinates": ["east", "north"]}),
    "households": (households, {"covariates": ["income", "kind"]}),
}
each_kind = pytest.mark.parametrize(("make", "context"), CASES.values(), ids=CASES)
SERIES = CASES["panel"][1]


def damaged(truth, rows=0.2, parts=3):
    return truth.assign(**hide(truth[PARTS], rows, parts))


def miss(truth, filled, frame):
    return error(truth[PARTS], filled[PARTS], frame[PARTS])


@each_kind
@pytest.mark.parametrize("method", [None, "local", "auto"])
def test_context_cuts_the_error_and_passes_through(make, context, method):
    frame = damaged(truth := make())
    filled = frame.comp.impute(method=method, **context)
    alone = frame.comp.impute(method="local", parts=PARTS)
    assert miss(truth, filled, frame) < 0.5 * miss(truth, alone, frame)
    assert_allclose(filled[PARTS].sum(axis=1), 1)
    pd.testing.assert_frame_equal(filled.where(frame.notna()), frame)


def test_a_series_is_filled_about_as_well_as_by_interpolation():
    frame = damaged(truth := panel())
    lines = np.log(frame[PARTS]).groupby(frame["site"])
    lines = np.exp(lines.transform(lambda s: s.interpolate(limit_direction="both")))
    filled = frame.comp.impute(method="auto", **SERIES)
    assert miss(truth, filled, frame) < 1.05 * miss(truth, lines, frame)


@each_kind
def test_row_order_changes_nothing(make, context):
    frame = damaged(make())
    expected = frame.comp.impute(40, method="local", **context)
    shuffled = frame.sample(frac=1, random_state=1)
    filled = shuffled.comp.impute(40, method="local", **context).sort_index()
    assert_allclose(filled[PARTS], expected[PARTS], atol=1e-8)


@pytest.mark.parametrize(
    ("case", "changed"),
    [
        ("panel", lambda t: t.assign(year=7.5 * t["year"] - 1e5)),
        ("panel", lambda t: t.assign(year=pd.to_datetime(t["year"], unit="D"))),
        (
            "panel",
            lambda t: t.assign(
                year=pd.to_datetime(t["year"], unit="D").dt.to_period("D")
            ),
        ),
        ("panel", lambda t: t.set_index(["site", "year"])),
        (
            "survey",
            lambda t: t.assign(east=1e3 * t["east"] + 5, north=1e3 * t["north"]),
        ),
        ("households", lambda t: t.assign(income=1e6 * t["income"] - 3)),
        ("households", lambda t: t.astype({"kind": "category"})),
    ],
)
def test_origin_unit_and_dtype_change_nothing(case, changed):
    make, context = CASES[case]
    frame = damaged(make())
    expected = frame.comp.impute(40, method="local", **context)
    filled = changed(frame).comp.impute(40, method="local", **context)
    assert_allclose(filled[PARTS], expected[PARTS], atol=1e-7)


def test_useless_covariates_cost_little():
    ratios = []
    for seed in range(4):
        frame = hide(truth := correlated(200, seed=seed), 0.3, seed=seed)
        noise = np.random.default_rng(seed + 9).normal(size=(3, 200))
        more = frame.assign(x=noise[0], y=noise[1], z=(noise[2] > 0).astype(str))
        filled = more.comp.impute(method="auto", covariates=list("xyz"))[list(truth)]
        plain = frame.comp.impute(method="auto")
        ratios.append(error(truth, filled, frame) / error(truth, plain, frame))
    assert np.mean(ratios) < 1.03


@each_kind
def test_empty_rows_are_filled_from_context(make, context):
    frame = damaged(truth := make(), 0.1, 4)
    result = frame.comp.explain(**context)
    assert set(result.rows["status"]) == {"from_context"}
    centre = frame.fillna(frame[PARTS].mean())
    assert miss(truth, result.data, frame) < 0.4 * miss(truth, centre, frame)


def test_an_empty_row_without_a_total_takes_its_scale_from_its_entity():
    truth = panel()
    truth[PARTS] = truth[PARTS].mul(1.5 ** (truth.index // 15), axis=0)
    frame = truth.copy()
    frame.loc[[7, 170], PARTS] = NA
    frame.loc[180] = [NA, NA, NA, NA, "new", 2003]
    with warns(r"1 row \(180\): left unfilled"):
        filled = frame.comp.impute(total=None, **SERIES)
    assert_allclose(filled.loc[[7, 170], PARTS], truth.loc[[7, 170], PARTS], rtol=0.25)


@each_kind
def test_context_may_have_gaps_and_new_labels(make, context):
    frame = damaged(make())
    gaps = frame.index[frame.isna().any(axis=1)]
    for position, name in enumerate(frame.columns[4:]):
        frame[name] = frame[name].mask(frame.index % 9 == position)
    frame.loc[gaps[0], frame.select_dtypes(exclude="number").columns] = "unheard of"
    assert_allclose(frame.comp.impute(**context)[PARTS].sum(axis=1), 1)


def test_explain_says_what_each_kind_of_context_was_worth():
    frame = damaged(households())
    frame["east"] = np.random.default_rng(5).normal(size=len(frame))
    result = frame.comp.explain(covariates=["income", "kind"], coordinates="east")
    worth = result.tuning.context.iloc[:, -1]
    assert worth["covariates"] > 0.4
    assert abs(worth["coordinates"]) < 0.1
    assert "covariates" in repr(result)


def test_dates_in_text_are_refused():
    frame = damaged(panel()).assign(year=lambda t: "1/2/" + t["year"].astype(str))
    with pytest.raises(CompositionError, match="pd.to_datetime"):
        frame.comp.impute(**SERIES)


@pytest.mark.parametrize("method", ["jsd", "aitchison", "lm"])
def test_a_method_that_cannot_use_context_names_those_that_can(method):
    with pytest.raises(ValueError, match="'auto'"):
        damaged(panel()).comp.impute(method=method, **SERIES)


def test_a_reference_and_the_transformer_bring_their_own_context():
    truth = panel()
    new = truth["year"] == 2007
    frame = damaged(truth[new], 1)
    filled = frame.comp.impute(reference=truth[~new], **SERIES)
    alone = frame.comp.impute(reference=truth[~new], parts=PARTS, method="local")
    assert miss(truth[new], filled, frame) < 0.4 * miss(truth[new], alone, frame)
    pytest.importorskip("sklearn")
    from pdcomp.sklearn import CompositionalImputer

    imputer = CompositionalImputer(**SERIES).set_output(transform="pandas")
    filled = imputer.fit(truth[~new]).transform(frame)
    assert miss(truth[new], filled, frame) < 0.4 * miss(truth[new], alone, frame)


def test_evaluate_scores_with_context():
    errors = [
        damaged(panel()).comp.evaluate("local", repeats=2, parts=PARTS, **context)
        for context in (SERIES, {})
    ]
    with_context, without = (e.summary.loc["local"].iloc[0] for e in errors)
    assert with_context < 0.5 * without


def test_draws_keep_an_outcomes_association_with_the_parts():
    frame = damaged(truth := households(), 0.5)

    def correlation(rows):
        return np.log(rows["a"] / rows["b"] + 1e-9).corr(rows["income"])

    with quiet():
        drawn = frame.comp.draw(10, covariates=["income", "kind"])
        blind = frame.comp.draw(10, method="local", parts=PARTS)
    assert correlation(drawn) == pytest.approx(correlation(truth), abs=0.04)
    assert correlation(blind) < correlation(truth) - 0.06


def test_a_wells_later_values_say_where_its_censored_ones_lie():
    rng = np.random.default_rng(0)
    well, year = np.divmod(np.arange(240), 8)
    logs = rng.normal(0, 1, (30, 4))[well] + rng.normal(0, 0.2, (240, 4))
    truth = table(*np.exp(logs), well=well.astype(str), year=year)
    limit = pd.Series(np.where(year < 3, 2, NA)).where(truth["a"] < 2)
    frame = truth.assign(a=truth["a"].mask(limit.notna()))

    def log_error(**context):
        options = {"limits": limit.to_frame("a"), "parts": PARTS, "total": None}
        filled = frame.comp.impute(**options, **context)["a"][limit.notna()]
        assert (filled < 2).all()
        return np.log(filled / truth["a"]).abs().mean()

    assert log_error(entity="well", time="year") < 0.6 * log_error()


def test_dates_do_not_meet_numbers():
    frame = damaged(truth := panel()).assign(year=pd.Timestamp("2003"))
    with pytest.raises(CompositionError, match="numbers in one table and dates in"):
        frame.comp.impute(reference=truth, **SERIES)


def test_an_empty_row_that_context_cannot_place_is_reported():
    frame = damaged(panel(), 0.02, 4)
    with warns("the table's average"):
        frame.assign(z=1).comp.impute(parts=PARTS, covariates="z")
    with warns("the table's average"):
        frame.assign(site="typo").comp.impute(reference=panel(), **SERIES)


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"year": NA}, "'year', which has no values"),
        ({"site": range(180)}, "differs in every row"),
        ({"site": np.arange(180) // 15 / 10}, "holds decimals"),
    ],
)
def test_context_that_cannot_work(changed, message):
    with warns(message):
        damaged(panel(), parts=2).assign(**changed).comp.impute(**SERIES)


def test_a_parsed_table_reads_the_numbers_that_its_options_need():
    frame = damaged(panel()).round(6)
    text = frame.astype(str).where(frame.notna())
    filled = text.comp.parse(parts=PARTS).impute(**SERIES)
    assert_allclose(filled[PARTS], frame.comp.impute(**SERIES)[PARTS])


def test_a_constant_part_does_not_hide_a_covariate():
    rng = np.random.default_rng(0)
    z = rng.normal(size=100)
    logs = z[:, None] * [1, -1, 0] + rng.normal(0, 0.1, (100, 3))
    truth = pd.DataFrame(np.exp(logs), columns=list("abc")).assign(d=0.3, z=z)
    frame = truth.copy()
    frame.iloc[:10, :2] = np.nan
    filled = frame.comp.impute(total=None, covariates="z")
    assert np.log(filled / truth).iloc[:10, :2].abs().mean(axis=None) < 0.2


def test_entities_of_many_columns_stay_apart_whatever_their_names():
    frame = damaged(panel())
    number = frame.pop("site").str[1:].astype(int)
    bits = {name: number // 2**i % 2 for i, name in enumerate("pqrs")}
    by_bits = frame.assign(**bits).comp.impute(entity=list(bits), time="year")
    by_name = frame.assign(site=number).comp.impute(**SERIES)
    assert_allclose(by_bits[PARTS], by_name[PARTS], atol=1e-8)


def test_a_slip_of_units_in_a_first_year_does_not_pass_to_the_other_entities():
    rng = np.random.default_rng(0)
    site, year = np.divmod(np.arange(600), 30)
    weather = rng.normal(0, 0.15, (30, 4)).cumsum(axis=0)
    logs = rng.normal(0, 0.1, (20, 4))[site] + weather[year]
    frame = table(*np.exp(logs + rng.normal(0, 0.1, logs.shape)), site=site, year=year)
    first, early = frame.loc[5, "a"], year < 6
    frame.loc[early, "a"] = NA

    def others(value):
        frame.loc[5, "a"] = value
        with quiet():
            return frame.comp.impute(total=None, **SERIES)["a"][early & (site > 0)]

    # Not 1: it still counts once in the means and the regressions.
    assert (others(1000 * first) / others(first)).max() < 3
