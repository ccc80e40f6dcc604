"""Share a search out among the cheapest ways to find candidates."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from threading import local
from typing import TypeAlias

import numpy as np

from pdcomp.core.arrays import (
    Ints,
    distinct_rows,
    ranges,
    run_lengths,
    run_starts,
    slices,
)
from pdcomp.core.methods.jsd import scan, tree
from pdcomp.core.methods.jsd.index import DonorIndex, Probes
from pdcomp.core.methods.jsd.refine import refine
from pdcomp.core.methods.neighbours import Neighbours
from pdcomp.core.workers import Workers

# Receives positions among the probes, the row of the neighbours that serves each
# (equal probes share one), and the neighbours. It is called from several threads.
Consumer: TypeAlias = Callable[[Ints, Ints, Neighbours], None]
Task: TypeAlias = Callable[[], None]

# These settle time and memory only: the neighbours are the same for any values.
DIRECT_CELLS = 2**16  # a group with less work than this is not worth a scan
FEW_PAIRS = 2**15  # with no more, looking for equal probes costs more than it saves
# Tens of milliseconds a task: long beside Python's overhead, and short for Ctrl-C.
TASK_CELLS = 2**20  # measured directly
TASK_NEIGHBOURS = 2**13  # averaged
TASK_PAIRS = 2**25  # scanned
SHARED_PRODUCTS = 2**24  # a smaller scan is over before a thread has started


def search(
    index: DonorIndex, probes: Probes, k: int, consume: Consumer, workers: Workers
) -> None:
    """Hand every probe's k nearest donors to ``consume``, a block at a time."""
    if len(probes):
        _Search(index, probes, k, consume).run(workers)


class _Search:
    def __init__(
        self, index: DonorIndex, probes: Probes, k: int, consume: Consumer
    ) -> None:
        self.index = index
        self.k = k
        self.consume = consume
        self.memory = local()
        self.order: Ints = np.arange(len(probes))
        self.starts: Ints = self.order
        self.probes = probes
        if len(probes) * len(index.count) > FEW_PAIRS:
            self.order, self.starts = probes.copies()
            self.probes = probes.take(self.order[self.starts])
        self.copies = run_lengths(self.starts, len(probes))
        self.first, self.size = index.spans(self.probes.group)
        self.width = probes.observed.shape[1]

    def run(self, workers: Workers) -> None:
        left = self.by_trees(workers)
        left = left[np.argsort(self.probes.group[left], kind="stable")]
        opens = np.flatnonzero(run_starts(self.probes.group[left]))
        members = run_lengths(opens, len(left))
        donors = self.size[left[opens]]
        scanned = (members * donors * self.width > DIRECT_CELLS) & (donors > 3 * self.k)
        tasks = self.direct_tasks(left[~np.repeat(scanned, members)])
        for start, count in zip(opens[scanned], members[scanned], strict=True):
            tasks += self.scan_tasks(left[start : start + count], workers.threads)
        workers.map(lambda task: task(), tasks)

    def deliver(self, block: Ints, probe: Ints, entry: Ints) -> None:
        neighbours = refine(self.index, self.probes.take(block), probe, entry, self.k)
        copies = self.copies[block]
        positions = self.order[ranges(self.starts[block], copies)]
        self.consume(positions, np.arange(len(block)).repeat(copies), neighbours)

    def direct_tasks(self, which: Ints) -> list[Task]:
        """Tasks for small groups, many at once: every donor is a candidate."""

        def task(block: Ints) -> None:
            probe = np.arange(len(block)).repeat(self.size[block])
            entry = self.index.by_group[ranges(self.first[block], self.size[block])]
            self.deliver(block, probe, entry)

        if not len(which):
            return []
        work = np.cumsum(self.size[which] + 1) * self.width // TASK_CELLS
        cuts = [*run_starts(work).nonzero()[0].tolist(), len(which)]
        return [partial(task, which[start:stop]) for start, stop in pairwise(cuts)]

    def scan_tasks(self, which: Ints, threads: int) -> list[Task]:
        """Tasks for the probes of one group."""
        scanner = scan.Scanner(
            self.index, self.probes.group[which[0]], self.k, self.memory
        )

        def task(block: Ints) -> None:
            for run, probe, entry in scanner.candidates(self.probes.take(block)):
                self.deliver(block[run], probe, entry)

        # Few, large tasks spare Python's overhead; yet each thread must get its share.
        size = min(TASK_NEIGHBOURS // self.k, TASK_PAIRS // self.size[which[0]])
        pieces = -(-len(which) // max(size, scan.block_size(self.width)))
        if len(which) * self.size[which[0]] * self.width > SHARED_PRODUCTS:
            pieces += -pieces % threads
        runs = slices(len(which), -(-len(which) // pieces))
        return [partial(task, which[run]) for run in runs]

    def by_trees(self, workers: Workers) -> Ints:
        """Serve the patterns that repay a tree, and return the other probes."""
        probes = self.probes
        left = np.ones(len(probes), dtype=bool)
        any_donor = probes.needs is None and probes.wanted is None
        plain = any_donor and not probes.aggregates.size
        observed = probes.observed.sum(axis=1)
        if plain and tree.pays(np.array(len(probes)), self.size.max(), observed.min()):
            patterns, pattern = distinct_rows(probes.observed)
            keys = probes.group * len(patterns) + pattern
            _, first, key, counts = np.unique(keys, True, True, True)
            for chosen in np.flatnonzero(
                tree.pays(counts, self.size[first], observed[first])
            ):
                which = np.flatnonzero(key == chosen)
                left[which] = False
                left[self.by_tree(which, workers)] = True
        return np.flatnonzero(left)

    def by_tree(self, which: Ints, workers: Workers) -> Ints:
        probes = self.probes.take(which)
        finder = tree.Tree(self.index, probes.group[0], probes.observed[0], self.k)
        which = which[finder.locality_order(probes)]

        def task(run: slice) -> Ints:
            block = which[run]
            probe, entry, unsure = finder.candidates(self.probes.take(block))
            served = np.ones(len(block), dtype=bool)
            served[unsure] = False
            if served.any():
                self.deliver(block[served], (served.cumsum() - 1)[probe], entry)
            return block[unsure]

        runs = slices(len(which), TASK_NEIGHBOURS // self.k)
        return np.concatenate(workers.map(task, runs))
