"""Array types, and the idioms that NumPy lacks."""

from __future__ import annotations

from functools import cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]
FloatType: TypeAlias = type[np.floating[Any]]


def ranges(starts: Ints, lengths: Ints) -> Ints:
    """Concatenate ``arange(start, start + length)`` over all pairs."""
    shifts = (starts + lengths - lengths.cumsum()).repeat(lengths)
    return np.arange(len(shifts)) + shifts


def padded(pieces: list[Ints]) -> tuple[Ints, Bools]:
    """As rows, each filled up with its first entry; and which entries are its own."""
    lengths = np.array([len(piece) for piece in pieces])
    own = np.arange(lengths.max()) < lengths[:, None]
    places = (lengths.cumsum() - lengths)[:, None] + own * np.arange(own.shape[1])
    return np.concatenate(pieces).take(places), own


def matches(sorted_labels: Ints, wanted: Ints) -> tuple[Ints, Ints]:
    """Pair each position in ``wanted`` with each position that has that label."""
    first = np.searchsorted(sorted_labels, wanted)
    sizes = np.searchsorted(sorted_labels, wanted, side="right") - first
    return np.repeat(np.arange(len(wanted)), sizes), ranges(first, sizes)


def distinct_rows(mask: Bools) -> tuple[Bools, Ints]:
    """Return the distinct rows of a mask, and which of them each row is."""
    packed = np.ascontiguousarray(np.packbits(mask, axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return mask[first], which


def row_sums(values: Floats) -> Floats:
    """Sum over the last axis; for short rows, several times faster than ``sum``."""
    return np.einsum("...j->...", values)


def row_maxima(values: Floats) -> Floats:
    """Over the last axis. Below some 32 columns, it pays to make that the first."""
    if values.shape[-1] > 32:
        return values.max(axis=-1)
    return np.ascontiguousarray(values.T).max(axis=0).T


def row_dots(left: Floats | Bools, right: Floats | Bools) -> Floats:
    return np.einsum("...j,...j->...", left, right)


def column_reduce(ufunc: np.ufunc, values: Floats, initial: float) -> Floats:
    """Reduce over the rows. NumPy is far faster if many lie side by side."""
    count, width = values.shape
    # 32 rows side by side; a short table would not repay the reshaping.
    if count > 1000 and values.flags.c_contiguous:
        folded = ufunc.reduce(values[count % 32 :].reshape(-1, 32 * width))
        values = np.vstack([values[: count % 32], folded.reshape(32, width)])
    return ufunc.reduce(values, initial=initial)


def median(values: Floats) -> Floats:
    """Over the rows. Sorting is several times faster than NumPy's on small arrays."""
    ordered, last = np.sort(values, axis=0), len(values) - 1
    return (ordered[last // 2] + ordered[(last + 1) // 2]) / 2


def observed_means(amounts: Floats) -> Floats:
    """Each column's mean without its NaNs; 0 if it has nothing else."""
    return np.fmax(amounts, 0).sum(axis=0) / (amounts >= 0).sum(axis=0).clip(1)


def divide(numbers: Ints, divisor: int) -> tuple[Ints, Ints]:
    """As ``divmod``, but several times faster."""
    quotient = numbers // divisor
    return quotient, numbers - quotient * divisor


def slices(length: int, size: int) -> list[slice]:
    """Cut ``range(length)`` into near-equal pieces of at most ``size``."""
    pieces = -(-length // max(1, size))
    return [
        slice(length * piece // pieces, length * (piece + 1) // pieces)
        for piece in range(pieces)
    ]


def strided(rows: NDArray[Any], most: int) -> NDArray[Any]:
    """At most so many rows, at equal steps from the first."""
    return rows[:: 1 + len(rows) // most]


def places_by_label(labels: Ints) -> list[Ints]:
    """The places that have each label, in rising order of the labels."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(run_starts(labels[order]))[1:])


def run_starts(labels: Ints | Floats) -> Bools:
    """True where a label differs from the one before it."""
    starts = np.empty(len(labels), dtype=bool)
    starts[:1] = True
    np.not_equal(labels[1:], labels[:-1], out=starts[1:])
    return starts


def run_lengths(starts: Ints, length: int) -> Ints:
    return np.concatenate([starts[1:], [length]])[: len(starts)] - starts


def row_hashes(values: Floats) -> NDArray[np.uint64]:
    bits = np.ascontiguousarray(values, dtype=np.float64).view(np.uint64)
    hashes = np.empty(len(bits), dtype=np.uint64)
    for rows in slices(len(bits), 2**15 // bits.shape[1]):
        # Round numbers have no low bits, and products carry upward only.
        folded = bits[rows] >> np.uint64(29)
        folded ^= bits[rows]
        hashes[rows] = np.einsum("ij,j->i", folded, _odd_numbers(bits.shape[1]))
    return hashes


def equal_rows(values: Floats, labels: Ints) -> tuple[Ints, Ints]:
    """Sort rows by a hash, and find the runs that agree in values and in label.

    Returns the order, which is as good as random, and where in it each run starts.
    """
    hashes = row_hashes(values) + labels.astype(np.uint64)
    order = np.argsort(hashes)
    starts = run_starts(hashes[order])
    alike = np.flatnonzero(~starts)
    for rows in slices(len(alike), 2**16 // values.shape[1]):
        this, last = order[alike[rows]], order[alike[rows] - 1]
        differ = (values[this] != values[last]).any(axis=1)
        starts[alike[rows]] = differ | (labels[this] != labels[last])
    return order, np.flatnonzero(starts)


@cache
def _odd_numbers(count: int) -> NDArray[np.uint64]:
    return np.random.PCG64(0).random_raw(count) | np.uint64(1)
