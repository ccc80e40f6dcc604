"""What a table says about its rows besides their parts."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pdcomp.core.arrays import Bools, Floats, Ints
from pdcomp.core.data.byrow import ByRow

NO_LABEL = 0
OPTIONS = ("entity", "time", "coordinates", "covariates")
# Enough for every hour of a day, and for the shape of a weekday against a Sunday.
MOST_HARMONICS = 32
# A mean resultant length. Phases this close lie within 7% of a turn, as an SD.
ONE_PHASE = 0.9
PHASE_SAMPLE = 2000  # times, which give that length to about 0.02


class Cycle(NamedTuple):
    """A rhythm that the parts may have."""

    name: str
    period: float  # in the unit of the times
    given: bool = False  # by the caller; else it is tried only if it comes twice
    shorter: tuple[float, ...] = ()  # the periods of other cycles

    @property
    def label(self) -> str:
        return f"cycle {self.name}"

    def harmonics(self, time: Floats) -> list[int]:
        """Those that such times can tell apart, and that no shorter cycle has.

        Times that fall on n even points of the cycle all have one phase in its n-th
        harmonic, and resolve n // 2: three for days in a week, none for days in a day.
        """
        time = np.unique(time[~np.isnan(time)])
        if len(time) < 2:
            return []
        # A table of two whole cycles ends a step before the second is over.
        if not self.given and np.ptp(time) + np.diff(time).min() < 1.99 * self.period:
            return []
        if len(time) > PHASE_SAMPLE:  # not by a stride, which may beat with the cycle
            time = np.random.default_rng(0).choice(time, PHASE_SAMPLE)
        turns = np.exp(2j * np.pi * (time - time[0]) / self.period)
        powers = np.tile(turns, (2 * MOST_HARMONICS, 1)).cumprod(axis=0)
        points = np.flatnonzero(np.abs(powers.mean(axis=1)) > ONE_PHASE) + 1
        every = np.arange(1, 1 + (points[0] // 2 if len(points) else MOST_HARMONICS))
        theirs = np.outer(every, self.shorter) / self.period
        return every[~np.isclose(theirs, theirs.round()).any(axis=1)].tolist()


@dataclass(frozen=True)
class Context(ByRow):
    """Each array is (row, column), with no columns if its option was not given."""

    entity: Ints  # a label's hash, or NO_LABEL
    time: Floats
    coordinates: Floats
    numbers: Floats  # the numeric covariates
    categories: Ints  # the others, as hashes
    cycles: tuple[Cycle, ...] = ()  # to try in the time, the shortest first

    @property
    def options(self) -> list[str]:
        """Those that were given."""
        widths = [a.shape[1] for a in (self.entity, self.time, self.coordinates)]
        widths.append(self.numbers.shape[1] + self.categories.shape[1])
        return [name for name, width in zip(OPTIONS, widths, strict=True) if width]

    @property
    def sources(self) -> list[str]:
        """All that ``without`` can take away: the options, and the cycles in reach."""
        return self.options + [c.label for c in self.cycles if c.harmonics(self.time)]

    @property
    def has_entity(self) -> Bools:
        return np.any(self.entity != NO_LABEL, axis=1)

    @property
    def has_place(self) -> Bools:
        known = ~np.isnan(self.coordinates)
        return np.all(known, axis=1) & np.any(known, axis=1)

    @property
    def has_any(self) -> Bools:
        numbers = np.hstack([self.time, self.coordinates, self.numbers])
        labelled = np.any(self.categories != NO_LABEL, axis=1)
        return self.has_entity | labelled | np.any(~np.isnan(numbers), axis=1)

    @property
    def has_neighbours(self) -> Bools:
        """Which rows can have some: of their entity, in time or in space."""
        timed = np.any(~np.isnan(self.time), axis=1)
        return self.has_entity | self.has_place | (timed & (self.entity.shape[1] == 0))

    def without(self, source: str) -> Context | None:
        if source not in OPTIONS:
            return replace(
                self, cycles=tuple(c for c in self.cycles if c.label != source)
            )
        names = ["numbers", "categories"] if source == "covariates" else [source]
        rest = replace(self, **{name: getattr(self, name)[:, :0] for name in names})
        return rest if rest.options else None
