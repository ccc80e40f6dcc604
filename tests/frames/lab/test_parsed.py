import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import warns
from pandas.testing import assert_frame_equal

from pdcomp import Parsed

FRAME = pd.DataFrame({"a": [">5", "1"], "b": ["<2", "bdl"], "lod": [1, 3]})


@pytest.fixture
def parsed():
    return FRAME.comp.parse(parts=["b", "a"], limits={"b": "lod"})


def test_it_is_a_named_pair(parsed):
    pair = Parsed(parsed.data, limits=parsed.limits)
    data, limits = pair
    assert isinstance(pair, tuple) and len(pair) == 2
    assert data is pair[0] is parsed.data and limits is pair[-1] is parsed.limits
    assert pair._fields == tuple(pair._asdict()) == ("data", "limits")
    assert_frame_equal(Parsed._make(pair).lower, limits * float("nan"))
    assert pair._parts is None
    with pytest.raises(ValueError, match="unexpected field"):
        pair._replace(other=1)


@pytest.mark.parametrize(
    "again",
    [
        copy.copy,
        copy.deepcopy,
        lambda p: pickle.loads(pickle.dumps(p)),
        lambda p: pickle.loads(pickle.dumps(p, 0)),
        lambda p: p._replace(data=p.data.copy()),
    ],
)
def test_a_copy_keeps_everything(parsed, again):
    new = again(parsed)
    assert type(new) is Parsed
    assert_frame_equal(new.data, parsed.data)
    assert_frame_equal(new.lower, parsed.lower)
    assert (new._parts, new._not_parts) == (["b", "a"], ("lod",))


def test_lower_bounds_are_not_lost_in_silence(parsed):
    assert Parsed(**parsed._asdict()).lower["a"][0] == 5
    assert "3 censored cells; 1 with a bound in .lower" in repr(parsed)
    assert "<summary>lower" in parsed._repr_html_()
    with warns("leaves out the lower bounds of 'a'"):
        _, _ = parsed


@pytest.mark.parametrize("again", [lambda p: p, copy.deepcopy])
def test_limits_that_come_without_their_lower_bounds_warn(again):
    frame = pd.DataFrame(np.random.default_rng(0).uniform(1, 9, (40, 3))).astype(str)
    frame.iloc[0, 0], frame.iloc[1, 1] = ">9", "<2"
    parsed = again(frame.comp.parse())
    impute = parsed.data.comp.impute
    with warns("without the lower bounds of 0, so"):
        assert impute(limits=parsed.limits).iloc[0, 0] < 9
    assert impute(limits=parsed.limits, lower=parsed.lower).iloc[0, 0] > 9
    assert impute(limits=parsed.limits, parts=[1, 2]).iloc[1, 1] < 2
    assert parsed.limits.attrs == {}


def test_codes_warn_only_if_none_is_met():
    frame = pd.DataFrame({"a": [1.0, 999.0], "b": [2.0, 3.0], "mark": ["E", ""]})
    with warns("codes= reached no cell: no part or flag holds 9999, 'n.d.'"):
        parsed = frame.comp.parse(codes={9999: "missing", "n.d.": 0})
    assert parsed.data["a"].tolist() == [1, 999]
    assert frame.comp.parse(codes={999: 5, "n.d.": 0}).data["a"].tolist() == [1, 5]
    flagged = frame.comp.parse(flags={"b": "mark"}, codes={"E": "<", "n.d.": 0})
    assert flagged.limits["b"][0] == 2
