import inspect
import threading
import time

import pytest
from helpers import correlated, hide

from pdcomp import Comp
from pdcomp.core import workers
from pdcomp.core.workers import Workers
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
        assert parameters[option].default == DEFAULTS[option]
        assert f"\n{option} : " in method.__doc__


def test_n_jobs_has_its_usual_meaning(monkeypatch):
    monkeypatch.setattr(workers, "_cores", lambda: 8)
    assert [Workers(n).threads for n in (None, 3, -1, -2, -20)] == [1, 3, 8, 7, 1]


def test_tasks_run_side_by_side():
    meeting = threading.Barrier(3, timeout=30)
    assert sorted(Workers(3).map(lambda _: meeting.wait(), range(3))) == [0, 1, 2]


def test_an_interrupt_drops_the_tasks_that_have_not_started():
    started = []

    def task(number):
        started.append(number)
        if number == 0:
            raise KeyboardInterrupt
        time.sleep(0.01)

    with pytest.raises(KeyboardInterrupt):
        Workers(2).map(task, range(2000))
    assert len(started) < 2000


def test_the_progress_bar_waits_and_can_be_turned_off(monkeypatch, capsys):
    monkeypatch.setattr(workers, "PROGRESS_DELAY", 1e9)
    FRAME.comp.impute(repeats=2)
    monkeypatch.setattr(workers, "PROGRESS_DELAY", 0)
    FRAME.comp.impute(repeats=2, progress=False)
    assert capsys.readouterr().err == ""
    FRAME.comp.impute(repeats=2)
    assert "tuning" in capsys.readouterr().err
