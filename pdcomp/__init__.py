"""Fill in the missing parts of compositional data. Importing adds ``df.comp``."""

import pandas as _pd

from pdcomp import datasets
from pdcomp.accessor import Comp
from pdcomp.errors import CompositionError, ImputationWarning
from pdcomp.frames.lab.parse import Parsed
from pdcomp.frames.results import Evaluation, Imputation, Tuning

__version__ = "0.1.0"
__all__ = [
    "Comp",
    "CompositionError",
    "Evaluation",
    "Imputation",
    "ImputationWarning",
    "Parsed",
    "Tuning",
    "datasets",
]

_pd.api.extensions.register_dataframe_accessor("comp")(Comp)
