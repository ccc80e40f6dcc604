"""Time pdcomp beside its peers, and print the tables of docs/speed.md.

    python benchmarks/speed.py [everyday] [grid] [shapes] [calls] [million]

Needs the extra [sklearn]. With no names it runs all, in about five minutes.
"""

from __future__ import annotations

import argparse
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from time import perf_counter, sleep
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import peers
from tables import Row, show

from pdcomp import Comp, ImputationWarning
from pdcomp.core.methods.jsd import tree
from pdcomp.datasets import simulate

PEER_PAIRS = 3e7  # beyond this many row pairs, KNNImputer is timed on a sample
LOOP_ROWS = 10
ROUNDS = 3


def seconds(*calls: Callable[[], object], rounds: int = ROUNDS) -> list[float]:
    """Each call's median time. They take turns, so a busy spell slows all alike."""
    times: list[list[float]] = [[] for _ in calls]
    for _ in range(rounds):
        for call, taken in zip(calls, times, strict=True):
            sleep(0.12)  # BLAS's threads spin for a while after the previous call
            until = perf_counter() + 0.15
            while (start := perf_counter()) < until:
                call()
                taken.append(perf_counter() - start)
    return [float(np.median(taken)) for taken in times]


def megabytes(call: Callable[[], object]) -> str:
    """The peak that Python and NumPy allocate during a call, its result included."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{peak / 1e6:,.0f}"


def impute(frame: pd.DataFrame, *args: Any, **options: Any) -> Callable[[], object]:
    return partial(Comp(frame).impute, *args, progress=False, **options)


def ms(time: float) -> str:
    return f"{time * 1e3:,.{2 if time < 0.001 else 1 if time < 0.1 else 0}f}"


class Peers:
    """Their times on one table, scaled up from a sample of its incomplete rows."""

    def __init__(self, frame: pd.DataFrame) -> None:
        parts = frame.select_dtypes("number")
        self.values = np.ascontiguousarray(parts)
        self.rows = np.flatnonzero(np.isnan(self.values).any(axis=1))
        sample = self.rows[: int(PEER_PAIRS / len(frame))]
        self.scale = len(self.rows) / len(sample)
        self.mark = "*" if self.scale > 1 else ""
        self.knn = partial(peers.knn_imputer, parts, sample if self.mark else None)

    def loop_ms(self) -> str:
        run = partial(peers.plain_loop, self.values, self.rows[:LOOP_ROWS])
        return ms(seconds(run, rounds=1)[0] * len(self.rows) / LOOP_ROWS) + "*"


def compared(frame: pd.DataFrame, **options: Any) -> Row:
    call, others = impute(frame, 10, 0.5, **options), Peers(frame)
    floors = peers.floors(others.values, others.rows)
    ours, knn, *ways = seconds(call, others.knn, *floors)
    return {
        "pdcomp, ms": ms(ours),
        "KNNImputer, ms": ms(knn * others.scale) + others.mark,
        "times faster": f"{knn * others.scale / ours:.1f}",
        "NumPy loop, ms": others.loop_ms(),
        "times the floor": f"{ours / min(ways):.1f}",
        "pdcomp, MB": megabytes(call),
        "KNNImputer, MB": megabytes(others.knn) + others.mark,
    }


def grid() -> Iterator[Row]:
    """The paper's sizes, and its speed-up of JSD over Aitchison k-NN."""
    for n_rows in (500, 2000, 10_000):
        for n_parts in (10, 20):
            frame = simulate(n_rows, n_parts)
            calls = impute(frame, 10, 0.5), impute(frame, 10, method="aitchison")
            jsd, aitchison = seconds(*calls)
            speed_up = {"Aitchison / JSD": f"{aitchison / jsd:.1f}"}
            yield {"table": f"{n_rows:,} x {n_parts}", **compared(frame), **speed_up}


