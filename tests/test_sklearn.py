import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import NA, correlated, hide, quiet, table, warns
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

pytest.importorskip("sklearn")

from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    check_global_output_transform_pandas,
    check_set_output_transform_pandas,
    check_transformer_get_feature_names_out_pandas,
    estimator_checks_generator,
)

from pdcomp import CompositionError, ImputationWarning
from pdcomp.core.methods import METHODS
from pdcomp.core.workers import Workers
from pdcomp.frames.options import DEFAULTS
from pdcomp.sklearn import CompositionalImputer

TRUTH = correlated(200)
FRAME = hide(TRUTH, 0.2)
TRAIN, TEST = FRAME[:150], FRAME[150:]
LABELS = TRUTH["a"] > TRUTH["a"].median()


CHECKS = [
    pair
    for estimator in (
        CompositionalImputer(repeats=2),
        CompositionalImputer(method="local"),
    )
    for pair in estimator_checks_generator(estimator)
]


@pytest.mark.parametrize(
    ("estimator", "check"), CHECKS, ids=lambda x: getattr(x, "func", type(x)).__name__
)
def test_estimator_checks(estimator, check):
    with quiet():
        check(estimator)


@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
@pytest.mark.parametrize(
    "check",
    [
        check_dataframe_column_names_consistency,
        check_global_output_transform_pandas,
        check_set_output_transform_pandas,
        check_transformer_get_feature_names_out_pandas,
    ],
)
def test_checks_with_pandas(check):
    with quiet():
        check("CompositionalImputer", CompositionalImputer(3, 1))


def test_the_defaults_are_the_accessors():
    parameters = inspect.signature(CompositionalImputer).parameters
    for name in set(DEFAULTS) - {"reference", "limits", "aggregates"}:
        assert parameters[name].default == DEFAULTS[name]


@pytest.mark.parametrize("frame", [FRAME, hide(TRUTH, 1, 2)])
def test_fit_transform_is_impute(frame):
    with quiet():
        assert_array_equal(
            CompositionalImputer().fit_transform(frame), frame.comp.impute()
        )


@pytest.mark.parametrize("method", [*METHODS, "auto"])
def test_a_row_depends_only_on_the_training_rows(method):
    imputer = CompositionalImputer(method=method, repeats=2).fit(TRAIN)
    together = imputer.transform(TEST)
    gaps = np.flatnonzero(TEST.isna().any(axis=1))
    alone = [imputer.transform(TEST.iloc[[row]])[0] for row in gaps]
    assert_allclose(alone, together[gaps], rtol=1e-9)
    assert_array_equal(pickle.loads(pickle.dumps(imputer)).transform(TEST), together)
    assert_array_equal(clone(imputer).fit(TRAIN).transform(TEST), together)


def test_transform_is_impute_with_a_reference():
    imputer = CompositionalImputer(4, 0.5).fit(TRAIN)
    assert_allclose(imputer.transform(TEST), TEST.comp.impute(4, 0.5, reference=TRAIN))
    assert (imputer.total_, imputer.tuning_) == (
        "exact, 1, from the complete rows",
        None,
    )


def test_training_rows_without_gaps_still_tune():
    imputer = CompositionalImputer().fit(TRUTH[:150])
    assert imputer.tuning_.scores.shape == (21, 9)
    assert_allclose(imputer.transform(TEST).sum(axis=1), 1)


def test_new_rows_in_other_units_are_pointed_out():
    imputer = CompositionalImputer(4, 0.5).fit(TRAIN * 100)
    with warns("other units"):
        imputer.transform(TEST)


def test_groups_seen_and_unseen():
    train = table([4, 3, 2, 1], [4, 2, 1, 3], g=["x", "y"])
    test = table([4, 3, NA, NA], [4, 3, NA, NA], g=["y", "z"]).set_axis(["p", "q"])
    imputer = (
        CompositionalImputer(1, 1, by="g").set_output(transform="pandas").fit(train)
    )
    with warns(r"1 row \('q'\).*whole table"):
        filled = imputer.transform(test)
    assert_frame_equal(filled, test.assign(c=[0.75, 2], d=[2.25, 1]))
    assert list(imputer.get_feature_names_out()) == list(train)


def test_in_a_grid_search_over_a_column_transformer():
    frame = FRAME.assign(other=-np.arange(200.0))
    parts = ColumnTransformer(
        [("parts", CompositionalImputer(alpha=1), list(FRAME))], remainder="passthrough"
    )
    model = make_pipeline(parts, StandardScaler(), LogisticRegression())
    search = GridSearchCV(model, {"columntransformer__parts__k": [2, 5]}, cv=3)
    assert search.fit(frame, LABELS).best_score_ > 0.85


def test_a_zero_in_new_rows_is_refused_by_a_method_with_logarithms():
    imputer = CompositionalImputer(method="lm").fit(TRAIN)
    with pytest.raises(CompositionError, match="takes logarithms"):
        imputer.transform(TEST.assign(a=0.0))


