"""The scale on which each part's errors add up."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pdcomp.core.arrays import Bools, Floats

# Within these, a logarithm and its inverse stay finite in double precision.
SMALLEST, LARGEST_LOG = 1e-300, 700.0


@dataclass(frozen=True)
class Scale:
    """Two members of the power family of Box and Cox (1964), chosen part by part.

        y = log(x)     for a part that is always positive
        y = sqrt(x)    for a part that has zeros, which the logarithm cannot take

    Box, G. E. P. and Cox, D. R. (1964). An analysis of transformations. Journal of
    the Royal Statistical Society B 26, 211-252.
    """

    roots: Bools  # by part; it must broadcast against the values

    def __getitem__(self, parts: Any) -> Scale:
        return Scale(self.roots[parts])

    def forward(self, values: Floats) -> Floats:
        if self.roots.all():
            return np.sqrt(values)
        logs = np.log(np.maximum(values, SMALLEST))
        return np.where(self.roots, np.sqrt(values), logs) if self.roots.any() else logs

    def back(self, scaled: Floats) -> Floats:
        """A negative root stands for 0."""
        if self.roots.all():
            return np.maximum(scaled, 0) ** 2
        values = np.exp(np.minimum(scaled, LARGEST_LOG))
        if self.roots.any():
            return np.where(self.roots, np.maximum(scaled, 0) ** 2, values)
        return values
