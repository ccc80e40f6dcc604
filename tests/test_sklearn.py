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

from pdcomp import CompositionError
from pdcomp.core.methods import METHODS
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
    for name in set(DEFAULTS) - {"reference", "limits"}:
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


def test_bad_fits():
    with pytest.raises(CompositionError, match="No training row.*'a'"):
        CompositionalImputer().fit(TRAIN.assign(a=NA))
    with pytest.raises(TypeError, match="total must name columns"):
        CompositionalImputer(total=pd.Series(1, TRAIN.index)).fit(TRAIN)


def test_columns_that_are_numbers_must_keep_their_order():
    frame = TRAIN.set_axis([16, 18, 20, 22, 24, 26], axis=1)
    with pytest.raises(CompositionError, match="not those seen in fit"):
        CompositionalImputer(3, 1).fit(frame).transform(frame.iloc[:, ::-1])