def test_totals_by_position_are_refused():
    with pytest.raises(TypeError, match="total must name columns"):
        CompositionalImputer(total=pd.Series(1, TRAIN.index)).fit(TRAIN)


def test_columns_that_are_numbers_must_keep_their_order():
    frame = TRAIN.set_axis([16, 18, 20, 22, 24, 26], axis=1)
    with pytest.raises(CompositionError, match="not those seen in fit"):
        CompositionalImputer(3, 1).fit(frame).transform(frame.iloc[:, ::-1])


@pytest.mark.parametrize(
    "kind", [list, np.array, pd.Index, pd.Categorical, pd.Series, pd.array]
)
def test_groups_by_position_are_refused(kind):
    with pytest.raises(TypeError, match="by must name columns"):
        CompositionalImputer(by=kind(["x", "y"] * 75)).fit(TRAIN)


def test_a_part_that_no_row_has_is_treated_as_the_accessor_does():
    frame = FRAME.assign(z=NA)
    with warns("No donor has 'z'"):
        filled = CompositionalImputer(3, 1, total=None).fit_transform(frame)
    with quiet():
        assert_array_equal(filled, frame.comp.impute(3, 1, total=None))


@pytest.mark.parametrize("kind", ["polars", "pyarrow", "objects", "lists"])
def test_text_columns_pass_through_other_containers(kind):
    frame = FRAME.assign(id=["007", "07"] * 100, g=["x", "x", "y", "y"] * 50)
    expected = frame.comp.impute(3, 1, by="g")
    imputer = CompositionalImputer(3, 1, by="g")
    if kind == "polars":
        pytest.importorskip("pyarrow")
        X = pytest.importorskip(kind).from_pandas(frame)
        filled = clone(imputer.set_output(transform="polars")).fit_transform(X)
        assert filled.schema == X.schema
    elif kind == "pyarrow":
        filled = imputer.fit_transform(pytest.importorskip(kind).table(frame))
    else:
        X = frame.to_numpy() if kind == "objects" else frame.to_numpy().tolist()
        filled = imputer.set_params(by=7).fit_transform(X)
    assert np.asarray(filled).tolist() == expected.to_numpy().tolist()


def test_a_failed_fit_leaves_it_unfitted():
    imputer = CompositionalImputer(3, 1).fit(TRAIN)
    with pytest.raises(CompositionError):
        imputer.fit(-TRAIN)
    with pytest.raises(NotFittedError):
        imputer.transform(TEST)


def test_threads_can_be_set_after_fit(monkeypatch):
    imputer, seen, run = CompositionalImputer(3, 1).fit(TRAIN), set(), Workers.map
    monkeypatch.setattr(Workers, "map", lambda w, *a: seen.add(w.n_jobs) or run(w, *a))
    imputer.set_params(n_jobs=3).transform(TEST)
    assert seen == {3}


def test_a_warning_from_a_pipeline_points_at_the_caller():
    model = make_pipeline(CompositionalImputer(500, 1), StandardScaler())
    with pytest.warns(ImputationWarning) as caught:
        model.fit(FRAME)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("library", ["polars", "pyarrow", "pandas"])
def test_other_columns_reach_polars_as_they_came(library):
    pl = pytest.importorskip("polars")
    parts = pl.DataFrame({"a": [1, 2, 3, None], "b": [4, 5, 6, 7], "c": [9.0, 8, 7, 6]})
    others = {
        "id": pl.Series([None, 2**60 + 1, 2**60 + 2, 2**60 + 3]),
        "count": pl.Series([1, 2, 3, 4], dtype=pl.UInt8),
        "ok": pl.Series([True, None, False, True]),
        "day": pl.Series([1, 2, None, 4]).cast(pl.Date),
        "tags": pl.Series([[1], None, [], [2, 3]]),
    }
    for name, column in others.items():
        table = given = parts.with_columns(column.alias(name))
        if library != "polars":
            given = table.to_arrow()
        if library == "pandas" and name != "tags":
            given = given.to_pandas(types_mapper=pd.ArrowDtype)
        imputer = CompositionalImputer(1, 1, parts=["a", "b", "c"], total=None)
        result = imputer.set_output(transform="polars").fit_transform(given)
        assert result[name].equals(table[name], check_dtypes=True)
        assert result["a"].to_list() == pytest.approx([1, 2, 3, 3])
        assert result.dtypes[:3] == [pl.Float64] * 3


@pytest.mark.parametrize("output", ["default", "pandas", "polars"])
def test_large_ids_with_nulls_stay_apart_as_groups(output):
    pl = pytest.importorskip("polars")
    ids = [2**60 + 1, 2**60 + 2, None]
    train = pl.DataFrame({"a": [1, 1, 1], "b": [2, 7, 4], "id": ids})
    new = pl.DataFrame({"a": [1, 1, 1], "b": [None, None, 3], "id": ids})
    imputer = CompositionalImputer(1, 1, by="id", total=None).fit(train)
    for rows in (new, new[:2]):  # with nulls, and without
        result = imputer.set_output(transform=output).transform(rows)
        assert np.asarray(result)[:2, 1].tolist() == pytest.approx([2, 7])
        assert output == "default" or list(result["id"][:2]) == ids[:2]


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("margins", pd.Series([4, 6])),
        ("where", pd.Series([True, True])),
        ("max_gap", 3),
        ("estimate", "mean"),
    ],
)
def test_options_that_belong_to_one_table_are_refused(option, value):
    imputer = CompositionalImputer(**{option: value})
    with pytest.raises(ValueError, match=rf"takes no {option}=.*df.comp.impute"):
        imputer.fit([[1, 2], [3, 4]])


