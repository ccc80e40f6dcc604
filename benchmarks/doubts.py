"""How often the checks on a table doubt a clean one, and what they add to a call.

python benchmarks/doubts.py [--tables 500] [--seed 0]
"""

from __future__ import annotations

import argparse
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from functools import partial
from time import process_time
from typing import Any

import numpy as np
import pandas as pd
from tables import Row, show

from pdcomp import Comp, CompositionError
from pdcomp.frames.doubts.table import doubts

KINDS = [
    "closed",
    "rounded",
    "noisy",
    "open",
    "counts",
    "zeros",
    "groups",
    "few",
    "wide",
]
DOUBT = re.compile(
    "not parts|taken as|as if in one unit|count twice|long format|columns each sum"
    "|Most incomplete rows|far outside|clearly worse|mix numbers"
)
MOVED = re.compile(r"the fills of (.*) did not add up")
CLEARLY_UNDER = 0.03  # of a sum, for a warning that speaks of 5%


def clean(kind: str, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.Series]:
    """A table of nothing but parts in one unit, with gaps, and its true sums."""
    count = rng.integers(5, 16) if kind == "few" else int(20 * 30 ** rng.random())
    width = rng.integers(30, 90) if kind == "wide" else rng.integers(3, 16)
    factors = rng.integers(1, 4)
    logs = rng.normal(size=(count, factors)) @ rng.normal(size=(factors, width))
    logs = logs * rng.uniform(0, 0.5) + rng.normal(
        0, rng.uniform(0.08, 0.7), logs.shape
    )
    logs += rng.normal(
        0, rng.uniform(1, 3) if kind == "open" else rng.uniform(0, 2), width
    )
    groups = rng.integers(rng.integers(2, 6), size=count)
    if kind == "groups":
        logs += rng.normal(size=(6, width))[groups]
    values = np.exp(logs)
    if kind == "zeros":
        values[:, 1:] *= rng.random((count, width - 1)) > rng.uniform(0, 0.7, width - 1)
    shares = values / values.sum(axis=1, keepdims=True)
    if kind == "counts":
        values = (
            rng.poisson(shares * rng.lognormal(rng.uniform(4, 8), 0.4, (count, 1)))
            * 1.0
        )
    elif kind == "rounded":
        values = np.round(100 * shares, rng.integers(3))
    elif kind == "noisy":
        values = (
            rng.uniform(94, 100.5)
            * shares
            * rng.normal(1, rng.uniform(0.002, 0.03), (count, 1))
        )
    elif kind == "closed" or (kind != "open" and rng.random() < 0.5):
        values = shares * rng.choice([1, 24, 100, 1e6])
    else:
        values *= rng.lognormal(rng.uniform(0, 4), rng.uniform(0, 1), (count, 1))
        last = 10 ** (np.floor(np.log10(values + 1e-9)) - 2)  # three digits
        values = np.round(values / last) * last
    truth = pd.DataFrame(values).add_prefix("x")
    frame = truth.mask(gaps(values.shape, rng))
    if kind == "groups":
        frame["kind"] = np.array(list("pqrstu"))[groups]
        frame["checked"] = rng.random(count) < 0.3
    return frame, truth.sum()


def gaps(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Scattered, in a few rows only, or in the same columns of many rows."""
    cells, rows = rng.random(shape), rng.random((shape[0], 1))
    return [
        cells < rng.uniform(0.02, 0.35),
        (cells < 0.5) & (rows < 0.15),
        (rng.permutation(shape[1]) < shape[1] / 3) & (rows < 0.4),
    ][rng.integers(3)]


def heard(frame: pd.DataFrame, **options: Any) -> tuple[pd.DataFrame | None, str]:
    """The filled table, or None if it was refused, and the warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            # A small grid, since two checks read the errors of the tuning.
            filled = Comp(frame).impute(
                [3, 10], 1, False, progress=False, n_jobs=1, **options
            )
        except CompositionError:
            return None, ""
    return filled, "".join(str(warning.message) for warning in caught)


def tally(frame: pd.DataFrame, sums: pd.Series) -> dict[str, int]:
    """The doubts about a table, and apart from them the warning on moved sums."""
    found = {"tables": 1}
    for name, parts in [("without parts=", None), ("with", sums.index)]:
        filled, text = heard(frame, parts=parts)
        found[name] = int(filled is None or bool(DOUBT.search(text)))
    named = re.findall(r"x\d+", "".join(MOVED.findall(text)))
    moved = 0 * sums if filled is None else (filled[sums.index].sum() / sums - 1).abs()
    return found | {
        "said to move a sum": int(bool(named)),
        "falsely": int(bool(named) and moved[named].max() < CLEARLY_UNDER),
        "falsely for a part": int((moved[named] < CLEARLY_UNDER).any()),
    }


def false_alarms(tables: int, seed: int) -> Iterator[Row]:
    counts: dict[str, Counter[str]] = {kind: Counter() for kind in [*KINDS, "all"]}
    for number in range(tables):
        kind = KINDS[number % len(KINDS)]
        found = tally(*clean(kind, np.random.default_rng([seed, number])))
        counts[kind].update(found)
        counts["all"].update(found)
    yield from ({"kind": kind, **found} for kind, found in counts.items())
    rates = {name: f"{found / tables:.1%}" for name, found in counts["all"].items()}
    yield {"kind": "rate"} | rates | {"tables": ""}


def costs() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    warnings.simplefilter("ignore")
    for count, width in [(30, 6), (500, 10), (10_000, 20), (2000, 500)]:
        values = rng.lognormal(rng.normal(size=width), 0.5, (count, width))
        cells, rows = rng.random(values.shape), rng.random((count, 1))
        shares, few = (
            values / values.sum(axis=1, keepdims=True),
            (cells < 0.5) & (rows < 0.1),
        )
        for kind, table in {
            "closed": np.where(few, np.nan, shares),
            "open": np.where(few, np.nan, values),
            "open, 30% gaps": np.where(cells < 0.3, np.nan, values),
        }.items():
            if width > 100 and "gaps" in kind:
                continue
            row: Row = {"table": f"{count:,} x {width}, {kind}"}
            for name, named in [("with parts=", True), ("without", False)]:
                call, checks = milliseconds(table, named)
                row[f"{name}, ms"] = f"{call - checks:.1f} + {checks:.2f}"
                row[f"{name}, added"] = f"{checks / (call - checks):.1%}"
            yield row


def milliseconds(table: np.ndarray, named: bool) -> list[float]:
    """The median CPU time of a call, and of the checks within it, taken in turns."""
    frame = pd.DataFrame(table)
    parts = frame.columns if named else None
    calls = [
        partial(Comp(frame).impute, 10, 0.5, parts=parts, progress=False),
        partial(doubts, frame, frame.columns, table, named=named, used=()),
    ]
    times = np.zeros((30 if len(table) < 1000 else 3, 2))
    for turn, which in np.ndindex(times.shape):
        start = process_time()
        calls[which]()
        times[turn, which] = 1000 * (process_time() - start)
    return np.median(times, axis=0).tolist()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    show(false_alarms(arguments.tables, arguments.seed))
    print()
    show(costs())
