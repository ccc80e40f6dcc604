"""Run blocks of work on threads, behind a progress bar."""

from __future__ import annotations

import os
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from threading import Lock
from time import monotonic
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

Task = TypeVar("Task")
Result = TypeVar("Result")

PROGRESS_DELAY = 2.0  # seconds
CGROUP = Path("/sys/fs/cgroup")
# Where cgroups 2 and 1 keep a container's share of the processor, and its period.
_QUOTA_FILES = (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"])

# glibc hands freed memory back to the system, so each task would fault its arrays in
# anew: a tenth of a large call's time. It stops once it has seen a larger block freed,
# of 32 MiB at most (M_MMAP_THRESHOLD in mallopt(3)). This one is never touched.
np.empty(32_000_000, dtype=np.uint8)

_blas_lock = Lock()
_blas_limits: list[Any] = []  # for each call under way; the first has what to restore


@dataclass(frozen=True)
class Workers:
    """How to run tasks. Ctrl-C and the bar wait for those under way, so a task should
    be short, or should itself `map` over short ones.
    """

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
            step = _Step(label, len(tasks), self.progress, stack)
            run = partial(step.run, function)
            outcomes: Iterator[Result] = map(run, tasks)
            if len(tasks) > 1 and self.threads > 1:
                pool = ThreadPoolExecutor(self.threads - 1)
                stack.callback(pool.shutdown, cancel_futures=True)
                stack.callback(step.stop)
                outcomes = _shared_with(pool, run, tasks)
            results: list[Result] = []
            for outcome in outcomes:
                results.append(outcome)
                step.advance()
            return results


class _Step:
    """A `Workers.map` under way. The steps within its tasks look after it."""

    def __init__(self, label: str, total: int, shown: bool, stack: ExitStack) -> None:
        self._label, self._total, self._stack = label, total, stack
        self._outer, self._lock = _current.get(), Lock()
        self._shown, self._due = shown, monotonic() + PROGRESS_DELAY
        self._done, self._stopped = 0, False
        self._bar: Any = None

    def run(self, function: Callable[[Task], Result], task: Task) -> Result:
        token = _current.set(self)
        try:
            return function(task)
        finally:
            _current.reset(token)

    def stop(self) -> None:
        self._stopped = True

    def advance(self) -> None:
        self._done += 1
        if self._bar is not None:
            self._bar.update()
        self._tend(may_show=True)

    def _tend(self, *, may_show: bool) -> None:
        """Give up if this step or an outer one has; and show the bars that are due."""
        if self._stopped:
            raise CancelledError
        if may_show and self._shown and sys.stderr and monotonic() >= self._due:
            with self._lock:
                if self._bar is None:
                    bar = _bar(self._label, self._done, self._total)
                    self._bar = self._stack.enter_context(bar)
        if (outer := self._outer) is not None:
            # A bar for one task would tell less than this step's own.
            outer._tend(may_show=outer._total > 1 or not self._shown)


_current: ContextVar[_Step | None] = ContextVar("step", default=None)


def _shared_with(
    pool: ThreadPoolExecutor, function: Callable[[Task], Result], tasks: Sequence[Task]
) -> Iterator[Result]:
    """As ``pool.map``, but this thread takes its share.

    Were it to wait, two new threads would often start on one core.
    """
    futures = [pool.submit(function, task) for task in tasks]
    pending: deque[Future[Result]] = deque()
    for task, future in zip(tasks, futures, strict=True):
        pending.append(future)
        if future.cancel():
            pending[-1] = Future()
            pending[-1].set_result(function(task))
        while pending and pending[0].done():
            yield pending.popleft().result()
    yield from (future.result() for future in pending)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS's threads out of the way of ours, until the last caller is done."""
    with _blas_lock:
        libraries = [] if _blas_limits else _blas()
        _blas_limits.append([(blas, blas.get_num_threads()) for blas in libraries])
        for blas in libraries:
            blas.set_num_threads(1)
    try:
        yield
    finally:
        with _blas_lock:
            for blas, threads in _blas_limits.pop():
                blas.set_num_threads(threads)


@cache
def _blas() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return min(len(os.sched_getaffinity(0)), _quota(CGROUP))
    return os.cpu_count() or 1


@cache
def _quota(folder: Path) -> int:
    for names in _QUOTA_FILES:
        with suppress(OSError, ValueError):  # no such file, or "max"
            text = " ".join((folder / name).read_text() for name in names)
            quota, period = map(int, text.split())
            if quota > 0:
                return -(-quota // period)
    return sys.maxsize


def _bar(label: str, done: int, total: int) -> Any:
    # tqdm.auto warns if ipywidgets is absent, and no thread may touch the filters.
    notebook = "ipykernel" in sys.modules and "ipykernel" in type(sys.stderr).__module__
    module = "tqdm.notebook" if notebook and find_spec("ipywidgets") else "tqdm"
    return import_module(module).tqdm(
        desc=label,
        initial=done,
        total=total,
        unit="block",
        leave=False,
        disable=False if notebook else None,  # None: only on a terminal
    )
