import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import MagicMock

import pytest
from helpers import correlated, hide
from threadpoolctl import threadpool_info

from pdcomp.core import workers
from pdcomp.core.workers import Workers, one_blas_thread

FRAME = hide(correlated())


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


def test_an_interrupt_reaches_into_a_long_task_on_another_thread():
    meeting, done = threading.Barrier(2, timeout=30), []

    def task(_):
        meeting.wait()
        if threading.current_thread() is threading.main_thread():
            raise KeyboardInterrupt
        Workers().map(lambda _: done.append(time.sleep(0.01)), range(2000))

    with pytest.raises(KeyboardInterrupt):
        Workers(2).map(task, range(2))
    assert len(done) < 2000


@pytest.mark.parametrize(
    ("tasks", "inner_bar", "bars"),
    [(1, False, ["outer"]), (1, True, ["inner"]), (2, True, ["inner", "outer"])],
)
def test_a_bar_need_not_wait_for_a_long_task(tasks, inner_bar, bars, monkeypatch):
    shown = []
    monkeypatch.setattr(workers, "PROGRESS_DELAY", 0)
    monkeypatch.setattr(workers, "_bar", lambda *a: shown.append(a[0]) or MagicMock())

    def task(_):
        Workers(progress=inner_bar).map(abs, range(3), "inner")
        return list(shown)

    assert Workers(progress=True).map(task, range(tasks), "outer")[0] == bars


@pytest.mark.parametrize("by", [None, FRAME.index % 2])
def test_diagnose_has_a_bar_that_can_be_turned_off(by, monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(workers, "PROGRESS_DELAY", 0)
    FRAME.comp.diagnose(by=by, progress=False)
    assert capsys.readouterr().err == ""
    FRAME.comp.diagnose(by=by)
    assert "comparing" in capsys.readouterr().err


def test_parse_has_a_bar_that_can_be_turned_off(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(workers, "PROGRESS_DELAY", 0)
    FRAME.comp.parse(progress=False)
    assert capsys.readouterr().err == ""
    FRAME.comp.parse()
    assert "reading" in capsys.readouterr().err


def test_the_progress_bar_waits_and_can_be_turned_off(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(workers, "PROGRESS_DELAY", 1e9)
    FRAME.comp.impute(repeats=2)
    monkeypatch.setattr(workers, "PROGRESS_DELAY", 0)
    FRAME.comp.impute(repeats=2, progress=False)
    assert capsys.readouterr().err == ""
    FRAME.comp.impute(repeats=2)
    assert "tuning" in capsys.readouterr().err


def test_a_log_gets_no_bar_and_no_stream_is_no_fault(monkeypatch, capsys):
    monkeypatch.setattr(workers, "PROGRESS_DELAY", 0)
    expected = FRAME.comp.impute(repeats=2)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(sys, "stderr", None)
    assert FRAME.comp.impute(repeats=2).equals(expected)


def test_bars_on_many_threads_leave_the_warning_filters_alone(monkeypatch):
    monkeypatch.setattr(workers, "PROGRESS_DELAY", 0)
    monkeypatch.setattr(warnings, "catch_warnings", None)
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: Workers(progress=True).map(abs, range(3)), range(8)))
    assert warnings.filters == before


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "250000 100000\n"}, 3),
        ({"cpu.max": "max 100000\n"}, sys.maxsize),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
        (
            {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"},
            sys.maxsize,
        ),
        ({}, sys.maxsize),
    ],
)
def test_a_containers_quota_bounds_the_cores(files, cores, tmp_path):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    assert workers._quota(tmp_path) == cores


def test_blas_gets_its_threads_back_when_the_last_call_ends():
    def threads():
        return [p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas"]

    before, first, second = threads(), one_blas_thread(), one_blas_thread()
    first.__enter__(), second.__enter__()
    first.__exit__(None, None, None)
    assert set(threads()) <= {1}
    second.__exit__(None, None, None)
    assert threads() == before
