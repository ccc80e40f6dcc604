"""Every kind of gap is a gap, going in and coming out."""

import numpy as np
import pandas as pd
import pytest
from helpers import correlated, hide, quiet
from pandas.testing import assert_frame_equal

FRAME = hide(correlated(60), 0.3, 2)


def from_r(frame, dtype="float64"):
    """With the signalling NaN that R has for NA."""
    values = frame.to_numpy(dtype, copy=True)
    bits = {"float64": ("u8", 0x7FF00000000007A2), "float32": ("u4", 0x7F8007A2)}[dtype]
    values.view(bits[0])[np.isnan(values)] = bits[1]
    return pd.DataFrame(values, columns=frame.columns)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_signalling_nan_in_parts(dtype):
    for call in (lambda f: f.comp.impute(3, 1), lambda f: f.comp.close()):
        assert_frame_equal(call(from_r(FRAME, dtype)), call(FRAME.astype(dtype)))


def test_a_signalling_nan_in_totals_and_limits():
    frame = FRAME.assign(whole=np.where(FRAME.index % 3, 1, np.nan))
    limits = (FRAME[["a", "b"]] * 0).fillna(0.5).mask(FRAME["c"] > 0.1)
    with quiet():
        filled = from_r(frame).comp.impute(3, 1, total="whole", limits=from_r(limits))
        assert_frame_equal(
            filled, frame.comp.impute(3, 1, total="whole", limits=limits)
        )


@pytest.mark.skipif(pd.__version__ < "3", reason="the option came with pandas 3")
@pytest.mark.parametrize("dtype", ["Float64", "Int64"])
def test_na_stays_na_where_pandas_tells_it_from_nan(dtype):
    frame = pd.DataFrame({"a": [2, 5, 3, None], "b": [8, 5, None, None]}, dtype=dtype)
    with pd.option_context("future.distinguish_nan_and_na", True), quiet():
        assert frame.comp.close().isna().equals(frame.isna())
        assert frame.comp.impute().loc[3].isna().all()


def test_draws_of_a_frame_that_allows_no_duplicate_labels():
    frame = FRAME.assign(name="x").set_flags(allows_duplicate_labels=False)
    draws = frame.comp.draw(2, k=3, alpha=1)
    assert len(draws) == 120 and not draws.flags.allows_duplicate_labels
