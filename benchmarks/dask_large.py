"""Impute a grouped Parquet table that is several times the workers' memory.

    python benchmarks/dask_large.py

Every group is scattered over all the files, and a few rows have no group, so that they
search the whole table. The files, and what the workers spill, take about four times
the table's size in a temporary directory. Needs the extra [dask], and Linux or macOS.
"""

import argparse
import os
import resource
import sys
import tempfile
import time
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

from pdcomp import Comp
from pdcomp.dask import DaskComp

WORKERS = 2
PARTS = [f"x{number}" for number in range(10)]
COVARIATES = [f"z{number}" for number in range(20)]  # carried along
ROW_BYTES = 8 * (len(PARTS) + len(COVARIATES) + 1)
GROUP_ROWS = 2000
UNLABELLED = 2  # incomplete rows in each file
K, ALPHA = 10, 0.5


def write_table(folder: Path, files: int, rows: int, incomplete: float) -> None:
    groups = max(1, files * rows // GROUP_ROWS)
    shapes = np.random.default_rng(0).uniform(1, 8, (groups, len(PARTS)))
    folder.mkdir()
    for number in range(files):
        rng = np.random.default_rng([1, number])
        group = rng.integers(groups, size=rows)
        values = rng.standard_gamma(shapes[group])
        values /= values.sum(axis=1, keepdims=True)
        damaged = np.flatnonzero(rng.random(rows) < incomplete)
        hidden = rng.random((len(damaged), len(PARTS))).argsort(axis=1)[:, :3]
        values[damaged[:, None], hidden] = np.nan
        frame = pd.DataFrame(values, columns=PARTS).assign(group=group.astype(float))
        frame.loc[damaged[:UNLABELLED], "group"] = np.nan
        frame[COVARIATES] = rng.random((rows, len(COVARIATES)))
        frame.to_parquet(folder / f"part.{number}.parquet", use_dictionary=False)


def impute(scratch: Path, limit: int) -> tuple[float, int]:
    """The seconds taken, and the largest peak memory of a worker in bytes."""
    # Arrow's own allocator keeps freed memory, which a small worker cannot spare.
    os.environ["ARROW_DEFAULT_MEMORY_POOL"] = "system"
    # Half of a small worker goes to imports, so it must spill early and send little.
    config = {
        "distributed.worker.memory.target": 0.05,
        "distributed.worker.transfer.message-bytes-limit": "5MB",
        "distributed.p2p.comm.buffer": "10MB",
        "distributed.p2p.storage.buffer": "10MB",
        "temporary-directory": str(scratch),
    }
    with (
        dask.config.set(config),
        LocalCluster(
            n_workers=WORKERS,
            threads_per_worker=1,
            memory_limit=limit,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            silence_logs="ERROR",
        ) as cluster,
        Client(cluster) as client,
    ):
        processes = client.run(os.getpid)
        start = time.perf_counter()
        table = DaskComp(dd.read_parquet(scratch / "in"))
        table.impute(K, ALPHA, by="group", parts=PARTS).to_parquet(
            scratch / "out", write_index=False, use_dictionary=False
        )
        seconds = time.perf_counter() - start
        assert client.run(os.getpid) == processes, "a worker ran out of memory"
        return seconds, max(client.run(peak_memory).values())


def peak_memory() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def check(scratch: Path, files: int) -> tuple[int, int]:
    """Check every row, and a few groups against pandas; count the filled rows."""
    n_filled, before, after = 0, [], []
    for number in range(files):
        given = pd.read_parquet(scratch / "in" / f"part.{number}.parquet")
        result = pd.read_parquet(scratch / "out" / f"part.{number}.parquet")
        assert result.mask(given.isna()).equals(given), "an observed value changed"
        assert (result[PARTS] > 0).all(axis=None), "a gap is left"
        np.testing.assert_allclose(result[PARTS].sum(axis=1), 1, rtol=1e-12)
        n_filled += int(given[PARTS].isna().any(axis=1).sum())
        chosen = given["group"] % 500 == 0
        before.append(given[chosen])
        after.append(result[chosen])
    sample = pd.concat(before)
    expected = Comp(sample).impute(K, ALPHA, by="group", parts=PARTS, progress=False)
    pd.testing.assert_frame_equal(pd.concat(after), expected, rtol=1e-9, atol=0)
    return n_filled, sample["group"].nunique()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--limit", type=int, default=500, help="MB for each worker")
    parser.add_argument("--times", type=float, default=3.0, help="table over limits")
    parser.add_argument("--file-rows", type=int, default=75_000)
    parser.add_argument("--incomplete", type=float, default=0.05, help="share of rows")
    options = parser.parse_args()
    limit, rows = options.limit * 10**6, options.file_rows
    files = int(np.ceil(options.times * WORKERS * limit / (rows * ROW_BYTES)))
    size = files * rows * ROW_BYTES
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        write_table(scratch / "in", files, rows, options.incomplete)
        seconds, peak = impute(scratch, limit)
        print(f"time     {seconds:.0f} s")
        print(f"peak     {peak / 1e6:.0f} MB in one worker", flush=True)
        n_filled, n_compared = check(scratch, files)
    print(f"table    {files * rows:,} rows x {len(PARTS)} parts in {files} files")
    print(f"         and {len(COVARIATES) + 1} other columns")
    print(f"groups   {files * rows // GROUP_ROWS:,}, each scattered over all files")
    print(f"size     {size / 1e6:,.0f} MB, {size / WORKERS / limit:.1f} x the limits")
    print(f"limit    {WORKERS} workers x {options.limit} MB")
    print(f"filled   {n_filled:,} rows")
    print(f"checked  every row's cells and sum, and {n_compared} groups against pandas")


if __name__ == "__main__":
    main()
