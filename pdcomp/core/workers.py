"""Run blocks of work on threads, behind a progress bar."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from time import monotonic
from typing import Any, TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")

PROGRESS_DELAY = 2.0  # seconds
# OpenBLAS runs a product of up to this many multiplications on the calling thread.
# Stacking such products keeps its threads out of the way of ours.
SMALL_PRODUCT = 2**18


@dataclass(frozen=True)
class Workers:
    """How to run tasks. A task should be short: Ctrl-C waits for those under way."""

    n_jobs: int | None = None
    progress: bool = False

    @property
    def threads(self) -> int:
        """As in joblib: None is one, -1 is all cores, -2 all but one."""
        if self.n_jobs is None:
            return 1
        return self.n_jobs if self.n_jobs > 0 else max(1, _cores() + 1 + self.n_jobs)

    def serial(self) -> Workers:
        return Workers(None, self.progress)

    def quiet(self) -> Workers:
        return Workers(self.n_jobs, progress=False)

    def map(
        self,
        function: Callable[[Task], Result],
        tasks: Sequence[Task],
        label: str = "imputing",
    ) -> list[Result]:
        """Return ``function(task)`` for each task, in order."""
        with ExitStack() as stack:
            outcomes: Iterator[Result]
            if min(self.threads, len(tasks)) > 1:
                pool = ThreadPoolExecutor(self.threads)
                stack.callback(pool.shutdown, cancel_futures=True)
                outcomes = pool.map(function, tasks)
            else:
                outcomes = map(function, tasks)
            due = monotonic() + PROGRESS_DELAY
            results: list[Result] = []
            bar = None
            for outcome in outcomes:
                results.append(outcome)
                if bar is not None:
                    bar.update()
                elif self.progress and monotonic() >= due:
                    bar = stack.enter_context(_bar(label, len(results), len(tasks)))
            return results


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _bar(label: str, done: int, total: int) -> Any:
    with warnings.catch_warnings():
        # Without ipywidgets tqdm warns, then falls back to a text bar, which is fine.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm
    return tqdm(desc=label, initial=done, total=total, unit="block", leave=False)
