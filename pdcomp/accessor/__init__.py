"""``df.comp``: thin methods and the users' docstrings, a file to a topic."""

from __future__ import annotations

import pandas as pd

from pdcomp.accessor.filling import Filling
from pdcomp.accessor.measuring import Measuring
from pdcomp.accessor.reading import Reading
from pdcomp.accessor.transforming import Transforming
from pdcomp.plot.accessor import Plots


class Comp(Filling, Reading, Measuring, Transforming):
    """Methods for a table whose rows are shares of a whole.

    ``import pdcomp`` makes them available as ``df.comp``. Type checkers cannot see
    accessors, so ``pdcomp.Comp(df)`` gives the same methods, fully typed. No method
    modifies the table.

    Parameters
    ----------
    frame : DataFrame
        One composition to a row. Its *parts* are the numeric columns, unless a
        call's ``parts=`` names them. Other columns pass through.
    """

    def __init__(self, frame: pd.DataFrame) -> None:
        if not isinstance(frame, pd.DataFrame):
            raise TypeError(f"Comp takes a DataFrame, not {type(frame).__name__}.")
        self._frame = frame

    @property
    def plot(self) -> Plots:
        """Plots of the table, such as ``df.comp.plot.ternary()``."""
        return Plots(self._frame)
