"""A table's total, and how much it leaves for a row's missing parts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from pdcomp.core.arrays import Floats, row_sums
from pdcomp.core.queries import NOISE_REACH, Estimate, Queries
from pdcomp.core.simplex import close
from pdcomp.core.table import Table

Kind: TypeAlias = Literal["exact", "noisy", "unknown"]

MOST_ROUNDING = 0.005  # of the total; a larger excess is never put down to rounding


@dataclass(frozen=True)
class Total:
    """What the rows sum to."""

    value: float = np.nan  # NaN if unknown, or if it differs by row
    noise: float = 0.0  # the standard deviation of a noisy total
    slack: float = 0.0  # relative error of an exact total
    given: bool = False  # by the caller, who then vouches for it

    @property
    def kind(self) -> Kind:
        if np.isnan(self.value) and not self.given:
            return "unknown"
        return "noisy" if self.noise else "exact"

    def by_row(self, table: Table) -> Floats:
        if self.given and table.totals is not None:
            return table.totals.copy()
        return np.full(len(table), self.value)

    def leeway(self, totals: Floats | float) -> Floats | float:
        """How far a row's sum may stray from its total."""
        return NOISE_REACH * self.noise + self.slack * totals


def rounding_excess(known: Floats, totals: Floats) -> Floats:
    """How far rounding to the decimals they show could lift rows above their totals."""
    unit = np.zeros(len(known))
    for decimals in range(9, -1, -1):
        scaled = known * 10.0**decimals
        whole = np.isclose(scaled, np.round(scaled), rtol=2e-7, atol=0).all(axis=1)
        unit[whole] = 10.0**-decimals
    most = np.count_nonzero(known, axis=1) * unit / 2
    return np.clip(most, 1e-6 * totals, MOST_ROUNDING * totals)


def place(queries: Queries, estimate: Estimate) -> Floats:
    """The values for the targets: 0 elsewhere, and NaN if they have no scale."""
    shares = estimate.shares
    mass = target_mass(queries, estimate.mass, estimate.variance)
    void = row_sums(shares) == 0
    if void.any():
        # What lies within a noisy total's error is no reason to overrule the donors.
        mass = np.where(void & (queries.noise > 0) & ~queries.has_room, 0, mass)
        shares = np.where(void[..., None], close(queries.target * 1.0), shares)
    return shares * mass[..., None]


def target_mass(queries: Queries, guess: Floats, variance: Floats) -> Floats:
    """The exact remainder, the donors' guess, or for a noisy total a blend of both."""
    mass = np.where(np.isnan(queries.mass), guess, queries.mass)
    if not queries.noise.any():
        return mass
    remainder = np.maximum(queries.mass, 0)
    trust = queries.noise**2 / (queries.noise**2 + variance + 1e-300)
    # Donors that happen to agree must not carry the row's sum out of bounds.
    reach = NOISE_REACH * queries.noise
    blend = remainder + np.clip(trust * (guess - remainder), -reach, reach)
    return np.where(
        queries.noise > 0, np.where(np.isnan(blend), remainder, blend), mass
    )
