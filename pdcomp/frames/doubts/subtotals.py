"""Columns that are sums of other columns."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Bools, Floats, row_sums
from pdcomp.frames.doubts.sample import Sample, quantiles, run_sums, runs
from pdcomp.frames.messages import listing

# Of a weighted sum: each is one more step of the search, and one more way to fit by
# chance. A plain sum of adjacent columns may have more.
MOST_MEMBERS = 6
CLOSE = 0.02  # of a subtotal: rounding, or measuring it apart, may put it so far off

Found: TypeAlias = dict[int, tuple[str, Bools]]  # by subtotal: how, and its members


def find(sample: Sample, *, related: bool, sparse: bool, named: bool) -> Found:
    """The subtotals. Without ``related``, no column can be an exact sum."""
    found = _alternatives(sample, named) if sparse else {}
    if related:
        # Every member costs rows, and few rows cannot prove a long sum.
        most = len(sample.seen) // 15 if sparse else MOST_MEMBERS
        found |= _weighted_sums(sample, min(max(2, most), MOST_MEMBERS))
    return found | _plain_sums(sample, named)


def describe(found: Found, labels: pd.Index[Any]) -> str:
    # Fitted weights are not given: pasted, they would contradict the rows.
    said = [
        f"{listing(labels[[part]])} {how} {listing(labels[members], MOST_MEMBERS)}"
        for part, (how, members) in sorted(found.items())[:5]
    ]
    more = f"; and {len(found) - 5} more" if len(found) > 5 else ""
    return (
        f"Some amounts seem to count twice: {'; '.join(said)}{more}. Declare every "
        "subtotal with aggregates=, as {subtotal: [members]} or "
        "{subtotal: {member: weight}}."
    )


def _weighted_sums(sample: Sample, most: int) -> Found:
    """Regress all columns at once, each on one more of the others at every step.

    Each row is divided by the column to be explained, so that errors are relative.
    """
    x, present = sample.zeroed / sample.means, sample.seen * 1.0
    parts, squares = np.arange(x.shape[1]), x * x
    used = kept = x > 0
    inverse, errors = np.where(used, 1 / x, 0), present
    members = np.empty((len(parts), 0), dtype=int)
    taken = np.eye(len(parts), dtype=bool)
    # What hardly varies, such as a year, is in proportion to every constant sum.
    allowed = np.where(sample.spreads > 0, sample.spreads / sample.means / 10, CLOSE)
    allowed = allowed.clip(0, CLOSE)
    found: Found = {}
    for size in range(1, min(most, len(parts) - 1) + 1):
        # Correlate what is left with each column, in the rows that have both.
        left, scaled = errors * kept, inverse * kept
        count, sums, theirs = kept.T @ present, left.T @ present, scaled.T @ x
        centre = (size > 1) / count
        products = (left * scaled).T @ x - sums * theirs * centre
        own_squares = (left**2).T @ present - sums**2 * centre
        their_squares = (scaled**2).T @ squares - theirs**2 * centre
        scores = products / np.sqrt(own_squares * their_squares)
        # Fisher's z less three standard errors, so that few rows win nothing.
        scores = np.arctanh(scores.clip(-0.9999, 0.9999)) - 3 / np.sqrt(count)
        valid = ~taken & (count > size + 5) & ~np.isnan(scores)
        if not valid.any():
            break
        new = np.where(valid, scores, -9).argmax(axis=1)
        used = used & valid.any(axis=1)
        taken[parts, new] = True
        members = np.column_stack([members, new])
        used &= sample.seen[:, new]
        kept = kept & used
        design = x.T[members] * inverse.T[:, None]
        # One odd cell in the new member would draw the fit to itself.
        last = design[:, -1].T * kept
        kept = kept & (last < 3 * last.sum(axis=0) / (last > 0).sum(axis=0))
        for _ in range(2):  # the next fit leaves out the rows that are far off
            fitted = design * kept.T[:, None]
            gram = fitted @ fitted.transpose(0, 2, 1)
            gram = gram * (1 + 1e-12 * np.eye(size)) + 1e-9 * np.eye(size)
            weights = np.linalg.solve(gram, fitted.sum(axis=2, keepdims=True))
            errors = 1 - (weights * design).sum(axis=1).T
            misses = quantiles(np.abs(errors), used, 0.75)
            kept = used & (np.abs(errors) <= 2.5 * misses)
        for part in np.flatnonzero((misses < allowed) & (sample.distinct > size + 5)):
            rows = kept[:, part]
            shares = (weights[part] * design[part])[:, rows]
            real = _real(shares, x[rows, part], misses[part], len(parts))
            which = members[part, real]
            # Of two columns in proportion, one is enough.
            if len(which) and not any(k in found and found[k][1][part] for k in which):
                plain = weights[part, real, 0] / sample.means[which]
                unweighted = np.allclose(plain * sample.means[part], 1, CLOSE)
                how = "is the sum of" if unweighted else "is a weighted sum of"
                how = how if len(which) > 1 else "repeats"
                found[int(part)] = how, np.isin(parts, which)
                allowed[part] = misses[part] / 4 - 1e-7  # for a small member more
    return found


def _real(shares: Floats, wholes: Floats, miss: float, width: int) -> Bools:
    """The members of a fitted sum that matter; none, if the fit may be chance."""
    real = np.abs(shares).mean(axis=1) > max(4 * miss, 1e-6)
    spare = len(np.unique(wholes)) - len(shares)
    if spare < 5 or (shares[real] < 0).any():
        return real & False
    if real.sum() == 1:  # no shares vary, and size alone makes parts alike
        return real & (miss < CLOSE / 10)
    # That of the best of all sets.
    luck = (1000 * width ** float(real.sum())) ** (1.3 / spare)
    return real & (_scatter(shares).max() > 3 * luck * max(miss, 1e-9))


def _scatter(rows: Floats) -> Floats:
    """Each row's standard deviation, as its central four fifths show it."""
    ordered, cut = np.sort(rows), rows.shape[-1] // 10
    # A normal's central four fifths span 2.56 standard deviations.
    return (ordered[..., -1 - cut] - ordered[..., cut]) / 2.56


