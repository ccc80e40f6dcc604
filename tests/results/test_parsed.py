import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import needs, quiet, warns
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


@pytest.fixture
def lab():
    """Cd has 12 non-detects and 2 blanks; `lod` is a number, but no part."""
    logs = np.random.default_rng(0).normal(0, 0.4, (60, 3))
    values = pd.DataFrame(np.exp(logs) * [50, 20, 1], columns=["Ca", "Mg", "Cd"])
    text = values.round(2).astype(str).assign(lod=0.7, day=np.arange(60))
    text.loc[values["Cd"].nsmallest(12).index, "Cd"] = "bdl"
    text.loc[values["Cd"].nlargest(2).index, "Cd"] = ""
    return text.comp.parse(parts=list(values), limits={"Cd": "lod"})


def test_the_summaries_tell_censored_cells_from_missing_ones(lab):
    patterns = lab.missing_patterns()
    assert list(patterns.columns[:3]) == ["Ca", "Mg", "Cd"]
    assert patterns[["n_rows", "n_censored"]].to_numpy().tolist() == [[58, 12], [2, 0]]
    assert lab.diagnose().loc["Cd", ["n_missing", "n_censored"]].tolist() == [2, 12]


def test_evaluate_is_given_the_bounds(lab):
    options = {"k": 3, "alpha": 1, "repeats": 3}
    plain = lab.data.comp.evaluate
    with quiet():
        found = lab.evaluate("jsd", **options).by_part
        blind = plain("jsd", parts=list(lab.limits), **options).by_part
        bounded = plain("jsd", parts=list(lab.limits), limits=lab.limits, **options)
    assert_frame_equal(found, bounded.by_part)
    assert not found.equals(blind)
    with pytest.raises(TypeError, match="limits= has no place"):
        lab.evaluate(limits=1)


def test_the_plots_are_given_the_bounds_and_the_parts(lab):
    needs(".plot")
    from matplotlib import pyplot

    def words(ax):
        return " ".join(text.get_text() for text in ax.figure.findobj(pyplot.Text))

    parts = {"parts": list(lab.limits)}
    for kind, options in [("patterns", {}), ("series", {"time": "day"})]:
        ours = getattr(lab.plot, kind)(**options)
        blind = getattr(lab.data.comp.plot, kind)(**options, **parts)
        assert words(ours) != words(blind)
    with quiet():
        assert "Cd" in words(lab.plot.ternary())
    assert "biplot" in dir(lab.plot)
    pyplot.close("all")