def everyday() -> Iterator[Row]:
    """Small tables, in ms."""
    for shape in [(30, 6), (500, 10)]:
        frame = simulate(*shape)
        methods = (impute(frame, method=name) for name in ("jsd", "local", "auto"))
        fixed, tuned, local, auto = seconds(impute(frame, 10, 0.5), *methods)
        yield {
            "table": "{} x {}".format(*shape),
            "`impute(10, 0.5)`": ms(fixed),
            "`impute()`": ms(tuned),
            '`"local"`': ms(local),
            '`"auto"`': ms(auto),
        }


def shapes() -> Iterator[Row]:
    """Large and hard tables."""
    gaps, truth = simulate(10_000, 20), simulate(10_000, 20, missing_rows=0)
    rng = np.random.default_rng(0)
    copies = truth.iloc[rng.integers(20, size=len(truth))].set_axis(truth.index)
    counts = pd.DataFrame(
        rng.multinomial(3, truth.to_numpy()) / 3, columns=truth.columns
    )
    dominant = (truth * 1e-4).assign(x1=lambda f: f["x1"] + 0.9999)
    grouped = simulate(100_000, 20, n_groups=5000)
    tables: dict[str, tuple[pd.DataFrame, dict[str, str]]] = {
        "100,000 x 20": (simulate(100_000, 20), {}),
        "100,000 x 20 in 5,000 groups": (grouped, {"by": "group"}),
        "10,000 x 20, 70% zeros": (simulate(10_000, 20, zeros=0.7), {}),
        "10,000 x 20, copies of 20 rows": (copies.where(gaps.notna()), {}),
        "10,000 x 20, in thirds (ties)": (counts.where(gaps.notna()), {}),
        "10,000 x 20, one part at 99.99%": (dominant.where(gaps.notna()), {}),
        "2,000 x 500": (simulate(2000, 500), {}),
    }
    for name, (frame, options) in tables.items():
        yield {"table": name, **compared(frame, **options)}


def calls() -> Iterator[Row]:
    """Other calls on the 10,000 x 20 table."""
    frame = simulate(10_000, 20)
    runs = {"KNNImputer": Peers(frame).knn}
    for text, options in {
        "k=10, alpha=0.5": {"k": 10, "alpha": 0.5},
        "": {},
        'method="local"': {"method": "local"},
    }.items():
        runs[f"impute({text})"] = impute(frame, **options)
        draw = partial(Comp(frame).draw, 100, progress=False, **options)
        runs[f"draw({f'100, {text}'.strip(', ')})"] = draw
    runs["impute(k=10, alpha=0.5, n_jobs=1)"] = impute(frame, 10, 0.5, n_jobs=1)
    times = seconds(*runs.values())
    for position, (name, run) in enumerate(runs.items()):
        time, single = times[position], times[position - 1]
        yield {
            "call": f"`{name}`",
            "ms": ms(time),
            "over KNNImputer": time / times[0],
            "over one `impute`": f"{time / single:.1f}" if "draw" in name else "",
            "MB": megabytes(run),
        }


def million() -> Iterator[Row]:
    """1,000,000 x 10 with one pattern: the tree against the blocked scan."""
    frame = simulate(1_000_000, 10, missing_rows=0)
    frame.iloc[::10, :3] = np.nan
    call, others = impute(frame, 10, 0.5), Peers(frame)
    (by_tree,), (knn,) = seconds(call), seconds(others.knn, rounds=1)
    with patch.object(tree, "pays", lambda queries, donors, _: queries * donors < 0):
        (by_scan,) = seconds(call, rounds=1)
    yield {
        "tree, ms": ms(by_tree),
        "scan, ms": ms(by_scan),
        "times faster": f"{by_scan / by_tree:.1f}",
        "KNNImputer, ms": ms(knn * others.scale) + others.mark,
        "tree, MB": megabytes(call),
    }


def main() -> None:
    sections = {
        section.__name__: section
        for section in (everyday, grid, shapes, calls, million)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(sections))
    names = parser.parse_args().sections
    if unknown := set(names) - set(sections):
        parser.error(f"no such section: {', '.join(unknown)}")
    warnings.simplefilter("ignore", ImputationWarning)
    for name in names:
        print(f"\n{sections[name].__doc__}\n")
        show(sections[name]())
    print("\n* Timed on a sample of the incomplete rows, and scaled up.")


if __name__ == "__main__":
    main()
