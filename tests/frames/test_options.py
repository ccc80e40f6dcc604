import inspect
import re

import pytest
from helpers import correlated, hide

from pdcomp import Comp
from pdcomp.frames.options import DEFAULTS, Options

FRAME = hide(correlated(50))


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"k": 0}, ValueError, "k must be a positive integer, not 0"),
        ({"k": 2.5}, ValueError, "k must be a positive integer"),
        ({"k": True}, ValueError, "k must be a positive integer"),
        ({"k": "3"}, ValueError, "k must be a positive integer"),
        ({"k": []}, ValueError, "empty grid"),
        ({"alpha": 1.5}, ValueError, "alpha must be a number from -1 to 1"),
        ({"alpha": [0, float("nan")]}, ValueError, "alpha must be"),
        ({"adaptive": "no"}, TypeError, "adaptive must be True or False"),
        ({"method": "knn"}, ValueError, "method must be one of 'jsd', 'local'"),
        ({"method": "lm", "alpha": 1}, ValueError, "has no alpha"),
        ({"method": "auto", "k": 3}, ValueError, "chooses k and alpha too"),
        ({"errors": "ignore"}, ValueError, "errors must be one of 'warn', 'raise'"),
        ({"donors": True}, ValueError, "donors must be one of"),
        ({"repeats": 0}, ValueError, "repeats must be"),
        ({"min_pattern_rows": 0}, ValueError, "min_pattern_rows must be"),
        ({"random_state": -1}, ValueError, "random_state must be"),
        ({"n_jobs": 0}, ValueError, "n_jobs must be"),
        ({"reference": [1]}, TypeError, "reference must be a DataFrame"),
        ({"totl": 1}, TypeError, "'totl'. Did you mean 'total'"),
    ],
)
def test_a_bad_argument(options, kind, message):
    with pytest.raises(kind, match=message):
        FRAME.comp.impute(**options)


@pytest.mark.parametrize("name", ["impute", "tune", "explain", "disaggregate", "draw"])
def test_help_shows_every_option(name):
    method = getattr(Comp(FRAME), name)
    parameters = inspect.signature(method).parameters
    for option in Options.__annotations__:
        if (name, option) != ("disaggregate", "aggregates"):
            assert parameters[option].default == DEFAULTS[option]
            assert f"`{option}`" in method.__doc__ or name == "impute"


def test_help_starts_with_five_options_and_explains_each_once():
    first, other = (
        re.findall(r"^(\w+) : ", text, re.MULTILINE)
        for text in Comp.impute.__doc__.split("\nReturns")[0].split("Other Parameters")
    )
    assert first == ["parts", "total", "method", "by", "limits"]
    assert sorted(first + other) == sorted([*DEFAULTS, "k", "alpha", "adaptive"])
    assert "\n[Context]\nentity : " in Comp.impute.__doc__
