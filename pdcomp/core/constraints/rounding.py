"""How a table's numbers were rounded, and how far that may move their sums."""

from __future__ import annotations

import numpy as np

from pdcomp.core.arrays import Bools, Floats, strided

# Of the total: what ten percentages with one decimal can be off by. A larger excess is
# put down to rounding only where the numbers are coarse.
MOST_ROUNDING = 0.005
LEAST_ROUNDING = 1e-6  # of the total: a few float32 cells are off by so much
LEAST_STEPS = 50  # in a total; cells such as 0.5 and 0.6 of 1 show no rounding
MOST_DECIMALS = 9  # more are a float's own digits
FLOAT32 = 2e-7  # the relative error of a decimal that was stored as one
SAMPLE = 500  # values, which is plenty to show their decimals
LEAST_DISTINCT = 10  # so many numbers are all even by chance once in a thousand times
DIGITS = range(3, 7)  # significant; fewer are round by choice, and more a float32's


def rounding_step(values: Floats) -> float:
    """The step to which some numbers were rounded, such as 0.01 or 5; 0 if to none."""
    distinct = np.unique(strided(values, SAMPLE))
    distinct = distinct[distinct > 0]
    for decimals in range(MOST_DECIMALS + 1) if len(distinct) else ():
        scaled = distinct * 10.0**decimals
        if _whole(scaled).all():
            tells = len(scaled) >= LEAST_DISTINCT and scaled[-1] < 2**53
            step = np.gcd.reduce(scaled.round().astype(np.int64)) if tells else 1
            return float(step) / 10**decimals
    return 0.0


def last_digit(known: Floats) -> Floats:
    """By row, the unit of the last decimal shown, at most 1; 0 if there is no last."""
    unit = np.zeros(len(known))
    for decimals in range(MOST_DECIMALS, -1, -1):
        unit[_whole(known * 10.0**decimals).all(axis=1)] = 10.0**-decimals
    return unit


def significant_digits(values: Floats) -> int:
    """How many the numbers were printed with; 0 if that does not show."""
    distinct = np.unique(strided(values, SAMPLE))
    distinct = distinct[distinct > 0]
    if len(distinct) < LEAST_DISTINCT:
        return 0
    return next((n for n in DIGITS if _whole(distinct / _unit(distinct, n)).all()), 0)


def coarse_rounding(known: Floats, digits: int) -> Floats:
    """By cell, the most that rounding to significant digits moved it, if that took
    decimals which its row shows: 0.005 for 1140.29 beside 299.714.
    """
    if not digits:
        return np.zeros(known.shape)
    unit = _unit(np.where(known > 0, known, 1), digits) * (known > 0)
    return np.where(unit > 2 * last_digit(known)[:, None], unit / 2, 0)


def rounding_reach(known: Floats, unit: Floats) -> Floats:
    """How far rounding to a unit is likely to move each row's sum: three standard
    deviations of a sum of uniform errors, or their largest sum if that is less.
    """
    count = np.count_nonzero(known, axis=1)
    return unit * np.minimum(count / 2, 3 * np.sqrt(count / 12))


def rounding_excess(known: Floats, totals: Floats) -> Floats:
    """How far rounding to the decimals they show could lift rows above their totals."""
    unit = last_digit(known)
    most = np.count_nonzero(known, axis=1) * unit / 2
    most = np.clip(most, LEAST_ROUNDING * totals, MOST_ROUNDING * totals)
    # Small whole numbers, as in a table of thousands, are off by more than that share.
    likely = rounding_reach(known, unit) * (totals >= LEAST_STEPS * unit)
    return np.maximum(most, likely)


def _unit(numbers: Floats, digits: int) -> Floats:
    return np.asarray(10.0 ** np.fmax(np.floor(np.log10(numbers)) + 1 - digits, -300))


def _whole(numbers: Floats) -> Bools:
    return np.abs(numbers - numbers.round()) <= FLOAT32 * numbers
