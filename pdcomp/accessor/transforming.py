"""The methods of ``df.comp`` that take log-ratios, and undo them."""

from __future__ import annotations

from collections.abc import Hashable, Iterable

import pandas as pd

from pdcomp.frames import logratios
from pdcomp.frames.logratios import Basis
from pdcomp.frames.parts import Scale


class Transforming:
    """Log-ratios and their inverses."""

    _frame: pd.DataFrame

    def clr(
        self,
        *,
        alpha: float = 0,
        parts: Iterable[Hashable] | None = None,
        scale: Scale | None = None,
    ) -> pd.DataFrame:
        """Centred log-ratios: ``log(x) - mean(log(x))`` in each row.

        Parameters
        ----------
        alpha : float, default 0
            Any other from -1 to 1 gives the centred alpha-transformation,
            ``(D * C(x ** alpha) - 1) / alpha`` for D parts, where C closes a row. Above
            0 it takes zeros.
        parts : list of labels, optional
            The columns of the composition; by default the numeric ones.
        scale : mapping, optional
            Factors that bring parts into the unit of the others, as in `impute`.

        Returns
        -------
        DataFrame
            With the parts' labels, and NaN in a row that has a gap. Other columns pass
            through.

        Raises
        ------
        CompositionError
            If there is a zero. ``impute(zeros=...)`` replaces them.

        Examples
        --------
        >>> pd.DataFrame({"a": [1], "b": [2], "c": [4]}).comp.clr().round(3)
               a    b      c
        0 -0.693  0.0  0.693
        """
        return logratios.clr(self._frame, alpha, parts, scale)

    def alr(
        self,
        denominator: Hashable | None = None,
        *,
        parts: Iterable[Hashable] | None = None,
        scale: Scale | None = None,
    ) -> pd.DataFrame:
        """Additive log-ratios: ``log(x / denominator)`` for each other part.

        Parameters
        ----------
        denominator : label, optional
            A part, by default the last. Its column is dropped.
        parts : list of labels, optional
            The columns of the composition; by default the numeric ones.
        scale : mapping, optional
            Factors that bring parts into the unit of the others, as in `impute`.

        Returns
        -------
        DataFrame
            As from `clr`.

        Examples
        --------
        >>> pd.DataFrame({"a": [1], "b": [2], "c": [4]}).comp.alr("a").round(3)
               b      c
        0  0.693  1.386
        """
        return logratios.alr(self._frame, denominator, parts, scale)

    def ilr(
        self,
        basis: Basis = None,
        *,
        parts: Iterable[Hashable] | None = None,
        scale: Scale | None = None,
    ) -> pd.DataFrame:
        """Isometric log-ratios, between which distances are Aitchison's.

        Each is a balance of r parts against s others: ``sqrt(r * s / (r + s))`` times
        the logarithm of the ratio of their geometric means.

        Parameters
        ----------
        basis : "pivot" or DataFrame, optional
            By default ``ilr<k>`` sets the first k parts against the next, as in
            scikit-bio. With ``"pivot"`` it sets part k against all after it. A frame
            has a row a balance and a column a part: +1 above the line, -1 below, else
            0. Its index names the coordinates, which must be orthogonal.
        parts : list of labels, optional
            The columns of the composition; by default those of `basis`, or else the
            numeric ones.
        scale : mapping, optional
            Factors that bring parts into the unit of the others, as in `impute`.

        Returns
        -------
        DataFrame
            The coordinates stand where the first part stood. Else as from `clr`.

        Examples
        --------
        >>> df = pd.DataFrame({"sand": [60], "silt": [30], "clay": [10]})
        >>> df.comp.ilr().round(3)
           ilr1   ilr2
        0  0.49  1.18
        >>> signs = [[1, -1, -1], [0, 1, -1]]
        >>> df.comp.ilr(pd.DataFrame(signs, ["coarse", "silty"], df.columns)).round(3)
           coarse  silty
        0   1.014  0.777
        """
        return logratios.ilr(self._frame, basis, parts, scale)

    def clr_inv(
        self, *, alpha: float = 0, parts: Iterable[Hashable] | None = None
    ) -> pd.DataFrame:
        """The composition, closed to 1, that has these centred log-ratios.

        Parameters
        ----------
        alpha : float, default 0
            As it was given to `clr`.
        parts : list of labels, optional
            The columns of the coordinates; by default the numeric ones.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> pd.DataFrame({"a": [1], "b": [3]}).comp.clr().comp.clr_inv()
              a     b
        0  0.25  0.75
        """
        return logratios.clr_inv(self._frame, alpha, parts)

    def alr_inv(
        self, denominator: Hashable, *, parts: Iterable[Hashable] | None = None
    ) -> pd.DataFrame:
        """The composition, closed to 1, that has these additive log-ratios.

        Parameters
        ----------
        denominator : label
            The name of the part that `alr` dropped. It comes back after the others.
        parts : list of labels, optional
            The columns of the coordinates; by default the numeric ones.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> pd.DataFrame({"a": [1], "b": [3]}).comp.alr().comp.alr_inv("b")
              a     b
        0  0.25  0.75
        """
        return logratios.alr_inv(self._frame, denominator, parts)

    def ilr_inv(
        self,
        names: Iterable[Hashable],
        basis: Basis = None,
        *,
        parts: Iterable[Hashable] | None = None,
    ) -> pd.DataFrame:
        """The composition, closed to 1, that has these isometric log-ratios.

        Parameters
        ----------
        names : list of labels
            The parts, in the order in which `ilr` had them.
        basis : "pivot" or DataFrame, optional
            As it was given to `ilr`.
        parts : list of labels, optional
            The columns of the coordinates, in order. By default ``ilr1``, ``ilr2``,
            ..., or those that the index of `basis` names.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> pd.DataFrame({"a": [1], "b": [3]}).comp.ilr().comp.ilr_inv(["a", "b"])
              a     b
        0  0.25  0.75
        """
        return logratios.ilr_inv(self._frame, names, basis, parts)

    def variation(self, *, parts: Iterable[Hashable] | None = None) -> pd.DataFrame:
        """The variation matrix: the variance of the log-ratio of each pair of parts.

        It is near 0 for parts that keep their proportion. Each pair uses the rows that
        have both, and divides by their number less 1. Zeros are refused.

        Parameters
        ----------
        parts : list of labels, optional
            The columns of the composition; by default the numeric ones.

        Returns
        -------
        DataFrame
            A row and a column per part; NaN for a pair that fewer than two rows have.

        Examples
        --------
        >>> df = pd.DataFrame({"a": [1, 2], "b": [3, 6], "c": [5, 5]})
        >>> df.comp.variation().round(2)
              a     b     c
        a  0.00  0.00  0.24
        b  0.00  0.00  0.24
        c  0.24  0.24  0.00
        """
        return logratios.variation(self._frame, parts)
