"""Weighted ridge regression, with its leave-one-out residuals."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pdcomp.core.arrays import Floats, row_dots

# A lone row has leverage 1, and 0 / 0 for a held-out residual. This makes that 0.
LEAST_UNUSED = 1e-9


@dataclass(frozen=True)
class Ridge:
    """Ridge regression (Hoerl and Kennard 1970). Leading axes are a batch of fits.

    It minimizes sum_i w_i (y_i - a - x_i b)^2 + penalty |b|^2. With X and y centred on
    their weighted means, and W = diag(w),

        b = G y,   G = (X'WX + penalty I)^-1 X'W              (primal)
                     = X'V (V X X'V + penalty I)^-1 V         (dual, V = sqrt(W))

    The dual is solved where there are more columns than rows. Row i has leverage
    h_i = w_i / sum(w) + x_i G_i, and the fit without it misses it by e_i / (1 - h_i),
    where e_i is its residual (Allen 1974).

    Hoerl, A. E. and Kennard, R. W. (1970). Ridge regression: biased estimation for
    nonorthogonal problems. Technometrics 12, 55-67.
    Allen, D. M. (1974). The relationship between variable selection and data
    augmentation and a method for prediction. Technometrics 16, 125-127.
    """

    x: Floats  # (..., row, column), centred
    y: Floats  # (..., row, response), centred
    x_mean: Floats  # (..., 1, column)
    y_mean: Floats  # (..., 1, response)
    share: Floats  # (..., row) of the means; 0 without an intercept
    gain: Floats  # (..., row, column) G, transposed

    @classmethod
    def fit(
        cls,
        x: Floats,
        y: Floats,
        penalty: Floats | float,
        weights: Floats | None = None,
        *,
        intercept: bool = True,
    ) -> Ridge:
        """``penalty`` is above 0, and broadcasts against the leading axes.

        A row of weight 0 has no say, but must be finite.
        """
        rows, columns = x.shape[-2:]
        weights = np.ones(rows) if weights is None else weights
        share = intercept * weights / weights.sum(axis=-1, keepdims=True).clip(1e-300)
        x_mean, y_mean = share[..., None, :] @ x, share[..., None, :] @ y
        x, y = x - x_mean, y - y_mean
        ridge = np.multiply.outer(penalty, np.eye(min(rows, columns)))
        if columns <= rows:
            weighted = x * weights[..., None]
            turned = weighted.swapaxes(-1, -2)
            gain = (np.linalg.inv(turned @ x + ridge) @ turned).swapaxes(-1, -2)
        else:
            root = np.sqrt(weights)[..., None]
            weighted = x * root
            inverse = np.linalg.inv(weighted @ weighted.swapaxes(-1, -2) + ridge)
            gain = (root * inverse) @ weighted
        return cls(x, y, x_mean, y_mean, share, gain)

    @cached_property
    def slopes(self) -> Floats:
        """(..., column, response)"""
        return self.gain.swapaxes(-1, -2) @ self.y

    @cached_property
    def leverage(self) -> Floats:
        """(..., row)"""
        return self.share + row_dots(self.gain, self.x)

    @cached_property
    def residuals(self) -> Floats:
        """(..., row, response)"""
        return self.y - self.x @ self.slopes

    @cached_property
    def held_out(self) -> Floats:
        """(..., row, response): each row's residual from the fit that leaves it out."""
        return self.residuals / np.maximum(1 - self.leverage, LEAST_UNUSED)[..., None]

    def predict(self, at: Floats) -> Floats:
        """(..., point, response), at (..., point, column)."""
        return self.y_mean + (at - self.x_mean) @ self.slopes

    def weights(self, at: Floats) -> Floats:
        """(..., point, row): the prediction is these times the responses."""
        toward = (at - self.x_mean) @ self.gain.swapaxes(-1, -2)
        return self.share[..., None, :] + toward
