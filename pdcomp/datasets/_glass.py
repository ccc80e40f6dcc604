"""The forensic glass table."""

from importlib.resources import files

import pandas as pd


def load_glass() -> pd.DataFrame:
    """Load 214 fragments of glass: 8 oxides in percent by weight, and the ``type``.

    No cell is missing, many are zero, and rows sum to about 100.

    The data are B. German's (1987), "Glass Identification", UCI Machine Learning
    Repository, doi:10.24432/C5WW2P, licensed CC BY 4.0. This copy is ``MASS::fgl``
    without its refractive index.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> pdcomp.datasets.load_glass().head(1)
          Na    Mg   Al     Si     K    Ca   Ba   Fe  type
    0  13.64  4.49  1.1  71.78  0.06  8.75  0.0  0.0  WinF
    """
    with files(__package__).joinpath("glass.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file)
