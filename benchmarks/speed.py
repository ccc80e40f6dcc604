"""Time pdcomp beside its peers, and print the tables of docs/speed.md.

    python benchmarks/speed.py [grid] [shapes] [calls] [million]

Needs the extra [sklearn]. With no names it runs all four, in a few minutes.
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
from pdcomp.core.search import tree
from pdcomp.datasets import simulate

PEER_PAIRS = 2e7  # beyond this many row pairs, KNNImputer is timed on a sample
LOOP_ROWS = 20


def seconds(call: Callable[[], object], budget: float = 1.5) -> float:
    """The median of as many runs as fit in the budget, and at least one."""
    sleep(0.2)  # BLAS's threads spin for a while after the previous call
    times: list[float] = []
    while not times or (sum(times) < budget and len(times) < 200):
        start = perf_counter()
        call()
        times.append(perf_counter() - start)
    return float(np.median(times))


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
    return f"{time * 1e3:,.{1 if time < 0.1 else 0}f}"


class Peers:
    """Their times on one table, scaled up from a sample of its incomplete rows."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.values = np.ascontiguousarray(frame.select_dtypes("number"))
        self.rows = np.flatnonzero(np.isnan(self.values).any(axis=1))
        sample = self.rows[: max(20, int(PEER_PAIRS / len(frame)))]
        self.run_knn = partial(peers.knn_imputer, self.values, sample)
        self.knn = seconds(self.run_knn, 3) * len(self.rows) / len(sample)
        self.knn_ms = ms(self.knn) + ("*" if len(sample) < len(self.rows) else "")

    def loop_ms(self) -> str:
        run = partial(peers.plain_loop, self.values, self.rows[:LOOP_ROWS])
        return ms(seconds(run, 0.2) * len(self.rows) / LOOP_ROWS) + "*"

    def floor(self) -> float:
        return float(np.median([peers.floor(self.values, self.rows) for _ in range(5)]))


def compared(frame: pd.DataFrame, **options: Any) -> tuple[Row, float]:
    call = impute(frame, 10, 0.5, **options)
    ours, others = seconds(call, 3 if len(frame) > 10_000 else 1), Peers(frame)
    floor = others.floor()
    row = {
        "pdcomp, ms": ms(ours),
        "KNNImputer, ms": others.knn_ms,
        "times faster": f"{others.knn / ours:.1f}",
        "NumPy loop, ms": others.loop_ms(),
        "floor, ms": ms(floor),
        "times the floor": f"{ours / floor:.1f}",
        "pdcomp, MB": megabytes(call),
        "KNNImputer, MB": megabytes(others.run_knn)
        + others.knn_ms[-1].strip("0123456789"),
    }
    return row, ours


def grid() -> Iterator[Row]:
    """The paper's sizes, and its speed-up of JSD over Aitchison k-NN."""
    for n_rows in (500, 1000, 2000, 5000, 10_000):
        for n_parts in (10, 15, 20):
            frame = simulate(n_rows, n_parts)
            row, ours = compared(frame)
            aitchison = seconds(impute(frame, 10, method="aitchison"), 0.5)
            speed_up = {"Aitchison / JSD": f"{aitchison / ours:.1f}"}
            yield {"table": f"{n_rows:,} x {n_parts}", **row, **speed_up}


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
        yield {"table": name, **compared(frame, **options)[0]}


def calls() -> Iterator[Row]:
    """Other calls on the 10,000 x 20 table."""
    frame = simulate(10_000, 20)
    knn = Peers(frame)
    yield {
        "call": "`KNNImputer`",
        "ms": knn.knn_ms,
        "ratio": "",
        "MB": megabytes(knn.run_knn),
    }
    for name, options in {
        "k=10, alpha=0.5": {"k": 10, "alpha": 0.5},
        "k=10, alpha=0.5, n_jobs=1": {"k": 10, "alpha": 0.5, "n_jobs": 1},
        "": {},
        'method="local"': {"method": "local"},
    }.items():
        call = impute(frame, **options)
        time = seconds(call)
        ratio = f"{time / knn.knn:.3f} of KNNImputer"
        yield {
            "call": f"`impute({name})`",
            "ms": ms(time),
            "ratio": ratio,
            "MB": megabytes(call),
        }
        if "n_jobs" not in options:
            draw = partial(Comp(frame).draw, 100, progress=False, **options)
            drawing = seconds(draw)
            yield {
                "call": f"`draw({f'100, {name}'.strip(', ')})`",
                "ms": ms(drawing),
                "ratio": f"{drawing / time:.1f} of that `impute`",
                "MB": megabytes(draw),
            }


def million() -> Iterator[Row]:
    """1,000,000 x 10 with one pattern: the tree against the blocked scan."""
    frame = simulate(1_000_000, 10, missing_rows=0)
    frame.iloc[::10, :3] = np.nan
    call = impute(frame, 10, 0.5)
    by_tree = seconds(call)
    with patch.object(tree, "pays", lambda queries, donors, _: queries * donors < 0):
        by_scan = seconds(call)
    yield {
        "tree, ms": ms(by_tree),
        "scan, ms": ms(by_scan),
        "times faster": f"{by_scan / by_tree:.1f}",
        "KNNImputer, ms": Peers(frame).knn_ms,
        "tree, MB": megabytes(call),
    }


def main() -> None:
    sections = {section.__name__: section for section in (grid, shapes, calls, million)}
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
