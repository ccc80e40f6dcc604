"""How time and memory grow with ten times the rows, and with ten times the parts.

    python benchmarks/growth.py [--rows 1000] [--parts 10] [--only auto survey]

The calls use one thread and are timed by the processor, so other load matters little.
A ratio of 10 is linear growth. The run takes about two minutes.
"""

from __future__ import annotations

import argparse
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from time import process_time
from timeit import repeat
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax
from tables import Row, show

from pdcomp import Comp, ImputationWarning
from pdcomp.datasets import simulate

Call = Callable[[], object]
RUNNING: dict[str, Any] = {"n_jobs": 1, "progress": False}
DATES = 50  # of each entity


def logs(rows: int, parts: int) -> np.ndarray:
    """Four factors and noise, so that the parts say much about each other."""
    rng = np.random.default_rng(0)
    common = rng.normal(size=(rows, 4)) @ rng.normal(0, 0.4, (4, parts))
    return common + rng.normal(0, 0.2, common.shape)


def with_gaps(logs: np.ndarray) -> pd.DataFrame:
    """Closed rows, of which a tenth lack 30% of their parts."""
    gaps = simulate(*logs.shape).isna()
    return pd.DataFrame(softmax(logs, axis=1), columns=gaps.columns).mask(gaps)


def plain(rows: int, parts: int, **options: Any) -> Call:
    return partial(Comp(with_gaps(logs(rows, parts))).impute, **options, **RUNNING)


def panel(rows: int, parts: int) -> Call:
    entity, date = np.divmod(np.arange(rows), DATES)
    steps = np.random.default_rng(1).normal(0, 0.1, (rows, parts))
    walks = pd.DataFrame(steps).groupby(entity).cumsum().to_numpy()
    frame = with_gaps(logs(rows, parts)[entity] + walks).assign(id=entity, t=date)
    return partial(Comp(frame).impute, entity="id", time="t", **RUNNING)


def survey(rows: int, parts: int) -> Call:
    rng = np.random.default_rng(1)
    place, waves = rng.random((rows, 2)), rng.normal(0, 10, (2, parts))
    frame = with_gaps(np.sin(place @ waves) + logs(rows, parts) / 2)
    frame[["x", "y"]] = place
    return partial(Comp(frame).impute, coordinates=["x", "y"], **RUNNING)


def censored(rows: int, parts: int) -> Call:
    """Every third part has a fifth of its values below a limit."""
    frame = pd.DataFrame(np.exp(logs(rows, parts)))
    limits = frame.iloc[:, ::3].quantile(0.2)
    frame = frame.mask(frame.lt(limits.reindex(frame.columns)))
    return partial(Comp(frame).impute, limits=limits, **RUNNING)


def flagged(rows: int, parts: int) -> Call:
    """Text, with a column of flags for each part."""
    values = pd.DataFrame(np.exp(logs(rows, parts))).add_prefix("p").round(3)
    flags = values.lt(0.5).map({True: "<", False: ""}.get).add_suffix(".rmk")
    frame = values.astype(str).join(flags)
    return partial(Comp(frame).parse, flags="{}.rmk", progress=False)


def draws(rows: int, parts: int) -> Call:
    return partial(Comp(with_gaps(logs(rows, parts))).draw, 20, **RUNNING)


CALLS: dict[str, tuple[str, Callable[[int, int], Call]]] = {
    "default": ("`impute()`", plain),
    "local": ('`method="local"`', partial(plain, method="local")),
    "auto": ('`method="auto"`', partial(plain, method="auto")),
    "panel": ("`entity=`, `time=`", panel),
    "survey": ("`coordinates=`", survey),
    "limits": ("`limits=`", censored),
    "draws": ("`draw(20)`", draws),
    "parse": ("`parse(flags=)`", flagged),
}
USUAL = [name for name in CALLS if name != "survey"]  # which takes a minute more


def cost(call: Call) -> tuple[float, float]:
    """The least seconds of three runs, and the peak MB that Python and NumPy take."""
    tracemalloc.start()  # which slows the call, so it is timed in runs of its own
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(repeat(call, timer=process_time, repeat=3, number=1)), peak / 1e6


def growth(name: str, rows: int, parts: int) -> Row:
    label, make = CALLS[name]
    shapes = (rows, parts), (10 * rows, parts), (rows, 10 * parts)
    base, long, wide = (np.array(cost(make(*shape))) for shape in shapes)
    row = {"call": label, "s": f"{base[0]:.2f}", "MB": f"{base[1]:.0f}"}
    for axis, (time, memory) in {"rows": long / base, "parts": wide / base}.items():
        row |= {f"{axis}: time": f"{time:.1f}", f"{axis}: memory": f"{memory:.1f}"}
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=1000)
    parser.add_argument("--parts", type=int, default=10)
    parser.add_argument("--only", nargs="+", choices=list(CALLS), default=USUAL)
    options = parser.parse_args()
    warnings.simplefilter("ignore", ImputationWarning)
    print(f"From {options.rows:,} x {options.parts}\n")
    show(growth(name, options.rows, options.parts) for name in options.only)


if __name__ == "__main__":
    main()
