"""``method="auto"``."""

import numpy as np
import pytest
from helpers import correlated, error, hide, table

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