def _plain_sums(sample: Sample, named: bool) -> Found:
    """Columns that equal or bound the run before or after them, or all the others."""
    means, width = sample.means, len(sample.means)
    sums, each = run_sums(means), np.arange(width)
    # Row j holds the run from each column up to j, or from j on up to each column.
    shares = np.fmax(sums[:-1, :-1].T, sums[1:, 1:]) / means[:, None]
    # A cheap gate on the means, centred below 1 since members may be lacking.
    alike = (np.abs(shares - 0.9) < 0.3) & (np.abs(each - each[:, None]) > 1)
    parts, ends = alike.nonzero()
    sets = runs(np.minimum(ends, parts + 1), np.maximum(ends + 1, parts), width)
    if abs(means.sum() / means[largest := means.argmax()] - 1.9) < 0.3:
        parts, sets = np.append(parts, largest), np.vstack([sets, each != largest])
    wholes = sample.zeroed[:, parts]
    ratios = sample.zeroed @ sets.T / wholes
    used = (wholes > 0) & ~(~sample.seen @ sets.T)
    counts = used.sum(axis=0)
    off = np.abs(ratios - 1)
    near = (used & (off < CLOSE)).sum(axis=0) > 0.7 * counts
    below = (used & (ratios > 1 + CLOSE)).sum(axis=0) < 0.12 * counts
    # A large part bounds small ones anyway, so a bound alone is not firm.
    below &= (sets.sum(axis=1) > 2) & (counts >= 20) & (not named)
    chosen = ((near | below) & (counts >= 8)).nonzero()[0]
    if not len(chosen):
        return {}
    misses = off[:, chosen].clip(0, 0.1).sum(axis=0, where=used[:, chosen])
    found: Found = {}
    # The best fit comes first, since a run may take in a small column too many.
    for i in chosen[np.argsort(misses / counts[chosen])]:
        part, rows = int(parts[i]), used[:, i]
        if part in found or sample.distinct[part] < 6:
            continue
        members = _scatter(sample.zeroed[rows][:, sets[i]].T / wholes[rows, i])
        apart, luck = np.sqrt(members @ members), np.exp(-3 / counts[i] ** 0.5)
        miss = np.sort(off[rows, i])[3 * counts[i] // 4]
        if max(miss, 1e-9) < min(CLOSE, apart / (3 + 40 / counts[i])):
            found[part] = "is the sum of", sets[i]
        elif below[i] and _scatter(ratios[rows, i]) < 0.55 * apart * luck:
            found[part] = "bounds the sum of", sets[i]
    return found


def _alternatives(sample: Sample, named: bool) -> Found:
    """Columns that rows give in place of others of the same size together."""
    seen, counts, rows = sample.seen, sample.counts, len(sample.seen)
    both, chance = seen.T @ (seen * 1.0), np.outer(counts, counts) / rows
    either = counts + counts[:, None] - both
    instead = (both < 0.25 * chance - 0.5) & (either > 0.85 * rows)
    found: Found = {}
    same_size = np.abs(instead @ sample.means / sample.means - 1) < 0.25
    for part in np.flatnonzero(same_size):
        if any(k in found for k in np.flatnonzero(instead[part])):
            continue
        # It is firm if the rows reach one sum either way, and owe much of it to this.
        low, high = np.quantile(row_sums(sample.zeroed), [0.6, 0.9])
        firm = high < 1.1 * low and sample.means[part] > 0.05 * high
        widest = instead[part].sum() >= instead[instead[part]].sum(axis=1).max()
        if widest and (firm or not named):
            found[int(part)] = "stands in for", instead[part]
    return found
