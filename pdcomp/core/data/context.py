"""What a table says about its rows besides their parts."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pdcomp.core.arrays import Bools, Floats, Ints
from pdcomp.core.data.byrow import ByRow

NO_LABEL = 0
OPTIONS = ("entity", "time", "coordinates", "covariates")


@dataclass(frozen=True)
class Context(ByRow):
    """Each field is (row, column), with no columns if its option was not given."""

    entity: Ints  # a label's hash, or NO_LABEL
    time: Floats
    coordinates: Floats
    numbers: Floats  # the numeric covariates
    categories: Ints  # the others, as hashes

    @property
    def options(self) -> list[str]:
        """Those that were given."""
        widths = [a.shape[1] for a in (self.entity, self.time, self.coordinates)]
        widths.append(self.numbers.shape[1] + self.categories.shape[1])
        return [name for name, width in zip(OPTIONS, widths, strict=True) if width]

    @property
    def has_entity(self) -> Bools:
        return np.any(self.entity != NO_LABEL, axis=1)

    @property
    def has_any(self) -> Bools:
        numbers = np.hstack([self.time, self.coordinates, self.numbers])
        labelled = np.any(self.categories != NO_LABEL, axis=1)
        return self.has_entity | labelled | np.any(~np.isnan(numbers), axis=1)

    def without(self, option: str) -> Context | None:
        names = ["numbers", "categories"] if option == "covariates" else [option]
        rest = replace(self, **{name: getattr(self, name)[:, :0] for name in names})
        return rest if rest.options else None
