import copy
import pickle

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