def counts(size=60):
    rng = np.random.default_rng(0)
    return pd.DataFrame(rng.multinomial(size, TRUTH), columns=TRUTH.columns)


def hourly():
    hour = np.arange(len(TRUTH))
    frame = TRUTH.assign(a=TRUTH["a"].mean() * np.exp(np.sin(hour * np.pi / 12)))
    when = pd.date_range("2020", periods=len(hour), freq="h")
    return frame.where(FRAME.notna()).assign(when=when)


@pytest.mark.parametrize(
    ("frame", "fixed", "option"),
    [
        (counts(), {}, {"zeros": "counts"}),
        (counts().where(FRAME.notna()), {}, {"zeros": "counts"}),
        (FRAME.mask(FRAME < 0.03, 0), {"total": None}, {"zeros": "below"}),
        (FRAME.mask(FRAME < 0.03, 0), {"limits": 0.03}, {"zeros": "below"}),
        (counts().where(FRAME.notna()), {}, {"integers": True}),
        (counts(600).where(FRAME.notna()), {"total": None}, {"integers": True}),
        ((100 * FRAME).round(), {"limits": {"b": 30}}, {"integers": True}),
        (hourly(), {"time": "when", "total": None}, {"cycles": None}),
    ],
)
def test_an_option_has_its_effect_on_each_new_row(frame, fixed, option):
    train, new = frame[frame.index % 4 > 0], frame[::4]
    imputer = CompositionalImputer(**fixed, **option).set_output(transform="pandas")
    with quiet():
        assert_frame_equal(
            imputer.fit_transform(train), train.comp.impute(**fixed, **option)
        )
        together = imputer.transform(new)[list(TRUTH)]
        alone = [imputer.transform(new.loc[[row]]) for row in new.index]
        without = CompositionalImputer(**fixed).set_output(transform="pandas")
        assert not np.allclose(together, without.fit(train).transform(new)[list(TRUTH)])
    assert_allclose(pd.concat(alone)[list(TRUTH)], together, rtol=1e-6)
    assert (together > 0).all(axis=None) or "zeros" not in option
    assert (together % 1 == 0).all(axis=None) or "integers" not in option


@pytest.mark.parametrize("zeros", ["below", "counts"])
def test_zeros_are_replaced_though_the_training_rows_had_none(zeros):
    frame = counts(200)
    positive = (frame > 0).all(axis=1)
    new = frame[positive][:5].assign(b=0).to_numpy()
    with quiet():
        imputer = CompositionalImputer(3, 1, zeros=zeros, total=None)
        filled = imputer.fit(frame[positive].to_numpy()).transform(new)
    assert ((filled[:, 1] > 0) & (filled[:, 1] < frame["b"][positive].min())).all()
    assert_array_equal(filled[new > 0], new[new > 0])


def test_times_with_and_without_a_zone_do_not_mix():
    naive = hourly()
    aware = naive.assign(when=naive["when"].dt.tz_localize("Asia/Tokyo"))
    for train, new in [(naive, aware), (aware, naive)]:
        with quiet():
            imputer = CompositionalImputer(time="when", total=None).fit(train[:60])
        with pytest.raises(CompositionError, match="tz_localize"):
            imputer.transform(new[60:])


@pytest.mark.parametrize("option", ["by", "entity", "covariates"])
@pytest.mark.parametrize("kind", ["Categorical", "Enum", "String"])
def test_polars_labels_are_matched_by_name_and_may_be_new(option, kind):
    pl = pytest.importorskip("polars")
    frame = FRAME.assign(g=np.where(LABELS, "high", "low"))[:100]
    train, new = frame[:70], frame[70:].sort_values("g", ascending=LABELS[0] == 0)
    new = new.assign(g=new["g"].mask(new.index % 5 == 0, "other"))

    def polars(rows):
        dtype = (
            pl.Enum(list(rows["g"].unique())) if kind == "Enum" else getattr(pl, kind)
        )
        return pl.from_pandas(rows).cast({"g": dtype})

    imputer = CompositionalImputer(repeats=1, **{option: "g"})
    with quiet():
        expected = imputer.fit(train).transform(new)
        imputer.set_output(transform="polars").fit(polars(train))
        found = imputer.transform(polars(new))
    assert found.schema == polars(new).schema
    assert found["g"].to_list() == new["g"].tolist()
    assert_allclose(found.drop("g"), expected[:, :-1].astype(float))
