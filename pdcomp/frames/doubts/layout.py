"""Tables whose rows are not samples: transposed, or long."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Floats, row_sums
from pdcomp.frames.messages import listing

MOST_PARTS = 2000  # rows; a longer table is taken for one of samples, and not searched
MOST_KEYS = 8  # numeric columns; a long table has one of amounts, and a few keys


def transposed(values: Floats) -> list[str]:
    if len(values) > MOST_PARTS or values.shape[1] < 3:
        return []
    # Some columns show the pattern. If many of their sums differ more than twofold,
    # they are not samples of one size.
    values = values[:, :64]
    seen = values >= 0
    zeroed = np.where(seen, values, 0)
    sums = np.sort(zeroed.sum(axis=0))
    if not sums[len(sums) // 3] > 0.5 * sums[-1 - len(sums) // 5]:
        return []
    means = row_sums(zeroed) / np.maximum(seen.sum(axis=1), 1)
    filled = np.where(seen, values, means[:, None])
    sums, whole = filled.sum(axis=0), seen.all(axis=0)
    total, miss = _centre(sums)
    shares = min(abs(total / 100 - 1), abs(total - 1)) < 0.03 and miss < 0.05
    found = shares and means.std() > 0.25 * means.mean() and len(sums) > 3
    if not found and (n_whole := np.count_nonzero(whole)) >= 3:
        total, miss = _centre(sums[whole])
        if miss < 0.02:
            # Long columns of like parts have like sums, but only as chance allows.
            chance = np.sqrt(filled.var(axis=1).sum()) / total
            # The fewer the columns, the more easily they agree by luck.
            found = miss < chance * min(0.15, 10.0 ** (n_whole - 7))
    if not found or means.std() < 0.1 * means.mean():  # or the rows share a sum too
        return []
    return [
        f"The columns each sum to about {total:.3g} and the rows do not. If each "
        "column is a sample, move the parts' names to the index and use df.T."
    ]


def _centre(sums: Floats) -> tuple[float, float]:
    """The median, and how far from it three in four lie, as a share of it."""
    centre = np.sort(sums)[len(sums) // 2]
    return centre, np.sort(np.abs(sums / centre - 1))[3 * len(sums) // 4]


def long_format(
    frame: pd.DataFrame, labels: pd.Index[Any], values: Floats, texts: list[int]
) -> list[str]:
    """One column of amounts, one that names their part, and keys to the sample."""
    if not 0 < len(labels) <= MOST_KEYS or not frame.columns.is_unique:
        return []
    gaps = np.isnan(values).sum(axis=0)
    repeated = (values == values[len(values) // 2]).sum(axis=0) > 1
    if gaps.max() < 0.8 * gaps.sum() or (~repeated & (gaps == 0)).sum() > 1:
        return []
    codes = {}
    for label in [*frame.columns[texts], *labels]:
        try:
            codes[label] = pd.factorize(frame[label], use_na_sentinel=False)[0]
        except (TypeError, NotImplementedError):  # cells such as lists
            continue
    sizes = {label: code.max() + 1 for label, code in codes.items()}
    which = int(np.argmax(gaps if gaps.any() else [sizes[x] for x in labels]))
    # Fourth roots, so that the largest part does not decide alone.
    amounts = values[:, which] ** 0.25
    seen, found = amounts >= 0, []
    for name in frame.columns[texts]:
        if not 2 <= sizes.get(name, 0) <= len(frame) / 2:
            continue
        samples, keys = np.zeros(len(frame), dtype=int), []
        for key, code in codes.items():
            # A unit or a limit goes with the part, and a row's number with neither.
            pairs = len(pd.unique(code * sizes[name] + codes[name]))
            numbers_rows = sizes[key] == len(frame) and key not in labels
            if key != labels[which] and pairs > sizes[name] and not numbers_rows:
                samples = pd.factorize(samples * sizes[key] + code)[0]
                keys.append(key)
        cells = len(pd.unique(samples * sizes[name] + codes[name]))
        if cells >= max(0.9 * len(frame), 1.6 * (samples.max() + 1)) and keys:
            # The parts differ more in size than the samples do.
            part = codes[name][seen]
            means = np.bincount(part, amounts[seen]) / np.bincount(part)
            spare = max(1, seen.sum() - sizes[name])
            found.append((np.sum((amounts[seen] - means[part]) ** 2) / spare, name))
    if not found:
        return []
    name = min(found, key=lambda pair: pair[0])[1]
    return [
        f"The table seems to be in long format: {listing(labels[[which]])} holds the "
        f"amounts, and {listing([name])} may name their parts. Give each sample one "
        "row and each part a column with df.pivot(index=, columns=, values=)."
    ]
