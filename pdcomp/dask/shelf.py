"""Values that a task fetches one at a time, where all together exceed its worker.

As inputs in the graph they would be loaded at once, or take a task for each pair.
"""

from __future__ import annotations

import time
from contextlib import suppress
from dataclasses import dataclass
from threading import Thread
from typing import Any

import distributed

from pdcomp.dask.graph import Box, this_worker

PATIENCE = 600  # seconds to wait for a value, should its worker have died
POLL = 30.0  # seconds


@dataclass(frozen=True)
class Shelved:
    """On a cluster the value stays with a worker, which may spill it."""

    place: Box | distributed.Variable

    @classmethod
    def of(cls, value: Any) -> Shelved:
        if not (worker := this_worker()):
            return cls(Box(value))
        client, variable = distributed.get_client(), distributed.Variable()
        variable.set(client.scatter(Box(value), [worker.address], hash=False), PATIENCE)
        watched = client, variable, worker.get_current_task()
        Thread(target=_clear_after, args=watched, daemon=True).start()
        return cls(variable)

    def get(self) -> Any:
        if isinstance(self.place, Box):
            return self.place.value
        return self.place.get(PATIENCE).result(PATIENCE).value


def _clear_after(client: Any, variable: Any, task: Any) -> None:
    """The scheduler knows a task until its computation is done, failed or cancelled."""
    with suppress(OSError, RuntimeError):  # the cluster has closed
        while client.run_on_scheduler(_is_known, task):
            time.sleep(POLL)
        variable.delete()


def _is_known(task: Any, dask_scheduler: Any) -> bool:
    return task in dask_scheduler.tasks
